"""One nonlinear step: solve the equations, linearise, solve the convex program, and repeat.

Every step starts from the same point, so the same state gives the same move. It ends only where the
first and second order conditions of a minimum hold. Otherwise its status asks for another solver.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled import kernel as convex
from pyomo_ctg.solvers.compiled.jit import called, entry_point, inlined, unpin, whole
from pyomo_ctg.solvers.compiled.layout import CondensedQP, Ranges
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.solvers.compiled.status import (
    ITERATION_LIMIT,
    NOT_A_MINIMUM,
    NOT_FINITE,
    OPTIMAL,
    POOR_PIVOTS,
    UNDEFINED,
    UNSOLVED_EQUATIONS,
)
from pyomo_ctg.solvers.compiled.workspace import Pool, Scratch
from pyomo_ctg.solvers.newton.layout import ARGUMENTS, CHECK, NEWTON_STEP, CondensedNLP, Iterate
from pyomo_ctg.solvers.newton.subproblem import (
    convexify,
    find_multipliers,
    linearise,
    raise_pivots,
    read,
)
from pyomo_ctg.solvers.newton.tape import Tape, play

_FIRST_RADIUS = 2.0  # of the trust region: the whole range of each degree of freedom
_WIDENING = 1.5  # of the radius, while steps keep their direction
_LEAST_SHARE = 0.1  # of a Newton step; a shorter one is taken even if the next is longer


@entry_point
def step(address: int, x: np.ndarray, move: np.ndarray) -> int:
    """Write the optimal move for the arguments ``x``, and return a status."""
    ranges, tape, nlp, iterate, qp, pool, scratch = unpin(address)
    iterate.iterations[0] = 0
    placement = convex.check_arguments(ranges, x)
    if placement == NOT_FINITE:
        return NOT_FINITE
    multipliers = tape.work[len(nlp.start) + len(x) :][: len(nlp.features)]
    _begin(tape, nlp, iterate, x, multipliers)
    pool.working.size[0] = 0

    radius, change = _FIRST_RADIUS, scratch.v[: nlp.unknowns]
    for iteration in range(MOST.newton_iterations):
        iterate.iterations[0] = iteration + 1
        error = _solve_equations(tape, nlp, iterate)
        if error > TOLERANCE.newton_near:
            return UNSOLVED_EQUATIONS
        if np.isnan(error) or not linearise(tape, nlp, qp):
            return UNDEFINED
        is_minimum = convexify(qp, pool, iterate)
        status = _solve_convex(qp, pool, scratch)
        if status != OPTIMAL:  # the hinges that lent their curvature may have gone off
            raise_pivots(qp, iterate)
            status = _solve_convex(qp, pool, scratch)
        if status != OPTIMAL:
            return status

        length = _longest(change)
        is_short = max(length, error) <= TOLERANCE.newton_step
        if iteration > 0 and is_short and _is_stationary(qp, change):
            if not is_minimum:
                return NOT_A_MINIMUM
            play(tape, whole(CHECK))
            if not tape.work[nlp.residual[0, 0]] <= TOLERANCE.newton_residual:
                return POOR_PIVOTS
            _write_move(tape, nlp, ranges, scratch.v, move)
            _advance(tape, nlp, iterate, change, 1.0)
            return placement
        radius = _next_radius(iterate, change, radius)
        _advance(tape, nlp, iterate, change, radius / length if length > radius else 1.0)
        find_multipliers(nlp, qp, pool, scratch, multipliers)
    return ITERATION_LIMIT


@inlined
def _begin(
    tape: Tape, nlp: CondensedNLP, iterate: Iterate, x: np.ndarray, multipliers: np.ndarray
) -> None:
    for i in range(len(nlp.start)):
        tape.work[i] = iterate.previous[i] = nlp.start[i]
    for i in range(len(x)):
        tape.work[len(nlp.start) + i] = x[i]
    for i in range(len(multipliers)):
        multipliers[i] = 0.0
    for i in range(nlp.unknowns):
        iterate.last_change[i] = 0.0
    play(tape, whole(ARGUMENTS))


@called
def _solve_convex(qp: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    scratch.v[-1] = 1.0
    return convex.solve(qp, pool, scratch)


@called
def _solve_equations(tape: Tape, nlp: CondensedNLP, iterate: Iterate) -> float:
    """Newton's method with the degrees of freedom held. Return the size of the step that is left.

    That is infinite if it does not converge, and NaN if it ends where the model is not defined.
    """
    work, last, share, is_defined = tape.work, np.inf, 1.0, True
    for _ in range(MOST.equation_steps):
        play(tape, whole(NEWTON_STEP))
        size, total = 0.0, 0.0
        for i in range(len(nlp.start)):
            own = abs(work[nlp.directions[i, nlp.unknowns]]) * nlp.weights[i]
            size, total = max(size, own), total + own
        is_defined = total < np.inf
        if is_defined and size <= TOLERANCE.newton_near:
            return size
        # Back off from where a function is not defined, and a little way from a longer step.
        if not is_defined or (size > last and share > _LEAST_SHARE):
            share /= 2
            for i in range(len(nlp.start)):
                work[i] = (work[i] + iterate.previous[i]) / 2
        else:
            last, share = size, 1.0
            for i in range(len(nlp.start)):
                iterate.following[i] = work[i] + work[nlp.directions[i, nlp.unknowns]]
            _move_on(tape, iterate)
    return np.inf if is_defined else np.nan


@called
def _move_on(tape: Tape, iterate: Iterate) -> None:
    """A direction may itself be one of the variables, so all were read before any is written."""
    for i in range(len(iterate.following)):
        iterate.previous[i] = tape.work[i]
        tape.work[i] = iterate.following[i]


@called
def _longest(change: np.ndarray) -> float:
    length = 0.0
    for i in range(len(change)):
        length = max(length, abs(change[i]))
    return length


@called
def _is_stationary(qp: CondensedQP, change: np.ndarray) -> bool:
    for i in range(len(change)):
        slope = 0.0
        for j in range(len(change)):
            slope += qp.cost[i, j] * change[j]
        if abs(slope) > TOLERANCE.newton_stationarity:
            return False
    return True


@called
def _next_radius(iterate: Iterate, change: np.ndarray, radius: float) -> float:
    """It shrinks when the steps turn back, and grows while they press on against it.

    There is no line search: with a large penalty it would refuse good steps along a curved limit.
    """
    length, before, agreement = _longest(change), _longest(iterate.last_change), 0.0
    for i in range(len(change)):
        agreement += change[i] * iterate.last_change[i]
    if agreement < 0 and length > max(before / 2, TOLERANCE.newton_step):
        return before / 2
    return radius * _WIDENING if agreement > 0 and length > radius else radius


@called
def _advance(
    tape: Tape, nlp: CondensedNLP, iterate: Iterate, change: np.ndarray, share: float
) -> None:
    """Take this share of the change, with the other variables on the linearised equations."""
    work, count = tape.work, nlp.unknowns
    for j in range(count):
        iterate.last_change[j] = share * change[j]
    for i in range(len(nlp.start)):
        total = work[i] + work[nlp.directions[i, count]]
        for j in range(count):
            total += work[nlp.directions[i, j]] * iterate.last_change[j]
        iterate.following[i] = total
    _move_on(tape, iterate)


@called
def _write_move(
    tape: Tape, nlp: CondensedNLP, ranges: Ranges, v: np.ndarray, move: np.ndarray
) -> None:
    for i in range(len(move)):
        total = 0.0
        for j in range(len(v)):
            total += read(tape, nlp, nlp.readings.first_move + i, j) * v[j]
        move[i] = min(max(total, ranges.lower_moves[i]), ranges.upper_moves[i])
