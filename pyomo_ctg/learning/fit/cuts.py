"""Cuts: the labels' own tangents, or the closest convex function where those cannot be trusted."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import LEAST_BUDGET
from pyomo_ctg.learning.fit.base import FitContext, Fitter
from pyomo_ctg.learning.fit.regression import fit_convex
from pyomo_ctg.learning.fit.tangents import approximation, fit_tangents, thinned
from pyomo_ctg.learning.fit.targets import lowered_feasibility_cuts, mostly_feasible, value_part
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples

REGRESSED = 400  # samples in a convex regression, which is a QP over all of them
_GUIDING_CUTS = 2500  # for another surrogate's sampling, more would cost more than they save
_SHARES = (1.0, 0.7, 0.4)  # of the quadratic, to try when the tail is not convex


def cuts_fitter(context: FitContext) -> Fitter:
    return TangentFitter(context) if context.prior.has_tangents else RegressionFitter(context)


class TangentFitter(Fitter):
    keeps_tangents = True

    def budget(self, affordable: float) -> int:
        return int(np.clip(affordable, LEAST_BUDGET, self.effort.most_cuts))

    def guide(self, samples: Samples) -> Approximation:
        return fit_tangents(self.prior, samples, feasibility=False)

    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        return fit_tangents(self.prior, labels.samples)


class GuidedByCuts(Fitter):
    """For any fit that is too slow to steer the sampling itself."""

    def budget(self, affordable: float) -> int:
        return REGRESSED

    def guide(self, samples: Samples) -> Approximation:
        if not self.prior.has_tangents:
            return _regress(self.prior, samples[-REGRESSED:])
        return guiding_cuts(self.prior, samples)


def guiding_cuts(prior: TailPrior, samples: Samples) -> Approximation:
    return fit_tangents(prior, samples[:_GUIDING_CUTS], feasibility=False)


class RegressionFitter(GuidedByCuts):
    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        return best_regression(self.context, labels.samples)


def best_regression(context: FitContext, samples: Samples) -> Approximation:
    """With the share of the quadratic that gives the best move."""
    about = samples.solved.points[samples.solved.costs.argmin()]
    shares = _SHARES[:1] if context.prior.is_convex else _SHARES  # a user's own stays whole
    priors = (_with_share_of_quadratic(context.prior, share, about) for share in shares)
    return min((_regress(prior, samples) for prior in priors), key=context.error)


def _regress(prior: TailPrior, samples: Samples) -> Approximation:
    """The convex cuts closest to samples whose own tangents cannot be trusted."""
    solved, size = samples.solved, prior.size
    if not len(solved):
        return approximation(prior, Cuts.zero(size), Cuts.zero(size), samples)
    least = lowered_feasibility_cuts(prior, solved)
    own = mostly_feasible(solved)
    values, gradients = value_part(prior, own)
    # A held outcome takes only its branches' values. Free slopes give each branch its own cuts.
    gradients[:, list(prior.outcomes)] = np.nan
    value = fit_convex(own.points, values, gradients)
    return approximation(prior, thinned(value, own.points), least, samples)


def _with_share_of_quadratic(prior: TailPrior, share: float, about: np.ndarray) -> TailPrior:
    """Less curvature, with the same slope at a point, leaves a remainder that is more convex."""
    own, dropped = prior.quadratic, (1 - share) * prior.quadratic.matrix
    flatter = Quadratic(
        own.matrix - dropped,
        own.linear + 2 * dropped @ about,
        own.constant - about @ dropped @ about,
    )
    return dataclasses.replace(prior, quadratic=flatter)
