"""Earlier values that the first steps read: as parameters, or as constants."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator

from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import is_number, linear_coefficient
from pyomo_ctg.multistage.loop import Slot
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.reading.findings import Found, History
from pyomo_ctg.reading.flat import FlatModel, Part, Uses
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import (
    counterpart,
    current_series,
    horizon_sums,
    kind_of,
    stand_ins,
    times_of,
    typical_values,
)
from pyomo_ctg.types import Expression


@reading_pass(
    needs=Found.STEPS | Found.PRUNED, finds=Found.HISTORY, before=Found.OUTCOMES | Found.SOFT_LIMITS
)
def find_history(flat: FlatModel) -> None:
    """Note the earlier value that a parameter holds, if later steps have a variable there."""
    flat.history = History()
    if not flat.series[Role.PARAMETER]:
        return
    flat.history.slots |= _named_points(flat)
    for parameter, slot in _in_place_of_variables(flat):
        held = flat.history.slots.setdefault(parameter, slot)
        if held != slot:
            flat.history.ambiguous.add(parameter.name)
            flat.history.slots[parameter] = max(held, slot, key=lambda own: own[1])


def _named_points(flat: FlatModel) -> dict[Symbol, Slot]:
    """The parameters that are themselves a past point of a series, such as ``u[-1]``."""
    roles = {s.series: s.role for s in flat.table.symbols if s.time is not None}
    start = flat.timeline.grid[0]
    return {
        parameter: (series, flat.timeline.position(time))
        for parameter, (series, time) in flat.declared.time_points.items()
        if series in roles
        if time < start or (time == start and (flat.is_backward or roles[series] is Role.OTHER))
    }


def _in_place_of_variables(flat: FlatModel) -> Iterator[tuple[Symbol, Slot]]:
    """The parameters that stand in an early part where its like has a value from before the start.

    The latest parts come first. They read fewer parameters, and so settle what others leave open.
    """
    uses, alike, typical = flat.uses(), recurring_parts(flat), typical_values(flat)
    last_read = _read_only_early(flat, uses)
    fullest: dict[Hashable, Part | None] = {}
    reading = dict.fromkeys(part for p in last_read for part in uses[p] if times_of(part))
    for part in sorted(reading, key=lambda part: -max(times_of(part))):
        key = _key(part), getattr(part, "family", None)
        if key not in fullest:
            fullest[key] = counterpart(part, alike[_key(part)])
        if (late := fullest[key]) is None:
            continue
        data = [p for p in part.symbols if p in last_read and last_read[p] < max(times_of(late))]
        now = flat.timeline.position(max(times_of(part)))
        found = stand_ins(flat, part, late, data, typical, flat.history.slots)
        for parameter, (series, offset) in found.items():
            if is_past(flat, now + offset):
                yield parameter, (series, now + offset)


def _read_only_early(flat: FlatModel, uses: Uses) -> dict[Symbol, float]:
    """The parameters that are not read at the last time, with the latest at which they are."""
    end = flat.timeline.grid[-1]
    last_read = {
        parameter: max((time for part in uses[parameter] for time in times_of(part)), default=end)
        for parameter in flat.with_role(Role.PARAMETER)
        if parameter not in flat.declared.time_points
    }
    return {parameter: time for parameter, time in last_read.items() if time < end}


def is_past(flat: FlatModel, position: int) -> bool:
    """In a backward model, the values at the first time point belong to the step before."""
    return position < (1 if flat.is_backward else 0)


@reading_pass(needs=Found.HISTORY, finds=Found.PREVIOUS_INPUTS, before=Found.SOFT_LIMITS)
def add_previous_inputs(flat: FlatModel) -> None:
    """A parameter that only the first step subtracts from an input is that input's last value."""
    uses = flat.uses()
    for parameter, series in compared_series(flat).items():
        is_early = all(s.step <= 0 for part in uses[parameter] for s in part.symbols)
        if (
            series in flat.series[Role.INPUT]
            and is_early
            and parameter not in flat.declared.time_points
        ):
            times = [
                s.time for s in uses if s.series == series and s.step == 0 and s.time is not None
            ]
            length = flat.timeline.position(flat.timeline.grid[1])
            flat.history.slots.setdefault(
                parameter, (series, flat.timeline.position(max(times, default=0)) - length)
            )


def compared_series(flat: FlatModel) -> dict[Symbol, str]:
    """For each parameter that takes the place of a variable, that variable's series.

    It holds an earlier value of the variable, or it is subtracted from it, as a setpoint is.
    """
    uses, found = flat.uses(), {}
    for parameter in flat.with_role(Role.PARAMETER):
        variables = (
            v for part in uses[parameter] for v in _subtracted_from(flat, part.body, parameter)
        )
        if parameter in flat.history.slots:
            found[parameter] = flat.history.slots[parameter][0]
        elif (variable := next(variables, None)) is not None:
            found[parameter] = variable.series
    return found


def _subtracted_from(
    flat: FlatModel, expression: Expression, parameter: Symbol
) -> Iterator[Symbol]:
    if is_number(expression) or not expression.is_expression_type():
        return
    inside = flat.table.inside(expression)
    if isinstance(expression, SumExpression) and len(inside) == 2 and parameter in inside:
        (variable,) = set(inside) - {parameter}
        slope = _slope(flat, expression, variable)
        if not variable.is_data and slope and _slope(flat, expression, parameter) == -slope:
            yield variable
    for argument in expression.args if parameter in inside else ():
        yield from _subtracted_from(flat, argument, parameter)


def _slope(flat: FlatModel, expression: Expression, symbol: Symbol) -> float | None:
    spare = flat.table.spare(0)
    return linear_coefficient(flat.table.fill(expression, {symbol: spare}), spare)


def _key(part: Part) -> Hashable:
    return kind_of(part), current_series(part)


def recurring_parts(flat: FlatModel) -> dict[Hashable, list[Part]]:
    """The recurring parts that hold the same series at their latest time, earliest first."""
    sums, found = horizon_sums(flat), defaultdict(list)
    for part in sorted(
        (p for p in flat.parts() if times_of(p) and p not in sums), key=lambda p: max(times_of(p))
    ):
        found[_key(part)].append(part)
    return found


@reading_pass(needs=Found.PRUNED)
def warn_of_unused_parameters(flat: FlatModel) -> None:
    uses = flat.uses()
    parameters = flat.with_role(Role.PARAMETER)
    unused = [s.name for s in parameters if not uses[s] and s not in flat.declared.forecast_ranges]
    unused += [
        own.name
        for own in flat.declared.forecasts
        if not any(uses[s] for s in parameters[own.entries])
    ]
    if unused:
        flat.account.warnings.append(
            f"The parameter {listing(unused)} is read by no constraint or cost that is kept, so "
            "its value changes nothing. Use the component itself in the model, not its value(), or "
            "take it out of parameters."
        )
