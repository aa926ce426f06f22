"""Semidefinite matrices: their square roots, and the curvature that several have in common."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from pyomo_ctg.tolerances import NEGLIGIBLE


def square_root(matrix: np.ndarray) -> np.ndarray:
    """Rows ``L`` with ``L.T @ L == matrix``, as few as its rank."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    kept = values > NEGLIGIBLE
    return (vectors[:, kept] * np.sqrt(values[kept])).T * size


def common_curvature(matrices: Iterable[np.ndarray]) -> np.ndarray:
    """A large semidefinite matrix that leaves each of them semidefinite when it is taken away."""
    return functools.reduce(_lesser, matrices)


def _lesser(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where their sum is the identity, both are diagonal, and the lesser entries can be taken."""
    if np.abs(one - other).max(initial=0) <= NEGLIGIBLE * np.abs(one).max(initial=0):
        return one
    root = square_root(one + other)
    inverse = np.linalg.pinv(root)
    shares, directions = np.linalg.eigh(inverse.T @ one @ inverse)
    rows = directions.T @ root
    return (rows.T * np.minimum(shares, 1 - shares).clip(min=0)) @ rows
