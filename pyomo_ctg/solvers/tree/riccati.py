"""A Newton step over the tree, by eliminating each node's decisions from the leaves to the root.

Costs are conditional on their node, and a child's count by its chance. So the numbers at an
unlikely node are of the same size as those at the root.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_ctg.solvers.compiled.jit import Lanes, called, compiled, in_lanes, spread
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.tree.layout import FIELDS, GROUP, SCATTERED, WEIGHT, TreePlan, Workspace


@compiled
def row_times(plan: TreePlan, row: int, end: int, x: np.ndarray) -> Lanes:
    """Over the entries before ``end``."""
    matrices, total = plan.matrices, spread(0.0)
    for entry in range(matrices.starts[row], end):
        total += matrices.values[entry] * x[matrices.columns[entry]]
    return total


@called
def fetch(plan: TreePlan, array: np.ndarray, offsets: np.ndarray, source: int, count: int) -> int:
    """Where the first ``count`` entries of a parent or a child are, gathered if need be."""
    sources, lanes = plan.sources, plan.lanes
    if lanes == 1 or sources.whole[source] != SCATTERED:
        return offsets[sources.blocks[source, 0]]
    for lane in range(lanes):
        first = offsets[sources.blocks[source, lane]] * lanes + sources.lanes[source, lane]
        for i in range(count):
            array[i * lanes + lane] = array[first + i * lanes]
    return 0


@called
def factorise(plan: TreePlan, work: Workspace, block: int) -> None:
    """Sum a block's Hessian, and eliminate its decisions. Its children must be done."""
    blocks, matrices, stride = plan.blocks, plan.matrices, plan.stride
    hessian = in_lanes(work.hessians, blocks.hessians[block])
    for i in range(blocks.free[block]):
        for j in range(i + 1):
            hessian[i * stride + j] = spread(0.0)
        row = blocks.costs[block] + i
        for entry in range(matrices.starts[row], matrices.middles[row]):
            hessian[i * stride + matrices.columns[entry]] = spread(matrices.values[entry])

    multipliers = in_lanes(work.multipliers, blocks.multipliers[block])
    for k in range(blocks.limit_counts[block]):
        row, weight = blocks.limits[block] + k, multipliers[k * FIELDS + WEIGHT]
        for entry in range(matrices.starts[row], matrices.middles[row]):
            first, scaled = matrices.columns[entry] * stride, weight * matrices.values[entry]
            for other in range(matrices.starts[row], entry + 1):
                hessian[first + matrices.columns[other]] += scaled * matrices.values[other]

    for source in range(blocks.children[block], blocks.children[block + 1]):
        _add_child(plan, work, block, source)
    _eliminate(plan, work, block)


@compiled
def _add_child(plan: TreePlan, work: Workspace, block: int, source: int) -> None:
    """Add ``transition.T @ hessian @ transition`` to the lower triangle."""
    blocks, stride, child = plan.blocks, plan.stride, plan.sources.blocks[source, 0]
    first = fetch(plan, work.hessians, blocks.hessians, source, blocks.free[child] * stride)
    free, adjoint = blocks.free[block], blocks.adjoints[child]
    products = in_lanes(work.products, 0)
    for i in range(blocks.decisions[child], blocks.free[child], GROUP):
        theirs = in_lanes(work.hessians, first + i * stride)
        for j in range(free):
            a, b, c, d = _row_times_group(plan, adjoint + j, theirs)
            at = j * stride + i
            products[at], products[at + 1], products[at + 2], products[at + 3] = a, b, c, d
    for i in range(0, free, GROUP):
        group = in_lanes(work.products, i * stride)
        ours = in_lanes(work.hessians, blocks.hessians[block] + i * stride)
        for j in range(min(i + GROUP, free)):
            a, b, c, d = _row_times_group(plan, adjoint + j, group)
            ours[j] += a
            ours[j + stride] += b
            ours[j + 2 * stride] += c
            ours[j + 3 * stride] += d


