"""The steps before a cut, solved with whatever cost-to-go is known so far."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ctg.blocks.models import with_tail
from pyomo_ctg.columns import Columns
from pyomo_ctg.learning.defaults import Effort, effort_for
from pyomo_ctg.learning.queries import Answers, Queries, answer
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.readout import Readout
from pyomo_ctg.multistage.tree import partial_model, spans_of
from pyomo_ctg.programs.extraction import NoMatrixFormError, extract
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled.solver import compile_program
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.epigraph import Epigraph
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.types import Solver

_KEPT_SOLVERS = 4  # a fit is used more than once, and setting up a nonlinear step is slow


@dataclass(frozen=True, eq=False)
class Plans(Columns):
    """What a controller does at some starts. Rows are NaN where it found no optimum."""

    costs: np.ndarray
    moves: np.ndarray
    violations: np.ndarray  # before the cut
    successors: np.ndarray  # start, branch, state
    leaves: np.ndarray  # start, leaf, argument of the cost-to-go


class Lookahead:
    """The tree from stage ``start`` to ``stop``, to be ended by one cost-to-go after another."""

    def __init__(self, problem: StagedModel, start: int, stop: int, solver: Solver = None) -> None:
        self.problem, self.stop, self.solver = problem, stop, solver
        model = partial_model(problem, start=start, stop=stop)
        self._readout = Readout.of(model, problem)
        self.moves, self.size = self._readout.moves, self._readout.arguments
        self.weights = np.array([leaf.probability for leaf in model.tree.leaves])
        self.branch_weights = np.array(problem.stages[start].weights)
        self.program: Program | None = None
        self._nonlinear = functools.lru_cache(_KEPT_SOLVERS)(self._from_pyomo)
        with contextlib.suppress(NoMatrixFormError):
            own = self._parametric(model)
            self.program = extract(model, own.arguments, own.outputs, own.spans).program

    @functools.cached_property
    def effort(self) -> Effort:
        """Not found at once, since the step may have to be compiled for it."""
        empty = Approximation.of(Cuts.zero(self.size))
        is_compiled = self.program is not None and self.solver_for(empty).is_compiled
        return effort_for(is_compiled=is_compiled)

    def _parametric(self, model: pyo.ConcreteModel) -> ParametricModel:
        outputs, spans = self._readout.outputs(model, self.problem), spans_of(model, self.problem)
        return ParametricModel(model, model.tree.nodes[0].state, outputs, spans)

    def solver_for(self, tail: Approximation) -> ParametricSolver:
        # Building a Pyomo model for each of hundreds of fits would take most of the time.
        if (
            self.program is not None
            and not tail.local
            and (program := self.attach(self.program, tail))
        ):
            return compile_program(program, self.moves)
        return self._nonlinear(tail)

    def _from_pyomo(self, tail: Approximation) -> ParametricSolver:
        model = with_tail(self.problem, tail, self.stop)
        return best_solver(self._parametric(model), self.solver if self.program is None else None)

    def attach(self, program: Program, tail: Approximation) -> Program | None:
        """The program with a cost-to-go at each leaf, if every part of that has an epigraph."""
        for term in tail.terms():
            if (epigraph := term.surrogate.epigraph()) is None:
                return None
            program = self._with_epigraph(program, epigraph, term.weight)
        rows, upper = self._at_leaves(program, tail.domain.slopes, tail.domain.intercepts)
        program = program.with_rows(rows, np.full(len(upper), -np.inf), upper)
        return self._with_quadratic(program, tail.quadratic)

    def _leaf_states(self, program: Program) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The arguments of the cost-to-go, leaf after leaf, as a matrix and an offset."""
        last = slice(-len(self.weights) * self.size, None)
        return program.outputs[last], program.offsets[last]

    def _at_leaves(
        self, program: Program, slopes: np.ndarray, intercepts: np.ndarray
    ) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The rows and upper limits of ``slopes @ x + intercepts <= 0`` at every leaf."""
        (reads, shifts), leaves = self._leaf_states(program), len(self.weights)
        each = sparse.kron(sparse.eye(leaves), slopes, format="csr")
        return each @ reads, -np.tile(intercepts, leaves) - each @ shifts

    def _with_epigraph(self, program: Program, epigraph: Epigraph, weight: float) -> Program:
        first, leaves, weights = program.unknowns, len(self.weights), weight * self.weights
        program = program.with_unknowns(
            np.kron(weights, epigraph.prices), floor=np.tile(epigraph.floor, leaves)
        )
        own = sparse.eye(program.unknowns - first, len(program.linear), first, format="csr")
        rows, upper = self._at_leaves(program, epigraph.slopes, epigraph.intercepts)
        rows = rows + sparse.kron(sparse.eye(leaves), epigraph.coupling, format="csr") @ own
        upper[np.repeat(self.weights == 0, len(epigraph.intercepts))] = np.inf
        if epigraph.curvatures.any():
            curvature = own.T @ sparse.diags(np.kron(weights, epigraph.curvatures)) @ own
            program = dataclasses.replace(program, hessian=(program.hessian + curvature).tocsr())
        return program.with_rows(rows, np.full(len(upper), -np.inf), upper)

    def _with_quadratic(self, program: Program, quadratic: Quadratic) -> Program:
        reads, shifts = self._leaf_states(program)
        points = shifts.reshape(len(self.weights), -1)
        curvature = sparse.kron(sparse.diags(2 * self.weights), quadratic.matrix)
        slopes = (self.weights[:, None] * quadratic.gradient(points)).ravel() @ reads
        return dataclasses.replace(
            program,
            hessian=(program.hessian + reads.T @ curvature @ reads).tocsr(),
            linear=program.linear + slopes,
            constant=program.constant + float(self.weights @ quadratic(points)),
        )

    def plan(self, solver: ParametricSolver, starts: np.ndarray) -> Plans:
        return self.plan_by(functools.partial(answer, solver), starts)

    def plan_by(self, solve: Callable[[Queries, int], Answers], starts: np.ndarray) -> Plans:
        """``solve`` is told how many outputs to report after the first."""
        starts, copies = np.unique(starts, axis=0, return_inverse=True)
        answers = solve(Queries.at(starts), self._readout.size - 1)
        is_solved = np.where(np.isfinite(answers.costs), 1.0, np.nan)
        found = self._readout.plan(
            is_solved[:, None] * np.column_stack([answers.violations, answers.moves])
        )
        plans = Plans(
            is_solved * answers.costs, found.move, found.violation, found.successors, found.leaves
        )
        return plans[copies.ravel()]

    def plan_with(self, tail: Approximation, starts: np.ndarray) -> Plans:
        return self.plan(self.solver_for(tail), starts)
