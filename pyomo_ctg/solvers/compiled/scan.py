"""Find the rows that are in excess at the current point, and add them to the pool."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.active_set import excess_of, value_of
from pyomo_ctg.solvers.compiled.layout import (
    BLOCK,
    HARD,
    NO_FLOOR,
    CondensedQP,
    Pool,
    Scratch,
    called,
    compiled,
    trailing_zeros,
    whole,
)
from pyomo_ctg.solvers.compiled.search import search
from pyomo_ctg.solvers.compiled.simd import SPAN, add_scaled, add_three, dot, entries_above

# What a scan did. The larger number wins.
NOTHING, ADDED, NEW_KEY, FULL = range(4)
_HARD_TOLERANCE = 1e-9  # by which a hard row of length one may be broken
_ROUNDING = 1e-12  # in the value of a row, absolute and relative
_SAME_CUT = 1e-13  # relative, so that the key itself is not found again


@called
def _add_rows(
    columns: np.ndarray, v: np.ndarray, first: int, start: np.ndarray, out: np.ndarray
) -> None:
    """Write ``start + v[first:] @ columns[first:len(v)]``. Rows go in threes, to save stores."""
    for i in range(len(out)):
        out[i] = start[i]
    rest = len(v) - (len(v) - first) % 3
    for j in range(first, rest, 3):
        add_three(out, columns[j], columns[j + 1], columns[j + 2], v[j], v[j + 1], v[j + 2])
    for j in range(rest, len(v)):
        add_scaled(out, columns[j], v[j])


@compiled
def combine(columns: np.ndarray, v: np.ndarray, start: np.ndarray, out: np.ndarray) -> None:
    """Write ``start + v @ columns[:len(v)]``."""
    _add_rows(columns, v, whole(0), start, out)


@compiled
def set_offsets(columns: np.ndarray, v: np.ndarray, unknowns: int, out: np.ndarray) -> None:
    """Write the part of each column that does not depend on the unknowns."""
    _add_rows(columns, v[: len(v) - 1], unknowns, columns[len(v) - 1], out)


@compiled
def describe(pool: Pool, row: int, group: int, v: np.ndarray) -> None:
    """Fill in what the pool knows of a row, once its coefficients are written."""
    offset, size = 0.0, 0.0
    for j in range(len(v)):
        if j < len(pool.whiten):
            size += abs(pool.rows[j, row])
        else:
            offset += pool.rows[j, row] * v[j]
    pool.offsets[row], pool.groups[row] = offset, group
    pool.tolerances[row] = (_HARD_TOLERANCE if group == HARD else _ROUNDING) + _ROUNDING * (
        size + abs(offset)
    )


@compiled
def open_group(pool: Pool, group: int, floor: float) -> None:
    """Give a group its first key, the flat row at its floor."""
    if group != HARD and pool.keys[group] < 0:
        row = pool.counts[0]
        for j in range(len(pool.rows)):
            pool.rows[j, row] = 0.0
        pool.rows[len(pool.rows) - 1, row] = floor
        pool.offsets[row], pool.tolerances[row], pool.duals[row] = floor, 0.0, 1.0
        pool.groups[row], pool.sources[row], pool.keys[group] = group, -1, row
        pool.counts[0] += 1


@compiled
def _offer(pool: Pool, group: int, source: int, v: np.ndarray) -> int:
    """Keep the row written after the last one, if it is in excess or its group has no key."""
    row = pool.counts[0]
    describe(pool, row, group, v)
    outcome, pool.duals[row], pool.sources[row] = ADDED, 0.0, source
    if group != HARD and pool.keys[group] < 0:
        outcome, pool.keys[group], pool.duals[row] = NOTHING, row, 1.0
        for j in range(len(pool.whiten)):
            if pool.rows[j, row]:
                outcome = NEW_KEY
    else:
        excess, tolerance = excess_of(pool, row, v)
        if excess <= 2 * tolerance:
            return NOTHING
    pool.counts[0] += 1
    return outcome


@compiled
def scan_rows(data: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    v, outcome = scratch.v, NOTHING
    combine(data.rows, v[: len(pool.whiten)], scratch.rows[0], scratch.rows[1])
    for first in range(0, data.rows.shape[1], SPAN):
        broken = entries_above(scratch.rows[1][first:], 0.0)
        while broken:
            i, broken = first + trailing_zeros(broken), broken & (broken - 1)
            if pool.counts[0] + 2 > len(pool.duals):
                return FULL
            open_group(pool, data.row_groups[i], 0.0)
            for j in range(len(v)):
                pool.rows[j, pool.counts[0]] = data.rows[j, i]
            outcome = max(outcome, _offer(pool, data.row_groups[i], i, v))
    return outcome


@compiled
def scan_tables(data: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    """Read each table at its point, and offer the pool its highest cut."""
    v, point, outcome = scratch.v, scratch.point, NOTHING
    cut = whole(-1)
    for table in range(len(data.weights)):
        for k in range(len(point)):
            point[k] = dot(v, data.maps[table, k])
        level, key, root = data.floors[table], pool.keys[table], data.roots[table]
        # Leaves lie close together, so the last one's cut is a good start.
        first = cut // BLOCK if cut >= 0 and root == data.roots[table - 1] else max(root, -1)
        if key >= 0:
            level = value_of(pool, key, v) / data.weights[table]
            level += _SAME_CUT * abs(level)
        cut = search(data, scratch, root, first, level)
        if cut < 0:
            continue
        if pool.counts[0] + 2 > len(pool.duals):
            return FULL
        outcome = max(outcome, _offer_cut(data, pool, table, cut, v))
    return outcome


@called
def _offer_cut(data: CondensedQP, pool: Pool, table: int, cut: int, v: np.ndarray) -> int:
    """It needs room for two rows. Making it the key asks for a restart, which beats a swap."""
    block, column, weight, outcome = cut // BLOCK, cut % BLOCK, data.weights[table], NOTHING
    if pool.keys[table] < 0 and data.floors[table] > NO_FLOOR:
        open_group(pool, table, weight * data.floors[table])
        pool.keys[table], outcome = -1, NEW_KEY
    row = pool.counts[0]
    for j in range(len(v)):
        entry = data.cuts[block, 0, column] if j == len(v) - 1 else 0.0
        for k in range(data.maps.shape[1]):
            entry += data.cuts[block, 1 + k, column] * data.maps[table, k, j]
        pool.rows[j, row] = weight * entry
    return max(outcome, _offer(pool, table, cut, v))
