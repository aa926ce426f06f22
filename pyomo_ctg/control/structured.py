"""What ``Controller(model, "tree")`` checks, before it solves the stages in place of the model."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ctg.blocks.models import Origin
from pyomo_ctg.errors import ModelError
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.multistage.readout import Readout
from pyomo_ctg.multistage.tree import grow_tree, spans_of
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.solvers.tree.solver import TreeSolver, obstacle


def structured_solver(origin: Origin, given: ParametricModel) -> ParametricSolver:
    """For the full tree that was ``given`` as a Pyomo model. Without Numba it is a general one."""
    if origin.tail is not None:
        raise _refusal(
            "this is a one-step model", "Pass tree_model(problem), or leave out the solver"
        )
    tree = ParametricTree(origin.current, 0, move_limits=given.move_limits, region=given.region)
    if cause := obstacle(tree):
        raise _refusal(cause, "Leave out the solver")
    if (found := given.convex) is None or not _is_same(found.program, _as_built(origin, given)):
        raise _refusal(
            "the model was changed after tree_model built it, which that solver would not see",
            "Make the change in your own model, or leave out the solver",
        )
    if jit.works():
        with delay_forks():
            solver = TreeSolver(
                tree, functools.partial(MatrixSolver, found.program, name=found.name)
            )
        if solver.step:
            return solver
    return best_solver(given)


def _refusal(cause: str, remedy: str) -> ModelError:
    return ModelError(f'The solver "tree" cannot take this model, because {cause}. {remedy}.')


def _as_built(origin: Origin, given: ParametricModel) -> Program:
    model, staged = pyo.ConcreteModel(), origin.current
    model.tree = pyo.Block()
    cost = grow_tree(model.tree, staged, max_nodes=len(given.model.tree.nodes))
    model.objective = pyo.Objective(expr=cost)
    outputs = Readout.of(staged, 0, None).outputs(model, staged)
    found = ParametricModel(model, model.tree.nodes[0].state, outputs, spans_of(model, staged))
    assert found.convex is not None
    return found.convex.program


def _is_same(one: Program, other: Program) -> bool:
    def is_same(a: np.ndarray, b: np.ndarray) -> bool:
        if sparse.issparse(a):
            return a.shape == b.shape and not (a != b).sum()
        return np.array_equal(a, b, equal_nan=True)

    names = (field.name for field in dataclasses.fields(Program))
    return all(is_same(getattr(one, name), getattr(other, name)) for name in names)
