"""The error in the move."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.units import TIGHT
from pyomo_ctg.tolerances import SOLVER_ACCURACY


def move_ranges(problem: StagedModel, moves: np.ndarray) -> np.ndarray:
    """The range of each input. Where no bounds are within reach, that of the given moves."""
    lower, upper = problem.input_bounds
    moves = moves[np.isfinite(moves).all(axis=1)]
    seen = np.ptp(moves, axis=0) if len(moves) else np.zeros(len(lower))
    units = np.array([problem.units.spans[name][1] for name in problem.input_names])
    ranges = np.where(upper - lower <= 2 * TIGHT * units, upper - lower, seen)
    return np.where(ranges > SOLVER_ACCURACY * units, ranges, units)


def move_errors(moves: np.ndarray, exact: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The largest gap over the inputs, as a fraction of that input's range."""
    return np.max(np.abs(moves - exact) / ranges, axis=1, initial=0.0)
