"""Label where the controller lands and is least sure, refit, and repeat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ctg.control.simulation import follow_move
from pyomo_ctg.learning.head import Head, Plans
from pyomo_ctg.learning.labelling import Labeller
from pyomo_ctg.learning.sampling import Starts, draw_branches
from pyomo_ctg.learning.tangents import cover, with_cuts
from pyomo_ctg.learning.validation import Reference, move_errors, move_ranges
from pyomo_ctg.solvers.program import Parametric
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples

_FIRST_ROUND = 48
_GROWTH = 0.2  # of the labels so far, per round
_CLOSED_LOOP = 12  # steps in each trial run
_LEAVES = 4  # labelled per start


class AdaptiveSampler:
    def __init__(
        self,
        head: Head,
        starts: Starts,
        labeller: Labeller,
        fit: Callable[[Samples], CostToGo],
        rng: np.random.Generator,
    ) -> None:
        self.head, self.starts, self.labeller, self.fit, self.rng = head, starts, labeller, fit, rng
        # Trying many starts for each label pays only if a step is far cheaper than a label.
        self.trials = 6 if head.is_fast else 1
        self.growth = _GROWTH if head.is_fast else 1.0

    def run(self, monitor: Reference | None, tolerance: float, budget: int) -> bool:
        """Add labels until the error is within the tolerance (True) or the budget is spent."""
        labeller, head = self.labeller, self.head
        while True:
            current = self.fit(labeller.samples)
            solver = head.solver_for(current)
            count = int(max(_FIRST_ROUND, self.growth * len(labeller.samples)))
            count = min(count, budget - labeller.spent)
            is_close = (
                monitor is not None
                and len(labeller.samples) >= min(3 * _FIRST_ROUND, budget)
                and monitor.mean_error(head.plan(solver, monitor.starts)) <= tolerance
            )
            if count <= 0:
                return is_close
            starts = self.trial_starts(solver, self.trials * count // min(_LEAVES, len(head.weights)) + 1)
            plans = head.plan(solver, starts)
            doubts = self._doubts(current, starts, plans)
            # A few reference states can all be lucky; the doubts cover many more.
            if is_close and doubts.mean() <= 4 * tolerance:
                return True
            labeller.label(self._points(plans, doubts, count))

    def trial_starts(self, solver: Parametric, count: int) -> np.ndarray:
        """Mostly from the region, and the rest from closed-loop runs that begin in it."""
        problem, rng, states = self.head.problem, self.rng, len(self.head.problem.state_names)
        length = _CLOSED_LOOP if self.head.is_fast else 3
        current = self.starts.draw(rng, 1 + count // (4 * length))
        current[0] = self.starts.own
        visited = [current]
        for _ in range(min(length, count // 2)):
            plans = self.head.plan(solver, current)
            branches = draw_branches(rng, self.head.branch_weights, len(current))
            following = [
                np.append(successors[branch], follow_move(problem, start[states:], move))
                for start, successors, move, branch in zip(current, plans.successors, plans.moves, branches)
                if np.isfinite(successors).all()
            ]
            current = np.reshape(following, (-1, len(self.starts.own)))
            # An unstable run would spend labels far from anywhere that matters.
            reach = self.starts.upper - self.starts.lower
            is_near = (current >= self.starts.lower - reach) & (current <= self.starts.upper + reach)
            current = current[(is_near | (reach == 0)).all(axis=1)]
            visited.append(current)
        return np.vstack([*visited, self.starts.draw(rng, max(count - sum(map(len, visited)), 1))])

    def _doubts(self, current: CostToGo, starts: np.ndarray, plans: Plans) -> np.ndarray:
        """How far the move shifts with half of the cuts, which shows where they are too few."""
        doubts = np.zeros(len(starts))
        if not self.head.is_fast or current._shares is None or not self.head.moves:
            return doubts
        half = self.rng.random(len(current._shares)) < 0.5
        ranges = move_ranges(self.head.problem, plans.moves)
        for kept in (half, ~half):
            kept[0] = True
            moves = self.head.plan(self.head.solver_for(with_cuts(current, kept)), starts).moves
            doubts += np.nan_to_num(move_errors(moves, plans.moves, ranges)) / 2
        return doubts

    def _points(self, plans: Plans, doubts: np.ndarray, count: int) -> np.ndarray:
        rng, head = self.rng, self.head
        landed = np.flatnonzero(np.isfinite(plans.costs))
        # Every start keeps a chance: where no cut knows of a limit, none is in doubt.
        chances = doubts[landed] + 0.15 * doubts.mean() + 1e-12
        order = landed[np.argsort(rng.exponential(size=len(landed)) / chances)]
        leaves = np.argsort(rng.random((len(order), len(head.weights))), axis=1)[:, :_LEAVES]
        points = np.take_along_axis(plans.leaves[order], leaves[..., None], axis=1).reshape(-1, head.size)
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        points = points[: count - count // 16]
        # The rest cover the region itself, for those who use the block in a model of their own.
        return np.vstack([points, spread_over(head, self.starts, points, rng, count - len(points))])

    def prune(self, whole: CostToGo, tolerance: float) -> CostToGo:
        """Drop cuts that add next to nothing to the value, unless the move needs them."""
        cuts, head, solved = whole._surrogate, self.head, whole._samples.solved
        assert isinstance(cuts, Cuts)
        slack = (1e-5 if head.is_fast else 1e-9) * np.abs(solved.costs)
        kept = cover(cuts, solved.points, slack if head.moves else 1e-4 * slack)
        if kept.all() or not head.is_fast:
            return with_cuts(whole, kept)
        solver = head.solver_for(whole)
        starts = self.trial_starts(solver, min(4 * len(cuts) + 500, 12_000))
        exact = head.plan(solver, starts)
        ranges = move_ranges(head.problem, exact.moves)
        unsettled = np.flatnonzero(np.isfinite(exact.costs))
        while len(unsettled):
            plans = head.plan(head.solver_for(with_cuts(whole, kept)), starts[unsettled])
            if np.isnan(plans.costs).any():
                return whole
            is_off = move_errors(plans.moves, exact.moves[unsettled], ranges) > tolerance
            needed = cuts.highest(plans.leaves[is_off].reshape(-1, head.size))
            unsettled = unsettled[is_off & ~kept[needed].all()]
            kept[needed] = True
        return with_cuts(whole, kept)


def spread_over(
    head: Head, starts: Starts, landings: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Arguments of the cost-to-go with the states drawn from the region, and the rest as landed."""
    states = len(head.problem.state_names)
    if not len(landings):
        crossing = head.problem._stages[head.stop].incoming
        landings = np.array([[symbol.value or 0.0 for symbol in crossing]])
    points = landings[rng.integers(len(landings), size=count)]
    points[:, :states] = starts.draw(rng, count)[:, :states]
    return points
