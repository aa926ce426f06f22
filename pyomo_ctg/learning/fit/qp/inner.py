"""The inner problem of a QP surrogate at many points."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.dual_batches import InnerSolver


def gram_of(coupling: np.ndarray) -> np.ndarray:
    gram = coupling @ coupling.T
    gram.ravel()[:: len(gram) + 1] += 1
    return gram


def duals_at(coupling: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row of ``values``, which are those of the hinges at ``z = 0``."""
    solver, gram, duals = InnerSolver(1, len(coupling)), gram_of(coupling), np.zeros(values.shape)
    for i in range(len(values) if len(coupling) else 0):
        solver.solve(gram, np.array(values[i : i + 1]), duals[i : i + 1])
    return duals
