"""One step of the problem in ``layout``: solve over a small pool of rows, and let that pool grow.

Each round
1. replaces what is not quadratic by a model at the current point: Newton's for the hinges and the
   inner QPs, tangents for the quadratic constraints, and a proximal term along flat directions;
2. minimises that model over the pool, and adds linear rows until none is violated;
3. adds the highest cut of each table and of each network, if it is above those in the pool. Under a
   risk measure, one tangent of the risk takes the place of the tables' cuts.

It ends when no cut was added and the model was exact. A step keeps nothing for the next one, so no
answer can be stale.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.active_set import is_confirmed, restart, settle, value_of
from pyomo_ctg.solvers.compiled.hinges import follow_hinges, model_hinges, report_hinges
from pyomo_ctg.solvers.compiled.inner_qps import follow_inner, report_inner, solve_inner
from pyomo_ctg.solvers.compiled.jit import compiled, entry_point, inlined, unpin, whole
from pyomo_ctg.solvers.compiled.law import follow_law
from pyomo_ctg.solvers.compiled.layout import CondensedQP, Ranges
from pyomo_ctg.solvers.compiled.networks import scan_networks
from pyomo_ctg.solvers.compiled.quadratics import expand_quadratics, keep_tangents, tangent_error
from pyomo_ctg.solvers.compiled.risk import scan_risk
from pyomo_ctg.solvers.compiled.scan import (
    FULL,
    NEW_KEY,
    NOTHING,
    open_group,
    scan_rows,
    scan_tables,
    set_offsets,
)
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.compiled.status import (
    ILL_CONDITIONED,
    INACCURATE,
    INNER_QP,
    ITERATION_LIMIT,
    NOT_FINITE,
    OPTIMAL,
    OUTSIDE_REGION,
    TOO_FAR,
    TOO_MANY_ROWS,
)
from pyomo_ctg.solvers.compiled.workspace import Model, Pool, Scratch

_PATIENCE = 14  # rounds of plain Newton steps, before the measures against cycling start
_FIRST_DAMPING = 1e-4  # the weight of the proximal term
_DAMPING_FALL = 10  # per round that adds no cut
_LEAST_DAMPING = 1e-9  # less would spoil the Cholesky factor


@entry_point
def step(address: int, x: np.ndarray, move: np.ndarray) -> int:
    """Write the optimal move for the arguments ``x``, and return a status."""
    ranges, scaling, law, qp, pool, scratch = unpin(address)
    v, count = scratch.v, qp.unknowns
    scratch.rounds[0] = 0
    placement = check_arguments(ranges, x)
    if placement == NOT_FINITE:
        return NOT_FINITE
    for i in range(len(x)):
        v[count + i] = (x[i] - scaling.centres[i]) * scaling.factors[i]
        if abs(v[count + i]) > TOLERANCE.farthest:
            return TOO_FAR
    v[len(v) - 1] = 1.0
    if not follow_law(law, qp, scratch):
        status = solve(qp, pool, scratch)
        if status != OPTIMAL:
            return status
    for i in range(len(move)):
        entry = 0.0
        for j in range(len(v)):
            entry += scaling.moves[i, j] * v[j]
        move[i] = min(max(entry, ranges.lower_moves[i]), ranges.upper_moves[i])
    return placement


@compiled
def check_arguments(ranges: Ranges, x: np.ndarray) -> int:
    """NOT_FINITE, or else the status that an optimum at these arguments has."""
    status = OPTIMAL
    for i in range(len(x)):
        if not abs(x[i]) < np.inf:
            return NOT_FINITE
        if not ranges.lower_arguments[i] <= x[i] <= ranges.upper_arguments[i]:
            status = OUTSIDE_REGION
    return status


@inlined
def solve(qp: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    """For the arguments in ``scratch.v``, which gets the unknowns. Return OPTIMAL or a cause."""
    if not _begin(qp, pool, scratch):
        return INNER_QP
    v, model_changes = scratch.v, _does_model_change(qp)
    outcome, damping = NEW_KEY, _FIRST_DAMPING
    for turn in range(qp.rounds):
        scratch.rounds[0] = turn + 1
        if turn > _PATIENCE:
            keep_tangents(qp.quadratics, pool, v)
        if model_changes or turn == 0:
            _expand(qp, pool, scratch, damping)
        if (model_changes or outcome == NEW_KEY) and not restart(pool, scratch.model, v):
            return ILL_CONDITIONED

        status = _meet_rows(qp, pool, scratch)
        if status != OPTIMAL:
            return status

        outcome = NOTHING
        if turn == 0 or _has_moved(scratch):
            if len(qp.risk.caps):
                outcome = scan_risk(qp, pool, scratch)
            else:
                outcome = scan_tables(qp.tables, pool, scratch)
            if len(qp.networks.groups):
                outcome = max(outcome, scan_networks(qp, pool, scratch))
            for i in range(qp.unknowns):
                scratch.searched[i] = v[i]
        if outcome == FULL:
            return TOO_MANY_ROWS

        inner_error = follow_inner(qp.inner, scratch) if len(qp.inner.sizes) else 0.0
        if np.isnan(inner_error):
            return INNER_QP
        error = _follow_others(qp, pool, scratch, damping) if model_changes else 0.0
        if outcome == NOTHING:
            if error <= TOLERANCE.model_error and inner_error <= TOLERANCE.model_error:
                return OPTIMAL if is_confirmed(pool, scratch.model, v) else INACCURATE
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        if turn > _PATIENCE and turn % 2 and qp.hinges.columns.shape[1]:
            # Newton's method can cycle among sets of hinges, which half a step breaks.
            for i in range(qp.unknowns):
                v[i] = (v[i] + scratch.previous[i]) / 2
            model_hinges(qp.hinges, scratch.hinges, v)
    return ITERATION_LIMIT


@inlined
def _begin(qp: CondensedQP, pool: Pool, scratch: Scratch) -> bool:
    """Empty the pool, and model the hinges and the inner QPs at the start. False on a cycle."""
    v, count = scratch.v, qp.unknowns
    for i in range(count):
        v[i] = qp.start[i]
    for group in range(qp.groups):
        pool.keys[group] = -1
    pool.size[0] = len(qp.quadratics.groups)  # the places of their tangents
    for row in range(len(qp.quadratics.groups)):
        pool.duals[row] = 0.0
        open_group(pool, qp.quadratics.groups[row], 0.0)
    set_offsets(qp.rows.columns, v, count, scratch.row_offsets)
    if len(qp.risk.caps):
        set_offsets(qp.risk.rows.columns, v, count, scratch.risk.offsets)
        for table in range(len(qp.tables.weights)):
            scratch.risk.pieces[table] = -1
    if len(qp.networks.groups):
        set_offsets(qp.networks.columns, v, count, scratch.networks.offsets)
    if qp.hinges.columns.shape[1]:
        set_offsets(qp.hinges.columns, v, count, scratch.hinges.offsets)
        model_hinges(qp.hinges, scratch.hinges, v)
    if len(qp.inner.sizes):
        set_offsets(qp.inner.columns, v, count, scratch.inner.offsets)
        return solve_inner(qp.inner, scratch.inner, v, whole(1))
    return True


@compiled
def _does_model_change(qp: CondensedQP) -> bool:
    """If not, one factorisation serves all rounds, and each goes on from where the last ended."""
    changes = len(qp.quadratics.groups) + qp.hinges.columns.shape[1] + len(qp.inner.sizes) > 0
    for i in range(qp.unknowns):
        changes |= qp.flat[i, i] > 0
    return changes


@compiled
def _expand(qp: CondensedQP, pool: Pool, scratch: Scratch, damping: float) -> None:
    """Write the quadratic model at the current point."""
    v, model, count = scratch.v, scratch.model, qp.unknowns
    for i in range(count):
        scratch.previous[i], model.gradient[i] = v[i], 0.0
        for j in range(count, len(v)):
            model.gradient[i] += qp.cost[i, j] * v[j]
        for j in range(count):
            model.hessian[i, j] = qp.cost[i, j] + damping * qp.flat[i, j]
            model.gradient[i] -= damping * qp.flat[i, j] * v[j]
    expand_quadratics(qp.quadratics, pool, scratch)
    if len(qp.inner.sizes):
        _add(model, scratch.inner.model)
    if qp.hinges.columns.shape[1]:
        _add(model, scratch.hinges.model)


@compiled
def _add(total: Model, part: Model) -> None:
    for i in range(len(total.gradient)):
        total.gradient[i] += part.gradient[i]
        for j in range(len(total.gradient)):
            total.hessian[i, j] += part.hessian[i, j]


@inlined
def _meet_rows(qp: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    """Minimise the model over the pool and all linear rows. Return OPTIMAL or a cause."""
    for _ in range(len(pool.duals)):  # all turns but one add to the pool
        status = settle(pool, scratch.v)
        if status != OPTIMAL:
            return status
        outcome = scan_rows(qp.rows, pool, scratch)
        if outcome == NOTHING:
            return OPTIMAL
        if outcome == FULL:
            break
    return TOO_MANY_ROWS


@compiled
def _has_moved(scratch: Scratch) -> bool:
    """Since the last search of the tables and the networks."""
    distance = 0.0
    for i in range(len(scratch.searched)):
        distance += abs(scratch.v[i] - scratch.searched[i])
    return not distance <= TOLERANCE.same_point


@compiled
def _follow_others(qp: CondensedQP, pool: Pool, scratch: Scratch, damping: float) -> float:
    """Follow the hinges. Return the model's error in them, the proximal term and the tangents."""
    v, error = scratch.v, 0.0
    if qp.hinges.columns.shape[1]:
        error = follow_hinges(qp.hinges, scratch.hinges, v)
    for i in range(qp.unknowns):
        proximal = 0.0
        for j in range(qp.unknowns):
            proximal += damping * qp.flat[i, j] * (v[j] - scratch.previous[j])
        error += abs(proximal)
    return error + tangent_error(qp.quadratics, pool, scratch)


