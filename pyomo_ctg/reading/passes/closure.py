"""Check that the listed states close the plant.

Whatever else a step takes from the one before, and the states do not determine, is a state too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import degree, value_range
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.multistage.structure import clusters, determine
from pyomo_ctg.multistage.units import solution_of
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Uses
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import (
    by_latest_time,
    horizon_sums,
    solved_one_by_one,
    timed,
    times_of,
)
from pyomo_ctg.tolerances import SAME_VALUE


@reading_pass(needs=Found.STEPS | Found.HISTORY, finds=Found.LEFT_OUT, before=Found.PREVIOUS_INPUTS)
def warn_of_left_out_states(flat: FlatModel) -> None:
    """Name them, and give the list to pass."""
    starts = {
        row.symbols[0].series: row.symbols[0]
        for row in flat.equalities()
        if len(row.symbols) == 1 and row.symbols[0].time == flat.timeline.grid[0]
    }
    # A first value that is listed as a parameter is passed in at every call.
    held = {series for series, place in flat.history.slots.values() if place == 0}
    carried = carried_variables(flat, is_backward=flat.is_backward)
    left_out = [
        symbol
        for symbol in _fewest(flat, [s for s in carried if s.series not in held], starts)
        if symbol.series not in starts or not _is_constant(flat, starts[symbol.series])
    ]
    flat.left_out = [symbol.series for symbol in left_out]
    if not left_out:
        return
    listed = {s.series: s for s in flat.with_role(Role.STATE)}
    states = [*(listed[series] for series in flat.series[Role.STATE]), *left_out]
    where = "as the model has it"
    if not (starts.keys() >= set(flat.left_out) or flat.timeline.is_opened):
        where = "wherever the optimiser likes"
    flat.account.warn_of(
        f"Each step takes {listing(flat.left_out, 20)} from the one before, so that is a state, "
        f"but it is not in states. It starts {where}, and not where the plant is. Pass "
        f"states={[flat.indexing.key_of(symbol.path) for symbol in states]}."
    )


def _is_constant(flat: FlatModel, first: Symbol) -> bool:
    """Whether the linear equations keep a variable where it starts, whatever is decided."""
    table, end = flat.table, flat.timeline.grid[min(2, flat.timeline.horizon)]
    rows = [row for row in flat.equalities() if max(times_of(row), default=np.inf) <= end]
    pinned = solved_one_by_one(flat, rows, {}, [Role.OTHER])
    bodies = [table.fill(row.body - row.upper, pinned) for row in rows]
    bodies = [
        body
        for body in bodies
        if degree(body) == 1 and not any(symbol.is_data for symbol in table.inside(body))
    ]
    last = next((s for s in table.symbols if s.series == first.series and s.time == end), first)
    start = pinned.get(first, np.nan)
    if last in pinned or not bodies or np.isnan(start):
        return bool(np.isclose(pinned.get(last, np.nan), start, SAME_VALUE, 0))
    # It is so if some sum of those equations says that the last value is the first.
    lines = [
        table.slopes(body) | {None: table.evaluate(body, defaultdict(float))}
        for body in (last.placeholder - start, *bodies)
    ]
    keys = dict.fromkeys(key for line in lines for key in line)
    matrix = np.array([[line.get(key, 0.0) for line in lines] for key in keys])
    return solution_of(matrix[:, 1:], matrix[:, 0]) is not None


def carried_variables(flat: FlatModel, *, is_backward: bool) -> list[Symbol]:
    """One value of each series that has a memory, and that the states do not determine."""
    sums, grid = horizon_sums(flat), set(flat.timeline.grid)
    rows = [r for r in flat.rows if r not in sums and not r.carries and _is_balance(r)]
    read_later = {
        symbol.series
        for row in rows
        for latest in [max(times_of(row), default=np.inf)]
        for symbol, time in timed(row).items()
        if symbol.role is Role.OTHER and time < latest and time in grid
    }
    found: dict[str, Symbol] = {}
    for time, own in by_latest_time(rows).items() if read_later else ():
        if time in grid:
            found = {s.series: s for s in _carried_at(own, time, read_later, is_backward)} | found
    uses = flat.uses()
    return [symbol for symbol in found.values() if not _is_tally(flat, symbol, uses)]


def _is_balance(row: Row) -> bool:
    """An inequality is one if it leads from a variable and a decision to that variable later."""
    if row.is_equality:
        return True
    own = [symbol.series for symbol in timed(row) if symbol.role is Role.OTHER]
    is_driven = any(s.role in (Role.INPUT, Role.STATE, Role.UNCERTAIN) for s in row.symbols)
    return is_driven and max(map(own.count, own), default=0) == 2


def _local(rows: Sequence[Row], time: float) -> tuple[list[Row], list[Symbol]]:
    """The equations that hold at one time alone, and the variables there besides those listed."""
    others = (s for row in rows for s, own in timed(row).items() if own == time)
    local = [r for r in rows if r.is_equality and all(s.time in (time, None) for s in r.unknowns)]
    return local, list(dict.fromkeys(s for s in others if s.role is Role.OTHER))


def _carried_at(
    rows: Sequence[Row], time: float, read_later: set[str], is_backward: bool
) -> list[Symbol]:
    local, others = _local(rows, time)
    determined = determine(local, others).determined
    reaching = {
        symbol
        for row in rows
        if any(s.time is not None and s.time < time for s in row.unknowns)
        for symbol in row.unknowns
    }
    found = []
    for group in clusters(local, [symbol for symbol in others if symbol not in determined]):
        passed = [symbol for symbol in group if symbol.series in read_later]
        if linked := [symbol for symbol in group if symbol in reaching]:
            # A block's closing value is passed on as the next one's opening value.
            found += [symbol for symbol in passed if symbol in reaching] or (
                linked if passed and not is_backward else passed
            )
    return found


def _is_tally(flat: FlatModel, symbol: Symbol, uses: Uses) -> bool:
    """Whether a series only adds something up for the bill, so that its start changes no move."""
    own = {s for s in uses if s.series == symbol.series}
    parts = {part for s in own for part in uses[s]}
    rows = [part for part in parts if isinstance(part, Row)]
    is_priced = all(degree(part.body) <= 1 for part in parts if not isinstance(part, Row))
    # With more rows than values, some do not define it but read it.
    return is_priced and len(rows) <= len(own) and all(_only_adds(flat, row, own) for row in rows)


def _only_adds(flat: FlatModel, row: Row, own: set[Symbol]) -> bool:
    """A total of what is never negative may have a lower bound of zero, but no other."""
    inside = own.intersection(row.symbols)
    if not row.is_equality or not inside <= flat.table.slopes(row.body).keys():
        return False
    total = max(inside, key=lambda symbol: symbol.time or 0.0)
    if np.isinf([total.lower, total.upper]).all():
        return True
    symbols, rest = flat.table.symbols, flat.table.fill(row.body, dict.fromkeys(own, 0.0))
    added = (row.upper - rest) / flat.table.slopes(row.body)[total]
    least, _ = value_range(added, lambda v: (symbols[v.index()].lower, symbols[v.index()].upper))
    return total.upper == np.inf and total.lower <= 0 <= least


def _fewest(flat: FlatModel, carried: list[Symbol], started: Collection[str]) -> list[Symbol]:
    """Enough to determine all that is carried. One volume may settle many holdups."""
    if not carried:
        return []
    time = max(symbol.time or 0.0 for symbol in carried)
    local, others = _local(by_latest_time(flat.equalities())[time], time)
    chosen: dict[str, Symbol] = {}
    waiting = {symbol.series for symbol in carried}
    # Best is what the user has given a starting value.
    for symbol in [*(s for s in others if s.series in started), *carried]:
        if not waiting or (symbol.series not in waiting and symbol in carried):
            continue
        rest = [s for s in others if s.series not in {*chosen, symbol.series}]
        settled = {s.series for s in determine(local, rest).determined} | {symbol.series}
        if settled & waiting:
            chosen[symbol.series], waiting = symbol, waiting - settled
    return list(chosen.values())
