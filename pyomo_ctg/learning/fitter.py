"""Choose the fit that suits the surrogate and the tail."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.errors import InfeasibleError, SolveError
from pyomo_ctg.learning import fitting
from pyomo_ctg.learning.calm import calm_region
from pyomo_ctg.learning.labelling import Labeller
from pyomo_ctg.learning.network import Network
from pyomo_ctg.learning.sensitivity import move_sensitivity
from pyomo_ctg.learning.tangents import fit_tangents
from pyomo_ctg.learning.validation import Judge
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.record import Samples

_GUIDING_CUTS = 2500  # for a network's sampling, more would cost more time than they save
REGRESSED = 400  # samples in a convex regression, which is a QP over all of them
_SHARES = (1.0, 0.7, 0.4)  # of the quadratic, to try when the tail is not convex


@dataclasses.dataclass
class Fitter:
    """``has_tangents`` says that what is left beyond the quadratic is known to be convex."""

    surrogate: str | Network
    labeller: Labeller
    judge: Judge
    is_convex: bool
    has_tangents: bool
    rng: np.random.Generator

    def guide(self, samples: Samples) -> CostToGo:
        """A quick fit of cuts, to steer the sampling."""
        setting = self.labeller.setting
        if not self.has_tangents:
            return fitting.fit_nonconvex(setting, samples[-REGRESSED:])
        own = samples if self.surrogate == "cuts" else samples[:_GUIDING_CUTS]
        return fit_tangents(setting, own, feasibility=False)

    def fit(self, effort: float = 1.0, earlier: CostToGo | None = None) -> CostToGo:
        """``effort`` shortens a network's training. ``earlier`` is a rougher network."""
        self._check_labels()
        setting, samples, surrogate = self.labeller.setting, self.labeller.samples, self.surrogate
        if surrogate == "interpolation":
            return fitting.fit_interpolation(setting, samples)
        if surrogate == "cuts":
            return fit_tangents(setting, samples) if self.has_tangents else self._regress(samples)
        assert isinstance(surrogate, Network)
        if surrogate.iterations is None and surrogate.optimiser == "adam":
            steps = effort * np.clip(3 * len(samples), 10_000, 30_000)
            surrogate = dataclasses.replace(surrogate, iterations=int(steps))
        if not self.is_convex:
            quadratic = self._regress(samples[-REGRESSED:]).quadratic
            setting = dataclasses.replace(setting, quadratic=quadratic)
        sensitivity = None
        if self.has_tangents and surrogate.gradients:
            sensitivity = self._sensitivity(earlier or self.guide(samples), samples.solved)
        calm = calm_region(setting, samples.solved, self.labeller.cost_job.program)
        return fitting.fit_icnn(
            setting, samples, surrogate, sensitivity, calm, self.is_convex, self.rng
        )

    def _regress(self, samples: Samples) -> CostToGo:
        about = samples.solved.points[samples.solved.costs.argmin()]
        shares = _SHARES[:1] if self.is_convex else _SHARES  # a user's own quadratic stays whole
        settings = [
            fitting.with_share_of_quadratic(self.labeller.setting, s, about) for s in shares
        ]
        return min((fitting.fit_nonconvex(s, samples) for s in settings), key=self.judge.error)

    def _sensitivity(self, guide: CostToGo, solved: Samples) -> np.ndarray | None:
        starts, known = self.judge.starts, self.labeller.origins
        unknown = np.full(len(starts.own), np.nan)
        origins = np.array([known.get(point.tobytes(), unknown) for point in solved.points])
        return move_sensitivity(self.judge.head, guide, solved, origins, starts.draw(self.rng, 200))

    def _check_labels(self) -> None:
        labeller = self.labeller
        if len(labeller.samples.solved):
            return
        if len(labeller.samples):
            raise InfeasibleError(
                f"The tail's hard constraints hold at none of {labeller.spent} sampled states. "
                "Solve tree_model(problem) to see which conflict, or give Problem a penalty."
            )
        raise SolveError(
            f"The tail could be solved at none of {labeller.spent} sampled states. Solve "
            "Controller(tree_model(problem)) at a state in the region to see why."
        )
