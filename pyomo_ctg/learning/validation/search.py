"""Search the region for the state with the largest error.

Uniform draws seldom reach the faces of the region or the edge of the feasible set, where limits
bind and errors are largest. So the search tries the faces first, and then climbs from the worst
states so far by random steps that shrink.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ctg.learning.sampling import Starts

_ROUNDS = 8  # of climbing, which share two thirds of the solves
_CLIMBERS = 8  # in the first round; the last has one
_LONGEST, _SHORTEST = 0.3, 0.03  # steps, in widths of the region


def worst_state(
    errors_at: Callable[[np.ndarray], np.ndarray],
    known: tuple[np.ndarray, np.ndarray],
    starts: Starts,
    solves: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """With its error. ``known`` is states with their errors, of which NaN marks the infeasible."""
    (points, errors), lower, upper = known, starts.lower, starts.upper

    def add(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.vstack([points, trials]), np.append(errors, errors_at(trials))

    faces = starts.draw(rng, -(-solves // 3))
    is_moved = rng.random(faces.shape) < rng.uniform(0.3, 1.3, (len(faces), 1))
    nearest = np.where(faces - lower < upper - faces, lower, upper)
    points, errors = add(np.where(is_moved, nearest, faces))

    size = -(-(solves - len(faces)) // _ROUNDS)
    counts = np.linspace(_CLIMBERS, 1, _ROUNDS).astype(int)
    for count, step in zip(counts, np.geomspace(_LONGEST, _SHORTEST, _ROUNDS)):
        leaders = np.argsort(-errors, kind="stable")[: min(count, np.isfinite(errors).sum())]
        trials = points[np.resize(leaders, size)]
        trials += step * (upper - lower) * rng.normal(size=trials.shape)
        points, errors = add(np.clip(trials, lower, upper))
    worst = int(np.nanargmax(errors))
    return points[worst], float(errors[worst])
