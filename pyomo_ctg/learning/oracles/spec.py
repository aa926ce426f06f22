"""A solve that is to be done at many points, in a form that can go to a worker."""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_ctg.forks import delay_forks
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.parametric import Parametric
from pyomo_ctg.solvers.pyomo_route.solver import PYOMO_LOCK
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.types import Solver


@dataclass(frozen=True)
class OracleSpec:
    """How to get a solver, and what is known of it beforehand."""

    name: str  # tells its results apart in a checkpoint
    build: Callable[[], ParametricSolver]
    work: int  # of one solve, as ParametricSolver states it
    moves: int = 0  # that it reports
    restart_size: int = 0  # zero unless it is a local solver
    is_one_stage: bool = False  # so it is soon out of date, and blind to later slacks
    program: Program | None = None  # of the whole tree, if it has matrices
    travels: bool = True  # False for a solver object that cannot be pickled

    @classmethod
    def of(cls, name: str, problem: Parametric, solver: Solver) -> OracleSpec:
        """With the user's ``solver``, or else the best."""
        with delay_forks(), PYOMO_LOCK:
            chosen = best_solver(problem, solver)
        build, travels = functools.partial(_itself, chosen), _can_travel(solver)
        return cls(name, build, chosen.work, restart_size=chosen.restart_size, travels=travels)

    @classmethod
    def of_stage(cls, name: str, solver: ParametricSolver) -> OracleSpec:
        return cls(name, functools.partial(_itself, solver), solver.work, is_one_stage=True)

    def open(self) -> ParametricSolver:
        with delay_forks(), PYOMO_LOCK, keep_interrupts():
            return self.build()


@dataclass(frozen=True)
class TailSpecs:
    """The two solves behind a label."""

    cost: OracleSpec
    violation: OracleSpec  # the least that the tail can get away with


def _itself(solver: ParametricSolver) -> ParametricSolver:
    return solver


def _can_travel(solver: Solver) -> bool:
    try:
        pickle.dumps(solver)
    except Exception:  # a solver object may hold anything
        return False
    return True
