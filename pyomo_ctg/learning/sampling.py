"""Where to start the controller, and the paper's grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pyomo_ctg.errors import MOST_POINTS, ModelError, count_text, whole_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.naming import by_name

_SHARES = (0.35, 0.15, 0.15, 0.35)  # of forecasts that drift, come in blocks, are clipped, switch
_VISITED = 0.9  # of the draws; the rest are for a start-up or an upset


class Starts:
    """The box of states and parameters from which the controller will start.

    If it has points that closed loops have ``visited``, most draws are from those.
    """

    def __init__(self, problem: StagedModel, steps: int, *, allow_unbounded: bool = False) -> None:
        self.own = problem.start()
        lower, upper = map(np.append, problem.region, problem.parameter_region)
        crossing = problem.stages[steps].arguments
        for i, symbol in enumerate(problem.stages[0].incoming):
            if np.isfinite(upper[i] - lower[i]):
                continue
            side = "lower" if np.isinf(lower[i]) and np.isfinite(upper[i]) else "upper"
            if symbol.is_data and symbol in crossing:
                raise ModelError(
                    f"Parameter '{symbol.series}' reaches the tail but has no range, so there is "
                    "nowhere to sample it. Pass parameter_region=(lower, upper) to Problem."
                )
            if not symbol.is_data and not allow_unbounded:
                raise ModelError(
                    f"State '{symbol.series}' has no {side} bound, so there is nowhere to sample "
                    "it. A bound such as 1e8 counts as none. Bound the variable, or pass "
                    "region=(lower, upper) to Problem."
                )
            lower[i] = upper[i] = self.own[i]
        self.lower, self.upper = lower, upper
        self._forecasts, self._states = problem.loop.forecasts, len(problem.state_names)
        self.visited: np.ndarray | None = None
        self.covered = problem.covered(steps, (lower, upper))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        found = rng.uniform(self.lower, self.upper, (count, len(self.lower)))
        for own in self._forecasts:
            lower, upper, values = (
                a[..., self._states :][..., own.entries] for a in (self.lower, self.upper, found)
            )
            values[:] = lower + (upper - lower) * _trajectories(rng, count, len(own))
        if self.visited is not None:
            is_visited = rng.random((count, 1)) < _VISITED
            found = np.where(is_visited, rng.choice(self.visited, count), found)
        return found


def _trajectories(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """Rows in [0, 1] as forecasts come: drifting, in blocks, clipped, or on and off."""
    drifting = _drifting(rng, count, length)
    blocks = _in_blocks(rng, rng.random((count, length)))
    clipped = np.clip(2 * drifting - 0.5, 0, 1)  # as sunshine rests at zero
    switched = np.round(drifting)
    kinds = np.array([drifting, blocks, clipped, switched])
    return kinds[rng.choice(len(kinds), count, p=_SHARES), np.arange(count)]


def _in_blocks(rng: np.random.Generator, levels: np.ndarray) -> np.ndarray:
    """Each row holds a level until it jumps to another, as a tariff or a setpoint does."""
    count, length = levels.shape
    jumps = rng.random(levels.shape) < length ** -rng.uniform(0.3, 1, (count, 1))
    return np.take_along_axis(levels, np.maximum.accumulate(jumps * np.arange(length), axis=1), 1)


def _drifting(rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    """Each value is uniform in [0, 1], and a row anything from noise to nearly constant.

    Independent values alone would never give a day that is cold, or costly, throughout.
    """
    memory = np.exp(-1 / (length ** rng.uniform(-0.5, 1, count)))
    normal = rng.normal(size=(count, length))
    for k in range(1, length):
        normal[:, k] = memory * normal[:, k - 1] + np.sqrt(1 - memory**2) * normal[:, k]
    return ndtr(normal)


@dataclass(frozen=True)
class Grid:
    """A regular grid over the region, to pass to :func:`learn` as its ``sampling``.

    This is the paper's Algorithm 1. A grid may have up to a million points.

    Parameters
    ----------
    points
        The number of points per state: one number, or one for each state.
    margin
        How far the grid reaches beyond the region on each side, so that it also holds infeasible
        states. It is one number, or one for each state.
    lifted_points
        The number of points for each lifted quantity, over the range that the controller gives it.

    Examples
    --------
    >>> ctg.learn(problem, sampling=ctg.Grid(11, margin=0.1)).training.labels
    11
    """

    points: int | Sequence[int] = 20
    margin: float | Sequence[float] = 0.0
    lifted_points: int = 3

    def over(self, lower: np.ndarray, upper: np.ndarray, states: Sequence[str] | int) -> np.ndarray:
        """The grid for a box whose first entries are the states, given by name or by count.

        :meta private:
        """
        names = [*map(str, range(states))] if isinstance(states, int) else states
        points, margin = (by_name(given, names, "Grid") for given in (self.points, self.margin))
        try:
            counts = np.broadcast_to(points, len(names)).tolist()
            margins = np.broadcast_to(np.array(margin, dtype=float), len(names))
        except ValueError as error:
            raise ModelError(
                f"A Grid needs one value, or one for each of {len(names)} states."
            ) from error
        counts += [self.lifted_points] * (len(lower) - len(names))
        margins = np.append(margins, np.zeros(len(lower) - len(names)))
        sides = [
            (low, high, whole_number(count, "Grid points", 1) if low < high else 1)
            for low, high, count in zip(lower - margins, upper + margins, counts)
        ]
        if (total := math.prod(count for *_, count in sides)) > MOST_POINTS:
            raise ModelError(
                f"This grid has {count_text(total)} points, more than {MOST_POINTS:,}. Use fewer "
                "per state, or adaptive sampling."
            )
        axes = [np.unique(np.linspace(high, low, count)) for low, high, count in sides]
        return np.array(list(itertools.product(*axes)))


def draw_branches(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    return rng.choice(len(weights), count, p=weights / weights.sum())
