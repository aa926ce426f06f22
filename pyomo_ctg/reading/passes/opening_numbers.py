"""Put the measured states in where the opening values are plain numbers.

Pyomo has folded such a number into the first balance, so it is found by comparing that row with
the second period's.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import additive_terms, is_number
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.multistage.units import solution_of
from pyomo_ctg.reading.flat import FlatModel, Holder, Part, name_of
from pyomo_ctg.reading.passes.balances import (
    WAY_OUT,
    Pairs,
    fullest,
    recurring_balances,
)
from pyomo_ctg.reading.patterns import (
    by_latest_time,
    counterpart,
    current_series,
    factor_between,
    slots_of,
)
from pyomo_ctg.tolerances import SAME_VALUE


def replace_numbers(flat: FlatModel, pairs: Pairs, states: Mapping[str, Symbol]) -> None:
    """``states`` are the opening ones that no datum holds."""
    lacking = {
        row: own for row, late in pairs.items() if (own := _lacking(flat, row, late, states))
    }
    if not lacking:
        return
    _refuse_unclear(flat, pairs, lacking)
    for state, value in _opening_values(flat, pairs, lacking).items():
        state.value = flat.account.meanings[state] = value
        rows = [row.name for row, slopes in lacking.items() if state in slopes]
        flat.account.holders[state] = Holder(f"the number {value:g} in {listing(rows, 3)}")
    found = {state.series: state for slopes in lacking.values() for state in slopes}
    for row, slopes in (_other_rows(flat, pairs, found) | lacking).items():
        flat.rewrite(row, row.body + sum(a * (s.placeholder - s.value) for s, a in slopes.items()))


def _refuse_unclear(flat: FlatModel, pairs: Pairs, lacking: Mapping[Row, Mapping]) -> None:
    latest = fullest(flat, [pairs[row] for row in lacking])
    for row, slopes in lacking.items():
        slots = slots_of(flat, latest[pairs[row]])
        if any(symbol.role is Role.STATE and slot[1] < -1 for symbol, slot in slots.items()):
            raise ModelError(
                f"'{row.family}' reads several earlier states, and has numbers for them at the "
                f"start. {WAY_OUT}"
            )
        if not np.isfinite([*slopes.values()]).all():
            raise ModelError(
                f"The opening state cannot be found in '{row.name}', which is not linear in it. "
                f"{WAY_OUT}"
            )


def _opening_values(
    flat: FlatModel, pairs: Pairs, lacking: Mapping[Row, Mapping[Symbol, float]]
) -> dict[Symbol, float]:
    symbols = list(dict.fromkeys(symbol for slopes in lacking.values() for symbol in slopes))
    matrix = np.array([[own.get(symbol, 0.0) for symbol in symbols] for own in lacking.values()])
    alike = recurring_balances(flat)
    parts = np.array(
        [_opening_part(flat, row, pairs[row], alike[current_series(pairs[row])]) for row in lacking]
    )
    if (values := solution_of(matrix, parts)) is None:
        raise ModelError(f"No opening state fits {listing(row.name for row in lacking)}. {WAY_OUT}")
    return dict(zip(symbols, values.tolist()))


def _other_rows(
    flat: FlatModel, pairs: Pairs, states: Mapping[str, Symbol]
) -> dict[Row, dict[Symbol, float]]:
    """Those of the first period that lack a state and are no balances, such as a rate limit."""
    parts, (_, first, second, *_) = by_latest_time(flat.parts()), flat.timeline.points
    found, unmatched = dict[Row, dict[Symbol, float]](), []
    for part in (part for part in parts[second] if part not in pairs.values()):
        twin = counterpart(part, parts[first])
        slopes = {} if twin is None else _lacking(flat, twin, part, states)
        is_kin = isinstance(twin, Row) and twin.family == name_of(part)
        if slopes and isinstance(twin, Row) and is_kin and np.isfinite([*slopes.values()]).all():
            found.setdefault(twin, slopes)
        elif slopes:
            unmatched.append(name_of(part))
    if unmatched:
        flat.account.warn_of(
            f"{listing(unmatched)} reads the state of the period before. If it has the opening "
            f"value as a number, that number stays, whatever is measured. {WAY_OUT}"
        )
    return found


def _lacking(
    flat: FlatModel, row: Part, late: Part, states: Mapping[str, Symbol]
) -> dict[Symbol, float]:
    """The opening states that a first-period row should hold, with slopes; NaN if not linear."""
    slopes, factor = flat.table.slopes(late.body), factor_between(flat, row, late)
    is_certain = not any(
        s.is_data
        for term in flat.split(late.body)
        if term.unknowns
        for s in term.symbols
        if any(o.role is Role.STATE for o in term.symbols)
    )
    return {
        states[series]: factor * slopes.get(symbol, np.nan) if is_certain else np.nan
        for symbol, (series, offset) in slots_of(flat, late).items()
        if offset == -1 and series in states and states[series] not in row.symbols
    }


def _opening_part(flat: FlatModel, row: Row, late: Row, alike: list[Row]) -> float:
    """What the opening states add to a first balance, apart from that period's own constants."""
    own, rows = _numbers(row), [other for other in alike if other is not row]
    later = np.array([sum(_numbers(other)) * factor_between(flat, row, other) for other in rows])
    if np.allclose(later, later[0], SAME_VALUE, 0) and (len(rows) > 1 or not _numbers(late)):
        return sum(own) - float(later[0])
    # The constants vary, so the opening value must stand apart from the period's own.
    signs = set(np.sign(later))
    likely = {number for number in own if np.sign(sum(own) - number) in signs}
    if len(own) == len(_numbers(late)) + 1 and len(likely) == 1:
        return likely.pop()
    if (part := _part_by_place(flat, row, late)) is None:
        raise ModelError(
            f"In '{row.name}' the opening state cannot be told from the first period's other "
            f"constants. {WAY_OUT}"
        )
    if part and len(set(own)) > 1:
        flat.account.warn_of(
            f"'{row.name}' has several numbers that could be the opening value. The one is taken "
            f"that stands where later periods have the state. {WAY_OUT}"
        )
    elif not part and all(sum(own) * later < 0):
        flat.account.warn_of(
            f"The constant in '{row.name}' has another sign than in later periods. It is read as "
            f"that period's own, with an opening state of zero. {WAY_OUT}"
        )
    return part


def _part_by_place(flat: FlatModel, row: Row, late: Row) -> float | None:
    """The numbers that stand where the same rule puts the earlier state in a later period."""
    if row.family != late.family or _side(row) or _side(late):
        return None
    slots, aligned = slots_of(flat, late), []
    for term in flat.split(late.body):
        is_state = any(s.role is Role.STATE and slots[s][1] == -1 for s in term.symbols)
        aligned.append("state" if is_state else "term" if term.symbols else "number")
    terms = list(additive_terms(row.body))
    kinds = ["number" if is_number(term) else "term" for term in terms]
    if kinds == [kind.replace("state", "number") for kind in aligned]:
        return sum(term for term, kind in zip(terms, aligned) if kind == "state")
    # Pyomo drops a zero, but it also adds up numbers that stand side by side.
    could_merge = any({*pair} == {"state", "number"} for pair in itertools.pairwise(aligned))
    return 0.0 if kinds == [k for k in aligned if k != "state"] and not could_merge else None


def _side(row: Row) -> float:
    return row.upper if np.isfinite(row.upper) else row.lower


def _numbers(row: Row) -> list[float]:
    return [n for n in (*additive_terms(row.body), -_side(row)) if is_number(n) and n]
