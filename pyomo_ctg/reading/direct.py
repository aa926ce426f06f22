"""The clone of the user's model as one problem, with its initial data set to a state.

It is copied leaf by leaf, and knows nothing of time or stages. Of the reading it takes only what
holds each state, and the limits on what is measured.
"""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, SolveError
from pyomo_ctg.multistage.absolute import without_abs
from pyomo_ctg.multistage.expressions import additive_terms, is_number, substitute
from pyomo_ctg.multistage.stage import NO_LIMIT, Role, Row, Stage, Symbol, SymbolTable
from pyomo_ctg.reading.flat import INITIAL_CONDITION, MEASURED
from pyomo_ctg.reading.passes.check import complete
from pyomo_ctg.reading.reader import Reading
from pyomo_ctg.reading.source import is_component, sole_objective
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.types import Component, Expression

Point = dict[Symbol, float]
_HOLDS = 1e-4  # of a constraint's largest term, or of how far its value moves


def holders_of(reading: Reading, state: Symbol) -> list[Symbol]:
    """The symbols of the user's scalars that are this state. A plain number has none."""
    meaning = reading.account.meanings.get(state, 0.0)
    return [s for s in (state, *reading.staged.table.inside(meaning)) if s.kind]


class DirectModel:
    """``solved`` gives the measured state and the parameters, and the stages' plan from there."""

    def __init__(self, reading: Reading, solved: Point) -> None:
        staged, account, model = reading.staged, reading.account, reading.original.request.model
        self._reading, self._table, self._solved = reading, SymbolTable(), solved
        self._plan = plan = _whole_plan(reading, solved)
        self._symbols = {id(m): staged.table.symbols[n] for m, n in reading.original.members}
        self._copies: dict[int, Symbol] = {}
        self._read_as: dict[Symbol, Symbol] = {}  # of each copy
        self._pending: list[Component] = []
        self._given = {s: plan[s] for s in staged.stages[0].incoming if s.is_data}
        self._given_in: dict[str, Point] = {}
        for state in staged.stages[0].incoming[: len(staged.state_names)]:
            values = dict.fromkeys(holders_of(reading, state), plan[state])
            rows = account.holders[state].rows
            self._given |= values if rows is None else {}
            for name in rows or ():
                self._given_in.setdefault(name, {}).update(values)

        self.rows: list[Row] = []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            self._add(constraint.name, *constraint.to_bounded_expression())
        self.cost = staged.sense * self._copy(sole_objective(model).expr)
        while self._pending:
            variable = self._pending.pop()
            copy = self._copies[id(variable)]
            if account.set_aside.get(copy.bounds_name) != MEASURED:
                copy.lower = self._number(variable.lower, -np.inf)
                copy.upper = self._number(variable.upper, np.inf)

    def _copy(self, expression: Expression, owner: str = "") -> Expression:
        given, own = self._given, self._given_in.get(owner, {})

        def replace(leaf: Expression) -> Expression:
            symbol = self._symbols.get(id(leaf))
            if symbol in own or symbol in given:
                return own[symbol] if symbol in own else given[symbol]
            if not is_component(leaf) or (leaf.is_fixed() and not self._is_freed(leaf, symbol)):
                return pyo.value(leaf)
            return self._variable(leaf, self._symbols[id(leaf)]).placeholder

        return substitute(expression, replace)

    def _is_freed(self, leaf: Component, symbol: Symbol | None) -> bool:
        if symbol is None or symbol.is_data:
            return False
        reason = self._reading.account.set_aside.get(symbol.fixing_name)
        return reason == INITIAL_CONDITION or leaf.value is None

    def _variable(self, leaf: Component, read_as: Symbol) -> Symbol:
        if id(leaf) not in self._copies:
            copy = Symbol(leaf.name, (), Role.OTHER, read_as.series, value=self._plan[read_as])
            copy.integer = not leaf.is_continuous()
            self._copies[id(leaf)], self._read_as[copy] = self._table.add(copy), read_as
            self._pending.append(leaf)
        return self._copies[id(leaf)]

    def _number(self, side: Expression, default: float, owner: str = "") -> float:
        copy = default if side is None else self._copy(side, owner)
        return copy if is_number(copy) else self._table.evaluate(copy, self._start())

    def _add(self, name: str, lower: Expression, body: Expression, upper: Expression) -> None:
        if self._reading.account.set_aside.get(name) not in (INITIAL_CONDITION, MEASURED):
            low, high = self._number(lower, -np.inf, name), self._number(upper, np.inf, name)
            body = self._copy(body, name)
            if lower is upper:  # that side may be a fixed variable that has given way
                body, low, high = body - self._copy(upper, name), 0.0, 0.0
            self.rows.append(Row(name, (), body, self._table.inside(body), low, high))

    def _start(self) -> Point:
        return {symbol: symbol.value or 0.0 for symbol in self._table.symbols}

    def cost_of_plan(self) -> tuple[float, float]:
        """As minimised, and the sum of the sizes of its terms."""
        return self._value(self.cost, self._start())

    def _value(self, expression: Expression, point: Point) -> tuple[float, float]:
        terms = [self._table.evaluate(term, point) for term in additive_terms(expression)]
        return sum(terms), sum(map(abs, terms))

    def broken_by_plan(self) -> list[str]:
        point, spans = self._start(), self._reading.staged.units.spans
        bounds = [
            Row(s.bounds_name, (), s.placeholder, [s], s.lower, s.upper)
            for s, read_as in self._read_as.items()
            if read_as in self._solved
        ]
        found = []
        # The plan has no value for what a row defines that was set aside.
        for row in (r for r in self.rows + bounds if r.name not in self._reading.account.set_aside):
            value, size = self._value(row.body, point)
            if (excess := max(row.lower - value, value - row.upper)) > _HOLDS * size:
                slopes = self._table.gradient(row.body, point)
                reach = sum(abs(a) * spans.get(s.series, (0, 0))[1] for s, a in slopes.items())
                found += [row.name] * (excess > _HOLDS * reach)
        return found

    def solve(self) -> tuple[Point, float] | None:
        """The optimum, in the symbols of the reading, and its cost. There are no slacks."""
        whole = Stage(variables=list(self._table.symbols), rows=self.rows, cost=self.cost)
        whole, meanings = without_abs(whole, 0, self._table, {})
        start, model = complete(self._table, self._start(), meanings), pyo.ConcreteModel()
        model.v, model.rows = pyo.Var(range(len(whole.variables))), pyo.ConstraintList()
        values = dict(zip(whole.variables, model.v.values()))
        for symbol, variable in values.items():
            variable.set_value(np.nan_to_num(start[symbol]).item())
            variable.domain = pyo.Integers if symbol.integer else pyo.Reals
            variable.bounds = _limits(symbol.lower, symbol.upper)
        for row in whole.rows:
            body, (lower, upper) = self._table.fill(row.body, values), _limits(row.lower, row.upper)
            if not is_number(body) and (lower, upper) != (None, None):
                model.rows.add((body, lower) if row.is_equality else (lower, body, upper))
        model.objective = pyo.Objective(expr=self._table.fill(whole.cost, values))
        ranges = self._reading.staged.typical()
        spans = [(v, *ranges[s.series]) for s, v in values.items() if s.series in ranges]
        try:
            problem = ParametricModel(model, [], list(values.values()), spans, use=Use.ONCE)
            solution = best_solver(problem).solve(np.zeros(0))
        except (SolveError, ModelError):
            return None
        found = dict(zip(values, solution.outputs.tolist()))
        optimum = {read_as: found[symbol] for symbol, read_as in self._read_as.items()}
        return self._plan | optimum, self._table.evaluate(self.cost, found)


def _limits(lower: float, upper: float) -> tuple[float | None, float | None]:
    return lower if lower > -NO_LIMIT else None, upper if upper < NO_LIMIT else None


def _whole_plan(reading: Reading, solved: Point) -> Point:
    """A plan of the stages, with values for all that the model has besides."""
    staged, meanings = reading.staged, reading.account.meanings
    point = {symbol: symbol.value or 0.0 for symbol in staged.table.symbols} | solved
    for state in staged.stages[0].incoming[: len(staged.state_names)]:
        point |= dict.fromkeys(holders_of(reading, state), point[state])
    return complete(staged.table, point, {s: e for s, e in meanings.items() if s not in solved})
