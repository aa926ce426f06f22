"""Piecewise linear networks in the step, by cutting planes.

Such a network is the maximum of its tangents, and one pass forward and back gives the highest. So
it joins the pool as a table of cuts does, and its units never become unknowns.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import called, compiled, whole
from pyomo_ctg.solvers.compiled.layout import CondensedQP, Networks
from pyomo_ctg.solvers.compiled.scan import FULL, NOTHING, is_full, offer, set_values
from pyomo_ctg.solvers.compiled.simd import add_scaled, dot
from pyomo_ctg.solvers.compiled.workspace import NetworkState, Pool, Scratch


@called
def scan_networks(qp: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    """Offer the pool the tangent of each network at the current point."""
    networks, state, v, outcome = qp.networks, scratch.networks, scratch.v, NOTHING
    set_values(networks.columns, v, qp.unknowns, state.offsets, state.values)
    for number in range(len(networks.groups)):
        if is_full(pool):
            return FULL
        first, end = networks.units[number], networks.units[number + 1]
        _pass_forward(networks, state, first, end)
        _pass_back(networks, state, first, end)
        for j in range(len(v)):
            entry = 0.0
            for unit in range(first, end):
                entry += state.slopes[unit] * networks.columns[j, state.pieces[unit]]
            pool.columns[j, pool.size[0]] = entry
        outcome = max(outcome, offer(pool, networks.groups[number], whole(-1), v))
    return outcome


@compiled
def _pass_forward(networks: Networks, state: NetworkState, first: int, end: int) -> None:
    """Find the highest piece of each of these units."""
    for unit in range(first, end):
        height, highest = -np.inf, networks.pieces[unit]
        for piece in range(networks.pieces[unit], networks.pieces[unit + 1]):
            own, start, stop = state.values[piece], networks.rows[piece], networks.rows[piece + 1]
            if start < stop:
                own += dot(networks.weights[start:stop], state.heights[networks.reads[piece] :])
            if own > height:
                height, highest = own, piece
        state.heights[unit], state.pieces[unit] = height, highest
        state.slopes[unit] = networks.prices[unit]


@compiled
def _pass_back(networks: Networks, state: NetworkState, first: int, end: int) -> None:
    """Find the slope of the cost in each of them."""
    for unit in range(end - 1, first - 1, -1):
        piece = state.pieces[unit]
        start, stop = networks.rows[piece], networks.rows[piece + 1]
        if start < stop:
            earlier = state.slopes[networks.reads[piece] :][: stop - start]
            add_scaled(earlier, networks.weights[start:], state.slopes[unit])
