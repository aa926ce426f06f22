"""Round after round of passes, until the gap is closed or the labels or the time are spent.

Forward passes follow the current policy to choose the states. Backward passes add a cut at each.
The work grows with the horizon times the branches of one step, not with the tree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.errors import InfeasibleError, ModelError, listing
from pyomo_ctg.learning import clock, defaults
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.recursion.jobs import Job
from pyomo_ctg.learning.recursion.paths import Costs, Paths
from pyomo_ctg.learning.recursion.policy import Policy, Visited
from pyomo_ctg.learning.recursion.specs import StageSpecs
from pyomo_ctg.learning.recursion.stage import StageProblem
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.steps import for_recursion
from pyomo_ctg.surrogates.record import Bounds
from pyomo_ctg.tolerances import TINY
from pyomo_ctg.types import Solver

_FIRST_PATHS, _PATH_GROWTH = 4, 1.5  # of each kind; early passes have poor cuts, and are worth few
_FEWEST_MEASURED = 16  # paths of each kind behind the final gap
_MEASURING_WORK = 1e7  # for more of them, in ParametricSolver.work
_LEAST_WORK = 20  # of a label, with what Python adds to the smallest
_LEAST_GROWTH = 0.02  # of the labels so far; a smaller last round is not worth its measurement
_MEASURING_TIME = 0.08  # the most of a time limit that is kept back
_MOST_ROUNDS = 300  # under a budget, which rounds of a few labels would take long to spend
_STEPS_PER_ROUND = 20  # so that a short cycle is gone round several times

# Rounds of an LP.
_GROWTH = 0.25  # of the labels so far, which all jobs add without seeing one another's cuts
_PASS_WORK = 18_000  # at each stage; with less, Python would take most of a pass's time
_PASSES = 100  # each pass adds at least one part in so many of the labels so far
_JOB_WORK, _MOST_JOBS = 4e6, 32  # each job spends its first pass on measuring


class SDDP:
    """``priors`` are those of ``for_recursion(problem)``.

    Cuts are added to a floor. A cycle that has none is swept instead, and its cuts are no bounds.
    """

    def __init__(
        self,
        problem: StagedModel,
        priors: Sequence[TailPrior],
        starts: Starts,
        rng: np.random.Generator,
        workers: Workers,
        solver: Solver = None,
    ) -> None:
        self._problem, self._rng, self._workers = problem, rng, workers
        whole, repeat = for_recursion(problem), problem.repeat
        stages = _convex_stages(whole)
        self.is_sweeping = repeat is not None and priors[1].floor is None
        self.policy, self._paths = Policy(stages, priors, repeat), Paths(problem, starts)
        self._specs = StageSpecs(whole, workers, solver)
        self.is_linear = solver is None and all(stage.is_linear for stage in stages)
        if self.is_sweeping or not self.is_linear:
            self.policy.solve = self._specs.solve
        works = [self.policy.solver(k).work for k in range(len(stages))]
        self._work = max(float(np.mean(works[1:])), _LEAST_WORK)  # of a label
        self._steps = len(stages) - 1
        self._effort = defaults.effort_for(
            max(*works, self._specs.cost(self.policy, self._steps).work)
        )
        self._measured = self._effort.sddp_paths
        if self.is_linear:
            affordable = _MEASURING_WORK / self._work / self._steps
            self._measured = int(np.clip(affordable, _FEWEST_MEASURED, defaults.MOST_PATHS))
        self._width = _FIRST_PATHS
        # One path loads the kernel, so that the first round's pace is not that of compiling.
        self._paths.settled(self.policy, np.zeros(1, bool), np.random.default_rng(0))

    @property
    def usual_gap(self) -> float:
        if self._problem.repeat is not None:
            return defaults.CYCLE_GAP
        return defaults.LP_GAP if self._problem.convexity(0).name == "LP" else defaults.SDDP_GAP

    @property
    def usual_budget(self) -> int:
        if not self.is_linear:
            return (self._steps + 1) * self._effort.sddp_labels
        return int(max(self._steps * defaults.LP_LABELS, defaults.LP_WORK / self._work))

    def run(self, tolerance: float, budget: float, progress: Progress) -> tuple[Bounds, str]:
        """The bounds of the final cuts, and what stopped it."""
        policy, began, rounds = self.policy, clock.now(), 0
        pace, spare, labels = 0.0, clock.left(), budget  # the pace is in seconds for a label
        while True:
            before, rounds, then = policy.spent, rounds + 1, clock.now()
            with clock.until(clock.after(spare)):
                bounds = self._round(tolerance, labels)
            policy.spent = max(policy.spent, before + 1)
            progress.count(policy.spent - before)
            progress.history.record("cuts", policy.spent, gap=bounds.gap if bounds else np.inf)

            # Time is kept back for the last measurement.
            elapsed, left = clock.now() - began, clock.left()
            pace = max(clock.now() - then, TINY) / (policy.spent - before)
            spare = left - min(
                2 * self._measured * self._steps * pace, _MEASURING_TIME * (elapsed + left)
            )
            least = max(self._least_round(), _LEAST_GROWTH * policy.spent)
            is_spent = budget - policy.spent < least or (rounds >= _MOST_ROUNDS and budget < np.inf)
            labels = min(budget - policy.spent, spare / pace)
            is_over = is_spent or spare / pace < least
            if not (is_over or (bounds is not None and bounds.gap <= tolerance)):
                continue
            # Stopping at a lucky draw would flatter the gap, so it is measured afresh.
            count = int(np.clip(left / pace / self._steps / 2, _FIRST_PATHS, self._measured))
            visited, costs = self._paths.measure(policy, count, self._rng)
            bounds = costs.summary(self._problem)
            if bounds is not None and bounds.gap <= tolerance:
                return bounds, "tolerance"
            if is_over:
                return _checked(bounds), "budget" if is_spent else "time limit"
            self._improve(visited, tolerance)

    def _least_round(self) -> int:
        """In labels. A sweep cannot be made smaller."""
        return (
            sum(len(pool.points) for pool in self.policy.pools) if self.is_sweeping else self._steps
        )

    def _round(self, tolerance: float, labels: float) -> Bounds | None:
        """With about so many labels at most. It returns the bounds from before the round."""
        policy, each = self.policy, labels / self._steps
        if self.is_linear and not self.is_sweeping:
            return self._round_of_jobs(tolerance, each)
        laps = math.ceil(_STEPS_PER_ROUND / self._steps) if policy.repeat else 1
        count = int(np.clip(each / 2 / laps, 1, self._width))
        self._width = min(int(_PATH_GROWTH * self._width), self._measured)
        if not self.is_sweeping:
            job = Job(policy, self._paths, laps, 2 * count, tolerance, clock.deadline())
            return job.run(policy, self._rng)[0].summary(self._problem)
        visited, costs = self._paths.measure(policy, count, self._rng)
        self._improve(visited, tolerance)
        for _ in range(min(laps, int(min(labels, 1e9)) // max(self._least_round(), 1) - 1)):
            self._improve({}, tolerance)
        return costs.summary(self._problem)

    def _improve(self, visited: Visited, tolerance: float) -> None:
        policy = self.policy
        if not self.is_sweeping:
            policy.add_cuts(visited, tolerance)
            return
        assert policy.repeat is not None
        costs = policy.pools[1].solved.costs
        lap = (
            policy.gain
            if policy.repeat == 1
            else (1 - policy.repeat) * np.abs(costs).sum() / max(len(costs), 1)
        )
        policy.sweep(visited, tolerance * abs(lap))

    def _round_of_jobs(self, tolerance: float, most: float) -> Bounds | None:
        """Their number follows from the work alone, so that any workers give the same cuts."""
        policy, so_far = self.policy, self.policy.spent / self._steps
        width = int(np.clip(_PASS_WORK / self._work, 2, 64))
        if policy.repeat:  # the level needs many laps, however few paths each has
            width = int(np.clip(width * self._steps / _STEPS_PER_ROUND, 2, width))
        width = int(np.clip(so_far / _PASSES, width, None).clip(max=max(most, 2)))
        each = min(max(_GROWTH * so_far, width), most)
        affordable = min(each * self._steps * self._work / _JOB_WORK, each / width, _MOST_JOBS)
        count = 2 ** int(math.log2(max(affordable, 1)))
        job = Job(
            policy, self._paths, math.ceil(each / count / width), width, tolerance, clock.deadline()
        )
        seeds = self._rng.integers(2**62, size=count).tolist()
        results = self._workers.map(
            f"{job.passes} passes of {width} to {tolerance} after {policy.spent}", job, seeds
        )
        costs: list[Costs] = [own for own in map(job.merge, results) if own is not None]
        return sum(costs[1:], costs[0]).summary(self._problem) if costs else None

    def specs(self, cut: int) -> TailSpecs:
        return self._specs.of_tail(self.policy, cut)


def _convex_stages(problem: StagedModel) -> list[StageProblem]:
    offenders = problem.convexity(0).offenders + problem.convexity(1).offenders
    stages = [] if offenders else [StageProblem(problem, k) for k in range(problem.horizon)]
    if offenders or not all(stage.is_convex for stage in stages):
        remedy = 'Use method="tree", with a robust_horizon short enough for the tree to be built.'
        if problem.repeat is not None:
            remedy = "A horizon that repeats has no other method, so linearise the model."
        raise ModelError(
            'method="recursive" needs a convex model, since its cuts must be bounds, but '
            f"{listing(offenders + problem.convexity(0).integers)} is not provably convex. {remedy}"
        )
    return stages


def _checked(bounds: Bounds | None) -> Bounds:
    if bounds is None:
        raise InfeasibleError(
            "The recursion found no policy that keeps the hard constraints from the model's own "
            "state. Soften them with a penalty, or raise the budget."
        )
    return bounds
