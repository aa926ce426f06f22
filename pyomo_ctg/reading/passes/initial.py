"""Free the model from its initial condition, so that any measured state can start it.

As few conditions give way as will do. Whatever else the user has fixed stays fixed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import linear_coefficient
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Symbol
from pyomo_ctg.multistage.structure import clusters, determine, rank
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import INITIAL_CONDITION, MEASURED, FlatModel, Holder
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.closure import carried_variables
from pyomo_ctg.reading.passes.independence import refuse_tied_states
from pyomo_ctg.reading.patterns import is_alias, solved_one_by_one


def states_by_step(flat: FlatModel) -> list[list[Symbol]]:
    """The states at each end of a step, in the user's order."""
    found = {(symbol.series, symbol.time): symbol for symbol in flat.with_role(Role.STATE)}
    return [_states_at(flat, found, time) for time in flat.timeline.grid]


def _states_at(flat: FlatModel, found: dict, time: float) -> list[Symbol]:
    missing = [series for series in flat.series[Role.STATE] if (series, time) not in found]
    if missing:
        raise ModelError(
            f"The state {listing(missing)} appears in no constraint at time "
            f"{flat.timeline.labels[time]}. Define it at every step, or take it out of states."
        )
    return [found[series, time] for series in flat.series[Role.STATE]]


@reading_pass(needs=Found.ENDS | Found.COSTS, finds=Found.MEASURED)
def release_initial_state(flat: FlatModel) -> None:
    """Drop what pins the state at the first time, and the limits on that measured state."""
    states = states_by_step(flat)[0]
    at_start = _equations_at_start(flat, states)
    conditions = one_off(flat, at_start)
    _keep_starting_values(flat, at_start, states)

    dropped = _giving_way(flat, at_start, conditions, states)
    _record_holders(flat, at_start, dropped, states)
    flat.set_aside(dropped, INITIAL_CONDITION)

    outputs = _measured_outputs(flat, [row for row in at_start if row not in dropped], states)
    _refuse_decided_start(flat, [row for row in conditions if row not in dropped], outputs, states)
    flat.measured = outputs | set(states)
    _drop_limits_on_measured(flat, outputs)


def _keep_starting_values(flat: FlatModel, at_start: list[Row], states: list[Symbol]) -> None:
    """The model's own start outlives the conditions that set it."""
    data = {symbol: symbol.value for symbol in flat.table.symbols if symbol.is_data}
    values = solved_one_by_one(flat, at_start, data)
    for state in states:
        state.value = values.get(state, state.value)


def _measured_outputs(flat: FlatModel, at_start: list[Row], states: list[Symbol]) -> set[Symbol]:
    """The variables that follow from the states alone, which those equations must leave free."""
    refuse_tied_states(flat, determine(at_start, _others(at_start, states)).surplus, states)
    later = (Role.UNCERTAIN, Role.INPUT)
    certain = [row for row in at_start if all(s.role not in later for s in row.symbols)]
    return determine(certain, _others(certain, states)).determined


def _drop_limits_on_measured(flat: FlatModel, outputs: set[Symbol]) -> None:
    """No decision can meet them, so they could only make the step infeasible."""
    for symbol in outputs:
        symbol.lower, symbol.upper = -np.inf, np.inf
    limits = [row for row in flat.rows if not row.is_equality and row.unknowns]
    flat.set_aside({row for row in limits if flat.measured.issuperset(row.unknowns)}, MEASURED)
    for symbol in sorted(flat.measured, key=lambda symbol: symbol.number):
        flat.account.set_aside[symbol.bounds_name] = MEASURED


def _others(rows: Sequence[Row], states: Sequence[Symbol]) -> list[Symbol]:
    known = set(states)
    return list(dict.fromkeys(s for row in rows for s in row.unknowns if s not in known))


def _equations_at_start(flat: FlatModel, states: Sequence[Symbol]) -> list[Row]:
    """With those that tie a state to variables without a time index."""
    start = flat.timeline.grid[0]
    rows = [
        row
        for row in flat.equalities()
        if row.unknowns and all(symbol.time in (start, None) for symbol in row.unknowns)
    ]
    conditions = one_off(flat, rows)
    tied = {
        symbol
        for group in clusters(conditions, _others(conditions, []))
        if not set(group).isdisjoint(states) and all(s.time is None or s in states for s in group)
        for symbol in group
    }
    return [row for row in rows if all(s.time == start or s in tied for s in row.unknowns)]


