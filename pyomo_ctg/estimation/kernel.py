"""One step of a Kalman filter: predict with the model, and correct with each reading in turn.

The prediction is the mean over the branches, as the controller's is, and their spread adds to the
covariance. For a nonlinear plant this is an extended filter. A linear one goes over to its steady
gains once it predicts as well as they do, and until a reading is lost. All compiled code of the
estimator is in this file, since Numba watches only the file of an entry point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.solvers.compiled.jit import called, entry_point, unpin, whole
from pyomo_ctg.solvers.compiled.simd import add_scaled, dot
from pyomo_ctg.solvers.compiled.status import NOT_FINITE, OPTIMAL, UNDEFINED, UNSOLVED_EQUATIONS
from pyomo_ctg.solvers.newton.tape import Tape, play

CONSTANTS, NEWTON_STEP, VALUES, SLOPES = range(4)  # the phases of a tape
FRESH, RUNNING, SETTLED = 0.0, 1.0, 2.0  # how far a filter has come

_MOST_NEWTON_STEPS = 50
_SOLVED = 1e-10  # the Newton step that is left, in units
_LEAST_SHARE = 0.01  # of a Newton step; a shorter one is taken even if the next is longer
_STEADY = 0.01  # a filter whose innovations' variances are so near the steady ones has settled


class Function(NamedTuple):
    """The tape's input is the unknowns and then a point. The last three are places on it."""

    tape: Tape
    start: np.ndarray  # of the unknowns
    weights: np.ndarray  # one over the unit of each
    previous: np.ndarray  # room for them, before their last change
    following: np.ndarray  # and after their next
    changes: np.ndarray  # the Newton step
    values: np.ndarray
    slopes: np.ndarray  # in what is estimated


class Layout(NamedTuple):
    """Where each part of the memory begins. The controller's arguments come first."""

    move: int
    innovations: int
    progress: int
    covariance: int  # row after row
    end: int


class Steady(NamedTuple):
    """What a linear filter tends to. Its arrays are empty for a nonlinear one."""

    variances: np.ndarray  # of each reading's innovation, given the readings before it
    gains: np.ndarray  # a row for each reading
    covariance: np.ndarray  # after all readings, row after row


class Model(NamedTuple):
    layout: Layout
    steady: Steady
    places: np.ndarray  # of what is estimated, among the arguments
    parameters: np.ndarray  # likewise, of those that the caller gives
    held_inputs: np.ndarray  # rows: a place that holds an earlier move, and its input
    floors: np.ndarray  # under what is estimated, to keep it where the model is defined
    outcomes: np.ndarray  # a row for each branch, and a last one with their mean
    weights: np.ndarray
    spread_weights: np.ndarray  # of each branch's deviation from the mean, in the covariance
    wander: np.ndarray  # the covariance that each step adds besides
    noise: np.ndarray  # the variance of each reading


class Scratch(NamedTuple):
    point: np.ndarray  # the arguments, the move and the uncertain data
    branches: np.ndarray  # where each leads
    mean: np.ndarray
    slopes: np.ndarray  # of that mean
    product: np.ndarray
    sensitivity: np.ndarray  # of one reading
    gain: np.ndarray
    correction: np.ndarray


