"""Put the cost in a form in which each stage is as convex as the whole."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from pyomo.core.util import quicksum
from pyomo.repn import generate_standard_repn

from pyomo_ctg.multistage.expressions import degree, hessian, is_semidefinite, linear_coefficient
from pyomo_ctg.multistage.stage import Role, Row, RowKind, Stage, Symbol, SymbolTable
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part, Summand
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.tolerances import SAME_VALUE
from pyomo_ctg.types import Expression

_FAR_APART = 1e4  # units; squared, they leave an eigenvalue half of its digits
Definitions = dict[Symbol, tuple[Row, Expression]]  # the equation of a variable, solved for it


@reading_pass(needs=Found.REPORTS, finds=Found.COSTS)
def inline_cost_variables(flat: FlatModel) -> None:
    """Replace variables that only carry cost, such as ``c[t] == x[t]**2``, by what they equal.

    Left in place, each would be a nonlinear equality, and so not convex.
    """
    inliner = _Inliner(flat)
    while definitions := _cost_definitions(flat, inliner.take_changed(), inliner.uses):
        inliner.inline(definitions)
    flat.set_aside(inliner.spent, "defines a cost, which is written out")
    flat.terms = inliner.terms()


class _Inliner:
    """Keeps the uses up to date, since a running cost takes as many rounds as there are steps."""

    def __init__(self, flat: FlatModel) -> None:
        self.uses = {symbol: dict.fromkeys(parts) for symbol, parts in flat.uses().items()}
        self.spent: set[Row] = set()
        self._flat, self._changed = flat, set(self.uses)
        self._successors: dict[Summand, list[Summand]] = {}

    def take_changed(self) -> set[Symbol]:
        """The symbols whose uses have changed since the last call."""
        changed, self._changed = self._changed, set()
        return changed

    def inline(self, definitions: Definitions) -> None:
        flat, values = self._flat, {symbol: value for symbol, (_, value) in definitions.items()}
        flat.account.meanings |= values
        for row, _ in definitions.values():
            self.spent.add(row)
            self._forget(row)
        for part in dict.fromkeys(part for symbol in values for part in self.uses[symbol]):
            self._forget(part)
            body = flat.table.fill(part.body, values)
            if isinstance(part, Row):
                flat.rewrite(part, body)
                self._note([part])
            else:
                self._successors[part] = flat.split(body)
                self._note(self._successors[part])
        for symbol, value in values.items():
            self._note(_bound_rows(flat, symbol, value))

    def terms(self) -> list[Summand]:
        """The cost, with what each term has become in its place."""
        pending, found = self._flat.terms[::-1], []
        while pending:
            if (term := pending.pop()) in self._successors:
                pending += self._successors[term][::-1]
            else:
                found.append(term)
        return found

    def _forget(self, part: Part) -> None:
        for symbol in part.symbols:
            del self.uses[symbol][part]
        self._changed.update(part.symbols)

    def _note(self, parts: Iterable[Part]) -> None:
        for part in parts:
            for symbol in part.symbols:
                self.uses[symbol][part] = None
            self._changed.update(part.symbols)


def _cost_definitions(
    flat: FlatModel, candidates: set[Symbol], uses: Mapping[Symbol, Iterable[Part]]
) -> Definitions:
    found: Definitions = {}
    taken = set()
    is_linear = functools.cache(lambda row: degree(row.body) <= 1)
    for symbol in sorted((s for s in candidates if s.role is Role.OTHER), key=lambda s: s.number):
        terms = [part for part in uses[symbol] if isinstance(part, Summand)]
        rows = [part for part in uses[symbol] if isinstance(part, Row) and part.is_equality]
        if symbol.integer or not terms or len(rows) != 1 or rows[0] in taken:
            continue
        (row,) = rows
        adds_up = symbol.time is None or all(s.role is Role.OTHER or s.is_data for s in row.symbols)
        if is_linear(row) and (np.isfinite(symbol.upper) or not adds_up):
            continue
        if symbol in flat.declared.here_and_now or any(degree(term.body) != 1 for term in terms):
            continue
        if slope := linear_coefficient(row.body, symbol.placeholder):
            found[symbol] = row, (row.upper - flat.table.fill(row.body, {symbol: 0.0})) / slope
            taken.add(row)
    return found


def _bound_rows(flat: FlatModel, symbol: Symbol, value: Expression) -> list[Row]:
    """The bounds of a variable that was written out, unless its definition implies them."""
    name = symbol.bounds_name
    lower = -np.inf if symbol.lower == -np.inf or _least(value) >= symbol.lower else symbol.lower
    upper = np.inf if symbol.upper == np.inf or -_least(-value) <= symbol.upper else symbol.upper
    if (lower, upper) != (symbol.lower, symbol.upper):
        flat.account.set_aside[name] = "follows from the definition"
    if np.isinf([lower, upper]).all():
        return []
    return [flat.add_row(name, symbol.path, value, lower, upper, RowKind.COST_BOUNDS, symbol)]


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
    units = _unit_curvature(matrix)
    matrix, slope = matrix * np.outer(units, units), slope * units
    point = -np.linalg.pinv(matrix) @ slope
    if np.abs(matrix @ point + slope).max(initial=0) > SAME_VALUE * np.abs(slope).max(initial=0):
        return -np.inf
    return float(form.constant + slope @ point / 2) + SAME_VALUE * abs(form.constant)


def _unit_curvature(matrix: np.ndarray) -> np.ndarray:
    """Units in which a Hessian has ones on its diagonal, so that its rank can be told."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    return 1 / np.where(sizes > 0, sizes, 1.0)


