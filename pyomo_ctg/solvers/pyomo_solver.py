"""Solve a model for many arguments through Pyomo's solver interface."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad

from pyomo_ctg.errors import InfeasibleError, SolveError, listing
from pyomo_ctg.problem.expressions import Expression
from pyomo_ctg.solvers.extraction import NoMatrixFormError, extract, sole_objective
from pyomo_ctg.solvers.factory import dual_sign, open_solver, silence
from pyomo_ctg.solvers.matrix import MatrixSolver
from pyomo_ctg.solvers.program import Solution

_INTERIOR_POINT = ("ipopt", "pounce")
# Both would otherwise loosen every bound a little, which a large penalty turns into a real cost.
_INTERIOR_POINT_OPTIONS = {"bound_relax_factor": 0.0, "max_iter": 500}


class PyomoSolver:
    """Works on a copy of the model, and starts each solve from the last optimum.

    With ``gradients`` the arguments are held by equations, whose duals are the gradient. With
    ``repeatable`` all solves start from one optimum, so that none depends on what came before.
    """

    def __init__(
        self,
        model: Any,
        arguments: Sequence[Any],
        outputs: Sequence[Expression],
        solver: Any,
        *,
        spans: Sequence[tuple[Any, float, float]] = (),
        gradients: bool = False,
        repeatable: bool = False,
    ) -> None:
        self._solver = open_solver(solver)
        self._sign = dual_sign(self._solver) if gradients else 0
        copies: dict = {}
        self._model = model = model.clone(copies)
        self._arguments, self._outputs, spans = copy.deepcopy((arguments, outputs, spans), copies)
        self._objective = sole_objective(model)
        self._variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
        self._cold = [variable.value for variable in self._variables]
        self._warm = self._cold
        if gradients:
            self._pin()
        self._options = {}
        if isinstance(solver, str) and solver in _INTERIOR_POINT:
            self._options = _INTERIOR_POINT_OPTIONS | _scale(model, spans)
        self._repeatable = repeatable
        if repeatable:
            with contextlib.suppress(SolveError):
                self._optimise(np.array([argument.value for argument in self._arguments]))
                self._warm = [variable.value for variable in self._variables]

    def _pin(self) -> None:
        model, numbers = self._model, range(len(self._arguments))
        model.pinned_at = pyo.Param(numbers, initialize=0.0, mutable=True)
        model.pin = pyo.Constraint(numbers, rule=lambda m, i: self._arguments[i] == m.pinned_at[i])
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for argument in self._arguments:
            argument.unfix()

    def solve(self, arguments: np.ndarray) -> Solution:
        try:
            self._optimise(arguments)
        except SolveError:
            self._refuse_if_infeasible()
            raise
        if not self._repeatable:
            self._warm = [variable.value for variable in self._variables]
        sense = 1 if self._objective.is_minimizing() else -1
        outputs = np.array([pyo.value(output, exception=False) for output in self._outputs], float)
        cost = sense * pyo.value(self._objective)
        if not np.isfinite(np.append(outputs, cost)).all():
            raise SolveError("The solver reported an optimum but left variables without a value.")
        return Solution(cost, outputs, self._gradient(self._model))

    def _gradient(self, model: Any) -> np.ndarray:
        if not self._sign:
            return np.zeros(len(self._arguments))
        if any(pin not in model.dual for pin in model.pin.values()):
            raise SolveError("The solver returned no dual for the state. Use another solver.")
        return self._sign * np.array([model.dual[pin] for pin in model.pin.values()])

    def _optimise(self, arguments: np.ndarray) -> None:
        for i, (argument, value) in enumerate(zip(self._arguments, arguments.tolist())):
            argument.set_value(value, skip_validation=True)
            if self._sign:
                self._model.pinned_at[i] = value
        try:
            self._start_at(self._warm)
            self._run(self._model)
        except SolveError:
            if self._warm is self._cold:
                raise
            self._start_at(self._cold)
            self._run(self._model)

    def _start_at(self, values: list[float | None]) -> None:
        for variable, value in zip(self._variables, values):
            variable.set_value(value, skip_validation=True)

    def _run(self, model: Any) -> None:
        options = {"options": self._options} if self._options else {}
        with silence():
            try:
                # Some solvers load values even when they fail, so look before loading.
                results = self._solver.solve(model, load_solutions=False, **options)
            except Exception as error:  # each interface has its own ways to fail
                raise SolveError(f"The solver failed: {error}") from error
            if not pyo.check_optimal_termination(results):
                raise SolveError(
                    f"The solver found no optimum ({results.solver.termination_condition}). Try "
                    "another solver, or give the model's variables better starting values."
                )
            model.solutions.load_from(results)

    def _refuse_if_infeasible(self) -> None:
        """Raise InfeasibleError with the constraints at fault, if that is why a solve failed."""
        try:
            found = extract(self._model)
        except NoMatrixFormError:
            self._refuse_if_slack_is_needed()
            return
        try:
            MatrixSolver(found.program, name=found.name).solve(np.zeros(0))
        except InfeasibleError:
            if not self._sign:
                raise
            self._refuse_if_slack_is_needed()

    def _refuse_if_slack_is_needed(self) -> None:
        self._start_at(self._warm)
        model = self._model.clone()
        pins = model.component("pin") if self._sign else None
        rows = model.component_data_objects(pyo.Constraint, active=True)
        rows = [row for row in rows if row.parent_component() is not pins]
        model.broken = pyo.Var(range(len(rows)), (-1, 1), bounds=(0, None), initialize=0.0)
        for i, row in enumerate(rows):
            lower, body, upper = row.to_bounded_expression()
            row.set_value((lower, body + model.broken[i, 1] - model.broken[i, -1], upper))
        sole_objective(model).deactivate()
        model.distance = pyo.Objective(expr=pyo.quicksum(model.broken.values()))
        try:
            self._run(model)
        except SolveError:
            return
        names = [rows[i].name for (i, _), slack in model.broken.items() if slack.value > 1e-6]
        if names:
            raise InfeasibleError.naming(listing(names), model.distance(), self._gradient(model))


def _scale(model: Any, spans: Sequence[tuple[Any, float, float]]) -> dict[str, str]:
    """Give each variable and constraint a scaling factor, if the variables' sizes call for it."""
    sizes = {id(variable): max(abs(centre), spread) for variable, centre, spread in spans}
    factors = pyo.ComponentMap()
    for variable in model.component_data_objects(pyo.Var):
        size = sizes.get(id(variable), max(abs(variable.value or 0.0), 1.0))
        if not variable.fixed and 0 < size < np.inf and not 0.01 <= size <= 100:
            factors[variable] = 1 / size
    if not factors or model.component("scaling_factor") is not None:
        return {}
    for row in [*model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)]:
        body = row.body if row.ctype is pyo.Constraint else row.expr
        try:
            with silence():
                slopes = reverse_ad(body)
        except Exception:  # no starting value, or a function that Pyomo cannot differentiate
            continue
        reach = [
            abs(slope) / factors.get(leaf, 1.0)
            for leaf, slope in slopes.items()
            if getattr(leaf, "is_variable_type", bool)() and not leaf.fixed
        ]
        size = max(reach, default=0.0)
        if 1e-12 < size < np.inf and (row.ctype is pyo.Constraint or size > 100):
            factors[row] = 1 / size if row.ctype is pyo.Constraint else 100 / size
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update(factors)
    return {"nlp_scaling_method": "user-scaling"}
