"""A nonlinear problem as matrices and one CasADi function, read from a Pyomo model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.util import quicksum
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn
from scipy import sparse

from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.multistage.expressions import additive_terms, degree, leaves
from pyomo_ctg.multistage.translation import to_casadi
from pyomo_ctg.multistage.tree import Span
from pyomo_ctg.programs.extraction import Extraction, Reader, check_finite, read, standard_form
from pyomo_ctg.programs.program import Program
from pyomo_ctg.types import Component, Expression


class Derivatives(NamedTuple):
    cost: float
    slope: np.ndarray
    hessian: sparse.csr_matrix
    activity: np.ndarray  # the value of each row
    jacobian: sparse.csr_matrix


@dataclass(frozen=True)
class NonlinearProgram:
    """A Program with a nonlinear term added to its cost, and to each of the rows ``curved``.

    Cuts, slacks and the units of a network stay in the matrices, where solvers can recognise them.
    """

    matrices: Program
    terms: casadi.Function  # from v to the term of the cost and those of the rows
    curved: np.ndarray
    start: np.ndarray  # of v: the values in the model

    def cost_and_rows(self, v: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        matrices = self.matrices
        cost, terms = self.terms(v)
        cost += casadi.bilin(constant(matrices.hessian), v, v) / 2 + matrices.constant
        cost += constant(matrices.linear[None]) @ v
        rows = constant(matrices.rows) @ v + constant(self.places()) @ terms
        return casadi.densify(cost), casadi.densify(rows)

    @keep_interrupts()
    def derivatives_at(self, point: np.ndarray) -> Derivatives:
        v = casadi.SX.sym("v", len(point))
        cost, rows = self.cost_and_rows(v)
        results = [cost, *casadi.hessian(cost, v), rows, casadi.jacobian(rows, v)]
        value, hessian, slope, activity, jacobian = casadi.Function("at", [v], results)(point)
        hessian, jacobian = (sparse.csr_matrix(own.sparse()) for own in (hessian, jacobian))
        slope, activity = slope.full().ravel(), activity.full().ravel()
        return Derivatives(float(value), slope, hessian, activity, jacobian)

    def expanded_at(self, point: np.ndarray) -> Program:
        """The rows to first order about a value of ``v``, and the cost to second."""
        cost, slope, hessian, activity, jacobian = self.derivatives_at(point)
        shifts = activity - jacobian @ point
        return dataclasses.replace(
            self.matrices,
            hessian=hessian,
            linear=slope - hessian @ point,
            constant=cost - slope @ point + point @ hessian @ point / 2,
            rows=jacobian,
            lower=self.matrices.lower - shifts,
            upper=self.matrices.upper - shifts,
        )

    def places(self) -> sparse.csr_matrix:
        """Adds each term to its row."""
        count = len(self.curved)
        entries = np.ones(count), (self.curved, np.arange(count))
        return sparse.csr_matrix(entries, (len(self.matrices.lower), count))

    def curved_pattern(self) -> sparse.csr_matrix:
        """One where an entry of ``v`` stands in the nonlinear term of a row."""
        pattern = self.terms.jac_sparsity(1, 0)
        entries = np.ones(pattern.nnz()), tuple(np.array(i, int) for i in pattern.get_triplet())
        return self.places() @ sparse.csr_matrix(entries, pattern.shape)

    def in_terms(self) -> np.ndarray:
        """Whether each entry of ``v`` stands in a nonlinear term."""
        found = np.zeros(len(self.start), bool)
        for output in range(2):
            found[self.terms.jac_sparsity(output, 0).get_col()] = True
        return found

    def with_cost(self, matrices: Program) -> NonlinearProgram:
        """The same rows with the cost of ``matrices`` alone, which may add unknowns at the end."""
        count, added = self.matrices.unknowns, matrices.unknowns - self.matrices.unknowns
        own, extra = casadi.SX.sym("v", len(self.start)), casadi.SX.sym("added", added)
        unknowns, arguments = casadi.vertsplit(own, [0, count, len(self.start)])
        v = casadi.vertcat(unknowns, extra, arguments)
        return dataclasses.replace(
            self,
            matrices=matrices,
            terms=casadi.Function("terms", [v], [casadi.SX(0.0), self.terms(own)[1]]),
            start=np.insert(self.start, count, np.zeros(added)),
        )


def constant(matrix: np.ndarray | sparse.spmatrix) -> casadi.DM:
    """A matrix for CasADi, with its zeros left out."""
    own = sparse.csc_matrix(matrix, dtype=float, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    pattern = casadi.Sparsity(*own.shape, own.indptr.tolist(), own.indices.tolist())
    return casadi.DM(pattern, own.data) if own.nnz else casadi.DM(pattern)


def translate(
    model: BlockData,
    arguments: Sequence[VarData] = (),
    outputs: Sequence[Expression] = (),
    spans: Sequence[Span] = (),
) -> tuple[NonlinearProgram, Extraction]:
    """Like :func:`extract`, for any smooth model. It raises UntranslatableError for others."""
    reader = NonlinearReader(arguments)
    found = read(model, reader, outputs, spans)
    return reader.with_terms(found.program), found


class NonlinearReader(Reader):
    """Reads the linear part of each expression, and sets the rest aside for CasADi."""

    def __init__(self, arguments: Sequence[VarData]) -> None:
        super().__init__(arguments)
        self._cost_terms: list[Expression] = []
        self._row_terms: dict[int, Expression] = {}

    def with_terms(self, matrices: Program, *, locally: bool = False) -> NonlinearProgram:
        """The whole, from its :meth:`matrices`. ``locally`` is that of ``to_casadi``."""
        variables = [*self.unknowns, *self.arguments]
        expressions = [*self._cost_terms, *self._row_terms.values()]
        symbols, terms = to_casadi(expressions, variables, locally=locally)
        costs, rows = casadi.vertsplit(terms, [0, len(self._cost_terms), terms.shape[0]])
        start = np.array([variable.value for variable in variables], dtype=float)
        return NonlinearProgram(
            matrices,
            casadi.Function("terms", [symbols], [casadi.densify(casadi.sum1(costs)), rows]),
            np.array(list(self._row_terms), dtype=int),
            np.where(np.isnan(start), matrices.centre, start),
        )

    def form(self, expression: Expression, owner: Component) -> StandardRepn:
        # Squares are not multiplied out, which would lose digits far from the origin.
        form = standard_form(expression, quadratic=False)
        check_finite(form, owner)
        self.columns(form.nonlinear_vars)
        return form

    def cost_form(self, expression: Expression, sense: int, owner: Component) -> StandardRepn:
        form = self.form(expression, owner)
        squares: list[Expression] = []
        rest: list[Expression] = []
        for term in () if form.nonlinear_expr is None else additive_terms(form.nonlinear_expr):
            (squares if _is_plain_square(term) else rest).append(term)
        own = generate_standard_repn(quicksum(squares))
        form.quadratic_vars, form.quadratic_coefs = own.quadratic_vars, own.quadratic_coefs
        self._cost_terms = [sense * term for term in rest]
        return form

    def row_form(self, body: Expression, owner: Component) -> StandardRepn:
        form = self.form(body, owner)
        if form.nonlinear_expr is not None:
            self._row_terms[self.row_count] = form.nonlinear_expr
        return form


def _is_plain_square(term: Expression) -> bool:
    """Whether a term is ``a * x**2``, as the unit of a network is."""
    if len(leaves(term)) != 1 or degree(term) != 2:
        return False
    form = generate_standard_repn(term)
    return not form.linear_vars and not form.constant
