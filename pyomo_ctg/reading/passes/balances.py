"""Find the states' balances, and whether the first level is already the outcome of a decision.

A measured state cannot depend on a decision. So if the first period has a balance, as in
``level[1] == opening + buy[1]``, then what is measured lies before it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Symbol
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.patterns import (
    by_latest_time,
    counterpart,
    current_series,
    horizon_sums,
    is_same_slope,
    sample_value,
    slots_of,
    stand_ins,
    timed,
    times_of,
    typical_values,
)
from pyomo_ctg.tolerances import SAME_VALUE

Pairs = dict[Row, Row]  # a row of one period, and the same balance in the next
WAY_OUT = "Make each opening value a mutable Param and name it, as in initial={m.level: m.opening}."


def balances(flat: FlatModel) -> set[Row]:
    """The rows that lead from the past to a state at their latest time.

    A state may be handed on through another variable, as in ``opening[t] == stock[t-1]``, and that
    link is then its balance. One with no such equation may have an inequality or a running sum.
    """
    direct, links, tied, others = set[Row](), {}, set(), set[Row]()
    for row in flat.rows:
        slots = slots_of(flat, row)
        offsets = {offset for s, (_, offset) in slots.items() if s.role is Role.STATE}
        now = {s for s, (_, offset) in slots.items() if s.role is Role.OTHER and not offset}
        if {0, -1} <= offsets:
            (direct if row.is_equality else others).add(row)
        elif row.is_equality and offsets == {-1}:
            # What follows from its own past has a balance of its own, and hands nothing on.
            earlier = {series for series, offset in slots.values() if offset}
            links[row] = {symbol for symbol in now if symbol.series not in earlier}
        elif row.is_equality and offsets == {0}:
            tied |= now
    moved = _states_in(direct)
    found = direct | {
        row for row, now in links.items() if now & tied and moved.isdisjoint(_states_in([row]))
    }
    running = running_sums(flat)
    moved = _states_in(found - direct).union(*map(current_series, direct))
    unmoved = set(flat.series[Role.STATE]) - moved | running
    for row in flat.rows if running else ():
        if _states_in([row]) & running and len(set(times_of(row))) > 1:
            others.add(row)
    return found | {row for row in others if current_series(row) & unmoved}


def _states_in(rows: Iterable[Row]) -> set[str]:
    return {s.series for row in rows for s in row.symbols if s.role is Role.STATE}


def running_sums(flat: FlatModel) -> set[str]:
    """The states that are written as all that was decided so far, and not from an earlier state."""
    first, count = flat.timeline.points[0], len(flat.timeline.points)
    reaches: dict[frozenset[str], set[int]] = defaultdict(set)
    passed_on = set()
    for row in flat.rows:
        times, slots = timed(row), slots_of(flat, row)
        offsets = {s: slots[s][1] for s in times if not s.is_data and times[s] >= first}
        states = {s: offset for s, offset in offsets.items() if s.role is Role.STATE}
        if set(states.values()) == {0} and (past := set(offsets.values()) - {0}):
            reaches[frozenset(symbol.series for symbol in states)].add(len(past))
        elif row.is_equality:
            passed_on |= {symbol.series for symbol, offset in states.items() if offset}
    return {
        series
        for states, lengths in reaches.items()
        if len(lengths) == max(lengths) >= max(count - 2, min(count - 1, 2))
        for series in states - passed_on
    }


def pairs_at(flat: FlatModel, position: int) -> tuple[Pairs, int]:
    """The rows at a time point that are like a balance of the next, and how many that one has."""
    rows, points = by_latest_time(flat.rows), flat.timeline.points
    if flat.timeline.continuous or len(points) < position + 2:
        return {}, 0
    moving, own = balances(flat), rows[points[position]]
    later = [row for row in rows[points[position + 1]] if row in moving]
    pairs = {row: late for late in later if isinstance(row := counterpart(late, own), Row)}
    # A limit on a state's change is no balance, and the first period need not have one.
    return pairs, sum(row.is_equality or row in pairs.values() for row in later)


def first_balances(flat: FlatModel) -> Pairs:
    """Each balance of the first period with that of the second. Empty if there is none."""
    pairs, count = pairs_at(flat, 0)
    driven = [
        row
        for row, late in pairs.items()
        if _is_driven(flat, row, late) and not is_steady(flat, row, late)
    ]
    if not driven:
        return {}
    if len(pairs) < count or _is_given(flat, pairs):
        inputs = [s for row in driven for s in row.symbols if s.role is Role.INPUT]
        if inputs and not _has_fixed(flat, inputs):
            flat.account.warn_of(
                f"{listing(row.name for row in driven)} reads like the balance of a first period, "
                "but other states are given at that time, so it is taken as the start and "
                f"{listing(s.name for s in inputs)} is not the move. {WAY_OUT}"
            )
        return {}
    return pairs


def _is_given(flat: FlatModel, pairs: Pairs) -> bool:
    """Whether a state of the first period is given outright, besides having a balance."""
    return any(
        [s.role for s in row.symbols] == [Role.STATE]
        and (row not in pairs or row.kind is RowKind.FIXING)
        for row in by_latest_time(flat.equalities())[flat.timeline.points[0]]
    )


def _is_driven(flat: FlatModel, row: Row, late: Row) -> bool:
    """Whether a row holds more than an initial condition would."""
    if any(symbol.role is Role.UNCERTAIN and symbol in late.symbols for symbol in row.symbols):
        return True
    if len(set(times_of(row))) > 1 or any(
        s.role is not Role.STATE for s in row.symbols if s.time is not None
    ):
        return True
    # So does an order in transit, beside the opening value.
    parameters = [
        s
        for s in row.symbols
        if s.series in flat.series[Role.PARAMETER] and s not in flat.declared.forecast_ranges
    ]
    if not parameters:
        return False
    held = stand_ins(flat, row, fullest(flat, [late])[late], parameters, typical_values(flat), {})
    return (
        any(series in flat.series[Role.INPUT] for series, _ in held.values())
        and len(parameters) + len(flat.data.constants[row.name]) > 1
    )


def recurring_balances(flat: FlatModel) -> dict[frozenset[str], list[Row]]:
    moving, alike = balances(flat) - horizon_sums(flat), defaultdict(list)
    for row in (row for row in flat.rows if row in moving):
        alike[current_series(row)].append(row)
    return alike


def fullest(flat: FlatModel, rows: Iterable[Row]) -> Pairs:
    """For each balance, the same one at the time where it reads most of the past."""
    alike = recurring_balances(flat)
    found = {row: counterpart(row, alike[current_series(row)]) for row in rows}
    return {row: late if isinstance(late, Row) else row for row, late in found.items()}


def _has_fixed(flat: FlatModel, inputs: list[Symbol]) -> bool:
    return any(symbol.time in flat.data.fixed_times.get(symbol.series, ()) for symbol in inputs)


def is_steady(flat: FlatModel, row: Row, late: Row) -> bool:
    """Whether the row is the later one with the plant at rest."""
    if len(set(times_of(row))) > 1:
        return False
    if set(flat.table.slopes(row.body)) != set(row.unknowns) and _has_fixed(
        flat, [s for s in row.symbols if s.role is Role.INPUT]
    ):
        return True  # a nonlinear condition may have been rearranged
    typical = typical_values(flat)
    own, theirs = (_slopes_at_rest(flat, part, typical) for part in (row, late))
    ratios = [theirs.get(series, 0.0) / slope for series, slope in own.items() if slope]
    return len(ratios) > 1 and all(is_same_slope(ratio, ratios[0]) for ratio in ratios)


def _slopes_at_rest(flat: FlatModel, row: Row, typical: Mapping[str, float]) -> dict[str, float]:
    point = {s: s.value or 0.0 for s in row.symbols}
    point |= {s: sample_value(s, s.series, typical) for s in row.unknowns}
    slopes, by_series = flat.table.gradient(row.body, point), defaultdict(list)
    for symbol in row.unknowns:
        by_series[symbol.series].append(slopes[symbol])
    return {
        series: sum(own) if abs(sum(own)) > SAME_VALUE * np.abs(own).max() else 0.0
        for series, own in by_series.items()
    }
