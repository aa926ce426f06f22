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
from pyomo_ctg.programs.curvature import square_root
from pyomo_ctg.programs.program import Program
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
        return self.component(row) + " (bounds)" * (row >= self._count)

    def component(self, row: int) -> str:
        return str(self._components[row])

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
    if not is_convex(found.program):
        raise NoMatrixFormError(f"The objective '{sole_objective(model).name}' is not convex.")
    return found


def read(
    model: BlockData, reader: Reader, outputs: Sequence[Expression], spans: Sequence[Span]
) -> Extraction:
    """Whatever the reader takes of each expression, as matrices."""
    objective = sole_objective(model)
    sense = 1 if objective.is_minimizing() else -1
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    with freed(reader.arguments), PauseGC():
        reader.set_cost(objective.expr, sense, objective)
        # The limits are read here, after freeing: an argument may have been part of one.
        signs = [reader.add_row(c.to_bounded_expression(True), c) for c in constraints]
        for output in outputs:
            reader.add_output(output, objective)
    return Extraction(reader.matrices(spans), reader.unknowns, constraints, np.array(signs), sense)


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

    def matrix(self, size: int) -> sparse.csr_matrix:
        columns = np.array(self.columns, dtype=int) % max(size, 1)
        values = np.array(self.values, dtype=float)
        matrix = sparse.csr_matrix((values, columns, self.starts), (len(self.starts) - 1, size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


class Reader:
    """Gathers a convex program, and numbers its variables as they appear.

    Each expression comes with its ``owner``, whose name an error gives.
    """

    def __init__(self, arguments: Sequence[VarData]) -> None:
        self.arguments, self.unknowns = list(arguments), list[VarData]()
        # A Program has its arguments last, so they count from the end.
        self._column = {id(x): j - len(arguments) for j, x in enumerate(arguments)}
        self._rows, self._factors, self._outputs = _Entries(), _Entries(), _Entries()
        self._limits: list[tuple[float, float]] = []
        self._owners: list[int] = []
        self._offsets: list[float] = []

    @property
    def row_count(self) -> int:
        return len(self._limits)

    def columns(self, variables: Sequence[VarData]) -> list[int]:
        for variable in variables:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self.unknowns)
                self.unknowns.append(variable)
        return [self._column[id(variable)] for variable in variables]

    def form(self, expression: Expression, owner: Component) -> StandardRepn:
        form = standard_form(expression, quadratic=True)
        if form.nonlinear_expr is not None:
            raise NoMatrixFormError(f"'{owner.name}' is neither linear nor quadratic.")
        check_finite(form, owner)
        return form

    def cost_form(self, expression: Expression, sense: int, owner: Component) -> StandardRepn:
        return self.form(expression, owner)

    def row_form(self, body: Expression, owner: Component) -> StandardRepn:
        return self.form(body, owner)

    def set_cost(self, expression: Expression, sense: int, owner: Component) -> None:
        self._cost, self._sense = self.cost_form(expression, sense, owner), sense

    def add_row(self, row: tuple[float | None, Expression, float | None], owner: Component) -> int:
        """Return -1 if the row had to be turned round to be convex, and otherwise 1."""
        lower, body, upper = row
        form = self.row_form(body, owner)
        lower = (-np.inf if lower is None or lower <= -NO_LIMIT else lower) - form.constant
        upper = (np.inf if upper is None or upper >= NO_LIMIT else upper) - form.constant
        sign = -1 if form.quadratic_vars and upper == np.inf else 1
        if sign < 0:
            lower, upper = -upper, -lower
        if form.quadratic_vars and upper < np.inf:
            variables, matrix = hessian_of(form)
            if lower > -np.inf or not is_semidefinite(sign * matrix):
                raise NoMatrixFormError(f"The constraint '{owner.name}' is not convex.")
            for factor in square_root(sign * matrix / 2):
                self._factors.add(self.columns(variables), factor.tolist())
                self._owners.append(self.row_count)
        values = form.linear_coefs if sign > 0 else [-value for value in form.linear_coefs]
        self._rows.add(self.columns(form.linear_vars), values)
        self._limits.append((lower, upper))
        return sign

    def add_output(self, expression: Expression, owner: Component) -> None:
        form = self.form(expression, owner)
        self._outputs.add(self.columns(form.linear_vars), form.linear_coefs)
        self._offsets.append(float(form.constant))

    def matrices(self, spans: Sequence[Span]) -> Program:
        cost, sense, linear = self._cost, self._sense, _Entries()
        linear.add(self.columns(cost.linear_vars), cost.linear_coefs)
        pairs = np.array([self.columns(pair) for pair in cost.quadratic_vars], int).reshape(-1, 2)
        size = len(self._column)
        half = sparse.csr_matrix((cost.quadratic_coefs, (pairs % max(size, 1)).T), (size, size))
        bounds = np.array([variable.bounds for variable in self.unknowns], float).reshape(-1, 2)
        limits = np.reshape(self._limits, (-1, 2)).astype(float)
        centre, spread = np.zeros(size), np.full(size, np.nan)
        for variable, middle, width in spans:
            if (column := self._column.get(id(variable))) is not None:
                centre[column], spread[column] = middle, width
        return Program(
            hessian=(sense * (half + half.T)).astype(float).tocsr(),
            linear=sense * linear.matrix(size).toarray().ravel(),
            constant=sense * float(cost.constant),
            rows=self._rows.matrix(size),
            lower=limits[:, 0].copy(),
            upper=limits[:, 1].copy(),
            factors=self._factors.matrix(size),
            owners=np.array(self._owners, dtype=int),
            floor=np.where(bounds[:, 0] > -NO_LIMIT, bounds[:, 0], -np.inf),
            ceiling=np.where(bounds[:, 1] < NO_LIMIT, bounds[:, 1], np.inf),
            outputs=self._outputs.matrix(size),
            offsets=np.array(self._offsets),
            centre=centre,
            spread=spread,
        )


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


def is_convex(program: Program) -> bool:
    """Whether the cost is so in the unknowns. A Reader has checked the rows."""
    hessian = program.hessian[: program.unknowns, : program.unknowns]
    diagonal = hessian.diagonal()
    not_dominant = np.asarray(abs(hessian).sum(axis=1)).ravel() > 2 * diagonal
    if not not_dominant.any():
        return True
    labels = connected_components(hessian, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return all(is_semidefinite(hessian[g][:, g].toarray()) for g in groups if not_dominant[g].any())
