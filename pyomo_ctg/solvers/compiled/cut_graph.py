"""Find which cuts border on which, so that a search can walk uphill to the highest.

The cuts of a table are points in the space of their coefficients, and the highest cut anywhere is a
vertex of their convex hull. As in the simplex method, a vertex that is no lower than its neighbours
along the hull's edges is the highest of all.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, QhullError

from pyomo_ctg.solvers.compiled.cut_tree import blocks_under, cuts_in
from pyomo_ctg.solvers.compiled.layout import BLOCK, CondensedQP, packed

_LEAST_BLOCKS = BLOCK  # fewer have one node above them, which is read as quickly
_MOST_CUTS = 16_000  # their hull takes some seconds
_MOST_VARIABLES = 4  # with each further one, the hull has five times the facets
_MOST_NEIGHBOURS = 64  # blocks; the tree is quicker than a longer list
_FLAT = 1e-12  # of a range: what differs by less is the same to the hull
# Of each range. While a case is degenerate, Qhull starts again, and in the end with a larger one.
_JOGGLE, _MOST_JOGGLE = 1e-13, 3e-11
_UPRIGHT = 1e-9  # a facet that tilts downward by less may face upward, but for rounding
_SAFETY = 8  # four joggles can part a tie, and their size is only measured


def with_neighbours(data: CondensedQP) -> CondensedQP:
    """With the neighbours of the cuts in every table that is large, and has few variables."""
    margins = np.zeros((len(data.roots), data.cuts.shape[1]))
    owners, others = [], []
    for root in sorted(set(data.roots.tolist())):
        blocks = blocks_under(data, root)
        own = (BLOCK * blocks[:, None] + np.arange(BLOCK)).ravel()
        is_suited = len(blocks) > _LEAST_BLOCKS and blocks.max() <= np.iinfo(np.uint16).max
        if is_suited and len(own) <= _MOST_CUTS and (found := _edges(cuts_in(data, blocks))):
            edges, margins[data.roots == root] = found
            owners.append(own[edges.row])
            others.append(own[edges.col] // BLOCK)
    if not owners:
        return data
    owner, block = np.unique([np.concatenate(owners), np.concatenate(others)], axis=1)
    is_kept = (block != owner // BLOCK) & (np.bincount(owner)[owner] <= _MOST_NEIGHBOURS)
    starts = np.searchsorted(owner[is_kept], np.arange(BLOCK * len(data.cuts) + 1))
    return data._replace(
        neighbours=packed(block[is_kept].astype(np.uint16)),
        neighbour_starts=packed(starts.astype(np.uint32)),
        margins=packed(margins),
    )


def _edges(cuts: np.ndarray) -> tuple[sparse.coo_matrix, np.ndarray] | None:
    """Which cuts are neighbours, and the margin of a tie. None if the hull is not to be had."""
    ranges = np.ptp(cuts, axis=0)
    varies = ranges > _FLAT * ranges.max()
    if not (varies[0] and 1 <= varies[1:].sum() <= _MOST_VARIABLES):
        return None
    points = (cuts - cuts.mean(axis=0))[:, varies] / ranges[varies]
    # Cuts that differ only by rounding would make facets too small to orient, so they count as one.
    cells = np.rint(points / _FLAT)
    _, firsts, copies = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    points = points[firsts]
    try:
        hull = ConvexHull(points, qhull_options=f"QJ{_JOGGLE}")
    except QhullError:
        return None
    corners, normals, offsets = hull.simplices, hull.equations[:, :-1], hull.equations[:, -1]
    joggle = max(np.abs(np.sum(normals * points[c], axis=1) + offsets).max() for c in corners.T)
    if joggle > _MOST_JOGGLE:
        return None
    upper, size = corners[normals[:, 0] > -_UPRIGHT], corners.shape[1]
    ends = np.repeat(upper, size, axis=1).ravel(), firsts[np.tile(upper, size).ravel()]
    edges = sparse.csr_matrix((np.ones(len(ends[0]), bool), ends), (len(points), len(cuts)))
    rounding = _FLAT * np.abs(cuts).max(axis=0)
    margins = _SAFETY * np.where(varies, (joggle + _FLAT) * ranges, ranges) + rounding
    return edges[copies.ravel()].tocoo(), margins
