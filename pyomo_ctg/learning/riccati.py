"""The exact value of the tail without its inequalities, by a multistage Riccati recursion.

Each stage minimises its cost and the next stage's quadratic, first over the variables of each
branch and then over those that the branches share. A nonlinear stage is first expanded about the
setpoint. Everything is a matrix over ``[variables, 1]``, in units of order one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Row, Stage, Symbol
from pyomo_ctg.multistage.translation import hessian_at, jacobian_at
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.tolerances import NEGLIGIBLE, TINY
from pyomo_ctg.types import Expression

_RANK = 1e-10  # relative: an equation or a pull that is smaller is rounding
_NO_CURVATURE = 1e-13  # relative; it is set to zero, so that the matrix is semidefinite


@dataclass
class _Value:
    """``v @ cost @ v / 2`` where ``equations @ v == 0``."""

    cost: np.ndarray
    equations: np.ndarray
    is_bounded: bool = True  # False if some direction fell without limit, and was left at rest


def riccati(
    problem: StagedModel, setpoint: Mapping[int, float] | None = None
) -> list[tuple[Quadratic, bool]]:
    """For each stage, the quadratic in what enters it, and whether that is a lower bound.

    ``setpoint`` gives the value of each variable, by number, about which to expand.
    """
    frame = _Frame(problem, setpoint or {})
    found, following = [], _Value(np.zeros((1, 1)), np.zeros((0, 1)))
    for stage in problem.stages[:0:-1]:
        following = _step_back(frame, stage, following)
        found.append((_in_arguments(frame, stage, following.cost), following.is_bounded))
    return [(Quadratic.zero(len(problem.stages[0].incoming)), False), *found[::-1]]


def priced_riccati(problem: StagedModel, cut: int) -> Quadratic:
    """The quadratic at a cut, with the concave part that the parameters give it."""
    frame, following = _Frame(problem, {}), _Value(np.zeros((1, 1)), np.zeros((0, 1)))
    for stage in reversed(problem.stages[cut:]):
        following = _step_back(frame, stage, following)
    centre, units = np.array([(frame.centre(s), frame.unit(s)) for s in stage.arguments]).T
    change = np.eye(len(units) + 1)
    change[:-1] = np.column_stack([np.diag(1 / units), -centre / units])
    cost = change.T @ _without_implied(frame, stage, following.cost) @ change
    return Quadratic.convex_before(stage.parameter_count, cost)


def stage_weight(problem: StagedModel, cut: int) -> Quadratic:
    """What a stage charges for the state that enters it: the Q of an LQR."""
    frame, stage = _Frame(problem, {}), problem.stages[cut]
    values = frame.variables(stage.incoming) | stage.branches[0]
    values |= {symbol: frame.centre(symbol) for symbol in stage.variables}
    cost = problem.table.fill(stage.cost, values)
    return _in_arguments(frame, stage, frame.second_order(cost, stage.incoming))


def _in_arguments(frame: _Frame, stage: Stage, cost: np.ndarray) -> Quadratic:
    return frame.quadratic(stage.arguments, _without_implied(frame, stage, cost))


def _without_implied(frame: _Frame, stage: Stage, cost: np.ndarray) -> np.ndarray:
    """A cost in all that enters a stage, with what is implied taken from its equations."""
    if implied := stage.implied.variables:
        symbols = implied + stage.arguments
        places = [*map(symbols.index, stage.incoming), len(symbols)]
        wide = np.zeros((len(symbols) + 1, len(symbols) + 1))
        wide[np.ix_(places, places)] = cost
        equations = frame.equations(stage.implied.rows, frame.variables(symbols), symbols)
        cost = _minimise(_Value(wide, equations), len(implied)).cost
    return cost


def _step_back(frame: _Frame, stage: Stage, following: _Value) -> _Value:
    own = [symbol for symbol in stage.variables if not symbol.shared]
    shared = [symbol for symbol in stage.variables if symbol.shared]
    symbols = own + shared + stage.incoming
    place = {symbol: j for j, symbol in enumerate(symbols)}
    size = len(symbols) + 1 - len(own)
    total = _Value(np.zeros((size, size)), np.zeros((0, size)), following.is_bounded)
    for branch, weight in zip(stage.branches, stage.weights):
        values = frame.variables(symbols) | branch
        onward = np.zeros((len(stage.outgoing) + 1, len(symbols) + 1))
        onward[-1, -1] = 1.0
        for i, symbol in enumerate(stage.outgoing):
            if symbol in branch:
                onward[i, -1] = (branch[symbol] - frame.centre(symbol)) / frame.unit(symbol)
            else:
                onward[i, place[symbol]] = 1.0
        rows = frame.equations(stage.rows, values, symbols)
        cost = frame.second_order(frame.fill(stage.cost, values), symbols)
        value = _Value(
            cost + onward.T @ following.cost @ onward,
            np.vstack([rows, following.equations @ onward]),
        )
        _rest_slacks(frame, value, own + shared)
        value = _minimise(value, len(own))
        total.cost += weight * value.cost
        total.equations = np.vstack([total.equations, value.equations])
        total.is_bounded &= value.is_bounded
    return _minimise(total, len(shared))


def _rest_slacks(frame: _Frame, value: _Value, symbols: Sequence[Symbol]) -> None:
    """Put a variable that has only a price, such as the user's own slack, at its cheap bound."""
    for j, symbol in enumerate(symbols):
        price = value.cost[j, -1]
        bound = symbol.lower if price > 0 else symbol.upper
        is_coupled = np.delete(value.cost[j], [j, -1]).any() or value.equations[:, j].any()
        if price and np.isfinite(bound) and not is_coupled:
            rest = (bound - frame.centre(symbol)) / frame.unit(symbol)
            if (value.cost[j, j] * rest + price) * price > 0:
                value.cost[-1, -1] += (value.cost[j, j] * rest + 2 * price) * rest
                value.cost[j, :] = value.cost[:, j] = 0.0


