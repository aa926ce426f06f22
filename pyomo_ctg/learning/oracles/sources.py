"""Where the labels of the first step's tail come from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.fit.tangents import fit_tangents
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Bounds, Samples

_STARTS, _SUCCESSORS, _SPREAD = 32, 12, 4  # for a few typical points of the tail


@dataclass(frozen=True)
class Recursion:
    """What the recursive method found."""

    bounds: Bounds
    stopped_by: str
    labels: int
    later: tuple[Approximation, ...]  # the cost-to-go after each step but the first
    is_final: bool  # further labels of the first step would add nothing
    is_bound: bool  # its cuts are below the true cost


@dataclass(frozen=True)
class LabelSource:
    specs: TailSpecs
    tangents: Samples  # that it already has, without the violations that a fit would need
    recursion: Recursion | None = None


def tree_source(prior: TailPrior, rollouts: Rollouts) -> LabelSource:
    """Each label solves the tail's whole tree."""
    lookahead, nothing = rollouts.lookahead, Samples.empty(prior.size)
    leaves = lookahead.plan_with(fit_tangents(prior, nothing), rollouts.draw(_STARTS)).leaves[:, -1]
    successors = leaves[np.isfinite(leaves).all(axis=1)]
    trials = np.vstack([successors[:_SUCCESSORS], rollouts.spread(successors, _SPREAD)])
    return LabelSource(
        tree_specs(lookahead.problem, lookahead.stop, trials, lookahead.solver), nothing
    )