@compiled
def _row_times_group(plan: TreePlan, row: int, x: np.ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The free columns of a row, times each of four rows of ``x``. One sum alone would stall."""
    matrices, stride = plan.matrices, plan.stride
    a = b = c = d = spread(0.0)
    for entry in range(matrices.starts[row], matrices.middles[row]):
        value, at = matrices.values[entry], matrices.columns[entry]
        a += value * x[at]
        b += value * x[at + stride]
        c += value * x[at + 2 * stride]
        d += value * x[at + 3 * stride]
    return a, b, c, d


@compiled
def _eliminate(plan: TreePlan, work: Workspace, block: int) -> None:
    """Take the first columns of a Cholesky factor, and leave what is left times the chance.

    Column ``j`` of the factor is stored in one run, with its diagonal entry inverted.
    """
    blocks, stride = plan.blocks, plan.stride
    decisions, free, chance = blocks.decisions[block], blocks.free[block], blocks.chances[block]
    hessian = in_lanes(work.hessians, blocks.hessians[block])
    factor = in_lanes(work.factors, blocks.factors[block])
    for j in range(decisions):
        # Rounding may leave no pivot, and a decision that nothing depends on has none.
        least, inverse = TOLERANCE.pivot * hessian[j * stride + j] + TOLERANCE.pivot, spread(0.0)
        for i in range(j, free, GROUP):
            a, b, c, d = _less_earlier_columns(hessian, stride, factor, free, j, i, j)
            if i == j:
                inverse = 1.0 / math.sqrt(max(a, least))
            at = j * free + i
            factor[at], factor[at + 1] = a * inverse, b * inverse
            factor[at + 2], factor[at + 3] = c * inverse, d * inverse
        factor[j * free + j] = inverse
    for j in range(decisions, free):
        for i in range(j, free, GROUP):
            a, b, c, d = _less_earlier_columns(hessian, stride, factor, free, decisions, i, j)
            down, across = i * stride + j, j * stride + i
            hessian[down] = hessian[across] = chance * a
            hessian[down + stride] = hessian[across + 1] = chance * b
            hessian[down + 2 * stride] = hessian[across + 2] = chance * c
            hessian[down + 3 * stride] = hessian[across + 3] = chance * d


@compiled
def _less_earlier_columns(
    hessian: np.ndarray, stride: int, factor: np.ndarray, free: int, count: int, i: int, j: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Four entries of column ``j`` from row ``i`` on, less what ``count`` columns account for."""
    at = i * stride + j
    a, b = hessian[at], hessian[at + stride]
    c, d = hessian[at + 2 * stride], hessian[at + 3 * stride]
    for k in range(count):
        own, first = factor[k * free + j], k * free + i
        a -= own * factor[first]
        b -= own * factor[first + 1]
        c -= own * factor[first + 2]
        d -= own * factor[first + 3]
    return a, b, c, d


@called
def add_children(plan: TreePlan, work: Workspace, block: int, is_whole: bool) -> None:
    """Add their gradients to a block's: in its free entries, or in all if it ``is_whole``."""
    blocks, matrices = plan.blocks, plan.matrices
    gradient = in_lanes(work.steps, blocks.points[block])
    for source in range(blocks.children[block], blocks.children[block + 1]):
        child = plan.sources.blocks[source, 0]
        first = fetch(plan, work.steps, blocks.points, source, blocks.sizes[child])
        theirs = in_lanes(work.steps, first)
        for i in range(blocks.sizes[block] if is_whole else blocks.free[block]):
            row = blocks.adjoints[child] + i
            end = matrices.ends[row] if is_whole else matrices.middles[row]
            gradient[i] += blocks.chances[child] * row_times(plan, row, end, theirs)


@called
def substitute_back(plan: TreePlan, work: Workspace, block: int) -> Lanes:
    """Eliminate the decisions from a block's gradient, and return their part of the decrement."""
    blocks, decrement = plan.blocks, spread(0.0)
    free, gradient = blocks.free[block], in_lanes(work.steps, blocks.points[block])
    for j in range(blocks.decisions[block]):
        column = in_lanes(work.factors, blocks.factors[block] + j * free)
        own = gradient[j] * column[j]
        gradient[j] = own
        decrement += own * own
        for i in range(j + 1, free):
            gradient[i] -= own * column[i]
    return decrement


@called
def substitute_forward(plan: TreePlan, work: Workspace, block: int) -> None:
    """Turn a block's gradient into its Newton step. Its parent must be done."""
    blocks, matrices = plan.blocks, plan.matrices
    decisions, free = blocks.decisions[block], blocks.free[block]
    step = in_lanes(work.steps, blocks.points[block])
    count = blocks.free[plan.sources.blocks[block, 0]]
    theirs = in_lanes(work.steps, fetch(plan, work.steps, blocks.points, block, count))
    for i in range(free - decisions):
        row = blocks.transitions[block] + i
        step[decisions + i] = row_times(plan, row, matrices.middles[row], theirs)
    for j in range(decisions - 1, -1, -1):
        column = in_lanes(work.factors, blocks.factors[block] + j * free)
        total = step[j]
        for i in range(free - 1, j, -1):  # the entry that was found last is needed last
            total += column[i] * step[i]
        step[j] = -total * column[j]
