"""Put each measured state in the place of the data that holds it.

Where periods count from 1, the horizon first gets a time point before them.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import is_number, leaves
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import INITIAL_CONDITION, FlatModel, Holder, name_of
from pyomo_ctg.reading.keys import beside
from pyomo_ctg.reading.passes.balances import (
    WAY_OUT,
    Pairs,
    first_balances,
    pairs_at,
    running_sums,
)
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.ends import open_earlier
from pyomo_ctg.reading.passes.holders import (
    Holders,
    find_holders,
    first_only_data,
    is_plain_condition,
)
from pyomo_ctg.reading.passes.opening_numbers import replace_numbers
from pyomo_ctg.reading.patterns import slots_of, solved_one_by_one, times_of
from pyomo_ctg.tolerances import SAME_VALUE
from pyomo_ctg.types import Component


def data_to_watch(flat: FlatModel) -> set[int]:
    """The ids of the data that may hold a state, and must stay symbols until that is known."""
    if pairs := _opening_balances(flat):
        return first_only_data(flat, pairs)
    found, unread = first_only_data(flat, _first_steps(flat)), _unread(flat)
    for row in _conditions(flat):
        for key, datum in flat.data.scalars.get(row.name, {}).items():
            is_state = row.unknowns[0].series in unread or not _is_plant_data(flat, key)
            if is_state and _other_readers(flat, key, [row]) and _starts_at(flat, row, datum):
                found.add(key)
    return found


@reading_pass(needs=Found.NOTHING, finds=Found.OPENING)
def place_states(flat: FlatModel) -> None:
    """Put the measured state at the first time point, which is added if the model has none."""
    if pairs := _opening_balances(flat):
        _open(flat, pairs)
        return
    states, holders = _states_at_start(flat), _in_conditions(flat) | flat.declared.initial.data
    if pairs := _first_steps(flat):
        holders = find_holders(flat, pairs, list(_unread(flat)), holders)
    for series, datum in holders.items():
        _follow_from_start(flat, states[series], datum, pairs)
    _replace_watched(flat)
    _warn_of_shared_data(flat)
    if unread := _unread(flat):
        flat.account.warn_of(
            f"The first step does not read {listing(s.name for s in unread.values())}, so "
            f"measuring it changes nothing there. It may have a number in its place. {WAY_OUT}"
        )


def _opening_balances(flat: FlatModel) -> Pairs:
    """The first period's balances, if what is measured lies before that period."""
    if flat.declared.initial.own:
        return {}
    pairs = pairs_at(flat, 0)[0] if flat.declared.initial.data else {}
    states = _states_at_start(flat)
    is_said = any(
        datum in row.symbols and not is_plain_condition(flat, row, states[series], datum)
        for series, datum in flat.declared.initial.data.items()
        for row in pairs
    )
    return pairs if is_said else first_balances(flat)


def _open(flat: FlatModel, pairs: Pairs) -> None:
    first, running = flat.timeline.points[0], running_sums(flat)
    read = {symbol for row in pairs for symbol in row.symbols}
    past = {
        s: s.time for s in read if s.role is Role.STATE and s.time is not None and s.time < first
    }
    for series, datum in flat.declared.initial.data.items():
        if datum not in read:
            _refuse_datum(series, datum)
    holders = find_holders(flat, pairs, flat.series[Role.STATE], flat.declared.initial.data)
    if unknown := sorted(running - holders.keys() - {symbol.series for symbol in past}):
        raise ModelError(
            f"{listing(unknown)} is a running sum from the first period on, and its opening value "
            f"cannot be told from the other data in it. {WAY_OUT}"
        )
    states = open_earlier(flat, max(past.values(), default=None))
    for series, datum in holders.items():
        is_said = (
            series in flat.declared.initial.data
            or series in running
            or datum not in flat.data.watched
        )
        if is_said or not _is_plant_data(flat, flat.data.watched[datum]):
            _follow(flat, states[series], datum)
        else:
            _follow_in_first_period(flat, states[series], datum)
    rest = {series: state for series, state in states.items() if series not in holders}
    _warn_of_converted_data(flat, pairs, rest)
    flat.declared.initial.conditions.clear()  # one that was named is a balance, and stays
    _replace_watched(flat)
    replace_numbers(flat, pairs, rest)
    flat.account.correct(f"{listing(row.family for row in pairs)} opens with the measured state")


