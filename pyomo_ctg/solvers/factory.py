"""Find a Pyomo solver, and learn the sign of its duals."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError


def find_solver(name: str) -> Any:
    """The solver from Pyomo's SolverFactory, or None if it is not installed."""
    if name.startswith("pounce"):
        import pyomo_pounce  # noqa: F401  # registers itself, and is slow to import

    with silence():
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # interfaces to missing solvers fail in many ways
            return None


def open_solver(solver: Any) -> Any:
    """A solver object from a name, or the object itself."""
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise ModelError(f"solver must be a name or come from SolverFactory, not {solver!r}.")
        return solver
    found = find_solver(solver)
    if found is None:
        raise ModelError(
            f"The solver '{solver}' is not available through Pyomo's SolverFactory. Install it, or "
            "use one that comes with pyomo-ctg: 'highs', 'piqp', 'clarabel', 'daqp' or 'pounce'."
        )
    return found


@functools.cache
def nlp_solver() -> str:
    """The user's Ipopt if there is one, else POUNCE."""
    return "ipopt" if find_solver("ipopt") is not None else "pounce"


def dual_sign(solver: Any) -> int:
    """+1 if the dual of ``x == b`` is the optimal cost's slope in ``b``, -1 if it is minus that."""
    probe = pyo.ConcreteModel()
    probe.x, probe.y = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    probe.pin = pyo.Constraint(expr=probe.x == 1)
    probe.above = pyo.Constraint(expr=probe.y >= probe.x)
    probe.cost = pyo.Objective(expr=3 * probe.y)
    probe.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with silence(), contextlib.suppress(RuntimeError):
        solver.solve(probe)
    dual = probe.dual.get(probe.pin, 0.0)
    if abs(abs(dual) - 3) > 1e-4:
        raise ModelError(
            "The solver gives no usable duals, which learning needs for its gradients. "
            "Pass solver='ipopt' or solver='pounce'."
        )
    return 1 if dual > 0 else -1


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Mute Pyomo's log where a failure is expected and is reported in another way."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
