"""Which errors in the cost-to-go's gradient shift the move, sample by sample."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.metrics import move_ranges
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.tolerances import SAME_VALUE

_TRIALS = 100  # further starts, which stand in for those of samples that the user gave
_FLOOR = 0.3  # how much an input counts where it rests on its limit
_TYPICAL = 90  # percentile: a few samples at which the cost is flat must not set the scale


def move_sensitivity(rollouts: Rollouts, fit: Approximation, labels: Labels) -> np.ndarray | None:
    """For each solved sample, a matrix from an error in the gradient to the error in the move.

    Only as many directions steer as there are inputs, and none steers an input that rests on its
    limit. ``fit`` must be smooth, since a move that rests on a kink does not respond at all.
    """
    lookahead, samples, trials = rollouts.lookahead, labels.samples.solved, rollouts.draw(_TRIALS)
    if not lookahead.effort.probes or not lookahead.moves:
        return None
    unknown = np.full(trials.shape[1], np.nan)
    origins = np.array([labels.origins.get(point.tobytes(), unknown) for point in samples.points])
    is_known, solver = np.isfinite(origins).all(axis=1), lookahead.solver_for(fit)
    if (found := lookahead.responses(solver, np.vstack([origins[is_known], trials]))) is None:
        return None
    units = lookahead.problem.argument_units(lookahead.stop)
    ranges = move_ranges(lookahead.problem, lookahead.plan(solver, trials).moves)
    found = np.nan_to_num(found, copy=False) / np.outer(ranges, units)
    sizes = np.linalg.norm(found, axis=(1, 2))
    if not (is_free := sizes > SAME_VALUE / lookahead.problem.units.cost).any():
        return None
    typical = np.percentile(sizes[is_free], _TYPICAL)
    found /= np.maximum(sizes, typical)[:, None, None]

    rows = found.reshape(-1, lookahead.size)
    squares, directions = np.linalg.eigh(rows.T @ rows)
    squares, directions = squares[-lookahead.moves :].clip(0), directions[:, -lookahead.moves :]
    usual = np.diag(np.sqrt(squares / squares.sum()))
    own = np.tile(np.eye(lookahead.moves, len(usual)) @ usual / 2, (len(origins), 1, 1))
    own[is_known] = found[:-_TRIALS] @ directions
    floor = np.broadcast_to(_FLOOR * usual, (len(origins), *usual.shape))
    return np.linalg.qr(np.concatenate([own, floor], axis=1), mode="r") @ (directions.T * units)
