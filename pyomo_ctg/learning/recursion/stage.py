"""One stage, solved against the cuts of the next."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.errors import InfeasibleError, SolveError
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.queries import Answers, Queries, answer
from pyomo_ctg.learning.recursion.linear import LinearEnd
from pyomo_ctg.multistage.editing import renamed
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION, RiskMeasure
from pyomo_ctg.multistage.stage import Branches, Role, Stage
from pyomo_ctg.solvers.base import ParametricSolver, Solution, Solutions
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.surrogates.approximation import Approximation


class StageProblem:
    """Where nothing is decided before the outcome, each outcome is solved by itself.

    The outputs of its solvers are the violation, and then each branch's successor.
    """

    def __init__(self, problem: StagedModel, step: int, *, only_violation: bool = False) -> None:
        stage, following = problem.stages[step : step + 2]
        self.weights, self.size = np.array(stage.weights), len(following.arguments)
        self._risk = EXPECTATION if only_violation else problem.risk
        self._outcomes: np.ndarray | None = None

        def alone(own: Stage) -> Lookahead:
            return Lookahead(problem.with_stages([own, following]), 0, 1, only_leaves=True)

        lookaheads: list[Lookahead] = []
        if len(stage.branches) > 1 and not any(map(stage.is_shared, stage.variables)):
            lookaheads = [alone(_with_outcome_last(problem, stage))]
            self._outcomes = stage.branches.values
            if not _is_linear(lookaheads[0]) and problem.convexity(0).name == "LP":
                # The outcome multiplies a variable, so each has an LP of its own.
                branches = (stage.branches.only(number) for number in range(len(self.weights)))
                lookaheads = [
                    alone(dataclasses.replace(stage, branches=b, weights=[1.0])) for b in branches
                ]
                self._outcomes = self._outcomes[:, :0]
        if not lookaheads or lookaheads[0].program is None:
            lookaheads, self._outcomes = [alone(stage)], None
        self.is_convex = lookaheads[0].program is not None
        self.is_linear = all(map(_is_linear, lookaheads))
        kind = LinearEnd if self.is_linear else _GeneralEnd
        self._ends = [kind(own, only_violation=only_violation) for own in lookaheads]
        self.outputs = len(self.weights) * self.size  # after the violation

    def solver(self, tail: Approximation) -> ParametricSolver:
        solvers = [end.solver(tail) for end in self._ends]
        if self._outcomes is None:
            return solvers[0]
        return ByOutcome(solvers, self._outcomes, self.weights, self._risk, self.size)

    def successors(self, answers: Answers, branches: np.ndarray) -> np.ndarray:
        """On one branch for each answer, or NaN where there is no optimum."""
        leaves = answers.moves.reshape(len(answers), len(self.weights), self.size)
        own = leaves[np.arange(len(answers)), branches]
        return np.where(np.isfinite(answers.costs)[:, None], own, np.nan)

    def follow(
        self, solver: ParametricSolver, points: np.ndarray, branches: np.ndarray
    ) -> np.ndarray:
        """The same without the costs, for which the other outcomes need no solve."""
        if isinstance(solver, ByOutcome):
            found = solver.each(points, branches)
            return np.where(np.isfinite(found.costs)[:, None], found.moves, np.nan)
        return self.successors(answer(solver, Queries.at(points), self.outputs), branches)


def _is_linear(lookahead: Lookahead) -> bool:
    return lookahead.program is not None and lookahead.program.is_linear


def _with_outcome_last(problem: StagedModel, stage: Stage) -> Stage:
    """Without branches, and with the values of one as further arguments."""
    table = problem.table
    given = {
        s: table.add(dataclasses.replace(s, role=Role.PARAMETER)) for s in stage.branches.symbols
    }
    own = renamed(stage, table, given)
    incoming = [*own.incoming, *given.values()]
    return dataclasses.replace(own, incoming=incoming, branches=Branches(), weights=[1.0])


class _GeneralEnd:
    def __init__(self, lookahead: Lookahead, *, only_violation: bool) -> None:
        self._lookahead, self._only_violation = lookahead, only_violation

    def solver(self, tail: Approximation) -> ParametricSolver:
        found = self._lookahead.as_matrices(tail, only_violation=self._only_violation)
        assert found is not None  # the recursion takes only convex stages, and makes only cuts
        return best_solver(found)


class ByOutcome(ParametricSolver):
    """Combines the solves of each outcome. There is one solver for all of them, or one each."""

    name = "by outcome"

    def __init__(
        self,
        solvers: Sequence[ParametricSolver],
        outcomes: np.ndarray,
        weights: np.ndarray,
        risk: RiskMeasure,
        size: int,
    ) -> None:
        self._solvers, self._outcomes, self._weights = solvers, outcomes, weights
        self._risk, self._size, self.work = risk, size, len(weights) * solvers[0].work
        self._order = np.argsort(outcomes.sum(axis=1), kind="stable")  # like after like

    def each(self, points: np.ndarray, branches: np.ndarray) -> Answers:
        """Each point under its own branch."""
        queries = Queries.at(np.hstack([points, self._outcomes[branches]]))
        if len(self._solvers) == 1:
            return answer(self._solvers[0], queries, self._size)
        found = Answers.failed(queries, self._size)
        for branch in np.unique(branches):
            own = branches == branch
            found = found.with_rows(own, answer(self._solvers[branch], queries[own], self._size))
        return found

    def _all(self, points: np.ndarray) -> list[np.ndarray]:
        """The costs, violations, successors and gradients, by point and branch."""
        count, order = len(points), self._order
        found = self.each(np.repeat(points, len(order), axis=0), np.tile(order, count))
        parts = found.costs, found.violations, found.moves, found.gradients[:, : points.shape[1]]
        return [
            own.reshape(count, len(order), *own.shape[1:])[:, np.argsort(order)] for own in parts
        ]

    def _combined(
        self,
        costs: np.ndarray,
        violations: np.ndarray,
        successors: np.ndarray,
        gradients: np.ndarray,
    ) -> Solutions:
        costs = np.where(np.isfinite(costs), costs, np.nan)
        weights = self._risk.weights(costs, self._weights)
        outputs = np.column_stack([violations @ self._weights, successors.reshape(len(costs), -1)])
        return Solutions(
            np.sum(weights * costs, axis=1), outputs, np.einsum("pb,pbi->pi", weights, gradients)
        )

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        return self._combined(*self._all(arguments)) if len(arguments) else None

    def solve(self, arguments: np.ndarray) -> Solution:
        costs, violations, _, gradients = parts = self._all(arguments[None])
        if np.isinf(costs).any():
            worst = np.where(np.isinf(costs[0]), violations[0], -np.inf).argmax()
            raise InfeasibleError.naming("of a stage", violations[0, worst], gradients[0, worst])
        if np.isnan(costs).any():
            raise SolveError("A stage could not be solved for one of its outcomes.")
        found = self._combined(*parts)
        return Solution(float(found.costs[0]), found.outputs[0], found.gradients[0])
