"""Solve without the limits that seldom bind, and check them afterwards."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from pyomo_ctg.errors import SolveError
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver, Solution
from pyomo_ctg.solvers.convex.backends import able_backends
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Parametric, Use
from pyomo_ctg.solvers.scaling import largest
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_MARGIN = 0.3  # of the range over which a row moved in the trials
_LARGE = 1000  # unknowns
_LEAST_TRIALS, _MOST_TRIALS = 4, 16  # the least must succeed before any row is left out


def _rows_in_reach(program: Program, trials: np.ndarray) -> np.ndarray:
    """The rows that came near a limit when the program was solved at some trial arguments."""
    solver, seen = MatrixSolver(program, _interior_first(program), diagnose=False), []
    for arguments in trials:
        with contextlib.suppress(SolveError):
            seen.append(program.activity(solver.primal_and_dual(arguments)[0]))
    if len(seen) < _LEAST_TRIALS:
        return np.ones(len(program.lower), bool)
    low, high = np.min(seen, axis=0), np.max(seen, axis=0)
    margin = _MARGIN * (high - low) + SOLVER_ACCURACY * (1 + np.abs(high))
    kept = (high + margin >= program.upper) | (low - margin <= program.lower)
    kept[program.owners] = True
    return kept | (program.lower == program.upper)


class ScreenedSolver(ParametricSolver):
    """An optimum without some rows is the true one if it obeys them. Otherwise all are used."""

    name, uses = "matrices", frozenset({Use.REFERENCE, Use.LABEL})

    def __init__(self, program: Program, kept: np.ndarray) -> None:
        self._program, self._kept = program, kept
        count = program.unknowns
        # Slacks whose rows are all gone stay at zero.
        is_used = (largest(program.rows[kept], axis=0) + largest(program.hessian, axis=0)) > 0
        is_used |= (largest(program.factors, axis=0) > 0) | (program.linear < 0)
        is_used[:count] |= program.floor != 0
        is_used[count:] = True
        self._columns = is_used
        reduced = program.part(kept, is_used)
        self._reduced = MatrixSolver(
            reduced, _interior_first(reduced)[:1], diagnose=False, repeatable=True
        )
        self.work = self._reduced.work

    @classmethod
    def accept(cls, problem: Parametric) -> ScreenedSolver | None:
        if (found := problem.convex) is None:
            return None
        return cls(found.program, _rows_in_reach(found.program, problem.typical[:_MOST_TRIALS]))

    def minimising_output(self) -> ScreenedSolver:
        return ScreenedSolver(self._program.minimising_output(0), self._kept)

    @functools.cached_property
    def _whole(self) -> MatrixSolver:
        return MatrixSolver(self._program, _interior_first(self._program), repeatable=True)

    def solve(self, arguments: np.ndarray) -> Solution:
        program, left_out = self._program, ~self._kept
        v, duals = np.zeros(len(program.linear)), np.zeros(len(program.lower))
        try:
            v[self._columns], duals[self._kept] = self._reduced.primal_and_dual(arguments)
        except SolveError:
            return self._whole.solve(arguments)
        activity = program.activity(v)
        if ((activity < program.lower) | (activity > program.upper))[left_out].any():
            return self._whole.solve(arguments)
        gradient = program.slope(v, duals)[program.unknowns :]
        return Solution(program.cost(v), program.outputs @ v + program.offsets, gradient)


def _interior_first(program: Program) -> list[str]:
    """On a large tree PIQP also solves LPs faster than the simplex method does."""
    order = able_backends(program)
    return sorted(order, key=lambda name: name != "piqp") if program.unknowns > _LARGE else order