@reading_pass(needs=Found.STAGES, before=Found.EPIGRAPHS)
def rebalance(flat: FlatModel) -> None:
    """Move curvature to a stage that needs it from the stage before. The sum is unchanged.

    A move penalty written out as u[t]**2 - 2*u[t]*u[t-1] + u[t-1]**2 is split by time into
    parts of which none is convex.
    """
    for earlier, stage in zip(flat.stages[-3::-1], flat.stages[-2::-1]):
        if (lacking := _lacking_curvature(stage, flat.table)) is not None:
            remaining = earlier.cost - lacking
            if is_semidefinite(_own_hessian(remaining, earlier, flat.table)):
                stage.cost, earlier.cost = stage.cost + lacking, remaining


def _lacking_curvature(stage: Stage, table: SymbolTable) -> Expression | None:
    """The least quadratic in the incoming values that makes a stage's cost convex, if it is not."""
    if degree(stage.cost) != 2 or any(s.role is Role.UNCERTAIN for s in table.inside(stage.cost)):
        return None
    variables, matrix = hessian(stage.cost)
    units = _unit_curvature(matrix)
    matrix *= np.outer(units, units)
    passed = np.array([table.inside(v)[0] in stage.incoming for v in variables], dtype=bool)
    own, coupling = matrix[np.ix_(~passed, ~passed)], matrix[np.ix_(passed, ~passed)]
    if is_semidefinite(matrix) or not is_semidefinite(own) or not coupling.any():
        return None
    schur = matrix[np.ix_(passed, passed)] - coupling @ np.linalg.pinv(own) @ coupling.T
    return _negative_part(schur, list(itertools.compress(variables, passed)), units[passed])


def _negative_part(
    matrix: np.ndarray, variables: list[Expression], units: np.ndarray
) -> Expression:
    """The sum of squares that cancels the negative eigenvalues of a Hessian in these units."""
    # It is part of the fingerprint, so it is found in the user's units unless they drown one.
    if units.max(initial=0) < _FAR_APART * units.min(initial=np.inf):
        matrix, units = matrix / np.outer(units, units), np.ones(len(units))
    sizes, directions = np.linalg.eigh(matrix)
    return quicksum(
        -float(size) / 2 * quicksum(float(a) * v for a, v in zip(direction, variables)) ** 2
        for size, direction in zip(sizes, directions.T / units)
        if size < 0
    )


def _own_hessian(cost: Expression, stage: Stage, table: SymbolTable) -> np.ndarray:
    return hessian(table.fill(cost, dict.fromkeys(stage.incoming, 0.0)))[1]
