"""The LP that the simplex kernel solves, as records of arrays.

Everything is over ``x = [unknowns, logicals, arguments, 1]``. A logical is the value of a row, and
has that row's limits as its bounds. The last rows are slots, which hold the cuts that matter now.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.layout import packed
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.tolerances import TINY

MOST_ENTRIES = 100_000  # of the dense tableau; beyond that, a sparse solver is faster
_SPARE_SLOTS = 2  # for each table, beyond the cuts that can bind at once


class LinearProgram(NamedTuple):
    """Minimise ``costs @ x`` within the bounds, while no cut of any table is above zero."""

    first_logical: int
    first_slot: int  # among the rows
    costs: np.ndarray
    lower: np.ndarray  # of the unknowns and the logicals
    upper: np.ndarray
    maps: np.ndarray  # by table: from x to the point at which its cuts are read


class CutTables(NamedTuple):
    columns: np.ndarray  # one for each cut, over the point
    ends: np.ndarray  # by table: its first cut, and the one after its last


class Basis(NamedTuple):
    """Both matrices give zero with ``x``. In the tableau, each row is solved for its member."""

    matrix: np.ndarray
    tableau: np.ndarray
    members: np.ndarray
    reduced_costs: np.ndarray
    x: np.ndarray  # zero for the members


class Workspace(NamedTuple):
    basis: Basis
    iterations: np.ndarray
    values: np.ndarray  # of the members
    solution: np.ndarray  # x, with them
    candidates: np.ndarray  # to enter the basis
    ratios: np.ndarray
    point: np.ndarray
    heights: np.ndarray  # of the cuts there
    residuals: np.ndarray
    conflict: np.ndarray  # if the LP is infeasible: by how much, and then the slopes of that in x


def fits(program: Program, tables: int, size: int) -> bool:
    """Whether the kernel takes a program with so many tables, whose points have this ``size``."""
    rows = len(program.lower) + tables * (size + _SPARE_SLOTS)
    return program.is_linear and rows * (len(program.linear) + rows) <= MOST_ENTRIES


def linear_program(program: Program, maps: np.ndarray) -> tuple[LinearProgram, Basis]:
    """With the basis of the logicals. ``maps`` is over the program's ``[v, 1]``."""
    count, real = program.unknowns, len(program.lower)
    rows = real + len(maps) * (maps.shape[1] - 1 + _SPARE_SLOTS)
    far = TOLERANCE.simplex_infinity
    lower = np.r_[program.floor, program.lower, np.full(rows - real, -far)].clip(-far, far)
    upper = np.r_[program.ceiling, program.upper, np.zeros(rows - real)].clip(-far, far)
    costs = widened(np.append(program.linear, program.constant), count, rows)

    matrix = np.zeros((rows, len(costs)))
    matrix[:real, :-1] = widened(-program.rows.toarray(), count, rows)
    matrix[:, count : count + rows] = np.eye(rows)
    matrix[real:, -1] = far / 2  # an empty slot is the furthest from binding
    x, own = np.eye(len(costs))[-1], slice(count)
    idle = np.clip(0.0, lower[own], upper[own])
    x[own] = np.where(costs[own] > 0, lower[own], np.where(costs[own] < 0, upper[own], idle))
    return (
        packed(LinearProgram(count, real, costs, lower, upper, widened(maps, count, rows))),
        packed(Basis(matrix, matrix, count + np.arange(rows), costs, x)),
    )


def widened(array: np.ndarray, unknowns: int, rows: int) -> np.ndarray:
    """From over ``v`` to over ``x``, with zero for the logicals."""
    return np.insert(array, [unknowns] * rows, 0.0, axis=-1)


def cut_tables(cuts: Sequence[np.ndarray], chosen: Sequence[int]) -> CutTables:
    """``cuts`` are tables with a row for each cut, and ``chosen`` says which one each map reads."""
    rows, ends = np.vstack(cuts), np.cumsum([0, *map(len, cuts)])
    rows = rows / np.maximum(np.abs(rows[:, :-1]).max(axis=1, keepdims=True), TINY)
    return packed(CutTables(rows.T, np.array([ends[i : i + 2] for i in chosen])))


def new_workspace(lp: LinearProgram, start: Basis, cuts: int) -> Workspace:
    rows, width = start.matrix.shape
    return Workspace(
        basis=packed(start),
        iterations=np.zeros(1, np.int64),
        values=np.zeros(rows),
        solution=np.zeros(width),
        candidates=np.zeros(width, np.int64),
        ratios=np.zeros(width),
        point=np.zeros(lp.maps.shape[1]),
        heights=np.zeros(cuts),
        residuals=np.zeros(width),
        conflict=np.zeros(1 + width),
    )
