"""Many points at which to solve, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.columns import Columns
from pyomo_ctg.errors import InfeasibleError, SolveError
from pyomo_ctg.solvers.base import ParametricSolver


@dataclass(frozen=True, eq=False)
class Queries(Columns):
    points: np.ndarray
    restarts: np.ndarray  # for a local solver to begin from; NaN for its own start

    @classmethod
    def at(cls, points: np.ndarray, restart_size: int = 0) -> Queries:
        return cls(points, np.full((len(points), restart_size), np.nan))


@dataclass(frozen=True, eq=False)
class Answers(Columns):
    """A failure is all NaN.

    An infeasible point has an infinite cost, and a feasibility cut as its violation and gradient.
    """

    costs: np.ndarray
    violations: np.ndarray
    moves: np.ndarray
    gradients: np.ndarray
    restarts: np.ndarray

    @classmethod
    def failed(cls, queries: Queries, moves: int) -> Answers:
        count = len(queries)
        shapes = count, count, (count, moves), queries.points.shape, queries.restarts.shape
        return cls(*(np.full(shape, np.nan) for shape in shapes))


def answer(solver: ParametricSolver, queries: Queries, moves: int = 0) -> Answers:
    """The solver's outputs are the violation, and then the moves."""
    found = Answers.failed(queries, moves)
    if (many := solver.solve_many(queries.points)) is not None:
        found.costs[:], found.gradients[:] = many.costs, many.gradients
        found.violations[:], found.moves[:] = many.outputs[:, 0], many.outputs[:, 1:][:, :moves]
    for i in np.flatnonzero(np.isnan(found.costs)):
        point, restart = queries.points[i], queries.restarts[i]
        try:
            is_given = not np.isnan(restart).all()
            solution = solver.solve_from(point, restart) if is_given else solver.solve(point)
        except InfeasibleError as error:
            if error.cut is not None:
                found.costs[i], found.violations[i], found.gradients[i] = np.inf, *error.cut
        except SolveError:
            pass
        else:
            found.costs[i], found.gradients[i] = solution.cost, solution.gradient
            found.violations[i], found.moves[i] = solution.outputs[0], solution.outputs[1:][:moves]
            found.restarts[i] = solution.restart if len(restart) else ()
    return found
