"""A network as the value surrogate."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import LEAST_BUDGET
from pyomo_ctg.learning.fit.base import FitContext
from pyomo_ctg.learning.fit.cuts import REGRESSED, GuidedByCuts, best_regression
from pyomo_ctg.learning.fit.lqr_region import lqr_region
from pyomo_ctg.learning.fit.network.scaling import NetworkTargets, fit_network
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.fit.sensitivity import move_sensitivity
from pyomo_ctg.learning.fit.tangents import approximation, feasibility_cuts
from pyomo_ctg.learning.fit.targets import (
    INFEASIBLE_WEIGHT,
    lowered_feasibility_cuts,
    mostly_feasible,
    sample_weights,
    value_part,
)
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.record import Samples

_MINUTES = 4  # of labelling on one core, since training takes about as long anyway
_LABELS_PER_ARGUMENT, _FEW_LABELS = 1000, 2000
_STEPS_PER_LABEL, _LEAST_STEPS, _MOST_STEPS = 3, 10_000, 30_000  # of Adam
_DRAFT = 0.3  # of those steps


class NetworkFitter(GuidedByCuts):
    guided_parts = 3

    def __init__(self, network: Network, context: FitContext) -> None:
        super().__init__(context)
        self.network = network

    def budget(self, affordable: float) -> int:
        if not self.prior.has_tangents:
            return REGRESSED
        most = self.effort.most_for_a_network
        most = int(np.clip(_LABELS_PER_ARGUMENT * self.prior.size, _FEW_LABELS, most))
        return int(np.clip(_MINUTES * affordable, LEAST_BUDGET, most))

    def draft(self, labels: Labels) -> Approximation:
        return self._train(labels, None, _DRAFT)

    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        return self._train(labels, draft, 1.0)

    def _train(self, labels: Labels, draft: Approximation | None, effort: float) -> Approximation:
        prior, network, samples = self.prior, self.network, labels.samples
        rollouts, solved = self.context.rollouts, samples.solved
        if network.iterations is None and network.optimiser == "adam":
            steps = effort * np.clip(_STEPS_PER_LABEL * len(samples), _LEAST_STEPS, _MOST_STEPS)
            network = dataclasses.replace(network, iterations=int(steps))
        if not prior.is_convex:
            quadratic = best_regression(self.context, samples[-REGRESSED:]).quadratic
            prior = dataclasses.replace(prior, quadratic=quadratic)
        sensitivity = None
        if prior.has_tangents and network.gradients:
            smooth = draft if network.activation == "squared_relu" else None
            smooth = smooth or Approximation.quadratic_alone(prior.quadratic)
            sensitivity = move_sensitivity(rollouts, smooth, labels)
        targets = dataclasses.replace(
            _targets(prior, solved, network),
            sensitivity=sensitivity,
            lqr_region=lqr_region(prior, solved, self.context.tail),
        )
        value = fit_network(network, targets, rollouts.rng)
        return approximation(prior, value, self._feasibility(network, samples), samples)

    def _feasibility(self, network: Network, samples: Samples) -> Surrogate:
        solved = samples.solved
        if network.feasibility == "network":
            targets = NetworkTargets(solved.points, solved.violations, solved.violation_gradients)
            shape = dataclasses.replace(network, output="relu")
            return fit_network(shape, targets, self.context.rollouts.rng)
        if self.prior.is_convex:
            return feasibility_cuts(self.prior, samples)
        return lowered_feasibility_cuts(self.prior, solved)


def _targets(prior: TailPrior, solved: Samples, network: Network) -> NetworkTargets:
    own = solved if network.gradients else mostly_feasible(solved)
    values, gradients = value_part(prior, own)
    plain = np.where(own.violations > 0, INFEASIBLE_WEIGHT, 1.0)
    weights = sample_weights(own, gradients) if network.gradients else plain
    return NetworkTargets(own.points, values, gradients, weights)
