"""The tree as records of arrays, for the kernel.

Nodes with the same matrices are solved together, as the lanes of a block. Each has a vector ``z``:
its decisions, then the other entries that follow from decisions, then those that the arguments
settle, and last a one. The first two groups are its free entries, which a Newton step changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.solvers.compiled.settings import MOST

GROUP = 4  # rows of a Hessian that are multiplied at once, so a buffer has room for three more
SCATTERED = -1


class SparseRows(NamedTuple):
    """All sparse matrices, one below the other. A row's free columns end at its middle."""

    starts: np.ndarray
    middles: np.ndarray
    ends: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    prices: np.ndarray  # for the row of a limit, as in Limits
    violations: np.ndarray
    highest_price: np.ndarray  # of a soft limit, alone in its array
    moves: int  # the first row of the matrix that reads the move


class Blocks(NamedTuple):
    """An entry for each block. Every block comes after its parents."""

    decisions: np.ndarray  # how many
    free: np.ndarray
    sizes: np.ndarray
    limit_counts: np.ndarray

    transitions: np.ndarray  # the first row of each of its matrices
    adjoints: np.ndarray  # the transition, transposed
    gains: np.ndarray
    costs: np.ndarray
    limits: np.ndarray

    points: np.ndarray  # where its part of each array of the workspace begins
    factors: np.ndarray
    hessians: np.ndarray
    multipliers: np.ndarray

    children: np.ndarray  # the first of its sources for them; they end where the next begin
    chances: np.ndarray  # given the parent
    weights: np.ndarray  # of each lane in the objective; zero if it only repeats the first lane
    mover: int  # the block that decides the move


class Sources(NamedTuple):
    """Where each lane finds its parent or a child. Row ``b`` is for the parents of block ``b``."""

    whole: np.ndarray  # the block that has them all in the same lanes, or SCATTERED
    blocks: np.ndarray
    lanes: np.ndarray


class TreePlan(NamedTuple):
    matrices: SparseRows
    blocks: Blocks
    sources: Sources
    arguments: int
    lanes: int
    states: int  # one, or one for each lane
    stride: int  # from one row of a Hessian to the next
    iterations: int = MOST.interior_iterations  # the most that a step may take


class Workspace(NamedTuple):
    """In lanes. The first three begin with room for what is gathered from several blocks."""

    points: np.ndarray
    steps: np.ndarray  # the gradient on the way back, and the Newton step on the way forward
    hessians: np.ndarray
    factors: np.ndarray
    products: np.ndarray  # of a child's Hessian and its transition
    multipliers: np.ndarray  # FIELDS for each limit
    totals: np.ndarray
    statuses: np.ndarray  # of each state
    iterations: np.ndarray


# What is kept for a limit ``row + slack - excess = 0``, and how a step changes it.
SLACK, EXCESS = 0, 1
DUAL, ROOM = 2, 3  # they add up to the price
WEIGHT = 4  # of its row in the Hessian
SHIFT = 5  # the dual changes by WEIGHT * (SHIFT + the change in the row)
SLACK_STEP, EXCESS_STEP, DUAL_STEP = 6, 7, 8
FIELDS = 9

# Sums over the tree, by the weights of the nodes.
GAP = 0  # complementarity
DECREMENT = 1  # the squared length of the Newton step, in the Hessian's norm
CROSS = 2  # what a whole predictor step would leave of the gap
COST, VIOLATION = 3, 4
PAIRS = 5  # of complementary numbers
# The largest over the tree.
RESIDUAL = 6  # in the equation of a limit
REACH = 7  # one over the longest step that keeps all positive
STATIONARITY = 8  # an entry of the Lagrangian's gradient
BREACH = 9  # of a hard limit
DUALS = 10
# For each state.
CHANGE = 11  # the largest that the predictor makes in a decision of the first step
LENGTH, TARGET = 12, 13  # of the next step, and the product at which its corrector aims
PRODUCT = 14  # of every complementary pair, when it last began
KEPT = 15  # zero if it is to begin again, and otherwise one
TOTALS = 16
