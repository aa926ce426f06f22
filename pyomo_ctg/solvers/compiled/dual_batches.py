"""The problem of ``dual_qp`` at many points, and its derivative, for training a QP surrogate.

SciPy takes over if Numba does not work.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pyomo_ctg.solvers.compiled.dual_qp import Support, backward, forward, maximise, propose
from pyomo_ctg.solvers.compiled.jit import entry_point, run
from pyomo_ctg.solvers.compiled.workspace import DualRoom

_NNLS_ITERATIONS_PER_ROW = 100  # SciPy's own limit is too tight for stiff rows


class Supports(NamedTuple):
    """What a batch of solves leaves for its derivative: a row for each problem's Support."""

    counts: np.ndarray
    members: np.ndarray
    duals: np.ndarray
    factors: np.ndarray


class InnerSolver:
    """For ``batch`` points at a time, each with so many ``rows``."""

    def __init__(self, batch: int, rows: int) -> None:
        self._supports = Supports(
            counts=np.zeros(batch, np.int64),
            members=np.zeros((batch, rows), np.int64),
            duals=np.zeros((batch, rows)),
            factors=np.zeros((batch, rows * (rows + 1) // 2)),
        )
        self._room, self._gathered = DualRoom.of(rows), np.zeros(rows)

    def solve(self, gram: np.ndarray, values: np.ndarray, duals: np.ndarray) -> None:
        """``duals`` holds a guess, and gets the answer."""
        if not run(_maximise, gram.ravel(), values, duals, self._supports, self._room):
            self._solve_in_scipy(gram, values, duals)

    def differentiate(self, changes: np.ndarray) -> None:
        """Turn changes in the values of the last solve into changes in its duals, in place."""
        if not run(_differentiate, self._supports, changes, self._gathered):
            self._differentiate_in_scipy(changes)

    def _solve_in_scipy(self, gram: np.ndarray, values: np.ndarray, duals: np.ndarray) -> None:
        """With ``gram = L @ L.T``, it is least squares of ``L.T @ duals - inv(L) @ values``."""
        lower, most = np.linalg.cholesky(gram), _NNLS_ITERATIONS_PER_ROW * len(gram)
        for n, target in enumerate(linalg.solve_triangular(lower, values.T, lower=True).T):
            duals[n] = optimize.nnls(lower.T, target, maxiter=most)[0]
            members = np.flatnonzero(duals[n])
            count, factor = len(members), np.linalg.cholesky(gram[np.ix_(members, members)])
            np.fill_diagonal(factor, 1 / np.diag(factor))
            self._supports.counts[n], self._supports.members[n, :count] = count, members
            self._supports.factors[n, : count * (count + 1) // 2] = factor[np.tril_indices(count)]

    def _differentiate_in_scipy(self, changes: np.ndarray) -> None:
        for count, members, _, entries, row in zip(*self._supports, changes):
            gathered, factor = row[members[:count]], np.zeros((count, count))
            factor[np.tril_indices(count)] = entries[: count * (count + 1) // 2]
            np.fill_diagonal(factor, 1 / np.diag(factor))
            row[:] = 0.0
            if count:
                row[members[:count]] = linalg.cho_solve((factor, True), gathered)


@entry_point
def _maximise(
    gram: np.ndarray, values: np.ndarray, duals: np.ndarray, sets: Supports, room: DualRoom
) -> bool:
    for n in range(len(values)):
        own = Support(sets.counts[n : n + 1], sets.members[n], sets.duals[n], sets.factors[n])
        own.size[0] = 0
        for j in range(values.shape[1]):
            if duals[n, j] > 0:
                propose(gram, own, j)
                own.duals[own.size[0]], duals[n, j] = duals[n, j], 0.0
                own.size[0] += 1
        maximise(gram, values[n], own, room)
        for i in range(own.size[0]):
            duals[n, own.members[i]] = own.duals[i]
    return True


@entry_point
def _differentiate(sets: Supports, changes: np.ndarray, gathered: np.ndarray) -> bool:
    for n in range(len(changes)):
        members, count = sets.members[n], sets.counts[n]
        for i in range(count):
            gathered[i] = changes[n, members[i]]
        forward(sets.factors[n], count, gathered)
        backward(sets.factors[n], count, gathered)
        for j in range(changes.shape[1]):
            changes[n, j] = 0.0
        for i in range(count):
            changes[n, members[i]] = gathered[i]
    return True
