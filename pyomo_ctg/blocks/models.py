"""The full-tree model and the one-step model."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ctg.blocks.cost_to_go import ConvexCostToGo
from pyomo_ctg.blocks.tree import ScenarioTree
from pyomo_ctg.cost_to_go import CostToGo, default_names
from pyomo_ctg.errors import ModelError, whole_number
from pyomo_ctg.multistage.expressions import extent
from pyomo_ctg.multistage.fingerprint import changes, fingerprint
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Path
from pyomo_ctg.multistage.steps import from_step, step_within
from pyomo_ctg.multistage.tree import MAX_NODES, Node, NodeState, grow_tree
from pyomo_ctg.naming import find_names
from pyomo_ctg.reading.problem import Problem, stages_of
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Contents
from pyomo_ctg.types import Expression, SetMember

_ORIGIN = "_origin"  # an attribute that no component of the user's is likely to be called


@dataclass(eq=False)
class Origin:
    """What a model was made from."""

    problem: Problem
    staged: StagedModel
    tail: Contents | None
    step: int = 0
    outline: int = 0  # of the model as it was built

    @functools.cached_property
    def current(self) -> StagedModel:
        """From its step on."""
        return from_step(self.staged, self.step)

    @property
    def function(self) -> Approximation | None:
        """What follows its exact steps. The last step of a horizon needs nothing."""
        if self.tail is None or self.step > len(self.tail.later):
            return None
        return self.tail.later[self.step - 1] if self.step else self.tail.approximation

    def __deepcopy__(self, memo: dict) -> Origin:
        return self  # it holds no part of the model, so a clone can share it


def tree_model(problem: Problem, *, max_nodes: int = MAX_NODES, step: int = 0) -> pyo.ConcreteModel:
    """Write the whole scenario tree as a Pyomo model.

    Parameters
    ----------
    problem
        The model with its uncertainty.
    max_nodes
        The largest tree to build. It may have twenty times as many variables.
    step
        The one at which it begins. It runs to the horizon's end, or for one lap if that repeats.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has a :class:`ScenarioTree` called ``tree``, and an ``objective``. A variable with one
        copy can also be reached by its name in your model.

    Raises
    ------
    ModelError
        If the tree is too large.

    Examples
    --------
    >>> len(ctg.tree_model(problem).tree.leaves)
    16
    """
    origin = Origin(problem, stages_of(problem), None)
    return built(at_step(origin, step), max_nodes)


def one_step_model(
    problem: Problem,
    cost_to_go: CostToGo,
    steps: int | None = None,
    *,
    check: bool = True,
    form: str = "epigraph",
    step: int = 0,
) -> pyo.ConcreteModel:
    """Write the first step as a Pyomo model, with a cost-to-go in place of the rest.

    Parameters
    ----------
    problem
        The model with its uncertainty.
    cost_to_go
        What everything after the exact steps costs.
    steps
        The number of exact steps. By default, the number that the cost-to-go was learned for.
    check
        False accepts a cost-to-go that was learned for another tail.
    form
        "epigraph" or "expression", as in :meth:`ConvexCostToGo.build`.
    step
        The step of the horizon to write, if the cost-to-go is from the recursive method. A
        :class:`Controller` for the first writes the others itself.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has ``tree``, a :class:`ConvexCostToGo` called ``tail`` for each leaf, and ``objective``.
        Constraints may be added to it.

    Raises
    ------
    ModelError
        If the cost-to-go was learned for another tail. The message names what changed.

    Examples
    --------
    >>> short = ctg.one_step_model(problem, cost_to_go)
    >>> short.gentle = pyo.Constraint(expr=short.drain[0] <= 0.4)
    >>> len(short.tail)
    2
    """
    staged = stages_of(problem)
    if not isinstance(cost_to_go, CostToGo):
        raise ModelError("one_step_model needs a CostToGo from learn or load as second argument.")
    steps = whole_number(cost_to_go.steps if steps is None else steps, "steps", 1, staged.horizon)
    staged = (
        matching(staged, cost_to_go, steps)
        if check
        else staged.taking(len(cost_to_go.names), steps)
    )
    origin = at_step(Origin(problem, staged, cost_to_go.contents), step)
    if origin.step:
        return built(origin)
    model, cost = _with_tails(staged, 0, steps, lambda b, x: b.build(cost_to_go, x, form=form))
    _add_objective(model, cost, staged.sense)
    return _finished(model, origin)


def at_step(origin: Origin, step: int) -> Origin:
    """The same from another step."""
    step = step_within(origin.staged, step)
    if step and not has_every_step(origin):
        raise ModelError(
            f"The cost-to-go is for the first step alone, so it has none for step={step}. Learn "
            'it with method="recursive" and steps=1, and change neither its penalty nor its '
            "quadratic."
        )
    return dataclasses.replace(origin, step=step)


def has_every_step(origin: Origin) -> bool:
    staged, tail = origin.staged, origin.tail
    return tail is None or len(tail.later) >= staged.horizon - 1 - (staged.repeat is None)


def built(origin: Origin, max_nodes: int = MAX_NODES) -> pyo.ConcreteModel:
    """With what follows its step, or else as a whole tree."""
    staged, function = origin.current, origin.function
    if function is None:
        model = pyo.ConcreteModel()
        model.tree = ScenarioTree()
        cost = grow_tree(model.tree, staged, max_nodes=max_nodes)
    else:
        if function.size != len(staged.stages[1].arguments):
            raise ModelError(
                f"The cost-to-go of step {origin.step} takes other arguments. Learn it again."
            )
        model, cost = _with_tails(
            staged, 0, 1, lambda b, x: b.attach(function, x, "epigraph", None)
        )
    _add_objective(model, cost, staged.sense)
    return _finished(model, origin)


def with_tail(
    staged: StagedModel, function: Approximation, steps: int, start: int = 0
) -> pyo.ConcreteModel:
    """The one-step model, minimised, unchecked and without the user's names."""
    model, cost = _with_tails(
        staged, start, steps, lambda block, x: block.attach(function, x, "epigraph", x.leaf)
    )
    _add_objective(model, cost, pyo.minimize)
    return model


