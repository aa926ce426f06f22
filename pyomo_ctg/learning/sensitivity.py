"""Which errors in the cost-to-go's gradient shift the move, sample by sample."""

from __future__ import annotations

import copy

import numpy as np

from pyomo_ctg.learning.head import Head
from pyomo_ctg.learning.validation import move_ranges
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples

_WINDOW = 0.35  # of an input's range: how far from its limit an input still counts as free
_FLOOR = 0.3  # how much an input counts where it rests on its limit


def move_sensitivity(
    head: Head, guide: CostToGo, samples: Samples, origins: np.ndarray, trials: np.ndarray
) -> np.ndarray | None:
    """For each sample, a matrix from an error in the gradient to the error in the move.

    Only as many directions steer as there are inputs, and none steers an input that rests on its
    limit. ``origins`` holds the start that led to each sample, or NaN.
    """
    if not head.is_fast or not head.moves:
        return None

    def answer(tail: CostToGo, tilt: np.ndarray, starts: np.ndarray) -> np.ndarray:
        own, moves = tail.quadratic, []
        for side in (-1, 1):
            tilted = copy.copy(tail)
            tilted.quadratic = Quadratic(own.matrix, own.linear + side * tilt)
            moves.append(head.plan(head.solver_for(tilted), starts).moves)
        return np.nan_to_num(moves[0] - moves[1]) / 2 / move_ranges(head.problem, np.vstack(moves))

    smooth = CostToGo(Cuts.zero(head.size), guide.quadratic)
    tilts = 1e-3 * (np.abs(samples.gradients).mean(axis=0) + 1e-12)
    answers = np.stack([answer(smooth, tilt, trials) for tilt in np.diag(tilts)], axis=-1)
    free = np.abs(answers).max(axis=-1) > 1e-9
    if not free.any():
        return None
    _, strengths, directions = np.linalg.svd(answers[free], full_matrices=False)
    count = min(head.moves, int(np.sum(strengths > 1e-6 * strengths[0])))
    strengths = strengths[:count, None] * np.sqrt(head.moves / free.sum())
    steering = strengths * directions[:count] / tilts
    probes = _WINDOW * directions[:count] / strengths * tilts

    is_known = np.isfinite(origins).all(axis=1)
    starts, owner = np.unique(origins[is_known], axis=0, return_inverse=True)
    local = np.tile(np.eye(head.moves, count) / 2, (len(origins), 1, 1))
    if len(starts):
        local[is_known] = (
            np.stack([answer(guide, probe, starts) for probe in probes], -1)[owner] / _WINDOW
        )
    local /= np.percentile(np.linalg.norm(local, 2, axis=(1, 2)), 90) or 1.0
    floor = np.broadcast_to(_FLOOR * np.eye(count), (len(origins), count, count))
    return np.linalg.qr(np.concatenate([local, floor], axis=1), mode="r") @ steering
