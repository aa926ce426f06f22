"""The recursion as a source of labels for the first step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.oracles.sources import LabelSource, Recursion
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.recursion.sddp import SDDP
from pyomo_ctg.learning.rollouts import Rollouts

_TIME, _TIME_IF_FINAL = 0.6, 0.97  # its share of a time limit


def sddp_source(
    priors: Sequence[TailPrior],
    rollouts: Rollouts,
    gap: float | None,
    budget: float | None,
    workers: Workers,
    progress: Progress,
    *,
    wants_cuts: bool,
) -> LabelSource:
    """SDDP runs first. Each label then solves one stage against the cuts of the next."""
    problem, cut = rollouts.lookahead.problem, rollouts.lookahead.stop
    sddp = SDDP(problem, priors, rollouts.starts, rollouts.rng, workers, rollouts.lookahead.solver)
    gap = sddp.usual_gap if gap is None else gap
    budget = sddp.usual_budget if budget is None else budget
    is_final = wants_cuts and sddp.is_linear  # an LP's cuts become exact
    progress.begin("Recursion", int(budget) if budget < np.inf else None)
    with clock.share(_TIME_IF_FINAL if is_final else _TIME):
        bounds, stopped_by = sddp.run(gap, budget, progress)
    policy = sddp.policy
    progress.history.recursion_labels = policy.spent
    reasons = {"tolerance": "the gap is within the tolerance", "budget": "its budget is spent"}
    change = "end the recursion" + " and label the first step alone" * (not is_final)
    progress.history.switch(change, reasons.get(stopped_by, "its time is up"))
    later = tuple(map(policy.tail, range(2, len(policy.stages)) if cut == 1 else ()))
    recursion = Recursion(bounds, stopped_by, policy.spent, later, is_final, not sddp.is_sweeping)
    with clock.share(0.3):
        return LabelSource(sddp.specs(cut), policy.pools[cut].samples, recursion)
