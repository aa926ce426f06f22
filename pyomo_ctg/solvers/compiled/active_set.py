"""Minimise a strictly convex quadratic plus the groups' maxima, over the rows in the pool.

This is the dual method of Goldfarb and Idnani (1983), without epigraph variables. One row of each
group, its key, stands for the maximum, and other rows are compared with it. The duals of a group
sum to one, so when the key's own dual runs out another row takes its place.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.layout import HARD, Pool, compiled, whole

_MOST_CHANGES = 400  # of the active set; more can only be a cycle
_LARGE_POOL = 64  # rows
_HARD_FIRST = 1e6  # how much more urgent a hard row is
_SMALLEST_DUAL = 1e-300  # positive, and too small to matter
_CANCELLED = 1e-4  # share of a squared length that is left, below which digits were lost
_DEPENDENT = 1e-22  # and below which the row is a combination of the earlier ones
_REFINED = 100  # active rows are kept so many times closer than their tolerance
_STATIONARY = 1e-7  # the slope that may be left, in units of the cost
_STATIONARY_SHARE = 1e-11  # and more, beside large duals that cancel
_NEGATIVE_DUAL = 1e-9  # rounding in the dual of a key


@compiled
def value_of(pool: Pool, row: int, v: np.ndarray) -> float:
    total = pool.offsets[row]
    for j in range(len(pool.whiten)):
        total += pool.rows[j, row] * v[j]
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
def restart(pool: Pool, hessian: np.ndarray, gradient: np.ndarray, v: np.ndarray) -> bool:
    """Go to the minimum with only the keys. False if the Hessian is not positive definite."""
    count, whiten, factor, total = len(gradient), pool.whiten, pool.triangle, pool.rates
    for i in range(count):
        for j in range(i + 1):
            entry = hessian[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry * whiten[j, j]
            elif entry > 0:
                whiten[i, i] = 1 / np.sqrt(entry)
            else:
                return False
        for j in range(i):
            entry = 0.0
            for k in range(j, i):
                entry -= factor[i, k] * whiten[k, j]
            whiten[i, j] = entry * whiten[i, i]
        total[i], v[i] = gradient[i], 0.0
    pool.counts[1] = 0
    for row in range(pool.counts[0]):
        is_key = pool.groups[row] != HARD and pool.keys[pool.groups[row]] == row
        pool.duals[row] = 1.0 if is_key else 0.0
        for j in range(count if is_key else 0):
            total[j] += pool.rows[j, row]
    for i in range(count):
        along = 0.0
        for j in range(i + 1):
            along += whiten[i, j] * total[j]
        for j in range(i + 1):
            v[j] -= along * whiten[i, j]
    return True


@compiled
def settle(pool: Pool, v: np.ndarray) -> bool:
    """Move until no pooled row is in excess. False if they cannot all hold, or on a cycle."""
    for _ in range(_MOST_CHANGES):
        size, worst, most = pool.counts[0], whole(-1), 0.0
        for row in range(size):
            excess, tolerance = excess_of(pool, row, v)
            # Hard rows go first, since one ends a long flight along a flat direction at once.
            urgency = _HARD_FIRST if pool.groups[row] == HARD else 1.0
            if urgency * excess > most and excess > tolerance and pool.duals[row] == 0:
                worst, most = row, urgency * excess
        if worst < 0:
            return True
        # A large pool is swept, since a search for the worst before each row would be quadratic.
        for turn in range(1 + size if size > _LARGE_POOL else 1):
            row = turn - 1 if turn else worst
            excess, tolerance = excess_of(pool, row, v)
            if turn == 0 or (excess > tolerance and pool.duals[row] == 0):
                if not _bring_in(pool, row, v):
                    return False
                _refine(pool, v)
    return False


@compiled
def _bring_in(pool: Pool, entering: int, v: np.ndarray) -> bool:
    """Raise the dual of one row until it is level, dropping the rows that block the way."""
    active, duals, rates, count = pool.active, pool.duals, pool.rates, len(pool.whiten)
    for size in range(min(pool.counts[1], count), -1, -1):  # each turn but the last drops a row
        active[size] = entering
        length = _orthogonalise(pool, size)
        rates[size] = 1.0
        for i in range(size - 1, -1, -1):
            rate = 0.0
            for j in range(i + 1, size + 1):
                rate -= pool.triangle[i, j] * rates[j]
            rates[i] = rate / pool.triangle[i, i]

        step = max(excess_of(pool, entering, v)[0], 0.0) / length**2 if length else np.inf
        leaving, is_key = -1, False
        for i in range(size + 1):
            if rates[i] < 0 and duals[active[i]] < -rates[i] * step:
                step, leaving, is_key = duals[active[i]] / -rates[i], i, False
            group = pool.groups[active[i]]
            if group != HARD:
                drain = 0.0
                for j in range(size + 1):
                    drain += rates[j] if pool.groups[active[j]] == group else 0.0
                if drain > 0 and duals[pool.keys[group]] < drain * step:
                    step, leaving, is_key = duals[pool.keys[group]] / drain, i, True
        if not step < np.inf:
            return False

        for i in range(size + 1):
            duals[active[i]] = max(duals[active[i]] + step * rates[i], 0.0)
            if pool.groups[active[i]] != HARD:
                duals[pool.keys[pool.groups[active[i]]]] -= step * rates[i]
        for i in range(count if length else 0):
            along = step * length * pool.basis[size, i]
            for j in range(i + 1):
                v[j] -= along * pool.whiten[i, j]
        if leaving < 0:
            # A dual of zero marks an idle row.
            duals[entering] = max(duals[entering], _SMALLEST_DUAL)
            pool.counts[1] = size + 1
            return True

        group = pool.groups[active[leaving]]
        if is_key:
            leaving = 0
            while pool.groups[active[leaving]] != group:
                leaving += 1
            duals[pool.keys[group]] = 0.0
            pool.keys[group] = active[leaving]
            if leaving == size:
                return True
        else:
            duals[active[leaving]] = 0.0
        for i in range(leaving, size - 1):
            active[i] = active[i + 1]
        pool.counts[1] = size - 1
        for i in range(leaving, size - 1):
            if not _orthogonalise(pool, i):
                return False
    return False


@compiled
def _orthogonalise(pool: Pool, place: int) -> float:
    """Extend Q and R by an active row. Return its length beyond the earlier ones, or zero."""
    row, count, basis = pool.active[place], len(pool.whiten), pool.basis
    has_key = pool.groups[row] != HARD
    key = pool.keys[pool.groups[row]] if has_key else row
    length_squared = 0.0
    for i in range(count):
        entry = 0.0
        for j in range(i + 1):
            entry += pool.whiten[i, j] * (pool.rows[j, row] - has_key * pool.rows[j, key])
        basis[place, i] = entry
        length_squared += entry * entry
    for earlier in range(place):
        pool.triangle[earlier, place] = 0.0
    left = length_squared
    for _ in range(2):  # a second pass restores what cancellation lost
        before = left
        for earlier in range(place):
            along = 0.0
            for i in range(count):
                along += basis[earlier, i] * basis[place, i]
            for i in range(count):
                basis[place, i] -= along * basis[earlier, i]
            pool.triangle[earlier, place] += along
        if place == count:
            return 0.0
        left = 0.0
        for i in range(count):
            left += basis[place, i] ** 2
        if left > _CANCELLED * before:
            break
    if not left > _DEPENDENT * length_squared:
        return 0.0
    length = np.sqrt(left)
    pool.triangle[place, place] = length
    for i in range(count):
        basis[place, i] /= length
    return length


@compiled
def _refine(pool: Pool, v: np.ndarray) -> None:
    """Put the active rows exactly level again, which a long step may have spoilt."""
    size, shifts, is_off = min(pool.counts[1], len(pool.whiten)), pool.rates, False
    for i in range(size):
        shifts[i], tolerance = excess_of(pool, pool.active[i], v)
        is_off |= abs(shifts[i]) > tolerance / _REFINED
    for i in range(size if is_off else 0):
        for j in range(i):
            shifts[i] -= pool.triangle[j, i] * shifts[j]
        shifts[i] /= pool.triangle[i, i]
        for k in range(len(pool.whiten)):
            for j in range(k + 1):
                v[j] -= shifts[i] * pool.basis[i, k] * pool.whiten[k, j]


@compiled
def is_confirmed(pool: Pool, hessian: np.ndarray, gradient: np.ndarray, v: np.ndarray) -> bool:
    """Check stationarity and complementarity afresh, whatever path led here."""
    for i in range(len(gradient)):
        residual, size = gradient[i], 1 + abs(gradient[i])
        for j in range(len(gradient)):
            residual += hessian[i, j] * v[j]
        for row in range(pool.counts[0]):
            residual += pool.duals[row] * pool.rows[i, row]
            size += abs(pool.duals[row] * pool.rows[i, row])
        if not abs(residual) <= _STATIONARY + _STATIONARY_SHARE * size:
            return False
    for i in range(pool.counts[1]):
        excess, tolerance = excess_of(pool, pool.active[i], v)
        group = pool.groups[pool.active[i]]
        if not abs(excess) <= tolerance or (
            group != HARD and pool.duals[pool.keys[group]] < -_NEGATIVE_DUAL
        ):
            return False
    return True
