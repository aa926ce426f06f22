"""Move the cost's resting point with the biases, so that a cost on inputs causes no offset.

To hold its outputs against a bias, a plant must rest at other inputs and states. A square that
pulls those back to the model's own would be traded against the outputs. So each square is taken
about the steady state that undoes the biases, which is linear in them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.estimation.dynamics import Dynamics, determining
from pyomo_ctg.estimation.linear import FAINT, LinearPlant
from pyomo_ctg.multistage.expressions import additive_terms, degree, hessian
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.tolerances import SOLVER_ACCURACY
from pyomo_ctg.types import Expression, Pair

_NEARLY = 1e-3  # of an output, which may lie outside what the cost reads


@dataclasses.dataclass(frozen=True)
class Priced:
    """The series that the cost reads, as far as they follow from the state and the move.

    Their slopes are in the units of the LinearPlant.
    """

    series: list[str]
    on_states: np.ndarray
    on_inputs: np.ndarray
    on_biases: np.ndarray

    @classmethod
    def of(cls, dynamics: Dynamics) -> Priced:
        problem, rows = dynamics.problem, dynamics.sensors.rows
        states = problem.stages[0].outgoing[: len(problem.state_names)]
        read = {
            s.series for own in problem.stages for s in problem.table.inside(own.as_written.cost)
        }
        others = [s for row in rows for s in row.symbols if s.role is Role.OTHER]
        found = [s for _, own in determining(others, rows, states) for s in own]
        symbols = [
            symbol
            for symbol in (*states, *problem.moves, *found)
            if symbol.series in read and symbol.derivative_of is None
        ]
        function = dynamics.reading([symbol.placeholder for symbol in symbols])
        slopes = dynamics.expanded(function, dynamics.at_mean(dynamics.point))[1] * dynamics.units
        slopes /= np.reshape([problem.units.spans[s.series][1] for s in symbols], (-1, 1))
        own, biases = np.split(dynamics.places, [len(dynamics.places) - len(problem.bias_names)])
        names = [symbol.series for symbol in symbols]
        return cls(names, slopes[:, own], slopes[:, dynamics.arguments :], slopes[:, biases])

    def tracked(self, plant: LinearPlant) -> np.ndarray:
        """Which outputs are made up of what the cost reads."""
        rest = plant.C - plant.C @ np.linalg.pinv(self.on_states, FAINT) @ self.on_states
        return np.linalg.norm(rest, axis=1) < _NEARLY * np.linalg.norm(plant.C, axis=1)


def steady_shift(plant: LinearPlant, is_held: np.ndarray) -> Pair:
    """For each bias, the least change in ``x`` and ``u`` that keeps the plant at rest.

    The outputs that are held stay where they were, as nearly as the inputs allow.
    """
    count = len(plant.A)
    shift = np.zeros((count + plant.B.shape[1], plant.E.shape[1]))
    free = np.eye(len(shift))
    for rows, sides in (
        (np.hstack([plant.A - np.eye(count), plant.B]), plant.E),
        (np.hstack([plant.C, plant.D])[is_held], plant.F[is_held]),
    ):
        left, sizes, right = np.linalg.svd(rows @ free)
        rank = np.count_nonzero(sizes > FAINT)
        inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
        shift, free = shift - free @ inverse @ (rows @ shift + sides), free @ right[rank:].T
    return shift[:count], shift[count:]


def cost_shifts(plant: LinearPlant, priced: Priced) -> dict[str, np.ndarray]:
    """For each series of the cost, by how much each bias moves its resting point."""
    if not (is_tracked := priced.tracked(plant)).any():
        return {}  # an economic cost has no setpoint to keep
    x, u = steady_shift(plant, is_tracked)
    # Where the inputs cannot undo a bias, the setpoints must still stay where they are.
    missed = (plant.C @ x + plant.D @ u + plant.F)[is_tracked]
    x = x - np.linalg.pinv(plant.C[is_tracked], FAINT) @ missed
    shifts = priced.on_states @ x + priced.on_inputs @ u + priced.on_biases
    return dict(zip(priced.series, shifts * (np.abs(shifts) > FAINT)))


def with_shifted_cost(problem: StagedModel, shifts: Mapping[str, np.ndarray]) -> StagedModel:
    """``shifts`` is as from :func:`cost_shifts`, for the biases that this problem has."""
    table, spans, count = problem.table, problem.units.spans, len(problem.bias_names)
    biases = problem.stages[0].incoming[-count:]
    units = np.array([spans[name][1] for name in problem.bias_names])
    slopes = {name: own * spans[name][1] / units for name, own in shifts.items() if own.any()}
    series = {symbol: slot[0] for symbol, slot in problem.loop.history.items()}

    def shifted(term: Expression) -> Expression:
        inside = [s for s in table.inside(term) if not s.is_data or s in series]
        own = {s: slopes[name] for s in inside if (name := series.get(s, s.series)) in slopes}
        if not own or not _is_moved(problem, term, inside, own):
            return term
        return table.fill(term, {s: s.placeholder - _linear(own[s], biases) for s in own})

    stages = []
    for stage in problem.stages:
        written = stage.with_abs
        if written is not None:
            written = dataclasses.replace(written, cost=_by_term(shifted, written.cost))
        stages.append(
            dataclasses.replace(stage, cost=_by_term(shifted, stage.cost), with_abs=written)
        )
    return problem.with_stages(stages) if slopes else problem


def _by_term(change: Callable[[Expression], Expression], cost: Expression) -> Expression:
    return quicksum(map(change, additive_terms(cost)))


def _is_moved(
    problem: StagedModel,
    term: Expression,
    inside: list[Symbol],
    slopes: Mapping[Symbol, np.ndarray],
) -> bool:
    """Whether a term is a square that the shift changes. A penalty on moves is not."""
    table = problem.table
    spares = {symbol: table.spare(i) for i, symbol in enumerate(inside)}
    if degree(own := table.fill(term, spares)) != 2:
        return False
    variables, matrix = hessian(own)
    none = 0 * next(iter(slopes.values()))
    shift = np.reshape([slopes.get(inside[v.index()], none) for v in variables], (-1, len(none)))
    return bool(np.any(np.abs(matrix @ shift) > SOLVER_ACCURACY * np.abs(matrix) @ np.abs(shift)))


def _linear(slopes: np.ndarray, symbols: Sequence[Symbol]) -> Expression:
    return quicksum(a * symbol.placeholder for a, symbol in zip(slopes.tolist(), symbols) if a)
