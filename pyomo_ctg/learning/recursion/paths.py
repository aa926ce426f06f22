"""Forward passes, which choose where cuts are made, and measure what the cuts still miss."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ctg.columns import Columns
from pyomo_ctg.learning.recursion.policy import Policy, Visited
from pyomo_ctg.learning.sampling import Starts, draw_branches
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.surrogates.record import Bounds
from pyomo_ctg.tolerances import IN_DOMAIN

_CONFIDENCE = 1.96  # standard errors in a 95 % interval
_LEAST_COST = 1e-9  # of its unit, so that a gap is defined where the optimal cost is zero
_JUMP = 0.25  # the chance at each step that an exploring path jumps to a state of the region
_LEAST_RETURN = 0.02  # the chance after each lap that a path begins again
_SETTLING_STEPS = 200  # before the lap that is measured, unless laps are too long for two


@dataclass(frozen=True, eq=False)
class Costs(Columns):
    """A path's cost is the bound at its start plus, at each later state, what the next stage's
    optimum adds to the cuts there. That has the mean of the plain sum of stage costs, with far less
    variance: the cuts serve as a control variate.
    """

    is_exploring: np.ndarray
    bounds: np.ndarray  # NaN if the start has no optimum
    excess: np.ndarray  # infinite if the path leads to where there is none
    sizes: np.ndarray  # of the costs that the excess is a part of

    def summary(self, problem: StagedModel) -> Bounds | None:
        """From the model's own state, with the larger of its gap and the region's."""
        found = []
        for is_exploring in (False, True):
            own = self[(self.is_exploring == is_exploring) & np.isfinite(self.bounds)]
            if not np.isfinite(own.excess).all():
                return None
            if len(own):
                extra, bound = max(own.excess.mean(), 0.0), own.bounds.mean()
                half_width = _CONFIDENCE * own.excess.std() / np.sqrt(len(own))
                size = max(own.sizes.mean(), _LEAST_COST * problem.units.cost)
                figures = problem.sense * bound, problem.sense * (bound + extra), half_width
                found.append(Bounds(*map(float, (*figures, (extra + half_width) / size))))
        return replace(found[0], gap=max(own.gap for own in found)) if found else None


class Paths:
    """Some start from the model's own state. The others explore the region, at every step.

    It holds only arrays, so that it can be sent to a worker.
    """

    def __init__(self, problem: StagedModel, starts: Starts) -> None:
        self._starts, self._states = starts, len(problem.state_names)
        self._is_wary = not problem.risk.is_neutral
        # Before its outcome is measured, the first step takes other parameters than a controller.
        told, taken = problem.stages[0].incoming, problem.unseen(0).incoming
        self._places = np.array([told.index(s) if s in told else -1 for s in taken])
        self._others = np.array([symbol.value or 0.0 for symbol in taken])

    def _first(self, is_exploring: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drawn = self._starts.draw(rng, len(is_exploring))
        starts = np.where(is_exploring[:, None], drawn, self._starts.own)
        return np.where(self._places < 0, self._others, starts[:, self._places])

    def _branches(
        self, policy: Policy, stage: int, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Under a risk measure, a rare branch may count as much as any."""
        weights = policy.stages[stage].weights
        evenly = (weights > 0) / np.count_nonzero(weights)
        return draw_branches(rng, weights + self._is_wary * evenly, count)

    def _jumped(
        self,
        policy: Policy,
        stage: int,
        points: np.ndarray,
        may_jump: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points, and which of them have jumped."""
        jumps = may_jump & (rng.random(len(points)) < _JUMP) & (stage > 0)
        if not jumps.any():
            return points, jumps
        landed = points.copy()
        landed[:, : self._states] = self._starts.draw(rng, len(points))[:, : self._states]
        jumps &= np.isfinite(landed).all(axis=1)
        jumps &= policy.tail(stage).domain(np.nan_to_num(landed)) <= IN_DOMAIN
        return np.where(jumps[:, None], landed, points), jumps

    def _follow(
        self,
        policy: Policy,
        stages: range,
        points: np.ndarray,
        may_jump: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The points at each stage, and after the last. A path that has ended is NaN."""
        visited = {}
        for stage in stages:
            visited[stage] = points = self._jumped(policy, stage, points, may_jump, rng)[0]
            own, is_going = policy.stages[stage], np.isfinite(points).all(axis=1)
            going, points = points[is_going], np.full((len(points), own.size), np.nan)
            if len(going) and (policy.repeat or stage + 1 < len(policy.stages)):
                branches = self._branches(policy, stage, len(going), rng)
                points[is_going] = own.follow(policy.solver(stage), going, branches)
        return visited, points

    def _measure(
        self,
        policy: Policy,
        stages: range,
        points: np.ndarray,
        may_jump: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[dict[int, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """The same, with each path's excess, and the sizes of its costs at each new beginning."""
        visited, excess, sizes = {}, np.zeros(len(points)), np.zeros(len(points))
        for stage in stages:
            points, jumps = self._jumped(policy, stage, points, may_jump, rng)
            visited[stage], own = points, policy.stages[stage]
            going = np.flatnonzero(np.isfinite(points).all(axis=1))
            distinct, copies = np.unique(points[going], axis=0, return_inverse=True)
            answers = policy.solve(policy, stage, distinct, own.outputs)[copies.ravel()]
            costs = np.nan_to_num(answers.costs, nan=np.inf, posinf=np.inf)
            if not stage:
                sizes[going] = costs
            else:
                # A jump to where the limits cannot hold is no fault of the policy's.
                is_counted = np.isfinite(costs) | ~jumps[going]
                excess[going] += np.where(is_counted, policy.excess(stage, points[going], costs), 0)
                sizes[going] += np.where(jumps[going] & is_counted, np.abs(costs), 0.0)
            points = np.full((len(points), own.size), np.nan)
            points[going] = own.successors(answers, self._branches(policy, stage, len(going), rng))
        return visited, points, excess, sizes

    def settled(
        self, policy: Policy, is_exploring: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Where paths enter stage 1. In a cycle, each lap is as likely as its cost counts."""
        points = self._follow(policy, range(1), self._first(is_exploring, rng), is_exploring, rng)[
            1
        ]
        if policy.repeat is None:
            return points
        steps, chance = len(policy.stages) - 1, max(1 - policy.repeat, _LEAST_RETURN)
        laps = np.minimum(
            rng.geometric(chance, len(points)) - 1, max(math.ceil(_SETTLING_STEPS / steps), 2)
        )
        for lap in range(laps.max()):
            going = np.where((laps > lap)[:, None], points, np.nan)
            later = self._follow(policy, range(1, steps + 1), going, is_exploring & False, rng)[1]
            points = np.where(np.isfinite(later), later, points)
        return points

    def visit(
        self,
        policy: Policy,
        entries: np.ndarray,
        is_exploring: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Visited, np.ndarray]:
        """The points of one pass from these ``entries`` on, and the entries of the next."""
        visited, ends = self._follow(
            policy, range(1, len(policy.stages)), entries, is_exploring, rng
        )
        fresh = self._follow(policy, range(1), self._first(is_exploring, rng), is_exploring, rng)[1]
        if policy.repeat is None:
            return visited, fresh
        goes_on = rng.random((len(ends), 1)) > max(1 - policy.repeat, _LEAST_RETURN)
        return visited, np.where(goes_on & np.isfinite(ends), ends, fresh)

    def measure(
        self, policy: Policy, count: int, rng: np.random.Generator
    ) -> tuple[Visited, Costs]:
        """Along so many paths of each kind."""
        is_exploring, repeat = np.arange(2 * count) >= count, policy.repeat
        starts, later = self._first(is_exploring, rng), range(1, len(policy.stages))
        _, entries, _, bounds = self._measure(policy, range(1), starts, is_exploring, rng)
        if repeat is not None:
            entries = self.settled(policy, is_exploring, rng)
        visited, _, excess, sizes = self._measure(policy, later, entries, is_exploring, rng)
        bounds = np.where(np.isfinite(bounds), bounds, np.nan)
        if repeat == 1:
            bounds, excess = policy.gain + 0 * bounds, excess - policy.gain
        elif repeat is not None:
            excess = excess / (1 - repeat)
        return visited, Costs(
            is_exploring, bounds, excess, np.abs(bounds) + sizes * (repeat is None)
        )
