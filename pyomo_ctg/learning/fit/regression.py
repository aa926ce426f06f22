"""The convex function closest to a table of values, as one cut per point.

It solves, in units scaled to [0, 1],

    minimise  sum (v[i] - values[i])^2 + weight * sum |g[i] - gradients[i]|^2
    such that v[j] >= v[i] + g[i] @ (x[j] - x[i])  for every pair i, j.

Of the m^2 pairs only those that are broken enter the problem. Without gradients the values leave
each g[i] some freedom, and a tiny weight settles it near the slope through the neighbours.
"""

from __future__ import annotations

import daqp
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.surrogates.cuts import Cuts

_TOLERANCE = 1e-7  # by which a cut may pass a value, of the values' range
_FREE = 1e-7  # the weight on a slope that is not given
_MOST_ROUNDS = 40  # of adding broken pairs; what is left is lowered away
_BLOCK = 256  # cuts that are checked at once, to keep memory flat
_FLAT = 1e-8  # relative: neighbours that spread less along a direction give no slope there
_FEASIBLE = 1e-9  # well within that tolerance


def fit_convex(points: np.ndarray, values: np.ndarray, gradients: np.ndarray | None = None) -> Cuts:
    """An entry of ``gradients`` that is NaN leaves that slope free."""
    corner, widths = points.min(axis=0), np.ptp(points, axis=0)
    widths[widths == 0] = 1.0
    least, height = values.min(), np.ptp(values) or 1.0
    x, y = (points - corner) / widths, (values - least) / height
    neighbours = KDTree(x).query(x, range(1, min(2 * x.shape[1] + 2, len(x)) + 1))[1]
    if gradients is None:
        wanted = _local_slopes(x, y, neighbours)
        slopes = _supporting_slopes(x, y, wanted)
        if slopes is None:
            y, slopes = _closest_convex(x, y, wanted, _FREE, neighbours)
    else:
        # The move depends on the gradients alone, so they count for more than the values.
        y, slopes = _closest_convex(x, y, gradients * widths / height, 1.0, neighbours)
    return Cuts.tangents(points, least + height * y, slopes * height / widths)


def overshoot(points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> float:
    """How far a tangent rises above another sample. For a convex function it is zero."""
    return float(np.max(Cuts.tangents(points, values, gradients)(points) - values, initial=0.0))


def _local_slopes(x: np.ndarray, y: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    steps, rises = x[neighbours] - x[:, None], y[neighbours] - y[:, None]
    return (np.linalg.pinv(steps, rcond=_FLAT) @ rises[..., None])[..., 0]


def _supporting_slopes(x: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """If the values are convex already, each point is a small problem of its own. Else None."""
    slopes, identity = np.empty_like(wanted), np.eye(x.shape[1])
    for i in range(len(x)):
        steps, rises = np.ascontiguousarray(x - x[i]), y - y[i] + _TOLERANCE / 10
        slopes[i], _, flag, _ = daqp.solve(identity, -wanted[i], steps, rises, primal_tol=_FEASIBLE)
        if flag != 1:
            return None
    return slopes


def _closest_convex(
    x: np.ndarray, y: np.ndarray, wanted: np.ndarray, weight: float, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = len(x)
    pairs = np.column_stack([np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    weights = np.append(np.ones(count), np.where(np.isnan(wanted), _FREE, weight))
    wanted = np.nan_to_num(wanted)
    for _ in range(_MOST_ROUNDS):
        program = _program(x, pairs, weights, np.append(y, wanted))
        solver = MatrixSolver(program, ["piqp", "clarabel"], diagnose=False)
        solution = solver.primal_and_dual(np.zeros(0))[0]
        fitted, slopes = solution[:count], solution[count:].reshape(x.shape)
        broken, excess = _broken_pairs(x, fitted, slopes)
        larger = np.unique(np.vstack([pairs, broken]), axis=0)
        if len(larger) == len(pairs) or excess.max() <= 10 * _TOLERANCE:
            break
        pairs = larger
    return fitted - excess, slopes


def _broken_pairs(
    x: np.ndarray, fitted: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cut the few points that it overshoots most, and its largest overshoot."""
    pairs, largest = [], []
    most = min(x.shape[1] + 2, len(x))
    for first in range(0, len(x), _BLOCK):
        own = np.arange(first, min(first + _BLOCK, len(x)))
        intercepts = fitted[own] - np.sum(slopes[own] * x[own], axis=1)
        excess = slopes[own] @ x.T + intercepts[:, None] - fitted
        worst = np.argpartition(excess, -most, axis=1)[:, -most:]
        cuts, ranks = np.nonzero(np.take_along_axis(excess, worst, axis=1) > _TOLERANCE)
        pairs.append(np.column_stack([own[cuts], worst[cuts, ranks]]))
        largest.append(excess.max(axis=1))
    return np.vstack(pairs), np.concatenate(largest)


def _program(x: np.ndarray, pairs: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> Program:
    (count, size), (cut, point), total = x.shape, pairs.T, len(targets)
    columns = np.column_stack([cut, point, count + size * cut[:, None] + np.arange(size)])
    entries = np.column_stack([np.ones(len(pairs)), -np.ones(len(pairs)), x[point] - x[cut]])
    starts = np.arange(len(pairs) + 1) * (size + 2)
    nothing = sparse.csr_matrix((0, total))
    return Program(
        hessian=sparse.diags(weights, format="csr"),
        linear=-weights * targets,
        constant=0.0,
        rows=sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(pairs), total)),
        lower=np.full(len(pairs), -np.inf),
        upper=np.zeros(len(pairs)),
        factors=nothing,
        owners=np.zeros(0, int),
        floor=np.full(total, -np.inf),
        ceiling=np.full(total, np.inf),
        outputs=nothing,
        offsets=np.zeros(0),
        centre=np.zeros(total),
        spread=np.ones(total),
    )