def _states_at_start(flat: FlatModel) -> dict[str, Symbol]:
    start = flat.timeline.grid[0]
    return {s.series: s for s in flat.with_role(Role.STATE) if s.time == start}


def _conditions(flat: FlatModel) -> list[Row]:
    """The equations that set one state at the first time, unless the user has explained them."""
    said = flat.declared.initial
    states = {
        s for name, s in _states_at_start(flat).items() if name not in {*said.own, *said.data}
    }
    return [
        row
        for row in flat.equalities()
        if len(row.unknowns) == 1 and row.unknowns[0] in states and row.name not in said.conditions
    ]


def _in_conditions(flat: FlatModel) -> Holders:
    """The data in conditions such as ``x[0] == x0``. One that starts several states holds none."""
    found = {
        row.unknowns[0].series: datum
        for row in _conditions(flat)
        for datum in row.symbols
        if datum in flat.data.watched and is_plain_condition(flat, row, row.unknowns[0], datum)
    }
    data = list(found.values())
    return {series: datum for series, datum in found.items() if data.count(datum) == 1}


def _unread(flat: FlatModel) -> dict[str, Symbol]:
    """The states at the first time that no step reads, although later steps read theirs."""
    passed_on, read = set[str](), set[Symbol]()
    for row in () if flat.timeline.continuous else flat.rows:
        if len(set(times_of(row))) > 1:
            earlier = (s for s, (_, offset) in slots_of(flat, row).items() if offset == -1)
            passed_on.update(symbol.series for symbol in earlier if row.is_equality)
        if len(row.unknowns) > 1 and (row.is_equality or len(set(times_of(row))) > 1):
            read.update(row.symbols)
    states = {series: s for series, s in _states_at_start(flat).items() if s not in read}
    passed_on |= running_sums(flat) if states else set()
    return {series: state for series, state in states.items() if series in passed_on}


def _first_steps(flat: FlatModel) -> Pairs:
    """The balances of the first two steps, if the first has something else in a state's place."""
    return pairs_at(flat, 1)[0] if _unread(flat) else {}


def _is_plant_data(flat: FlatModel, key: int) -> bool:
    """A few later steps read an opening value, as the past or as a target. All read plant data."""
    later = {time for time in _times_reading(flat, key) if time > _first_level(flat)}
    return len(later) >= max(2, flat.timeline.horizon - 1)


def _times_reading(flat: FlatModel, key: int) -> set[float]:
    """The latest time in each constraint, cost term and bound that reads a datum."""
    groups = [use.members for use in flat.source.uses if key in map(id, use.members)]
    for _, variable in flat.copies.variables:
        sides = [side for side in (variable.lower, variable.upper) if side is not None]
        groups += [[variable] for side in sides if key in map(id, leaves(side))]
    times = ([t for t in map(flat.indexing.time_of, own) if t is not None] for own in groups)
    return {max(own) for own in times if own}


def _first_level(flat: FlatModel) -> float:
    """The first time point of the model as it was written."""
    return flat.timeline.points[flat.timeline.is_opened]


def _refuse_datum(series: str, datum: Symbol) -> None:
    raise ModelError(
        f"initial names '{datum.name}' for '{series}', but no constraint sets the two equal at the "
        "first time, and no balance opens with it. Name the datum that is the state's value, or "
        "else the constraint that sets the state."
    )


def _follow_from_start(flat: FlatModel, state: Symbol, datum: Symbol, pairs: Pairs) -> None:
    conditions = {row for row in flat.rows if is_plain_condition(flat, row, state, datum)}
    if not conditions and not any(datum in row.symbols for row in pairs):
        _refuse_datum(state.series, datum)
    flat.set_aside(conditions, INITIAL_CONDITION)
    if flat.uses()[datum] or any(datum in symbols for *_, symbols in flat.data.watched_bounds):
        flat.account.correct(f"'{datum.name}' is the measured state wherever the model reads it")
    _follow(flat, state, datum)


