"""Choose where the labels come from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.errors import InfeasibleError
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import LP_GAP, SDDP_GAP
from pyomo_ctg.learning.fit.tangents import fit_tangents
from pyomo_ctg.learning.oracles.oracle import Oracle
from pyomo_ctg.learning.oracles.sddp import SDDP, Convergence
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior, stage_priors
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.queries import Queries
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.record import Samples

_STARTS, _SUCCESSORS, _SPREAD = 32, 12, 4  # for a few typical points of the tail
_MOST_ARGUMENTS = 6  # with more, no number of cuts is enough
_CHEAP_GAP, _CHEAP_LABELS_PER_STAGE = 1e-3, 4000
_SHORTFALL, _AGREEING = 3e-3, 0.99  # by which, and how many, cheap labels must match the tree's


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


def cheap_oracle(exact: Oracle, rollouts: Rollouts, labels: Labels) -> Oracle | None:
    """An oracle from SDDP, if it is quick to make and its labels match the tree's."""
    lookahead, solved = rollouts.lookahead, labels.samples.solved
    problem = lookahead.problem
    is_convex = not (problem.convexity(0).offenders or problem.convexity(1).offenders)
    if not (
        is_convex and lookahead.effort.probes and lookahead.size <= _MOST_ARGUMENTS and len(solved)
    ):
        return None
    sddp = SDDP(
        problem,
        stage_priors(problem, rollouts.starts, 1),
        rollouts.starts,
        rollouts.rng,
        exact.workers,
    )
    if not sddp.effort.probes:
        return None
    try:
        sddp.run(_CHEAP_GAP, _CHEAP_LABELS_PER_STAGE * problem.horizon)
    except InfeasibleError:
        return None
    specs = sddp.specs(lookahead.stop)
    shortfalls = np.abs(
        solved.costs - exact.workers.run(specs.cost, Queries.at(solved.points)).costs
    )
    sizes = np.abs(solved.costs) + np.median(np.abs(solved.costs))
    if np.mean(shortfalls <= _SHORTFALL * sizes) < _AGREEING:
        return None
    return exact.with_specs(specs)
