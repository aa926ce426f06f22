"""The convex program of one iteration, over ``v = [a change in the degrees of freedom, 1]``."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.hinges import slope_along
from pyomo_ctg.solvers.compiled.inner_qps import support_of
from pyomo_ctg.solvers.compiled.jit import called, compiled, whole
from pyomo_ctg.solvers.compiled.layout import BLOCK, HARD, CondensedQP
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.compiled.workspace import Pool, Scratch
from pyomo_ctg.solvers.newton.layout import EXPANSION, CondensedNLP, Iterate, Readings
from pyomo_ctg.solvers.newton.tape import Tape, play

_DAMPING = 1e-4  # the least curvature that a flat direction gets
_AUGMENTATION = 100.0  # times the Hessian's size, across the working rows


@called
def read(tape: Tape, nlp: CondensedNLP, reading: int, column: int) -> float:
    """The slope of a reading along a degree of freedom, or in the last column its value."""
    readings, total = nlp.readings, 0.0
    for k in range(readings.pointers[reading], readings.pointers[reading + 1]):
        if readings.indices[k] < len(nlp.features):
            total += readings.entries[k] * tape.work[nlp.features[readings.indices[k], column]]
        elif column == nlp.unknowns:
            total += readings.entries[k]
    return total


@called
def linearise(tape: Tape, nlp: CondensedNLP, qp: CondensedQP) -> bool:
    """Write the convex program at the current point. False if it is not finite."""
    play(tape, whole(EXPANSION))
    readings, maps, total = nlp.readings, qp.tables.maps, 0.0
    for j in range(len(qp.cost)):
        for i in range(len(qp.cost)):
            qp.cost[i, j] = tape.work[nlp.cost[i, j]]
            total += qp.cost[i, j]
        for i in range(len(nlp.features)):
            total += tape.work[nlp.features[i, j]]
        for i in range(qp.rows.columns.shape[1]):
            qp.rows.columns[j, i] = read(tape, nlp, i, j)
        for i in range(qp.hinges.columns.shape[1]):
            qp.hinges.columns[j, i] = read(tape, nlp, readings.first_hinge + i, j)
        for i in range(qp.inner.columns.shape[1]):
            qp.inner.columns[j, i] = read(tape, nlp, readings.first_inner + i, j)
        for i in range(qp.networks.columns.shape[1]):
            qp.networks.columns[j, i] = read(tape, nlp, readings.first_piece + i, j)
        for table in range(len(maps)):
            first = readings.first_coordinate + table * maps.shape[1]
            for k in range(maps.shape[1]):
                maps[table, k, j] = read(tape, nlp, first + k, j)
    return abs(total) < np.inf


@called
def convexify(qp: CondensedQP, pool: Pool, iterate: Iterate) -> bool:
    """Make the Hessian positive definite. False if it curves down along the working rows.

    The hinges that are on lend their curvature meanwhile.
    """
    _add_hinges(qp, 1.0)
    if _factorise(qp, iterate, whole(0)) < -TOLERANCE.flat:
        _augment(qp, pool, iterate)
    least = raise_pivots(qp, iterate)
    _add_hinges(qp, -1.0)
    return least >= -TOLERANCE.flat


@compiled
def raise_pivots(qp: CondensedQP, iterate: Iterate) -> float:
    """Add to the Hessian's diagonal until each pivot is positive. Return the least as it was."""
    return _factorise(qp, iterate, whole(1))


@called
def _add_hinges(qp: CondensedQP, sign: float) -> None:
    columns, count = qp.hinges.columns, qp.unknowns
    for hinge in range(columns.shape[1]):
        if columns[count, hinge] > 0:
            for i in range(count):
                for j in range(count):
                    qp.cost[i, j] += sign * columns[i, hinge] * columns[j, hinge]


@called
def _augment(qp: CondensedQP, pool: Pool, iterate: Iterate) -> None:
    """Add curvature across the last working rows, which does not change a step that keeps them."""
    count, normal, size = qp.unknowns, iterate.normal, 0.0
    for i in range(count):
        for j in range(count):
            size = max(size, abs(qp.cost[i, j]))
    for place in range(pool.working.size[0]):
        row, length = pool.working.rows[place], 0.0
        for i in range(count):
            normal[i] = pool.columns[i, row]
            if pool.groups[row] != HARD:
                normal[i] -= pool.columns[i, pool.keys[pool.groups[row]]]
            length += normal[i] ** 2
        for i in range(count):
            for j in range(count):
                qp.cost[i, j] += _AUGMENTATION * size * normal[i] * normal[j] / length


@called
def _factorise(qp: CondensedQP, iterate: Iterate, mend: int) -> float:
    """Cholesky's method, raising the pivots that are not positive. Return the least as it was.

    With ``mend``, the Hessian is changed to match.
    """
    factor, least = iterate.cholesky, np.inf
    for i in range(qp.unknowns):
        for j in range(i + 1):
            entry = qp.cost[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry / factor[j, j]
            else:
                pivot = entry if entry > TOLERANCE.flat else max(-entry, _DAMPING)
                least, factor[i, i] = min(least, entry), np.sqrt(pivot)
                qp.cost[i, i] += mend * (pivot - entry)
    return least


@called
def find_multipliers(
    nlp: CondensedNLP, qp: CondensedQP, pool: Pool, scratch: Scratch, multipliers: np.ndarray
) -> None:
    """The slope of the convex part in each feature, from the duals of the last program."""
    readings, tables, size = nlp.readings, qp.tables, qp.tables.maps.shape[1]
    for i in range(len(multipliers)):
        multipliers[i] = 0.0
    for hinge in range(qp.hinges.columns.shape[1]):
        slope = slope_along(scratch.hinges, hinge)
        if slope > 0:
            _spread(readings, readings.first_hinge + hinge, slope, multipliers)
    for number in range(len(qp.inner.sizes)):
        own = support_of(qp.inner, scratch.inner, number)
        first = readings.first_inner + qp.inner.firsts[number]
        for i in range(own.size[0]):
            _spread(readings, first + own.members[i], own.duals[i], multipliers)
    # At a kink this is one side's slope. It only weighs the curvature, so the optimum is the same.
    for unit in range(len(qp.networks.prices)):
        piece = readings.first_piece + scratch.networks.pieces[unit]
        _spread(readings, piece, scratch.networks.slopes[unit], multipliers)
    for row in range(pool.size[0]):
        source, group, dual = pool.sources[row], pool.groups[row], pool.duals[row]
        if source < 0 or dual == 0:
            continue
        if 0 <= group < len(tables.weights):
            first = readings.first_coordinate + group * size
            for k in range(size):
                slope = tables.weights[group] * tables.cuts[source // BLOCK, 1 + k, source % BLOCK]
                _spread(readings, first + k, dual * slope, multipliers)
        else:
            _spread(readings, source, dual, multipliers)


@called
def _spread(readings: Readings, reading: int, dual: float, multipliers: np.ndarray) -> None:
    """Pass the dual of a reading on to its features."""
    for k in range(readings.pointers[reading], readings.pointers[reading + 1]):
        if readings.indices[k] < len(multipliers):
            multipliers[readings.indices[k]] += dual * readings.entries[k]
