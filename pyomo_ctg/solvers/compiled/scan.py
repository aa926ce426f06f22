"""Find the rows and cuts that are violated at the current point, and add them to the pool."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.active_set import excess_of, value_of
from pyomo_ctg.solvers.compiled.jit import called, compiled, trailing_zeros, whole
from pyomo_ctg.solvers.compiled.layout import BLOCK, HARD, NO_FLOOR, Rows, Tables
from pyomo_ctg.solvers.compiled.search import search
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.compiled.simd import SPAN, add_scaled, add_three, dot, entries_above
from pyomo_ctg.solvers.compiled.workspace import Pool, Scratch

# What a scan did. The larger number wins. A new key calls for a restart of the active-set method.
NOTHING, ADDED, NEW_KEY, FULL = range(4)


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
def set_offsets(columns: np.ndarray, v: np.ndarray, unknowns: int, out: np.ndarray) -> None:
    """Write the part of ``v @ columns`` that does not depend on the unknowns."""
    _add_rows(columns, v[: len(v) - 1], unknowns, columns[len(v) - 1], out)


@compiled
def set_values(
    columns: np.ndarray, v: np.ndarray, unknowns: int, offsets: np.ndarray, out: np.ndarray
) -> None:
    """Write all of ``v @ columns``, given that part."""
    _add_rows(columns, v[:unknowns], whole(0), offsets, out)


@compiled
def describe(pool: Pool, row: int, group: int, v: np.ndarray) -> None:
    """Fill in what the pool knows of a row, once its coefficients are written."""
    offset, size = 0.0, 0.0
    for j in range(len(v)):
        if j < pool.unknowns:
            size += abs(pool.columns[j, row])
        else:
            offset += pool.columns[j, row] * v[j]
    least = TOLERANCE.feasibility if group == HARD else TOLERANCE.rounding
    pool.offsets[row], pool.groups[row] = offset, group
    pool.tolerances[row] = least + TOLERANCE.rounding * (size + abs(offset))


@compiled
def open_group(pool: Pool, group: int, floor: float) -> None:
    """Give a group its first key, the flat row at its floor."""
    if group != HARD and pool.keys[group] < 0:
        row = pool.size[0]
        for j in range(len(pool.columns)):
            pool.columns[j, row] = 0.0
        pool.columns[len(pool.columns) - 1, row] = floor
        pool.offsets[row], pool.tolerances[row], pool.duals[row] = floor, 0.0, 1.0
        pool.groups[row], pool.sources[row], pool.keys[group] = group, -1, row
        pool.size[0] += 1


@compiled
def is_full(pool: Pool) -> bool:
    """A new row may need a floor beside it."""
    return pool.size[0] + 2 > len(pool.duals)


@compiled
def offer(pool: Pool, group: int, source: int, v: np.ndarray) -> int:
    """Keep the row written after the last one, if it is violated or its group has no key."""
    row = pool.size[0]
    describe(pool, row, group, v)
    outcome, pool.duals[row], pool.sources[row] = ADDED, 0.0, source
    if group != HARD and pool.keys[group] < 0:
        outcome, pool.keys[group], pool.duals[row] = NOTHING, row, 1.0
        for j in range(pool.unknowns):
            if pool.columns[j, row]:  # a key without a slope does not move the minimum
                outcome = NEW_KEY
    else:
        excess, tolerance = excess_of(pool, row, v)
        if excess <= 2 * tolerance:  # twice, so that a row of the pool is not added again
            return NOTHING
    pool.size[0] += 1
    return outcome


@compiled
def scan_rows(rows: Rows, pool: Pool, scratch: Scratch) -> int:
    """Offer the pool every linear row that is above zero."""
    v, outcome = scratch.v, NOTHING
    set_values(rows.columns, v, pool.unknowns, scratch.row_offsets, scratch.row_values)
    for first in range(0, len(rows.groups), SPAN):
        above = entries_above(scratch.row_values[first:], 0.0)
        while above:
            row, above = first + trailing_zeros(above), above & (above - 1)
            if is_full(pool):
                return FULL
            open_group(pool, rows.groups[row], 0.0)
            for j in range(len(v)):
                pool.columns[j, pool.size[0]] = rows.columns[j, row]
            outcome = max(outcome, offer(pool, rows.groups[row], row, v))
    return outcome


@compiled
def scan_tables(tables: Tables, pool: Pool, scratch: Scratch) -> int:
    """Read each table at its point, and offer the pool its highest cut."""
    v, point, outcome, cut = scratch.v, scratch.search.point, NOTHING, whole(-1)
    for table in range(len(tables.weights)):
        for k in range(len(point)):
            point[k] = dot(v, tables.maps[table, k])
        level, key, root = tables.floors[table], pool.keys[table], tables.roots[table]
        if key >= 0:
            level = value_of(pool, key, v) / tables.weights[table]
            level += TOLERANCE.same_cut * abs(level)
        # Leaves lie close together, so the last one's cut is a good start.
        first = cut // BLOCK if cut >= 0 and root == tables.roots[table - 1] else max(root, -1)
        cut = search(tables, scratch.search, root, first, level)
        if cut >= 0:
            if is_full(pool):
                return FULL
            outcome = max(outcome, _offer_cut(tables, pool, table, cut, v))
    return outcome


@called
def _offer_cut(tables: Tables, pool: Pool, table: int, cut: int, v: np.ndarray) -> int:
    block, lane, weight, outcome = cut // BLOCK, cut % BLOCK, tables.weights[table], NOTHING
    if pool.keys[table] < 0 and tables.floors[table] > NO_FLOOR:
        # The floor enters too, but the cut is the key: a restart is quicker than a change of keys.
        open_group(pool, table, weight * tables.floors[table])
        pool.keys[table], outcome = -1, NEW_KEY
    row = pool.size[0]
    for j in range(len(v)):
        entry = tables.cuts[block, 0, lane] if j == len(v) - 1 else 0.0
        for k in range(tables.maps.shape[1]):
            entry += tables.cuts[block, 1 + k, lane] * tables.maps[table, k, j]
        pool.columns[j, row] = weight * entry
    return max(outcome, offer(pool, table, cut, v))
