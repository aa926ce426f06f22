"""A function whose values follow from a model's equations, in CasADi."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi
import numpy as np
from scipy import optimize

from pyomo_ctg.errors import SolveError
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.multistage.stage import Row, Symbol, SymbolTable
from pyomo_ctg.multistage.translation import to_casadi
from pyomo_ctg.programs.nonlinear import constant
from pyomo_ctg.tolerances import NEGLIGIBLE, SOLVER_ACCURACY, TINY
from pyomo_ctg.types import Expression, Pair

Block = tuple[list[Row], list[Symbol]]  # equations, and the variables that they determine
_LEAST_UNIT = 1e-3  # of a variable's value, or its rounding would keep Newton's method from ending


@dataclass(frozen=True)
class Implicit:
    """``equations`` takes the unknowns and a point, and gives their residuals and the values."""

    equations: casadi.Function
    start: np.ndarray  # of the unknowns
    units: np.ndarray

    @classmethod
    @keep_interrupts()
    def of(
        cls,
        table: SymbolTable,
        blocks: Sequence[Block],
        values: Sequence[Expression],
        given: Callable[[Symbol], Expression],
        size: int,
        spans: Mapping[str, tuple[float, float]],
    ) -> Implicit:
        """``given`` puts a number or one of ``size`` spares in place of a symbol of no block.

        A variable that one linear equation gives is written out, so an explicit step has no
        unknowns.
        """
        symbols = [symbol for _, variables in blocks for symbol in variables]
        written = [row.body - row.upper for rows, _ in blocks for row in rows] + list(values)
        others = {s for own in written for s in table.inside(own)} - set(symbols)
        replaced = {symbol: given(symbol) for symbol in others}
        v, column = to_casadi(
            [table.fill(own, replaced) for own in written],
            [*(symbol.placeholder for symbol in symbols), *map(table.spare, range(size))],
        )
        column, kept, first = column.elements(), list[int](), 0
        explicit, meanings = [], []
        for _, variables in blocks:
            own, slope = v[first], casadi.jacobian(column[first], v[first])
            if len(variables) == 1 and not casadi.depends_on(slope, own):
                explicit.append(own)
                meanings.append(-casadi.substitute(column[first], own, 0.0) / slope)
            else:
                kept += range(first, first + len(variables))
            first += len(variables)
        results = [_column([column[i] for i in kept]), _column(column[first:])]
        if explicit:
            results = casadi.substitute_inplace(explicit, meanings, results, False)[1]
        arguments = [_column([v[i] for i in kept]), v[first:]]
        ranges = [spans.get(symbols[i].series, (0.0, abs(symbols[i].value or 1.0))) for i in kept]
        starts = [symbols[i].value for i in kept]
        return cls(
            casadi.Function("equations", arguments, results),
            np.array([own[0] if start is None else start for start, own in zip(starts, ranges)]),
            np.array(
                [max(own[1], _LEAST_UNIT * abs(start or 0)) for start, own in zip(starts, ranges)]
            ),
        )

    @classmethod
    def affine(cls, matrix: np.ndarray, offset: np.ndarray) -> Implicit:
        point, nothing = casadi.SX.sym("point", matrix.shape[1]), casadi.SX(0, 1)
        values = casadi.densify(constant(matrix) @ point + constant(offset[:, None]))
        equations = casadi.Function("equations", [nothing, point], [nothing, values])
        return cls(equations, np.zeros(0), np.zeros(0))

    def symbolic(self) -> list[casadi.SX]:
        """The unknowns, the point, the residuals and the values."""
        arguments = [casadi.SX.sym("v", self.equations.size1_in(i)) for i in range(2)]
        return [*arguments, *self.equations(*arguments)]

    def is_affine(self, count: int) -> bool:
        """In the first ``count`` entries of the point."""
        unknowns, point, *results = self.symbolic()
        return casadi.is_linear(casadi.vertcat(*results), casadi.vertcat(unknowns, point[:count]))

    @functools.cached_property
    def _with_slopes(self) -> casadi.Function:
        """The residuals and the values in one column, with its slopes in both arguments."""
        unknowns, point, *results = self.symbolic()
        column = casadi.vertcat(*results)
        slopes = casadi.jacobian(column, casadi.vertcat(unknowns, point))
        return casadi.Function("with_slopes", [unknowns, point], [column, slopes])

    @keep_interrupts()
    def solution(self, point: np.ndarray) -> np.ndarray:
        """The unknowns at a point."""
        if not (count := len(self.start)):
            return self.start

        def residuals(change: np.ndarray, sizes: np.ndarray) -> Pair:
            left, slopes = (
                a.full() for a in self._with_slopes(self.start + self.units * change, point)
            )
            return left[:count, 0] / sizes, slopes[:count, :count] * self.units / sizes[:, None]

        sizes = np.abs(residuals(np.zeros(count), np.ones(count))[1]).max(axis=1) + TINY
        found = optimize.root(residuals, np.zeros(count), (sizes,), jac=True, tol=NEGLIGIBLE)
        if not np.abs(found.fun).max() <= SOLVER_ACCURACY:
            raise SolveError("its equations could not be solved")
        return self.start + self.units * found.x

    @keep_interrupts()
    def at(self, point: np.ndarray) -> Pair:
        """The values, and their slopes in the point."""
        count = len(self.start)
        values, slopes = (own.full() for own in self._with_slopes(self.solution(point), point))
        try:
            moved = np.linalg.solve(slopes[:count, :count], slopes[:count, count:])
        except np.linalg.LinAlgError:
            raise SolveError("its equations are singular") from None
        found = values[count:, 0], slopes[count:, count:] - slopes[count:, :count] @ moved
        if not all(np.isfinite(own).all() for own in found):
            raise SolveError("a value or a slope is not finite")
        return found


def _column(entries: Sequence[casadi.SX]) -> casadi.SX:
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *entries))
