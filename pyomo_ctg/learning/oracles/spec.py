"""A solve that is to be done at many points, in a form that can go to a worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_ctg.forks import delay_forks
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.pyomo_route.solver import PYOMO_LOCK


@dataclass(frozen=True)
class OracleSpec:
    """A recipe for a solver, which can travel to a worker where the solver itself cannot."""

    name: str  # tells its results apart in a checkpoint
    build: Callable[[], ParametricSolver]
    size: int  # a measure of the work in one solve
    moves: int = 0  # that it reports
    restart_size: int = 0  # zero unless it is a local solver
    is_one_stage: bool = False  # so it is soon out of date, and blind to later slacks
    program: Program | None = None  # of the whole tree, if it has matrices
    travels: bool = True  # False for a solver object that cannot be pickled

    def open(self) -> ParametricSolver:
        with delay_forks(), PYOMO_LOCK, keep_interrupts():
            return self.build()


@dataclass(frozen=True)
class TailSpecs:
    """The two solves behind a label."""

    cost: OracleSpec
    violation: OracleSpec  # the least that the tail can get away with
