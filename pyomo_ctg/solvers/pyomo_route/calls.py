"""One call of a Pyomo solver, through its older interface or that of ``pyomo.contrib.solver``."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable, Mapping

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.core.base.block import BlockData

from pyomo_ctg.errors import ModelError, SolveError
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.solvers.pyomo_route.factory import open_solver, silence
from pyomo_ctg.types import Solver

_DUAL_ACCURACY = 1e-4  # of any solver on a problem of two variables


def own_options(solver: Solver) -> dict[str, object]:
    """The options that the user has set on a solver object."""
    if isinstance(solver, SolverBase):
        return solver.config.solver_options.value()
    return dict(getattr(solver, "options", None) or {})


@keep_interrupts()
def portable(solver: Solver) -> Callable[[], Solver]:
    """What gives this solver after pickling, or a new one like it if it cannot be pickled."""
    try:
        return functools.partial(pickle.loads, pickle.dumps(solver))
    except Exception:  # a solver object may hold anything
        # SolverFactory makes some of its classes on the spot, and only it can find them again.
        names = (n for n in pyo.SolverFactory if pyo.SolverFactory.get_class(n) is type(solver))
        return functools.partial(_like, next(names, type(solver)), own_options(solver))


def _like(kind: str | type, options: dict[str, object]) -> Solver:
    solver = open_solver(kind) if isinstance(kind, str) else kind()
    own = solver.config.solver_options if isinstance(solver, SolverBase) else solver.options
    for name, value in options.items():
        own[name] = value
    return solver


def call(solver: Solver, model: BlockData, defaults: Mapping[str, object]) -> None:
    """Load the optimum into the model, or raise SolveError. The solver's own options win."""
    options = {**defaults, **own_options(solver)} if defaults else {}
    with keep_interrupts(), silence():
        try:
            ending = (_call_new if _is_new(solver) else _call_old)(solver, model, options)
        except Exception as error:  # each interface has its own ways to fail
            raise SolveError(f"The solver failed: {error}") from error
    if ending is not None:
        raise SolveError(
            f"The solver found no optimum ({ending}). Try another solver, or give the model's "
            "variables better starting values."
        )


def _is_new(solver: Solver) -> bool:
    """Also for a wrapped solver that writes a file, whose writer must be told what to keep."""
    return isinstance(solver, SolverBase) and (
        "writer_config" in solver.config or not isinstance(solver, LegacySolverWrapper)
    )


def _call_old(solver: Solver, model: BlockData, options: dict[str, object]) -> str | None:
    # Some solvers load values even when they fail, so look before loading.
    results = solver.solve(model, load_solutions=False, **({"options": options} if options else {}))
    if not pyo.check_optimal_termination(results):
        return str(results.solver.termination_condition)
    model.solutions.load_from(results)
    return None


def _call_new(solver: Solver, model: BlockData, options: dict[str, object]) -> str | None:
    settings: dict[str, object] = {"solver_options": options} if options else {}
    if "linear_presolve" in solver.config.get("writer_config", ()):
        # Presolving would remove the rows whose duals are the gradient.
        own = solver.config.writer_config.value()
        settings["writer_config"] = own | {"linear_presolve": False, "scale_model": False}
    if isinstance(solver, LegacySolverWrapper):
        solver = super(LegacySolverWrapper, solver)  # the wrapper would keep our settings for good
    results = solver.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **settings
    )
    if not pyo.check_optimal_termination(results):
        return results.termination_condition.name
    results.solution_loader.load_vars()
    if isinstance(duals := model.component("dual"), pyo.Suffix):
        duals.update(results.solution_loader.get_duals())
    return None


def dual_sign(solver: Solver) -> int:
    """+1 if the dual of ``x == b`` is the optimal cost's slope in ``b``, -1 if it is minus that."""
    probe = pyo.ConcreteModel()
    probe.x, probe.y = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    probe.pin = pyo.Constraint(expr=probe.x == 1)
    probe.above = pyo.Constraint(expr=probe.y >= probe.x)
    probe.cost = pyo.Objective(expr=3 * probe.y)
    probe.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with keep_interrupts(), silence(), contextlib.suppress(RuntimeError):
        if _is_new(solver):
            call(solver, probe, {})
        else:
            solver.solve(probe)
    dual = probe.dual.get(probe.pin, 0.0)
    if abs(abs(dual) - 3) > _DUAL_ACCURACY:
        raise ModelError(
            "The solver gives no usable duals, which learning needs for its gradients. "
            "Pass solver='ipopt' or solver='pounce'."
        )
    return 1 if dual > 0 else -1
