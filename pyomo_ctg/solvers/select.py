"""The one list of solvers, from which labels, rollouts and the step each get theirs."""

from __future__ import annotations

from pyomo_ctg.forks import delay_forks
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled.solver import CompiledSolver
from pyomo_ctg.solvers.convex.integer import BranchAndBound
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.convex.screening import ScreenedSolver
from pyomo_ctg.solvers.newton.solver import NewtonSolver
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import Parametric
from pyomo_ctg.solvers.pyomo_route.solver import PyomoSolver
from pyomo_ctg.solvers.simplex.solver import SimplexSolver
from pyomo_ctg.solvers.tree.solver import TreeSolver
from pyomo_ctg.types import Solver

# The first that suits the use and accepts the problem gets it. The last accepts any.
SOLVERS: tuple[type[ParametricSolver], ...] = (
    CompiledSolver,
    SimplexSolver,
    TreeSolver,
    ScreenedSolver,
    MatrixSolver,
    BranchAndBound,
    NewtonSolver,
    IpoptSolver,
    PyomoSolver,
)


def best_solver(problem: Parametric, solver: Solver = None) -> ParametricSolver:
    """The user's ``solver`` if there is one, else the fastest that takes the problem."""
    with delay_forks(), keep_interrupts():
        if solver is not None:
            return PyomoSolver(problem, solver)
        kinds = (kind for kind in SOLVERS if problem.use in kind.uses)
        return next(filter(None, (kind.accept(problem) for kind in kinds)))
