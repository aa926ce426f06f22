"""Find which of the user's data holds each measured state.

A datum holds a state if it stands in the first balances where the next ones have that state.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.flat import FlatModel, Summand
from pyomo_ctg.reading.passes.balances import Pairs, balances, fullest, running_sums
from pyomo_ctg.reading.patterns import (
    is_same_slope,
    like_slopes,
    missing_slots,
    slots_of,
    typical_values,
)
from pyomo_ctg.tolerances import SAME_VALUE

Holders = dict[str, Symbol]  # by the series of the state


def first_only_data(flat: FlatModel, pairs: Pairs) -> set[int]:
    """The ids of the data that only the first balances read. The opening values are among them."""
    if not pairs:
        return set()
    latest, running, found = fullest(flat, pairs.values()), running_sums(flat), set[int]()
    for row, late in pairs.items():
        is_running = any(symbol.series in running for symbol in row.symbols)
        recurring = () if is_running else flat.data.constants[latest[late].name]
        data = flat.data.scalars[row.name]
        found |= {key for key in data if flat.indexing.series_of(data[key]) not in recurring}
    return found


def find_holders(flat: FlatModel, pairs: Pairs, states: Sequence[str], said: Holders) -> Holders:
    """What holds each of these states, if any datum does. ``said`` is what the user has named."""
    latest = fullest(flat, pairs.values())
    search = _Search(flat, {row: latest[late] for row, late in pairs.items()}, said.values())
    found = {series: search.holder_of(series) for series in states if series not in said}
    holders = {series: symbol for series, symbol in found.items() if symbol is not None}
    for symbol, count in Counter(holders.values()).items():
        if count > 1:
            _refuse_tie([series for series in holders if holders[series] is symbol], [symbol])
    for series in (series for series, symbol in found.items() if symbol is None):
        if (unlike := search.unlike_holder_of(series, holders.values())) is not None:
            holders[series] = unlike
    search.warn_of_rivals(holders)
    return said | holders


def is_plain_condition(flat: FlatModel, row: Row, state: Symbol, datum: Symbol) -> bool:
    """Whether an equation says that the state is the datum, and no more."""
    if not row.is_equality or set(row.symbols) != {state, datum}:
        return False
    size, residual = typical_values(flat).get(state.series, 1.0), row.body - row.upper
    if not (apart := flat.table.evaluate(residual, {state: size, datum: -size})):
        return False
    level = (flat.table.evaluate(residual, dict.fromkeys(row.symbols, v)) for v in (size, 2 * size))
    return all(abs(value) <= SAME_VALUE * abs(apart) for value in level)


def _advice(series: str, symbol: Symbol) -> str:
    return f"initial={{'{series}': '{symbol.name}'}}"


def _refuse_tie(states: Sequence[str], data: Sequence[Symbol]) -> None:
    data = sorted(data, key=lambda symbol: symbol.name)
    raise ModelError(
        f"The first balance can be read in several ways: {listing(s.name for s in data)} could "
        f"{'each ' * (len(data) > 1)}be the value of {listing(states)} that is measured. Say "
        f"which is, as in {_advice(states[0], data[0])}."
    )


class _Search:
    def __init__(self, flat: FlatModel, pairs: Pairs, taken: Collection[Symbol]) -> None:
        self.flat, self.pairs, self.typical = flat, pairs, typical_values(flat)
        self.running, uses = running_sums(flat), flat.uses()
        self.missing = {row: missing_slots(flat, row, late) for row, late in pairs.items()}
        untimed = dict.fromkeys(
            s
            for row, late in pairs.items()
            for s in row.symbols
            if s.time is None and s not in taken and s not in flat.declared.forecast_ranges
            if s not in late.symbols or any(own.series in self.running for own in row.symbols)
        )
        listed = flat.series[Role.PARAMETER]
        self.data = [s for s in untimed if s.role is Role.PARAMETER and s.series not in listed]
        self.listed = [s for s in untimed if s.series in listed]
        # A variable with a price is a decision of the first period.
        self.free = [
            s
            for s in untimed
            if s.role is Role.OTHER and not any(isinstance(part, Summand) for part in uses[s])
        ]
        self.candidates, self.taken = list(untimed), taken
        self.has_more_past = any(
            s.role is not Role.STATE or offset < -1
            for own in self.missing.values()
            for s, (_, offset) in own.items()
        )
        self.is_linear = all(degree(late.body) <= 1 for late in pairs.values())
        self._columns: dict[float, list[tuple[dict[Symbol, float], ...]]] = {}

    def _slopes(self, series: str) -> list[tuple[dict[Symbol, float], ...]]:
        """In each pair of rows, with all that could be this state at one value."""
        value = 1.0 if self.is_linear else self.typical.get(series, 1.0)
        if value not in self._columns:
            data = dict.fromkeys([*self.candidates, *self.taken], value)
            self._columns[value] = [
                (
                    like_slopes(self.flat, row, data, self.typical),
                    like_slopes(self.flat, late, dict.fromkeys(missing, value), self.typical),
                )
                for (row, late), missing in zip(self.pairs.items(), self.missing.values())
            ]
        return self._columns[value]

    def _wanted(self, series: str) -> list[float]:
        """The slope of the earlier state in each later balance."""
        return [
            sum(late[s] for s, slot in missing.items() if slot == (series, -1))
            for (_, late), missing in zip(self._slopes(series), self.missing.values())
        ]

    def _fitting(self, series: str, candidates: Sequence[Symbol]) -> list[Symbol]:
        """Those that have the state's slope in most of the balances, and in at least one."""
        if series in self.running:
            own = [
                slopes
                for row, slopes in zip(self.pairs, self._slopes(series))
                if any(s.series == series for s in row.symbols)
            ]
            # Without losses, the opening is in every sum once.
            return [
                s
                for s in candidates
                if own and all(is_same_slope(one.get(s, 0.0), -1) for pair in own for one in pair)
            ]
        wanted, scores = self._wanted(series), {}
        for symbol in candidates:
            offered = [early.get(symbol, 0.0) for early, _ in self._slopes(series)]
            agree = [*map(is_same_slope, offered, wanted)]
            if any(is_same and slope for is_same, slope in zip(agree, wanted)):
                scores[symbol] = sum(agree)
        return [symbol for symbol, score in scores.items() if score == max(scores.values())]

    def holder_of(self, series: str) -> Symbol | None:
        fitting = self._fitting(series, self.data) or self._fitting(series, self.free)
        if len(fitting) > 1:
            _refuse_tie([series], fitting)
        if not fitting and not self.has_more_past and (own := self._fitting(series, self.listed)):
            raise ModelError(
                f"{listing(s.name for s in own)} is the state before the first period, so it is "
                "what the controller measures. Take it out of parameters, and pass its value as "
                "the state."
            )
        return fitting[0] if fitting else None

    def unlike_holder_of(self, series: str, taken: Collection[Symbol]) -> Symbol | None:
        """For a state whose first balance has data in its place, but with another slope."""
        wanted = self._wanted(series)
        offers = {
            symbol: [early.get(symbol, 0.0) for early, _ in self._slopes(series)]
            for symbol in self.data
            if symbol not in taken
        }
        offers = {s: own for s, own in offers.items() if [*map(bool, own)] == [*map(bool, wanted)]}
        # A store without losses has no other first period. Such data only convert its opening.
        kept = self._shares_kept(series) if offers and series not in self.running else []
        if all(is_same_slope(share, 1) for share in kept):
            return None
        symbol = min(offers, key=lambda s: s.name)
        is_whole = len(offers) == 1 and any(is_same_slope(abs(a), 1) for a in offers[symbol])
        if len(offers) == 1 and np.ptp(kept) > SAME_VALUE:
            return symbol  # every period has a factor of its own
        taken_as = (
            f"'{symbol.name}' is taken as the measured value"
            if is_whole
            else "The first period is taken to have the losses of the later ones"
        )
        self.flat.account.warn_of(
            f"{listing(s.name for s in offers)} enters the first balance with another factor than "
            f"'{series}' enters the later ones. {taken_as}. If a datum is the opening value "
            f"itself, say so, as in {_advice(series, symbol)}."
        )
        return symbol if is_whole else None

    def _shares_kept(self, series: str) -> list[float]:
        """Of the state by its own balance, period by period. NaN where that is not linear."""
        found = []
        for row in balances(self.flat):
            slots = {slot: s for s, slot in slots_of(self.flat, row).items()}
            if (series, 0) in slots and (series, -1) in slots:
                slopes = self.flat.table.slopes(row.body)
                now, before = (slopes.get(slots[series, k], np.nan) for k in (0, -1))
                found.append(-before / now)
        return found

    def warn_of_rivals(self, holders: Mapping[str, Symbol]) -> None:
        """Other data that only the first balance adds could be the opening, in other units."""
        known = {*holders.values(), *self.taken}
        for row in () if self.has_more_past else self.pairs:
            own = {series: s for series, s in holders.items() if s in row.symbols}
            rivals = [
                s
                for term in self.flat.split(row.body)
                if not term.unknowns and known.isdisjoint(term.symbols)
                for s in term.symbols
                if s in self.data and not self.running
            ]
            if own and rivals:
                series, symbol = min(own.items(), key=lambda item: item[0])
                self.flat.account.warn_of(
                    f"'{row.name}' adds {listing(s.name for s in rivals)} to '{symbol.name}', and "
                    f"either could be the opening value of '{series}'. '{symbol.name}' is taken. "
                    f"Say which is measured, as in {_advice(series, symbol)}."
                )
