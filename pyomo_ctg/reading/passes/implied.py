"""Find what crosses a cut although the states already determine it, such as a holdup."""

from __future__ import annotations

from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.stage import Implied, Role, Row, Stage, Symbol
from pyomo_ctg.multistage.structure import solution_order
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass


@reading_pass(needs=Found.STAGES, before=Found.EPIGRAPHS)
def find_implied(flat: FlatModel) -> None:
    """Give each stage the equations by which a tail that starts there recovers such values."""
    for time, earlier, stage in zip(flat.timeline.grid[1:], flat.stages, flat.stages[1:]):
        lifted = [s for s in stage.incoming if s.role is Role.OTHER and s.time == time]
        if lifted:
            known = {symbol for symbol in stage.incoming if symbol.role is not Role.OTHER}
            stage.implied = _implied(_algebraic(earlier, known, time), known, lifted)


def _algebraic(stage: Stage, known: set[Symbol], time: float) -> list[Row]:
    """The equations that hold at ``time`` alone, and read nothing that stops at the cut."""

    def is_usable(symbol: Symbol) -> bool:
        is_output = symbol.role is Role.OTHER and not symbol.integer
        return symbol in known or (is_output and symbol.time == time)

    return [row for row in stage.rows if row.is_equality and all(map(is_usable, row.symbols))]


def _implied(rows: list[Row], known: set[Symbol], lifted: list[Symbol]) -> Implied:
    unknowns = dict.fromkeys(s for row in rows for s in row.symbols if s not in known)
    needs: dict[Symbol, set[int]] = {}  # the blocks that it takes to find each variable
    blocks = solution_order(rows, unknowns)
    for number, (equations, variables) in enumerate(blocks):
        earlier = [needs.get(s, ()) for row in equations for s in row.symbols]
        needs |= dict.fromkeys(variables, {number}.union(*earlier))
    is_linear = [_is_linear_in(*block) for block in blocks]
    # Of several roots the optimiser may choose any. A holdup has one, or the plant has no state.
    kept = [
        symbol
        for symbol in lifted
        if symbol in needs and (symbol.differential or all(is_linear[n] for n in needs[symbol]))
    ]
    used = [blocks[n] for n in sorted(set().union(*(needs[symbol] for symbol in kept)))]
    return Implied(
        [symbol for _, variables in used for symbol in variables],
        [row for equations, _ in used for row in equations],
    )


def _is_linear_in(rows: list[Row], variables: list[Symbol]) -> bool:
    others = dict.fromkeys(s for row in rows for s in row.unknowns if s not in variables)
    for symbol in others:
        symbol.placeholder.fixed = True
    try:
        return all(degree(row.body) <= 1 for row in rows)
    finally:
        for symbol in others:
            symbol.placeholder.fixed = False
