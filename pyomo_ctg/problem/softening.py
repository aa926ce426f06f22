"""Decide which limits get a slack."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_ctg.problem.expressions import degree, linear_coefficient
from pyomo_ctg.problem.snapshot import Draft
from pyomo_ctg.problem.stage import Role, Row, Symbol, Term
from pyomo_ctg.problem.structure import determine


def determined_variables(draft: Draft, rows: list[Row], roles: set[Role]) -> set[Symbol]:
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


def soften(draft: Draft) -> None:
    """Mark the soft rows, and turn the bounds of states and linear outputs into soft rows.

    Other bounds stay hard. They are limits of a decision, or keep a nonlinear equation in its
    domain, and a slack on a user's own slack could make the cost unbounded.
    """
    linear = [row for row in draft.equalities() if degree(row.body) <= 1]
    outputs = determined_variables(draft, linear, {Role.OTHER})
    on_inputs = _functions_of_inputs(linear, outputs)
    uses = draft.uses()

    def limits_inputs(symbols: list[Symbol]) -> bool:
        unknowns = [symbol for symbol in symbols if symbol.role is not Role.PARAMETER]
        steps = {symbol.step for symbol in unknowns}
        return len(steps) == 1 and all(s.role is Role.INPUT or s in on_inputs for s in unknowns)

    for row in draft.rows:
        row.soft = not (
            row.is_equality
            or limits_inputs(row.symbols)
            or any(_is_own_slack(symbol, uses[symbol]) for symbol in row.symbols)
        )
    for symbol in draft.table.symbols:
        is_limited = (symbol.role is Role.STATE and symbol.step >= 0) or (
            symbol in outputs and symbol not in on_inputs
        )
        if is_limited and uses[symbol] and np.isfinite([symbol.lower, symbol.upper]).any():
            *above, (last, index) = symbol.path
            name, path = f"{symbol.name} (bounds)", (*above, (f"{last}_bounds", index))
            draft.add_row(name, path, symbol.placeholder, symbol.lower, symbol.upper).soft = True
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


def _is_own_slack(symbol: Symbol, parts: list[Row | Term]) -> bool:
    """Whether a variable can grow without limit, and in doing so relaxes all of its rows."""
    if symbol.role is not Role.OTHER:
        return False
    directions = set()
    for row in parts:
        if isinstance(row, Row):
            slope = linear_coefficient(row.body, symbol.placeholder)
            if not slope or np.isfinite([row.lower, row.upper]).all():
                return False
            directions.add((slope > 0) == np.isfinite(row.lower))
    if len(directions) != 1:
        return False
    return not np.isfinite(symbol.upper if directions.pop() else symbol.lower)
