"""The cuts of every stage, and the backward passes that improve them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyomo_ctg.learning.fit.tangents import fit_tangents
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.queries import Answers, Queries, answer
from pyomo_ctg.learning.recursion.pool import CutPool
from pyomo_ctg.learning.recursion.stage import StageProblem
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import TINY

_MANY_POINTS = 64  # in a pass, from which on only the better half of the cuts is kept
_LEAST_GAIN = 1e-10  # relative: a cut that adds less is a solver's rounding
_GAIN_MARGIN = 10  # cuts that are left out cost at most one part in so many of the gap

Visited = Mapping[int, np.ndarray]  # the points at each stage
Solve = Callable[["Policy", int, np.ndarray, int], Answers]  # at a stage, with so many outputs


def solve_here(policy: Policy, stage: int, points: np.ndarray, outputs: int) -> Answers:
    return answer(policy.solver(stage), Queries.at(points), outputs)


class Policy:
    """``priors[k]`` describes the cost from stage k on; the last is the terminal cost.

    In a cycle, what follows the last stage is instead the cost from stage 1 on, times ``repeat``.
    """

    def __init__(
        self, stages: Sequence[StageProblem], priors: Sequence[TailPrior], repeat: float | None
    ) -> None:
        self.stages, self.repeat, self.solve = stages, repeat, solve_here
        self.pools = list(map(CutPool.empty, priors))
        self.spent, self.gain = 0, 0.0  # labels; and the mean cost of a lap, if that is minimised
        self._tails: dict[int, Approximation] = {}
        self._solvers: dict[int, ParametricSolver] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy shares nothing that changes, and solves by itself."""
        own = {"pools": list(self.pools), "solve": solve_here, "_tails": {}, "_solvers": {}}
        return vars(self) | own

    def twin(self) -> Policy:
        return copy.copy(self)

    def tail(self, stage: int) -> Approximation:
        if stage not in self._tails:
            pool = self.pools[stage]
            if self.repeat is not None and stage == len(self.stages):
                self._tails[stage] = self.tail(1).times(self.repeat)
            else:
                self._tails[stage] = fit_tangents(pool.prior, pool.samples, feasibility=False)
        return self._tails[stage]

    def solver(self, stage: int) -> ParametricSolver:
        if stage not in self._solvers:
            self._solvers[stage] = self.stages[stage].solver(self.tail(stage + 1))
        return self._solvers[stage]

    def excess(self, stage: int, points: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """How far these costs are above the cuts."""
        tail = self.tail(stage)
        return costs - tail.quadratic(points) - tail.remainder(points)

    def keep(self, stage: int, pool: CutPool) -> None:
        self.pools[stage] = pool
        for changed in (stage, len(self.stages)) if stage == 1 and self.repeat else (stage,):
            self._tails.pop(changed, None)
            self._solvers.pop(changed - 1, None)

    def _label(self, stage: int, points: np.ndarray) -> Samples:
        points = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
        self.spent += len(points)
        return samples_of(points, self.solve(self, stage, points, 0))

    def add_cuts(self, visited: Visited, tolerance: float) -> dict[int, Samples]:
        """From the last stage to the first. Return those that were worth adding."""
        added, least = {}, max(tolerance / len(self.stages) / _GAIN_MARGIN, _LEAST_GAIN)
        least *= 1 - (self.repeat or 0.0)  # what is left out is lost in every lap
        for stage in range(len(self.stages) - 1, 0, -1):
            fresh, pool = self._label(stage, visited[stage]), self.pools[stage]
            gains = self.excess(stage, fresh.points, fresh.costs)
            sizes = np.abs(np.where(np.isfinite(fresh.costs), fresh.costs, 0.0))
            is_new = (gains > least * sizes) | (not len(pool.solved))
            # Only the better half: cuts at like states add little, and slow every solve.
            # Stage 1 keeps them all, since the bound rests on its cuts.
            if stage > 1 and len(gains) > _MANY_POINTS:
                is_new &= gains >= np.median(np.minimum(gains, 1 / TINY))
            added[stage] = fresh[is_new]
            if is_new.any():
                self.keep(stage, pool.plus(added[stage]))
        return added

    def sweep(self, visited: Visited, slack: float) -> None:
        """One lap of value iteration, which makes every cut anew.

        Where laps are hardly discounted, a cost-to-go takes its shape long before it reaches its
        level, and older cuts would only sink below the newest. The level is then set by the least
        change at any point, as in MacQueen's bounds (1966).
        """
        assert self.repeat is not None
        slack /= len(self.stages) * _GAIN_MARGIN
        for stage in range(len(self.stages) - 1, 0, -1):
            pool = self.pools[stage]
            fresh, further = self._label(stage, pool.points), visited.get(stage, pool.points[:0])
            changes = self.excess(stage, fresh.solved.points, fresh.solved.costs)
            renewed = pool.replaced_by(fresh, slack)
            if len(further):  # a point is kept for good, but only if its cut adds something now
                self.keep(stage, renewed)
                new = self._label(stage, further)
                is_kept = (self.excess(stage, new.points, new.costs) > slack) | (
                    not len(fresh.solved)
                )
                fresh += new[is_kept]
                renewed = pool.replaced_by(fresh, slack)
            self.keep(stage, renewed)
        self.gain = float(changes.min()) if len(changes) else 0.0
        shift = self.gain * (self.repeat / (1 - self.repeat) if self.repeat < 1 else -1)
        for stage in range(1, len(self.stages)):
            self.keep(stage, self.pools[stage].raised(shift))


def samples_of(points: np.ndarray, answers: Answers) -> Samples:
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
