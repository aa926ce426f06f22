"""Keep a limit of zero hard where it says what a quantity is, and not where the plant should stay.

A shortage cannot be negative at any price. A level can fall through its lower limit if the outflow
leaves no choice, and the controller must then still give a move.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.passes.base import reading_pass

_HOPS = 2  # rows through which a price is followed, as from lost sales to sales to the stock


@reading_pass(needs=Found.RANKS | Found.DETERMINED, finds=Found.SIGNS, before=Found.PEAKS)
def keep_signs(flat: FlatModel) -> None:
    """A sign is hard if the step's decisions alone can hold it, or if breaking it would pay."""
    soft = [row for row in flat.rows if row.soft]
    signs = [(row, *sign) for row in soft for sign in (*_signs(flat, row), *_caps(flat, row))]
    if not signs or (penalty := flat.request.penalty) is None:
        return
    prices, decisions = _Prices(flat), _decisions(flat)
    costly = {
        (s.series, side) for row, s, side in signs if prices.gain(row, side) >= penalty * row.weight
    }
    for row, symbol, side in signs:
        is_hard = (symbol.series, side) in costly
        if is_hard:
            flat.account.costly_signs[row.name] = symbol.series
        elif symbol.role is not Role.STATE:
            is_hard = (
                decisions.issuperset(row.unknowns) and len({s.step for s in row.unknowns}) == 1
            )
            is_hard |= (
                symbol.signed and prices.own(symbol, side) > 0 and prices.meets(symbol, decisions)
            )
        row.hard_lower |= is_hard and side < 0
        row.hard_upper |= is_hard and side > 0
    if costly:
        names = listing(sorted(name for name, _ in costly))
        flat.account.correct(f"{names} keeps its sign or its cap at any price")


def _caps(flat: FlatModel, row: Row) -> Iterator[tuple[Symbol, int]]:
    """The same for a cap on a decision that may be zero, such as sales up to the demand."""
    if len(row.unknowns) != 1:
        return
    (symbol,) = row.unknowns
    if symbol.role is not Role.OTHER or symbol in flat.determined:
        return
    slope = flat.table.slopes(row.body).get(symbol, 0.0)
    if slope and symbol.lower <= 0 and abs(row.upper if slope > 0 else row.lower) < float("inf"):
        yield symbol, 1 if slope > 0 else -1


def _signs(flat: FlatModel, row: Row) -> Iterator[tuple[Symbol, int]]:
    """The variable that a row keeps from passing zero, and the side: -1 for its lower limit."""
    is_its_value = row.kind in (RowKind.SOFT_BOUNDS, RowKind.COST_BOUNDS)
    symbol, zero = row.variable if is_its_value else None, 0.0
    if symbol is None and len(row.symbols) == len(row.unknowns) == 1 and degree(row.body) == 1:
        (symbol,) = row.symbols
        zero = flat.table.evaluate(row.body, {symbol: 0.0})
    for side, limit in ((-1, row.lower), (1, row.upper)):
        if symbol is not None and limit == zero:
            yield symbol, side


def _decisions(flat: FlatModel) -> set[Symbol]:
    """What a step chooses freely, and the outputs that follow from that and from data alone."""
    found = {
        s
        for s in flat.table.symbols
        if s.role is Role.INPUT or (s.role is Role.OTHER and s not in flat.determined)
    }
    uses, pending = flat.uses(), [row for row in flat.equalities() if degree(row.body) <= 1]
    linear = set(pending)
    while pending:
        unknowns = pending.pop().unknowns
        rest = [symbol for symbol in unknowns if symbol not in found]
        is_one_step = len(unknowns) > 1 == len({symbol.step for symbol in unknowns})
        if len(rest) == 1 and rest[0].role is Role.OTHER and is_one_step:
            found.add(rest[0])
            pending += [part for part in uses[rest[0]] if isinstance(part, Row) and part in linear]
    return found


class _Prices:
    """An estimate of what the cost gains if a variable moves by one unit in a direction."""

    def __init__(self, flat: FlatModel) -> None:
        self._flat, self._uses = flat, flat.uses()
        self._slopes = functools.cache(lambda row: flat.table.slopes(row.body))
        self._at_zero: dict[Symbol, float] = defaultdict(float)
        self._nonlinear = {s for term in flat.terms if degree(term.body) > 1 for s in term.unknowns}
        for term in (term for term in flat.terms if len(term.unknowns) == 1):
            (symbol,) = term.unknowns
            point = {s: s.value or 0.0 for s in term.symbols} | {symbol: 0.0}
            self._at_zero[symbol] += flat.table.gradient(term.body, point)[symbol]
        self._has_prices = any(
            p for symbol, p in self._at_zero.items() if symbol not in self._nonlinear
        )
        self._best = functools.cache(self._best_offers)

    def own(self, symbol: Symbol, direction: int) -> float:
        return -direction * self._at_zero[symbol]

    def meets(self, symbol: Symbol, decisions: set[Symbol]) -> bool:
        """Whether an equation ties the variable to a decision of its own step."""
        rows = [part for part in self._uses[symbol] if isinstance(part, Row) and part.is_equality]
        return any(s in decisions and s.step == symbol.step for row in rows for s in row.symbols)

    def gain(self, row: Row, side: int) -> float:
        """From passing one side of a row by one unit."""
        slopes = self._slopes(row)
        if len(row.unknowns) != 1:
            return (
                max([0.0, *(gain for gain, _ in self._best(row, side, _HOPS))])
                if self._has_prices
                else 0.0
            )
        return max(
            [
                0.0,
                *(
                    self._gain(s, side if a > 0 else -side, _HOPS, row) / abs(a)
                    for s, a in slopes.items()
                ),
            ]
        )

    def _gain(self, symbol: Symbol, direction: int, hops: int, through: Part) -> float:
        offers = [0.0]
        for row in self._uses[symbol] if hops and self._has_prices else ():
            if not isinstance(row, Row) or row is through or symbol not in self._slopes(row):
                continue
            slope = self._slopes(row)[symbol]
            side = -direction if slope > 0 else direction  # where the rest of the row may then go
            is_limited = abs(row.upper if side > 0 else row.lower) < float("inf")
            if row.is_equality or (
                is_limited and all(s.role is not Role.STATE for s in self._slopes(row))
            ):
                offers += [
                    abs(slope) * gain
                    for gain, s in self._best(row, side, hops - 1)
                    if s is not symbol
                ]
        return self.own(symbol, direction) + max(offers)

    def _best_offers(self, row: Row, side: int, hops: int) -> list[tuple[float, Symbol]]:
        """The two decisions that gain most from moving the row's value to one side."""
        offers = [
            (self._gain(symbol, side if slope > 0 else -side, hops, row) / abs(slope), symbol)
            for symbol, slope in self._slopes(row).items()
            if symbol.role is not Role.STATE
            and symbol not in self._nonlinear
            and symbol.time is not None
        ]
        return sorted(offers, key=lambda offer: -offer[0])[:2]
