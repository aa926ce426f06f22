"""Check that nothing is decided before the move, and that the measured state waits for nothing."""

from __future__ import annotations

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.balances import WAY_OUT, is_steady, pairs_at
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.initial import one_off
from pyomo_ctg.reading.patterns import times_of


@reading_pass(needs=Found.MEASURED | Found.STEPS, before=Found.PRUNED)
def warn_of_earlier_decisions(flat: FlatModel) -> None:
    """Either is the sign of a first period that was taken for the start."""
    if flat.declared.initial.own:
        return
    pinned = {row.symbols[0] for row in flat.equalities() if len(row.symbols) == 1}
    early = {
        symbol
        for symbol in flat.uses()
        if symbol.step < 0 and symbol.time is not None and not symbol.is_data
    } - (flat.measured | pinned)
    early = {s for s in early if s.role is not Role.STATE and not s.derivative_of}
    if early:
        _warn_of_decided_states(flat, early)
        _warn_of_acting_inputs(flat, {symbol for symbol in early if symbol.role is Role.INPUT})


def _warn_of_decided_states(flat: FlatModel, early: set[Symbol]) -> None:
    start = flat.timeline.grid[0]
    rows = [
        r for r in flat.rows if early & {*r.symbols} and max(times_of(r), default=start) <= start
    ]
    pairs = pairs_at(flat, 0)[0]
    for row in one_off(flat, rows):
        levels = [symbol for symbol in row.unknowns if symbol in flat.measured]
        own = [s for s in levels if s.role is Role.STATE] or flat.unheld if levels else []
        if flat.unheld.isdisjoint(own) or (row in pairs and is_steady(flat, row, pairs[row])):
            continue
        decisions = listing(symbol.name for symbol in row.unknowns if symbol in early)
        flat.account.warn_of(
            f"'{row.name}' makes '{levels[0].name}' depend on the decision {decisions}, but a "
            f"measured state cannot. It is taken as measured all the same, so {decisions} is not "
            f"the move. List in states what the balance is written for. {WAY_OUT} If "
            f"'{levels[0].name}' is what you measure, name that."
        )


def _warn_of_acting_inputs(flat: FlatModel, inputs: set[Symbol]) -> None:
    def moves_a_state(row: Row) -> bool:
        return any(symbol.role is Role.STATE and symbol.step >= 0 for symbol in row.symbols)

    rows = [] if flat.timeline.continuous else filter(moves_a_state, flat.equalities())
    if acting := [symbol.name for row in rows for symbol in row.symbols if symbol in inputs]:
        flat.account.warn_of(
            f"{listing(acting)} acts on the plant, but comes before the move, so the optimiser "
            "chooses it and nobody applies it. If it is past, fix it, and list it in parameters. "
            f"If it is the move, the measured state lies before it. {WAY_OUT}"
        )
