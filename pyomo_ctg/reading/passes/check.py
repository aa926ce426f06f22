"""Confirm, without a solver, that the stages say what the user's model says.

Both are evaluated at one arbitrary point of the nominal path. Two different functions agree there
only by a chance too small to matter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NoReturn

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import evaluate
from pyomo_ctg.multistage.stage import Role, Row, Symbol, SymbolTable
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import COST, FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.types import Expression

_ROUNDING = 1e-8  # relative to the largest number on the way to a value
_SPREAD = 0.05  # of the point about the model's values, so that it stays in a function's domain
Margin = tuple[float, float]  # by how much a limit holds, and the size of its rounding


@reading_pass(needs=Found.EPIGRAPHS)
def check_reading(flat: FlatModel) -> None:
    """Raise a ModelError that names the first component that the stages get wrong."""
    _check_order(flat)
    point = _Point(flat)
    _check_limits(flat, point)
    cost, size = point.in_model(flat.source.objective.expr)
    parts = [point.in_stages(stage.cost) for stage in flat.stages]
    total = sum(value for value, _ in parts), sum(size for _, size in parts)
    if not _is_among((flat.sense * cost, size), [total]):
        _refuse(f"the objective '{flat.source.objective.name}' is another in the stages")


class _Point:
    """Evaluates the expressions of both at the same values."""

    def __init__(self, flat: FlatModel) -> None:
        self._symbols, self._copies = flat.table.symbols, flat.copies.symbols
        self._values = complete(flat.table, _arbitrary_point(flat.table), flat.account.meanings)

    def in_stages(self, expression: Expression) -> Margin:
        return evaluate(expression, lambda leaf: self._values[self._symbols[leaf.index()]])

    def in_model(self, expression: Expression) -> Margin:
        return evaluate(expression, self._value_of)

    def of(self, symbol: Symbol) -> Margin:
        return self._values[symbol], 0.0

    def _value_of(self, leaf: Expression) -> float:
        symbol = self._copies.get(id(leaf))
        return pyo.value(leaf) if symbol is None else self._values[symbol]


def _check_limits(flat: FlatModel, point: _Point) -> None:
    """Each of the user's limits is kept or accounted for, and the stages add none to it."""
    theirs, ours = _margins_in_model(flat, point), _margins_in_stages(flat, point)
    set_aside = flat.account.set_aside.keys()
    # Of a variable's bounds, one side may be left out and the other be rewritten.
    loose = set_aside & {symbol.bounds_name for symbol, _ in flat.copies.variables}
    for name, margins in theirs.items():
        is_kept = name in set_aside or all(_is_among(margin, ours[name]) for margin in margins)
        is_whole = name in loose or all(_is_among(margin, margins) for margin in ours[name])
        if not (is_kept and is_whole):
            fault = "another" if ours[name] else "missing"
            _refuse(f"the constraint '{name}' is {fault} in the stages")


def _margins_in_model(flat: FlatModel, point: _Point) -> dict[str, list[Margin]]:
    found = defaultdict[str, list[Margin]](list)
    for name, sides in _conditions(flat):
        found[name] += _margins(*(None if side is None else point.in_model(side) for side in sides))
    return found


def _margins_in_stages(flat: FlatModel, point: _Point) -> dict[str, list[Margin]]:
    found = defaultdict[str, list[Margin]](list)
    for stage in (stage.as_written for stage in flat.stages):
        for symbol in stage.variables:
            margins = _margins((symbol.lower, 0.0), point.of(symbol), (symbol.upper, 0.0))
            found[symbol.bounds_name] += margins
        for row in stage.rows:
            margins = _margins((row.lower, 0.0), point.in_stages(row.body), (row.upper, 0.0))
            if not row.carries:
                found[row.name] += margins
            elif not _is_among((0.0, 0.0), margins):
                _refuse(f"'{row.name}' is not carried from step to step as it should be")
    return found


