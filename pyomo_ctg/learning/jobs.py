"""The solves that workers do: the tail, its least violation, and the full tree."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.blocks.models import partial_model
from pyomo_ctg.control.interface import first_moves, spans_of
from pyomo_ctg.errors import InfeasibleError, SolveError
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.solvers.extraction import NoMatrixFormError, extract
from pyomo_ctg.solvers.factory import nlp_solver, open_solver
from pyomo_ctg.solvers.program import Parametric, Program
from pyomo_ctg.solvers.pyomo_solver import PyomoSolver
from pyomo_ctg.solvers.screening import ScreenedSolver, rows_in_reach

_TRIALS = 16
_PYOMO_LOCK = threading.Lock()  # Pyomo's solver interfaces share one stack of temporary files


@dataclass(frozen=True)
class Job:
    """A recipe for a solver that can travel to a worker. Its first output is the violation.

    A result is one row: the cost, the outputs and the gradient. An infeasible point has an infinite
    cost, with a feasibility cut in place of the violation and the gradient. A failure is all NaN.
    """

    name: str  # tells its results apart in a checkpoint
    build: Callable[[], Parametric]
    outputs: int
    size: int  # a measure of the work in one solve
    is_local: bool = False  # one stage only: faster to do than to send, and blind to later slacks
    program: Program | None = None  # of the whole tree, if it has matrices

    def open(self) -> Callable[[np.ndarray], np.ndarray]:
        with _PYOMO_LOCK:
            return functools.partial(self.row, self.build(), outputs=self.outputs)

    @staticmethod
    def row(solver: Parametric, point: np.ndarray, outputs: int) -> np.ndarray:
        row = np.full(1 + outputs + len(point), np.nan)
        try:
            with _PYOMO_LOCK if isinstance(solver, PyomoSolver) else contextlib.nullcontext():
                solution = solver.solve(point)
        except InfeasibleError as error:
            if error._cut is not None:
                row[0], row[1], row[1 + outputs :] = np.inf, *error._cut
        except SolveError:
            pass
        else:
            row[0], row[1 : 1 + outputs] = solution.cost, solution.outputs[:outputs]
            row[1 + outputs :] = solution.gradient
        return row


def tree_jobs(
    problem: Problem, start: int, trials: np.ndarray, solver: str | None
) -> tuple[Job, Job]:
    """Jobs for the cost and the least violation of the tree that begins at stage ``start``."""
    model, outputs = _model(problem, start, False)
    program = None
    if solver is None and not (start and problem._convexity(start).offenders):
        with contextlib.suppress(NoMatrixFormError):
            arguments, spans = model.tree.nodes[0].state, spans_of(model, problem)
            program = extract(model, arguments, outputs, spans).program
    builds: list[Callable[[], Parametric]]
    if program is None:
        open_solver(solver := solver or _default_solver(problem))
        # A call through Pyomo costs as much as a matrix solve of thousands of rows.
        size = 20_000 + 200 * model.nconstraints()
        builds = [
            functools.partial(_pyomo_solver, problem, start, only, solver) for only in (False, True)
        ]
    else:
        kept = rows_in_reach(program, trials[:_TRIALS])
        size = max(_size(program, kept), 1)
        builds = [
            functools.partial(ScreenedSolver, own, kept)
            for own in (program, program.minimising_output(0))
        ]
    return (
        Job(f"cost from stage {start}", builds[0], len(outputs), size, program=program),
        Job(f"violation from stage {start}", builds[1], len(outputs), size),
    )


def _size(program: Program, kept: np.ndarray) -> int:
    # Cones go to Clarabel, which is slower than PIQP.
    return int((program.rows[kept].nnz + 4 * kept.sum()) * (3 if len(program.owners) else 1))


def _default_solver(problem: Problem) -> str:
    return "highs" if problem._convexity(0).integers else nlp_solver()


def _model(problem: Problem, start: int, only_violation: bool) -> tuple[Any, list]:
    model = partial_model(problem, start=start)
    tree = model.tree
    model.objective = pyo.Objective(expr=tree.violation if only_violation else tree.cost)
    return model, [tree.violation, *(first_moves(model, problem) if start == 0 else ())]


def _pyomo_solver(problem: Problem, start: int, only_violation: bool, solver: str) -> PyomoSolver:
    model, outputs = _model(problem, start, only_violation)
    arguments, spans = model.tree.nodes[0].state, spans_of(model, problem)
    return PyomoSolver(
        model, arguments, outputs, solver, spans=spans, repeatable=True, gradients=start > 0
    )
