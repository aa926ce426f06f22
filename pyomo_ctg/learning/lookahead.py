"""The steps before a cut, solved with whatever cost-to-go is known so far."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.blocks.models import with_tail
from pyomo_ctg.columns import Columns
from pyomo_ctg.control.memory import next_parameters
from pyomo_ctg.graph.assembly import assemble
from pyomo_ctg.graph.building import stage_graph
from pyomo_ctg.graph.outputs import Outputs, readout_outputs
from pyomo_ctg.graph.risk import NodeCosts, with_risk
from pyomo_ctg.graph.unrolling import Tree, unroll
from pyomo_ctg.learning.defaults import Effort, effort_for
from pyomo_ctg.learning.queries import Answers, Queries, answer
from pyomo_ctg.learning.sampling import draw_branches
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.readout import Readout
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.tree import refuse_if_too_large, spans_of
from pyomo_ctg.programs.curvature import square_root
from pyomo_ctg.programs.extraction import NoMatrixFormError, is_convex
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.parametric import NO_MOVES, ParametricModel, ParametricProgram, Use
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
    """The tree from stage ``start`` to ``stop``, to be ended by one cost-to-go after another.

    With ``only_leaves``, its matrices have no outputs but the violation and the leaves.
    """

    def __init__(
        self,
        problem: StagedModel,
        start: int,
        stop: int,
        solver: Solver = None,
        *,
        only_leaves: bool = False,
    ) -> None:
        self.problem, self.stop, self.solver = problem, stop, solver
        self.readout = Readout.of(problem, start, stop)
        self.moves, self.size = self.readout.moves, self.readout.arguments
        self.branch_weights = np.array(problem.stages[start].weights)
        self._anywhere = np.full(self.moves, -np.inf), np.full(self.moves, np.inf)
        self.program: Program | None = None
        self._in_pyomo = functools.lru_cache(_KEPT_SOLVERS)(self._from_pyomo)
        refuse_if_too_large(problem, start, stop)
        with contextlib.suppress(NoMatrixFormError):
            graph = stage_graph(problem, start, stop)
            tree = unroll(dataclasses.replace(graph, risk=EXPECTATION))
            self._risk = problem.risk.over_tree(tree.parents, tree.probabilities)
            outputs = readout_outputs(tree, problem, start, stop)
            program = self._assemble(tree, outputs[1::2] if only_leaves else outputs)
            decided = [symbol for stage in problem.stages[start:stop] for symbol in stage.variables]
            if is_convex(program) and not any(s.integer for s in decided):
                self.program, self._shares = program, tree.shares[-self.readout.leaves :]

    def _assemble(self, tree: Tree, outputs: list[Outputs]) -> Program:
        """At the mean cost. If the risk differs from that, each node's own cost is kept too."""
        self._costs: NodeCosts | None = None
        if not len(self._risk.prices):
            return assemble(tree, outputs)
        costs = NodeCosts.of(tree)
        program = assemble(tree, [*outputs, costs.affine, costs.factors])
        first, last = np.cumsum([sum(len(own.offsets) for own in outputs), len(tree.parents)])
        own, affine, factors = (
            Outputs(program.outputs[rows], program.offsets[rows])
            for rows in (slice(first), slice(first, last), slice(last, None))
        )
        self._costs = NodeCosts(affine, factors, costs.owners)
        return dataclasses.replace(program, outputs=own.matrix, offsets=own.offsets)

    @functools.cached_property
    def effort(self) -> Effort:
        """Not found at once, since the step may have to be compiled for it.

        Without matrices, each fit costs a new Pyomo model, however quickly that is then solved.
        """
        empty = Approximation.of(Cuts.zero(self.size))
        return effort_for(np.inf if self.program is None else self.solver_for(empty).work)

    def solver_for(self, tail: Approximation) -> ParametricSolver:
        # Building a Pyomo model for each of hundreds of fits would take most of the time.
        found = self.as_matrices(tail)
        return self._in_pyomo(tail) if found is None else best_solver(found)

    def _from_pyomo(self, tail: Approximation) -> ParametricSolver:
        model = with_tail(self.problem, tail, self.stop)
        outputs, spans = self.readout.outputs(model, self.problem), spans_of(model, self.problem)
        root, has_risk = model.tree.nodes[0].state, bool(model.tree.risk_variables)
        # Only convex steps are asked how their move responds, for which a solver must know it.
        limits = NO_MOVES if self.program is None else self._anywhere
        own = ParametricModel(
            model, root, outputs, spans, use=Use.ROLLOUT, move_limits=limits, has_risk=has_risk
        )
        return best_solver(own, self.solver if self.program is None else None)

    def as_matrices(
        self, tail: Approximation, *, only_violation: bool = False
    ) -> ParametricProgram | None:
        """With a cost-to-go at each leaf, if the steps have matrices and it has an epigraph."""
        epigraphs = [(term.surrogate.epigraph(), term.weight) for term in tail.terms()]
        if self.program is None or any(epigraph is None for epigraph, _ in epigraphs):
            return None
        program = self._ended(epigraphs, tail.domain, tail.quadratic, only_violation)  # type: ignore[arg-type]
        has_risk = self._costs is not None and not only_violation
        return ParametricProgram(
            program, use=Use.ROLLOUT, move_limits=self._anywhere, has_risk=has_risk
        )

    def open_ended(self, *, only_violation: bool) -> tuple[Program, np.ndarray]:
        """With a variable for each leaf's value, which no cut holds up yet; and their columns."""
        assert self.program is not None
        no_cuts, nothing = Cuts.zero(self.size, 0), Quadratic.zero(self.size)
        program = self._ended([(no_cuts.epigraph(), 1.0)], no_cuts, nothing, only_violation)
        return program, self.program.unknowns + np.arange(len(self._shares))

    def _ended(
        self,
        epigraphs: list[tuple[Epigraph, float]],
        domain: Cuts,
        quadratic: Quadratic,
        only_violation: bool,
    ) -> Program:
        assert self.program is not None
        program = self.program.minimising_output(self.moves) if only_violation else self.program
        for epigraph, weight in epigraphs:
            program = self._with_epigraph(program, epigraph, weight)
        rows, upper = self._at_leaves(program, domain.slopes, domain.intercepts)
        program = program.with_rows(rows, np.full(len(upper), -np.inf), upper)
        if self._costs is None or only_violation:
            return self._with_quadratic(program, quadratic)
        costs = self._with_tails(
            self._costs.widened(self.program, program), program, epigraphs, quadratic
        )
        return with_risk(program, costs, self._risk, self.problem.units.cost)

    def _with_tails(
        self,
        costs: NodeCosts,
        program: Program,
        epigraphs: list[tuple[Epigraph, float]],
        quadratic: Quadratic,
    ) -> NodeCosts:
        """The nodes' costs, with the cost-to-go at each leaf."""
        assert self.program is not None
        (reads, shifts), first = self.leaf_states(program), self.program.unknowns
        leaves = len(self._shares)

        def each(matrix: np.ndarray) -> sparse.csr_matrix:
            return sparse.kron(sparse.eye(leaves), np.atleast_2d(matrix), format="csr")

        slopes, root = each(quadratic.linear), each(square_root(quadratic.matrix))
        squares = Outputs(root @ reads, root @ shifts)
        costs = costs.with_leaves(slopes @ reads, slopes @ shifts + quadratic.constant, squares)
        for epigraph, weight in epigraphs:
            own = sparse.eye(leaves * len(epigraph.prices), len(program.linear), first)
            roots = np.diag(np.sqrt(weight * epigraph.curvatures / 2))[epigraph.curvatures > 0]
            squares = Outputs(each(roots) @ own, np.zeros(leaves * len(roots)))
            costs = costs.with_leaves(
                each(weight * epigraph.prices) @ own, np.zeros(leaves), squares
            )
            first += own.shape[0]
        return costs

    def leaf_states(self, program: Program) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The arguments of the cost-to-go, leaf after leaf, as a matrix and an offset."""
        last = slice(-len(self._shares) * self.size, None)
        return program.outputs[last], program.offsets[last]

    def _at_leaves(
        self, program: Program, slopes: np.ndarray, intercepts: np.ndarray
    ) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The rows and upper limits of ``slopes @ x + intercepts <= 0`` at every leaf."""
        (reads, shifts), leaves = self.leaf_states(program), len(self._shares)
        each = sparse.kron(sparse.eye(leaves), slopes, format="csr")
        return each @ reads, -np.tile(intercepts, leaves) - each @ shifts

    def _with_epigraph(self, program: Program, epigraph: Epigraph, weight: float) -> Program:
        first, leaves, weights = program.unknowns, len(self._shares), weight * self._shares
        program = program.with_unknowns(
            np.kron(weights, epigraph.prices), floor=np.tile(epigraph.floor, leaves)
        )
        own = sparse.eye(program.unknowns - first, len(program.linear), first, format="csr")
        rows, upper = self._at_leaves(program, epigraph.slopes, epigraph.intercepts)
        rows = rows + sparse.kron(sparse.eye(leaves), epigraph.coupling, format="csr") @ own
        upper[np.repeat(self._shares == 0, len(epigraph.intercepts))] = np.inf
        if epigraph.curvatures.any():
            curvature = own.T @ sparse.diags(np.kron(weights, epigraph.curvatures)) @ own
            program = dataclasses.replace(program, hessian=(program.hessian + curvature).tocsr())
        return program.with_rows(rows, np.full(len(upper), -np.inf), upper)

    def _with_quadratic(self, program: Program, quadratic: Quadratic) -> Program:
        reads, shifts = self.leaf_states(program)
        points = shifts.reshape(len(self._shares), -1)
        curvature = sparse.kron(sparse.diags(2 * self._shares), quadratic.matrix)
        slopes = (self._shares[:, None] * quadratic.gradient(points)).ravel() @ reads
        return dataclasses.replace(
            program,
            hessian=(program.hessian + reads.T @ curvature @ reads).tocsr(),
            linear=program.linear + slopes,
            constant=program.constant + float(self._shares @ quadratic(points)),
        )

    def plan(self, solver: ParametricSolver, starts: np.ndarray) -> Plans:
        return self.plan_by(functools.partial(answer, solver), starts)

    def plan_by(self, solve: Callable[[Queries, int], Answers], starts: np.ndarray) -> Plans:
        """``solve`` is told how many outputs to report after the first."""
        starts, copies = np.unique(starts, axis=0, return_inverse=True)
        answers = solve(Queries.at(starts), self.readout.size - 1)
        is_solved = np.where(np.isfinite(answers.costs), 1.0, np.nan)
        found = self.readout.plan(
            is_solved[:, None] * np.column_stack([answers.violations, answers.moves])
        )
        plans = Plans(
            is_solved * answers.costs, found.move, found.violation, found.successors, found.leaves
        )
        return plans[copies.ravel()]

    def advance(
        self, solver: ParametricSolver, starts: np.ndarray, rng: np.random.Generator | None
    ) -> np.ndarray:
        """The starts one step later, or NaN where there is no move.

        Each takes a branch that is drawn by its weight, or without ``rng`` the mean of them all.
        """
        following, states = np.full(starts.shape, np.nan), len(self.problem.state_names)
        if len(starts):
            plans, weights = self.plan(solver, starts), self.branch_weights
            branches = None
            if rng is None:
                following[:, :states] = np.average(plans.successors, axis=1, weights=weights)
            else:
                branches = draw_branches(rng, weights, len(starts))
                following[:, :states] = plans.successors[np.arange(len(starts)), branches]
            for i in np.flatnonzero(np.isfinite(plans.costs) & (states < starts.shape[1])):
                following[i, states:] = next_parameters(self.problem, starts[i], plans.moves[i])
            self._disturb(starts, following, branches, rng)
        return following

    def _disturb(
        self,
        starts: np.ndarray,
        following: np.ndarray,
        branches: np.ndarray | None,
        rng: np.random.Generator | None,
    ) -> None:
        """Write what the controller is told of the disturbance one step later."""
        own, stage = self.problem.disturbance, self.problem.unseen(0)
        if not own.names or len(stage.branches.symbols) < len(own.series):
            return
        end = starts.shape[1] - len(self.problem.bias_names)
        places, values = slice(end - len(own.names), end), stage.branches.values
        told = starts[:, places].reshape(len(starts), -1, len(own.series))
        if rng is None or branches is None:
            drawn = np.tile(np.average(values, axis=0, weights=stage.weights), (len(starts), 1))
        else:
            drawn = values[
                draw_branches(rng, np.array(stage.weights), len(starts))
                if own.measured
                else branches
            ]
        past = told[:, : own.lags]
        following[:, places] = own.after(own.outcome(0, drawn, past), told, told.shape[1]).reshape(
            len(starts), -1
        )

    def responses(self, solver: ParametricSolver, starts: np.ndarray) -> np.ndarray | None:
        """For each start, the slopes of the move in a change of the cost-to-go's gradient."""
        at_leaves = np.kron(self.readout.probabilities, np.eye(self.size))
        before = self.readout.size - at_leaves.shape[1]
        return solver.responses(starts, np.pad(at_leaves, ((0, 0), (before, 0))))

    def plan_with(self, tail: Approximation, starts: np.ndarray) -> Plans:
        return self.plan(self.solver_for(tail), starts)
