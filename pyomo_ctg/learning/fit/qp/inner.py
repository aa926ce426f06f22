"""The inner problem of a QP surrogate at many points, and the parts into which it falls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.solvers.compiled.dual_batches import InnerSolver

_LEAST_PART = 64  # rows; a smaller one costs more in calls than it saves in work


class Part(NamedTuple):
    """Some rows, and the inner variables that no other row reads."""

    rows: np.ndarray
    columns: np.ndarray

    def of(self, coupling: np.ndarray) -> np.ndarray:
        return coupling[np.ix_(self.rows, self.columns)]


def parts_of(coupling: np.ndarray, least: int = _LEAST_PART) -> list[Part]:
    """Each can be solved by itself. Small ones are joined, to about ``least`` rows."""
    links, count = sparse.csr_matrix(coupling != 0), len(coupling)
    total, labels = connected_components(sparse.bmat([[None, links], [links.T, None]]))
    sizes = np.bincount(labels[:count], minlength=total)
    groups = np.where(sizes > 0, (np.cumsum(sizes) - sizes) // least, -1)[labels]
    return [
        Part(np.flatnonzero(groups[:count] == group), np.flatnonzero(groups[count:] == group))
        for group in np.unique(groups[:count])
    ]


def gram_of(coupling: np.ndarray) -> np.ndarray:
    gram = coupling @ coupling.T
    gram.ravel()[:: len(gram) + 1] += 1
    return gram


def duals_at(coupling: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row of ``values``, which are those of the hinges at ``z = 0``."""
    duals = np.zeros(values.shape)
    for part in parts_of(coupling) if len(coupling) else []:
        solver, gram = InnerSolver(1, len(part.rows)), gram_of(part.of(coupling))
        for given, found in zip(values, duals):
            solver.solve(gram, given[None, part.rows].copy(), own := np.zeros((1, len(gram))))
            found[part.rows] = own
    return duals
