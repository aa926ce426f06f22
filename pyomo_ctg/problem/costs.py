"""Put the cost in a form in which each stage is as convex as the whole."""

from __future__ import annotations

import numpy as np
from pyomo.core.util import quicksum
from pyomo.repn import generate_standard_repn

from pyomo_ctg.problem.expressions import (
    Expression,
    degree,
    hessian,
    is_semidefinite,
    linear_coefficient,
)
from pyomo_ctg.problem.snapshot import Draft
from pyomo_ctg.problem.stage import Role, Row, Stage, Symbol, SymbolTable, Term


def inline_cost_variables(draft: Draft) -> None:
    """Replace variables that only carry cost, such as ``c[t] == x[t]**2``, by what they equal.

    Left in place, each would be a nonlinear equality, and so not convex.
    """
    while definitions := _cost_definitions(draft):
        values = {symbol: value for symbol, (_, value) in definitions.items()}
        spent = {row for row, _ in definitions.values()}
        draft.rows = [row for row in draft.rows if row not in spent]
        for row in draft.rows:
            if any(symbol in values for symbol in row.symbols):
                row.body = draft.table.fill(row.body, values)
                row.symbols = draft.table.inside(row.body)
        for symbol, value in values.items():
            lower = -np.inf if _least(value) >= symbol.lower - 1e-9 else symbol.lower
            upper = np.inf if -_least(-value) <= symbol.upper + 1e-9 else symbol.upper
            if np.isfinite([lower, upper]).any():
                draft.add_row(f"{symbol.name} (bounds)", symbol.path, value, lower, upper)
        draft.set_cost(quicksum(draft.table.fill(term.body, values) for term in draft.terms))


def _cost_definitions(draft: Draft) -> dict[Symbol, tuple[Row, Expression]]:
    found: dict[Symbol, tuple[Row, Expression]] = {}
    uses = draft.uses()
    taken = set()
    for symbol in draft.with_role(Role.OTHER):
        terms = [part for part in uses[symbol] if isinstance(part, Term)]
        rows = [part for part in uses[symbol] if isinstance(part, Row) and part.is_equality]
        if symbol.integer or not terms or len(rows) != 1 or rows[0] in taken:
            continue
        (row,) = rows
        slope = linear_coefficient(row.body, symbol.placeholder)
        adds_up = symbol.time is None or all(s.role is Role.OTHER for s in row.unknowns)
        linear = degree(row.body) <= 1
        if slope and (adds_up or not linear) and all(degree(term.body) == 1 for term in terms):
            if linear and np.isfinite(symbol.upper):
                continue
            found[symbol] = row, (row.upper - draft.table.fill(row.body, {symbol: 0.0})) / slope
            taken.add(row)
    return found


def _least(expression: Expression) -> float:
    """The minimum of a convex quadratic over all space; minus infinity for anything else."""
    if degree(expression) > 2:
        return -np.inf
    variables, matrix = hessian(expression)
    form = generate_standard_repn(expression)
    slopes = {id(variable): a for variable, a in zip(form.linear_vars, form.linear_coefs)}
    slope = np.array([slopes.pop(id(variable), 0.0) for variable in variables])
    if slopes or not is_semidefinite(matrix):
        return -np.inf
    point = -np.linalg.pinv(matrix) @ slope
    if not np.allclose(matrix @ point, -slope):
        return -np.inf
    return float(form.constant + slope @ point / 2) + 1e-12 * abs(form.constant)


def rebalance(stages: list[Stage], table: SymbolTable) -> None:
    """Move curvature to a stage that needs it from the stage before. The sum is unchanged.

    A move penalty written out as u[t]**2 - 2*u[t]*u[t-1] + u[t-1]**2 is split by time into
    parts of which none is convex.
    """
    for earlier, stage in zip(stages[-3::-1], stages[-2::-1]):
        if degree(stage.cost) != 2 or any(
            symbol.role is Role.UNCERTAIN for symbol in table.inside(stage.cost)
        ):
            continue
        variables, matrix = hessian(stage.cost)
        passed = np.array([table.inside(v)[0] in stage.incoming for v in variables], dtype=bool)
        own = matrix[np.ix_(~passed, ~passed)]
        if is_semidefinite(matrix) or not is_semidefinite(own):
            continue
        coupling = matrix[np.ix_(passed, ~passed)]
        spare = matrix[np.ix_(passed, passed)] - coupling @ np.linalg.pinv(own) @ coupling.T
        carried = [variable for variable, is_passed in zip(variables, passed) if is_passed]
        sizes, directions = np.linalg.eigh(spare)
        loan = quicksum(
            -float(size) / 2 * quicksum(float(a) * v for a, v in zip(direction, carried)) ** 2
            for size, direction in zip(sizes, directions.T)
            if size < 0
        )
        remaining = earlier.cost - loan
        if coupling.any() and is_semidefinite(_own_hessian(remaining, earlier, table)):
            stage.cost, earlier.cost = stage.cost + loan, remaining


def _own_hessian(cost: Expression, stage: Stage, table: SymbolTable) -> np.ndarray:
    return hessian(table.fill(cost, dict.fromkeys(stage.incoming, 0.0)))[1]
