"""From labelled samples of a convex tail to a cost-to-go of cuts."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.approximation import Approximation, Tangents
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SAME_VALUE

_SLOPE_ROUNDING = 1e-11  # of a cut's largest slope
_OVERSHOOT = 1e-3  # of a sample's cost: more than that is a kink, and not rounding
_VIOLATION_SLACK = 1e-4  # relative: a feasibility cut that adds less is left out
_DOMAIN_SLACK = 1e-8  # the same for a hard one, in widths of the samples
_EXCLUDED = 1e-5  # by which a hard cut may pass a feasible sample before it is loosened


def approximation(
    prior: TailPrior, value: Surrogate, feasibility: Surrogate, samples: Samples
) -> Approximation:
    """The two surrogates, with what the prior and the infeasible samples add to them."""
    return Approximation(prior.quadratic, value, feasibility, domain_cuts(samples), prior.penalty)


def fit_tangents(prior: TailPrior, samples: Samples, *, feasibility: bool = True) -> Approximation:
    """One cut per sample, after one flat cut if there is a floor. Each is a true lower bound."""
    solved, size = samples.solved, prior.size
    # Tangents in the LQR region differ from the floor by noise alone, which would move the LQR.
    solved = solved[~prior.in_lqr_region(solved)]
    values, gradients = prior.remainders(solved)
    # Slopes that are only rounding would draw warnings from some solvers.
    sizes = np.abs(gradients) * prior.units
    gradients[sizes < _SLOPE_ROUNDING * sizes.max(axis=1, keepdims=True)] = 0.0
    cuts = Cuts.tangents(solved.points, values, gradients)
    least = feasibility_cuts(prior, samples) if feasibility else Cuts.zero(size)
    shares = (
        _penalty_shares(prior, cuts, solved, least) if feasibility else Cuts.zero(size, len(cuts))
    )
    if prior.floor is not None or not len(cuts):
        cuts = Cuts(np.zeros((1, size)), [prior.floor or 0.0]) | cuts
        shares = Cuts.zero(size) | shares
    tangents = Tangents(cuts, shares, prior.penalty)
    return dataclasses.replace(approximation(prior, cuts, least, samples), tangents=tangents)


def _penalty_shares(prior: TailPrior, cuts: Cuts, own: Samples, least: Cuts) -> Cuts:
    """The part of each cut that is due to one unit of penalty, for lowering it later.

    That is the feasibility cut at the same sample, unless what would be left overshoots another
    sample, as it can at a kink. Such a cut is all put down to the penalty, which errs low.
    """
    shares, penalty = least[least.highest(own.points)], prior.penalty
    if not penalty or len(least) == 1:
        return shares
    ceilings = prior.remainders(own)[0] - penalty * least(own.points)
    rest = np.column_stack(
        [cuts.slopes - penalty * shares.slopes, cuts.intercepts - penalty * shares.intercepts]
    )
    probes = np.column_stack([own.points, np.ones(len(own))]).T
    margin = _OVERSHOOT * np.abs(own.costs)
    # A true tangent that has no share can overshoot only where a limit breaks.
    has_share, is_broken = np.count_nonzero(shares.slopes, axis=1), least(own.points) > 0
    everywhere = (probes, ceilings + margin)
    where_broken = (probes[:, is_broken], (ceilings + margin)[is_broken])
    checks = (everywhere if is_shared else where_broken for is_shared in has_share)
    overshoots = np.array([np.any(row @ at > highest) for row, (at, highest) in zip(rest, checks)])
    floor = ceilings.min() if prior.floor is None else prior.floor
    return Cuts(
        np.where(overshoots[:, None], cuts.slopes / penalty, shares.slopes),
        np.where(overshoots, (cuts.intercepts - floor) / penalty, shares.intercepts),
    )


def feasibility_cuts(prior: TailPrior, samples: Samples) -> Cuts:
    broken = samples.solved
    broken = broken[broken.violations > prior.tolerance]
    tangents = Cuts.tangents(broken.points, broken.violations, broken.violation_gradients)
    cuts = Cuts.zero(prior.size) | tangents
    slack = prior.tolerance + _VIOLATION_SLACK * broken.violations
    return cuts[cover(cuts, broken.points, slack)]


def domain_cuts(samples: Samples) -> Cuts:
    """Hard limits from the infeasible samples, loosened if they would exclude a feasible one."""
    refused = samples[np.isinf(samples.costs)]
    cuts = Cuts.tangents(refused.points, refused.violations, refused.violation_gradients)
    if not len(cuts):
        return cuts
    norms = np.abs(cuts.slopes) @ _widths(samples)
    usable = norms > SAME_VALUE * refused.violations  # otherwise nothing at all is feasible
    cuts = Cuts(cuts.slopes[usable] / norms[usable, None], cuts.intercepts[usable] / norms[usable])
    if not len(cuts):
        return cuts
    cuts = cuts[cover(cuts, refused.points, np.full(len(refused), _DOMAIN_SLACK))]
    excess = (samples.solved.points @ cuts.slopes.T + cuts.intercepts).max(axis=0, initial=0)
    return Cuts(cuts.slopes, cuts.intercepts - np.where(excess > _EXCLUDED, excess, 0.0))


def _widths(samples: Samples) -> np.ndarray:
    widths = np.ptp(samples.points, axis=0)
    return np.where(widths > SAME_VALUE * np.abs(samples.points).max(axis=0), widths, 1.0)


def cover(cuts: Cuts, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Mark few cuts, with the first among them, that come within ``slack`` of all at each point."""
    tops = cuts.highest(points)
    wanted = cuts.values(tops, points) - slack
    kept = np.arange(len(cuts)) == 0
    short = np.flatnonzero(cuts[kept](points) < wanted)
    while len(short):
        batch = np.unique(tops[short[:: 1 + len(short) // (1 + kept.sum() // 4)]])
        kept[batch] = True
        short = short[(cuts[batch](points[short]) < wanted[short]) & ~kept[tops[short]]]
    return kept


def thinned(cuts: Cuts, points: np.ndarray) -> Cuts:
    """Without the cuts that others stand in for at every point."""
    return cuts[cover(cuts, points, np.full(len(points), SAME_VALUE * np.ptp(cuts(points))))]
