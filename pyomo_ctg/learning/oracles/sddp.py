"""Learn every stage's cost-to-go backward from one-step problems, as SDDP does.

Forward passes follow the current policy to choose the states. Backward passes add a cut at each.
The work grows with the horizon times the branches of one step, not with the tree.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.errors import InfeasibleError, ModelError, listing
from pyomo_ctg.learning.defaults import effort_for
from pyomo_ctg.learning.fit.tangents import feasibility_cuts, fit_tangents
from pyomo_ctg.learning.lookahead import Lookahead, Plans
from pyomo_ctg.learning.oracles.spec import OracleSpec, TailSpecs
from pyomo_ctg.learning.oracles.stage import stage_spec
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.queries import Answers, Queries
from pyomo_ctg.learning.sampling import Starts, draw_branches
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Bounds, Samples
from pyomo_ctg.tolerances import TINY
from pyomo_ctg.types import Solver

_CONFIDENCE = 1.96  # standard errors in a 95 % interval
_MOST_CUTS = 4000  # per stage
_FEASIBILITY_POINTS = 300  # per stage
_FIRST_PATHS, _PATH_GROWTH = 4, 1.5  # early passes have poor cuts, and are worth few paths
_MANY_POINTS = 64  # in a pass, from which on only the better half of the cuts is kept
_LEAST_GAIN = 1e-10  # relative: a cut that adds less is a solver's rounding
_LEAST_COST = 1e-9  # of its unit, so that a gap is defined where the optimal cost is zero
_GAIN_MARGIN = 10  # cuts that are left out cost at most one part in so many of the gap


@dataclasses.dataclass(frozen=True)
class Convergence:
    bounds: Bounds
    is_close: bool  # the gap is within the tolerance; otherwise the budget was spent
    labels: int


class SDDP:
    """``priors[k]`` describes the cost from stage k on; the last is the terminal cost."""

    def __init__(
        self,
        problem: StagedModel,
        priors: Sequence[TailPrior],
        starts: Starts,
        rng: np.random.Generator,
        workers: Workers,
        solver: Solver = None,
    ) -> None:
        self.workers, self.solver = workers, solver
        self.problem, self.priors, self.starts, self.rng = problem, list(priors), starts, rng
        self.lookaheads = [Lookahead(problem, k, k + 1) for k in range(problem.horizon)]
        offenders = problem.convexity(0).offenders + problem.convexity(1).offenders
        if offenders or any(lookahead.program is None for lookahead in self.lookaheads):
            raise ModelError(
                f'method="recursive" needs a convex model, since its cuts must be bounds, but '
                f"{listing(offenders + problem.convexity(0).integers)} is not provably convex. "
                'Use method="tree", with a robust_horizon short enough for the tree to be built.'
            )
        self.samples = [Samples.empty(prior.size) for prior in priors]
        self.tails = [fit_tangents(*pair) for pair in zip(priors, self.samples)]
        self.stages = [stage_spec(own, self.tails[own.stop], None) for own in self.lookaheads]
        labelling = self._cost_spec(problem.horizon - 1)  # by the user's solver, if there is one
        self.effort = effort_for(max(spec.work for spec in [*self.stages, labelling]))
        self.spent = 0

    def run(self, tolerance: float, budget: int, progress: Progress) -> Convergence:
        """Pass forward and back until the gap is within the tolerance or the budget is spent."""
        paths, most = _FIRST_PATHS, self.effort.sddp_paths
        while True:
            visited, bounds = self._forward(paths)
            gap = np.inf if bounds is None else bounds.gap
            progress.history.record("cuts", self.spent, gap=gap)
            if bounds is not None and bounds.gap <= tolerance and paths == most:
                # Stopping at the first lucky draw would flatter the gap, so it must hold twice.
                visited, bounds = self._forward(paths)
                if bounds is not None and bounds.gap <= tolerance:
                    return Convergence(bounds, True, self.spent)
            if self.spent >= budget:
                if bounds is None:
                    raise InfeasibleError(
                        "The recursion found no policy that keeps the hard constraints from the "
                        "model's own state. Soften them with a penalty, or raise the budget."
                    )
                return Convergence(bounds, False, self.spent)
            before = self.spent
            self._backward(visited, tolerance)
            self.spent = max(self.spent, before + paths)
            progress.count(self.spent - before)
            paths = min(int(_PATH_GROWTH * paths), most)

    def _forward(self, paths: int) -> tuple[list[np.ndarray], Bounds | None]:
        """The states that the policy visits, half of them from the model's own start, and its cost.

        A path's cost is the bound at its start plus, at each later state, what the next stage's
        optimum adds to the cuts there. That has the mean of the plain sum of stage costs, with far
        less variance: the cuts serve as a control variate.
        """
        starts = np.vstack(
            [np.tile(self.starts.own, (paths, 1)), self.starts.draw(self.rng, paths)]
        )
        plans = self._plan(0, starts)
        bounds, excess = plans.costs, np.where(np.isnan(plans.costs), np.nan, 0.0)
        alive, visited = np.arange(len(starts)), [starts]
        for earlier in self.lookaheads[:-1]:
            is_solved = np.isfinite(plans.costs)
            branches = draw_branches(self.rng, earlier.branch_weights, len(alive))
            alive, points = (
                alive[is_solved],
                plans.leaves[np.arange(len(alive)), branches][is_solved],
            )
            plans = self._plan(earlier.stop, points)
            tail = self.tails[earlier.stop]
            excess[alive] += (
                np.nan_to_num(plans.costs, nan=np.inf)
                - tail.quadratic(points)
                - tail.remainder(points)
            )
            visited.append(points)
        return visited, self._bounds(bounds.reshape(2, -1), np.maximum(excess, 0).reshape(2, -1))

    def _plan(self, k: int, points: np.ndarray) -> Plans:
        """A forward pass makes no labels, so it has no need of the user's solver."""

        def solve(queries: Queries, outputs: int) -> Answers:
            spec = self.stages[k]
            forward = dataclasses.replace(spec, name=f"plan and {spec.name}", moves=outputs)
            return self.workers.run(forward, queries)

        return self.lookaheads[k].plan_by(solve, points)

    def _bounds(self, bounds: np.ndarray, excess: np.ndarray) -> Bounds | None:
        found = []
        for costs, extra in zip(bounds, excess):
            costs, extra = costs[np.isfinite(costs)], extra[np.isfinite(costs)]
            if not np.isfinite(extra).all():
                return None
            if len(costs):
                half_width = _CONFIDENCE * extra.std() / np.sqrt(len(extra))
                size = max(np.abs(costs).mean(), _LEAST_COST * self.problem.units.cost)
                gap = (extra.mean() + half_width) / size
                sense, bound = self.problem.sense, costs.mean()
                figures = sense * bound, sense * (bound + extra.mean()), half_width, gap
                found.append(Bounds(*map(float, figures)))
        if not found:
            return None
        return dataclasses.replace(found[0], gap=max(bounds.gap for bounds in found))

    def _backward(self, visited: list[np.ndarray], tolerance: float) -> None:
        for k in range(self.problem.horizon - 1, 0, -1):
            points = np.unique(visited[k], axis=0)
            self.spent += len(points)
            fresh = self._label(self._cost_spec(k), points)
            tail, solved = self.tails[k], np.where(np.isfinite(fresh.costs), fresh.costs, 0.0)
            gains = fresh.costs - tail.quadratic(fresh.points) - tail.remainder(fresh.points)
            worthwhile = max(tolerance / self.problem.horizon / _GAIN_MARGIN, _LEAST_GAIN) * np.abs(
                solved
            )
            is_new = (gains > worthwhile) | (not len(self.samples[k].solved))
            # Only the better half: cuts at like states add little, and slow every solve.
            if len(gains) > _MANY_POINTS:
                is_new &= gains >= np.median(np.minimum(gains, 1 / TINY))
            self.samples[k] = (self.samples[k] + fresh[is_new])[-_MOST_CUTS:]
            self.tails[k] = fit_tangents(self.priors[k], self.samples[k], feasibility=False)
            self.stages[k - 1] = stage_spec(self.lookaheads[k - 1], self.tails[k], None)

    def specs(self, cut: int) -> TailSpecs:
        """They label stage ``cut`` against the cuts of the next: a lower bound on its tail."""
        return TailSpecs(self._cost_spec(cut), self._violation_spec(cut))

    def _cost_spec(self, k: int) -> OracleSpec:
        if self.solver is None:
            return self.stages[k]
        return stage_spec(self.lookaheads[k], self.tails[k + 1], self.solver)

    def _violation_spec(self, cut: int) -> OracleSpec:
        """Stage ``cut`` minimising its violation, with that of later stages learned first."""
        least = feasibility_cuts(self.priors[-1], self.samples[-1])
        for k in range(self.problem.horizon - 1, cut - 1, -1):
            tail = dataclasses.replace(Approximation.of(least), domain=self.tails[k + 1].domain)
            spec = stage_spec(self.lookaheads[k], tail, self.solver, only_violation=True)
            own = self._label(spec, self.samples[k].solved.points[-_FEASIBILITY_POINTS:]).solved
            own = dataclasses.replace(own, violations=own.costs, violation_gradients=own.gradients)
            least = feasibility_cuts(self.priors[k], own)
        return spec

    def _label(self, spec: OracleSpec, points: np.ndarray) -> Samples:
        return _samples(points, self.workers.run(spec, Queries.at(points)))


def _samples(points: np.ndarray, answers: Answers) -> Samples:
    """Only an infeasible point has a violation here, which is its feasibility cut."""
    is_known = ~np.isnan(answers.costs)
    points, answers = points[is_known], answers[is_known]
    refused = np.isinf(answers.costs)
    return Samples(
        points,
        answers.costs,
        answers.gradients * ~refused[:, None],
        answers.violations * refused,
        answers.gradients * refused[:, None],
    )