@entry_point
def step(address: int, given: np.ndarray, memory: np.ndarray) -> int:
    """``given`` is the readings, the applied move and the parameters. NaN is a missing value.

    The memory changes only if the status is OPTIMAL.
    """
    model, motion, sensing, scratch = unpin(address)
    layout, outputs, point = model.layout, len(model.noise), scratch.point
    inputs = layout.innovations - layout.move
    readings, applied = given[:outputs], given[outputs : outputs + inputs]
    parameters = given[outputs + inputs :]
    for i in range(len(parameters)):
        if not abs(parameters[i]) < np.inf:
            return NOT_FINITE
    for i in range(layout.innovations):
        point[i] = memory[i]
    for i in range(inputs):
        if abs(applied[i]) == np.inf:
            return NOT_FINITE
        if not np.isnan(applied[i]):
            point[layout.move + i] = applied[i]

    is_fresh, is_whole = memory[layout.progress] == FRESH, True
    for i in range(outputs):
        is_whole = is_whole and abs(readings[i]) < np.inf
    is_settled = memory[layout.progress] == SETTLED and is_whole
    status = OPTIMAL
    if is_fresh:
        _begin(model, applied, parameters, point)
    else:
        status = _predict(model, motion, scratch, not is_settled)
    if status == OPTIMAL:
        _set_outcome(model, len(model.weights), point)
        status = _evaluate(sensing, point, True, True)
    if status != OPTIMAL:
        return status

    if not (is_fresh or is_settled):
        _spread(model, scratch, memory)
    is_steady = _correct(model, sensing, scratch, readings, memory, is_settled)
    memory[layout.progress] = SETTLED if is_steady else RUNNING
    for i in range(len(model.steady.covariance) if is_steady and not is_settled else 0):
        memory[layout.covariance + i] = model.steady.covariance[i]
    for i in range(layout.innovations):
        memory[i] = point[i]
    for i in range(len(parameters)):
        memory[model.parameters[i]] = parameters[i]
    return OPTIMAL


@called
def _begin(model: Model, applied: np.ndarray, parameters: np.ndarray, point: np.ndarray) -> None:
    """There is no step before the first. A move that was applied has stood for long."""
    for i in range(len(parameters)):
        point[model.parameters[i]] = parameters[i]
    for i in range(len(model.held_inputs)):
        value = applied[model.held_inputs[i, 1]]
        if not np.isnan(value):
            point[model.held_inputs[i, 0]] = value


@called
def _set_outcome(model: Model, branch: int, point: np.ndarray) -> None:
    for i in range(model.outcomes.shape[1]):
        point[model.layout.innovations + i] = model.outcomes[branch, i]


@called
def _predict(model: Model, motion: Function, scratch: Scratch, has_slopes: bool) -> int:
    """Move the point on by the mean of the branches."""
    size, work = len(model.places), motion.tape.work
    for branch in range(len(model.weights)):
        _set_outcome(model, branch, scratch.point)
        status = _evaluate(motion, scratch.point, branch == 0, has_slopes)
        if status != OPTIMAL:
            return status
        weight = model.weights[branch]
        for i in range(size):
            scratch.branches[branch, i] = value = work[motion.values[i]]
            scratch.mean[i] = weight * value + (scratch.mean[i] if branch > 0 else 0.0)
            for j in range(size if has_slopes else 0):
                earlier = scratch.slopes[i, j] if branch > 0 else 0.0
                scratch.slopes[i, j] = weight * work[motion.slopes[i, j]] + earlier
    for i in range(size):
        scratch.point[model.places[i]] = scratch.mean[i]
    return OPTIMAL


@called
def _evaluate(function: Function, point: np.ndarray, is_cold: bool, has_slopes: bool) -> int:
    """Leave the values on the tape. Unless it ``is_cold``, the unknowns start where they ended."""
    work, count = function.tape.work, len(function.start)
    for i in range(len(point)):
        work[count + i] = point[i]
    for i in range(count if is_cold else 0):
        work[i] = function.start[i]
    has_work = len(function.tape.runs) > 0  # or a C compiler warns of the empty loops
    if has_work:
        play(function.tape, whole(CONSTANTS))
    if count > 0 and not _solve(function):
        return UNSOLVED_EQUATIONS
    if has_work:
        play(function.tape, whole(VALUES))
    total = 0.0
    for i in range(len(function.values)):
        total += abs(work[function.values[i]])
    if has_work and has_slopes and function.tape.phases[SLOPES] < function.tape.phases[SLOPES + 1]:
        play(function.tape, whole(SLOPES))
        for i in range(len(function.values)):
            for j in range(function.slopes.shape[1]):
                total += abs(work[function.slopes[i, j]])
    return OPTIMAL if total < np.inf else UNDEFINED


