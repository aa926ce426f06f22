"""The block that puts a cost-to-go into any Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import ModelError, briefly, listing, one_of
from pyomo_ctg.multistage.expressions import substitute
from pyomo_ctg.multistage.tree import Leaf, NodeState
from pyomo_ctg.reading.keys import as_keys
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.expressions import at_most_zero
from pyomo_ctg.types import Expression, Keys


@declare_custom_block(name="ConvexCostToGo")
class ConvexCostToGoData(BlockData):
    """A block whose ``cost``, when minimised, equals a cost-to-go at the given state.

    It adds no binary variables, and the training region puts no bounds on the state. In a model
    that maximises, subtract ``cost``.

    Examples
    --------
    >>> own = pyo.ConcreteModel()
    >>> own.level, own.tail = pyo.Var(bounds=(0, 0.5)), ctg.ConvexCostToGo()
    >>> own.tail.build(cost_to_go, state=[own.level])
    >>> own.objective = pyo.Objective(expr=own.tail.cost)
    >>> _ = pyo.SolverFactory("piqp").solve(own)
    >>> round(own.level.value, 4)
    0.5
    """

    def build(self, cost_to_go: CostToGo, state: Keys, *, form: str = "epigraph") -> None:
        """Embed a cost-to-go, and give the block its ``cost``.

        Parameters
        ----------
        cost_to_go
            The function to embed.
        state
            Vars, expressions or numbers, in the order of ``cost_to_go.names``.
        form
            "expression" writes a network as one expression, for NLP solvers. Cuts are linear
            constraints in either form.

        Raises
        ------
        ModelError
            If ``state`` has the wrong length, or the block is already built.
        """
        one_of(form, "form", ("epigraph", "expression"))
        if not isinstance(cost_to_go, CostToGo):
            raise ModelError(
                f"build needs a CostToGo from learn or load, not a {type(cost_to_go).__name__}."
            )
        if self.component("state") is not None:
            raise ModelError(f"'{self.name}' is already built. Declare another ConvexCostToGo.")
        names, leaf = cost_to_go.names, state.leaf if isinstance(state, NodeState) else None
        if isinstance(state, NodeState) and len(state.whole) == len(names):
            state = state.whole
        given = _entries(state)
        if len(given) != len(names):
            raise ModelError(
                f"The cost-to-go takes {len(names)} values ({listing(briefly(names), 20)}), but "
                f"state has {len(given)}. Pass one for each, in that order."
            )
        self.attach(cost_to_go.contents.approximation, given, form, leaf)

    def attach(
        self, function: Approximation, state: Sequence[Expression], form: str, leaf: Leaf | None
    ) -> None:
        """What :meth:`build` does, unchecked, for the other parts of this package.

        :meta private:
        """
        given = [substitute(entry, _without_units) for entry in state]
        self.state = pyo.Var(range(len(given)), initialize=lambda _, i: _guess(given[i]))
        self.link = pyo.Constraint(range(len(given)), rule=lambda b, i: b.state[i] == given[i])
        x, domain = list(self.state.values()), function.domain
        terms = function.terms()
        cost = None if leaf is None else function.value.embed_at(self, x, leaf)
        if cost is not None:
            terms = [term for term in terms if term.name != "value"]
        else:
            # A solver can see that the cost is convex only if the parameters stand in it as such.
            decided = len(x) - function.quadratic.parameters
            cost = function.quadratic.expression([*x[:decided], *given[decided:]])
        for term in terms:
            cost += term.weight * term.surrogate.embed(self, term.name, x, form)
        if len(domain):
            self.tail_limits = at_most_zero(domain.slopes, domain.intercepts, x)
        self.cost = pyo.Expression(expr=cost)


ConvexCostToGo = globals()["ConvexCostToGo"]  # made by the decorator


def _entries(state: Keys) -> list[Expression]:
    entries: list[Expression] = []
    for key in as_keys(state):
        if isinstance(key, IndexedComponent_slice):
            entries += list(key.duplicate())
        else:
            entries += list(key.values()) if getattr(key, "is_indexed", bool)() else [key]
    return entries


def _without_units(leaf: Expression) -> Expression:
    units = leaf.get_units() if hasattr(leaf, "get_units") else None
    return leaf if units is None else leaf / units


def _guess(entry: Expression) -> float:
    value = pyo.value(entry, exception=False)
    return 0.0 if value is None else float(value)
