"""Products of arrays that may be large and mostly zero.

Each step hands a forecast on by an identity matrix. With dense products, setting up would grow
with the fourth power of the forecast's length.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

_LARGE = 150**3  # multiplications; for fewer, looking for the zeros costs more than it saves
_SPARSE = 0.02  # share of the entries that are not zero


def times(*factors: np.ndarray) -> np.ndarray:
    return functools.reduce(_times, factors)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.size * right.shape[1] >= _LARGE:
        if (own := _if_sparse(left)) is not None:
            return own @ right
        if (own := _if_sparse(right)) is not None:
            return left @ own
    return left @ right


def _if_sparse(matrix: np.ndarray) -> sparse.csr_matrix | None:
    places = np.flatnonzero(matrix != 0)
    if len(places) > _SPARSE * matrix.size:
        return None
    rows, columns = np.divmod(places, matrix.shape[1])
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return sparse.csr_matrix((matrix[rows, columns], columns, starts), matrix.shape)