def _with_tails(
    staged: StagedModel, start: int, stop: int, fill: Callable[[BlockData, NodeState], None]
) -> tuple[pyo.ConcreteModel, Expression]:
    """A tree with a ConvexCostToGo at each leaf, and the cost of the whole."""
    model = pyo.ConcreteModel()
    model.tree = ScenarioTree()

    def tails(leaves: list[Node]) -> list[Expression]:
        model.tail = ConvexCostToGo([leaf.number for leaf in leaves])
        for leaf in leaves:
            fill(model.tail[leaf.number], leaf.state)
        return [model.tail[leaf.number].cost for leaf in leaves]

    return model, grow_tree(model.tree, staged, start, stop, tails=tails)


def matching(
    staged: StagedModel, cost_to_go: CostToGo, steps: int, *, exactly: bool = False
) -> StagedModel:
    """The reading that a cost-to-go was learned for. If there is none, name what differs.

    A penalty that was changed on both is accepted, unless they must match ``exactly``.
    """
    if cost_to_go.steps != steps:
        raise ModelError(
            f"The cost-to-go was learned for steps={cost_to_go.steps}, not steps={steps}. "
            f"Learn one with learn(problem, steps={steps})."
        )
    likeliest = staged.taking(len(cost_to_go.names), steps)
    if not cost_to_go.training.fingerprint:
        _check_order(cost_to_go.names, likeliest.argument_names(steps))
        return likeliest
    for reading in staged.readings():
        if not _differences(reading, cost_to_go, exactly):
            return reading
    cause = (
        " If the model is the same, it was misread when the cost-to-go was learned. Now "
        f"{'; '.join(staged.corrections)}."
    )
    changed = "; ".join(_differences(likeliest, cost_to_go, exactly))
    raise ModelError(
        f"The cost-to-go was learned for another tail. Changed since: {changed}."
        f"{cause if staged.corrections else ''} Learn it again, or pass check=False to use it as "
        "it is."
    )


