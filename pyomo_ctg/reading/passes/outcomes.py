"""Give each branching step its own uncertain symbols, and the other steps numbers."""

from __future__ import annotations

from collections import defaultdict

from pyomo_ctg.errors import ModelError, listing, whole_number
from pyomo_ctg.multistage.stage import Branches, Role, Row, Symbol
from pyomo_ctg.reading.findings import Found, Outcomes
from pyomo_ctg.reading.flat import FlatModel, Part, UncertainSeries
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.types import Expression


@reading_pass(needs=Found.STEPS | Found.PRUNED, finds=Found.OUTCOMES)
def find_outcomes(flat: FlatModel) -> None:
    """The branches and the weights of each step within the robust horizon."""
    given, members = _given_by_step(flat)
    if flat.series[Role.UNCERTAIN] and all(s.role is not Role.UNCERTAIN for s in flat.uses()):
        raise ModelError(
            f"The uncertain {listing(flat.series[Role.UNCERTAIN])} appears in no active "
            "constraint or cost, so every branch would be the same. Use the component itself "
            "in the model, not its value()."
        )
    flat.outcomes, steps_of = Outcomes(len(given)), defaultdict(list)
    for step, outcome in enumerate(given):
        if outcome is not None:
            steps_of[outcome].append(step)
    written = _Written(flat)
    for outcome, steps in steps_of.items():
        own = members[steps[0]]
        acting = written.acting_steps(own)
        last = _branch(flat, written, outcome, own.names, steps, acting)
        if own.times:
            _check_points(flat, own, steps, acting, is_idle=not last and len(steps) < len(members))
        if outcome.hold and steps[-1] == len(given) - 1:
            _hold(flat, last)


def _given_by_step(flat: FlatModel) -> tuple[list[Uncertainty | None], list[UncertainSeries]]:
    """The Uncertainty of each step of the robust horizon, and the members of all that are given."""
    request, horizon = flat.request, flat.timeline.horizon
    given, members = request.outcomes(), flat.declared.uncertain
    if isinstance(request.uncertainty, Uncertainty):
        given, members = given * horizon, members * horizon
    elif len(given) > horizon:
        raise ModelError(f"uncertainty lists {len(given)} steps, but the model has only {horizon}.")
    if request.robust_horizon is not None:
        given = given[: whole_number(request.robust_horizon, "robust_horizon", 0, horizon)]
    return given, members


class _Written:
    """The uncertain data as the model has it."""

    def __init__(self, flat: FlatModel) -> None:
        symbols = flat.with_role(Role.UNCERTAIN)
        self._blocked = {symbol.series for symbol in symbols if symbol.blocked}
        self._values = {(s.series, step): s.value for s in symbols for step in (-1, s.step)}
        self._steps: dict[str, dict[float | None, int]] = defaultdict(dict)
        for symbol in symbols:
            self._steps[symbol.series][symbol.time] = symbol.step

    def value(self, series: str, step: int) -> float | None:
        return self._values.get((series, step), self._values.get((series, -1), 0.0))

    def acting_steps(self, members: UncertainSeries) -> dict[str, set[int]]:
        """For each series that does not take a new value in every step, those in which it does."""
        return {
            name: {steps[time] for time in members.times.get(name, steps) if time in steps}
            for name in members.names
            if name in members.times or name in self._blocked
            for steps in [self._steps[name]]
        }


def _branch(
    flat: FlatModel,
    written: _Written,
    outcome: Uncertainty,
    series: list[str],
    steps: list[int],
    acting: dict[str, set[int]],
) -> list[Symbol]:
    """Give these steps their branches. Return the symbols of the last that has any."""
    values = outcome.table_for(series)
    weights = [0.5, 0.5] if outcome.fitted else outcome.weights.tolist()
    symbols: list[Symbol] = []
    for step in steps:
        columns = [j for j, name in enumerate(series) if step in acting.get(name, (step,))]
        if columns:
            symbols = [_add(flat, series[j], step, written.value(series[j], step)) for j in columns]
            table = values if len(columns) == len(series) else values[:, columns]
            flat.outcomes.steps[step] = Branches(symbols, table), weights
    return symbols


def _add(flat: FlatModel, series: str, step: int, value: float | None) -> Symbol:
    name, path = f"{series} of step {step}", (("outcome", (series, step)),)
    symbol = Symbol(name, path, Role.UNCERTAIN, series, flat.timeline.grid[step], value, step=step)
    flat.outcomes.symbols[series, step] = flat.table.add(symbol)
    return symbol


def _check_points(
    flat: FlatModel,
    members: UncertainSeries,
    steps: list[int],
    acting: dict[str, set[int]],
    *,
    is_idle: bool,
) -> None:
    """For an Uncertainty that names single time points. It ``is_idle`` if they lie elsewhere."""
    named = listing(members.times)
    if is_idle:
        where = sorted({step for found in acting.values() for step in found if step >= 0})
        raise ModelError(
            f"The Uncertainty of step {steps[0]} names only some time points of {named}, and "
            f"those act in the steps {where}. Name the whole component, or the point of that step."
        )
    if not any(step >= 0 for name in members.times for step in acting[name]):
        raise ModelError(
            f"The uncertain points of {named} act in no step, so nothing would branch. Name the "
            "whole component, or a time point that drives the plant."
        )
    if len(steps) > 1:
        flat.account.correct(f"only the named time points of {named} are uncertain")


def _hold(flat: FlatModel, symbols: list[Symbol]) -> None:
    for symbol in symbols:
        for later in range(symbol.step + 1, flat.timeline.horizon):
            flat.outcomes.symbols[symbol.series, later] = symbol


def with_outcomes(flat: FlatModel, part: Part, step: int) -> tuple[Expression, list[Symbol]]:
    """A part of this step, with outcomes or numbers in place of the uncertain data."""
    at_start = step == 0 and all(symbol.step == -1 for symbol in part.unknowns)
    values = {}
    for symbol in (symbol for symbol in part.symbols if symbol.role is Role.UNCERTAIN):
        own_step = step if symbol.time is None else symbol.step
        # An equation between values at the first time holds before any outcome.
        if symbol.time is None and at_start and isinstance(part, Row) and part.is_equality:
            own_step = -1
        outcome = flat.outcomes.symbols.get((symbol.series, own_step))
        values[symbol] = symbol.value if outcome is None else outcome.placeholder
        if outcome is not None and symbol.time is not None:
            flat.account.meanings[symbol] = outcome.placeholder
    if not values:
        return part.body, part.symbols
    body = flat.table.fill(part.body, values)
    return body, flat.table.inside(body)
