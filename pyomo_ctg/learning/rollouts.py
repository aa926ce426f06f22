"""A controller's starts and successor states, at which its cost-to-go must be right."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.types import Pair

_ROLLOUT_SHARE = 4  # one start in so many comes from a closed loop
_SETTLING = 5  # times the usual steps of such a loop
_MOST_WORK_TO_SETTLE = 1000  # of one step, as its solver states it
_KEEPING_REWARD = 1e-4  # of the cost's unit: enough to break a tie, and no more
_BOX_POINTS = 1024  # enough to draw nearly every successor state


class Rollouts:
    """Draws from the region of ``starts``, and follows the lookahead from there."""

    def __init__(self, lookahead: Lookahead, starts: Starts, rng: np.random.Generator) -> None:
        self.lookahead, self.starts, self.rng = lookahead, starts, rng
        self.settles = False  # closed loops are fewer, and long enough for a slow plant to rest

    def draw(self, count: int) -> np.ndarray:
        return self.starts.draw(self.rng, count)

    def trial_starts(self, solver: ParametricSolver, count: int) -> np.ndarray:
        """Mostly from the region, and the rest from closed loops that begin in it."""
        lookahead, lower, upper = self.lookahead, self.starts.lower, self.starts.upper
        length, reach = lookahead.effort.rollout_steps, upper - lower
        length *= _SETTLING if self.settles and solver.work <= _MOST_WORK_TO_SETTLE else 1
        current = self.draw(1 + count // (_ROLLOUT_SHARE * length))
        current[0] = self.starts.own
        visited = [current]
        for _ in range(min(length, count // 2)):
            current = lookahead.advance(solver, current, self.rng)
            current = current[np.isfinite(current).all(axis=1)]
            # An unstable run would spend labels far from anywhere that matters.
            is_near = (current >= lower - reach) & (current <= upper + reach)
            current = current[(is_near | (reach == 0)).all(axis=1)]
            visited.append(current)
        return np.vstack([*visited, self.draw(max(count - sum(map(len, visited)), 1))])

    def spread(self, successors: np.ndarray, count: int) -> np.ndarray:
        """Arguments of the cost-to-go: states from the region, and the rest from successors."""
        problem = self.lookahead.problem
        if not len(successors):
            crossing = problem.stages[self.lookahead.stop].arguments
            successors = np.array([[symbol.value or 0.0 for symbol in crossing]])
        points = successors[self.rng.integers(len(successors), size=count)]
        states = len(problem.state_names)
        points[:, :states] = self.draw(count)[:, :states]
        return points

    def first_successors(self, quadratic: Quadratic, count: int) -> np.ndarray:
        """By start and leaf, under the quadratic alone. They are NaN where it has no optimum."""
        lookahead = self.lookahead
        crossing = lookahead.problem.stages[lookahead.stop].arguments
        # The quadratic puts no value on what is left of a budget, so a small reward keeps it.
        problem = lookahead.problem
        reward = _KEEPING_REWARD * problem.units.cost / problem.argument_units(lookahead.stop)
        tilted = quadratic.plus(-reward * np.array([symbol.allowance for symbol in crossing]))
        return lookahead.plan_with(Approximation.quadratic_alone(tilted), self.draw(count)).leaves

    def successor_box(self, quadratic: Quadratic) -> Pair:
        """The region for the states, and for the rest the range that first steps give."""
        lookahead, states = self.lookahead, len(self.lookahead.problem.state_names)
        leaves = self.first_successors(quadratic, lookahead.effort.successor_trials)
        leaves = leaves.reshape(-1, lookahead.size)
        points = self.spread(leaves[np.isfinite(leaves).all(axis=1)], _BOX_POINTS)
        lower, upper = points.min(axis=0), points.max(axis=0)
        lower[:states], upper[:states] = self.starts.lower[:states], self.starts.upper[:states]
        return lower, upper
