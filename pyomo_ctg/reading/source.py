"""The user's model and what was said about it, before anything is copied."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import cast

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.objective import ObjectiveData
from pyomo.dae import DerivativeVar
from pyomo.network import Arc

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import additive_terms, leaves, substitute
from pyomo_ctg.multistage.stage import Role
from pyomo_ctg.reading.blocking import find_blocks
from pyomo_ctg.reading.forecast import Forecast, Listed, listed_series
from pyomo_ctg.reading.indexing import Indexing, Use
from pyomo_ctg.reading.keys import as_keys, scalars
from pyomo_ctg.reading.timeline import Timeline, orders_of
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.types import Component, Expression, Keys, NamedValues, SetMember

HOLDERS = (pyo.Var, pyo.Param, pyo.Constraint)  # what can give a state its first value
OUTPUTS = (pyo.Var, pyo.Expression)
BIASED = (pyo.Var, pyo.Param, pyo.Expression)
LIMITS = (pyo.Var, pyo.Constraint)


@dataclass(frozen=True)
class Request:
    """The arguments of Problem."""

    model: BlockData
    time: Keys
    states: Keys
    inputs: Keys
    uncertainty: Uncertainty | Sequence[Uncertainty | None] | None
    robust_horizon: int | None
    penalty: float | None
    region: NamedValues | None
    parameters: Keys
    parameter_region: NamedValues | None
    sample_points: Iterable[SetMember] | None
    here_and_now: Keys
    wait_and_see: Keys
    initial: Sequence[tuple[Keys, Keys]]
    outputs: Keys = None
    biases: Sequence[tuple[Keys, float | None]] = ()  # each with its range, if that is given
    prices: Sequence[tuple[Keys, float]] = ()  # the penalties of the limits that have their own
    repeat: float | None = None

    def outcomes(self) -> list[Uncertainty | None]:
        given = self.uncertainty
        found: list[object] = list(given) if isinstance(given, list | tuple) else [given]
        if given is None:
            return []
        if not all(outcome is None or isinstance(outcome, Uncertainty) for outcome in found):
            raise ModelError(
                "uncertainty must be an Uncertainty, or a list with one for each step."
            )
        return cast(list[Uncertainty | None], found)

    @property
    def branches(self) -> bool:
        outcomes = self.outcomes()[: self.robust_horizon if self.robust_horizon == 0 else None]
        return any(own is not None and (len(own.values) > 1 or own.fitted) for own in outcomes)


class SourceModel:
    """The active constraints and objective, and the scalars that the request names."""

    def __init__(self, request: Request) -> None:
        model, self.request = request.model, request
        self.objective = sole_objective(model)
        self.time = request.time
        if isinstance(self.time, str | pyo.ComponentUID):
            self.time = model.find_component(self.time)
        self.orders = orders_of(self.time)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self.uses = [Use(_components(c.expr), c.equality) for c in self.constraints]
        self.uses += [Use(_components(t)) for t in additive_terms(_unnamed(self.objective.expr))]
        self.used = list({id(m): m for use in self.uses for m in use.members}.values())
        self.differential = _differential(model, self.time, self.used)

        members = {
            id(outcome): [] if outcome is None else scalars(model, outcome.members, "uncertainty")
            for outcome in dict.fromkeys(request.outcomes())
        }
        self.uncertain = [members[id(outcome)] for outcome in request.outcomes()]
        states = request.states
        given = request.parameters
        self._parameters = [
            (
                key,
                scalars(model, key.component if isinstance(key, Forecast) else [key], "parameters"),
            )
            for key in ([given] if isinstance(given, Forecast) else as_keys(given))
        ]
        parameters = [members for _, members in self._parameters]
        self.named = {
            Role.STATE: self.differential if states is None else scalars(model, states, "states"),
            Role.INPUT: scalars(model, request.inputs, "inputs"),
            Role.UNCERTAIN: list(itertools.chain(*members.values())),
            Role.PARAMETER: list(itertools.chain(*parameters)),
        }
        if not self.named[Role.STATE]:
            raise ModelError(
                "The model has no states: none is given and no DerivativeVar is in use."
            )
        self.single_parameters = [own[0] for own in parameters if len(own) == 1]
        self.here_and_now = scalars(model, request.here_and_now, "here_and_now")
        self.wait_and_see = scalars(model, request.wait_and_see, "wait_and_see")
        self.initial = [
            (scalars(model, key, "initial"), scalars(model, value, "initial", HOLDERS))
            for key, value in request.initial
        ]
        self.skipped = 0  # time points at the start that no constraint touches
        self._add_changing_bounds()

    def parameters(self, indexing: Indexing) -> list[Listed]:
        """In the order of the parameter vector, with each series of a Forecast by itself."""
        found: list[Listed] = []
        for key, members in self._parameters:
            is_forecast = isinstance(key, Forecast)
            found += listed_series(key, members, indexing) if is_forecast else [Listed(members)]
        return found

    def _add_changing_bounds(self) -> None:
        changing = [*self.named[Role.UNCERTAIN], *self.named[Role.PARAMETER]]
        components = {id(member.parent_component()) for member in changing}
        for variable in [m for m in self.used if m.ctype is pyo.Var] if changing else ():
            limits = [side for side in (variable.lower, variable.upper) if side is not None]
            if data := [
                m
                for side in limits
                for m in _components(side)
                if id(m.parent_component()) in components
            ]:
                self.uses.append(Use([variable, *data]))
                self.used += data

    def index(self) -> tuple[Indexing, bool]:
        """Where time stands in each component, and whether the time set had to be sorted."""
        own, *others = (self._index(labels) for labels in self.orders)
        best = max([own, *others], key=self._evidence) if others else own
        is_sorted, timeline = best is not own, best.timeline
        if not (timeline.continuous or timeline.has_samples):
            # A rolling horizon switches the periods off that have passed.
            rows = self.uses[: len(self.constraints)]
            used = {best.time_of(member) for use in rows for member in use.members}
            labels = self.orders[is_sorted]
            skipped = next((i for i, point in enumerate(timeline.points) if point in used), 0)
            if 0 < skipped < len(labels) - 1:
                best, self.skipped = self._index(labels[skipped:]), skipped
        return best, is_sorted

    def _index(self, labels: list[SetMember]) -> Indexing:
        samples = self.request.sample_points
        if len(self.orders) > 1 and samples is not None:
            samples = sorted(samples, key=lambda t: labels.index(t) if t in labels else 0)
        indexing, named = Indexing(Timeline(self.time, labels, samples)), self.named
        # Entries that nothing reads, as of a forecast beyond the horizon, say nothing of time.
        in_use = set(map(id, self.used))
        inputs, uncertain = (
            [
                member
                for members in indexing.group(named[role]).values()
                for member in _within(indexing, list(members.values()), in_use)
            ]
            for role in (Role.INPUT, Role.UNCERTAIN)
        )
        rest = uncertain + named[Role.PARAMETER] + self.used
        indexing.locate(named[Role.STATE], inputs, rest, self.uses)
        self.locate_blocks(indexing, inputs, uncertain)
        return indexing

    def locate_blocks(
        self, indexing: Indexing, inputs: list[Component], uncertain: list[Component]
    ) -> None:
        states = indexing.group(self.named[Role.STATE])
        free = [m for m in self.used if not m.is_fixed() and indexing.family(m) not in states]
        find_blocks(indexing, inputs, uncertain, free, self.uses)

    def varying_data(self, indexing: Indexing) -> list[str]:
        """The Params that differ from one time to another. Pyomo folds in an immutable one."""
        timeline = indexing.timeline
        followed = {
            id(m) for key, own in self._parameters if isinstance(key, Forecast) for m in own
        }
        return [
            component.name
            for component in self.request.model.component_objects(pyo.Param)
            if any(
                len(values) >= timeline.horizon and len(set(values)) > 1
                for values in _values_over_time(component, timeline, followed)
            )
        ]

    def _evidence(self, indexing: Indexing) -> tuple[int, bool]:
        """For one order of time: the equations that link neighbours, and a given first state.

        The latter counts only between a falling set and its reverse, which link the same points.
        """
        states, timeline = set(map(id, self.named[Role.STATE])), indexing.timeline
        links, pinned = 0, [m for m in self.named[Role.STATE] if m.is_fixed()]
        for use in (use for use in self.uses if use.is_equation):
            own = [member for member in use.members if id(member) in states]
            times = {time for time in map(indexing.time_of, own) if time is not None}
            positions = sorted(map(timeline.position, times))
            links += len(positions) > 1 and positions[-1] - positions[-2] == 1
            pinned += own if sum(not member.is_fixed() for member in use.members) == 1 else []
        is_reversed = self.orders[0] == self.orders[1][::-1]
        return links, is_reversed and timeline.points[0] in map(indexing.time_of, pinned)


def _values_over_time(param: pyo.Param, timeline: Timeline, skipped: set[int]) -> list[list[Real]]:
    """The values of each series of a Param, for each place in its index at which time may stand."""
    found: dict[tuple, list[Real]] = defaultdict(list)
    for index, member in param.sparse_items() if param.is_indexed() else ():
        value = getattr(member, "_value", member)
        if not isinstance(value, Real) or id(member) in skipped:
            continue
        key = index if isinstance(index, tuple) else (index,)
        for start in range(len(key) - timeline.width + 1):
            stop = start + timeline.width
            if timeline.holds(key[start] if timeline.width == 1 else key[start:stop]):
                found[start, key[:start], key[stop:]].append(value)
    return list(found.values())


def _within(indexing: Indexing, members: list[Component], in_use: set[int]) -> list[Component]:
    """All members of a family, or only those in use if it is longer than the horizon."""
    used = [member for member in members if id(member) in in_use]
    return used if used and len(members) > len(used) >= indexing.timeline.horizon else members


def sole_objective(model: BlockData) -> ObjectiveData:
    if not hasattr(model, "component_data_objects") or not model.is_constructed():
        raise ModelError("Problem needs a ConcreteModel, or an instance of an AbstractModel.")
    for component in model.component_objects(active=True):
        readable = component.ctype in (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
        if readable or not isinstance(component, ActiveComponent):
            continue
        if not any(member.active for member in component.values()):
            continue
        if component.ctype is Arc:
            raise ModelError(
                f"The Arc '{component.name}' is not expanded, so it connects nothing. Apply "
                "TransformationFactory('network.expand_arcs') before discretising."
            )
        raise ModelError(
            f"'{component.name}' is a {component.ctype.__name__}, which cannot be split into "
            "stages. Write it as ordinary Constraints, or deactivate it."
        )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        found = listing(objective.name for objective in objectives) or "none"
        raise ModelError(f"The model needs exactly one active objective, but has {found}.")
    return objectives[0]


def _unnamed(expression: Expression) -> Expression:
    return substitute(expression, lambda leaf: leaf if is_component(leaf) else pyo.value(leaf))


def is_component(leaf: Expression) -> bool:
    return leaf.is_component_type() and leaf.parent_block() is not None


def _components(expression: Expression) -> list[Component]:
    return [leaf for leaf in leaves(expression) if is_component(leaf)]


def is_derivative(member: Component) -> bool:
    # Discretising reclassifies a DerivativeVar as a Var; only its Python class tells.
    return isinstance(member.parent_component(), DerivativeVar)


def _differential(model: BlockData, time: Keys, used: list[Component]) -> list[Component]:
    in_use = {id(member) for member in used if is_derivative(member)}
    return [
        component.get_state_var()[index]
        for component in model.component_objects(pyo.Var)
        if isinstance(component, DerivativeVar)
        and any(along is time for along in component.get_continuousset_list())
        for index, member in component.items()
        if id(member) in in_use
    ]
