"""One step: solve over the pool, scan for rows in excess, and repeat until there are none.

Hinges, quadratic rows and flat directions make the Hessian depend on the point. Each round then
also takes a Newton step for the hinges, an SQP step for the rows and a proximal step along the flat
directions. A step keeps nothing for the next one, so no answer can be stale.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.active_set import excess_of, is_confirmed, restart, settle, value_of
from pyomo_ctg.solvers.compiled.coupled import follow_blocks, report_blocks, solve_blocks
from pyomo_ctg.solvers.compiled.hinges import OFFSET, follow_hinges, model_hinges, report_hinges
from pyomo_ctg.solvers.compiled.law import follow_law
from pyomo_ctg.solvers.compiled.layout import (
    MOST_ROUNDS,
    CondensedQP,
    Pool,
    Scratch,
    compiled,
    entry_point,
    inlined,
    whole,
)
from pyomo_ctg.solvers.compiled.pinning import unpin
from pyomo_ctg.solvers.compiled.scan import (
    ADDED,
    FULL,
    NEW_KEY,
    NOTHING,
    describe,
    open_group,
    scan_rows,
    scan_tables,
    set_offsets,
)

OPTIMAL, OUTSIDE_REGION, NOT_FINITE, UNCONFIRMED = range(4)
_PATIENCE = 14  # rounds of plain Newton steps, before the measures against cycling start
_SAME_POINT = 1e-11  # the tables need no new scan after a shorter step
_STATIONARY = 1e-8  # by which the quadratic model's slope may miss the true one
_FAR = 1e12  # in widths of the region: beyond it no digit of the move is left
_FIRST_DAMPING = 1e-4  # the curvature that is lent to flat directions
_DAMPING_FALL = 10  # per round
_LEAST_DAMPING = 1e-9  # less would spoil the Cholesky factor


@entry_point
def step(address: int, x: np.ndarray, move: np.ndarray) -> int:
    """Write the optimal move for the arguments ``x``, and return a status."""
    law, data, pool, scratch = unpin(address)
    v, count, status = scratch.v, len(data.damping), OPTIMAL
    for i in range(len(x)):
        if not abs(x[i]) < np.inf:
            return NOT_FINITE
        if not data.arguments[2, i] <= x[i] <= data.arguments[3, i]:
            status = OUTSIDE_REGION
        v[count + i] = (x[i] - data.arguments[0, i]) * data.arguments[1, i]
        if abs(v[count + i]) > _FAR:
            return UNCONFIRMED
    v[len(v) - 1] = 1.0
    if not (follow_law(law, data, scratch) or solve(data, pool, scratch)):
        return UNCONFIRMED
    for i in range(len(move)):
        entry = 0.0
        for j in range(len(v)):
            entry += data.moves[i, j] * v[j]
        move[i] = min(max(entry, data.moves[i, len(v)]), data.moves[i, len(v) + 1])
    return status


@entry_point
def report(address: int, out: np.ndarray) -> None:
    """After a step: the cost, the gradient of the Lagrangian, v, and each group's maximum."""
    data, pool, scratch = unpin(address)
    v, width = scratch.v, len(scratch.v)
    cost = 0.0
    for i in range(width):
        slope = 0.0
        for j in range(width):
            slope += data.cost[i, j] * v[j]
        cost += slope * v[i] / 2
        for row in range(pool.counts[0]):
            slope += pool.duals[row] * pool.rows[i, row]
        out[1 + i], out[1 + width + i] = slope, v[i]
    for group in range(len(pool.keys)):
        level = data.weights[group] * data.floors[group] if group < len(data.weights) else 0.0
        if pool.keys[group] >= 0:
            level = value_of(pool, pool.keys[group], v)
        out[1 + 2 * width + group] = level
        cost += level
    out[0] = cost + report_hinges(data, scratch, out[1:]) + report_blocks(data, scratch, out[1:])


