"""Reduce many rows to a few weighted branches with the same mean and covariance."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from pyomo_ctg.programs.curvature import square_root
from pyomo_ctg.types import Pair

_TAIL = 0.02  # of the rows, which an outer branch stands for when no coverage is asked for
_INNER = 4  # branches beside those, unless it takes more to span the members
_MOST_OUTER = 64
_DIRECTIONS = 2000  # in which a limit may lie
_ROUNDS = 30  # of k-means, and of the search for the outer branches
_MOST_ROWS = 20_000  # that k-means looks at


def branches_of(rows: np.ndarray, count: int | None, coverage: float | None) -> Pair:
    """The values and the weights. Rows that take only a few values are kept as they are."""
    mean = rows.mean(axis=0)
    root = square_root(np.atleast_2d(np.cov(rows.T, bias=True)))
    size, (distinct, counts) = len(root), np.unique(rows, axis=0, return_counts=True)
    if len(distinct) <= (count or usual_count(size, coverage)) and (coverage is None or not size):
        return distinct, counts / len(rows)
    if not size:
        return mean[None], np.ones(1)
    # Where the covariance is the identity, no unit and no correlation matters.
    units = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), np.inf)
    white = ((rows - mean) / units) @ np.linalg.pinv(root / units)
    count = count or usual_count(size, coverage)
    if coverage is None:
        points, weights = _with_tails(white, root / units, count)
    else:
        points, weights = _covering(white, count, coverage)
    values = mean + points @ root
    order = np.lexsort(values.T[::-1])
    return values[order], weights[order]


def usual_count(size: int, coverage: float | None) -> int:
    if coverage is None:
        return 2 * size + max(_INNER + (size == 1), size + 1)
    return _corners(size) + (3 if size == 1 else 1)


def _corners(size: int) -> int:
    """As many as the faces and corners of a cube, which come close to a ball."""
    return 2 if size == 1 else max(min(2 * size + 2**size, _MOST_OUTER), 2 * size)


def _with_tails(white: np.ndarray, axes: np.ndarray, count: int) -> Pair:
    """The means of each member's two tails, and k-means of the rest, spread to the covariance."""
    size, along = white.shape[1], white @ np.hstack([axes, -axes])
    along = along[:, along.any(axis=0)]
    tails = np.zeros((len(white), 0), bool)
    if count > along.shape[1] + size:
        edges = np.quantile(along, 1 - _TAIL, axis=0, method="higher")
        is_beyond = (along >= edges) & (np.mean(along >= edges, axis=0) < 0.25)
        furthest = np.where(is_beyond, along, -np.inf).argmax(axis=1)
        tails = is_beyond & (furthest[:, None] == np.arange(along.shape[1]))
        tails = tails[:, tails.any(axis=0)]
    outer, shares = tails.T @ white / tails.sum(axis=0)[:, None], tails.mean(axis=0)
    rest = white[~tails.any(axis=1)]
    inner, weights = _clusters(rest, count - len(outer))
    weights, centre = weights * (1 - shares.sum()), weights @ inner
    fixed = np.vstack([outer, centre])
    wanted = np.eye(size) - (fixed.T * np.append(shares, weights.sum())) @ fixed
    spread = ((inner - centre).T * weights) @ (inner - centre)
    inner = centre + (inner - centre) @ _power(spread, -0.5) @ _power(wanted, 0.5)
    return np.vstack([outer, inner]), np.append(shares, weights)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, directions = np.linalg.eigh(matrix)
    is_kept = values > 1e-10
    return (directions[:, is_kept] * values[is_kept] ** exponent) @ directions[:, is_kept].T