def _differences(staged: StagedModel, cost_to_go: CostToGo, exactly: bool) -> list[str]:
    learned, current = cost_to_go.training.fingerprint, fingerprint(staged, cost_to_go.steps)
    # The share of each cut that is due to the penalty is known only for a finite mean.
    is_plain = staged.risk.is_neutral and staged.repeat is None
    if cost_to_go.penalty == staged.penalty and is_plain and not exactly:
        current["the penalty"] = learned.get("the penalty", "")
    changed, names = changes(learned, current), staged.argument_names(cost_to_go.steps)
    if cost_to_go.names != names:
        changed.append(f"its arguments ({', '.join(cost_to_go.names)} became {', '.join(names)})")
    return changed


def _check_order(given: Sequence[str], names: Sequence[str]) -> None:
    """A table's or a network's names may be any, but none may stand in another's place."""
    if len(given) != len(names) or tuple(given) == default_names(len(given)):
        return
    one_by_one = [(find_names(given, [name]) or [place])[0] for place, name in enumerate(names)]
    if (find_names(given, names) or one_by_one) != list(range(len(names))):
        raise ModelError(
            f"The cost-to-go takes {', '.join(given)}, but the problem's order is "
            f"{', '.join(names)}. Make the two the same."
        )


def _add_objective(model: pyo.ConcreteModel, cost: Expression, sense: int) -> None:
    model.objective = pyo.Objective(expr=cost if sense > 0 else -cost, sense=sense)


def _finished(model: pyo.ConcreteModel, origin: Origin) -> pyo.ConcreteModel:
    _restore_names(model, origin.staged)
    origin.outline = outline(model)
    setattr(model, _ORIGIN, origin)
    return model


def outline(model: BlockData) -> int:
    """A number that changes with an edit to constraints, bounds, fixing or the objective."""
    given = set(map(id, model.tree.nodes[0].state))
    variables = (v for v in model.component_data_objects(pyo.Var) if id(v) not in given)
    limits = [
        (v.fixed, v.is_continuous(), *(np.inf if s is None else s for s in v.bounds))
        for v in variables
    ]
    objectives = model.component_data_objects(pyo.Objective, active=True)
    constraints = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
    return hash(
        (frozenset(Counter(limits).items()), constraints, *(extent(own.expr) for own in objectives))
    )


def origin_of(model: object) -> Origin | None:
    """What a model was made from, if one of the two builders made it."""
    origin = getattr(model, _ORIGIN, None)
    return origin if isinstance(origin, Origin) else None


def _restore_names(model: BlockData, problem: StagedModel) -> None:
    """Let each variable that has one copy in the tree be reached as in the user's model."""
    members: dict[tuple[Path, str], dict] = defaultdict(dict)
    for symbol in problem.table.symbols:
        copies = model.tree.copies.get(symbol.number, ())
        above, (name, index) = symbol.path[:-1], symbol.path[-1]
        if len(copies) == 1:
            members[above, name][_key(index)] = copies[0]
    own = {"tree", "tail", "objective"}
    for (above, name), variables in members.items():
        if (above[0][0] if above else name) in own:
            continue
        block = model
        for block_name, index in above:
            if block.component(block_name) is None:
                block.add_component(block_name, pyo.Block(pyo.Any) if index else pyo.Block())
            block = block.component(block_name)[_key(index)]
        if None in variables:
            # A Reference is always indexed; a plain attribute keeps ``model.name.value`` working.
            object.__setattr__(block, name, variables[None])
        elif block.component(name) is None:
            block.add_component(name, pyo.Reference(variables))


def _key(index: tuple) -> SetMember:
    return None if not index else index[0] if len(index) == 1 else index
