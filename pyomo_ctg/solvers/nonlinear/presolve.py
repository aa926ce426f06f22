"""Write out the variables that one equation defines, such as derivatives and equilibria.

They can be two thirds of a discretised model, and most of Ipopt's time goes to its linear algebra.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse

from pyomo_ctg.programs.nonlinear import NonlinearProgram, constant
from pyomo_ctg.solvers.nonlinear.units import Units

_MOST_FILL = 12  # entries of the Jacobian that writing out one variable may add
_LEAST_PIVOT = 1e-3  # in the units of the row and the variable


@dataclass(frozen=True)
class Presolved:
    columns: np.ndarray  # the unknowns that are left
    rows: np.ndarray  # and the rows
    expand: casadi.Function  # from those unknowns, in their units, and the arguments to all of v


def presolve(program: NonlinearProgram, units: Units) -> Presolved:
    matrices = program.matrices
    rows, columns = _definitions(program, units)
    kept = np.setdiff1d(np.arange(matrices.unknowns), columns)
    x, p = casadi.SX.sym("x", len(kept)), casadi.SX.sym("p", matrices.arguments)
    identity = sparse.eye(len(matrices.linear), format="csc")
    v = constant(identity[:, kept] @ sparse.diags(units.variables[kept])) @ x
    v = casadi.densify(v + constant(identity[:, matrices.unknowns :]) @ p)
    if len(rows):
        own = matrices.rows[rows]
        rest = constant(own) @ v + constant(program.places()[rows]) @ program.terms(v)[1]
        values = (matrices.upper[rows] - rest) / own[:, columns].diagonal()
        v += constant(identity[:, columns]) @ values
    left = np.setdiff1d(np.arange(len(matrices.lower)), rows)
    return Presolved(kept, left, casadi.Function("expand", [x, p], [v]))


def _definitions(program: NonlinearProgram, units: Units) -> tuple[list[int], list[int]]:
    """Equations and the variable of each, such that no definition reads another."""
    matrices, count = program.matrices, program.matrices.unknowns
    curved = program.curved_pattern()
    pattern = sparse.csr_matrix(abs(matrices.rows) + curved)
    lengths = np.diff(pattern.indptr)
    uses = np.bincount(pattern.indices, minlength=len(units.variables))
    # States stay, since an unstable plant is ill-conditioned in its inputs alone.
    is_free = (
        np.isinf(matrices.floor) & np.isinf(matrices.ceiling) & np.isnan(matrices.spread[:count])
    )
    linear = sparse.coo_matrix(matrices.rows - matrices.rows.multiply(curved))
    row, column = linear.row, linear.col
    fill = (lengths[row] - 1) * (uses[column] - 1)
    is_usable = np.append(is_free, np.zeros(matrices.arguments, bool))[column] & (
        fill <= _MOST_FILL
    )
    is_usable &= (matrices.lower == matrices.upper)[row]
    is_usable &= np.abs(linear.data) * units.variables[column] >= _LEAST_PIVOT * units.rows[row]

    order = np.flatnonzero(is_usable)[np.argsort(fill[is_usable], kind="stable")]
    found: dict[int, int] = {}
    read: set[int] = set()
    for i, j in zip(row[order].tolist(), column[order].tolist()):
        inside = pattern.indices[pattern.indptr[i] : pattern.indptr[i + 1]].tolist()
        if j not in read and found.keys().isdisjoint(inside):
            found[j] = i
            read.update(inside)
    return list(found.values()), list(found)
