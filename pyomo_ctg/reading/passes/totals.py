"""Variables without a time index: totals that are only reported, and the step of the others."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import linear_coefficient, value_range
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.multistage.structure import clusters
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Uses
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.schedule import last_step_of
from pyomo_ctg.reading.passes.softening import relaxing_direction
from pyomo_ctg.reading.patterns import defines, horizon_sums, times_of

REPORTED = "is only reported"


def untimed_variables(flat: FlatModel) -> list[Symbol]:
    return [symbol for symbol in flat.with_role(Role.OTHER) if symbol.time is None]


@reading_pass(needs=Found.ENDS, finds=Found.REPORTS)
def drop_reported(flat: FlatModel) -> None:
    """Leave out totals, means and peaks that cost nothing and limit nothing."""
    uses, pending = flat.uses(), untimed_variables(flat)
    dropped: set[Row] = set()
    names = []
    while pending:
        symbol = pending.pop()
        parts = [part for part in uses[symbol] if part not in dropped]
        rows = [part for part in parts if isinstance(part, Row)]
        is_local = len({time for row in rows for time in times_of(row)}) == 1
        if rows and len(rows) == len(parts) and not is_local and _is_free(flat, symbol, rows):
            dropped.update(rows)
            names.append(symbol.name)
            pending += [
                s for row in rows for s in row.symbols if s.role is Role.OTHER and s.time is None
            ]
    if dropped:
        flat.set_aside(dropped, REPORTED)
        flat.account.correct(f"{listing(names)} is only reported, and is left out")


def _is_free(flat: FlatModel, symbol: Symbol, rows: list[Row]) -> bool:
    """Whether the variable can meet its rows, whatever the rest does."""
    if not any(row.is_equality for row in rows):
        direction = relaxing_direction(symbol, rows)
        return bool(direction) and np.isinf(symbol.upper if direction > 0 else symbol.lower)
    row, *others = rows
    if others or symbol.integer:
        return False
    if np.isinf([symbol.lower, symbol.upper]).all():
        return True
    if not (slope := linear_coefficient(row.body, symbol.placeholder)):
        return False
    value = (row.upper - flat.table.fill(row.body, {symbol: 0.0})) / slope
    symbols = flat.table.symbols
    least, most = value_range(
        value, lambda leaf: (symbols[leaf.index()].lower, symbols[leaf.index()].upper)
    )
    return symbol.lower <= least and most <= symbol.upper


@reading_pass(needs=Found.MEASURED, finds=Found.TOTALS)
def find_totals(flat: FlatModel) -> None:
    """Such an equation is read once all is decided, so it says nothing of when that is."""
    flat.totals = horizon_sums(flat)


@reading_pass(needs=Found.TOTALS | Found.STEPS, finds=Found.UNTIMED_STEPS)
def place_untimed(flat: FlatModel) -> None:
    """A total is known once its parts are. Another variable joins the one step that uses it.

    One that several steps use is decided at the start, as a capacity is.
    """
    uses = flat.uses()
    untimed = [s for s in untimed_variables(flat) if s not in flat.declared.here_and_now]
    totals = _steps_of_totals(flat, untimed, uses)
    for cluster in clusters(flat.rows, untimed):
        steps = _steps_using(flat, cluster, uses)
        if len(steps) == 1:
            _place(cluster, min(steps))
        elif own := {symbol: totals[symbol] for symbol in cluster if symbol in totals}:
            _place_totals(flat, own, [symbol for symbol in cluster if symbol not in own], uses)
    _share_first_switches(flat, uses)


def _steps_of_totals(flat: FlatModel, untimed: list[Symbol], uses: Uses) -> dict[Symbol, int]:
    """For each variable that is a sum over the horizon, the step of its last part."""
    return {
        symbol: last_step_of(flat, row)
        for symbol in untimed
        for row in uses[symbol]
        if isinstance(row, Row) and row in flat.totals
        if [s for s in row.unknowns if s.time is None] == [symbol]
        and defines(row, symbol, uses[symbol])
    }


def _steps_using(
    flat: FlatModel, symbols: list[Symbol], uses: Uses, placed: Collection[Symbol] = ()
) -> set[int]:
    """Of their parts only those count that have a time, or a variable that is ``placed``."""
    return {
        last_step_of(flat, part)
        for part in {part for symbol in symbols for part in uses[symbol]}
        if any(s.time is not None or s in placed for s in part.symbols)
    }


def _place_totals(
    flat: FlatModel, totals: dict[Symbol, int], linked: list[Symbol], uses: Uses
) -> None:
    """Of the variables ``linked`` to them, those that meet no time themselves wait for them."""
    flat.account.correct(f"{listing(s.name for s in totals)} is known only once its parts are")
    for symbol, step in totals.items():
        _place([symbol], step)
    for cluster in clusters(flat.rows, linked):
        if not any(times_of(part) for symbol in cluster for part in uses[symbol]):
            _place(cluster, max(_steps_using(flat, cluster, uses, totals)))


def _place(symbols: list[Symbol], step: int) -> None:
    for symbol in symbols:
        symbol.step, symbol.shared = step, False


def _share_first_switches(flat: FlatModel, uses: Uses) -> None:
    """An integer that only gates the first move needs no copy per branch."""
    switches = [s for s in flat.with_role(Role.OTHER) if s.integer and s.step == 0]
    for cluster in clusters(flat.parts(), switches):
        others = {s for symbol in cluster for part in uses[symbol] for s in part.symbols}
        if all(
            s.shared and s.step <= 0 and s.role is not Role.UNCERTAIN for s in others - set(cluster)
        ):
            for symbol in cluster:
                symbol.shared = True
