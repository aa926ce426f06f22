"""Spend a budget of labels on a fit, in the order that suits the fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.adaptive import AdaptiveSampler, Sampled, Stop
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import TOLERANCE
from pyomo_ctg.learning.fit.base import Fitter
from pyomo_ctg.learning.fit.pruning import prune
from pyomo_ctg.learning.oracles.oracle import Oracle
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_FIRST_PART = 3  # one part in so many of the budget shows whether the tree's labels will do
_ROUGH = 3e-3  # a mean error above this is worth more cuts than the tree can pay for
_CHEAP_LABELS = 16_000
_WORTH_KEEPING = 0.8  # of the error before them
_WORTH_DOUBLING = 5e-3  # cuts that are further off will lose to another surrogate anyway
# What pruning may change in a move, as a multiple of the mean error that is there anyway.
_ALLOWANCE, _POOL_ALLOWANCE = 0.5, 4.0  # cheap labels are a pool to choose from
_MOST_ALLOWED = 3.5e-3  # of an input's range
_UNPROVEN = "the monitored states may all be far from where the plant comes to rest"

CheapOracle = Callable[[Labels], Oracle | None]


@dataclass(frozen=True)
class Refined:
    fit: Approximation
    labels: Labels
    is_close: bool
    has_cheap_labels: bool = False


def refine(
    sampler: AdaptiveSampler,
    fitter: Fitter,
    labels: Labels,
    stop: Stop,
    cheap_oracle: CheapOracle | None,
    progress: Progress,
) -> Refined:
    """Sample, label and fit until ``stop``. ``cheap_oracle`` may offer labels from SDDP."""
    progress.begin("Labelling", stop.budget)
    if fitter.keeps_tangents:
        return _refine_tangents(sampler, fitter, labels, stop, cheap_oracle, progress)
    # The guide steers the first part of the sampling, but it is the fit that must be close.
    guided = dataclasses.replace(stop, budget=-(-stop.budget // fitter.guided_parts))
    labels = sampler.run(labels, guided).labels.checked()
    progress.show("Fitting")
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
        labels = sampler.follow(labels, fit, stop.budget - labels.spent)
        progress.show("Fitting")
        fit = fitter.fit(labels, fit)
        error = recorded_error(fitter, fit, labels, progress)
    return Refined(fit, labels, error <= stop.tolerance)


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
        draft = fitter.draft(labels)
        recorded_error(fitter, draft, labels, progress)
        progress.begin("Labelling", budget - labels.spent)
        labels = sampler.follow(labels, draft, budget - labels.spent)
        progress.show("Fitting")
    fit = fitter.fit(labels, draft)
    recorded_error(fitter, fit, labels, progress)
    return Refined(fit, labels, is_close=False)


def _refine_tangents(
    sampler: AdaptiveSampler,
    fitter: Fitter,
    labels: Labels,
    stop: Stop,
    cheap_oracle: CheapOracle | None,
    progress: Progress,
) -> Refined:
    """If the first part of the budget leaves the cuts rough, try cheap labels before the rest."""

    def error_of(labels: Labels) -> float:
        return fitter.context.error(fitter.guide(labels.samples))

    first = min(max(stop.budget // _FIRST_PART, stop.least), stop.budget)
    found, is_cheap = sampler.run(labels, dataclasses.replace(stop, budget=first)), False
    error = np.inf if found.is_close else error_of(found.labels)
    if cheap_oracle and _ROUGH < error < np.inf and (oracle := cheap_oracle(found.labels)):
        # They cost a thousandth as much and are bounds too, but mislead where they are loose.
        reason = f"the tree's labels leave an error of {error:.2%}"
        progress.history.switch("take cheap labels from the recursive method", reason)
        cheap = dataclasses.replace(sampler, oracle=oracle)
        labels = _with_cheap_labels(cheap, found.labels, stop.tolerance, progress)
        after = error_of(labels)
        if is_cheap := after <= max(_WORTH_KEEPING * error, stop.tolerance):
            if stop.tolerance < after <= _WORTH_DOUBLING:
                labels = _with_cheap_labels(cheap, labels, stop.tolerance, progress)
                after = error_of(labels)
            found, error = Sampled(labels, after <= stop.tolerance), after
        else:
            reason = f"the cheap ones leave an error of {after:.2%}"
            progress.history.switch("go back to the tree's labels", reason)
            progress.begin("Labelling", stop.budget - found.labels.spent)
    if not (found.is_close or is_cheap):
        found = sampler.run(found.labels, stop)
        error = error_of(found.labels)

    labels = found.labels.checked()
    allowed = min((_POOL_ALLOWANCE if is_cheap else _ALLOWANCE) * error, _MOST_ALLOWED)
    if found.is_close or error == np.inf:
        allowed = stop.tolerance / 2
    progress.show("Fitting")
    fit = prune(fitter.fit(labels), labels.samples, sampler.rollouts, max(allowed, SOLVER_ACCURACY))
    recorded_error(fitter, fit, labels, progress)
    return Refined(fit, labels, found.is_close, is_cheap)


def _with_cheap_labels(
    sampler: AdaptiveSampler, labels: Labels, tolerance: float, progress: Progress
) -> Labels:
    progress.begin("Refining", _CHEAP_LABELS)
    return sampler.run(labels, Stop(tolerance, labels.spent + _CHEAP_LABELS, 0)).labels
