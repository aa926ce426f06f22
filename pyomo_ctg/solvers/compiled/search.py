"""Find the highest cut of a table: by a walk over neighbours, or else through the tree."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.layout import (
    BLOCK,
    CondensedQP,
    Scratch,
    compiled,
    trailing_zeros,
    whole,
)
from pyomo_ctg.solvers.compiled.simd import ceilings, heights

_MOST_STEPS = 48  # of a walk; one that is longer is left to the tree
_MOST_TIES = 16


@compiled
def walk(data: CondensedQP, scratch: Scratch, table: int, block: int) -> int:
    """The highest cut, or -1 if it is not certain. Its height is left in ``scratch.tops[0]``.

    It starts at ``block``, unless that is -1. The hull is known only within a margin, so the
    neighbours of all cuts that tie are read too.
    """
    point, values = scratch.point, scratch.block
    margin = data.margins[table, 0]
    for k in range(len(point)):
        margin += data.margins[table, 1 + k] * abs(point[k])
    if block < 0:
        block = data.roots[table]
    while block < 0:
        highest = ceilings(data.envelopes, ~block, point, 0.0, values)[1]
        block = data.children[~block, trailing_zeros(highest)]
    best = heights(data.cuts, block, point, 0.0, values)[0]
    count, done = _gather(data, scratch, block, best - margin, whole(0)), 0

    for _ in range(_MOST_STEPS):
        if not done < count <= _MOST_TIES:
            break
        cut, top, done = scratch.stack[done], -np.inf, done + 1
        first, last = whole(data.neighbour_starts[cut]), whole(data.neighbour_starts[cut + 1])
        if first == last:
            return -1
        for i in range(first, last):
            other = whole(data.neighbours[i])
            height = heights(data.cuts, other, point, 0.0, values)[0]
            block += (other - block) * whole(height > top)  # a branch would often be guessed wrong
            top = max(top, height)
        if top > best + margin:
            best, count, done = top, _gather(data, scratch, block, top - margin, whole(0)), 0
        elif top > best - margin:
            for i in range(first, last):
                count = _gather(data, scratch, whole(data.neighbours[i]), best - margin, count)

    for i in range(1, count):
        if scratch.tops[i] > scratch.tops[0]:
            scratch.stack[0], scratch.tops[0] = scratch.stack[i], scratch.tops[i]
    return scratch.stack[0] if 0 < count == done else -1


@compiled
def _gather(data: CondensedQP, scratch: Scratch, block: int, level: float, count: int) -> int:
    """Add the block's cuts above ``level`` to the ``count`` on the stack, unless they are there."""
    above = heights(data.cuts, block, scratch.point, level, scratch.block)[2]
    while above and count <= _MOST_TIES:
        column, above, is_new = trailing_zeros(above), above & (above - 1), True
        scratch.stack[count], scratch.tops[count] = block * BLOCK + column, scratch.block[column]
        for i in range(count):
            is_new &= scratch.stack[i] != scratch.stack[count]
        count += 1 if is_new else 0
    return count


@compiled
def search(data: CondensedQP, scratch: Scratch, root: int, first: int, best: float) -> int:
    """Branch and bound for the highest cut above ``best``, or -1. It reads the block ``first``."""
    stack, tops, values, point = scratch.stack, scratch.tops, scratch.block, scratch.point
    stack[0], tops[0] = root, np.inf
    count, found = whole(1 if root < 0 else 0), whole(-1)
    if first >= 0:
        height, highest, _ = heights(data.cuts, first, point, best, values)
        if height > best:
            best, found = height, first * BLOCK + trailing_zeros(highest)
    while count:
        count -= 1
        if tops[count] <= best:
            continue
        node = ~stack[count]
        _, highest, above = ceilings(data.envelopes, node, point, best, values)
        # Reading a block of cuts costs less than a wrong guess at whether to skip it.
        while above and data.children[node, 0] >= 0:
            block, above = data.children[node, trailing_zeros(above)], above & (above - 1)
            higher = heights(data.cuts, block, point, best, values)[2]
            while higher:  # seldom, so the next block need not wait for this one's maximum
                column, higher = trailing_zeros(higher), higher & (higher - 1)
                if values[column] > best:
                    best, found = values[column], block * BLOCK + column
        # The highest branch goes on top, so that it raises the bar for the others.
        for is_highest in range(2 if above else 0):
            group = above & (highest if is_highest else ~highest)
            while group:
                column = trailing_zeros(group)
                stack[count], tops[count] = data.children[node, column], values[column]
                group, count = group & (group - 1), count + 1
    return found