def _clusters(rows: np.ndarray, count: int) -> Pair:
    """K-means, from clusters that are found by splitting the widest. Each centre is a mean."""
    sample = rows[:: 1 + len(rows) // _MOST_ROWS]
    groups = [sample]
    while len(groups) < count:
        widest = int(np.argmax([len(own) * own.var(axis=0).sum() for own in groups]))
        own = groups[widest] - groups[widest].mean(axis=0)
        is_above = own @ np.linalg.eigh(own.T @ own)[1][:, -1] > 0
        if is_above.all() or not is_above.any():
            break
        groups[widest : widest + 1] = groups[widest][is_above], groups[widest][~is_above]
    centres = np.array([own.mean(axis=0) for own in groups])
    for own in [sample] * _ROUNDS + [rows]:
        members = _nearest(own, centres)[:, None] == np.arange(len(centres))
        members = members[:, members.any(axis=0)]
        centres = members.T @ own / members.sum(axis=0)[:, None]
    return centres, members.mean(axis=0)


def _nearest(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.argmin(np.sum(centres**2, axis=1) - 2 * rows @ centres.T, axis=1)


def directions(size: int) -> np.ndarray:
    """Spread over the sphere, and the same each time."""
    found = np.random.default_rng(0).normal(size=(_DIRECTIONS // 2, size))
    found = np.vstack([np.eye(size), found / np.linalg.norm(found, axis=1, keepdims=True)])
    return np.unique(np.vstack([found, -found]), axis=0)


def _covering(white: np.ndarray, count: int, coverage: float) -> Pair:
    """Outer branches that reach the quantile in every direction, and inner ones among them."""
    size, normals = white.shape[1], directions(white.shape[1])
    levels = np.concatenate(
        [
            np.quantile(own @ white.T, coverage, axis=1)
            for own in np.array_split(normals, 1 + len(normals) // 50)
        ]
    )
    outer = _polytope(normals, np.maximum(levels, 0.0), min(_corners(size), count - 1))
    inner = _clusters(white, count - len(outer))[0]
    reach = np.max(normals @ outer.T, axis=1)
    inner = inner / np.max(inner @ normals.T / np.maximum(reach, 1e-9), axis=1, initial=1)[:, None]
    points = np.vstack([outer, inner])
    shares = (np.bincount(_nearest(white, points), minlength=len(points)) + 1.0) / len(white)
    return points, _matching_weights(points, shares / shares.sum())


def _polytope(normals: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """Corners such that some corner reaches each level, and none goes much further.

    Each direction is given to the corner that reaches furthest in it. Each corner then moves in as
    far as its directions allow, which is an LP.
    """
    axes = _spread(count, normals.shape[1])
    cells = np.argmax(normals @ axes.T, axis=1)
    for _ in range(3):
        corners = []
        for cell in np.unique(cells):
            own, wanted = normals[cells == cell], levels[cells == cell]
            limit = 2 * normals.shape[1] * levels.max()
            found = optimize.linprog(own.sum(axis=0), -own, -wanted, bounds=(-limit, limit))
            corners.append(found.x)
        cells = np.argmax(normals @ np.transpose(corners), axis=1)
    return np.array(corners)


def _spread(count: int, size: int) -> np.ndarray:
    """Points on the sphere that repel one another."""
    if size == 1:
        return np.array([[-1.0], [1.0]])
    points = np.random.default_rng(0).normal(size=(count, size))
    for _ in range(10 * _ROUNDS):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        closeness = np.exp(4 * (points @ points.T - 1)) - np.eye(count)
        points = points - closeness @ points / closeness.sum(axis=1).max() / 2
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _matching_weights(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those nearest to the ``shares``, in relative entropy, that give the mean and the covariance.

    A low coverage keeps the branches too close for the covariance. The mean is then kept alone.
    """
    first, second = np.triu_indices(points.shape[1])
    products = points[:, first] * points[:, second] - (first == second)
    for moments in (np.hstack([points, products]), points):

        def weights(prices: np.ndarray, moments: np.ndarray = moments) -> np.ndarray:
            return special.softmax(np.log(shares) + moments @ prices)

        found = optimize.least_squares(
            lambda prices, moments=moments: weights(prices, moments) @ moments,
            np.zeros(moments.shape[1]),
            gtol=1e-14,
        )
        if np.abs(found.fun).max() < 1e-6:
            break
    return weights(found.x)
