"""Minimise a strictly convex quadratic plus the groups' maxima, over the rows in the pool.

This is the dual method of Goldfarb and Idnani (1983), without epigraph variables. One row of each
group, its key, stands for the maximum, and other rows are compared with it. The duals of a group
sum to one, so when the key's own dual runs out another row takes its place.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import compiled, whole
from pyomo_ctg.solvers.compiled.layout import HARD
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.solvers.compiled.simd import add_scaled, dot
from pyomo_ctg.solvers.compiled.status import CYCLING, ILL_CONDITIONED, INFEASIBLE, OPTIMAL
from pyomo_ctg.solvers.compiled.workspace import Model, Pool, WorkingSet

_LARGE_POOL = 64  # rows
_HARD_FIRST = 1e6  # how much more urgent a hard row is


@compiled
def value_of(pool: Pool, row: int, v: np.ndarray) -> float:
    total = pool.offsets[row]
    for j in range(pool.unknowns):
        total += pool.columns[j, row] * v[j]
    return total


@compiled
def excess_of(pool: Pool, row: int, v: np.ndarray) -> tuple[float, float]:
    """How far a row is above its key or above zero, and how much of that could be rounding."""
    excess, tolerance = value_of(pool, row, v), pool.tolerances[row]
    if pool.groups[row] != HARD:
        key = pool.keys[pool.groups[row]]
        excess, tolerance = excess - value_of(pool, key, v), tolerance + pool.tolerances[key]
    return excess, tolerance


@compiled
def _is_key(pool: Pool, row: int) -> bool:
    return pool.groups[row] != HARD and pool.keys[pool.groups[row]] == row


@compiled
def restart(pool: Pool, model: Model, v: np.ndarray) -> bool:
    """Go to the minimum with only the keys. False if the Hessian is not positive definite."""
    count, slope, whiten = pool.unknowns, pool.slope, pool.working.whiten
    if not _factorise(pool.working, model):
        return False
    pool.working.size[0] = 0
    for j in range(count):
        slope[j], v[j] = model.gradient[j], 0.0
    for row in range(pool.size[0]):
        pool.duals[row] = 0.0
        if _is_key(pool, row):
            pool.duals[row] = 1.0
            for j in range(count):
                slope[j] += pool.columns[j, row]
    for i in range(count):
        along = 0.0
        for j in range(i + 1):
            along += whiten[i, j] * slope[j]
        for j in range(i + 1):
            v[j] -= along * whiten[i, j]
    return True


@compiled
def _factorise(working: WorkingSet, model: Model) -> bool:
    """Write the Hessian's Cholesky factor and its inverse, row by row."""
    cholesky, whiten = working.cholesky, working.whiten
    for i in range(len(whiten)):
        for j in range(i + 1):
            entry = model.hessian[i, j]
            for k in range(j):
                entry -= cholesky[i, k] * cholesky[j, k]
            if j < i:
                cholesky[i, j] = entry * whiten[j, j]
            elif entry > 0:
                whiten[i, i] = 1 / np.sqrt(entry)
            else:
                return False
        for j in range(i):
            entry = 0.0
            for k in range(j, i):
                entry -= cholesky[i, k] * whiten[k, j]
            whiten[i, j] = entry * whiten[i, i]
    return True


@compiled
def settle(pool: Pool, v: np.ndarray) -> int:
    """Move until no pooled row is violated. Return OPTIMAL, or the cause of failure."""
    for _ in range(MOST.changes):
        worst, size = _most_violated(pool, v), pool.size[0]
        if worst < 0:
            return OPTIMAL
        # After the worst row a large pool is swept, since a search before each would be quadratic.
        for turn in range(1 + size if size > _LARGE_POOL else 1):
            row = turn - 1 if turn else worst
            if turn == 0 or _violation(pool, row, v) > 0:
                status = _bring_in(pool, row, v)
                if status != OPTIMAL:
                    return status
                _refine(pool, v)
    return CYCLING