def _follow(flat: FlatModel, state: Symbol, datum: Symbol) -> None:
    """Make a datum the measured state wherever the model reads it."""
    _hold(flat, state, datum, None)
    for variable, side, limit, symbols in flat.data.watched_bounds:
        if datum in symbols and variable is not state:
            sign, path = 1 if side == "upper" else -1, beside(variable.path, "limit", side)
            flat.data.moving_bounds[variable, side] = getattr(variable, side)
            setattr(variable, side, sign * np.inf)
            name, body = variable.bounds_name, sign * (variable.placeholder - limit)
            flat.add_row(name, path, body, -np.inf, 0.0, RowKind.DATA_BOUND, variable)
            symbols.clear()  # the row now stands for it, also for other data in it
    for part in flat.uses()[datum]:
        flat.rewrite(part, flat.table.fill(part.body, {datum: state.placeholder}))


def _follow_in_first_period(flat: FlatModel, state: Symbol, datum: Symbol) -> None:
    rows = [
        part
        for part in flat.uses()[datum]
        if isinstance(part, Row) and max(times_of(part), default=np.inf) <= _first_level(flat)
    ]
    _hold(flat, state, datum, frozenset(row.name for row in rows))
    for row in rows:
        flat.rewrite(row, flat.table.fill(row.body, {datum: state.placeholder}))
    flat.account.warn_of(
        f"'{datum.name}' is the opening state, but later periods read it too, and there it keeps "
        "its value in the model. Give the opening state a Param of its own. If they should read "
        f"what is measured, pass initial={{'{state.series}': '{datum.name}'}}."
    )


def _hold(flat: FlatModel, state: Symbol, datum: Symbol, rows: frozenset[str] | None) -> None:
    state.value, flat.account.meanings[state] = datum.value, datum.placeholder
    flat.account.holders[state] = Holder(f"the {datum.kind} '{datum.name}'", rows)


def _replace_watched(flat: FlatModel) -> None:
    """What holds no state is a number again."""
    uses, values = flat.uses(), {symbol: symbol.value for symbol in flat.data.watched}
    for part in dict.fromkeys(part for symbol in values for part in uses[symbol]):
        flat.rewrite(part, flat.table.fill(part.body, values))
    flat.set_aside({row for row in flat.rows if is_number(row.body)}, "holds whatever is decided")


def _other_readers(flat: FlatModel, key: int, rows: Iterable[Row]) -> list[str]:
    own = {row.name for row in rows}
    return [owner for owner, data in flat.data.scalars.items() if key in data and owner not in own]


def _starts_at(flat: FlatModel, condition: Row, datum: Component) -> bool:
    start = solved_one_by_one(flat, [condition], {}).get(condition.unknowns[0], np.nan)
    return bool(np.isclose(start, pyo.value(datum), SAME_VALUE, 0))


def _warn_of_shared_data(flat: FlatModel) -> None:
    """An initial condition may read a datum that stands elsewhere too, with which meaning?"""
    conditions = _conditions(flat)
    for row in conditions:
        for key, datum in flat.data.scalars.get(row.name, {}).items():
            readers = _other_readers(flat, key, conditions)
            if readers and (_starts_at(flat, row, datum) or not _is_plant_data(flat, key)):
                _warn_of_kept_value(flat, datum.name, row.unknowns[0], row, readers)


def _warn_of_converted_data(flat: FlatModel, pairs: Pairs, states: Holders) -> None:
    """The same for an opening that is worked out from data, such as a share of a capacity."""
    uses = flat.uses()
    for row in (row for row in pairs if row.name not in flat.declared.initial.conditions):
        own = [states[symbol.series] for symbol in row.symbols if symbol.series in states]
        for datum in (symbol for symbol in row.symbols if own and symbol in flat.data.watched):
            readers = [name_of(part) for part in uses[datum] if part not in pairs]
            readers += [v.bounds_name for v, *_, data in flat.data.watched_bounds if datum in data]
            if readers and not _is_plant_data(flat, flat.data.watched[datum]):
                _warn_of_kept_value(flat, datum.name, own[0], row, readers)


def _warn_of_kept_value(
    flat: FlatModel, datum: str, state: Symbol, row: Row, readers: list[str]
) -> None:
    flat.account.warn_of(
        f"'{datum}' sets '{state.name}', but {listing(readers, 3)} reads it too, and there it "
        f"keeps its value in the model. To say so, pass initial={{'{state.series}': "
        f"'{row.name}'}}. If that should read what is measured, write it with a Param that is the "
        "state's value, and name this Param."
    )
