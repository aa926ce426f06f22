"""Find a Pyomo solver."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator

import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.types import Solver


def find_solver(name: str) -> Solver:
    """The solver from Pyomo's SolverFactory, or None if it is not installed."""
    if name.startswith("pounce"):
        import pyomo_pounce  # noqa: F401  # registers itself, and is slow to import

    with keep_interrupts(), silence():
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # interfaces to missing solvers fail in many ways
            return None


def open_solver(solver: Solver) -> Solver:
    """A solver object from a name, or the object itself."""
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise ModelError(f"solver must be a name or a Pyomo solver object, not {solver!r}.")
        return solver
    found = find_solver(solver)
    if found is None:
        raise ModelError(
            f"The solver '{solver}' is not available through Pyomo's SolverFactory. Install it, or "
            "use one that comes with pyomo-ctg: 'highs', 'piqp', 'clarabel', 'daqp' or 'pounce'."
        )
    return found


def solver_name(solver: Solver) -> str:
    return solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)


@functools.cache
def nlp_solver() -> str:
    """The user's Ipopt if there is one, else POUNCE."""
    return "ipopt" if find_solver("ipopt") is not None else "pounce"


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
