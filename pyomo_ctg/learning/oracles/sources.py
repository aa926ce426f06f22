"""Choose where the labels come from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.defaults import LP_GAP, SDDP_GAP
from pyomo_ctg.learning.fit.tangents import fit_tangents
from pyomo_ctg.learning.oracles.sddp import SDDP, Convergence
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.record import Samples

_STARTS, _SUCCESSORS, _SPREAD = 32, 12, 4  # for a few typical points of the tail


@dataclass(frozen=True)
class LabelSource:
    specs: TailSpecs
    tangents: Samples  # that it already has, without the violations that a fit would need
    convergence: Convergence | None = None  # of SDDP


def tree_source(prior: TailPrior, rollouts: Rollouts) -> LabelSource:
    """Each label solves the tail's whole tree."""
    lookahead, nothing = rollouts.lookahead, Samples.empty(prior.size)
    leaves = lookahead.plan_with(fit_tangents(prior, nothing), rollouts.draw(_STARTS)).leaves[:, -1]
    successors = leaves[np.isfinite(leaves).all(axis=1)]
    trials = np.vstack([successors[:_SUCCESSORS], rollouts.spread(successors, _SPREAD)])
    return LabelSource(
        tree_specs(lookahead.problem, lookahead.stop, trials, lookahead.solver), nothing
    )


def sddp_source(
    priors: Sequence[TailPrior],
    rollouts: Rollouts,
    gap: float | None,
    budget: int | None,
    workers: Workers,
    progress: Progress,
) -> LabelSource:
    """SDDP runs first. Each label then solves one stage against the cuts of the next."""
    problem, cut = rollouts.lookahead.problem, rollouts.lookahead.stop
    sddp = SDDP(problem, priors, rollouts.starts, rollouts.rng, workers, rollouts.lookahead.solver)
    if gap is None:
        gap = LP_GAP if problem.convexity(0).name == "LP" else SDDP_GAP
    if budget is None:
        budget = problem.horizon * sddp.effort.sddp_labels
    progress.begin("Recursion", budget)
    convergence = sddp.run(gap, budget, progress)
    progress.history.recursion_labels = convergence.labels
    reason = "the gap is within the tolerance" if convergence.is_close else "its budget is spent"
    progress.history.switch("end the recursion and label the first step alone", reason)
    return LabelSource(sddp.specs(cut), sddp.samples[cut], convergence)
