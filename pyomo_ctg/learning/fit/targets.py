"""What the fits that are not tangents aim at: the value and the feasibility, apart."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning.fit.regression import overshoot
from pyomo_ctg.learning.fit.tangents import feasibility_cuts
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SAME_VALUE

_ENOUGH_FEASIBLE = 0.2  # share of the samples; with fewer, the others are needed too
INFEASIBLE_WEIGHT = 0.1  # there the penalty decides the move, and the value alone is not convex
_USUAL_STEEPNESS = 30  # times the median; a steeper gradient is taken for an artefact
_CLEARLY_UNDER = 1e-3  # relative: beyond the rounding of a label


def value_part(prior: TailPrior, solved: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The paper's V and its gradient: the cost less the quadratic and the least penalty."""
    values, gradients = prior.remainders(solved)
    values -= prior.penalty * solved.violations
    gradients -= prior.penalty * solved.violation_gradients
    is_inside = prior.in_lqr_region(solved)
    values[is_inside], gradients[is_inside] = prior.floor or 0.0, 0.0
    # Where an LP's cost is flat at most samples, rounding would pass for the usual gradient.
    gradients[np.abs(gradients) < SAME_VALUE * np.abs(solved.gradients).max(axis=0, initial=0)] = 0
    return values, gradients


def mostly_feasible(solved: Samples) -> Samples:
    """V is convex only where the limits can hold, so other samples would bend the fit there too."""
    is_feasible = solved.violations == 0
    return solved[is_feasible] if is_feasible.mean() > _ENOUGH_FEASIBLE else solved


def is_beyond_convexity(
    solved: Samples, values: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The infeasible samples that lie under the tangent of a fully trusted one.

    V levels off where the limits cannot hold. A convex fit could follow it there only by missing
    the steep rise just before, which is where a plant rests against a limit.
    """
    is_beyond, is_trusted = solved.violations > 0, weights == 1
    tangents = Cuts.tangents(solved.points, values, gradients)[is_trusted]
    own = values[is_beyond]
    is_beyond[is_beyond] = tangents(solved.points[is_beyond]) > own + _CLEARLY_UNDER * np.abs(own)
    return is_beyond


def lowered_feasibility_cuts(prior: TailPrior, solved: Samples) -> Cuts:
    """The violation's tangents, each lowered until it is above no sample."""
    cuts = feasibility_cuts(prior, solved)
    excess = (solved.points @ cuts.slopes.T + cuts.intercepts - solved.violations[:, None]).max(
        axis=0
    )
    return Cuts(cuts.slopes, cuts.intercepts - np.maximum(excess, 0))


def nonconvexity(samples: Samples) -> float:
    solved = samples.solved
    return overshoot(solved.points, solved.costs, solved.gradients) / (
        float(np.ptp(solved.costs)) or 1.0
    )


def sample_weights(solved: Samples, gradients: np.ndarray) -> np.ndarray:
    """How far each of the value's ``gradients`` can be trusted."""
    weights = np.where(solved.violations > 0, INFEASIBLE_WEIGHT, 1.0)
    # At a kink of the violation, the two gradients that are subtracted need not belong together.
    # What is left is then of the penalty's size, and would bend the whole fit.
    steepness = np.abs(gradients) @ np.ptp(solved.points, axis=0)
    if not steepness.any():
        return weights
    usual = _USUAL_STEEPNESS * np.median(steepness[steepness > 0])
    return weights * (usual / np.maximum(steepness, usual)) ** 2
