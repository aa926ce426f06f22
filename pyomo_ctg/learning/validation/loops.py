"""Closed loops of the one-step controller, on the model's own branches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.tolerances import SOLVER_ACCURACY
from pyomo_ctg.types import Pair

_ASTRAY = 1.0  # widths of the region, beyond its edge; a loop that ends further out is lost
_DIVERGED = 100.0  # likewise; a loop is stopped there, before its numbers overflow
_AT_REST = 1e-4  # likewise, in one step


@dataclass(frozen=True)
class Loops:
    """``paths`` is by step, loop and argument. It is NaN once a loop has failed or diverged."""

    paths: np.ndarray
    region: Pair  # of the states alone

    @property
    def is_leaving(self) -> np.ndarray:
        return np.any(_distances(self.paths, self.region) > SOLVER_ACCURACY, axis=0)

    @property
    def is_lost(self) -> np.ndarray:
        return _distances(self.paths[-1], self.region) > _ASTRAY

    def visited(self) -> np.ndarray:
        """The arguments after each step of the loops that are not lost, or else of all."""
        points = self.paths[1:, ~self.is_lost | self.is_lost.all()]
        return points[np.isfinite(points).all(axis=2)]

    def holding_region(self) -> Pair:
        states = np.vstack([*self.region, self.visited()[:, : len(self.region[0])]])
        return states.min(axis=0), states.max(axis=0)


def run_loops(
    lookahead: Lookahead,
    solver: ParametricSolver,
    starts: np.ndarray,
    steps: int,
    region: Pair,
    rng: np.random.Generator,
) -> Loops:
    """Each step takes a branch that is drawn by its weight."""
    paths = np.full((steps + 1, *starts.shape), np.nan)
    paths[0], going = starts, np.arange(len(starts))
    for step in range(steps):
        following = lookahead.advance(solver, paths[step, going], rng)
        is_kept = _distances(following, region) <= _DIVERGED
        going = going[is_kept]
        paths[step + 1, going] = following[is_kept]
    return Loops(paths, region)


def resting_states(
    lookahead: Lookahead, solver: ParametricSolver, starts: np.ndarray, steps: int, region: Pair
) -> np.ndarray:
    """Where loops settle if each step leads to the mean of its branches. Not all of them do."""
    current, settled = starts, [starts[:0]]
    for _ in range(steps):
        following = lookahead.advance(solver, current, None)
        changes = np.abs(following - current)[:, : len(region[0])]
        is_still = np.all(changes <= _AT_REST * _widths(region), axis=1)
        is_kept = _distances(following, region) <= _DIVERGED
        settled.append(following[is_still & is_kept])
        if not len(current := following[~is_still & is_kept]):
            break
    return np.vstack(settled)


def _distances(points: np.ndarray, region: Pair) -> np.ndarray:
    """How far the states lie outside, in widths of the region. NaN is infinitely far."""
    states = points[..., : len(region[0])]
    outside = np.maximum(region[0] - states, states - region[1]) / _widths(region)
    return np.where(np.isfinite(points).all(axis=-1), outside.max(axis=-1, initial=0.0), np.inf)


def _widths(region: Pair) -> np.ndarray:
    """A state whose region is one value gives no measure, and is not judged."""
    return np.where(region[1] > region[0], region[1] - region[0], np.inf)
