"""Which errors in the cost-to-go's gradient shift the move, sample by sample."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.metrics import move_ranges
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.tolerances import NEGLIGIBLE, SAME_VALUE, SOLVER_ACCURACY

_TRIALS = 200  # starts from which the directions that steer are found
_TILT = 1e-3  # of a typical gradient: small enough to leave the same inputs on their limits
_WINDOW = 0.35  # of an input's range: how far from its limit an input still counts as free
_FLOOR = 0.3  # how much an input counts where it rests on its limit
_TYPICAL = 90  # percentile: a few samples at a kink must not set the scale


def move_sensitivity(
    rollouts: Rollouts, guide: Approximation, labels: Labels, most_probes: float = np.inf
) -> np.ndarray | None:
    """For each solved sample, a matrix from an error in the gradient to the error in the move.

    Only as many directions steer as there are inputs, and none steers an input that rests on its
    limit. Finding out which do takes a probe for each sample and direction.
    """
    lookahead, samples, trials = rollouts.lookahead, labels.samples.solved, rollouts.draw(_TRIALS)
    if not lookahead.effort.probes or not lookahead.moves:
        return None

    def answer(tail: Approximation, tilt: np.ndarray, starts: np.ndarray) -> np.ndarray:
        own, moves = tail.quadratic, []
        for side in (-1, 1):
            quadratic = own.plus(side * tilt)
            moves.append(
                lookahead.plan_with(dataclasses.replace(tail, quadratic=quadratic), starts).moves
            )
        return (
            np.nan_to_num(moves[0] - moves[1])
            / 2
            / move_ranges(lookahead.problem, np.vstack(moves))
        )

    smooth = Approximation.quadratic_alone(guide.quadratic)
    least = (
        NEGLIGIBLE * lookahead.problem.units.cost / lookahead.problem.argument_units(lookahead.stop)
    )
    tilts = _TILT * (np.abs(samples.gradients).mean(axis=0) + least)
    answers = np.stack([answer(smooth, tilt, trials) for tilt in np.diag(tilts)], axis=-1)
    free = np.abs(answers).max(axis=-1) > SAME_VALUE
    if not free.any():
        return None
    _, strengths, directions = np.linalg.svd(answers[free], full_matrices=False)
    count = min(lookahead.moves, int(np.sum(strengths > SOLVER_ACCURACY * strengths[0])))
    strengths = strengths[:count, None] * np.sqrt(lookahead.moves / free.sum())
    steering = strengths * directions[:count] / tilts
    probes = _WINDOW * directions[:count] / strengths * tilts

    unknown = np.full(len(rollouts.starts.own), np.nan)
    origins = np.array([labels.origins.get(point.tobytes(), unknown) for point in samples.points])
    is_known = np.isfinite(origins).all(axis=1)
    is_known &= np.cumsum(is_known) * count <= most_probes
    starts, owner = np.unique(origins[is_known], axis=0, return_inverse=True)
    local = np.tile(np.eye(lookahead.moves, count) / 2, (len(origins), 1, 1))
    if len(starts):
        shifts = np.stack([answer(guide, probe, starts) for probe in probes], -1)
        local[is_known] = shifts[owner.ravel()] / _WINDOW  # NumPy 2.0.0 gives a column
    local /= np.percentile(np.linalg.norm(local, 2, axis=(1, 2)), _TYPICAL) or 1.0
    floor = np.broadcast_to(_FLOOR * np.eye(count), (len(origins), count, count))
    return np.linalg.qr(np.concatenate([local, floor], axis=1), mode="r") @ steering
