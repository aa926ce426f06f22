"""Put each measured state in the place of the data that holds it.

Where periods count from 1, the horizon first gets a time point before them.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import is_number
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.flat import INITIAL_CONDITION, FlatModel, Holder
from pyomo_ctg.reading.passes.balances import (
    WAY_OUT,
    Pairs,
    first_balances,
    pairs_at,
    running_sums,
)
from pyomo_ctg.reading.passes.ends import open_earlier, unwrap
from pyomo_ctg.reading.passes.holders import (
    Holders,
    find_holders,
    first_only_data,
    is_plain_condition,
)
from pyomo_ctg.reading.passes.opening_numbers import replace_numbers
from pyomo_ctg.reading.patterns import slots_of, solved_one_by_one, times_of
from pyomo_ctg.tolerances import SAME_VALUE


def data_to_watch(flat: FlatModel) -> set[int]:
    """The ids of the data that may hold a state, and must stay symbols until that is known."""
    if pairs := _opening_balances(flat):
        return first_only_data(flat, pairs)
    found, unread = first_only_data(flat, _first_steps(flat)), _unread(flat)
    for row in _conditions(flat):
        for key in flat.data.get(row.name, {}):
            is_shared = sum(key in own for own in flat.data.values()) > 1
            if is_shared and (row.unknowns[0].series in unread or not _is_plant_data(flat, key)):
                found.add(key)
    return found


def place_states(flat: FlatModel) -> None:
    """Give the horizon a time point for each of its ends, with the measured state at the first."""
    if pairs := _opening_balances(flat):
        _open(flat, pairs)
        return
    states, holders = _states_at_start(flat), _in_conditions(flat) | flat.initial.data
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
    unwrap(flat)


def _opening_balances(flat: FlatModel) -> Pairs:
    """The first period's balances, if what is measured lies before that period."""
    if flat.initial.own:
        return {}
    pairs, states = pairs_at(flat, 0)[0] if flat.initial.data else {}, _states_at_start(flat)
    is_said = any(
        datum in row.symbols and not is_plain_condition(flat, row, states[series], datum)
        for series, datum in flat.initial.data.items()
        for row in pairs
    )
    return pairs if is_said else first_balances(flat)


def _open(flat: FlatModel, pairs: Pairs) -> None:
    first, running = flat.timeline.points[0], running_sums(flat)
    read = {symbol for row in pairs for symbol in row.symbols}
    past = {
        s: s.time for s in read if s.role is Role.STATE and s.time is not None and s.time < first
    }
    for series, datum in flat.initial.data.items():
        if datum not in read:
            _refuse_datum(series, datum)
    holders = find_holders(flat, pairs, flat.series[Role.STATE], flat.initial.data)
    if unknown := sorted(running - holders.keys() - {symbol.series for symbol in past}):
        raise ModelError(
            f"{listing(unknown)} is a running sum from the first period on, and its opening value "
            f"cannot be told from the other data in it. {WAY_OUT}"
        )
    states = open_earlier(flat, max(past.values(), default=None))
    flat.initial.conditions.clear()  # one that was named is a balance, and stays
    for series, datum in holders.items():
        is_said = series in flat.initial.data or series in running or datum not in flat.watched
        if is_said or not _is_plant_data(flat, flat.watched[datum]):
            _follow(flat, states[series], datum)
        else:
            _follow_in_first_period(flat, states[series], datum)
    _replace_watched(flat)
    replace_numbers(flat, pairs, {n: state for n, state in states.items() if n not in holders})
    flat.account.correct(f"{listing(row.family for row in pairs)} opens with the measured state")


def _states_at_start(flat: FlatModel) -> dict[str, Symbol]:
    start = flat.timeline.grid[0]
    return {s.series: s for s in flat.with_role(Role.STATE) if s.time == start}


def _conditions(flat: FlatModel) -> list[Row]:
    """The equations that set one state at the first time, unless the user has explained them."""
    said = flat.initial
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
        if datum in flat.watched and is_plain_condition(flat, row, row.unknowns[0], datum)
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
    later = {time for time in flat.times_reading(key) if time > _first_level(flat)}
    return len(later) >= max(2, flat.timeline.horizon - 1)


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
    if flat.uses()[datum] or any(datum in symbols for *_, symbols in flat.watched_bounds):
        flat.account.correct(f"'{datum.name}' is the measured state wherever the model reads it")
    _follow(flat, state, datum)


def _follow(flat: FlatModel, state: Symbol, datum: Symbol) -> None:
    """Make a datum the measured state wherever the model reads it."""
    _hold(flat, state, datum, None)
    for variable, side, limit, symbols in flat.watched_bounds:
        if datum in symbols and variable is not state:
            sign, (*above, (last, index)) = 1 if side == "upper" else -1, variable.path
            flat.moving_bounds[variable, side] = getattr(variable, side)
            setattr(variable, side, sign * np.inf)
            path, body = (*above, (f"{last}_limit", (*index, side))), variable.placeholder - limit
            flat.add_row(f"{variable.name} (bounds)", path, sign * body, -np.inf, 0.0)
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
    uses, values = flat.uses(), {symbol: symbol.value for symbol in flat.watched}
    for part in dict.fromkeys(part for symbol in values for part in uses[symbol]):
        flat.rewrite(part, flat.table.fill(part.body, values))
    flat.set_aside({row for row in flat.rows if is_number(row.body)}, "holds whatever is decided")


def _warn_of_shared_data(flat: FlatModel) -> None:
    """An initial condition may read a datum of the plant, which then has two meanings."""
    for row in _conditions(flat):
        (state,) = row.unknowns
        for key, datum in flat.data.get(row.name, {}).items():
            start = solved_one_by_one(flat, [row], {}).get(state, np.nan)
            is_start = np.isclose(start, pyo.value(datum), SAME_VALUE, 0)
            if is_start and _is_plant_data(flat, key):
                flat.account.warn_of(
                    f"'{datum.name}' sets '{state.name}', but later steps read it too, and there "
                    f"it keeps its value in the model. To say so, pass initial={{'{state.series}': "
                    f"'{row.name}'}}. If they should read what is measured, name '{datum.name}'."
                )
