"""Solve a model for many arguments through Pyomo's solver interface."""

from __future__ import annotations

import contextlib
import copy
import pickle
import threading
from collections.abc import Mapping

import cloudpickle
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ctg.errors import InfeasibleError, SolveError, listing
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.programs.extraction import NoMatrixFormError, extract, sole_objective
from pyomo_ctg.solvers.base import ParametricSolver, Solution
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Parametric, Use
from pyomo_ctg.solvers.pyomo_route import interior_point
from pyomo_ctg.solvers.pyomo_route.calls import call, dual_sign, portable
from pyomo_ctg.solvers.pyomo_route.factory import nlp_solver, open_solver, solver_name
from pyomo_ctg.solvers.pyomo_route.rescaling import rescale
from pyomo_ctg.tolerances import SOLVER_ACCURACY
from pyomo_ctg.types import Solver

_WHOLE = 1e-4  # the loosest integrality tolerance of common solvers
_CALL_WORK, _ROW_WORK = 20_000, 200
PYOMO_LOCK = threading.RLock()  # Pyomo's solver interfaces share one stack of temporary files


class PyomoSolver(ParametricSolver):
    """Works on a rescaled copy of the model, and starts each solve from the last optimum.

    For labels the arguments are held by equations, whose duals are the gradient. If it is
    ``repeatable``, as for labels, all solves start from one optimum, so that none depends on what
    came before.
    """

    def __init__(self, problem: Parametric, solver: Solver, *, repeatable: bool = False) -> None:
        gradients = problem.use is Use.LABEL
        repeatable |= gradients or problem.use is Use.REFERENCE
        own, self._least = problem.in_pyomo, problem.minimising_output()
        self.name = solver_name(solver)
        self.given, self._solver = solver, open_solver(solver)
        self._sign = dual_sign(self._solver) if gradients else 0
        copies: dict = {}
        self._model = model = own.model.clone(copies)
        parts = own.arguments, own.outputs, own.spans
        self._arguments, outputs, spans = copy.deepcopy(parts, copies)
        at = np.array([argument.value for argument in self._arguments])
        self._scaled = rescale(model, self._arguments, outputs, spans)
        self._objective = sole_objective(model)
        self._variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
        self._cold = [variable.value for variable in self._variables]
        self._warm = self._cold
        self.work = _CALL_WORK + _ROW_WORK * model.nconstraints()
        if gradients:
            self.restart_size = len(self._variables) if problem.convex is None else 0
            self._pin()
        self._options: Mapping[str, object] = {}
        self._nearby: Mapping[str, object] = {}
        if interior_point.is_interior_point(solver):
            interior_point.add_scaling_factors(model, self._scaled.spans)
            self._options, self._nearby = interior_point.OPTIONS, interior_point.FROM_AN_OPTIMUM
        elif solver == "highs":
            # Pyomo passes a new price on before it catches the log, and HiGHS prints a remark.
            self._options = {"log_to_console": False}
        self._repeatable = repeatable
        if repeatable:
            with contextlib.suppress(SolveError), delay_forks(), PYOMO_LOCK:
                self._optimise(at)
                self._warm = [variable.value for variable in self._variables]

    @classmethod
    def accept(cls, problem: Parametric) -> PyomoSolver:
        if problem.is_milp or (problem.matrices is not None and problem.matrices.program.is_linear):
            return cls(problem, "highs")
        return cls(problem, nlp_solver(), repeatable=True)

    def minimising_output(self) -> PyomoSolver:
        assert self._least is not None
        return PyomoSolver(self._least, self.given)

    def __getstate__(self) -> bytes:
        # The rules of a model are often lambdas, which only cloudpickle can write.
        return cloudpickle.dumps(vars(self) | {"given": portable(self.given), "_solver": None})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
        self.given = self.given()
        self._solver = open_solver(self.given)

    def _pin(self) -> None:
        model, numbers = self._model, range(len(self._arguments))
        model.pinned_at = pyo.Param(numbers, initialize=0.0, mutable=True)
        model.pin = pyo.Constraint(numbers)  # a rule would tie the model to this solver in a pickle
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for i, argument in enumerate(self._arguments):
            model.pin[i] = argument == model.pinned_at[i]
            argument.unfix()

    def solve(self, arguments: np.ndarray) -> Solution:
        return self.solve_from(arguments, None)

    def solve_from(self, arguments: np.ndarray, restart: np.ndarray | None) -> Solution:
        with delay_forks(), PYOMO_LOCK:
            return self._solve(arguments, restart)

    def _solve(self, arguments: np.ndarray, start: np.ndarray | None) -> Solution:
        try:
            self._optimise(arguments, start)
        except SolveError:
            self._refuse_if_infeasible()
            raise
        values = [variable.value for variable in self._variables]
        for variable in (
            v for v in self._variables if not v.is_continuous() and v.value is not None
        ):
            if abs(variable.value - round(variable.value)) > _WHOLE:
                raise SolveError(
                    f"The solver left the integer '{variable.name}' at {variable.value:g}. Use one "
                    "that takes integers, or leave out solver=."
                )
        if not self._repeatable:
            self._warm = values
        sense = 1 if self._objective.is_minimizing() else -1
        outputs = np.array([pyo.value(own, exception=False) for own in self._scaled.outputs], float)
        cost = sense * self._scaled.cost_unit * pyo.value(self._objective)
        if not np.isfinite(np.append(outputs, cost)).all():
            raise SolveError("The solver reported an optimum but left variables without a value.")
        gradient = self._scaled.cost_unit * self._gradient(self._model)
        return Solution(cost, outputs, gradient, restart=np.array(values, float))

    def _gradient(self, model: BlockData) -> np.ndarray:
        if not self._sign:
            return np.zeros(len(self._arguments))
        if any(pin not in model.dual for pin in model.pin.values()):
            raise SolveError("The solver returned no dual for the state. Use another solver.")
        duals = np.array([model.dual[pin] for pin in model.pin.values()])
        return self._sign * duals / self._scaled.argument_units

    def _optimise(self, arguments: np.ndarray, start: np.ndarray | None = None) -> None:
        scaled = arguments / self._scaled.argument_units
        for i, (argument, value) in enumerate(zip(self._arguments, scaled.tolist())):
            argument.set_value(value, skip_validation=True)
            if self._sign:
                self._model.pinned_at[i] = value
        warm = self._warm if start is None else [None if np.isnan(x) else x for x in start.tolist()]
        attempts = [(warm, self._nearby)] if self._repeatable and self._nearby else []
        attempts += [(warm, {})] if warm is not self._cold else []
        for values, options in attempts:
            with contextlib.suppress(SolveError):
                self._start_at(values)
                return call(self._solver, self._model, {**self._options, **options})
        self._start_at(self._cold)
        return call(self._solver, self._model, self._options)

    def _start_at(self, values: list[float | None]) -> None:
        for variable, value in zip(self._variables, values):
            variable.set_value(value, skip_validation=True)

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
            call(self._solver, model, self._options)
        except SolveError:
            return
        names = [
            rows[i].name for (i, _), slack in model.broken.items() if slack.value > SOLVER_ACCURACY
        ]
        if names:
            raise InfeasibleError.naming(listing(names), model.distance(), self._gradient(model))
