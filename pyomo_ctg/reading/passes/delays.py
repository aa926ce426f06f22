"""Find the first step's equations that have a number where later steps have an earlier value."""

from __future__ import annotations

from collections import defaultdict

from pyomo_ctg.multistage.loop import Delay, Slot
from pyomo_ctg.multistage.stage import Role, Row
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.history import is_past, recurring_parts
from pyomo_ctg.reading.patterns import counterpart, factor_between, slots_of, times_of


def find_delays(flat: FlatModel) -> tuple[list[Delay], list[str]]:
    """Those equations, and the series whose past they lack."""
    timeline, delays = flat.timeline, []
    lacking = [
        series
        for series in flat.series[Role.INPUT]
        if any(time < timeline.grid[0] for time in flat.data.fixed_times.get(series, ()))
    ]
    if timeline.continuous or timeline.has_samples:
        return [], lacking
    for rows in _recurring_equations(flat):
        for row in (row for row in rows if max(times_of(row)) <= timeline.grid[1]):
            versions = _versions(flat, row, rows)
            unknown = _unknown_past(flat, row, versions[-1])
            if unknown and max(symbol.step for symbol in row.symbols) == 0:
                lacking += unknown
                residuals = [factor_between(flat, row, r) * (r.body - r.upper) for r in versions]
                delays.append(Delay(row.name, residuals))
    return delays, list(dict.fromkeys(lacking))


def _recurring_equations(flat: FlatModel) -> list[list[Row]]:
    """Without running sums. They go back to the measured state, which holds all of the past."""

    def reads_start(row: Row) -> bool:
        return any(s.role is Role.STATE and s.time == flat.timeline.grid[0] for s in row.symbols)

    groups = (
        [part for part in parts if isinstance(part, Row) and part.is_equality and not part.carries]
        for parts in recurring_parts(flat).values()
    )
    return [rows for rows in groups if not (len(rows) > 2 and reads_start(rows[-1]))]


def _unknown_past(flat: FlatModel, row: Row, late: Row) -> list[str]:
    """The series of which ``late`` reads a value that ``row`` lacks and no parameter holds."""
    now, present = flat.timeline.position(max(times_of(row))), _slots_in_horizon(flat, row)
    return [
        series
        for series, offset in slots_of(flat, late).values()
        if (series, offset) not in present
        and is_past(flat, now + offset)
        and (series, now + offset) not in flat.history.slots.values()
    ]


def _slots_in_horizon(flat: FlatModel, row: Row) -> set[Slot]:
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
