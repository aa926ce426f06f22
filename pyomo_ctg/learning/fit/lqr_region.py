"""The LQR region: where no inequality of the tail binds, so that the move is the LQR's."""

from __future__ import annotations

import dataclasses

import daqp
import numpy as np
from scipy import sparse

from pyomo_ctg.errors import SolveError
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.scaling import largest, spreads
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SOLVER_ACCURACY, SOLVER_INFINITY, TINY

_MOST_POINTS = 2000  # faces, and samples to check them at; more add only time
_ON_A_FACE = 1e-3  # in widths of the samples: so far outside, a sample still counts as inside
_LEAST_REACH = 1e-7  # of its terms: a limit that the state moves by less is no face
_CURVATURE = 1e-5  # of a linear cost with a slope of one
_FEASIBLE = 1e-7  # tighter than the room that each face is given


def lqr_region(prior: TailPrior, solved: Samples, tail: Program | None) -> Cuts | None:
    """Half-spaces, each at most zero throughout the region. None if no sample lies in it."""
    is_inside = prior.in_lqr_region(solved)
    if prior.floor != 0 or not is_inside.any():
        return None
    # The remainder r is a squared distance, so its root is convex. The root's tangent reaches zero
    # twice as far from a sample as the tangent of r does, and ends on the region's own faces.
    outside = solved[~is_inside]
    values, gradients = prior.remainders(outside)
    faces = Cuts.tangents(
        outside.points, np.where(outside.violations > 0, 1, 2) * values, gradients
    )
    faces = faces[np.argsort(values)[:_MOST_POINTS]]
    inside = solved.points[is_inside]
    if tail is not None:
        exact = _linear_faces(tail, inside.mean(axis=0), np.ptp(solved.points, axis=0))
        # They fail this test if the optimum is not unique, and then say nothing.
        if len(exact) and np.mean(exact(inside) <= _ON_A_FACE) > 0.5:
            faces = faces | exact
    # Rounding, or a limit that the penalty gives up, may have put a face inside.
    excess = (inside[:_MOST_POINTS] @ faces.slopes.T + faces.intercepts).max(axis=0, initial=0.0)
    return Cuts(faces.slopes, faces.intercepts - excess)


def _linear_faces(tail: Program, centre: np.ndarray, widths: np.ndarray) -> Cuts:
    """Without inequalities the optimum is affine in the state, so each linear limit is a face."""
    count, size, equal = tail.unknowns, len(tail.linear), tail.lower == tail.upper
    is_set = (largest(tail.rows[equal], axis=0) > 0) | (tail.hessian.diagonal() > 0)
    is_set[count:] = True
    is_slack = ~is_set & (tail.linear > 0) & np.append(tail.floor == 0, np.zeros(len(centre), bool))
    plain = dataclasses.replace(
        tail,
        factors=sparse.csr_matrix((0, size)),
        owners=np.zeros(0, int),
        floor=np.full(count, -np.inf),
        ceiling=np.full(count, np.inf),
    )
    solver = MatrixSolver(plain.part(equal, is_set), diagnose=False)
    widths = np.where(widths > 0, widths, 1.0)
    optima = np.zeros((size, len(centre) + 1))
    try:
        for column, point in enumerate([*(centre + np.diag(widths)), centre]):
            optima[is_set, column] = solver.primal_and_dual(point)[0]
    except SolveError:
        return Cuts.zero(len(centre), 0)

    limits = tail.with_rows(sparse.eye(count, size), tail.floor, tail.ceiling)
    is_usable = (limits.lower < limits.upper) & (abs(limits.rows) @ ~(is_set | is_slack) == 0)
    is_usable[tail.owners] = False
    activity = limits.rows[is_usable] @ optima
    slopes = (activity[:, :-1] - activity[:, -1:]) / widths
    intercepts = activity[:, -1] - slopes @ centre
    slopes = np.vstack([slopes, -slopes])
    intercepts = np.r_[intercepts - limits.upper[is_usable], limits.lower[is_usable] - intercepts]
    reach, sizes = np.abs(slopes) @ widths, abs(limits.rows[is_usable]) @ spreads(tail)
    kept = (
        np.isfinite(intercepts)
        & (reach > _LEAST_REACH * np.tile(sizes, 2))
        & (slopes @ centre + intercepts + reach > 0)
    )
    return Cuts(slopes[kept] / reach[kept, None], intercepts[kept] / reach[kept])


def furthest_points(
    region: Cuts, directions: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each direction, the point of the region within a box that lies furthest along it."""
    norms = np.linalg.norm(region.slopes, axis=1) + TINY
    faces = region.slopes / norms[:, None]
    upper = np.append(high, SOLVER_ACCURACY - region.intercepts / norms)
    lower = np.append(low, np.full(len(faces), -SOLVER_INFINITY))
    # So slight a curvature leaves the optimum at a vertex, and lets a fast QP solver find it.
    curvature, points = _CURVATURE * np.eye(len(low)), []
    for direction in directions:
        linear = -direction / (np.linalg.norm(direction) + TINY)
        point, _, flag, _ = daqp.solve(curvature, linear, faces, upper, lower, primal_tol=_FEASIBLE)
        points.append(point if flag == 1 else np.where(direction > 0, high, low))
    return np.array(points)
