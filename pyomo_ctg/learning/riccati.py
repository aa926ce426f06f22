"""The exact value of the tail without its inequalities, by a multistage Riccati recursion.

Each stage minimises its cost and the next stage's quadratic, first over the variables of each
branch and then over those that the branches share. A nonlinear stage is first expanded about the
setpoint. Everything is a matrix over ``[variables, 1]``, in units of order one.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.graph.building import step_near
from pyomo_ctg.graph.stages import Piece, StageGraph
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.programs.curvature import common_curvature
from pyomo_ctg.programs.nonlinear import NonlinearProgram
from pyomo_ctg.programs.products import times
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.tolerances import NEGLIGIBLE, TINY
from pyomo_ctg.types import Pair

_RANK = 1e-10  # relative: an equation or a slope that is smaller is rounding
_SETTLED = 1e-9  # relative: the change that a further lap of a cycle may make
_MOST_STEPS = 1000  # of all those laps
_NO_CURVATURE = 1e-13  # relative; it is set to zero, so that the matrix is semidefinite


@dataclass
class _Value:
    """``v @ cost @ v / 2`` where ``equations @ v == 0``."""

    cost: np.ndarray
    equations: np.ndarray
    is_bounded: bool = True  # False if some direction fell without limit, and was left at rest

    @classmethod
    def free(cls, cost: np.ndarray) -> _Value:
        return cls(cost, np.zeros((0, len(cost))))


def riccati(
    problem: StagedModel, setpoint: Mapping[int, float] | None = None
) -> list[tuple[Quadratic, bool]]:
    """For each stage, the quadratic in what enters it, and whether that is a lower bound.

    ``setpoint`` gives the value of each variable, by number, about which to expand.
    """
    frame = _Frame(problem, setpoint or {})
    found = [
        (frame.quadratic(problem.stages[k].arguments, value.cost), value.is_bounded)
        for k, value, _ in _backward(frame, 1, _after_a_lap(frame))
    ]
    return [(Quadratic.zero(len(problem.stages[0].incoming)), False), *found[::-1]]


def priced_riccati(problem: StagedModel, cut: int) -> Quadratic:
    """The quadratic at a cut, with the concave part that the parameters give it."""
    frame, stage = _Frame(problem, {}), problem.stages[cut]
    *_, (_, value, _) = _backward(frame, cut, None)
    centre, units = frame.scales(stage.arguments)
    change = np.eye(len(units) + 1)
    change[:-1] = np.column_stack([np.diag(1 / units), -centre / units])
    return Quadratic.convex_before(stage.parameter_count, change.T @ value.cost @ change)


def stage_weight(problem: StagedModel, cut: int) -> Quadratic:
    """What a stage charges for the state that enters it: the Q of an LQR."""
    frame, stage = _Frame(problem, {}), problem.stages[cut]
    graph, last = frame.step(cut), slice(-len(stage.incoming) - 1, None)
    edge = next(edge for edge in graph.nodes[0].edges if edge.probability)
    cost = frame.expand(edge.piece).cost[last, last]
    value = _through(frame, graph.entry, stage.incoming, _Value.free(cost))
    return frame.quadratic(stage.arguments, value.cost)


def _backward(
    frame: _Frame, first: int, end: _Value | None
) -> Iterator[tuple[int, _Value, _Value]]:
    """Each stage's number, its value in its arguments, and that in all that enters it.

    They run from the last stage to the ``first``. ``end`` stands in for the terminal cost.
    """
    stages, following = frame.problem.stages, _Value.free(np.zeros((1, 1)))
    for number in range(frame.problem.horizon, first - 1, -1):
        graph = frame.step(number)
        onward = stages[number + 1].incoming if number + 1 < len(stages) else []
        following = _step_back(frame, graph, onward, following)
        following, end = end or following, None
        value = _through(frame, graph.entry, stages[number].incoming, _Value.free(following.cost))
        yield number, _Value(value.cost, value.equations, following.is_bounded), following


def _after_a_lap(frame: _Frame) -> _Value | None:
    """For a cycle, the value that comes back to itself. It is a bound only if it has settled."""
    if (repeat := frame.problem.repeat) is None:
        return None
    end = _Value.free(np.zeros((len(frame.problem.stages[-1].incoming) + 1,) * 2))
    for _ in range(max(_MOST_STEPS // frame.problem.horizon, 2)):
        first = list(_backward(frame, 1, end))[-1][2]
        change = repeat * first.cost - end.cost
        end = _Value(end.cost + change, end.equations, first.is_bounded)
        if np.abs(change[:-1]).max() <= _SETTLED * np.abs(end.cost[:-1]).max():
            end.cost[-1, -1] += change[-1, -1] * repeat / (1 - repeat) if repeat < 1 else 0.0
            return _Value(end.cost, end.equations, end.is_bounded and repeat < 1)
    return _Value(end.cost, end.equations, is_bounded=False)


def _step_back(
    frame: _Frame, graph: StageGraph, onward: Sequence[Symbol], following: _Value
) -> _Value:
    node = graph.nodes[0]
    values = [_through(frame, edge.piece, onward, following) for edge in node.edges]
    costs, chances = np.array([value.cost for value in values]), [e.probability for e in node.edges]
    cost = np.tensordot(chances, costs, 1)
    if not graph.risk.is_neutral:
        # The risk is at least the mean, and is convex beyond the curvature of every branch.
        cost[:-1, :-1] = common_curvature(costs[np.array(chances) > 0][:, :-1, :-1])
    equations = np.vstack([value.equations for value in values])
    combined = _Value(cost, equations, all(value.is_bounded for value in values))
    return _through(frame, node.shared, node.shared.symbols, combined)


def _through(frame: _Frame, piece: Piece, outputs: Sequence[Symbol], following: _Value) -> _Value:
    """From a value in a piece's ``outputs`` to one in its arguments."""
    own, onward = frame.expand(piece), frame.onward(piece, outputs)
    value = _Value(
        own.cost + times(onward.T, following.cost, onward),
        np.vstack([own.equations, following.equations @ onward]),
        following.is_bounded,
    )
    count = piece.matrices.unknowns - piece.slacks
    _rest_slacks(frame, value, piece.symbols[:count])
    return _minimise(value, count)


