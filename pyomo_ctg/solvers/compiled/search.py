"""Find the highest cut of a table, by branch and bound in its CutTree.

A cut's number is ``block * BLOCK + lane``. A set of lanes is a bit mask, whose first lane is
``trailing_zeros(mask)``, and which ``mask & (mask - 1)`` leaves without that lane.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import ceilings, compiled, heights, trailing_zeros, whole
from pyomo_ctg.solvers.compiled.layout import BLOCK, Tables
from pyomo_ctg.solvers.compiled.workspace import SearchState


@compiled
def search(tables: Tables, state: SearchState, root: int, first: int, level: float) -> int:
    """The highest cut at ``state.point`` if it is above ``level``, or else -1.

    It reads the block ``first`` before all others, unless that is -1.
    """
    best, found = level, whole(-1)
    if first >= 0:
        best, found = _read_block(tables, state, first, best, found)
    state.stack[0], state.ceilings[0] = root, np.inf
    depth = whole(1 if root < 0 else 0)
    while depth:
        depth -= 1
        if state.ceilings[depth] <= best:
            continue
        node = ~state.stack[depth]
        _, highest, above = ceilings(tables.envelopes, node, state.point, best, state.lanes)
        if tables.children[node, 0] < 0:
            # The highest branch goes on top, so that it raises the bar for the others.
            depth = _push(tables, state, node, above & ~highest, depth)
            depth = _push(tables, state, node, above & highest, depth)
            continue
        # Reading a block of cuts costs less than a wrong guess at whether to skip it.
        while above:
            block, above = tables.children[node, trailing_zeros(above)], above & (above - 1)
            best, found = _read_block(tables, state, block, best, found)
    return found


@compiled
def _read_block(
    tables: Tables, state: SearchState, block: int, best: float, found: int
) -> tuple[float, int]:
    """The height and number of the best cut so far, once this block is counted too."""
    higher = heights(tables.cuts, block, state.point, best, state.lanes)[2]
    while higher:  # seldom, so the next block need not wait for this one's maximum
        lane, higher = trailing_zeros(higher), higher & (higher - 1)
        if state.lanes[lane] > best:
            best, found = state.lanes[lane], block * BLOCK + lane
    return best, found


@compiled
def _push(tables: Tables, state: SearchState, node: int, mask: int, depth: int) -> int:
    """Put these children of a node on the stack, and return its new depth."""
    while mask:
        lane, mask = trailing_zeros(mask), mask & (mask - 1)
        state.stack[depth], state.ceilings[depth] = tables.children[node, lane], state.lanes[lane]
        depth += 1
    return depth
