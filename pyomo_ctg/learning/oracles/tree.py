"""Labels from the tail's whole tree, and reference moves from the full tree."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.learning.oracles.spec import OracleSpec, TailSpecs
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import first_moves, partial_model, spans_of
from pyomo_ctg.programs.extraction import NoMatrixFormError, extract
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.convex.screening import ScreenedSolver, rows_in_reach
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.pyomo_route.factory import nlp_solver, open_solver
from pyomo_ctg.solvers.pyomo_route.solver import PyomoSolver
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.types import Solver

_TRIALS = 16  # solves that show which limits are within reach
# Work, in units of what a convex solver spends on one entry of its matrices.
_ROW_WORK, _CONE_FACTOR = 4, 3  # cones go to Clarabel, which is slower than PIQP
_IPOPT_FACTOR, _IPOPT_CALL = 4, 100
PYOMO_CALL, _PYOMO_ROW = 20_000, 200


def tree_specs(
    problem: StagedModel, start: int, trials: np.ndarray, solver: Solver, name: str = ""
) -> TailSpecs:
    """For the tree that begins at stage ``start``. ``trials`` are typical points.

    A ``name`` tells it from another tree that begins there.
    """
    tree, convexity = _tree(problem, start, False), problem.convexity(start)
    is_local, moves = (
        bool(start and convexity.offenders and not convexity.is_priced),
        0 if start else len(problem.input_names),
    )

    def both(
        build: Callable[[bool], ParametricSolver],
        size: int,
        restart_size: int = 0,
        program: Program | None = None,
    ) -> TailSpecs:
        cost, least = (functools.partial(build, only) for only in (False, True))
        spec = OracleSpec(f"{name}cost from stage {start}", cost, size, moves, restart_size)
        spec = dataclasses.replace(spec, travels=can_travel(solver))
        return TailSpecs(
            dataclasses.replace(spec, program=program),
            dataclasses.replace(spec, name=f"{name}violation from stage {start}", build=least),
        )

    if solver is None and not is_local:
        with contextlib.suppress(NoMatrixFormError):
            program = extract(tree.model, tree.arguments, tree.outputs, tree.spans).program
            kept = rows_in_reach(program, trials[:_TRIALS])
            size = int(program.rows[kept].nnz + _ROW_WORK * kept.sum())
            size = max(size * (_CONE_FACTOR if len(program.owners) else 1), 1)
            return both(functools.partial(_screened, program, kept), size, program=program)
    through_pyomo = PYOMO_CALL + _PYOMO_ROW * tree.model.nconstraints()
    if solver is None and convexity.integers:
        return both(functools.partial(_mixed_integer, problem, start), through_pyomo)
    if solver is None and (ipopt := IpoptSolver.of(tree)) is not None:
        matrices = ipopt.program.matrices
        size = _IPOPT_FACTOR * (matrices.rows.nnz + len(matrices.lower) + _IPOPT_CALL)
        return both(functools.partial(_in_process, ipopt), size, ipopt.restart_size)
    open_solver(chosen := solver or nlp_solver())
    free = sum(not variable.fixed for variable in tree.model.component_data_objects(pyo.Var))
    build = functools.partial(_through_pyomo, problem, start, chosen)
    return both(build, through_pyomo, free if is_local else 0)


def can_travel(solver: Solver) -> bool:
    try:
        pickle.dumps(solver)
    except Exception:  # a solver object may hold anything
        return False
    return True


def _tree(problem: StagedModel, start: int, only_violation: bool) -> ParametricModel:
    model = partial_model(problem, start=start)
    tree = model.tree
    if only_violation:
        model.objective.expr = tree.violation
    outputs = [tree.violation, *(first_moves(model, problem) if start == 0 else ())]
    spans = spans_of(model, problem)
    return ParametricModel(model, tree.nodes[0].state, outputs, spans, warns=start > 0)


def _screened(program: Program, kept: np.ndarray, only_violation: bool) -> ParametricSolver:
    return ScreenedSolver(program.minimising_output(0) if only_violation else program, kept)


def _mixed_integer(problem: StagedModel, start: int, only_violation: bool) -> ParametricSolver:
    return best_solver(_tree(problem, start, only_violation))


def _in_process(ipopt: IpoptSolver, only_violation: bool) -> ParametricSolver:
    if not only_violation:
        return ipopt
    least = IpoptSolver(ipopt.program.with_cost(ipopt.program.matrices.minimising_output(0)))
    least.reference = ipopt.reference
    return least


def _through_pyomo(
    problem: StagedModel, start: int, solver: Solver, only_violation: bool
) -> ParametricSolver:
    tree = _tree(problem, start, only_violation)
    return PyomoSolver(tree, solver, repeatable=True, gradients=start > 0)