def _rest_slacks(frame: _Frame, value: _Value, symbols: Sequence[Symbol]) -> None:
    """Put a variable that has only a price, such as the user's own slack, at its cheap bound."""
    for j, (symbol, centre, unit) in enumerate(zip(symbols, *frame.scales(symbols))):
        price = value.cost[j, -1]
        bound = symbol.lower if price > 0 else symbol.upper
        is_coupled = np.delete(value.cost[j], [j, -1]).any() or value.equations[:, j].any()
        if price and np.isfinite(bound) and not is_coupled:
            rest = (bound - centre) / unit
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
    slopes = (free @ directions).T @ value.cost @ embed
    is_curved = curvatures > NEGLIGIBLE * np.abs(value.cost[:-1, :-1]).max(initial=0) + TINY
    embed -= free @ directions[:, is_curved] @ (slopes[is_curved] / curvatures[is_curved, None])
    is_level = np.abs(slopes[~is_curved]).max(initial=0) <= _RANK * np.abs(value.cost[:-1]).max(
        initial=0
    )
    return _Value(
        times(embed.T, value.cost, embed), rest[rank:], bool(value.is_bounded and is_level)
    )


def _finite(derivatives: np.ndarray) -> np.ndarray:
    """A root has no slope at zero. The quadratic is only a first guess, and does without it."""
    return np.where(np.isfinite(derivatives), derivatives, 0.0)


class _Frame:
    """The point about which stages are expanded, and the unit of each variable."""

    def __init__(self, problem: StagedModel, setpoint: Mapping[int, float]) -> None:
        spans, self.problem = problem.units.spans, problem
        self._centres = {
            s: setpoint.get(s.number, spans.get(s.series, (0.0,))[0]) for s in problem.table.symbols
        }
        # A cycle goes through each step many times.
        self.step, self.expand = functools.cache(self._step), functools.cache(self._expand)

    def scales(self, symbols: Sequence[Symbol]) -> Pair:
        """The centre and the unit of each."""
        spans = self.problem.units.spans
        units = [spans.get(symbol.series, (0.0, 1.0))[1] for symbol in symbols]
        return np.array([self._centres[symbol] for symbol in symbols], float), np.array(units)

    def _step(self, number: int) -> StageGraph:
        return step_near(self.problem, number, self._centres)

    def _expand(self, piece: Piece) -> _Value:
        """Its cost to second order and its equations to first, with its slacks at zero."""
        assert isinstance(piece.program, NonlinearProgram)
        (centre, units), matrices = self.scales(piece.symbols), piece.matrices
        found = piece.program.derivatives_at(np.pad(centre, (piece.slacks, 0)))
        own, is_equation = slice(piece.slacks, None), matrices.lower == matrices.upper
        slope = found.slope[own] * units
        curvature = found.hessian[own, own].toarray() * np.outer(units, units)
        cost = _finite(np.block([[curvature, slope[:, None]], [slope, 2 * found.cost]]))
        slopes = found.jacobian[is_equation][:, own].toarray() * units
        rows = _finite(np.column_stack([slopes, (found.activity - matrices.upper)[is_equation]]))
        sizes = np.abs(rows[:, :-1]).max(axis=1, initial=0)
        return _Value((cost + cost.T) / 2, rows[sizes > 0] / sizes[sizes > 0, None])

    def onward(self, piece: Piece, outputs: Sequence[Symbol]) -> np.ndarray:
        """The matrix from a piece's variables to the symbols that its outputs become."""
        (centre, units), (own_centre, own_units) = self.scales(outputs), self.scales(piece.symbols)
        picks = piece.matrices.outputs[:, piece.slacks :].toarray()
        shifts = (picks @ own_centre + piece.matrices.offsets - centre) / units
        slopes = picks * own_units / units[:, None]
        return np.block([[slopes, shifts[:, None]], [np.zeros(picks.shape[1]), 1.0]])

    def quadratic(self, symbols: Sequence[Symbol], cost: np.ndarray) -> Quadratic:
        """In the user's units, with any negative curvature left out."""
        centre, units = self.scales(symbols)
        curvatures, directions = np.linalg.eigh(cost[:-1, :-1])
        curvatures[curvatures < _NO_CURVATURE * np.abs(cost).max()] = 0.0
        directions[np.abs(np.diag(cost))[:-1] < _NO_CURVATURE * np.abs(cost).max()] = 0.0
        matrix = (directions * curvatures) @ directions.T / np.outer(units, units) / 2
        slope = cost[-1, :-1] / units
        constant = cost[-1, -1] / 2 - slope @ centre + centre @ matrix @ centre
        return Quadratic(matrix, slope - 2 * matrix @ centre, constant)
