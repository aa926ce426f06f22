"""A closed loop on the model itself, for the self-test of an exported estimator."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.errors import ModelError, SolveError
from pyomo_ctg.solvers.compiled.status import OUTSIDE_REGION
from pyomo_ctg.types import Pair

_STEPS = 40
_LOST, _BLIND = 7, 15  # the steps at which one reading is lost, and all are
_MANUAL = range(22, 26)  # those in which the move is held
_DISTURBANCE = 0.1  # of the range of each bias


def recorded_loop(loop: Feedback) -> Pair:
    """For each step, what the estimator's kernel is given, and the move.

    It ends early at a step that the compiled code cannot take.
    """
    dynamics, own, step = loop.core.dynamics, loop.core.filter, loop.controller.core.solver.step
    assert step is not None
    estimate, layout, rng = own.bind(), own.layout, np.random.default_rng(0)
    memory, truth, count = own.fresh.copy(), dynamics.start.copy(), len(loop.biases)
    arguments, move, _ = np.split(memory, [layout.move, layout.innovations])
    biases = slice(layout.move - count, layout.move)
    truth[biases] = _DISTURBANCE * dynamics.units[biases]
    calls, moves, applied = [], [], np.full(len(move), np.nan)
    for k in range(_STEPS):
        try:
            if k:
                point = np.append(truth, rng.choice(dynamics.outcomes, p=dynamics.weights))
                truth[dynamics.places] = dynamics.motion.at(point)[0]
            readings = dynamics.sensing.at(dynamics.at_mean(truth))[0]
        except SolveError:
            break
        readings += loop.noise * rng.standard_normal(len(readings))
        readings[: {_LOST: 1, _BLIND: len(readings)}.get(k, 0)] = np.nan
        call = np.concatenate([readings, applied, truth[own.parameters]])
        if estimate(call, memory) or step(arguments, move) > OUTSIDE_REGION:
            break
        calls.append(call)
        moves.append(move.copy())
        applied = truth[layout.move :].copy() if k in _MANUAL else np.full(len(move), np.nan)
        truth[layout.move :] = applied if k in _MANUAL else move
    if not calls:
        raise ModelError(
            "The compiled step finds no move at the model's own start, so the C would not either. "
            "Give the model a first state from which it is feasible."
        )
    return np.array(calls), np.array(moves)
