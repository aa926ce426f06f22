"""Find the rows that are in excess at the current point, and add them to the pool."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.compiled.active_set import excess_of, value_of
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
    """Read each table at its point. Only blocks whose ceiling beats the best cut are opened."""
    v, point, ceilings, outcome = scratch.v, scratch.point, scratch.ceilings, NOTHING
    for table in range(len(data.weights)):
        for k in range(len(point)):
            entry = 0.0
            for j in range(len(v)):
                entry += data.maps[table, k, j] * v[j]
            point[k] = entry
        first, blocks = data.spans[table, 0], data.spans[table, 1] - data.spans[table, 0]
        likeliest = _bound_blocks(data.envelopes, first, blocks, point, ceilings)
        level = -np.inf
        if pool.keys[table] >= 0:
            level = value_of(pool, pool.keys[table], v) / data.weights[table]
            level += 1e-13 * abs(level)
        best, ceilings[blocks] = level, ceilings[likeliest]
        ceilings[likeliest] = -np.inf
        for turn in range(-1, blocks):
            if ceilings[blocks if turn < 0 else turn] > best:
                cut, height = _highest(data.cuts, first + (likeliest if turn < 0 else turn), point)
                if height > best:
                    if pool.counts[0] == POOL:
                        return FULL
                    best = height
                    _write_cut(data, table, cut, pool.rows, pool.counts[0])
                    outcome = max(outcome, _offer(pool, table, v))
    return outcome


@compiled
def _bound_blocks(
    envelopes: np.ndarray, first: int, blocks: int, point: np.ndarray, ceilings: np.ndarray
) -> int:
    """Write a ceiling for the cuts of each block. Return the block with the highest."""
    if blocks == 1:
        ceilings[0] = np.inf
        return 0
    size, stop = len(point), first + blocks
    heights = envelopes[3 * size, first:stop]
    for block in range(blocks):
        ceilings[block] = heights[block]
    for k in range(size):
        anchors, x = envelopes[k, first:stop], point[k]
        middles, radii = envelopes[size + k, first:stop], envelopes[2 * size + k, first:stop]
        for block in range(blocks):
            away = x - anchors[block]
            ceilings[block] += middles[block] * away + radii[block] * abs(away)
    likeliest, highest = 0, ceilings[0]
    for block in range(blocks):
        if ceilings[block] > highest:
            likeliest, highest = block, ceilings[block]
    return likeliest


@compiled
def _highest(cuts: np.ndarray, block: int, point: np.ndarray) -> tuple[int, float]:
    found, best, size = 0, -np.inf, len(point)
    own = cuts[block * BLOCK :]
    a, b, c, d = point[0], point[1], point[2], point[3]
    for i in range(BLOCK):
        height = own[i, size] + own[i, 0] * a + own[i, 1] * b + own[i, 2] * c + own[i, 3] * d
        for k in range(4, size):
            height += own[i, k] * point[k]
        if height > best:
            found, best = i, height
    return block * BLOCK + found, best


@compiled
def _write_cut(data: Reduced, table: int, cut: int, rows: np.ndarray, row: int) -> None:
    size, width = data.maps.shape[1:]
    for j in range(width):
        entry = data.cuts[cut, size] if j == width - 1 else 0.0
        for k in range(size):
            entry += data.cuts[cut, k] * data.maps[table, k, j]
        rows[row, j] = data.weights[table] * entry