def _refuse(fault: str) -> NoReturn:
    raise ModelError(
        f"The model cannot be split into stages without changing it: {fault}. Write that "
        "component with each variable indexed by the time set, in the order of the steps."
    )


def _check_order(flat: FlatModel) -> None:
    """No stage reads what it does not have, and no state waits for a later decision."""
    for step, stage in enumerate(flat.stages):
        known = {*stage.incoming, *stage.variables, *stage.branches.symbols}
        parts = [(row.name, row.symbols) for row in stage.rows]
        for name, symbols in [*parts, (COST, flat.table.inside(stage.cost))]:
            if not known.issuperset(symbols):
                unknown = listing(symbol.name for symbol in symbols if symbol not in known)
                _refuse(f"'{name}' reads {unknown} in step {step}, where it is not known")
    equations = [row for stage in flat.stages for row in stage.rows if row.is_equality]
    settled = {s for row in equations for s in row.symbols if s.step == _step(row)}
    for row in (row for row in equations if not row.carries):
        states = [symbol for symbol in row.symbols if symbol.role is Role.STATE]
        latest = max(states, key=lambda symbol: symbol.step, default=None)
        is_balance = len({symbol.step for symbol in states}) > 1
        if latest is not None and is_balance and latest.step >= 0 and latest not in settled:
            late = listing(symbol.name for symbol in row.symbols if symbol.step > latest.step)
            _refuse(f"'{row.name}' makes '{latest.name}' depend on {late}, which comes later")


def _step(row: Row) -> int:
    return max(symbol.step for symbol in row.symbols)


def _arbitrary_point(table: SymbolTable) -> dict[Symbol, float]:
    shares = np.random.default_rng(0).uniform(_SPREAD / 2, _SPREAD, len(table.symbols)).tolist()
    point = {}
    for symbol, share in zip(table.symbols, shares):
        value = symbol.value or 0.0
        if not symbol.is_data:
            step = share * (abs(value) or 1.0)
            value += step if value + step < symbol.upper else -step
        point[symbol] = value
    return point


def complete(
    table: SymbolTable, point: Mapping[Symbol, float], meanings: Mapping[Symbol, Expression]
) -> dict[Symbol, float]:
    """The point, with each symbol that stands for an expression at that expression's value."""
    found = {symbol: value for symbol, value in point.items() if symbol not in meanings}
    pending = list(meanings)[::-1]
    while pending:
        inside = table.inside(meanings[pending[-1]])
        if waiting := [s for s in inside if s in meanings and s not in found]:
            pending += waiting
        else:
            symbol = pending.pop()
            found[symbol] = table.evaluate(
                meanings[symbol], defaultdict(float, {s: found[s] for s in inside if s in found})
            )
    return found


def _conditions(flat: FlatModel) -> Iterator[tuple[str, tuple]]:
    """The user's constraints, bounds and fixings, each as its lower limit, body and upper limit."""
    for constraint in flat.source.constraints:
        yield constraint.name, constraint.to_bounded_expression()
    in_stages = {symbol for stage in flat.stages for symbol in stage.variables}
    for symbol, variable in flat.copies.variables:
        if symbol in in_stages or (symbol in flat.account.meanings and not symbol.is_data):
            yield symbol.bounds_name, (variable.lower, variable, variable.upper)
            if variable.fixed and variable.value is not None:
                yield symbol.fixing_name, (variable.value, variable, variable.value)


def _margins(lower: Margin | None, body: Margin | None, upper: Margin | None) -> list[Margin]:
    assert body is not None
    return [
        (sign * (body[0] - limit[0]), max(body[1], limit[1], abs(body[0]), abs(limit[0])))
        for sign, limit in ((1, lower), (-1, upper))
        if limit is not None and not np.isinf(limit[0])
    ]


def _is_among(margin: Margin, others: Sequence[Margin]) -> bool:
    value, size = margin
    return any(not abs(value - other) > _ROUNDING * (size + rounding) for other, rounding in others)
