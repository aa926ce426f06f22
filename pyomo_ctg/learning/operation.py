"""Where a loop with an estimator runs: near steady states, and on its way between them.

In a box of states, setpoints, earlier moves and biases, nearly every point saturates the inputs,
and hardly any is one that such a loop ever sees.
"""

from __future__ import annotations

import copy

import numpy as np

from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.quadratic import Quadratic

_MOST_STEPS, _LEAST_STEPS = 24_000, 400  # of all loops together
_HORIZONS, _LEAST_LOOPS = 16, 8  # that each loop lasts; and how many there are
_WORK = 6e5  # steps times ParametricSolver.work
_SHORTEST_STAY, _LONGEST_STAY = 1.0, 16.0  # horizons between two changes, on average
_ANYWHERE = 1.5  # setpoints that a change may take to the ends of their ranges
_SMALLEST_CHANGE = 0.05  # of the others' ranges
_ESTIMATE_ERROR = 0.005  # of a range: the most by which a loop's estimates jump in a step


def along_loops(
    starts: Starts, lookahead: Lookahead, quadratic: Quadratic, rng: np.random.Generator
) -> Starts:
    """Starts that are mostly from closed loops in which setpoints and biases change.

    The loops have the quadratic alone as their tail. Without sensors, the starts are as they were.
    """
    problem = lookahead.problem
    if problem.sensors is None:
        return starts
    solver = lookahead.solver_for(Approximation.quadratic_alone(quadratic))
    steps = int(np.clip(_WORK / solver.work, _LEAST_STEPS, _MOST_STEPS))
    length = min(_HORIZONS * problem.horizon, steps // _LEAST_LOOPS)
    count, widths = steps // length, starts.upper - starts.lower
    incoming = problem.stages[0].incoming
    is_set = np.array([s.is_data and s not in problem.loop.history for s in incoming])
    is_estimated = np.array([not s.is_data or s.series in problem.bias_names for s in incoming])
    is_chosen = is_set & ~is_estimated  # unlike a bias, which is seldom large
    stays = problem.horizon * _log_uniform(rng, _SHORTEST_STAY, _LONGEST_STAY, count)
    jitter = _ESTIMATE_ERROR * rng.random((count, 1)) ** 2 * widths * is_estimated
    middle = np.where(is_set, (starts.lower + starts.upper) / 2, starts.own)

    is_forecast = np.zeros(len(incoming), bool)
    for own in problem.loop.forecasts:
        is_forecast[len(problem.state_names) :][own.entries] = True
    chances = np.where(
        is_forecast, 1.0, is_chosen * _ANYWHERE / max(np.sum(is_chosen & ~is_forecast), 1)
    )

    def draw() -> np.ndarray:
        """A few entries go anywhere. If all did, the inputs could seldom follow."""
        sizes = _log_uniform(rng, _SMALLEST_CHANGE, 1.0, count)
        sizes = np.where(rng.random((count, len(chances))) < chances, 1.0, sizes)
        centres = np.where(rng.random((count, 1)) < 0.5, middle, starts.own)
        return centres + sizes * (starts.draw(rng, count) - centres)

    current, visited = draw(), []
    for _ in range(length):
        visited.append(current)
        current = lookahead.advance(solver, current, rng) + jitter * rng.normal(size=jitter.shape)
        fresh, changes = draw(), rng.random(stays.shape) * stays < 1
        # A loop that fails or runs away begins again.
        is_lost = ~np.all(
            np.abs(current - middle) <= np.where(widths, 1.5 * widths, np.inf), axis=1
        )
        current = np.where(is_lost[:, None] | (changes & is_set), fresh, current)
        current[:, is_set] = np.clip(current, starts.lower, starts.upper)[:, is_set]
    found = copy.copy(starts)
    found.visited = np.vstack(visited)
    return found


def _log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))
