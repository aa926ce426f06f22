"""Quadratic constraints in the step, by sequential quadratic programming.

The pool's first rows are their tangents, one each, and their curvature goes into the Hessian.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.active_set import excess_of
from pyomo_ctg.solvers.compiled.jit import compiled
from pyomo_ctg.solvers.compiled.layout import Quadratics
from pyomo_ctg.solvers.compiled.scan import describe
from pyomo_ctg.solvers.compiled.workspace import Pool, Scratch


@compiled
def keep_tangents(quadratics: Quadratics, pool: Pool, v: np.ndarray) -> None:
    """Copy them to the end of the pool, where they stay as outer approximations."""
    for row in range(len(quadratics.groups)):
        if pool.size[0] < len(pool.duals):
            for j in range(len(v)):
                pool.columns[j, pool.size[0]] = pool.columns[j, row]
            describe(pool, pool.size[0], quadratics.groups[row], v)
            pool.size[0] += 1


@compiled
def expand_quadratics(quadratics: Quadratics, pool: Pool, scratch: Scratch) -> None:
    """Write their tangents at the current point, and add their curvature to the model."""
    v, model = scratch.v, scratch.model
    for row in range(len(quadratics.groups)):
        scratch.multipliers[row] = pool.duals[row]
        for j in range(len(v)):
            pool.columns[j, row] = quadratics.affine[row, j]
    for square in range(len(quadratics.owners)):
        owner, factor, root = quadratics.owners[square], quadratics.factors[square], 0.0
        for j in range(len(v)):
            root += factor[j] * v[j]
        for j in range(len(v)):
            pool.columns[j, owner] += 2 * root * factor[j]
        pool.columns[len(v) - 1, owner] -= root * root
        for i in range(pool.unknowns):
            for j in range(pool.unknowns):
                curvature = 2 * scratch.multipliers[owner] * factor[i] * factor[j]
                model.hessian[i, j] += curvature
                model.gradient[i] -= curvature * v[j]
    for row in range(len(quadratics.groups)):
        describe(pool, row, quadratics.groups[row], v)


@compiled
def tangent_error(quadratics: Quadratics, pool: Pool, scratch: Scratch) -> float:
    """By how much the model's gradient misses the Lagrangian's. Infinite if one is violated."""
    v, error = scratch.v, 0.0
    for row in range(len(quadratics.groups)):
        excess, tolerance = excess_of(pool, row, v)
        dual_change = abs(pool.duals[row] - scratch.multipliers[row])
        for square in range(len(quadratics.owners)):
            if quadratics.owners[square] == row:
                root, size = 0.0, 0.0
                for j in range(pool.unknowns):
                    root += quadratics.factors[square, j] * (v[j] - scratch.previous[j])
                    size += abs(quadratics.factors[square, j])
                excess += root * root  # what the tangent leaves out
                error += 2 * dual_change * size * abs(root)
        if not excess <= 2 * tolerance:
            return np.inf
    return error


@compiled
def all_hold(quadratics: Quadratics, v: np.ndarray) -> bool:
    """Whether none is above zero."""
    for row in range(len(quadratics.groups)):
        value = 0.0
        for j in range(len(v)):
            value += quadratics.affine[row, j] * v[j]
        for square in range(len(quadratics.owners)):
            if quadratics.owners[square] == row:
                root = 0.0
                for j in range(len(v)):
                    root += quadratics.factors[square, j] * v[j]
                value += root**2
        if not value <= 0:
            return False
    return True
