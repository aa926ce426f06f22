"""Mehrotra's predictor and corrector, for the tree in ``layout``.

A limit is ``row + slack - excess = 0``, where the excess costs the limit's price. So its dual lies
between zero and that price, and both the slack and the excess drop out of the Newton equations. A
hard limit is one with a price that no feasible problem pays. Every iterate obeys the plant's
equations. A step keeps nothing for the next one, and no lane of one state reads that of another.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import (
    Lanes,
    called,
    compiled,
    entry_point,
    in_lanes,
    spread,
    unpin,
)
from pyomo_ctg.solvers.compiled.kernel import check_arguments
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.compiled.status import (
    INACCURATE,
    INFEASIBLE,
    ITERATION_LIMIT,
    NOT_FINITE,
    OPTIMAL,
    UNDEFINED,
)
from pyomo_ctg.solvers.tree.layout import (
    BREACH,
    CHANGE,
    COST,
    CROSS,
    DECREMENT,
    DUAL,
    DUAL_STEP,
    DUALS,
    EXCESS,
    EXCESS_STEP,
    FIELDS,
    GAP,
    KEPT,
    LENGTH,
    PAIRS,
    PRODUCT,
    REACH,
    RESIDUAL,
    ROOM,
    SHIFT,
    SLACK,
    SLACK_STEP,
    STATIONARITY,
    TARGET,
    TOTALS,
    VIOLATION,
    WEIGHT,
    TreePlan,
    Workspace,
)
from pyomo_ctg.solvers.tree.riccati import (
    add_children,
    factorise,
    fetch,
    row_times,
    substitute_back,
    substitute_forward,
)

_FIRST_PRODUCT = 0.1  # of each complementary pair, in units of one step's cost
_FIRST_SLACK = 0.3  # the least; a limit's largest coefficient is one
_SHORT_STEP = 0.3  # after a shorter one the duals begin again, at the size of the prices
_TO_THE_BOUNDARY = 0.995  # the share of the way that a step may go


@entry_point
def step(address: int, x: np.ndarray, move: np.ndarray) -> int:
    """Write the optimal move for the arguments ``x``, and return a status.

    With a state in each lane, ``x`` has one after another, and ``work`` has their statuses.
    """
    ranges, plan, work = unpin(address)
    work.iterations[0] = 0
    placement = check_arguments(ranges, x) if plan.states == 1 else OPTIMAL
    if placement == NOT_FINITE:
        return NOT_FINITE
    _start(plan, work, x)
    _centre(plan, work)
    for iteration in range(plan.iterations):
        _predict(plan, work)
        _find_step(plan, work)
        work.iterations[0] = iteration + 1
        if not _goes_on(plan, work):
            break
        _aim(plan, work)
        _correct(plan, work)
        _find_step(plan, work)
        if _choose_length(plan, work):
            _centre(plan, work)
    _confirm(plan, work)
    if work.statuses[0] != OPTIMAL:
        return work.statuses[0]
    point, matrices = in_lanes(work.points, plan.blocks.points[plan.blocks.mover]), plan.matrices
    products = in_lanes(work.products, 0)
    for i in range(len(move)):
        products[0] = row_times(plan, matrices.moves + i, matrices.ends[matrices.moves + i], point)
        move[i] = min(max(work.products[0], ranges.lower_moves[i]), ranges.upper_moves[i])
    return placement


@called
def _start(plan: TreePlan, work: Workspace, x: np.ndarray) -> None:
    """Follow the starting gains from the arguments, and clear what the last step left."""
    blocks, matrices, count = plan.blocks, plan.matrices, plan.arguments
    for lane in range(plan.lanes):
        for i in range(count):
            work.points[i * plan.lanes + lane] = x[i if plan.states == 1 else lane * count + i]
        work.points[count * plan.lanes + lane] = 1.0
        work.statuses[lane] = ITERATION_LIMIT
    totals = in_lanes(work.totals, 0)
    for i in range(TOTALS):
        totals[i] = spread(0.0)
    for block in range(len(blocks.sizes)):
        point, decisions = in_lanes(work.points, blocks.points[block]), blocks.decisions[block]
        size = blocks.sizes[plan.sources.blocks[block, 0]]
        first = fetch(plan, work.points, blocks.points, block, size) if block else 0
        for i in range(blocks.sizes[block] - decisions):
            row = blocks.transitions[block] + i
            theirs = in_lanes(work.points, first)
            point[decisions + i] = row_times(plan, row, matrices.ends[row], theirs)
        for i in range(decisions):
            row = blocks.gains[block] + i
            point[i] = row_times(plan, row, matrices.ends[row], point)
        totals[PAIRS] += 2.0 * blocks.limit_counts[block] * _weights(plan, block)
    _share_sum(plan, work, PAIRS)
    totals[PRODUCT] = spread(_FIRST_PRODUCT)


@called
def _centre(plan: TreePlan, work: Workspace) -> None:
    """Give every complementary pair the same product, in the lanes that are not kept."""
    blocks, matrices, totals = plan.blocks, plan.matrices, in_lanes(work.totals, 0)
    product, kept, is_first = totals[PRODUCT], totals[KEPT], work.iterations[0] == 0
    for block in range(len(blocks.sizes)):
        point = in_lanes(work.points, blocks.points[block])
        for k in range(blocks.limit_counts[block]):
            own = in_lanes(work.multipliers, blocks.multipliers[block] + k * FIELDS)
            row = blocks.limits[block] + k
            price, inside = matrices.prices[row], -row_times(plan, row, matrices.ends[row], point)
            slack = max(inside, max(2.0 * product / price, spread(_FIRST_SLACK)))
            dual = product / slack
            _renew(own, SLACK, slack, kept, is_first)
            _renew(own, EXCESS, product / (price - dual), kept, is_first)
            _renew(own, DUAL, dual, kept, is_first)
            _renew(own, ROOM, price - dual, kept, is_first)


@compiled
def _renew(own: np.ndarray, field: int, value: Lanes, kept: Lanes, is_first: bool) -> None:
    own[field] = value if is_first else kept * own[field] + (1.0 - kept) * value


@compiled
def _weights(plan: TreePlan, block: int) -> Lanes:
    return in_lanes(plan.blocks.weights, 0)[block]


@called
def _cost_gradient(plan: TreePlan, work: Workspace, block: int, count: int) -> None:
    """Begin a block's gradient with that of its cost, in so many entries."""
    blocks, matrices = plan.blocks, plan.matrices
    point = in_lanes(work.points, blocks.points[block])
    gradient = in_lanes(work.steps, blocks.points[block])
    for i in range(count):
        row = blocks.costs[block] + i
        gradient[i] = row_times(plan, row, matrices.ends[row], point)


