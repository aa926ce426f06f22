"""Drop the cuts that change neither the value nor the move."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.tangents import cover
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SAME_VALUE

_VALUE_SLACK = 2e-3  # relative: the most that the value may lose, where the move is checked too
_PROBES_PER_CUT, _LEAST_PROBES, _MOST_PROBES = 3, 1000, 30_000  # starts at which it is checked
_LEAST_BATCH, _BATCH_SHARE = 30, 16  # starts mended at once, and one more for so many kept cuts


def prune(
    whole: Approximation, samples: Samples, rollouts: Rollouts, tolerance: float
) -> Approximation:
    """Keep the cuts that the value needs, then add those that the move needs, worst first."""
    assert whole.tangents is not None
    cuts, lookahead, solved = whole.tangents.cuts, rollouts.lookahead, samples.solved
    is_checked = lookahead.effort.probes and lookahead.moves
    sizes = np.abs(solved.costs) + np.median(np.abs(solved.costs))
    slack = min(tolerance / 2, _VALUE_SLACK) if is_checked else SAME_VALUE
    kept = cover(cuts, solved.points, slack * sizes)
    if kept.all() or not is_checked:
        return whole.keeping(kept)
    if clock.is_late():
        return whole
    solver, count = lookahead.solver_for(whole), _PROBES_PER_CUT * len(cuts) + _LEAST_PROBES
    starts = rollouts.trial_starts(solver, min(count, _MOST_PROBES))
    exact = lookahead.plan(solver, starts)
    ranges = move_ranges(lookahead.problem, exact.moves)
    # A cut added for one start can upset another, so all are tried a second time.
    for _ in range(2):
        unsettled = np.flatnonzero(np.isfinite(exact.costs))
        while len(unsettled):
            plans = lookahead.plan_with(whole.keeping(kept), starts[unsettled])
            if np.isnan(plans.costs).any() or clock.is_late():
                return whole
            errors = move_errors(plans.moves, exact.moves[unsettled], ranges)
            order = np.argsort(-errors)[: np.sum(errors > tolerance)]
            worst, rest = np.split(order, [_LEAST_BATCH + kept.sum() // _BATCH_SHARE])
            needed = cuts.highest(plans.leaves[worst].reshape(-1, lookahead.size))
            unsettled = unsettled[rest if kept[needed].all() else order]
            kept[needed] = True
    return whole.keeping(kept)
