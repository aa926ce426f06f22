"""Find the highest cut of a table, through the tree of its cuts."""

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