@compiled
def _add_row(plan: TreePlan, row: int, end: int, factor: Lanes, gradient: np.ndarray) -> None:
    matrices = plan.matrices
    for entry in range(matrices.starts[row], end):
        gradient[matrices.columns[entry]] += matrices.values[entry] * factor


@called
def _predict(plan: TreePlan, work: Workspace) -> None:
    """Take the last step, measure the new point, and set up the step to a gap of zero."""
    blocks, matrices, totals = plan.blocks, plan.matrices, in_lanes(work.totals, 0)
    totals[GAP] = totals[DECREMENT] = totals[RESIDUAL] = spread(0.0)
    length, has_step = totals[LENGTH], work.iterations[0] > 0
    for block in range(len(blocks.sizes) - 1, -1, -1):
        point = in_lanes(work.points, blocks.points[block])
        gradient = in_lanes(work.steps, blocks.points[block])
        for i in range(blocks.free[block] if has_step else 0):
            point[i] += length * gradient[i]
        _cost_gradient(plan, work, block, blocks.free[block])
        gap = residual = spread(0.0)
        for k in range(blocks.limit_counts[block]):
            own = in_lanes(work.multipliers, blocks.multipliers[block] + k * FIELDS)
            slack, excess, dual, room = own[SLACK], own[EXCESS], own[DUAL], own[ROOM]
            if has_step:
                slack += length * own[SLACK_STEP]
                excess += length * own[EXCESS_STEP]
                dual += length * own[DUAL_STEP]
                room -= length * own[DUAL_STEP]
            row = blocks.limits[block] + k
            value, both = row_times(plan, row, matrices.ends[row], point), dual * room
            weight = both / (slack * room + excess * dual + TOLERANCE.tree_softness * both)
            own[SLACK], own[EXCESS], own[DUAL], own[ROOM] = slack, excess, dual, room
            own[WEIGHT], own[SHIFT] = weight, value
            own[SLACK_STEP], own[EXCESS_STEP] = -slack, -excess  # before the dual changes
            _add_row(plan, row, matrices.middles[row], dual + weight * value, gradient)
            gap += slack * dual + excess * room
            residual = max(residual, abs(value + slack - excess) - TOLERANCE.rounding * slack)
        factorise(plan, work, block)
        add_children(plan, work, block, False)
        totals[DECREMENT] += _weights(plan, block) * substitute_back(plan, work, block)
        totals[GAP] += _weights(plan, block) * gap
        totals[RESIDUAL] = max(totals[RESIDUAL], residual)


