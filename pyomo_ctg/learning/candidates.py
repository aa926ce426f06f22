"""Fit the first surrogate, and others to the labels that it leaves."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.errors import ModelError, SolveError
from pyomo_ctg.learning.adaptive import AdaptiveSampler, Stop
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import WORK
from pyomo_ctg.learning.fit.base import FitContext, Fitter
from pyomo_ctg.learning.fit.fitters import fitter_for
from pyomo_ctg.learning.options import Options
from pyomo_ctg.learning.oracles.oracle import Oracle
from pyomo_ctg.learning.oracles.sources import LabelSource
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.refinement import Refined, at_points, extend, refine
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.learning.sampling import Grid
from pyomo_ctg.learning.validation.validator import Validator
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.steps import for_recursion
from pyomo_ctg.naming import by_name
from pyomo_ctg.surrogates.arrays import checked
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.types import NamedValues

_MOST_FOR_A_NETWORK = 20  # arguments; with more, it needs far more labels than the QP takes
_FOR_VIOLATIONS = 300  # labels, after a recursion whose cuts are final


class Candidates:
    """``others`` names those to try if the first falls short. A user's own choice has none."""

    def __init__(
        self,
        prior: TailPrior,
        source: LabelSource,
        rollouts: Rollouts,
        validator: Validator,
        options: Options,
        workers: Workers,
        progress: Progress,
    ) -> None:
        self._source, self._options, self._progress = source, options, progress
        self._monitor = validator.monitor
        self._context = FitContext(prior, rollouts, validator.error, source.specs.cost.program)
        first, self.others = options.surrogate, list[str]()
        if first == "auto":
            first = _first_candidate(prior)
            if first == "cuts" and source.recursion is None:  # SDDP's cuts carry its bounds
                self.others = _rivals_of_cuts(rollouts.lookahead.problem, prior)
        self._fitter = fitter_for(first)(self._context)
        every_violation = not self._fitter.keeps_tangents
        self._oracle = Oracle(prior, source.specs, workers, every_violation=every_violation)

    def first(self) -> Refined:
        """Sample, label and fit: at the given points, or round after round until it is done."""
        fitter, options, recursion = self._fitter, self._options, self._source.recursion
        prior, rollouts = self._context.prior, self._context.rollouts
        samples = self._source.tangents if fitter.keeps_tangents else Samples.empty(prior.size)
        if options.start_from is not None and (recursion is None or recursion.is_bound):
            samples += options.start_from.contents.samples
        if options.sampling is not None:
            points = _given_points(options.sampling, prior, rollouts)
        elif recursion is not None and recursion.is_final and fitter.keeps_tangents:
            # Only the least violation is still unknown.
            is_soft = for_recursion(rollouts.lookahead.problem).has_soft_limits(prior.steps)
            points = samples.solved.points[::-1][: _FOR_VIOLATIONS * is_soft]
        else:
            return self._refined(Labels(samples), self._stop())
        return at_points(points, self._oracle, fitter, Labels(samples), self._progress)

    def other(self, name: str, labels: Labels) -> Refined | None:
        """It may add to the labels. None if that surrogate does not suit the model."""
        try:
            fitter = fitter_for(name)(self._context)
        except (ModelError, SolveError):
            return None
        is_open = self._options.budget is None and self._options.sampling is None
        budget = self._budget(fitter) if is_open and fitter.labels_more else 0
        sampler = self._sampler(fitter, self._oracle.for_a_fit())
        return extend(sampler, fitter, labels, budget, self._progress)

    def resumed(self, refined: Refined) -> Refined:
        """Cuts that were given up for a rival, and won after all, get the rest of their budget."""
        if not refined.is_given_up:
            return refined
        return self._refined(refined.labels, dataclasses.replace(self._stop(), rival=np.inf))

    def _refined(self, labels: Labels, stop: Stop) -> Refined:
        sampler = self._sampler(self._fitter, self._oracle)
        return refine(sampler, self._fitter, labels, stop, self._progress)

    def _sampler(self, fitter: Fitter, oracle: Oracle) -> AdaptiveSampler:
        rollouts, history = self._context.rollouts, self._progress.history
        return AdaptiveSampler(
            rollouts, oracle, fitter.guide, fitter.effort, self._monitor, history
        )

    def _budget(self, fitter: Fitter) -> int:
        return fitter.budget(WORK / self._source.specs.cost.work)

    def _stop(self) -> Stop:
        return self._options.stop(
            self._budget(self._fitter),
            has_tangents=self._context.prior.has_tangents,
            is_recursive=self._source.recursion is not None,
            has_rival="qp" in self.others,
        )


def _first_candidate(prior: TailPrior) -> str:
    """Cuts, unless a price makes them meaningless."""
    return "qp" if prior.is_priced and prior.is_riccati else "cuts"


def _rivals_of_cuts(problem: StagedModel, prior: TailPrior) -> list[str]:
    """An LP has none, since its cuts become exact."""
    is_lp = problem.convexity(prior.steps).name == "LP" and not problem.loop.forecasts
    if is_lp or prior.steps == problem.horizon:
        return []
    if not problem.risk.is_neutral:  # the compiled step takes a risk measure only over cuts
        return []
    if not prior.is_convex:
        return ["qp", "local"] if problem.loop.forecasts else ["local"]
    if not prior.is_riccati:
        return ["icnn"]
    return ["qp", "icnn"] if prior.size <= _MOST_FOR_A_NETWORK else ["qp"]


def _given_points(sampling: Grid | NamedValues, prior: TailPrior, rollouts: Rollouts) -> np.ndarray:
    if isinstance(sampling, Grid):
        states = rollouts.lookahead.problem.state_names
        return sampling.over(*rollouts.successor_box(prior.quadratic), states)
    what = f"sampling (a column for each of {', '.join(prior.names)})"
    return checked(by_name(sampling, prior.names, "sampling"), what, None, prior.size)
