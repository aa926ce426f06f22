"""Compare a row or a cost term with its like at other times."""

from __future__ import annotations

import contextlib
import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from pyomo_ctg.multistage.expressions import linear_coefficient
from pyomo_ctg.multistage.loop import Slot
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.tolerances import SAME_VALUE

_SAME_SLOPE = 1e-4  # relative; it allows for the rounding in a difference quotient
_Part = TypeVar("_Part", bound=Part)


def timed(part: Part) -> dict[Symbol, float]:
    """The symbols that belong to one time point, with their times."""
    return {s: s.time for s in part.symbols if s.time is not None and not s.blocked}


def times_of(part: Part) -> list[float]:
    return list(timed(part).values())


def slots_of(flat: FlatModel, part: Part) -> dict[Symbol, Slot]:
    """The series of each timed symbol, and how many points it lies before the part's latest."""
    positions = {symbol: flat.timeline.position(time) for symbol, time in timed(part).items()}
    latest = max(positions.values(), default=0)
    return {s: (s.series, position - latest) for s, position in positions.items()}


def current_series(part: Part) -> frozenset[str]:
    """The series that a part holds at its latest time."""
    latest = max(times_of(part), default=np.nan)
    return frozenset(symbol.series for symbol, time in timed(part).items() if time == latest)


def kind_of(part: Part) -> str:
    return "cost" if not isinstance(part, Row) else "equation" if part.is_equality else "limit"


def by_latest_time(parts: Iterable[_Part]) -> dict[float, list[_Part]]:
    found = defaultdict(list)
    for part in parts:
        if times := times_of(part):
            found[max(times)].append(part)
    return found


def counterpart(part: Part, candidates: Sequence[Part]) -> Part | None:
    """The candidate that says at its own time what ``part`` says at another, if there is one."""
    key = kind_of(part), current_series(part)
    alike = [other for other in candidates if (kind_of(other), current_series(other)) == key]
    if isinstance(part, Row):
        kin: list[Part] = [
            other for other in alike if isinstance(other, Row) and other.family == part.family
        ]
        alike = kin or alike
    return max(alike, key=lambda other: len(times_of(other)), default=None)


def horizon_sums(flat: FlatModel) -> set[Row]:
    """Equations over several times that do not recur, such as a total or a closing condition."""
    spanning = {
        row: frozenset(s.series for s in timed(row))
        for row in flat.equalities()
        if len(set(times_of(row))) > 1
    }
    uses, counts = flat.uses(), Counter(spanning.values())
    can_recur = flat.timeline.horizon > 1 and not flat.timeline.continuous
    return {
        row
        for row, series in spanning.items()
        if any(defines(row, symbol, uses[symbol]) for symbol in row.unknowns)
        or (can_recur and counts[series] == 1 and _is_total(flat, row, spanning))
    }


def _is_total(flat: FlatModel, row: Row, spanning: Mapping[Row, frozenset[str]]) -> bool:
    """Whether an equation that has no like is a total, and neither a balance nor a hold."""
    roles = {symbol.role for symbol in row.symbols if symbol.time is not None}
    if Role.STATE not in roles:
        return Role.OTHER in roles
    # In a short horizon, only the last balance may reach back to no opening data.
    is_last_balance = any(
        (other.family, current_series(other)) == (row.family, current_series(row))
        and series < spanning[row]
        and _most_members(other) + 1 == _most_members(row)
        for other, series in spanning.items()
    )
    is_sum = (_most_members(row) > 2 and not is_last_balance) or len(spanning[row]) == 1
    return is_sum and min(offset for _, offset in slots_of(flat, row).values()) < -1


def _most_members(row: Row) -> int:
    return max(Counter(symbol.series for symbol in row.symbols).values())


def defines(row: Row, symbol: Symbol, uses: Sequence[Part]) -> bool:
    """Whether an equation is the only one that ties a variable without time to timed ones."""
    if symbol.role is not Role.OTHER or symbol.time is not None:
        return False
    ties = (p for p in uses if p is not row and kind_of(p) == "equation" and times_of(p))
    return next(ties, None) is None


def sample_value(symbol: Symbol, slot: Hashable, typical: Mapping[str, float]) -> float:
    """A value near the model's own that depends only on the slot, so that like parts agree."""
    spread = zlib.crc32(repr(slot).encode()) / 2**32
    return typical.get(symbol.series, 1.0) * (1 + spread / 10)


def value_at_sample(flat: FlatModel, part: Part, typical: Mapping[str, float]) -> float:
    slots = slots_of(flat, part)
    point = {s: sample_value(s, slots.get(s, s.series), typical) for s in part.symbols}
    return flat.table.evaluate(part.body, point)


