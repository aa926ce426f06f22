"""Turn points into labels."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.fit.tangents import feasibility_cuts
from pyomo_ctg.learning.oracles.multistart import Multistart
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.queries import Answers
from pyomo_ctg.surrogates.record import Samples

_SMALL_TREE = 4000  # in ParametricSolver.work: every label can afford a second solve
_FIRST_WAVE = 16  # labels, which show how many more there is time for
_FEW = 0.1  # of each batch
_UNKNOWN_VIOLATION = 1e9  # above any, where a solve says nothing of later stages
_WORTH_A_SOLVE = 1e-3  # relative: the room that is left between the bounds on a violation


class Oracle:
    """Solves the tail for its cost and, where that is not enough, for its least violation.

    Unless ``every_violation`` is needed, only a few labels of a large tree get that second solve.
    The others keep the best feasibility cut that is known at their point.
    """

    def __init__(
        self, prior: TailPrior, specs: TailSpecs, workers: Workers, *, every_violation: bool
    ) -> None:
        self.prior, self.specs, self.workers = prior, specs, workers
        self.share = 1.0 if every_violation or specs.cost.work < _SMALL_TREE else _FEW
        self._search = Multistart(specs.cost, workers, prior.penalty)

    def for_a_fit(self) -> Oracle:
        """The same oracle, with every least violation, as a fit that is not cuts needs."""
        other = copy.copy(self)
        other.share = 1.0
        return other

    def label(self, labels: Labels, points: np.ndarray) -> Labels:
        """The labels so far, and those of as many of these points as there is time for."""
        for wave in clock.waves(len(points), _FIRST_WAVE):
            labels = self._label(labels, points[wave])
        return labels

    def _label(self, labels: Labels, points: np.ndarray) -> Labels:
        answers = self._search.run(points, counted=True)
        is_usable = ~np.isnan(answers.costs) & np.isfinite(answers.gradients).all(axis=1)
        return dataclasses.replace(
            labels,
            samples=labels.samples
            + self._samples(labels.samples, points[is_usable], answers[is_usable]),
            spent=labels.spent + len(points),
            failed=labels.failed + int(np.sum(~is_usable)),
        )

    def _samples(self, earlier: Samples, points: np.ndarray, answers: Answers) -> Samples:
        is_solved, rounding = np.isfinite(answers.costs), self.prior.tolerance
        known = feasibility_cuts(self.prior, earlier)
        least, slopes = known(points), known.gradient(points)
        # The optimum's own violation is an upper bound: where the two meet, all is known.
        is_blind = self.specs.cost.is_one_stage and self.prior.penalty
        ceiling = _UNKNOWN_VIOLATION if is_blind else answers.violations
        room = (ceiling - least - rounding) / (least + rounding)
        order = np.argsort(-room, kind="stable")
        chosen = order[is_solved[order] & (room[order] > _WORTH_A_SOLVE)]
        chosen = chosen[: int(np.ceil(self.share * len(points)))]
        second = self._search.run_nearby(self.specs.violation, points[chosen])
        is_found = np.isfinite(second.costs) & np.isfinite(second.gradients).all(axis=1)
        least[chosen[is_found]] = second.costs[is_found]
        slopes[chosen[is_found]] = second.gradients[is_found]
        slopes[least <= rounding] = least[least <= rounding] = 0.0

        least[~is_solved] = answers.violations[~is_solved]
        slopes[~is_solved] = answers.gradients[~is_solved]
        return Samples(points, answers.costs, answers.gradients * is_solved[:, None], least, slopes)
