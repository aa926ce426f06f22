"""Drop the rows of a QP that shift the move least, since each active row slows the step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.qp.inner import duals_at, gram_of, parts_of
from pyomo_ctg.learning.fit.qp.training import QPTargets
from pyomo_ctg.surrogates.qp import QP

_SAMPLES = 600  # at which the rows are weighed
_KEPT = 0.75  # of the rows, in each round
_ALLOWANCE = 1.45  # times the least error seen: up to there, a faster step is worth more
_FEW_ROWS = 16


def pruned(
    qp: QP, targets: QPTargets, unseen: QPTargets, kept: int, retrain: Callable[[QP], QP]
) -> QP:
    """Drop rows and train again, until the error at ``unseen`` samples grows.

    The first ``kept`` rows stay in any case.
    """
    least = unseen.error(qp)
    while len(qp.bias) - kept > _FEW_ROWS and not clock.is_late():
        order = np.argsort(-_importance(qp, targets)[kept:], kind="stable")
        rows = np.r_[:kept, kept + np.sort(order[: int(_KEPT * len(order))])]
        smaller = retrain(_keeping(qp, rows))
        if (error := unseen.error(smaller)) > _ALLOWANCE * least:
            break
        qp, least = smaller, min(least, error)
    return qp


def _importance(qp: QP, targets: QPTargets) -> np.ndarray:
    """For each row, by how much the move would change on average if it alone were left out."""
    chosen = slice(None, None, 1 + len(targets.points) // _SAMPLES)
    duals = duals_at(qp.coupling, targets.points[chosen] @ qp.slopes.T + qp.bias)
    total = np.zeros(len(qp.bias))
    for part in parts_of(qp.coupling):
        gram, samples = gram_of(part.of(qp.coupling)), targets[chosen]
        for own, steering, weight in zip(duals[:, part.rows], samples.steering, samples.weights):
            active = np.flatnonzero(own)
            inverse, rows = np.linalg.inv(gram[np.ix_(active, active)]), part.rows[active]
            shifts = (own[active] / np.diag(inverse))[:, None] * inverse @ qp.slopes[rows]
            total[rows] += weight * np.linalg.norm(shifts @ steering.T, axis=1)
    return total / len(duals)


def _keeping(qp: QP, rows: np.ndarray) -> QP:
    """Only these rows, and in no part more inner variables than there are rows to use them."""
    coupling = qp.coupling[rows]
    parts = parts_of(coupling, least=1)
    blocks = [part.of(coupling) for part in parts]
    blocks = [np.linalg.qr(b.T).R.T if len(b) < b.shape[1] else b for b in blocks]
    places = np.argsort(np.concatenate([part.rows for part in parts]))
    return QP(qp.slopes[rows], linalg.block_diag(*blocks)[places], qp.bias[rows])
