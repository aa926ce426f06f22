"""The first step of a Problem, used as the plant of a simulation."""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pyomo_ctg.errors import SolveError, warn
from pyomo_ctg.multistage.absolute import data_ranges, without_abs
from pyomo_ctg.multistage.expressions import degree, leaves
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Branches, Role, Row, Stage, Symbol
from pyomo_ctg.multistage.structure import determine, incidence, solution_order
from pyomo_ctg.multistage.tree import first_moves, partial_model, spans_of
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.select import best_solver


@dataclass(frozen=True)
class Transition:
    state: np.ndarray
    cost: float  # in the user's sense
    broken: dict[str, float]  # by how much, for each limit
    values: dict[Symbol, float]  # of all that the step knew or found

    @property
    def violation(self) -> float:
        return sum(self.broken.values())


class Plant:
    """Gives the transition for a state, a move and a branch.

    A plant obeys its equations but not its limits. States that the move leaves open, because they
    are chosen after the outcome, are taken from the controller's plan. A plant that ``is_told`` its
    outcome has one branch, and takes a branch's values as its last arguments.
    """

    def __init__(
        self, problem: StagedModel, *, is_told: bool = False, has_tail: bool = False
    ) -> None:
        stage, count = problem.stages[0].as_written, len(problem.state_names)
        self.branches, self.told = len(stage.branches), stage.branches.symbols if is_told else ()
        if is_told:
            stage = dataclasses.replace(stage, branches=Branches(), weights=[1.0])
        # A row that carries a budget is for the tail, which most plants do not have.
        rows, corrections = [row for row in stage.rows if has_tail or not row.carries], []
        for number, delay in enumerate(problem.loop.delays):
            symbol = Symbol(
                "correction", (("correction", (number,)),), Role.PARAMETER, "", value=0.0
            )
            corrections.append(problem.table.add(symbol))
            rows = [_shifted(row, symbol) if row.name == delay.row else row for row in rows]
        self._stage = dataclasses.replace(
            stage,
            incoming=[*stage.incoming, *corrections, *self.told],
            rows=rows,
            cost=problem.loop.cost,
        )
        self.delays = problem.loop.delays
        self._problem, self._successors = problem, stage.outgoing[:count]
        self._given = {*stage.incoming, *problem.moves}
        self._conditions = self._end_conditions(rows) if has_tail else []
        rows = [row for row in rows if row not in self._conditions]
        self._stage = dataclasses.replace(self._stage, rows=rows)
        self._known = self._determined(rows, self._given)
        self.open = [i for i, symbol in enumerate(self._successors) if symbol not in self._known]
        self._branch = functools.cache(self._new_branch)

    def advance(
        self, arguments: np.ndarray, move: np.ndarray, branch: int, planned: np.ndarray
    ) -> Transition:
        """``arguments`` are the state, the parameters, and a correction for each delay."""
        own = self._branch(branch % len(self._stage.branches), is_led=False)
        return own.transition(own.solve(np.concatenate([arguments, move, planned])))

    def account(
        self, arguments: np.ndarray, move: np.ndarray, branch: int, reached: np.ndarray
    ) -> Transition:
        """The same for a step that something else took, to the state ``reached``."""
        own = self._branch(branch % len(self._stage.branches), is_led=True)
        try:
            return own.transition(own.solve(np.concatenate([arguments, move, reached])))
        except SolveError:
            warn(
                "The model's equations have no solution at the state that the plant reached. So in "
                "the cost and the violation, other variables are those of the model's own step."
            )
        values = self.advance(arguments, move, branch, reached[self.open]).values
        return own.transition(values | dict(zip(self._successors, reached.tolist())))

    def with_values(self, result: Transition, values: dict[Symbol, float]) -> Transition:
        """The same step with what was decided elsewhere, such as a capacity, and its cost."""
        values, problem = result.values | values, self._problem
        cost = problem.sense * problem.table.evaluate(self._stage.cost, values)
        return dataclasses.replace(result, cost=cost, values=values)

    def _determined(self, rows: list[Row], given: set[Symbol]) -> set[Symbol]:
        unknowns = [symbol for symbol in self._stage.variables if symbol not in given]
        return given | determine([row for row in rows if row.is_equality], unknowns).determined

    def _end_conditions(self, rows: list[Row]) -> list[Row]:
        """Equations that only say where a horizon must end. To a plant they are limits."""
        found: list[Row] = []
        for row in (row for row in rows if row.is_equality):
            own = set(row.unknowns)
            if own <= self._given or own <= set(self._successors):
                others = [other for other in rows if other is not row and other not in found]
                found += [row] * (own <= self._determined(others, self._given))
        return found

    def _new_branch(self, number: int, *, is_led: bool) -> _Branch:
        """One that ``is_led`` is told its next state."""
        rows, known, chosen = self._stage.rows, self._known, self.open
        if is_led:
            motion = self._motion()
            rows, chosen = [r for r in rows if r not in motion], list(range(len(self._successors)))
            known = self._determined(rows, self._given | set(self._successors))
        limits = [row for row in rows if not row.is_equality and known.issuperset(row.unknowns)]
        stage = dataclasses.replace(
            self._stage,
            rows=[row for row in rows if row not in limits],
            branches=self._stage.branches.only(number),
            weights=[1.0],
        )
        relaxed = self._known | set(self._successors) if is_led else known
        return _Branch(self._problem, stage, limits + self._conditions, relaxed, chosen)

    def _motion(self) -> set[Row]:
        """The equations that say where the states go, and not what follows from them.

        Where one is solved together with others, as in an implicit step, it is the one that looks
        back at the step's start.
        """
        equations, found = [row for row in self._stage.rows if row.is_equality], set()
        unknowns = [symbol for symbol in self._stage.variables if symbol not in self._given]
        for rows, symbols in solution_order(equations, unknowns):
            others = [symbol for symbol in symbols if symbol not in self._successors]
            if len(others) < len(symbols):
                looks_back = [any(s.step < 0 for s in row.unknowns) for row in rows]
                weights = sparse.diags(1.0 + np.array(looks_back)) @ incidence(rows, others)
                kept = min_weight_full_bipartite_matching(weights)[0] if others else []
                found |= {row for i, row in enumerate(rows) if i not in kept}
        return found


