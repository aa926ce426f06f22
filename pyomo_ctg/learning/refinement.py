"""Spend a budget of labels on a fit, in the order that suits the fit."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.adaptive import AdaptiveSampler, Sampled, Stop
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import TOLERANCE
from pyomo_ctg.learning.fit.base import Fitter
from pyomo_ctg.learning.fit.pruning import prune
from pyomo_ctg.learning.oracles.oracle import Oracle
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_FIRST_LABELS = 1500  # they show whether cuts will do
_BEST_RATE = 0.5  # their error falls no faster than the labels to this power
_USUAL_LABELS, _ROUGH = 5000, 1e-3  # by default, only cuts that are further off get more
# What pruning may change in a move, as a multiple of the mean error that is there anyway.
_ALLOWANCE, _POOL_ALLOWANCE = 0.5, 4.0  # labels beyond the usual are a pool to choose from
_MOST_ALLOWED = 3.5e-3  # of an input's range
_LABELLING, _DRAFT, _BEFORE_PRUNING = 0.5, 0.25, 0.75  # shares of the time that is left
_UNPROVEN = "the monitored states may all be far from where the plant comes to rest"


@dataclass(frozen=True)
class Refined:
    fit: Approximation
    labels: Labels
    is_close: bool
    is_given_up: bool = False  # cuts that have had neither their budget nor a pruning
    is_hurried: bool = False  # the time limit ended its sampling


def at_points(
    points: np.ndarray, oracle: Oracle, fitter: Fitter, labels: Labels, progress: Progress
) -> Refined:
    """Label these points, and fit once."""
    progress.begin("Labelling", len(points))
    with clock.share(_LABELLING):
        labels = oracle.label(labels, points).checked()
    progress.show("Fitting")
    fit = fitter.fit(labels)
    recorded_error(fitter, fit, labels, progress)
    return Refined(fit, labels, is_close=False, is_hurried=labels.spent < len(points))


def refine(
    sampler: AdaptiveSampler, fitter: Fitter, labels: Labels, stop: Stop, progress: Progress
) -> Refined:
    """Sample, label and fit until ``stop``."""
    if fitter.keeps_tangents:
        return _refine_tangents(sampler, fitter, labels, stop, progress)
    progress.begin("Labelling", stop.budget)
    # The guide steers the first part of the sampling, but it is the fit that must be close.
    guided = dataclasses.replace(stop, budget=-(-stop.budget // fitter.guided_parts))
    with clock.share(_LABELLING / fitter.guided_parts):
        found = sampler.run(labels, guided)
    progress.show("Fitting")
    labels, is_hurried = found.labels.checked(), found.is_hurried
    with clock.share(_DRAFT):
        fit, has_budget = fitter.draft(labels), labels.spent < stop.budget
    if has_budget and sampler.rollouts.settles and stop.tolerance <= TOLERANCE:
        # Its error would decide nothing, and a deep network's takes long to measure.
        error, reason = np.inf, _UNPROVEN
        progress.history.record(fit.value.kind, labels.spent)
    else:
        error, reason = recorded_error(fitter, fit, labels, progress), "it misses the tolerance"
    if has_budget and error > stop.tolerance:
        progress.history.switch(f"label where the {fit.value.kind} surrogate leads", reason)
        progress.show("Labelling")
        with clock.share(_LABELLING):
            labels = sampler.follow(labels, fit, stop.budget - labels.spent)
            is_hurried |= clock.left() < np.inf and labels.spent < stop.budget
        progress.show("Fitting")
        fit = fitter.fit(labels, fit)
        error = recorded_error(fitter, fit, labels, progress)
    elif (finished := fitter.finished(labels, fit)) is not fit:
        fit, error = finished, recorded_error(fitter, finished, labels, progress)
    return Refined(fit, labels, error <= stop.tolerance, is_hurried=is_hurried)


def recorded_error(fitter: Fitter, fit: Approximation, labels: Labels, progress: Progress) -> float:
    """Measure a fit, and enter it in the history."""
    error = fitter.context.error(fit)
    progress.history.record(fit.value.kind, labels.spent, error)
    return error


def extend(
    sampler: AdaptiveSampler, fitter: Fitter, labels: Labels, budget: int, progress: Progress
) -> Refined:
    """Fit to labels that were drawn for another surrogate, after raising them to the ``budget``."""
    progress.show("Fitting")
    draft = None
    if labels.spent < budget:
        with clock.share(_DRAFT):
            draft = fitter.draft(labels)
        recorded_error(fitter, draft, labels, progress)
        progress.begin("Labelling", budget - labels.spent)
        with clock.share(_LABELLING):
            labels = sampler.follow(labels, draft, budget - labels.spent)
        progress.show("Fitting")
    fit = fitter.fit(labels, draft)
    recorded_error(fitter, fit, labels, progress)
    is_hurried = clock.left() < np.inf and labels.spent < budget
    return Refined(fit, labels, is_close=False, is_hurried=is_hurried)


def _refine_tangents(
    sampler: AdaptiveSampler, fitter: Fitter, labels: Labels, stop: Stop, progress: Progress
) -> Refined:
    """Give up early if cuts are hopeless, and go on for long if they are nearly good enough."""
    usual = min(stop.budget, _USUAL_LABELS) if stop.is_default else stop.budget
    progress.begin("Labelling", max(usual - labels.spent, 0))
    first = min(_FIRST_LABELS, usual) if stop.rival < np.inf else usual
    deadline = clock.after(_BEFORE_PRUNING * clock.left())

    def run(labels: Labels, stop: Stop) -> Sampled:
        with clock.until(deadline):
            return sampler.run(labels, stop)

    found = run(labels, dataclasses.replace(stop, budget=first))
    if not found.is_close and first < usual:
        if stop.rival < found.error * (first / stop.budget) ** _BEST_RATE < np.inf:
            return Refined(fitter.fit(found.labels.checked()), found.labels, False, True)
        found = run(found.labels, dataclasses.replace(stop, budget=usual))
    if not found.is_close and usual < stop.budget and _ROUGH < found.error < np.inf:
        progress.history.switch("take more labels", f"the error is still {found.error:.2%}")
        progress.begin("Refining", stop.budget - usual)
        more = run(found.labels, Stop(_ROUGH, stop.budget, 0))
        found = dataclasses.replace(more, is_close=False)

    labels = found.labels.checked()
    allowance = _POOL_ALLOWANCE if labels.spent > usual else _ALLOWANCE
    allowed = min(allowance * found.error, _MOST_ALLOWED)
    if found.is_close or found.error == np.inf:
        allowed = stop.tolerance / 2
    progress.show("Fitting")
    fit = prune(fitter.fit(labels), labels.samples, sampler.rollouts, max(allowed, SOLVER_ACCURACY))
    recorded_error(fitter, fit, labels, progress)
    return Refined(fit, labels, found.is_close, is_hurried=found.is_hurried)