@compiled
def _violation(pool: Pool, row: int, v: np.ndarray) -> float:
    """The excess of a row outside the working set, or zero if that is within its tolerance."""
    excess, tolerance = excess_of(pool, row, v)
    return excess if excess > tolerance and pool.duals[row] == 0 else 0.0


@compiled
def _most_violated(pool: Pool, v: np.ndarray) -> int:
    """-1 if none is. Hard rows go first, since one ends a long flight along a flat direction."""
    worst, most = whole(-1), 0.0
    for row in range(pool.size[0]):
        urgency = _violation(pool, row, v) * (_HARD_FIRST if pool.groups[row] == HARD else 1.0)
        if urgency > most:
            worst, most = row, urgency
    return worst


@compiled
def _bring_in(pool: Pool, entering: int, v: np.ndarray) -> int:
    """Raise the dual of one row until its excess is gone, dropping the rows that block the way."""
    working = pool.working
    for size in range(min(working.size[0], pool.unknowns), -1, -1):  # all turns but one drop a row
        working.rows[size] = entering
        length = _orthogonalise(pool, size)
        _find_rates(working, size)
        full_step = max(excess_of(pool, entering, v)[0], 0.0) / length**2 if length else np.inf
        step, blocking = _ratio_test(pool, size, full_step)
        if not step < np.inf:  # the dual is unbounded
            return INFEASIBLE
        _take_step(pool, size, step, length, v)
        if blocking < 0:
            pool.duals[entering] = max(pool.duals[entering], TOLERANCE.least_dual)
            working.size[0] = size + 1
            return OPTIMAL
        place = _release(pool, blocking)
        if place == size:  # the entering row has become its group's key
            return OPTIMAL
        working.size[0] = size - 1
        for i in range(place, size - 1):
            working.rows[i] = working.rows[i + 1]
            if not _orthogonalise(pool, i):
                return ILL_CONDITIONED
    return CYCLING


@compiled
def _find_rates(working: WorkingSet, size: int) -> None:
    """How the duals of the first ``size`` rows must change, to keep those rows where they are."""
    rates, triangle = working.rates, working.triangle
    rates[size] = 1.0
    for i in range(size - 1, -1, -1):
        rate = 0.0
        for j in range(i + 1, size + 1):
            rate -= triangle[i, j] * rates[j]
        rates[i] = rate / triangle[i, i]


@compiled
def _ratio_test(pool: Pool, size: int, full_step: float) -> tuple[float, int]:
    """The longest step that leaves no dual negative, and the row whose dual runs out, or -1."""
    rows, rates, duals = pool.working.rows, pool.working.rates, pool.duals
    step, blocking = full_step, whole(-1)
    for i in range(size + 1):
        if rates[i] < 0 and duals[rows[i]] < -rates[i] * step:
            step, blocking = duals[rows[i]] / -rates[i], rows[i]
        group = pool.groups[rows[i]]
        if group != HARD:
            key, drain = pool.keys[group], 0.0  # the key loses what the rest of its group gains
            for j in range(size + 1):
                drain += rates[j] if pool.groups[rows[j]] == group else 0.0
            if drain > 0 and duals[key] < drain * step:
                step, blocking = duals[key] / drain, key
    return step, blocking


@compiled
def _take_step(pool: Pool, size: int, step: float, length: float, v: np.ndarray) -> None:
    working, duals = pool.working, pool.duals
    for i in range(size + 1):
        row, change = working.rows[i], step * working.rates[i]
        duals[row] = max(duals[row] + change, 0.0)
        if pool.groups[row] != HARD:
            duals[pool.keys[pool.groups[row]]] -= change
    if length:  # else the entering row depends on the others, and only the duals move
        for i in range(pool.unknowns):
            along = step * length * working.basis[size, i]
            for j in range(i + 1):
                v[j] -= along * working.whiten[i, j]


