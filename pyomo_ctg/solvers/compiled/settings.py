"""When the kernels take a number for zero, and when they give up.

A step is scaled before it is solved. Unknowns and arguments are in units of about half their range,
a hard row's largest coefficient is one, and the cost's slope or curvature is of order one.
"""

from __future__ import annotations

from typing import NamedTuple


class Tolerances(NamedTuple):
    # Whether a row is violated.
    feasibility: float = 1e-9  # by which a hard row may be above zero
    rounding: float = 1e-12  # in the value of any row, both absolute and relative to its size
    same_cut: float = 1e-13  # relative: a cut that is no further above the key is the key itself
    same_point: float = 1e-11  # after a shorter move the tables need no new search
    farthest: float = 1e12  # of an argument; beyond it no digit of the move is left

    # The linear algebra of the active-set method.
    reorthogonalise: float = 1e-4  # share of a row's squared length; if less is left, do it twice
    dependent: float = 1e-22  # and if less is left than this, the row is a combination of others
    drift: float = 0.01  # share of its tolerance by which a working row may be off zero
    least_dual: float = 1e-300  # of a working row, since a dual of zero marks the others
    cancelled: float = 0.01  # share of the hinges' curvature; if an update leaves less, sum anew
    inner_excess: float = 1e-11  # of an inner QP's largest value; a row with less stays out

    # Whether a point is the optimum.
    model_error: float = 1e-8  # by which the quadratic model's gradient may miss the true one
    stationarity: float = 1e-7  # what may be left of the Lagrangian's gradient
    stationarity_share: float = 1e-11  # and further, of the size of the terms that cancel in it
    negative_dual: float = 1e-9  # by which the dual of a key may be below zero
    flat: float = 1e-7  # a smaller curvature counts as none

    # The Newton step.
    newton_near: float = 0.05  # after a shorter step, the linearised equations can do the rest
    newton_step: float = 1e-6  # a shorter one is the last; it is taken, which leaves its square
    newton_stationarity: float = 1e-6  # the change in the gradient that this last step may make
    newton_residual: float = 1e-7  # of the linearised equations; beyond it the pivots have failed

    # The tree solver.
    pivot: float = 1e-14  # the least that is used, both absolute and of its diagonal entry
    tree_softness: float = 1e-11  # one over the most weight of a limit; more would swamp the cost
    tree_gap: float = 1e-7  # between the primal and the dual cost, before the last step
    tree_residual: float = 1e-8  # in the equation of any limit, likewise
    tree_change: float = 1e-5  # that the last step makes in the move
    tree_feasibility: float = 1e-7  # by which a hard limit may be broken after it
    tree_stationarity: float = 1e-6  # what may then be left of the Lagrangian's gradient

    # The simplex method.
    simplex_infinity: float = 1e9  # stands for a missing bound, so that any basis can be the first
    simplex_feasibility: float = 1e-8  # by which a basic variable may be out of bounds
    simplex_pivot: float = 1e-9  # a smaller entry of the tableau is rounding
    simplex_residual: float = 1e-6  # of a row or a reduced cost, in the last check


class Bounds(NamedTuple):
    """With the sizes of a problem, these bound the work of a step."""

    rounds: int = 80  # of the convex kernel
    network_rounds: int = 30  # further ones for each unknown, since a round finds one tangent
    changes: int = 400  # of the working set between two scans; more can only be a cycle
    pooled_rows: int = 600
    pooled_rows_per_group: int = 8  # further ones, for a few cuts or limits at each leaf
    tree_depth: int = 16  # of the tree over a table, which no table that fits in memory reaches
    inner_scans_per_row: int = 4  # of an inner QP; more can only be a cycle
    line_search_trials: int = 40  # halving alone gets to twelve digits
    newton_iterations: int = 60
    interior_iterations: int = 100  # of the tree solver
    pivots: int = 200  # of the simplex method
    pivots_per_row: int = 10  # further ones
    equation_steps: int = 40  # of Newton's method on the equations, in one iteration


TOLERANCE = Tolerances()
MOST = Bounds()