def _minimise(value: _Value, count: int) -> _Value:
    """Minimise over the first ``count`` variables. Equations that they cannot meet are kept."""
    sizes = np.abs(value.equations[:, :-1]).max(axis=1, initial=0)
    equations = value.equations[sizes > _RANK] / sizes[sizes > _RANK, None]
    left, strengths, right = np.linalg.svd(equations[:, :count])
    rank = int(np.sum(strengths > _RANK))
    rest = left.T @ equations[:, count:]
    embed = np.eye(len(value.cost))[:, count:]
    embed[:count] = -right[:rank].T @ (rest[:rank] / strengths[:rank, None])
    free = np.zeros((len(value.cost), count - rank))
    free[:count] = right[rank:].T

    curvatures, directions = np.linalg.eigh(free.T @ value.cost @ free)
    pulls = (free @ directions).T @ value.cost @ embed
    is_curved = curvatures > NEGLIGIBLE * np.abs(value.cost[:-1, :-1]).max(initial=0) + TINY
    embed -= free @ directions[:, is_curved] @ (pulls[is_curved] / curvatures[is_curved, None])
    is_level = np.abs(pulls[~is_curved]).max(initial=0) <= _RANK * np.abs(value.cost[:-1]).max(
        initial=0
    )
    return _Value(embed.T @ value.cost @ embed, rest[rank:], bool(value.is_bounded and is_level))


def _finite(derivatives: np.ndarray) -> np.ndarray:
    """A root has no slope at zero. The quadratic is only a first guess, and does without it."""
    return np.where(np.isfinite(derivatives), derivatives, 0.0)


class _Frame:
    """The point about which stages are expanded, and the unit of each variable."""

    def __init__(self, problem: StagedModel, setpoint: Mapping[int, float]) -> None:
        self.fill, self.setpoint, self.ranges = problem.table.fill, setpoint, problem.units.spans
        self.scratch = pyo.Var(pyo.Any, dense=False)
        self.scratch.construct()

    def centre(self, symbol: Symbol) -> float:
        return self.setpoint.get(symbol.number, self.ranges.get(symbol.series, (0.0,))[0])

    def unit(self, symbol: Symbol) -> float:
        return self.ranges.get(symbol.series, (0.0, 1.0))[1]

    def variables(self, symbols: Sequence[Symbol]) -> dict[Symbol, Expression]:
        for symbol in symbols:
            self.scratch[symbol.number].value = self.centre(symbol)
        return {symbol: self.scratch[symbol.number] for symbol in symbols}

    def equations(
        self, rows: Sequence[Row], values: Mapping[Symbol, Expression], symbols: Sequence[Symbol]
    ) -> np.ndarray:
        residuals = [self.fill(row.body, values) - row.upper for row in rows if row.is_equality]
        matrix = self.first_order(residuals, symbols)
        sizes = np.abs(matrix[:, :-1]).max(axis=1, initial=0)
        return matrix[sizes > 0] / sizes[sizes > 0, None]

    def first_order(self, expressions: list[Expression], symbols: Sequence[Symbol]) -> np.ndarray:
        slopes = jacobian_at(expressions, [self.scratch[symbol.number] for symbol in symbols])
        values = [pyo.value(expression) for expression in expressions]
        return _finite(np.column_stack([slopes * [self.unit(s) for s in symbols], values]))

    def second_order(self, expression: Expression, symbols: Sequence[Symbol]) -> np.ndarray:
        units = np.array([self.unit(symbol) for symbol in symbols])
        matrix = np.zeros((len(symbols) + 1, len(symbols) + 1))
        if degree(expression) >= 2:
            variables = [self.scratch[symbol.number] for symbol in symbols]
            matrix[:-1, :-1] = _finite(hessian_at(expression, variables)) * np.outer(units, units)
        matrix[-1] = matrix[:, -1] = self.first_order([expression], symbols)[0]
        matrix[-1, -1] *= 2
        return (matrix + matrix.T) / 2

    def quadratic(self, symbols: Sequence[Symbol], cost: np.ndarray) -> Quadratic:
        """In the user's units, with any negative curvature left out."""
        centre, units = np.array([(self.centre(s), self.unit(s)) for s in symbols]).T
        curvatures, directions = np.linalg.eigh(cost[:-1, :-1])
        curvatures[curvatures < _NO_CURVATURE * np.abs(cost).max()] = 0.0
        directions[np.abs(np.diag(cost))[:-1] < _NO_CURVATURE * np.abs(cost).max()] = 0.0
        matrix = (directions * curvatures) @ directions.T / np.outer(units, units) / 2
        slope = cost[-1, :-1] / units
        constant = cost[-1, -1] / 2 - slope @ centre + centre @ matrix @ centre
        return Quadratic(matrix, slope - 2 * matrix @ centre, constant)