@inlined
def solve(data: CondensedQP, pool: Pool, scratch: Scratch) -> bool:
    """For the arguments in ``scratch.v``, which gets the unknowns. False if it is not confirmed."""
    v, count = scratch.v, len(data.damping)
    is_curved = len(data.curves) + data.hinges.shape[1] + len(data.blocks) > 0
    for i in range(count):
        v[i] = data.start[i]
        is_curved |= data.damping[i, i] > 0
    for group in range(len(pool.keys)):
        pool.keys[group] = -1
    pool.counts[0] = len(data.curves)  # the tangent of each curve has a fixed place
    for curve in range(len(data.curves)):
        pool.duals[curve] = 0.0
        open_group(pool, data.curve_groups[curve], 0.0)
    set_offsets(data.rows, v, count, scratch.rows[0])
    if data.hinges.shape[1]:
        set_offsets(data.hinges, v, count, scratch.hinges[OFFSET])
        model_hinges(data, scratch)

    if len(data.blocks) and not solve_blocks(data, scratch, whole(1)):
        return False

    outcome, damping, has_scanned = NEW_KEY, _FIRST_DAMPING, False
    for turn in range(MOST_ROUNDS):
        if is_curved or turn == 0:
            _expand(data, pool, scratch, damping, turn > _PATIENCE)
        if (is_curved or outcome == NEW_KEY) and not restart(
            pool, scratch.hessian, scratch.gradient, v
        ):
            return False
        for _ in range(len(pool.duals)):  # each turn but the last adds to the pool
            if not settle(pool, v):
                return False
            outcome = scan_rows(data, pool, scratch)
            if outcome != ADDED:
                break
        shift = 0.0
        for i in range(count if has_scanned else 0):
            shift += abs(v[i] - scratch.scanned[i])
        if not has_scanned or not shift <= _SAME_POINT:
            outcome = max(outcome, scan_tables(data, pool, scratch))
            has_scanned = True
            for i in range(count):
                scratch.scanned[i] = v[i]
        if outcome == FULL:
            return False
        error = (
            follow_blocks(data, scratch, pool.rates[:count], _STATIONARY)
            if len(data.blocks)
            else 0.0
        )
        if np.isnan(error):
            return False
        is_exact = not is_curved or _is_expansion_exact(data, pool, scratch, damping)
        is_exact &= error <= _STATIONARY
        if outcome == NOTHING:
            if is_exact:
                return is_confirmed(pool, scratch.hessian, scratch.gradient, v)
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        if turn > _PATIENCE and turn % 2 and data.hinges.shape[1]:
            for i in range(count):
                v[i] = (v[i] + scratch.previous[i]) / 2
            model_hinges(data, scratch)
    return False


@compiled
def _expand(data: CondensedQP, pool: Pool, scratch: Scratch, damping: float, keep: bool) -> None:
    """The quadratic model at the current point. With ``keep``, old tangents stay in the pool."""
    v, hessian, gradient, count = scratch.v, scratch.hessian, scratch.gradient, len(data.damping)
    for i in range(count):
        scratch.previous[i], gradient[i] = v[i], 0.0
        for j in range(count, len(v)):
            gradient[i] += data.cost[i, j] * v[j]
        for j in range(count):
            hessian[i, j] = data.cost[i, j] + damping * data.damping[i, j]
            gradient[i] -= damping * data.damping[i, j] * v[j]

    for curve in range(len(data.curves)):
        scratch.curvatures[curve] = pool.duals[curve]
        if keep and pool.counts[0] < len(pool.duals):
            for j in range(len(v)):
                pool.rows[j, pool.counts[0]] = pool.rows[j, curve]
            describe(pool, pool.counts[0], data.curve_groups[curve], v)
            pool.counts[0] += 1
        for j in range(len(v)):
            pool.rows[j, curve] = data.curves[curve, j]
    for square in range(len(data.factors)):
        curve, factor, root = data.owners[square], data.factors[square], 0.0
        for j in range(len(v)):
            root += factor[j] * v[j]
        for j in range(len(v)):
            pool.rows[j, curve] += 2 * root * factor[j]
        pool.rows[len(v) - 1, curve] -= root * root
        for i in range(count):
            for j in range(count):
                bend = 2 * scratch.curvatures[curve] * factor[i] * factor[j]
                hessian[i, j] += bend
                gradient[i] -= bend * v[j]
    for curve in range(len(data.curves)):
        describe(pool, curve, data.curve_groups[curve], v)
    if len(data.blocks):
        _add(scratch, scratch.model)
    if data.hinges.shape[1]:
        _add(scratch, scratch.hinge_model)


@compiled
def _add(scratch: Scratch, model: np.ndarray) -> None:
    for i in range(len(model)):
        scratch.gradient[i] += model[i, len(model)]
        for j in range(len(model)):
            scratch.hessian[i, j] += model[i, j]


@compiled
def _is_expansion_exact(data: CondensedQP, pool: Pool, scratch: Scratch, damping: float) -> bool:
    """Whether the optimum of the quadratic model is also that of the true problem."""
    v, count, error = scratch.v, len(data.damping), 0.0
    if data.hinges.shape[1]:
        error = follow_hinges(data, scratch)
    for i in range(count):
        drag = 0.0
        for j in range(count):
            drag += damping * data.damping[i, j] * (v[j] - scratch.previous[j])
        error += abs(drag)
    for curve in range(len(data.curves)):
        excess, tolerance = excess_of(pool, curve, v)
        surprise = abs(pool.duals[curve] - scratch.curvatures[curve])
        for square in range(len(data.factors)):
            if data.owners[square] == curve:
                root, size = 0.0, 0.0
                for j in range(count):
                    root += data.factors[square, j] * (v[j] - scratch.previous[j])
                    size += abs(data.factors[square, j])
                excess += root * root
                error += 2 * surprise * size * abs(root)
        if not excess <= 2 * tolerance:
            return False
    return error <= _STATIONARY
