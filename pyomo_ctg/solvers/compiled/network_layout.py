"""Find the piecewise linear networks in a program's rows, and lay them out for the kernel.

A unit is a variable that stays above a few rows, which are its pieces. Raising it never lowers the
cost, and can only raise later units. So at an optimum it may be taken as its highest piece.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.solvers.compiled.layout import Networks


def find_units(rows: sparse.csr_matrix, candidates: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Those ``candidates`` that are units, given their entries in rows that are at most zero.

    ``rivals`` relax rows too, and a row can belong to only one variable.
    """
    relaxes, raises = (1.0 * (sign * rows < 0) for sign in (1, -1))
    while True:
        is_piece = (relaxes @ candidates == 1) & (relaxes @ (candidates | rivals) == 1)
        kept = candidates & ((relaxes + raises).T @ ~is_piece == 0)
        own = rows[:, kept]
        kept[kept] = np.isfinite(_depths(_reads(own)))
        if np.array_equal(kept, candidates):
            return kept
        candidates = kept


def _reads(rows: sparse.csr_matrix) -> sparse.csr_matrix:
    """Entry (i, j) is positive if a piece of unit i reads unit j."""
    return (1.0 * (rows < 0)).T.tocsr() @ (1.0 * (rows > 0))


def _depths(reads: sparse.csr_matrix) -> np.ndarray:
    """The layer of each unit. It is infinite if the unit depends on a cycle."""
    depths = np.full(reads.shape[0], np.inf)
    for depth in range(len(depths)):
        is_open = np.isinf(depths)
        if not (is_ready := is_open & (reads @ is_open == 0)).any():
            break
        depths[is_ready] = depth
    return depths


def networks(
    on_units: sparse.csr_matrix, on_v: np.ndarray, prices: np.ndarray, first_group: int
) -> Networks:
    """From the rows ``on_units @ units + on_v @ v <= 0``, which are all pieces."""
    reads = _reads(on_units)
    labels = connected_components(reads, directed=False)[1]
    order = np.lexsort((_depths(reads), labels))
    order = order[np.bincount(labels, prices)[labels[order]] > 0]  # the others cost nothing
    sizes = np.unique(labels[order], return_counts=True)[1]

    on_units = on_units[:, order]
    by_unit = (-on_units).maximum(0).tocsc()
    by_unit.eliminate_zeros()
    pieces, scales = by_unit.indices, 1 / by_unit.data
    earlier = (sparse.diags(scales) @ on_units[pieces].maximum(0)).tocsr()
    bands = [_band(earlier, piece) for piece in range(len(pieces))]
    return Networks(
        columns=(scales[:, None] * on_v[pieces]).T,
        groups=first_group + np.arange(len(sizes)),
        units=np.cumsum([0, *sizes]),
        prices=prices[order],
        pieces=by_unit.indptr,
        reads=np.array([first for first, _ in bands], dtype=int),
        rows=np.cumsum([0, *(len(weights) for _, weights in bands)]),
        weights=np.concatenate([np.zeros(0), *(weights for _, weights in bands)]),
    )


def _band(matrix: sparse.csr_matrix, row: int) -> tuple[int, np.ndarray]:
    """The first column that a row reads, and its entries from there to its last, zeros included."""
    entries = slice(*matrix.indptr[row : row + 2])
    columns = matrix.indices[entries]
    first = int(columns.min()) if len(columns) else 0
    return first, np.bincount(columns - first, matrix.data[entries])