def _shifted(row: Row, symbol: Symbol) -> Row:
    return dataclasses.replace(
        row, body=row.body + symbol.placeholder, symbols=[*row.symbols, symbol]
    )


class _Branch:
    def __init__(
        self,
        problem: StagedModel,
        stage: Stage,
        limits: list[Row],
        known: set[Symbol],
        chosen: list[int],
    ) -> None:
        self.table, self.stage, self.sense = problem.table, stage, problem.sense
        self.successors = stage.outgoing[: len(problem.state_names)]
        self.limits = [
            (row.variable.series if row.variable else row.family, row.body, row.lower, row.upper)
            for row in limits
        ]
        decides = any(
            not (s in known or s.is_data or s in self.successors)
            for s in self.table.inside(stage.cost)
        )
        solved = dataclasses.replace(stage, cost=stage.cost if decides else 0.0)
        solved, _ = without_abs(
            solved, 0, self.table, data_ranges(problem.stages[:1], problem.parameter_region)
        )
        model = partial_model(problem.with_stages([solved, Stage(incoming=stage.outgoing)]), stop=1)
        copies: dict[Symbol, VarData] = {
            s: model.tree.copies[s.number][0] for s in stage.incoming + stage.variables
        }
        is_linear = all(degree(row.body) <= 1 for row in stage.rows)
        for symbol in stage.variables:
            # In a nonlinear model other bounds keep the equations in their domain.
            if symbol.role is Role.STATE or (
                symbol in known and (is_linear or symbol.role is Role.INPUT)
            ):
                copies[symbol].domain, copies[symbol].bounds = pyo.Reals, (None, None)
            if symbol.role is Role.STATE:
                self.limits.append((symbol.series, symbol.placeholder, symbol.lower, symbol.upper))
        arguments = [*model.tree.nodes[0].state, *first_moves(model, problem)]
        arguments += [copies[self.successors[i]] for i in chosen]
        for variable in arguments:
            variable.fix(variable.value or 0.0, skip_validation=True)
        rows = [row.body for row in model.component_data_objects(pyo.Constraint)]
        present = {
            id(leaf) for part in (model.objective.expr, *rows, *arguments) for leaf in leaves(part)
        }
        self.outputs = [symbol for symbol, copy in copies.items() if id(copy) in present]
        self.resting = {
            s: float(np.clip(s.value or 0.0, s.lower, s.upper)) for s in copies
        } | stage.branches[0]
        outputs = [copies[symbol] for symbol in self.outputs]
        self.solver = best_solver(
            ParametricModel(model, arguments, outputs, spans_of(model, problem))
        )

    def solve(self, arguments: np.ndarray) -> dict[Symbol, float]:
        found = dict(zip(self.outputs, self.solver.solve(arguments).outputs.tolist()))
        # What came in is kept as it is, since the solver's units round it.
        return self.resting | found | dict(zip(self.stage.arguments, arguments.tolist()))

    def transition(self, values: dict[Symbol, float]) -> Transition:
        broken: dict[str, float] = defaultdict(float)
        for name, body, lower, upper in self.limits:
            if (lower, upper) != (-np.inf, np.inf):
                value = self.table.evaluate(body, values)
                broken[name] += max(lower - value, value - upper, 0.0)
        state = np.array([values[symbol] for symbol in self.successors])
        return Transition(
            state, self.sense * self.table.evaluate(self.stage.cost, values), broken, values
        )
