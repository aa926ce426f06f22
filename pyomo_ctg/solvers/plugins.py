"""PIQP, Clarabel and DAQP as Pyomo solvers: ``SolverFactory("piqp")`` and so on."""

from __future__ import annotations

import importlib.metadata
import time
from collections.abc import Mapping
from numbers import Real
from typing import cast

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_ctg.errors import (
    InfeasibleError,
    ModelError,
    SolveError,
    TimeLimitError,
    UnboundedError,
    listing,
)

_TIME_OPTIONS = {"time_limit", "timelimit"}
_CONDITIONS = {
    InfeasibleError: TerminationCondition.infeasible,
    UnboundedError: TerminationCondition.unbounded,
    TimeLimitError: TerminationCondition.maxTimeLimit,
}


class MatrixPlugin:
    """Solves an LP or a convex QP, and with Clarabel a convex QCQP.

    It fills the suffixes ``dual`` and ``rc`` if the model has them, with Pyomo's usual signs.
    A time limit is given as ``timelimit=`` to ``solve``, or as the option ``time_limit``.
    """

    name = ""

    def __init__(self, *, options: Mapping[str, object] | None = None, **_: object) -> None:
        self.options = dict(options or {})

    def __enter__(self) -> MatrixPlugin:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(
            int(n) for n in importlib.metadata.version(self.name).split(".") if n.isdigit()
        )

    def solve(
        self,
        model: BlockData,
        *,
        load_solutions: bool = True,
        tee: bool = False,
        options: Mapping[str, object] | None = None,
        timelimit: float | None = None,
    ) -> SolverResults:
        from pyomo_ctg.programs.extraction import extract
        from pyomo_ctg.solvers.convex.backends import able_backends
        from pyomo_ctg.solvers.convex.matrix import MatrixSolver

        deadline = time.monotonic() + self._seconds(self.options | dict(options or {}), timelimit)
        found = extract(model)
        program = found.program
        if self.name not in (able := able_backends(program)):
            raise ModelError(
                f"'{self.name}' cannot take this model, which has {program.unknowns} variables and "
                f"{len(set(program.owners))} quadratic constraints. Use '{able[0]}'."
            )
        results = SolverResults()
        results.solver.name = self.name
        try:
            solver = MatrixSolver(program, [self.name], found.name, deadline=deadline)
            v, duals = solver.primal_and_dual(np.zeros(0))
        except SolveError as error:
            is_late = isinstance(error, TimeLimitError)
            results.solver.status = SolverStatus.aborted if is_late else SolverStatus.warning
            results.solver.message = str(error)
            results.solver.termination_condition = _CONDITIONS.get(
                type(error), TerminationCondition.error
            )
            return results
        results.solver.status = SolverStatus.ok
        results.solver.termination_condition = TerminationCondition.optimal
        results.problem.lower_bound = results.problem.upper_bound = found.sense * program.cost(v)
        values = list(zip(found.variables, v.tolist()))
        suffixes = {
            "dual": list(zip(found.constraints, (-found.sense * found.row_signs * duals).tolist())),
            "rc": list(zip(found.variables, (found.sense * program.slope(v, duals)).tolist())),
        }
        if load_solutions:
            _load(model, values, suffixes)
        else:
            _keep(results, values, suffixes)
        return results

    def _seconds(self, options: dict[str, object], timelimit: float | None) -> float:
        if unknown := sorted(options.keys() - _TIME_OPTIONS):
            raise ModelError(
                f"The solver '{self.name}' takes no options but time_limit. Leave out "
                f"{listing(unknown)}."
            )
        limits = [limit for limit in (timelimit, *options.values()) if limit is not None]
        if not all(isinstance(limit, Real) and float(limit) >= 0 for limit in limits):
            raise ModelError(f"A time limit is a number of seconds, zero or more, not {limits}.")
        return min(cast(list[float], limits), default=np.inf)


def _load(model: BlockData, values: list[tuple], suffixes: dict[str, list[tuple]]) -> None:
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    for name, pairs in suffixes.items():
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(pairs)


def _keep(results: SolverResults, values: list[tuple], suffixes: dict[str, list[tuple]]) -> None:
    """Put the solution where ``model.solutions.load_from(results)`` finds it."""
    solution, symbols = results.solution.add(), pyo.SymbolMap()
    solution.status = SolutionStatus.optimal
    for number, ((variable, value), (_, cost)) in enumerate(zip(values, suffixes["rc"])):
        symbols.addSymbol(variable, f"x{number}")
        solution.variable[f"x{number}"] = {"Value": value, "Rc": cost}
    for number, (constraint, dual) in enumerate(suffixes["dual"]):
        symbols.addSymbol(constraint, f"c{number}")
        solution.constraint[f"c{number}"] = {"Dual": dual}
    solution._cuid = False
    results._smap, results._smap_id = symbols, None


class PiqpPlugin(MatrixPlugin):
    name = "piqp"


class ClarabelPlugin(MatrixPlugin):
    name = "clarabel"


class DaqpPlugin(MatrixPlugin):
    name = "daqp"


def register_solvers() -> None:
    for plugin in (PiqpPlugin, ClarabelPlugin, DaqpPlugin):
        if plugin.name not in pyo.SolverFactory:  # another package's interface is left in place
            pyo.SolverFactory.register(plugin.name, doc=f"{plugin.name} through pyomo_ctg")(plugin)
