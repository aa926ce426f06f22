"""A region for the states that have no bounds, as states without a sensor seldom do."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.estimation.dynamics import Dynamics
from pyomo_ctg.estimation.linear import LinearPlant
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.tolerances import NEGLIGIBLE

_HORIZONS = 10  # over which the inputs act
_MOST_GROWTH = 3.0  # of an unstable mode in that time, since the controller will hold it


def with_whole_region(problem: StagedModel) -> StagedModel:
    """A missing side lies where the inputs and the branches can take the linearised plant."""
    (lower, upper), count = problem.region, len(problem.state_names)
    if np.isfinite(upper - lower).all():
        return problem
    dynamics = Dynamics(problem)
    plant, units, point = LinearPlant.of(dynamics), dynamics.units, dynamics.point
    centres = np.array([problem.units.spans[name][0] for name in problem.input_names])
    places, moves = dynamics.places, slice(dynamics.arguments, None)
    drift = (dynamics.linearisation.following - point[places]) / units[places]
    drift += plant.B @ ((centres - point[moves]) / units[moves])

    # The middle of what can be reached, and the response to each bounded thing that acts on it.
    middle, radius = (dynamics.start - point)[places] / units[places], np.zeros(len(places))
    starts = np.eye(len(places))[:, np.flatnonzero(np.isfinite(upper - lower))]
    pushes, outcomes, ends = plant.B, plant.deviations.T, [middle]
    growth = np.log(max(np.abs(np.linalg.eigvals(plant.A)).max(), 1 + NEGLIGIBLE))
    for _ in range(min(_HORIZONS * problem.horizon, 1 + int(np.log(_MOST_GROWTH) / growth))):
        radius += np.abs(pushes).sum(axis=1) + np.abs(outcomes).max(axis=1)
        middle, starts = plant.A @ middle + drift, plant.A @ starts
        pushes, outcomes = plant.A @ pushes, plant.A @ outcomes
        ends += [middle + side * (radius + np.abs(starts).sum(axis=1)) for side in (-1, 1)]
    reached = point[:count] + units[:count] * np.array(ends)[:, :count]
    is_still = np.ptp(reached, axis=0) == 0
    low, high = (side(reached, axis=0) for side in (np.min, np.max))
    low = np.where(np.isfinite(lower), lower, np.minimum(low, upper) - is_still * units[:count])
    high = np.where(np.isfinite(upper), upper, np.maximum(high, low) + is_still * units[:count])
    region = Box(problem.state_names, low, high)
    return dataclasses.replace(problem, region=region, units=problem.units.within(region))
