"""A QP as the value surrogate."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import GOOD_ENOUGH, LEAST_BUDGET, Effort
from pyomo_ctg.learning.fit.base import FitContext, Fitter
from pyomo_ctg.learning.fit.cuts import REGRESSED
from pyomo_ctg.learning.fit.lqr_region import furthest_points, lqr_region
from pyomo_ctg.learning.fit.qp.inner import duals_at, parts_of
from pyomo_ctg.learning.fit.qp.nominal import nominal_tail
from pyomo_ctg.learning.fit.qp.pruning import pruned
from pyomo_ctg.learning.fit.qp.start import untrained
from pyomo_ctg.learning.fit.qp.training import QPTargets, train
from pyomo_ctg.learning.fit.qp.weights import with_weights_as_prices
from pyomo_ctg.learning.fit.sensitivity import move_sensitivity
from pyomo_ctg.learning.fit.tangents import approximation, feasibility_cuts
from pyomo_ctg.learning.fit.targets import (
    is_beyond_convexity,
    lowered_feasibility_cuts,
    sample_weights,
    value_part,
)
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.riccati import priced_riccati
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SAME_VALUE

_SUCCESSORS, _SPREAD = 400, 100  # at which it is seen which limits come near to binding
_MINUTES = 6  # of labelling on one core, at the most
_LABELS_PER_STATE, _FEW_LABELS, _MANY_LABELS = 1000, 1000, 12_000
_STEPS_PER_LABEL, _LEAST_STEPS, _MOST_STEPS = 3, 500, 6000  # of Adam
_MOST_WORK = 4e9  # steps times the squares of the parts' rows: about three minutes
_PART = 0.1  # of those steps, for a draft and for each round of pruning
_FOR_PRUNING = 0.4  # of the time that is left
_UNSEEN = 8  # one label in so many is kept out of training, to tell when pruning must stop
_EXACT = 1e-4  # an untrained QP with a smaller error in the move is left as it is
_CLEARLY = 0.5  # of the untrained QP's error at the labels: a few monitored states may miss that
_USUAL_GRADIENT_ERROR = 1.0  # of a typical gradient
_TYPICAL = 90  # percentile: a few samples at a kink must not set the scale


class QPFitter(Fitter):
    """It starts as the nominal tail, which takes every parameter exactly."""

    guided_parts, labels_more = 2, True

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        if not self.prior.is_riccati:
            raise ModelError(
                'surrogate="qp" adds the cost of the limits to the Riccati quadratic, and works '
                "with no other. Leave out quadratic=, or choose another surrogate."
            )
        problem, cut = context.rollouts.lookahead.problem, self.prior.steps
        self._parameters = problem.stages[cut].parameter_count
        points = _typical_points(context.rollouts, self.prior.quadratic)
        if (priced := with_weights_as_prices(problem, cut)) is not None:
            problem, self.prior = priced, dataclasses.replace(self.prior, is_priced=True)
        tail = nominal_tail(problem, cut, points)
        is_linear = self.prior.is_convex or self.prior.is_priced
        if tail.is_regularised and is_linear:
            quadratic = Quadratic.convex_before(self._parameters, tail.cost)
            self.prior = dataclasses.replace(self.prior, quadratic=quadratic, floor=None)
        elif self.prior.is_priced:
            self.prior = dataclasses.replace(self.prior, quadratic=priced_riccati(problem, cut))
        is_branched = not is_linear or any(len(own.branches) > 1 for own in problem.stages[cut:])
        # No sample of forecasts is wide enough to show that a limit will never bind.
        keeps_all = bool(problem.loop.forecasts) or not is_branched
        self._start, self._stiff = untrained(
            tail, points, is_branched=is_branched, keeps_all=keeps_all
        )
        # The branches matter most where a plant rests near a limit, which few starts are.
        self._is_branched = context.rollouts.settles = is_branched
        self._kept = len(self._stiff.bias) * keeps_all

    def budget(self, affordable: float) -> int:
        if not (self.prior.is_convex or self.prior.is_priced):
            return REGRESSED
        # Without branches the start is exact, and labels only find where the limits cannot hold.
        states = self.prior.size - self._parameters
        wanted = np.clip(_LABELS_PER_STATE * states * self._is_branched, _FEW_LABELS, _MANY_LABELS)
        return int(np.clip(_MINUTES * affordable, LEAST_BUDGET, wanted))

    @property
    def effort(self) -> Effort:
        """The guide learns nothing from a round, and a step with it costs much of a label."""
        return dataclasses.replace(super().effort, trials=1, growth=3.0)

    def guide(self, samples: Samples) -> Approximation:
        return self._with(self._start, samples)

    def draft(self, labels: Labels) -> Approximation:
        return self._train(labels, self.guide(labels.samples), is_final=False)

    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        return self._train(labels, draft or self.guide(labels.samples), is_final=True)

    def finished(self, labels: Labels, draft: Approximation) -> Approximation:
        """A draft has all of its rows, and so a slow step."""
        return self.fit(labels, draft) if len(labels.samples.solved) >= _FEW_LABELS else draft

    def _with(self, value: QP, samples: Samples) -> Approximation:
        prior, solved = self.prior, samples.solved
        if prior.is_convex or prior.is_priced or not len(solved):
            return approximation(prior, value, feasibility_cuts(prior, samples), samples)
        return approximation(prior, value, lowered_feasibility_cuts(prior, solved), samples)

    def _train(self, labels: Labels, guide: Approximation, *, is_final: bool) -> Approximation:
        samples, rng, error = labels.samples, self.context.rollouts.rng, self.context.error
        stiff = self._with(self._stiff, samples)
        if (not self._is_branched and error(stiff) <= _EXACT) or not value_part(
            self.prior, samples.solved
        )[1].any():
            return stiff
        sensitivity = move_sensitivity(self.context.rollouts, guide, labels)
        units = _Units.of(samples.solved, self.prior.size - self._parameters)
        targets = units.targets(self.prior, samples.solved, sensitivity)
        # Not from the draft: a row that it has turned off everywhere would never come back.
        qp, zeros = units.scaled(self._start), self._zeros(samples.solved, units)
        if zeros is not None:
            highest = -np.max(zeros @ qp.slopes.T, axis=0)
            qp = QP(qp.slopes, qp.coupling, np.minimum(qp.bias, highest))
        targets = _without_conflicts(targets, qp)
        part = _steps(qp, len(targets), _PART)
        if is_final and len(targets) >= _FEW_LABELS:
            is_unseen = np.arange(len(targets)) % _UNSEEN == 0
            seen = targets[~is_unseen]
            briefly = functools.partial(train, targets=seen, steps=part, rng=rng, zeros=zeros)
            with clock.share(_FOR_PRUNING):
                qp = pruned(briefly(qp), seen, targets[is_unseen], self._kept, briefly)
        qp = train(qp, targets, _steps(qp, len(targets)) if is_final else part, rng, zeros)
        # A few monitored states can mislead, as where an LP has a tie, so the labels must agree.
        ours, theirs = targets.error(qp), targets.error(units.scaled(self._stiff))
        if ours >= theirs:
            return stiff
        trained = self._with(units.unscaled(qp), samples)
        # Fewer labels than it has numbers can be fitted whatever it does between them.
        is_clear = ours < _CLEARLY * theirs and targets.gradients.size > qp.slopes.size
        if is_clear and error(trained) <= error(stiff) + GOOD_ENOUGH:
            return trained
        return min(trained, stiff, key=error)

    def _zeros(self, solved: Samples, units: _Units) -> np.ndarray | None:
        """For each row, its highest point where no limit of the tail binds.

        Any slope that is left there shifts the resting state. That matters once an estimator has
        removed every other offset; otherwise the rows gain more from being free.
        """
        if self.context.rollouts.lookahead.problem.sensors is None:
            return None
        if (region := lqr_region(self.prior, solved, self.context.tail)) is None:
            return None
        slopes = region.slopes * units.spread
        region = Cuts(slopes, region.intercepts + region.slopes @ units.centre)
        points = (solved.points - units.centre) / units.spread
        low, high = points.min(axis=0), points.max(axis=0)
        return furthest_points(region, units.scaled(self._start).slopes, low, high)


def _steps(qp: QP, labels: int, share: float = 1.0) -> int:
    work = sum(len(part.rows) ** 2 for part in parts_of(qp.coupling))
    most = min(_STEPS_PER_LABEL * labels, _MOST_STEPS, _MOST_WORK / work)
    return max(int(share * most), _LEAST_STEPS)


def _without_conflicts(targets: QPTargets, start: QP) -> QPTargets:
    """Where limits conflict, stiff rows work against each other, and would drown the rest."""
    duals = duals_at(start.coupling, targets.points @ start.slopes.T + start.bias)
    gradient_errors = (duals @ start.slopes - targets.gradients) * targets.is_decided
    excess = np.maximum(np.linalg.norm(gradient_errors, axis=1) / _USUAL_GRADIENT_ERROR, 1)
    return dataclasses.replace(targets, weights=targets.weights / excess**2)


def _typical_points(rollouts: Rollouts, quadratic: Quadratic) -> np.ndarray:
    """Successor states of first steps, and some points from all over the region."""
    lookahead = rollouts.lookahead
    count = _SUCCESSORS if lookahead.effort.probes else lookahead.effort.successor_trials
    leaves = rollouts.first_successors(quadratic, count)
    successors = leaves[np.arange(count), np.arange(count) % leaves.shape[1]]
    successors = successors[np.isfinite(successors).all(axis=1)]
    return np.vstack([successors, rollouts.spread(successors, _SPREAD)])


@dataclasses.dataclass(frozen=True)
class _Units:
    """In which the points and their gradients are of order one."""

    centre: np.ndarray
    spread: np.ndarray
    is_decided: np.ndarray
    cost: float

    @classmethod
    def of(cls, solved: Samples, decided: int) -> _Units:
        points = solved.points
        varies = np.ptp(points, axis=0) > SAME_VALUE * np.abs(points).max(axis=0)
        spread = np.where(varies, points.std(axis=0), 1.0)
        is_decided = varies & (np.arange(len(varies)) < decided)
        norms = np.linalg.norm(solved.gradients * spread * is_decided, axis=1)
        cost = float(np.median(norms[norms > SAME_VALUE * norms.max()])) if norms.any() else 1.0
        return cls(np.where(varies, points.mean(axis=0), points[0]), spread, is_decided, cost)

    def scaled(self, qp: QP) -> QP:
        root = np.sqrt(self.cost)
        return QP(
            qp.slopes * self.spread / root, qp.coupling, (qp.bias + qp.slopes @ self.centre) / root
        )

    def unscaled(self, qp: QP) -> QP:
        slopes = qp.slopes / self.spread * np.sqrt(self.cost)
        return QP(slopes, qp.coupling, qp.bias * np.sqrt(self.cost) - slopes @ self.centre)

    def targets(
        self, prior: TailPrior, solved: Samples, sensitivity: np.ndarray | None
    ) -> QPTargets:
        (values, gradients), count = value_part(prior, solved), len(solved)
        is_decided = np.tile(1.0 * self.is_decided, (count, 1))
        steering = (
            is_decided[:, None] * np.eye(prior.size)[self.is_decided]
            if sensitivity is None
            else sensitivity / self.spread
        )
        steering = steering / (
            np.percentile(np.linalg.norm(steering, axis=(1, 2)), _TYPICAL) or 1.0
        )
        weights = sample_weights(solved, gradients * is_decided)
        return QPTargets(
            (solved.points - self.centre) / self.spread,
            values / self.cost,
            gradients * self.spread / self.cost,
            weights * ~is_beyond_convexity(solved, values, gradients, weights),
            steering,
            is_decided,
        )