def typical_values(flat: FlatModel) -> dict[str, float]:
    """A value of each series that is not zero: its own, or else one within its bounds."""
    symbols = flat.table.symbols[::-1]
    inner = {s.series: (s.lower + 3 * s.upper) / 4 for s in symbols if s.upper - s.lower < np.inf}
    return {series: v for series, v in inner.items() if v} | {
        symbol.series: symbol.value for symbol in symbols if symbol.value
    }


def missing_slots(flat: FlatModel, early: Part, late: Part) -> dict[Symbol, Slot]:
    """The earlier values that ``late`` reads, and for which ``early`` has no variable."""
    present = set(slots_of(flat, early).values())
    return {s: slot for s, slot in slots_of(flat, late).items() if slot not in present}


def like_slopes(
    flat: FlatModel, part: Part, at: Mapping[Symbol, float], typical: Mapping[str, float]
) -> dict[Symbol, float]:
    """Slopes that two like parts have in common, whatever factor each is written with."""
    slots = slots_of(flat, part)
    point = {s: s.value or 0.0 for s in part.symbols if s.is_data}
    point |= {s: sample_value(s, slots.get(s), typical) for s in part.unknowns}
    slopes = flat.table.gradient(part.body, {**point, **at})
    unit = slopes[
        min((s for s in slots if not slots[s][1]), key=lambda s: (s.role.value, s.series))
    ]
    return {symbol: slope / (unit or 1.0) for symbol, slope in slopes.items()}


def is_same_slope(slope: float, other: float) -> bool:
    return bool(np.isclose(slope, other, _SAME_SLOPE, 0))


def stand_ins(
    flat: FlatModel,
    early: Part,
    late: Part,
    data: Sequence[Symbol],
    typical: Mapping[str, float],
    history: Mapping[Symbol, Slot],
) -> dict[Symbol, Slot]:
    """Which of ``data`` stand in ``early`` where ``late`` has an earlier value of a variable.

    They are told apart by their slopes, and by the ``history`` that other parts have shown. Any
    that are still alike enter this part as one sum, so it makes no difference which is which.
    """
    missing = missing_slots(flat, early, late)
    data = [symbol for symbol in data if symbol in early.symbols and symbol not in late.symbols]
    if not missing or not data:
        return {}
    now, found = flat.timeline.position(max(times_of(early))), dict[Symbol, Slot]()
    fits = []
    for variable, (series, offset) in missing.items():
        offered, wanted = (
            like_slopes(flat, part, dict.fromkeys(own, typical.get(series, 1.0)), typical)
            for part, own in ((early, data), (late, missing))
        )
        for symbol in (s for s in data if is_same_slope(offered[s], wanted[variable])):
            held = history.get(symbol)
            rank = 1 if held is None else 0 if held == (series, now + offset) else 2
            fits.append((rank, symbol.number, (series, offset), symbol))
    for *_, slot, symbol in sorted(fits, key=lambda fit: fit[:3]):
        if symbol not in found and slot not in found.values():
            found[symbol] = slot
    return found


def factor_between(flat: FlatModel, row: Part, late: Part) -> float:
    """What turns the later row into the earlier one's way of writing it."""

    def current_slopes(part: Part) -> dict[str, float]:
        latest = max(times_of(part))
        return {s.series: a for s, a in flat.table.slopes(part.body).items() if s.time == latest}

    own, theirs = current_slopes(row), current_slopes(late)
    states = [series for series in flat.series[Role.STATE] if series in own and series in theirs]
    shared = states or sorted(own.keys() & theirs.keys())
    return own[shared[0]] / theirs[shared[0]] if shared else 1.0


def is_alias(row: Row) -> bool:
    """Whether an equation says that two variables are the same."""
    if len(row.symbols) != 2 or row.upper:
        return False
    first, second = (linear_coefficient(row.body, s.placeholder) for s in row.symbols)
    return bool(first and second and abs(first + second) <= SAME_VALUE * abs(first))


def solved_one_by_one(
    flat: FlatModel,
    rows: Sequence[Row],
    known: Mapping[Symbol, float | None],
    roles: Collection[Role] = (Role.STATE, Role.INPUT, Role.OTHER),
) -> dict[Symbol, float]:
    """The variables that equations set to a number, each once the others in it are known."""
    uses, values, found = defaultdict(list), dict(known), {}
    for row in rows:
        for symbol in row.symbols:
            uses[symbol].append(row)
    pending = list(rows)
    while pending:
        row = pending.pop()
        rest = list(itertools.islice((s for s in row.symbols if s not in values), 2))
        if len(rest) == 1 and (symbol := rest[0]).role in roles:
            with contextlib.suppress(ArithmeticError, ValueError):
                body = flat.table.fill(row.body, values)
                if slope := linear_coefficient(body, symbol.placeholder):
                    value = (row.upper - flat.table.fill(body, {symbol: 0.0})) / slope
                    values[symbol] = found[symbol] = value
                    pending += uses[symbol]
    return found
