"""A risk measure over the branches of a step, by cutting planes.

The risk is the highest of many weighted sums of the branches' costs, so it is the maximum of its
tangents. One of those needs each table's highest cut and each soft limit's highest row. It joins
the pool in their place, as a network's tangent does.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import called, compiled, whole
from pyomo_ctg.solvers.compiled.layout import BLOCK, CondensedQP, Risk, Tables
from pyomo_ctg.solvers.compiled.scan import FULL, is_full, offer, set_values
from pyomo_ctg.solvers.compiled.search import search
from pyomo_ctg.solvers.compiled.simd import dot
from pyomo_ctg.solvers.compiled.workspace import Pool, RiskState, Scratch


@called
def scan_risk(qp: CondensedQP, pool: Pool, scratch: Scratch) -> int:
    """Offer the pool the tangent at the current point."""
    if is_full(pool):
        return FULL
    risk, state, v = qp.risk, scratch.risk, scratch.v
    _read_tables(qp.tables, scratch)
    set_values(risk.rows.columns, v, qp.unknowns, state.offsets, state.values)
    for slack in range(len(qp.tables.weights), len(risk.branches)):
        state.heights[slack], state.pieces[slack] = 0.0, -1
    for row in range(len(risk.rows.groups)):
        group = risk.rows.groups[row]
        if state.values[row] > state.heights[group]:
            state.heights[group], state.pieces[group] = state.values[row], row
    _find_costs(risk, state, v)
    _find_weights(risk, state)
    _write_tangent(qp, state, v)
    for j in range(len(v)):
        pool.columns[j, pool.size[0]] = state.tangent[j]
    return offer(pool, len(risk.branches), whole(-1), v)


@compiled
def _read_tables(tables: Tables, scratch: Scratch) -> None:
    """Each search starts from the table's last cut, or in the first round from its neighbour's."""
    state, point = scratch.risk, scratch.search.point
    for table in range(len(tables.weights)):
        for k in range(len(point)):
            point[k] = dot(scratch.v, tables.maps[table, k])
        cut = state.pieces[table]
        if cut < 0 < table and tables.roots[table] == tables.roots[table - 1]:
            cut = state.pieces[table - 1]
        first = cut // BLOCK if cut >= 0 else max(tables.roots[table], -1)
        cut = search(tables, scratch.search, tables.roots[table], first, -np.inf)
        height = tables.cuts[cut // BLOCK, 0, cut % BLOCK]
        for i in range(len(point)):
            height += tables.cuts[cut // BLOCK, 1 + i, cut % BLOCK] * point[i]
        state.heights[table], state.pieces[table] = tables.weights[table] * height, cut


@compiled
def _find_costs(risk: Risk, state: RiskState, v: np.ndarray) -> None:
    for branch in range(len(risk.caps)):
        state.costs[branch] = dot(v, risk.affine[branch])
    for square in range(len(risk.owners)):
        state.roots[square] = dot(v, risk.factors[square])
        state.costs[risk.owners[square]] += state.roots[square] ** 2
    for group in range(len(risk.branches)):
        state.costs[risk.branches[group]] += risk.shares[group] * state.heights[group]


@compiled
def _find_weights(risk: Risk, state: RiskState) -> None:
    """The costliest branches each get their cap, until the weights sum to one."""
    left = 1.0
    for branch in range(len(risk.caps)):
        state.weights[branch] = 0.0
    for _ in range(len(risk.caps)):
        worst = whole(-1)
        for other in range(len(risk.caps)):
            if state.weights[other] == 0 and (worst < 0 or state.costs[other] > state.costs[worst]):
                worst = other
        state.weights[worst] = min(risk.caps[worst], left)
        left -= state.weights[worst]
        if left <= 0:
            break


@compiled
def _write_tangent(qp: CondensedQP, state: RiskState, v: np.ndarray) -> None:
    risk, tables, tangent, one = qp.risk, qp.tables, state.tangent, len(v) - 1
    for j in range(len(v)):
        tangent[j] = 0.0
    for branch in range(len(risk.caps)):
        _add(tangent, risk.affine[branch], state.weights[branch])
    for square in range(len(risk.owners)):
        share = state.weights[risk.owners[square]] * state.roots[square]
        _add(tangent, risk.factors[square], 2 * share)
        tangent[one] -= share * state.roots[square]
    for group in range(len(risk.branches)):
        weight = risk.means[group] + risk.shares[group] * state.weights[risk.branches[group]]
        piece = state.pieces[group]
        if group < len(tables.weights):
            weight *= tables.weights[group]
            tangent[one] += weight * tables.cuts[piece // BLOCK, 0, piece % BLOCK]
            for k in range(tables.maps.shape[1]):
                slope = tables.cuts[piece // BLOCK, 1 + k, piece % BLOCK]
                _add(tangent, tables.maps[group, k], weight * slope)
        elif piece >= 0:
            for i in range(len(v)):
                tangent[i] += weight * risk.rows.columns[i, piece]


@compiled
def _add(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """For vectors that are too short for SIMD."""
    if factor:
        for j in range(len(target)):
            target[j] += factor * source[j]
