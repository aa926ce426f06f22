"""Train the rows of a QP on labelled gradients, by differentiating through its optimum.

With duals ``l`` on the active rows and ``G = I + A A'``, the gradient is ``W' l``. A change ``d``
in the values of those rows changes the duals by ``G^-1 d``, which gives every derivative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.columns import Columns
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.adam import Adam, step_share
from pyomo_ctg.learning.fit.qp.inner import duals_at, gram_of, parts_of
from pyomo_ctg.solvers.compiled.dual_batches import InnerSolver
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.tolerances import SOLVER_ACCURACY, TINY

_BATCH = 64
_POWER = 0.5  # of the squared error: less than one, or a few steep samples would drown the rest
_SMOOTH = 1e-8  # below this squared error, the loss is as smooth as a square
_ISOTROPIC = 0.03  # how much a gradient's error counts in directions that do not shift the move
_VALUE_WEIGHT, _SMOOTH_VALUE = 0.01, 1e-4
# Adam's step, as a share of the usual size of each kind of number.
_SLOPE_RATE, _COUPLING_RATE, _BIAS_RATE, _WEIGHT_RATE = 0.01, 0.02, 0.01, 0.03
_LEAST_SIZE = 0.3  # of the median row's slope, so that a flat row can still be moved
_RETURN = 0.3  # of the bias's step: the pace at which an idle row comes back
_TRUSTED = 0.01  # the least weight of the samples that keep a row from counting as idle


@dataclass(frozen=True, eq=False)
class QPTargets(Columns):
    """One row per sample, in units in which the points and the gradients are of order one."""

    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    weights: np.ndarray
    steering: np.ndarray  # from an error in the gradient to one in the move
    is_decided: np.ndarray  # one for each argument that is no parameter, since its slope matters

    def error(self, qp: QP) -> float:
        """A multiple of the mean error in the move."""
        duals = duals_at(qp.coupling, self.points @ qp.slopes.T + qp.bias)
        shifts = np.einsum("bmx,bx->bm", self.steering, duals @ qp.slopes - self.gradients)
        return float(np.average(_lengths(shifts), weights=self.weights))


class _Rows:
    """A QP whose rows have unit length in ``z``, and the logarithm of a weight each.

    Its coupling is kept by parts, so that the work grows with their sizes and not with their sum's.
    """

    def __init__(self, start: QP, batch: int = _BATCH) -> None:
        lengths, self.parts = _lengths(start.coupling), parts_of(start.coupling)
        self.slopes, self.bias = start.slopes / lengths[:, None], start.bias / lengths
        self.logarithms, self._shape = np.log(lengths), start.coupling.shape
        self.couplings = [part.of(start.coupling / lengths[:, None]) for part in self.parts]
        self.solvers = [InnerSolver(batch, len(part.rows)) for part in self.parts]

    @property
    def numbers(self) -> list[np.ndarray]:
        return [self.slopes, self.bias, self.logarithms, *self.couplings]

    def qp(self) -> QP:
        weights, coupling = np.exp(self.logarithms)[:, None], np.zeros(self._shape)
        for part, own in zip(self.parts, self.couplings):
            coupling[np.ix_(*part)] = own
        return QP(weights * self.slopes, weights * coupling, weights[:, 0] * self.bias)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _nearness(rows: np.ndarray) -> np.ndarray:
    """Rows of length one, which are large in the columns that similar rows read.

    In a large plant a limit depends on few states. If training moved all of its entries alike, the
    others would only gather noise.
    """

    def shares(squares: np.ndarray) -> np.ndarray:
        return (squares + TINY) / np.sum(squares + TINY, axis=1, keepdims=True)

    own = shares(rows**2)
    nearness = np.sqrt(shares(own @ (own.T @ own)))
    return nearness * (nearness > SOLVER_ACCURACY)  # a zero must not turn into a tiny coefficient


def train(
    start: QP,
    targets: QPTargets,
    steps: int,
    rng: np.random.Generator,
    zeros: np.ndarray | None = None,
) -> QP:
    """The QP stays zero at the points ``zeros``, and between them.

    Its rows then keep their directions, for which those points were chosen.
    """
    rows, points, is_decided = _Rows(start), targets.points, targets.is_decided[0]
    highest = np.inf if zeros is None else -np.max(zeros @ rows.slopes.T, axis=0)
    duals = duals_at(start.coupling, points @ start.slopes.T + start.bias)
    sizes = _lengths(rows.slopes * is_decided)
    sizes = np.maximum(sizes, _LEAST_SIZE * np.median(sizes))
    # A turn of a row acts through z, which is huge where a price acts on a flat cost.
    reach = max(float(np.mean(_lengths(duals @ start.coupling))), float(np.median(sizes)), TINY)
    turns = _COUPLING_RATE * np.minimum(sizes / reach, 1)[:, None]
    rates = [
        (zeros is None)
        * _SLOPE_RATE
        * np.outer(sizes, points.any(axis=0))
        * _nearness(rows.slopes),
        _BIAS_RATE * sizes,
        _WEIGHT_RATE,
        *(turns[part.rows] * _nearness(own) for part, own in zip(rows.parts, rows.couplings)),
    ]
    adam = Adam(rows.numbers, rates)
    was_active, last_active = duals.any(axis=0), np.zeros(len(rows.bias))
    for step, progress in enumerate(clock.paced(steps)):
        batch = rng.integers(len(points), size=_BATCH)
        guesses = duals[batch]
        adam.step(_slopes(rows, targets[batch], guesses), progress)
        duals[batch] = guesses
        # Momentum can carry a row past the few samples that need it, where it gets no gradient.
        last_active[targets.weights[batch] @ (guesses > 0) > _TRUSTED] = step
        is_idle = was_active & ((step - last_active) * _BATCH > len(points))
        rows.bias += _RETURN * step_share(progress) * _BIAS_RATE * sizes * is_idle
        np.minimum(rows.bias, highest, out=rows.bias)
    return rows.qp()


def _slopes(rows: _Rows, batch: QPTargets, duals: np.ndarray) -> list[np.ndarray]:
    """Of the loss, in each of the rows' numbers. ``duals`` holds a guess, and gets the answer."""
    weights = np.exp(rows.logarithms)
    slopes = weights[:, None] * rows.slopes
    couplings = [weights[part.rows, None] * own for part, own in zip(rows.parts, rows.couplings)]
    values = batch.points @ slopes.T + weights * rows.bias
    for (own, _), coupling, solver in zip(rows.parts, couplings, rows.solvers):
        solver.solve(gram_of(coupling), values.take(own, 1), found := duals.take(own, 1))
        duals[:, own] = found

    gradient_errors = (duals @ slopes - batch.gradients) * batch.is_decided
    on_gradients = np.einsum(
        "bm,bmx->bx", np.einsum("bmx,bx->bm", batch.steering, gradient_errors), batch.steering
    )
    on_gradients += _ISOTROPIC**2 * gradient_errors
    on_gradients *= (
        batch.weights * (np.sum(on_gradients * gradient_errors, axis=1) + _SMOOTH) ** (_POWER - 1)
    )[:, None]
    misses = np.sum(values * duals, axis=1) / 2 - batch.values
    on_costs = _VALUE_WEIGHT * batch.weights * misses / np.sqrt(misses**2 + _SMOOTH_VALUE)

    on_values, on_logarithms = on_gradients @ slopes.T, np.zeros(len(weights))
    on_couplings = []
    for (own, _), coupling, solver in zip(rows.parts, couplings, rows.solvers):
        solver.differentiate(changes := on_values.take(own, 1))
        found = duals.take(own, 1)
        on_values[:, own] = on_own = changes + on_costs[:, None] * found
        on_coupling = -on_own.T @ (found @ coupling) - found.T @ (changes @ coupling)
        on_logarithms[own] = np.sum(on_coupling * coupling, axis=1)
        on_couplings.append(weights[own, None] * on_coupling)
    on_slopes, on_bias = duals.T @ on_gradients + on_values.T @ batch.points, on_values.sum(axis=0)
    on_logarithms += np.sum(on_slopes * slopes, axis=1) + on_bias * weights * rows.bias
    return [weights[:, None] * on_slopes, weights * on_bias, on_logarithms, *on_couplings]