@compiled
def _release(pool: Pool, row: int) -> int:
    """Let go of a row whose dual has run out. Return the place that the working set loses.

    If the row is a key, the first working row of its group leaves that set to succeed it.
    """
    rows, group, place = pool.working.rows, pool.groups[row], whole(0)
    pool.duals[row] = 0.0
    if _is_key(pool, row):
        while pool.groups[rows[place]] != group:
            place += 1
        pool.keys[group] = rows[place]
    else:
        while rows[place] != row:
            place += 1
    return place


@compiled
def _orthogonalise(pool: Pool, place: int) -> float:
    """Extend Q and R by a working row. Return its length beyond the earlier ones, or zero."""
    count, basis, triangle = pool.unknowns, pool.working.basis, pool.working.triangle
    whole_length = _whiten_normal(pool, place)  # squared, as is ``left``
    for earlier in range(place):
        triangle[earlier, place] = 0.0
    left = whole_length
    for _ in range(2):  # of Gram-Schmidt; the second restores what cancellation lost
        before = left
        for earlier in range(place):
            along = dot(basis[earlier], basis[place])
            add_scaled(basis[place], basis[earlier], -along)
            triangle[earlier, place] += along
        if place == count:
            return 0.0
        left = 0.0
        for i in range(count):
            left += basis[place, i] ** 2
        if left > TOLERANCE.reorthogonalise * before:
            break
    if not left > TOLERANCE.dependent * whole_length:
        return 0.0
    length = np.sqrt(left)
    triangle[place, place] = length
    for i in range(count):
        basis[place, i] /= length
    return length


@compiled
def _whiten_normal(pool: Pool, place: int) -> float:
    """Write a working row's whitened normal into the basis, and return its squared length."""
    working, columns = pool.working, pool.columns
    row, total = working.rows[place], 0.0
    has_key = pool.groups[row] != HARD
    key = pool.keys[pool.groups[row]] if has_key else row
    for i in range(pool.unknowns):
        working.basis[place, i] = 0.0
    for j in range(pool.unknowns):
        entry = columns[j, row] - has_key * columns[j, key]
        if entry:  # most rows are bounds, which have one
            for i in range(j, pool.unknowns):
                working.basis[place, i] += working.whiten[i, j] * entry
        total += working.basis[place, j] ** 2
    return total


@compiled
def _refine(pool: Pool, v: np.ndarray) -> None:
    """Take the working rows back to an excess of zero, which a long step may have spoilt."""
    working, drifts = pool.working, pool.working.drifts
    size, is_off = min(working.size[0], pool.unknowns), False
    for i in range(size):
        drifts[i], tolerance = excess_of(pool, working.rows[i], v)
        is_off |= abs(drifts[i]) > TOLERANCE.drift * tolerance
    if not is_off:
        return
    for i in range(size):
        for j in range(i):
            drifts[i] -= working.triangle[j, i] * drifts[j]
        drifts[i] /= working.triangle[i, i]
        for k in range(pool.unknowns):
            for j in range(k + 1):
                v[j] -= drifts[i] * working.basis[i, k] * working.whiten[k, j]


@compiled
def is_confirmed(pool: Pool, model: Model, v: np.ndarray) -> bool:
    """Check stationarity and complementarity afresh, whatever path led here."""
    for i in range(pool.unknowns):
        residual, size = model.gradient[i], 1 + abs(model.gradient[i])
        for j in range(pool.unknowns):
            residual += model.hessian[i, j] * v[j]
        for row in range(pool.size[0]):
            residual += pool.duals[row] * pool.columns[i, row]
            size += abs(pool.duals[row] * pool.columns[i, row])
        if not abs(residual) <= TOLERANCE.stationarity + TOLERANCE.stationarity_share * size:
            return False
    for i in range(pool.working.size[0]):
        excess, tolerance = excess_of(pool, pool.working.rows[i], v)
        if not abs(excess) <= tolerance:
            return False
        group = pool.groups[pool.working.rows[i]]
        if group != HARD and pool.duals[pool.keys[group]] < -TOLERANCE.negative_dual:
            return False
    return True
