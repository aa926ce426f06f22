"""The first step of a Problem, used as the plant of a simulation."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.blocks.models import partial_model
from pyomo_ctg.control.interface import best_solver, first_moves, spans_of
from pyomo_ctg.problem.expressions import Expression, additive_terms, degree, leaves
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.problem.stage import Role, Row, Stage, Symbol
from pyomo_ctg.problem.structure import determine


class Plant:
    """Gives the next state, the cost and the violation for a state, a move and a branch.

    A plant obeys its equations but not its limits. States that the move leaves open, because they
    are chosen after the outcome, are taken from the controller's plan.
    """

    def __init__(self, problem: Problem) -> None:
        stage, count = problem._stages[0], len(problem.state_names)
        given = {*stage.incoming, *problem._moves}
        equations = [row for row in stage.rows if row.is_equality]
        known = (
            given | determine(equations, [s for s in stage.variables if s not in given]).determined
        )
        self.open = [i for i, symbol in enumerate(stage.outgoing[:count]) if symbol not in known]
        self.weights = np.array(stage.weights)
        self._problem, self._known = problem, known
        self._branches: dict[int, _Branch] = {}

    def advance(
        self, arguments: np.ndarray, move: np.ndarray, branch: int, planned: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        if branch not in self._branches:
            self._branches[branch] = _Branch(self._problem, branch, self._known, self.open)
        return self._branches[branch].advance(np.concatenate([arguments, move, planned]))


class _Branch:
    def __init__(
        self, problem: Problem, branch: int, known: set[Symbol], chosen: list[int]
    ) -> None:
        stage = problem._stages[0]
        limits = [
            row for row in stage.rows if not row.is_equality and known.issuperset(row.unknowns)
        ]
        twin = copy.copy(problem)
        own = dataclasses.replace(
            stage,
            rows=[row for row in stage.rows if row not in limits and not _only_carries(row)],
            cost=_running_cost(problem),
            branches=[stage.branches[branch]],
            weights=[1.0],
        )
        twin._stages = [own, Stage(incoming=stage.outgoing)]
        self.model = model = partial_model(twin, stop=1)
        root, child = model.tree.nodes
        values = dict(zip(stage.incoming, root.state)) | own.branches[0]
        values |= {symbol: model.tree._copies[symbol.number][0] for symbol in stage.variables}
        self.limits = [
            (problem._table.fill(row.body, values), row.lower, row.upper) for row in limits
        ]
        self.successor, self.sense = child.state[: len(problem.state_names)], problem._sense
        is_linear = all(degree(row.body) <= 1 for row in own.rows)
        for symbol in stage.variables:
            # In a nonlinear model other bounds keep the equations in their domain.
            if symbol.role is not Role.OTHER or (symbol in known and is_linear):
                variable: Any = values[symbol]
                if symbol.role is Role.STATE:
                    self.limits.append((variable, symbol.lower, symbol.upper))
                if symbol in known or symbol.role is Role.STATE:
                    variable.domain, variable.bounds = pyo.Reals, (None, None)
        self.arguments = [*root.state, *first_moves(model, problem)]
        self.arguments += [self.successor[i] for i in chosen]
        for variable in self.arguments:
            variable.fix(variable.value or 0.0, skip_validation=True)
        self.cost = model.tree.cost.expr
        decides = any(not leaf.fixed for leaf in leaves(self.cost))
        decides &= not known.issuperset(stage.variables)
        model.objective = pyo.Objective(expr=self.cost if decides else 0.0)
        read = [self.cost, *self.successor, *(body for body, _, _ in self.limits)]
        self.outputs = list({id(leaf): leaf for part in read for leaf in leaves(part)}.values())
        self.solver, _ = best_solver(model, self.arguments, self.outputs, spans_of(model, problem))

    def advance(self, arguments: np.ndarray) -> tuple[np.ndarray, float, float]:
        for variable, value in zip(self.outputs, self.solver.solve(arguments).outputs.tolist()):
            variable.set_value(value, skip_validation=True)
        violation = 0.0
        for body, lower, upper in self.limits:
            value = pyo.value(body)
            violation += max(lower - value, value - upper, 0.0)
        state = np.array([variable.value for variable in self.successor])
        return state, self.sense * pyo.value(self.cost), violation


def _only_carries(row: Row) -> bool:
    """Whether a row only passes a budget on to the tail, which a plant does not have."""
    return row.family.endswith("_carry")


def _running_cost(problem: Problem) -> Expression:
    """The first stage's cost. If it leaves the states out, add what they cost on arrival."""

    def on_states(stage: Stage) -> list[Any]:
        passed = set(stage.incoming)
        found = [(term, problem._table.inside(term)) for term in additive_terms(stage.cost)]
        return [term for term, symbols in found if symbols and passed.issuperset(symbols)]

    first, second = problem._stages[:2]
    return first.cost if on_states(first) else first.cost + sum(on_states(second))
