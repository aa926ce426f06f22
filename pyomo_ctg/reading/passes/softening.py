"""Decide which limits get a slack."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pyomo_ctg.multistage.expressions import degree, linear_coefficient
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Symbol
from pyomo_ctg.multistage.structure import determine
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.keys import beside
from pyomo_ctg.reading.passes.base import reading_pass


def determined_variables(flat: FlatModel, rows: list[Row], roles: set[Role]) -> set[Symbol]:
    """The variables that ``rows`` fix step by step, given everything of another role."""
    by_step = defaultdict(list)
    for row in rows:
        by_step[max(symbol.step for symbol in row.symbols)].append(row)
    found: set[Symbol] = set()
    for step, equations in by_step.items():
        unknowns = dict.fromkeys(
            s for row in equations for s in row.symbols if s.step == step and s.role in roles
        )
        found |= determine(equations, unknowns).determined
    return found


@reading_pass(needs=Found.UNTIMED_STEPS, finds=Found.DETERMINED)
def find_determined(flat: FlatModel) -> None:
    flat.determined = determined_variables(flat, flat.equalities(), {Role.STATE, Role.OTHER})


@reading_pass(needs=Found.PRUNED, finds=Found.SOFT_LIMITS)
def soften(flat: FlatModel) -> None:
    """Mark the soft rows, and turn the bounds of states and linear outputs into soft rows.

    Other bounds stay hard. They are limits of a decision, or keep a nonlinear equation in its
    domain, and a slack on a user's own slack could make the cost unbounded.
    """
    if flat.request.penalty is None:
        return
    linear = [row for row in flat.equalities() if degree(row.body) <= 1]
    outputs = determined_variables(flat, linear, {Role.OTHER})
    on_inputs = _functions_of_inputs(linear, outputs)
    uses = flat.uses()
    is_own_slack = functools.cache(lambda symbol: _is_own_slack(symbol, uses[symbol]))

    def limits_inputs(symbols: list[Symbol]) -> bool:
        unknowns = [symbol for symbol in symbols if symbol.role is not Role.PARAMETER]
        steps = {symbol.step for symbol in unknowns}
        return len(steps) == 1 and all(
            s.role is Role.INPUT or s in on_inputs or (s.integer and s.shared and s.step == 0)
            for s in unknowns
        )

    for row in flat.rows:
        row.soft = not (
            row.is_equality or limits_inputs(row.symbols) or any(map(is_own_slack, row.symbols))
        )
    for symbol in flat.table.symbols:
        is_limited = (symbol.role is Role.STATE and symbol.step >= 0) or (
            symbol in outputs and symbol not in on_inputs
        )
        if is_limited and uses[symbol] and np.isfinite([symbol.lower, symbol.upper]).any():
            _soften_bounds(flat, symbol)


def _soften_bounds(flat: FlatModel, symbol: Symbol) -> None:
    name, path = symbol.bounds_name, beside(symbol.path, "bounds")
    limits = symbol.lower, symbol.upper
    flat.add_row(name, path, symbol.placeholder, *limits, RowKind.SOFT_BOUNDS, symbol).soft = True
    symbol.lower, symbol.upper = -np.inf, np.inf


def _functions_of_inputs(rows: list[Row], outputs: set[Symbol]) -> set[Symbol]:
    """Outputs that depend on nothing but the inputs of their own step."""
    found: set[Symbol] = set()
    while True:
        count = len(found)
        for row in rows:
            symbols = [symbol for symbol in row.symbols if symbol.role is not Role.PARAMETER]
            rest = [s for s in symbols if s.role is not Role.INPUT and s not in found]
            if len(rest) == 1 and rest[0] in outputs and len({s.step for s in symbols}) == 1:
                found.add(rest[0])
        if len(found) == count:
            return found


def relaxing_direction(symbol: Symbol, parts: Iterable[Part]) -> int:
    """1 if raising a variable relaxes all of its rows, -1 if lowering it does, and else 0."""
    rows = [part for part in parts if isinstance(part, Row)]
    if any(np.isfinite(row.lower) and np.isfinite(row.upper) for row in rows):
        return 0
    directions = set()
    for row in sorted(rows, key=lambda row: len(row.symbols)):
        if not (slope := linear_coefficient(row.body, symbol.placeholder)):
            return 0
        directions.add(1 if (slope > 0) == np.isfinite(row.lower) else -1)
        if len(directions) > 1:
            return 0
    return directions.pop() if directions else 0


def _is_own_slack(symbol: Symbol, parts: list[Part]) -> bool:
    """Whether a variable can grow without limit, and in doing so relaxes all of its rows."""
    if symbol.role is not Role.OTHER or np.isfinite([symbol.lower, symbol.upper]).all():
        return False
    direction = relaxing_direction(symbol, parts)
    return bool(direction) and np.isinf(symbol.upper if direction > 0 else symbol.lower)