def one_off(flat: FlatModel, rows: Sequence[Row]) -> list[Row]:
    """Those that do not hold at later times too, and so are no part of the plant."""

    def signature(row: Row) -> tuple[bool, frozenset[str]]:
        return row.is_equality, frozenset(symbol.series for symbol in row.unknowns)

    times: dict[tuple, set] = defaultdict(set)
    for row in flat.rows:
        if len(moments := {symbol.time for symbol in row.unknowns} - {None}) == 1:
            times[signature(row)] |= moments - {flat.timeline.grid[0]}
    # With a single later point, an equation in one variable is taken for a terminal condition.
    is_short = len(flat.timeline.points) == 2
    return [
        row
        for row in rows
        if len(times[signature(row)]) <= (0 if is_short and len(signature(row)[1]) > 1 else 1)
    ]


def _giving_way(
    flat: FlatModel, at_start: list[Row], conditions: list[Row], states: list[Symbol]
) -> set[Row]:
    """The conditions that cannot hold beside a measured state."""
    dropped = _named_conditions(flat, at_start) | _steady_conditions(flat, conditions, states)
    rows = [row for row in at_start if row not in dropped]
    unknowns = _others(rows, states)
    surplus = determine(rows, unknowns).surplus
    dropped |= {row for row in conditions if set(states).issuperset(row.unknowns)}
    if not (doubtful := [row for row in surplus if row in conditions and row not in dropped]):
        return dropped

    def keeping_first(ranked: list[Row]) -> set[Row]:
        kept = [row for row in surplus if row not in conditions]
        for row in ranked:
            kept += [row] * (rank([*kept, row], unknowns) > rank(kept, unknowns))
        return set(ranked).difference(kept)

    claims = _claims(flat, doubtful, states)
    one, other = (keeping_first(sorted(doubtful[::way], key=claims.__getitem__)) for way in (1, -1))
    if tie := sorted(map(_users_name, one ^ other)):
        raise ModelError(
            f"The measured state takes the place of some of {listing(tie)}, but the model does not "
            f"show which. Name those, as in initial={{'{states[0].series}': '{tie[0]}'}}, or add "
            "what the others set to states."
        )
    return dropped | one


def _named_conditions(flat: FlatModel, at_start: list[Row]) -> set[Row]:
    named = flat.declared.initial.conditions
    if unknown := named - {row.name for row in at_start}:
        raise ModelError(
            f"initial names {listing(sorted(unknown))}, which is no equation or fixed value at the "
            "first time. Name what sets the state there."
        )
    return {row for row in at_start if row.name in named}


def _steady_conditions(flat: FlatModel, conditions: list[Row], states: list[Symbol]) -> set[Row]:
    """A derivative that is set at the start alone says that the plant starts at rest."""
    is_closed = not carried_variables(flat, is_backward=flat.timeline.is_opened)
    return {
        row
        for row in conditions
        if (rates := [symbol for symbol in row.unknowns if symbol.derivative_of])
        and all(symbol in rates or symbol in states for symbol in row.unknowns)
        and (is_closed or all(s.derivative_of in flat.series[Role.STATE] for s in rates))
    }


def _claims(flat: FlatModel, conditions: list[Row], states: list[Symbol]) -> dict[Row, int]:
    """The order in which conditions are kept. The one that is most like a state's own is last."""
    unmoved = [
        row
        for row in flat.equalities()
        if all(symbol.role in (Role.OTHER, Role.PARAMETER) for symbol in row.symbols)
    ]
    settled = determine(unmoved, _others(unmoved, [])).determined
    constants = {symbol.series for symbol in settled if symbol.time == flat.timeline.grid[-1]}

    def claim(row: Row) -> int:
        if any(symbol in states for symbol in row.unknowns):
            # A variable that only repeats the state follows it.
            return 0 if is_alias(row) and any(s.time is None for s in row.unknowns) else 5
        if any(symbol.derivative_of for symbol in row.unknowns):
            return 4
        if all(symbol.series in constants for symbol in row.unknowns):
            return 1  # no decision moves it, as a volume under an overflow
        return 3 if any(symbol.differential for symbol in row.unknowns) else 2

    return {row: claim(row) for row in conditions}


