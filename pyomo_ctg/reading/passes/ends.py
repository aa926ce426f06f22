"""Give the horizon the time point that it lacks at one end.

Periods counted from 1 have no point for the opening state, and a balance that wraps round has none
for one of its two ends.
"""

from __future__ import annotations

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.loop import Slot
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.balances import balances
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import by_latest_time, current_series, slots_of, timed, times_of


def open_earlier(flat: FlatModel, time: float | None = None) -> dict[str, Symbol]:
    """Add a first point, so that each period ends at its own label. Return the states there."""
    timeline = flat.timeline
    time = timeline.extend(True, time)
    for symbol in flat.table.symbols:
        if symbol.blocked and symbol.time is not None:
            symbol.time = timeline.points[timeline.position(symbol.time) - 1]
    return _new_states(flat, time, "opening")


def _new_states(flat: FlatModel, time: float, word: str) -> dict[str, Symbol]:
    """The states at a point that was added to the timeline. Any that the model has are kept."""
    found = {s.series: s for s in flat.with_role(Role.STATE) if s.time == time}
    for state in {s.series: s for s in flat.with_role(Role.STATE)}.values():
        if state.series not in found:
            path = flat.indexing.path_at(state.path, time)
            symbol = Symbol(f"{word} {state.series}", path, Role.STATE, state.series, time)
            found[state.series] = flat.table.add(symbol)
    return found


def _transitions(flat: FlatModel) -> list[Row]:
    """The balances, and the links by which a block's closing value opens the next block."""
    moving = [row for row in balances(flat) if row.is_equality]
    moved = {s.series for row in moving for s in row.symbols if s.role is Role.STATE}
    unmoved = set(flat.series[Role.STATE]) - moved
    spanning = (row for row in flat.equalities() if len(set(times_of(row))) > 1)
    return moving + [row for row in spanning if current_series(row) & unmoved]


def _is_given(flat: FlatModel, time: float) -> bool:
    """Whether a state is fixed at this time, or set by an equation that holds nothing else."""
    return any(
        len(row.symbols) == 1 and row.symbols[0].role is Role.STATE and row.symbols[0].time == time
        for row in flat.equalities()
    )


@reading_pass(needs=Found.OPENING, finds=Found.ENDS)
def unwrap(flat: FlatModel) -> None:
    """Cut a cycle open, and hold its two ends equal."""
    wrapped, is_forward = _wrapped_balances(flat)
    # x[T] == x[0] is a plain terminal condition.
    flat.is_cyclic = any(s.role is not Role.STATE for row in wrapped for s in row.unknowns)
    if not flat.is_cyclic:
        return
    names = listing(row.family for row in wrapped)
    if not is_forward and _is_given(flat, flat.timeline.points[0]):
        raise ModelError(
            f"The balance {names} wraps round, and the state is given after the first period, so "
            "that period's input is not the next move. Give the state of the last period, which "
            "opens the first, or write the balance forward: x[next(t)] == x[t] + u[t]."
        )
    _cut_open(flat, wrapped, is_forward=is_forward)
    flat.account.correct(f"{names} wraps round, so the plan ends in the measured state")


def _wrapped_balances(flat: FlatModel) -> tuple[list[Row], bool]:
    """Those that join the two ends, and whether they lead to the first state or from the last."""
    timeline = flat.timeline
    if timeline.is_opened or timeline.continuous or len(timeline.points) < 3:
        return [], True
    first, last = timeline.points[0], timeline.points[-1]
    rows = by_latest_time(flat.equalities())[last]
    shapes: set[frozenset[Slot] | None] = {
        frozenset(slots_of(flat, row).values())
        for row in _transitions(flat)
        if first < max(times_of(row)) < last
    }
    closing = [row for row in rows if _shape(flat, row, first, len(timeline.points)) in shapes]
    opening = [row for row in rows if _shape(flat, row, last, -1) in shapes]
    return (closing, True) if len(closing) >= len(opening) else (opening, False)


def _cut_open(flat: FlatModel, wrapped: list[Row], *, is_forward: bool) -> None:
    timeline = flat.timeline
    meeting = timeline.points[0 if is_forward else -1]
    own = {s.series: s for s in flat.with_role(Role.STATE) if s.time == meeting}
    added = (
        _new_states(flat, timeline.extend(False), "closing") if is_forward else open_earlier(flat)
    )
    values = {state: added[series].placeholder for series, state in own.items()}
    for row in wrapped:
        flat.rewrite(row, flat.table.fill(row.body, values))
    *above, (component, _) = wrapped[0].path
    for series, state in own.items():
        added[series].value = state.value
        flat.account.meanings[added[series]] = state.placeholder
        path = (*above, (f"{component}_cycle", (series,)))
        body = added[series].placeholder - state.placeholder
        flat.add_row(f"{wrapped[0].family} (its cycle)", path, body, 0.0, 0.0).carries = True
    if not is_forward:
        _release(flat, own, added)


def _shape(flat: FlatModel, row: Row, time: float, position: int) -> frozenset[Slot] | None:
    """The row's slots, if its states at ``time`` stood at another position."""
    moved = [s for s in row.symbols if s.role is Role.STATE and s.time == time]
    if not moved or len(set(times_of(row))) < 2:
        return None
    positions = {symbol: flat.timeline.position(own) for symbol, own in timed(row).items()}
    positions |= dict.fromkeys(moved, position)
    latest = max(positions.values())
    return frozenset((s.series, own - latest) for s, own in positions.items())


def _release(flat: FlatModel, closing: dict[str, Symbol], opening: dict[str, Symbol]) -> None:
    """What gives the state of the last period gives the opening state, which is measured."""
    for row in flat.equalities():
        if len(row.symbols) == 1 and closing.get(row.symbols[0].series) is row.symbols[0]:
            (state,) = row.symbols
            flat.rewrite(row, flat.table.fill(row.body, {state: opening[state.series].placeholder}))
