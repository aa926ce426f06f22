"""Find the rows that are in excess at the current point, and add them to the pool."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.compiled.active_set import excess_of, value_of
from pyomo_ctg.control.compiled.lanes import ceilings, heights
from pyomo_ctg.control.compiled.layout import BLOCK, HARD, POOL, Pool, Reduced, Scratch, compiled

# What a scan did. The larger number wins.
NOTHING, ADDED, NEW_KEY, FULL = range(4)


@compiled
def combine(
    columns: np.ndarray, v: np.ndarray, first: int, stop: int, out: np.ndarray, place: int
) -> None:
    """``out[place] = out[0] + v[first:stop] @ columns[first:stop]``, or without the ``out[0]``."""
    for i in range(columns.shape[1]):
        out[place, i] = out[0, i] if place else 0.0
    while first + 3 <= stop:
        a, b, c = columns[first], columns[first + 1], columns[first + 2]
        x, y, z, target = v[first], v[first + 1], v[first + 2], out[place]
        for i in range(len(target)):
            target[i] += a[i] * x + b[i] * y + c[i] * z
        first += 3
    for j in range(first, stop):
        a, x, target = columns[j], v[j], out[place]
        for i in range(len(target)):
            target[i] += a[i] * x


@compiled
def describe(pool: Pool, row: int, group: int, v: np.ndarray) -> None:
    """Fill in what the pool knows of a row, once its coefficients are written."""
    offset, size = 0.0, 0.0
    for j in range(len(v)):
        if j < len(pool.whiten):
            size += abs(pool.rows[row, j])
        else:
            offset += pool.rows[row, j] * v[j]
    pool.offsets[row], pool.groups[row] = offset, group
    pool.tolerances[row] = (1e-9 if group == HARD else 1e-12) + 1e-12 * (size + abs(offset))


@compiled
def open_group(pool: Pool, group: int) -> None:
    """Give a soft limit its first key, the row of zeros."""
    if group != HARD and pool.keys[group] < 0:
        row = pool.counts[0]
        for j in range(pool.rows.shape[1]):
            pool.rows[row, j] = 0.0
        pool.offsets[row], pool.tolerances[row], pool.duals[row] = 0.0, 0.0, 1.0
        pool.groups[row], pool.keys[group] = group, row
        pool.counts[0] += 1


@compiled
def _offer(pool: Pool, group: int, v: np.ndarray) -> int:
    """Keep the row written after the last one, if it is in excess or its group has no key."""
    row = pool.counts[0]
    describe(pool, row, group, v)
    outcome, pool.duals[row] = ADDED, 0.0
    if group != HARD and pool.keys[group] < 0:
        outcome, pool.keys[group], pool.duals[row] = NOTHING, row, 1.0
        for j in range(len(pool.whiten)):
            if pool.rows[row, j]:
                outcome = NEW_KEY
    else:
        excess, tolerance = excess_of(pool, row, v)
        if excess <= 2 * tolerance:
            return NOTHING
    pool.counts[0] += 1
    return outcome


@compiled
def scan_rows(data: Reduced, pool: Pool, scratch: Scratch) -> int:
    v, outcome = scratch.v, NOTHING
    combine(data.rows, v, 0, len(pool.whiten), scratch.rows, 1)
    for i in range(data.rows.shape[1]):
        if scratch.rows[1, i] > 0:
            if pool.counts[0] + 2 > POOL:
                return FULL
            open_group(pool, data.row_groups[i])
            for j in range(len(v)):
                pool.rows[pool.counts[0], j] = data.rows[j, i]
            outcome = max(outcome, _offer(pool, data.row_groups[i], v))
    return outcome


@compiled
def scan_tables(data: Reduced, pool: Pool, scratch: Scratch) -> int:
    """Read each table at its point, and offer the pool its highest cuts."""
    v, point, found, outcome = scratch.v, scratch.point, scratch.found, NOTHING
    for table in range(len(data.weights)):
        for k in range(len(point)):
            entry = 0.0
            for j in range(len(v)):
                entry += data.maps[table, k, j] * v[j]
            point[k] = entry
        level = -1e299
        if pool.keys[table] >= 0:
            level = value_of(pool, pool.keys[table], v) / data.weights[table]
            level += 1e-13 * abs(level)
        records = _search(data, scratch, data.roots[table], level)
        for record in range(records - 1, max(records - len(found), 0) - 1, -1):
            if pool.counts[0] == POOL:
                return FULL
            cut, row = found[record % len(found)], pool.counts[0]
            for j in range(len(v)):
                entry = data.cuts[cut // BLOCK, 0, cut % BLOCK] if j == len(v) - 1 else 0.0
                for k in range(len(point)):
                    entry += data.cuts[cut // BLOCK, 1 + k, cut % BLOCK] * data.maps[table, k, j]
                pool.rows[row, j] = data.weights[table] * entry
            outcome = max(outcome, _offer(pool, table, v))
    return outcome


@compiled
def _search(data: Reduced, scratch: Scratch, root: int, best: float) -> int:
    """Branch and bound for the highest cut. Return how often ``best`` was beaten.

    The last few cuts that beat it are in ``found``. Those before the highest are its neighbours,
    which the next round is likely to need.
    """
    pending, tops, lanes, point = scratch.pending, scratch.tops, scratch.lanes, scratch.point
    pending[0], tops[0] = root, np.inf
    count, records = np.int64(1), np.int64(0)
    while count:
        count -= 1
        place = pending[count]
        if tops[count] <= best:
            continue
        if place >= 0:
            height = heights(data.cuts, place, point, lanes)
            if height > best:
                lane = 0
                while lane < BLOCK - 1 and lanes[lane] != height:
                    lane += 1
                scratch.found[records % len(scratch.found)] = place * BLOCK + lane
                best, records = height, records + 1
            continue
        highest = ceilings(data.envelopes, ~place, point, lanes)
        if highest > best:
            likeliest = count
            for lane in range(BLOCK):  # without branches, which could not be predicted
                pending[count], tops[count] = data.children[~place, lane], lanes[lane]
                likeliest = count if lanes[lane] == highest else likeliest
                count += lanes[lane] > best
            pending[likeliest], pending[count - 1] = pending[count - 1], pending[likeliest]
            tops[likeliest], tops[count - 1] = tops[count - 1], tops[likeliest]
    return records