def _record_holders(
    flat: FlatModel, at_start: list[Row], dropped: set[Row], states: list[Symbol]
) -> None:
    groups = {s: set(group) for group in clusters(at_start, _others(at_start, [])) for s in group}
    rows, flat.unheld = [row for row in at_start if row in dropped], set()
    indirect = [row for row in rows if set(states).isdisjoint(row.unknowns)]
    for state in (state for state in states if state not in flat.account.holders):
        own = [row for row in rows if state in row.unknowns]
        own = own or [row for row in indirect if row.unknowns[0] in groups.get(state, ())]
        if not own:
            flat.unheld.add(state)
        flat.account.holders[state] = Holder(
            " and ".join(_describe(flat, row) for row in own[:3])
            + (f" and {len(own) - 3} more" if len(own) > 3 else "")
            or f"the Var '{state.name}', which the model leaves free"
        )


def _users_name(row: Row) -> str:
    """What stands for a condition in ``initial``."""
    return row.variable.name if row.variable and row.kind is RowKind.FIXING else row.name


def _describe(flat: FlatModel, row: Row) -> str:
    if row.kind is RowKind.FIXING:
        return f"the fixed Var '{_users_name(row)}'"
    data = listing(datum.name for datum in flat.data.scalars.get(row.name, {}).values())
    return f"the constraint '{row.name}'" + (f", from {data}" if data else "")


def _refuse_decided_start(
    flat: FlatModel, conditions: list[Row], measured: set[Symbol], states: list[Symbol]
) -> None:
    """A measured state must not set a decision, such as a capacity that it is a share of."""
    uses = flat.uses()
    for row in (row for row in conditions if not is_alias(row)):
        own = [symbol for symbol in row.unknowns if symbol in states]
        decisions = [s for s in row.unknowns if s.time is None and s in measured and uses[s][1:]]
        if own and decisions:
            raise ModelError(
                f"'{row.name}' makes '{own[0].name}' depend on the decision "
                f"{listing(s.name for s in decisions)}, but a measured state cannot. To let it "
                f"give way to what is measured, pass initial={{'{own[0].series}': '{row.name}'}}."
            )


@reading_pass(needs=Found.DETERMINED)
def warn_of_loose_data(flat: FlatModel) -> None:
    """Name variables that look fixed before discretisation and are free at the new points."""
    if not flat.timeline.continuous:
        return
    loose = [
        symbol.series
        for symbol in flat.with_role(Role.OTHER)
        if flat.timeline.grid[0] in flat.data.fixed_times.get(symbol.series, ())
        and not symbol.derivative_of
        and symbol.step >= 0
        and symbol not in flat.determined
    ]
    if loose:
        flat.account.warnings.append(
            f"{listing(loose)} is fixed at some time points and free at others, where the "
            "optimiser will choose it. If it is a feed, fix it again after discretising."
        )


@reading_pass(needs=Found.UNTIMED_STEPS, finds=Found.PRUNED)
def prune_start(flat: FlatModel) -> None:
    """Drop equations at the first time that only define a value which nothing reads."""
    uses, dropped = flat.uses(), set()
    pending = [s for s in flat.with_role(Role.OTHER) if s.step == -1 and s.time is not None]
    while pending:
        symbol = pending.pop()
        parts = [part for part in uses[symbol] if part not in dropped]
        if len(parts) != 1 or np.isfinite([symbol.lower, symbol.upper]).any() or symbol.integer:
            continue
        (row,) = parts
        if (
            isinstance(row, Row)
            and row.is_equality
            and all(other.step == -1 for other in row.symbols)
            and linear_coefficient(row.body, symbol.placeholder)
        ):
            dropped.add(row)
            pending += [s for s in row.symbols if s.role is Role.OTHER and s.time is not None]
    flat.set_aside(dropped, "defines a value at the first time that nothing reads")
