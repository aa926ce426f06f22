"""Choose the solver that suits a model."""

from __future__ import annotations

from pyomo_ctg.forks import delay_forks
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled.layout import HAS_JIT
from pyomo_ctg.solvers.compiled.solver import CompiledSolver
from pyomo_ctg.solvers.convex.integer import BranchAndBound
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.newton.solver import NewtonSolver
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.pyomo_route.solver import PyomoSolver
from pyomo_ctg.types import Solver

# The first that accepts a model gets it. The last accepts any.
SOLVERS: tuple[type[ParametricSolver], ...] = (
    CompiledSolver,
    MatrixSolver,
    BranchAndBound,
    NewtonSolver,
    IpoptSolver,
    PyomoSolver,
)


def best_solver(
    problem: ParametricModel, solver: Solver = None, *, compile: bool = True
) -> ParametricSolver:
    """The user's ``solver`` if there is one, else the fastest that takes the model.

    Without ``compile`` it is the one that is quickest to set up, for a model that is solved once.
    """
    kinds = (kind for kind in SOLVERS if (compile and HAS_JIT) or not kind.is_compiled)
    with delay_forks(), keep_interrupts():
        if solver is not None:
            return PyomoSolver(problem, solver)
        return next(filter(None, (kind.accept(problem) for kind in kinds)))