@called
def _solve(function: Function) -> bool:
    """Newton's method, which backs off where the model is not defined or the steps grow."""
    work, count, last, share = function.tape.work, len(function.start), np.inf, 1.0
    for i in range(count):
        function.previous[i] = work[i]
    for _ in range(_MOST_NEWTON_STEPS):
        play(function.tape, whole(NEWTON_STEP))
        size = 0.0
        for i in range(count):
            size += abs(work[function.changes[i]]) * function.weights[i]
        if size <= _SOLVED * count:
            return True
        if not size < np.inf or (size > last and share > _LEAST_SHARE):
            share /= 2
            for i in range(count):
                function.following[i] = (work[i] + function.previous[i]) / 2
        else:
            last, share = size, 1.0
            for i in range(count):
                function.previous[i] = work[i]
                function.following[i] = work[i] + work[function.changes[i]]
        for i in range(count):  # a step may itself be an unknown, so all were read first
            work[i] = function.following[i]
    return False


@called
def _spread(model: Model, scratch: Scratch, memory: np.ndarray) -> None:
    """The covariance one step later."""
    size, slopes, product = len(model.places), scratch.slopes, scratch.product
    covariance = memory[model.layout.covariance :]
    for i in range(size):
        for j in range(size):
            product[i, j] = 0.0
        for j in range(size):
            if slopes[i, j] != 0:
                add_scaled(product[i], covariance[j * size : (j + 1) * size], slopes[i, j])
    for i in range(size):
        for j in range(i + 1):
            total = dot(product[i], slopes[j]) + model.wander[i, j]
            for branch in range(len(model.weights)):
                own = scratch.branches[branch]
                both = (own[i] - scratch.mean[i]) * (own[j] - scratch.mean[j])
                total += model.spread_weights[branch] * both
            covariance[i * size + j] = total
            covariance[j * size + i] = total


@called
def _correct(
    model: Model,
    sensing: Function,
    scratch: Scratch,
    readings: np.ndarray,
    memory: np.ndarray,
    is_settled: bool,
) -> bool:
    """Return whether the filter is steady. One reading at a time lets any of them be missing."""
    layout, size, work, steady = model.layout, len(model.places), sensing.tape.work, model.steady
    correction, sensitivity = scratch.correction, scratch.sensitivity
    is_steady = len(steady.variances) > 0
    for i in range(size):
        correction[i] = 0.0
    for k in range(len(readings)):
        if not abs(readings[k]) < np.inf:
            memory[layout.innovations + k] = np.nan
            is_steady = False
            continue
        memory[layout.innovations + k] = innovation = readings[k] - work[sensing.values[k]]
        for i in range(size):
            sensitivity[i] = work[sensing.slopes[k, i]]
        news = innovation - dot(sensitivity, correction)
        if len(steady.variances) > 0 and is_settled:
            add_scaled(correction, steady.gains[k], news)
        else:
            variance = _learn_from(memory[layout.covariance :], scratch, model.noise[k])
            add_scaled(correction, scratch.gain, news)
            if len(steady.variances) > 0 and abs(variance / steady.variances[k] - 1) > _STEADY:
                is_steady = False
    for i in range(size):
        place = model.places[i]
        scratch.point[place] = max(scratch.point[place] + correction[i], model.floors[i])
    return is_steady


@called
def _learn_from(covariance: np.ndarray, scratch: Scratch, noise: float) -> float:
    """Find a reading's gain and return its variance. The covariance loses what it tells."""
    gain, sensitivity, size = scratch.gain, scratch.sensitivity, len(scratch.gain)
    for i in range(size):
        gain[i] = 0.0
    for i in range(size):
        if sensitivity[i] != 0:
            add_scaled(gain, covariance[i * size : (i + 1) * size], sensitivity[i])
    variance = noise + max(dot(sensitivity, gain), 0.0)
    for i in range(size):
        if gain[i] != 0:
            add_scaled(covariance[i * size : (i + 1) * size], gain, -gain[i] / variance)
    for i in range(size):
        gain[i] /= variance
    return variance