@called
def _find_step(plan: TreePlan, work: Workspace) -> None:
    """From the root to the leaves, and how far it may go."""
    blocks, matrices, totals = plan.blocks, plan.matrices, in_lanes(work.totals, 0)
    reach = cross = spread(0.0)
    for block in range(len(blocks.sizes)):
        substitute_forward(plan, work, block)
        change, own_cross = in_lanes(work.steps, blocks.points[block]), spread(0.0)
        for k in range(blocks.limit_counts[block]):
            own = in_lanes(work.multipliers, blocks.multipliers[block] + k * FIELDS)
            slack, excess, dual, room = own[SLACK], own[EXCESS], own[DUAL], own[ROOM]
            row = blocks.limits[block] + k
            rise = own[WEIGHT] * (own[SHIFT] + row_times(plan, row, matrices.middles[row], change))
            # One division gives all four reciprocals.
            inverse = 1.0 / ((slack * dual) * (excess * room))
            lower, upper = inverse * (excess * room), inverse * (slack * dual)
            of_dual, of_room = rise * slack * lower, rise * excess * upper
            on_slack = own[SLACK_STEP] - slack * of_dual
            on_excess = own[EXCESS_STEP] + excess * of_room
            own[SLACK_STEP], own[EXCESS_STEP], own[DUAL_STEP] = on_slack, on_excess, rise
            primal = min(on_slack * dual * lower, on_excess * room * upper)
            reach = max(reach, max(of_room, -min(of_dual, primal)))
            own_cross += rise * (on_slack - on_excess)
        cross += _weights(plan, block) * own_cross
    totals[REACH], totals[CROSS] = reach, cross
    _share_largest(plan, work, REACH)


@called
def _aim(plan: TreePlan, work: Workspace) -> None:
    """The further the predictor gets, the smaller the gap at which the corrector aims."""
    totals = in_lanes(work.totals, 0)
    _share_sum(plan, work, CROSS)
    length, gap = 1.0 / max(totals[REACH], spread(1.0)), max(totals[GAP], spread(1e-300))
    left = max(1.0 - length + length * length * totals[CROSS] / gap, spread(0.0))
    share = min(left * left * left, spread(1.0))
    totals[TARGET] = share * gap / max(totals[PAIRS], spread(1.0))


@called
def _correct(plan: TreePlan, work: Workspace) -> None:
    """Set up the step to the target, with the second-order term that the predictor shows."""
    blocks, matrices, totals = plan.blocks, plan.matrices, in_lanes(work.totals, 0)
    for block in range(len(blocks.sizes) - 1, -1, -1):
        _cost_gradient(plan, work, block, blocks.free[block])
        gradient = in_lanes(work.steps, blocks.points[block])
        for k in range(blocks.limit_counts[block]):
            own = in_lanes(work.multipliers, blocks.multipliers[block] + k * FIELDS)
            dual, room, rise = own[DUAL], own[ROOM], own[DUAL_STEP]
            inverse = 1.0 / (dual * room)
            slack = (totals[TARGET] - rise * own[SLACK_STEP]) * room * inverse
            excess = (totals[TARGET] + rise * own[EXCESS_STEP]) * dual * inverse
            shift, row = own[SHIFT] + slack - excess, blocks.limits[block] + k
            own[SHIFT], own[SLACK_STEP] = shift, slack - own[SLACK]
            own[EXCESS_STEP] = excess - own[EXCESS]
            _add_row(plan, row, matrices.middles[row], dual + own[WEIGHT] * shift, gradient)
        add_children(plan, work, block, False)
        substitute_back(plan, work, block)


@called
def _choose_length(plan: TreePlan, work: Workspace) -> bool:
    """Stop short of the boundary. Return whether any state must begin again, with larger duals.

    The first start suits limits that can hold. If some cannot, their duals must climb to their
    prices, which from there takes very many short steps.
    """
    totals, lanes, is_stuck = work.totals, plan.lanes, False
    for lane in range(lanes):
        length = _TO_THE_BOUNDARY / max(totals[REACH * lanes + lane], _TO_THE_BOUNDARY)
        product, kept = _FIRST_PRODUCT * plan.matrices.highest_price[0], 1.0
        if work.statuses[lane] != ITERATION_LIMIT:
            length = 0.0  # it waits for the others
        elif length < _SHORT_STEP and totals[PRODUCT * lanes + lane] < product:
            totals[PRODUCT * lanes + lane] = product
            length, kept, is_stuck = 0.0, 0.0, True
        totals[LENGTH * lanes + lane], totals[KEPT * lanes + lane] = length, kept
    return is_stuck


