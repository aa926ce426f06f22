"""Earlier values that the first steps read: as parameters, or as constants."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator

from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import is_number, linear_coefficient
from pyomo_ctg.multistage.loop import Delay
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found, History
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import (
    counterpart,
    current_series,
    factor_between,
    horizon_sums,
    kind_of,
    slots_of,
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
    timeline, parameters = flat.timeline, flat.with_role(Role.PARAMETER)
    flat.history = History()
    if not parameters:
        return
    uses, alike, typical = flat.uses(), _alike(flat), typical_values(flat)
    variables = {
        symbol.series: symbol.role for symbol in flat.table.symbols if symbol.time is not None
    }
    for parameter, (series, time) in flat.declared.time_points.items():
        is_past = time < timeline.grid[0] or (
            time == timeline.grid[0] and (flat.is_backward or variables.get(series) is Role.OTHER)
        )
        if series in variables and is_past:
            flat.history.slots[parameter] = series, timeline.position(time)
    latest = {
        p: max((t for part in uses[p] for t in times_of(part)), default=timeline.grid[-1])
        for p in parameters
    }
    candidates = [
        p
        for p in parameters
        if p not in flat.declared.time_points and latest[p] < timeline.grid[-1]
    ]
    fullest: dict[Hashable, Part | None] = {}
    reading = dict.fromkeys(part for p in candidates for part in uses[p] if times_of(part))
    # A later step reads fewer of them, and so settles what an earlier one leaves open.
    for part in sorted(reading, key=lambda part: -max(times_of(part))):
        key = _key(part), getattr(part, "family", None)
        if key not in fullest:
            fullest[key] = counterpart(part, alike[_key(part)])
        if (late := fullest[key]) is None:
            continue
        data = [p for p in part.symbols if p in candidates and latest[p] < max(times_of(late))]
        now = timeline.position(max(times_of(part)))
        for parameter, (series, offset) in stand_ins(
            flat, part, late, data, typical, flat.history.slots
        ).items():
            if now + offset < flat.is_backward:
                held = flat.history.slots.setdefault(parameter, (series, now + offset))
                if held != (series, now + offset):
                    flat.history.ambiguous.add(parameter.name)
                    flat.history.slots[parameter] = max(
                        held, (series, now + offset), key=lambda slot: slot[1]
                    )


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


def _alike(flat: FlatModel) -> dict[Hashable, list[Part]]:
    """The recurring parts that hold the same series at their latest time, earliest first."""
    sums, found = horizon_sums(flat), defaultdict(list)
    for part in sorted(
        (p for p in flat.parts() if times_of(p) and p not in sums), key=lambda p: max(times_of(p))
    ):
        found[_key(part)].append(part)
    return found


def find_delays(flat: FlatModel) -> tuple[list[Delay], list[str]]:
    """The first step's equations that lack an earlier value, and the series that they lack."""
    timeline, alike = flat.timeline, _alike(flat)
    first, known = timeline.grid[0], set(flat.history.slots.values())
    delays = []
    lacking = [
        series
        for series in flat.series[Role.INPUT]
        if any(time < first for time in flat.data.fixed_times.get(series, ()))
    ]
    if timeline.continuous or timeline.has_samples:
        return [], lacking
    for parts in alike.values():
        rows = [
            part
            for part in parts
            if isinstance(part, Row) and part.is_equality and not part.carries
        ]
        # A running sum goes back to the measured state, which holds all of the past.
        if len(rows) > 2 and [s.time for s in rows[-1].symbols if s.role is Role.STATE].count(
            first
        ):
            continue
        for row in (row for row in rows if max(times_of(row)) <= timeline.grid[1]):
            versions = _versions(flat, row, rows)
            now, present = timeline.position(max(times_of(row))), _slots_in_horizon(flat, row)
            unknown = [
                series
                for series, offset in slots_of(flat, versions[-1]).values()
                if (series, offset) not in present
                and now + offset < flat.is_backward
                and (series, now + offset) not in known
            ]
            if unknown and max(symbol.step for symbol in row.symbols) == 0:
                lacking += unknown
                delays.append(
                    Delay(
                        row,
                        [
                            factor_between(flat, row, own) * (own.body - own.upper)
                            for own in versions
                        ],
                    )
                )
    return delays, list(dict.fromkeys(lacking))


def _slots_in_horizon(flat: FlatModel, row: Row) -> set[tuple[str, int]]:
    first = flat.timeline.grid[0]
    return {
        slot for s, slot in slots_of(flat, row).items() if s.time is not None and s.time >= first
    }


def _versions(flat: FlatModel, row: Row, rows: list[Row]) -> list[Row]:
    """The row and its like in later steps, up to the first that holds most earlier values."""
    by_position = defaultdict(list)
    for other in rows:
        by_position[flat.timeline.position(max(times_of(other)))].append(other)
    versions, position = [row], flat.timeline.position(max(times_of(row)))
    while isinstance(late := counterpart(row, by_position[position + len(versions)]), Row):
        versions.append(late)
    sizes = [len(_slots_in_horizon(flat, version)) for version in versions]
    return versions[: sizes.index(max(sizes)) + 1]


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
