"""Units in which a nonlinear solver's tolerances mean the same for every model."""

from __future__ import annotations

from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse

from pyomo_ctg.programs.nonlinear import NonlinearProgram
from pyomo_ctg.solvers.scaling import largest, spreads

_GUESSED = 1e-3  # a variable without a range may move by as little as this share of its value


@dataclass(frozen=True)
class Units:
    variables: np.ndarray  # of v
    rows: np.ndarray
    cost: float


def choose_units(program: NonlinearProgram) -> Units:
    """From the variables' ranges, and from the slopes at the values in the model."""
    matrices, count = program.matrices, program.matrices.unknowns
    v = casadi.SX.sym("v", len(program.start))
    cost, terms = program.terms(v)
    jacobian = casadi.Function("jacobian", [v], [casadi.jacobian(terms, v)])(program.start)
    jacobian = sparse.csr_matrix(jacobian.sparse())
    jacobian.data = _finite(jacobian.data)
    jacobian = matrices.rows + program.places() @ jacobian
    variables = spreads(matrices, jacobian)
    # A value is rounded in proportion to its size, however little it moves.
    variables = np.where(matrices.spread > 0, variables, np.maximum(variables, abs(program.start)))
    rows = largest(jacobian @ sparse.diags(variables), axis=1)

    # At a setpoint the cost has no slope, so its change across the ranges counts too.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(variables))
    slope = casadi.gradient(cost, v)
    change = casadi.jtimes(slope, v, casadi.SX(signs * variables))
    slope, change = casadi.Function("derive", [v], [slope, change])(program.start)
    slopes = _finite(slope.full().ravel()) + matrices.hessian @ program.start + matrices.linear
    changes = _finite(change.full().ravel()) + matrices.hessian @ (signs * variables)
    sizes = (np.maximum(np.abs(slopes), np.abs(changes)) * variables)[:count]
    # A slack is in no equation. Its penalty says nothing of the costs that decide the move.
    in_equation = largest(matrices.rows[matrices.lower == matrices.upper], axis=0) > 0
    shares = np.where(matrices.spread > 0, 1.0, _GUESSED * (in_equation | program.in_terms()))
    size = (sizes * shares[:count]).max(initial=0) or sizes.max(initial=0) or 1.0
    return Units(variables, np.where(rows > 0, rows, 1.0), float(size))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
