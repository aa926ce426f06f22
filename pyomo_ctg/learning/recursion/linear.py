"""A linear stage that ends in cuts. New cuts cost next to nothing to put in."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from pyomo_ctg.errors import InfeasibleError
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver, Solution, Solutions
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.simplex.batches import OpenEndedLP
from pyomo_ctg.solvers.simplex.layout import CutTables, fits
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts

_ENTRIES_PER_WORK = 100  # of the tableau


class LinearEnd:
    """It holds only arrays, so that it can be sent to a worker."""

    def __init__(self, lookahead: Lookahead, *, only_violation: bool) -> None:
        self.program, values = lookahead.open_ended(only_violation=only_violation)
        reads, shifts = lookahead.leaf_states(self.program)
        width, leaves = len(self.program.linear) + 1, len(values)
        states = np.column_stack([reads.toarray(), shifts]).reshape(leaves, -1, width)
        # For each leaf, its state and then its value, from [v, 1].
        self.maps = np.hstack([states, (values[:, None] == np.arange(width))[:, None]])
        is_small = fits(self.program, leaves, self.maps.shape[1] + 1) and jit.works()
        self.simplex = OpenEndedLP(self.program, self.maps) if is_small else None

    def solver(self, tail: Approximation) -> ParametricSolver:
        value, quadratic, domain = tail.value, tail.quadratic, tail.domain
        assert isinstance(value, Cuts)
        slopes = np.vstack([value.slopes + quadratic.linear, domain.slopes])
        on_value = np.repeat([-1.0, 0.0], [len(value), len(domain)])
        intercepts = np.append(value.intercepts + quadratic.constant, domain.intercepts)
        return _WithCuts(self, np.column_stack([slopes, on_value]), intercepts)


class _WithCuts(ParametricSolver):
    """HiGHS takes a stage that is too large for the simplex kernel, or on which that fails."""

    name = "simplex"

    def __init__(self, end: LinearEnd, slopes: np.ndarray, intercepts: np.ndarray) -> None:
        self._end, self._slopes, self._intercepts = end, slopes, intercepts
        rows = len(end.program.lower) + end.maps[..., 0].size
        self.work = 1 + rows * (rows + len(end.program.linear)) // _ENTRIES_PER_WORK

    def __getstate__(self) -> dict[str, object]:
        return {key: own for key, own in vars(self).items() if key not in ("_tables", "_general")}

    @functools.cached_property
    def _tables(self) -> CutTables:
        assert self._end.simplex is not None
        return self._end.simplex.tables(self._slopes, self._intercepts)

    @functools.cached_property
    def _general(self) -> MatrixSolver:
        program: Program = self._end.program
        slopes = sparse.csr_matrix(self._slopes)
        for own in self._end.maps:
            upper = -self._intercepts - self._slopes @ own[:, -1]
            rows = slopes @ sparse.csr_matrix(own[:, :-1])
            program = program.with_rows(rows, np.full(len(upper), -np.inf), upper)
        return MatrixSolver(program)

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        if self._end.simplex is None:
            return self._general.solve_many(arguments)
        found = self._end.simplex.solve(self._tables, arguments)
        return Solutions(
            np.where(found.costs < np.inf, found.costs, np.nan), found.outputs, found.gradients
        )

    def solve(self, arguments: np.ndarray) -> Solution:
        if self._end.simplex is not None:
            cost, conflict, gradient, outputs = (
                own[0] for own in self._end.simplex.solve(self._tables, arguments[None])
            )
            if cost == np.inf:
                raise InfeasibleError.naming("of a stage", conflict, gradient)
            if not np.isnan(cost):
                return Solution(cost, outputs, gradient)
        return self._general.solve(arguments)
