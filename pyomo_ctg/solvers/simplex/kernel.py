"""The bounded dual simplex method on a dense tableau, with cuts that enter when they are violated.

A change of the arguments leaves a basis dual feasible, so each solve can go on from the last. The
ratio test passes over bounds (Maros, 2003), which takes a merit order of plants in one pivot.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import called, compiled, entry_point, unpin, whole
from pyomo_ctg.solvers.compiled.kernel import check_arguments
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.solvers.compiled.simd import SPAN, add_scaled, dot, entries_above
from pyomo_ctg.solvers.compiled.status import (
    INACCURATE,
    INFEASIBLE,
    ITERATION_LIMIT,
    NOT_FINITE,
    OPTIMAL,
    TOO_FAR,
)
from pyomo_ctg.solvers.simplex.layout import Basis, CutTables, LinearProgram, Workspace

_FAR = TOLERANCE.simplex_infinity


@entry_point
def step(address: int, x: np.ndarray, move: np.ndarray) -> int:
    """Write the optimal move for the arguments ``x``, and return a status."""
    ranges, scaling, lp, tables, start, state = unpin(address)
    state.iterations[0] = 0
    placement = check_arguments(ranges, x)
    if placement == NOT_FINITE:
        return NOT_FINITE
    _restart(start, state.basis)
    for i in range(len(x)):
        value = (x[i] - scaling.centres[i]) * scaling.factors[i]
        if abs(value) >= _FAR:
            return TOO_FAR
        state.basis.x[len(lp.lower) + i] = value
    status = _solve(lp, tables, state)
    if status != OPTIMAL:
        return status
    for i in range(len(move)):
        entry = dot(scaling.moves[i], state.solution)
        move[i] = min(max(entry, ranges.lower_moves[i]), ranges.upper_moves[i])
    return placement


@entry_point
def solve_rows(
    lp: LinearProgram,
    tables: CutTables,
    start: Basis,
    state: Workspace,
    arguments: np.ndarray,
    outputs: np.ndarray,
    results: np.ndarray,
) -> bool:
    """Each from the basis of the one before. A result is a status, cost, gradient and outputs.

    For an infeasible row, the cost and its gradient are those of the conflict.
    """
    first, count, is_warm = len(lp.lower), arguments.shape[1], False
    for row in range(len(arguments)):
        status = INACCURATE
        for attempt in range(0 if is_warm else 1, 2):  # rounding builds up in the tableau
            if attempt:
                _restart(start, state.basis)
            for i in range(count):
                state.basis.x[first + i] = arguments[row, i]
            status = _solve(lp, tables, state)
            if status == OPTIMAL:
                break
        is_warm, result = status == OPTIMAL, results[row]
        slopes = state.basis.reduced_costs if is_warm else state.conflict[1:]
        result[0] = status
        result[1] = dot(lp.costs, state.solution) if is_warm else state.conflict[0]
        for i in range(count):
            result[2 + i] = slopes[first + i]
        for i in range(len(outputs)):
            result[2 + count + i] = dot(outputs[i], state.solution)
    return True


@called
def _restart(start: Basis, basis: Basis) -> None:
    for i in range(len(start.members)):
        basis.members[i] = start.members[i]
        _copy(start.matrix[i], basis.matrix[i])
        _copy(start.tableau[i], basis.tableau[i])
    _copy(start.reduced_costs, basis.reduced_costs)
    _copy(start.x, basis.x)


@compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@called
def _solve(lp: LinearProgram, tables: CutTables, state: Workspace) -> int:
    """From a basis that is dual feasible. Return OPTIMAL or a cause."""
    basis = state.basis
    for turn in range(MOST.pivots + MOST.pivots_per_row * len(basis.members)):
        state.iterations[0] = turn + 1
        for i in range(len(basis.members)):
            state.values[i] = -dot(basis.tableau[i], basis.x)
        row = _leaving(lp, state)
        if row >= 0:
            if not _exchange(lp, state, row):
                return INACCURATE if _is_adrift(lp, state, row) else INFEASIBLE
            continue
        _copy(basis.x, state.solution)
        for i in range(len(basis.members)):
            state.solution[basis.members[i]] = state.values[i]
        if not _add_cuts(lp, tables, state):
            return OPTIMAL if _is_confirmed(lp, state) else INACCURATE
    return ITERATION_LIMIT


@compiled
def _leaving(lp: LinearProgram, state: Workspace) -> int:
    """The row of the member that is furthest out of bounds, by steepest edge. -1 if none is."""
    basis, worst, most = state.basis, whole(-1), 0.0
    for i in range(len(basis.members)):
        member = basis.members[i]
        excess = max(state.values[i] - lp.upper[member], lp.lower[member] - state.values[i])
        if excess > TOLERANCE.simplex_feasibility:
            inverse = basis.tableau[i][lp.first_logical : len(lp.lower)]
            score = excess**2 / dot(inverse, inverse)
            if score > most:
                worst, most = i, score
    return worst


@compiled
def _exchange(lp: LinearProgram, state: Workspace, row: int) -> bool:
    """Put a member on the bound that it breaks. If nothing can move it there, note the conflict."""
    basis, member = state.basis, state.basis.members[row]
    sign = 1.0 if state.values[row] > lp.upper[member] else -1.0
    bound = lp.upper[member] if sign > 0 else lp.lower[member]
    excess = sign * (state.values[row] - bound)
    for left in range(_find_candidates(lp, state, row, sign), 0, -1):
        place = _first_candidate(state, row, left)
        column = state.candidates[place]
        rate = sign * basis.tableau[row, column]
        end = lp.upper[column] if rate > 0 else lp.lower[column]
        relief = rate * (end - basis.x[column])
        if abs(end) >= _FAR or relief >= excess - TOLERANCE.simplex_feasibility:
            _pivot(basis, row, column)
            basis.x[member] = bound
            return True
        basis.x[column] = end
        excess -= relief
        state.candidates[place] = state.candidates[left - 1]
        state.ratios[place] = state.ratios[left - 1]
    state.conflict[0] = excess
    for j in range(len(basis.x)):
        state.conflict[1 + j] = -sign * basis.tableau[row, j]
    return False


@compiled
def _find_candidates(lp: LinearProgram, state: Workspace, row: int, sign: float) -> int:
    """List the columns that can relieve a row, each with what that costs. Return their number."""
    basis, count = state.basis, whole(0)
    for j in range(len(lp.lower)):
        rate = sign * basis.tableau[row, j]
        if abs(rate) > TOLERANCE.simplex_pivot and j != basis.members[row]:
            room = lp.upper[j] - basis.x[j] if rate > 0 else basis.x[j] - lp.lower[j]
            if room > 0:
                state.candidates[count] = j
                state.ratios[count] = max(basis.reduced_costs[j] / rate, 0.0)
                count += 1
    return count


@compiled
def _first_candidate(state: Workspace, row: int, count: int) -> int:
    """Of those whose ratio is the least, but for rounding, the one with the largest pivot."""
    least, best, largest = np.inf, whole(0), 0.0
    for i in range(count):
        least = min(least, state.ratios[i])
    for i in range(count):
        if state.ratios[i] <= least * (1 + TOLERANCE.rounding) + TOLERANCE.rounding:
            size = abs(state.basis.tableau[row, state.candidates[i]])
            if size > largest:
                best, largest = i, size
    return best


@compiled
def _pivot(basis: Basis, row: int, column: int) -> None:
    own, factor = basis.tableau[row], 1 / basis.tableau[row, column]
    for j in range(len(own)):
        own[j] *= factor
    own[column] = 1.0
    for i in range(len(basis.members)):
        if i != row and basis.tableau[i, column]:
            add_scaled(basis.tableau[i], own, -basis.tableau[i, column])
    add_scaled(basis.reduced_costs, own, -basis.reduced_costs[column])
    basis.members[row], basis.x[column] = column, 0.0


@compiled
def _add_cuts(lp: LinearProgram, tables: CutTables, state: Workspace) -> bool:
    """Give a slot to the most violated cut of each table. False if no cut is violated."""
    is_violated = False
    for table in range(len(lp.maps)):
        cut = _highest_cut(lp, tables, state, table)
        if cut >= 0:
            is_violated = True
            row = _idlest_slot(lp, state)
            if row >= 0:
                _fill_slot(lp, tables, state, table, cut, row)
    return is_violated


@compiled
def _highest_cut(lp: LinearProgram, tables: CutTables, state: Workspace, table: int) -> int:
    first, end = tables.ends[table, 0], tables.ends[table, 1]
    heights = state.heights[first:end]
    for i in range(len(heights)):
        heights[i] = 0.0
    for k in range(len(state.point)):
        state.point[k] = dot(lp.maps[table, k], state.solution)
        add_scaled(heights, tables.columns[k][first:], state.point[k])
    # Twice the tolerance, so that a cut that has a slot gets no second one.
    highest, level = whole(-1), 2 * TOLERANCE.simplex_feasibility
    for start in range(0, len(heights), SPAN):
        if entries_above(heights[start:], level):
            for j in range(start, min(start + SPAN, len(heights))):
                if heights[j] > level:
                    highest, level = first + j, heights[j]
    return highest


@compiled
def _idlest_slot(lp: LinearProgram, state: Workspace) -> int:
    """The row in which the logical of the slackest cut is the member, or -1 if all cuts bind."""
    idlest, least = whole(-1), TOLERANCE.simplex_feasibility
    for i in range(len(state.values)):
        if state.basis.members[i] >= lp.first_logical + lp.first_slot and state.values[i] <= least:
            idlest, least = i, state.values[i]
    return idlest


@compiled
def _fill_slot(
    lp: LinearProgram, tables: CutTables, state: Workspace, table: int, cut: int, row: int
) -> None:
    basis, logical = state.basis, state.basis.members[row]
    written, solved = basis.matrix[logical - lp.first_logical], basis.tableau[row]
    for j in range(len(written)):
        written[j] = 0.0
    for k in range(len(state.point)):
        add_scaled(written, lp.maps[table, k], -tables.columns[k, cut])
    written[logical] = 1.0
    _copy(written, solved)
    for i in range(len(basis.members)):
        if i != row and written[basis.members[i]]:
            add_scaled(solved, basis.tableau[i], -written[basis.members[i]])
    state.values[row] = np.inf  # so that the next table takes another slot


@compiled
def _is_adrift(lp: LinearProgram, state: Workspace, row: int) -> bool:
    """Whether a row's conflict rests on what only stands in for an infinite bound."""
    is_adrift = abs(state.values[row]) >= _FAR
    for j in range(len(lp.lower)):
        is_adrift |= abs(state.basis.x[j]) >= _FAR and state.basis.tableau[row, j] != 0
    return is_adrift


@compiled
def _is_confirmed(lp: LinearProgram, state: Workspace) -> bool:
    """Check the rows and the reduced costs against the matrix itself, and the signs of those."""
    basis, residuals = state.basis, state.residuals
    _copy(lp.costs, residuals)
    for i in range(len(basis.members)):
        if not abs(dot(basis.matrix[i], state.solution)) <= TOLERANCE.simplex_residual:
            return False
        add_scaled(residuals, basis.matrix[i], basis.reduced_costs[lp.first_logical + i])
    for j in range(len(lp.lower)):
        value, slope = state.solution[j], residuals[j]
        if abs(value) >= _FAR:
            return False
        room = value - lp.lower[j] if slope > 0 else lp.upper[j] - value
        if not abs(slope) * min(room, 1.0) <= TOLERANCE.simplex_residual:
            return False
    return True
