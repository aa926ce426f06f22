"""Label the successor states at which the fit is least sure, refit, and repeat."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import Effort
from pyomo_ctg.learning.history import History
from pyomo_ctg.learning.lookahead import Plans
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.oracles.oracle import Oracle
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.learning.validation.reference import Reference
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import NEGLIGIBLE

_FIRST_ROUND = 48  # labels
_COST_WEIGHT = 0.05  # of a relative disagreement about the cost, beside one about the move
_SMALL_COST = 0.1  # of the median: that disagreement is relative to no less
_HALVES_DIFFER = 4  # half of the cuts are about this many times as far off as all of them
_BASE_CHANCE = 0.15  # of the mean disagreement, which every start is given
_REGION_SHARE = 16  # one label in so many is spread over the region


@dataclass(frozen=True)
class Stop:
    tolerance: float  # of the mean error in the move
    budget: int  # in labels spent
    least: int  # samples, before the tolerance counts
    is_default: bool = False  # the user gave neither a tolerance nor a budget
    rival: float = np.inf  # cuts that cannot reach this error give way to another surrogate


@dataclass(frozen=True)
class Sampled:
    labels: Labels
    is_close: bool  # within the tolerance; otherwise the budget is spent
    error: float  # of the guide at the monitored states, or infinity without any
    is_hurried: bool = False  # or the time is


@dataclass(frozen=True)
class _Trials:
    starts: np.ndarray
    plans: Plans
    disagreement: np.ndarray  # how far the plans of other fits are from each


@dataclass(frozen=True)
class AdaptiveSampler:
    rollouts: Rollouts
    oracle: Oracle
    guide: Callable[[Samples], Approximation]
    effort: Effort
    monitor: Reference | None
    history: History

    def run(self, labels: Labels, stop: Stop) -> Sampled:
        """Fit, validate, stop, sample and label, round after round."""
        lookahead = self.rollouts.lookahead
        while True:
            fit = self.guide(labels.samples)
            solver = lookahead.solver_for(fit)
            count = int(max(_FIRST_ROUND, self.effort.growth * len(labels.samples)))
            count = min(count, stop.budget - labels.spent)
            is_ready = len(labels.samples) >= min(stop.least, stop.budget)
            error = self._error(solver)
            if len(labels.samples):
                self.history.record(fit.value.kind, labels.spent, error)
            # With nothing to monitor, the disagreement alone decides.
            is_close = is_ready and (
                self.effort.probes if self.monitor is None else error <= stop.tolerance
            )
            if len(labels.samples) and clock.is_late():
                return Sampled(labels, False, error, is_hurried=count > 0)
            if count <= 0 and not is_close:
                return Sampled(labels, False, error)
            trials = self._try(solver, self._halves(fit), max(count, _FIRST_ROUND))
            # A few monitored states can all be lucky; the trials cover many more.
            if is_close and trials.disagreement.mean() <= _HALVES_DIFFER * stop.tolerance:
                return Sampled(labels, True, error)
            if count <= 0:
                return Sampled(labels, False, error)
            labels = self._label(labels, trials, count)

    def follow(self, labels: Labels, fit: Approximation, count: int) -> Labels:
        """Label a fit's successor states, most of all where the guide disagrees with it."""
        lookahead = self.rollouts.lookahead
        others = [self.guide(labels.samples)] if self.effort.trials > 1 else []
        solver = lookahead.solver_for(fit)
        for wave in clock.waves(count, _FIRST_ROUND):
            size = wave.stop - wave.start
            labels = self._label(labels, self._try(solver, others, size), size)
        return labels

    @property
    def _leaves(self) -> int:
        """That are labelled for each start."""
        return min(self.effort.leaves, self.rollouts.lookahead.readout.leaves)

    def _error(self, solver: ParametricSolver) -> float:
        if self.monitor is None:
            return np.inf
        return self.monitor.mean_error(self.rollouts.lookahead.plan(solver, self.monitor.starts))

    def _halves(self, fit: Approximation) -> list[Approximation]:
        """Two fits with half of the cuts each. They differ where cuts are few."""
        if not self.effort.probes or fit.tangents is None:
            return []
        half = self.rollouts.rng.random(len(fit.tangents.cuts)) < 0.5
        is_first = np.arange(len(half)) == 0
        return [fit.keeping(kept | is_first) for kept in (half, ~half)]

    def _try(
        self, solver: ParametricSolver, others: Sequence[Approximation], labels: int
    ) -> _Trials:
        """At enough starts for so many labels."""
        lookahead = self.rollouts.lookahead
        starts = self.rollouts.trial_starts(solver, 1 + self.effort.trials * labels // self._leaves)
        plans, disagreement = lookahead.plan(solver, starts), np.zeros(len(starts))
        ranges = move_ranges(lookahead.problem, plans.moves)
        sizes = np.nan_to_num(np.abs(plans.costs))
        sizes = sizes + _SMALL_COST * np.median(sizes) + NEGLIGIBLE * lookahead.problem.units.cost
        for fit in others:
            other = lookahead.plan_with(fit, starts)
            gaps = np.minimum(np.abs(other.costs - plans.costs) / sizes, 1)
            errors = move_errors(other.moves, plans.moves, ranges) + _COST_WEIGHT * gaps
            disagreement += np.nan_to_num(errors) / len(others)
        return _Trials(starts, plans, disagreement)

    def _label(self, labels: Labels, trials: _Trials, count: int) -> Labels:
        rng, lookahead = self.rollouts.rng, self.rollouts.lookahead
        solved, disagreement = np.flatnonzero(np.isfinite(trials.plans.costs)), trials.disagreement
        # Every start keeps a chance: where no cut knows of a limit, all fits agree.
        chances = (disagreement[solved] + _BASE_CHANCE * disagreement.mean() + NEGLIGIBLE) ** 2
        order = solved[np.argsort(rng.exponential(size=len(solved)) / chances)]
        leaves = np.argsort(rng.random((len(order), lookahead.readout.leaves)), axis=1)[
            :, : self._leaves
        ]
        points = np.take_along_axis(trials.plans.leaves[order], leaves[..., None], axis=1)
        points = points.reshape(-1, lookahead.size)
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        chosen = distinct[: count - count // _REGION_SHARE]
        points, starts = points[chosen], trials.starts[order[chosen // self._leaves]]
        origins = {**labels.origins, **dict(zip(map(np.ndarray.tobytes, points), starts))}
        # The rest cover the region itself, for those who use the block in a model of their own.
        points = np.vstack([points, self.rollouts.spread(points, count - len(points))])
        return self.oracle.label(dataclasses.replace(labels, origins=origins), points)
