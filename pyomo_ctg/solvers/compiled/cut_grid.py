"""Start a step from the cuts that are optimal at a nearby state.

A grid over the arguments holds each table's cut at the centre of each cell. These enter the pool as
any row does, so a poor guess costs time but never changes the optimum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ctg.solvers.compiled.layout import BLOCK, CondensedQP, Pool, called, packed, whole
from pyomo_ctg.solvers.compiled.scan import offer_cut
from pyomo_ctg.solvers.compiled.search import prefetch_lists, prefetch_neighbours

NO_CUT = 65_535  # the largest number that the grid can hold
_LEAST_BLOCKS = 64  # among fewer, a guess costs as much as it saves
_ENTRIES_PER_CUT = 8  # so that the grid stays much smaller than the cuts
_MOST_WORK = 50_000  # cells times unknowns, since each cell costs a step
_LEAST_CELLS = 3  # along each argument
_ROUNDING = 1e-9  # relative


@called
def offer_first_cuts(data: CondensedQP, pool: Pool, v: np.ndarray) -> None:
    """Those of the nearest cell become the tables' keys."""
    cell, count = whole(0), len(data.damping)
    for i in range(len(data.grid)):
        place, cells = (v[count + i] - data.grid[i, 0]) * data.grid[i, 1], data.grid[i, 2]
        cell = cell * whole(cells) + whole(min(max(place, 0.0), cells - 1))
    # A walk mostly waits for memory. Asked for now, it arrives for all tables together.
    for table in range(len(data.margins)):
        if data.first_cuts[cell, table] != NO_CUT:
            prefetch_lists(data, whole(data.first_cuts[cell, table]) // BLOCK)
    for table in range(len(data.weights)):
        cut = whole(data.first_cuts[cell, table])
        if cut != NO_CUT:
            if len(data.margins):
                prefetch_neighbours(data, cut)
            offer_cut(data, pool, table, cut, v, pool.keys[table] < 0)


def with_grid(data: CondensedQP, cuts_at: Callable[[np.ndarray], np.ndarray]) -> CondensedQP:
    """With a grid, if there are many cuts and few arguments. ``cuts_at`` gives -1 for no cut.

    There is none if the cost is flat along a move, which could then jump between equal optima.
    """
    centre, scale, lower, upper = data.arguments
    moves = data.moves[:, : len(data.damping)]
    is_flat = np.any(np.abs(moves @ data.damping) > _ROUNDING * np.abs(moves).max(initial=0))
    if len(data.cuts) < _LEAST_BLOCKS or is_flat or not len(centre):
        return data
    is_ranged = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
    lower, upper = np.where(is_ranged, [lower, upper], [centre - 1 / scale, centre + 1 / scale])
    most = min(
        _ENTRIES_PER_CUT * BLOCK * len(data.cuts) / len(data.weights),
        _MOST_WORK / max(len(data.damping), 2),
    )
    if (cells := int(most ** (1 / len(centre)))) < _LEAST_CELLS:
        return data
    places = np.indices([cells] * len(centre)).reshape(len(centre), -1).T
    cuts = np.array([cuts_at(x) for x in lower + (places + 0.5) / cells * (upper - lower)])
    cuts[(cuts < 0) | (cuts > NO_CUT)] = NO_CUT
    grid = (lower - centre) * scale, cells / ((upper - lower) * scale), np.full(len(centre), cells)
    return data._replace(first_cuts=packed(cuts.astype(np.uint16)), grid=packed(np.transpose(grid)))
