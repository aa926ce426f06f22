"""Read a Pyomo model into a Program."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import (
    additive_terms,
    degree,
    hessian_of,
    is_semidefinite,
    leaves,
)
from pyomo_ctg.multistage.stage import NO_LIMIT
from pyomo_ctg.multistage.tree import Span
from pyomo_ctg.programs.program import Program
from pyomo_ctg.tolerances import NEGLIGIBLE
from pyomo_ctg.types import Component, Expression


class NoMatrixFormError(ModelError):
    """The model is not an LP, a convex QP or a convex QCQP."""


@dataclass(frozen=True)
class Extraction:
    """A Program, with the Pyomo component behind each unknown and each row."""

    program: Program
    variables: list[VarData]
    constraints: list[ConstraintData]
    row_signs: np.ndarray  # -1 where a row is its constraint turned round
    sense: int

    @property
    def name(self) -> RowNames:
        return RowNames(self.constraints, self.variables)

    @property
    def integers(self) -> np.ndarray:
        return np.flatnonzero([not variable.is_continuous() for variable in self.variables])


class RowNames:
    """Gives the name of a row; past the last row, of the bounds of an unknown."""

    def __init__(self, constraints: Sequence[ConstraintData], variables: Sequence[VarData]) -> None:
        self._count, self._components = len(constraints), [*constraints, *variables]
        # A component knows its name only while its model lives, and does not keep that alive.
        self._model = self._components[0].model() if self._components else None

    def __call__(self, row: int) -> str:
        return str(self._components[row]) + " (bounds)" * (row >= self._count)

    def __getstate__(self) -> dict[str, object]:
        # Names are slow to work out, but a model may not pickle.
        return {"_count": self._count, "_components": [*map(str, self._components)]}


def extract(
    model: BlockData,
    arguments: Sequence[VarData] = (),
    outputs: Sequence[Expression] = (),
    spans: Sequence[Span] = (),
    *,
    relax: bool = False,
) -> Extraction:
    """``arguments`` are fixed Vars, ``outputs`` are affine, ``spans`` give typical ranges.

    Integer variables are refused, unless the Program may ``relax`` them.
    """
    found = read(model, Reader(arguments), outputs, spans)
    if len(found.integers) and not relax:
        raise NoMatrixFormError(
            f"'{found.variables[found.integers[0]].name}' is an integer variable."
        )
    own = slice(found.program.unknowns)
    if not _is_convex(found.program.hessian[own, own]):
        raise NoMatrixFormError(f"The objective '{sole_objective(model).name}' is not convex.")
    return found


def read(
    model: BlockData,
    reader: Reader,
    outputs: Sequence[Expression],
    spans: Sequence[Span],
) -> Extraction:
    """Whatever the reader takes of each expression, as matrices."""
    objective, arguments = sole_objective(model), list(reader.variables)
    sense = 1 if objective.is_minimizing() else -1
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    with freed(arguments), PauseGC():
        cost = reader.cost_form(objective)
        limits = np.array([reader.add_constraint(c) for c in constraints]).reshape(-1, 3)
        results = [reader.form(output, objective) for output in outputs]
    linear, readouts = _Entries(), _Entries()
    linear.add(reader.columns(cost.linear_vars), cost.linear_coefs)
    for result in results:
        readouts.add(reader.columns(result.linear_vars), result.linear_coefs)
    pairs = np.array([reader.columns(pair) for pair in cost.quadratic_vars], int).reshape(-1, 2)

    # Arguments were numbered first, so that they are known; the Program has them last.
    size, count = len(reader.variables), len(arguments)
    variables = reader.variables[count:]
    half = sparse.csr_matrix((cost.quadratic_coefs, ((pairs - count) % size).T), (size, size))
    hessian = (sense * (half + half.T)).astype(float).tocsr()
    bounds = np.array([variable.bounds for variable in variables], float).reshape(-1, 2)
    centre, spread = np.zeros(size), np.full(size, np.nan)
    for variable, middle, width in spans:
        if id(variable) in reader.column:
            column = reader.column[id(variable)] - count
            centre[column], spread[column] = middle, width
    program = Program(
        hessian=hessian,
        linear=sense * linear.matrix(size, count).toarray().ravel(),
        constant=sense * float(cost.constant),
        rows=reader.rows.matrix(size, count),
        lower=limits[:, 0].copy(),
        upper=limits[:, 1].copy(),
        factors=reader.factors.matrix(size, count),
        owners=np.array(reader.owners, dtype=int),
        floor=np.where(bounds[:, 0] > -NO_LIMIT, bounds[:, 0], -np.inf),
        ceiling=np.where(bounds[:, 1] < NO_LIMIT, bounds[:, 1], np.inf),
        outputs=readouts.matrix(size, count),
        offsets=np.array([float(result.constant) for result in results]),
        centre=centre,
        spread=spread,
    )
    return Extraction(program, variables, constraints, limits[:, 2], sense)


def sole_objective(model: BlockData) -> ObjectiveData:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives. Leave exactly one active."
        )
    for component in model.component_objects(active=True):
        is_known = component.ctype in (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
        if isinstance(component, ActiveComponent) and not is_known:
            raise ModelError(
                f"'{component.name}' is a {component.ctype.__name__}, which would be ignored. "
                "Transform it into ordinary Constraints, or deactivate it."
            )
    return objectives[0]


@contextlib.contextmanager
def freed(variables: Sequence[VarData]) -> Iterator[None]:
    """Treat fixed variables as free for a while."""
    fixed = [variable for variable in variables if variable.fixed]
    try:
        for variable in fixed:
            variable.fixed = False
        yield
    finally:
        for variable in fixed:
            variable.fixed = True


class _Entries:
    """A sparse matrix, gathered row by row."""

    def __init__(self) -> None:
        self.starts, self.columns = [0], list[int]()
        self.values: list[float] = []

    def add(self, columns: Sequence[int], values: Sequence[float]) -> None:
        self.columns += columns
        self.values += values
        self.starts.append(len(self.columns))

    def matrix(self, size: int, shift: int) -> sparse.csr_matrix:
        columns = (np.array(self.columns, dtype=int) - shift) % max(size, 1)
        values = np.array(self.values, dtype=float)
        matrix = sparse.csr_matrix((values, columns, self.starts), (len(self.starts) - 1, size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


class Reader:
    """Numbers the variables as they appear, and gathers the rows of a convex model."""

    def __init__(self, arguments: Sequence[VarData]) -> None:
        self.variables = list(arguments)
        self.column = {id(variable): j for j, variable in enumerate(arguments)}
        self.rows, self.factors = _Entries(), _Entries()
        self.owners: list[int] = []

    def columns(self, variables: Sequence[VarData]) -> list[int]:
        for variable in variables:
            if id(variable) not in self.column:
                self.column[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return [self.column[id(variable)] for variable in variables]

    def form(self, expression: Expression, owner: Component) -> StandardRepn:
        form = standard_form(expression, quadratic=True)
        if form.nonlinear_expr is not None:
            raise NoMatrixFormError(f"'{owner.name}' is neither linear nor quadratic.")
        check_finite(form, owner)
        return form

    def cost_form(self, objective: ObjectiveData) -> StandardRepn:
        return self.form(objective.expr, objective)

    def row_form(self, body: Expression, constraint: ConstraintData) -> StandardRepn:
        return self.form(body, constraint)

    def add_constraint(self, constraint: ConstraintData) -> tuple[float, float, int]:
        """Add the row. Return its limits, and -1 if it had to be turned round to be convex."""
        # The limits are read here, after freeing: an argument may have been part of one.
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        form = self.row_form(body, constraint)
        lower = (-np.inf if lower is None or lower <= -NO_LIMIT else lower) - form.constant
        upper = (np.inf if upper is None or upper >= NO_LIMIT else upper) - form.constant
        sign = -1 if form.quadratic_vars and upper == np.inf else 1
        if sign < 0:
            lower, upper = -upper, -lower
        if form.quadratic_vars and upper < np.inf:
            variables, matrix = hessian_of(form)
            if lower > -np.inf or not is_semidefinite(sign * matrix):
                raise NoMatrixFormError(f"The constraint '{constraint.name}' is not convex.")
            for factor in _square_root(sign * matrix / 2):
                self.factors.add(self.columns(variables), factor.tolist())
                self.owners.append(len(self.rows.starts) - 1)
        values = form.linear_coefs if sign > 0 else [-value for value in form.linear_coefs]
        self.rows.add(self.columns(form.linear_vars), values)
        return lower, upper, sign


def standard_form(expression: Expression, quadratic: bool) -> StandardRepn:
    """Pyomo's standard form, also with a function that it cannot look into, such as max."""
    try:
        return generate_standard_repn(expression, quadratic=quadratic)
    except ValueError:
        terms = list(additive_terms(expression))
        rest = [term for term in terms if degree(term) > 1]
        form = generate_standard_repn(pyo.quicksum(t for t in terms if degree(t) <= 1))
        if not rest:
            raise
        form.nonlinear_expr = pyo.quicksum(rest)
        form.nonlinear_vars = [leaf for leaf in leaves(form.nonlinear_expr) if not leaf.is_fixed()]
        return form


def check_finite(form: StandardRepn, owner: Component) -> None:
    if not np.isfinite(form.constant + sum(form.linear_coefs) + sum(form.quadratic_coefs)):
        raise ModelError(f"'{owner.name}' holds NaN or infinity. Check the data in it.")


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """Rows ``L`` with ``L.T @ L == matrix``, as few as its rank."""
    size = np.sqrt(np.diag(matrix))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    kept = values > NEGLIGIBLE
    return (vectors[:, kept] * np.sqrt(values[kept])).T * size


def _is_convex(hessian: sparse.csr_matrix) -> bool:
    diagonal = hessian.diagonal()
    not_dominant = np.asarray(abs(hessian).sum(axis=1)).ravel() > 2 * diagonal
    if not not_dominant.any():
        return True
    labels = connected_components(hessian, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return all(is_semidefinite(hessian[g][:, g].toarray()) for g in groups if not_dominant[g].any())