@entry_point
def report(address: int, out: np.ndarray) -> None:
    """After ``solve``, end to end: the cost, its gradient in ``v``, ``v``, each group's maximum."""
    qp, pool, scratch = unpin(address)
    v, width, tables = scratch.v, len(scratch.v), qp.tables
    gradient, point, maxima = out[1:][:width], out[1 + width :], out[1 + 2 * width :]
    cost = 0.0
    for i in range(width):
        slope = 0.0
        for j in range(width):
            slope += qp.cost[i, j] * v[j]
        cost += slope * v[i] / 2
        for row in range(pool.size[0]):
            slope += pool.duals[row] * pool.columns[i, row]
        gradient[i], point[i] = slope, v[i]
    for group in range(len(qp.risk.branches)):
        maxima[group] = scratch.risk.heights[group]
    for group in range(len(qp.risk.branches), qp.groups):
        if pool.keys[group] >= 0:
            maxima[group] = value_of(pool, pool.keys[group], v)
        elif group < len(tables.weights):
            maxima[group] = tables.weights[group] * tables.floors[group]
        else:
            maxima[group] = 0.0
        cost += maxima[group]
    cost += report_hinges(qp.hinges, scratch.hinges, gradient)
    out[0] = cost + report_inner(qp.inner, scratch.inner, gradient)
