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
from pyomo_ctg.multistage.stage import Role, Row, Stage, Symbol, SymbolTable
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.types import Expression

_ROUNDING = 1e-8  # relative to the largest number on the way to a value
_SPREAD = 0.05  # of the point about the model's values, so that it stays in a function's domain
Margin = tuple[float, float]  # by how much a limit holds, and the size of its rounding


@reading_pass(needs=Found.EPIGRAPHS)
def check_reading(flat: FlatModel) -> None:
    """Raise a ModelError that names the first component that the stages get wrong."""
    source, stages = flat.source, flat.stages
    _check_order(flat, stages)
    point = complete(flat.table, _arbitrary_point(flat.table), flat.account.meanings)
    symbols = flat.table.symbols

    def in_stages(expression: Expression) -> Margin:
        return evaluate(expression, lambda leaf: point[symbols[leaf.index()]])

    def in_model(expression: Expression) -> Margin:
        return evaluate(expression, lambda leaf: _value(leaf, flat.copies.symbols, point))

    theirs, ours = (defaultdict[str, list[Margin]](list) for _ in range(2))
    for name, limits in _conditions(flat):
        theirs[name] += _margins(*(None if side is None else in_model(side) for side in limits))
    for stage in (stage.as_written for stage in stages):
        for symbol in stage.variables:
            ours[f"{symbol.name} (bounds)"] += _margins(
                (symbol.lower, 0.0), (point[symbol], 0.0), (symbol.upper, 0.0)
            )
        for row in stage.rows:
            margins = _margins((row.lower, 0.0), in_stages(row.body), (row.upper, 0.0))
            if not row.carries:
                ours[row.name] += margins
            elif not _is_among((0.0, 0.0), margins):
                _refuse(f"'{row.name}' is not carried from step to step as it should be")
    for name, margins in theirs.items():
        is_kept = name in flat.account.set_aside or all(_is_among(m, ours[name]) for m in margins)
        is_whole = all(_is_among(margin, margins) for margin in ours[name])
        if not (
            is_kept and (is_whole or (name.endswith("(bounds)") and name in flat.account.set_aside))
        ):
            _refuse(
                f"the constraint '{name}' is {'another' if ours[name] else 'missing'} in the stages"
            )
    cost, size = in_model(source.objective.expr)
    parts = [in_stages(stage.cost) for stage in stages]
    total = sum(value for value, _ in parts), sum(size for _, size in parts)
    if not _is_among((flat.sense * cost, size), [total]):
        _refuse(f"the objective '{source.objective.name}' is another in the stages")


def _refuse(fault: str) -> NoReturn:
    raise ModelError(
        f"The model cannot be split into stages without changing it: {fault}. Write that "
        "component with each variable indexed by the time set, in the order of the steps."
    )


def _check_order(flat: FlatModel, stages: Sequence[Stage]) -> None:
    """No stage reads what it does not have, and no state waits for a later decision."""
    for step, stage in enumerate(stages):
        known = {*stage.incoming, *stage.variables, *stage.branches.symbols}
        parts = [(row.name, row.symbols) for row in stage.rows]
        for name, symbols in [*parts, ("the cost", flat.table.inside(stage.cost))]:
            if not known.issuperset(symbols):
                unknown = listing(symbol.name for symbol in symbols if symbol not in known)
                _refuse(f"'{name}' reads {unknown} in step {step}, where it is not known")
    equations = [row for stage in stages for row in stage.rows if row.is_equality]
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


def _value(leaf: Expression, symbols: Mapping[int, Symbol], point: Mapping[Symbol, float]) -> float:
    return point[symbols[id(leaf)]] if id(leaf) in symbols else pyo.value(leaf)


def _conditions(flat: FlatModel) -> Iterator[tuple[str, tuple]]:
    """The user's constraints, bounds and fixings, each as its lower limit, body and upper limit."""
    for constraint in flat.source.constraints:
        yield constraint.name, constraint.to_bounded_expression()
    in_stages = {symbol for stage in flat.stages for symbol in stage.variables}
    for symbol, variable in flat.copies.variables:
        if symbol in in_stages or (symbol in flat.account.meanings and not symbol.is_data):
            yield f"{symbol.name} (bounds)", (variable.lower, variable, variable.upper)
            if variable.fixed and variable.value is not None:
                yield f"{symbol.name} (fixed)", (variable.value, variable, variable.value)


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