@called
def _goes_on(plan: TreePlan, work: Workspace) -> bool:
    """Whether any state is short of the tolerances. The predictor tells how far off its move is."""
    change = in_lanes(work.steps, plan.blocks.points[plan.blocks.mover])
    largest = spread(0.0)
    for i in range(plan.blocks.decisions[plan.blocks.mover]):
        largest = max(largest, abs(change[i]))
    in_lanes(work.totals, 0)[CHANGE] = largest
    _share_sum(plan, work, GAP)
    _share_sum(plan, work, DECREMENT)
    _share_largest(plan, work, RESIDUAL)
    totals, lanes, is_open = work.totals, plan.lanes, False
    for lane in range(lanes):
        if work.statuses[lane] == ITERATION_LIMIT:
            distance = max(totals[DECREMENT * lanes + lane], totals[GAP * lanes + lane])
            if not totals[DECREMENT * lanes + lane] + totals[GAP * lanes + lane] < np.inf:
                work.statuses[lane] = UNDEFINED
            elif (
                distance <= TOLERANCE.tree_gap
                and totals[RESIDUAL * lanes + lane] <= TOLERANCE.tree_residual
                and totals[CHANGE * lanes + lane] <= TOLERANCE.tree_change
            ):
                work.statuses[lane] = OPTIMAL
            else:
                is_open = True
    return is_open


@called
def _confirm(plan: TreePlan, work: Workspace) -> None:
    """Take the last predictor step, and check that its end is stationary and feasible.

    The Lagrangian is the cost that is reported, since with its gradient it makes a lower bound.
    """
    blocks, matrices, totals = plan.blocks, plan.matrices, in_lanes(work.totals, 0)
    length = 1.0 / max(totals[REACH], spread(1.0))
    totals[COST] = totals[VIOLATION] = totals[STATIONARITY] = totals[BREACH] = spread(0.0)
    largest = spread(1.0)
    for block in range(len(blocks.sizes) - 1, -1, -1):
        point = in_lanes(work.points, blocks.points[block])
        gradient = in_lanes(work.steps, blocks.points[block])
        for i in range(blocks.free[block]):
            point[i] += length * gradient[i]
        _cost_gradient(plan, work, block, blocks.sizes[block])
        cost = violation = spread(0.0)
        for i in range(blocks.sizes[block]):
            cost += 0.5 * point[i] * gradient[i]
        for k in range(blocks.limit_counts[block]):
            own = in_lanes(work.multipliers, blocks.multipliers[block] + k * FIELDS)
            row = blocks.limits[block] + k
            value = row_times(plan, row, matrices.ends[row], point)
            dual = own[DUAL] + length * own[DUAL_STEP]
            _add_row(plan, row, matrices.ends[row], dual, gradient)
            cost += dual * value
            violation += matrices.violations[row] * max(value, spread(0.0))
            largest = max(largest, dual)
            if matrices.violations[row] == 0:
                totals[BREACH] = max(totals[BREACH], value)
        add_children(plan, work, block, True)
        for i in range(blocks.decisions[block]):
            left = _weights(plan, block) * abs(gradient[i])
            totals[STATIONARITY] = max(totals[STATIONARITY], left)
        substitute_back(plan, work, block)  # or an unstable plant would magnify what is left
        totals[COST] += _weights(plan, block) * cost
        totals[VIOLATION] += _weights(plan, block) * violation
    totals[DUALS] = largest
    _share_sum(plan, work, COST)
    _share_sum(plan, work, VIOLATION)
    _share_largest(plan, work, STATIONARITY)
    _share_largest(plan, work, BREACH)
    _share_largest(plan, work, DUALS)
    for lane in range(plan.lanes):
        allowed = TOLERANCE.stationarity_share * work.totals[DUALS * plan.lanes + lane]
        allowed += TOLERANCE.tree_stationarity
        if work.statuses[lane] == OPTIMAL:
            if not work.totals[BREACH * plan.lanes + lane] <= TOLERANCE.tree_feasibility:
                work.statuses[lane] = INFEASIBLE
            elif not work.totals[STATIONARITY * plan.lanes + lane] <= allowed:
                work.statuses[lane] = INACCURATE


@called
def _share_sum(plan: TreePlan, work: Workspace, which: int) -> None:
    """If the lanes belong to one state, give each the sum of them all."""
    if plan.states == 1:
        total = 0.0
        for lane in range(plan.lanes):
            total += work.totals[which * plan.lanes + lane]
        in_lanes(work.totals, 0)[which] = spread(total)


@called
def _share_largest(plan: TreePlan, work: Workspace, which: int) -> None:
    if plan.states == 1:
        largest = 0.0
        for lane in range(plan.lanes):
            largest = max(largest, work.totals[which * plan.lanes + lane])
        in_lanes(work.totals, 0)[which] = spread(largest)
