"""The filter of one problem: the records for its kernel, and the tie to the machine code."""

from __future__ import annotations

from collections.abc import Callable

import casadi
import numpy as np
from scipy import sparse

from pyomo_ctg.errors import ModelError
from pyomo_ctg.estimation import kernel
from pyomo_ctg.estimation.dynamics import Dynamics
from pyomo_ctg.estimation.implicit import Implicit
from pyomo_ctg.estimation.kernel import Function, Layout, Model, Scratch, Steady
from pyomo_ctg.estimation.tuning import steady_covariance, tune
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.binding import Machine
from pyomo_ctg.solvers.compiled.layout import packed
from pyomo_ctg.solvers.compiled.status import UNDEFINED
from pyomo_ctg.solvers.newton.elimination import Factors, choose_pivots
from pyomo_ctg.solvers.newton.tape import record
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_FUNCTIONS = "motion", "sensing"


class Filter:
    """Plain data, so it can be pickled. What changes from step to step is the caller's memory.

    Attributes
    ----------
    fresh
        The memory before the first reading.
    """

    def __init__(self, dynamics: Dynamics, noise: np.ndarray, speed: float) -> None:
        problem, places, tuning = dynamics.problem, dynamics.places, tune(dynamics, noise, speed)
        size, outputs = len(places), len(noise)
        lengths = [dynamics.arguments, dynamics.inputs, outputs, 1, size**2]
        self.layout = layout = Layout(*np.cumsum(lengths).tolist())
        self.parameters = np.setdiff1d(np.arange(dynamics.arguments), places)
        self.given = outputs + dynamics.inputs + len(self.parameters)
        self.fresh = np.zeros(layout.end)
        self.fresh[: layout.innovations] = dynamics.start
        self.fresh[layout.innovations : layout.progress] = np.nan
        self.fresh[layout.covariance :] = tuning.first.ravel()

        held = [
            (place, problem.input_names.index(slot[0]))
            for place, symbol in enumerate(problem.stages[0].incoming)
            if (slot := problem.loop.history.get(symbol)) and slot[0] in problem.input_names
        ]
        functions, weights = [dynamics.motion, dynamics.sensing], dynamics.weights
        outcomes = np.vstack([dynamics.outcomes, weights @ dynamics.outcomes])
        wander = tuning.wander
        point = dynamics.at_mean(dynamics.point)
        steady = Steady(np.zeros(0), np.zeros((0, size)), np.zeros(0))
        if dynamics.is_linear:  # the mean of the branches is one matrix, and their spread is fixed
            own, point = dynamics.linearisation, dynamics.point
            pairs = (own.motion, own.following), (own.sensing, own.readings)
            functions = [Implicit.affine(slopes, at - slopes @ point) for slopes, at in pairs]
            wander = wander + speed**2 * own.deviations.T * weights @ own.deviations
            outcomes, weights = np.zeros((2, 0)), np.ones(1)
            steady = _steady(dynamics, wander, noise)
        self._functions = [_on_tape(function, point, places) for function in functions]
        self._model = Model(
            layout=layout,
            steady=steady,
            places=places,
            parameters=self.parameters,
            held_inputs=np.array(held, int).reshape(-1, 2),
            floors=_floors(dynamics),
            outcomes=outcomes,
            weights=weights,
            spread_weights=speed**2 * weights,
            wander=wander,
            noise=noise**2,
        )

    def _records(self) -> dict[str, tuple]:
        model, size = self._model, len(self._model.places)
        scratch = Scratch(
            point=np.zeros(self.layout.innovations + model.outcomes.shape[1]),
            branches=np.zeros((len(model.weights), size)),
            mean=np.zeros(size),
            slopes=np.zeros((size, size)),
            product=np.zeros((size, size)),
            sensitivity=np.zeros(size),
            gain=np.zeros(size),
            correction=np.zeros(size),
        )
        records = {"model": model, **dict(zip(_FUNCTIONS, self._functions)), "scratch": scratch}
        return {name: packed(own) for name, own in records.items()}

    def bind(self) -> Callable[[np.ndarray, np.ndarray], int]:
        """``kernel.step`` as ``(given, memory)``, with a workspace of its own."""
        records = tuple(self._records().values())
        if (compiled := jit.bind_step(kernel.step, records)) is not None:
            return compiled
        plain = jit.interpreted(kernel.step)

        def interpreted(given: np.ndarray, memory: np.ndarray) -> int:
            try:
                with np.errstate(all="ignore"):
                    return plain(records, given, memory)
            except (ArithmeticError, ValueError):  # where compiled code gets NaN
                return UNDEFINED

        return interpreted

    def machine(self) -> Machine:
        """For export. Its arguments are what is given, and its move is the memory."""
        fields = "tape.work", "previous", "following"
        written = {"scratch", *(f"{name}.{field}" for name in _FUNCTIONS for field in fields)}
        preset = {
            f"{n}.tape.work": own.tape.constants for n, own in zip(_FUNCTIONS, self._functions)
        }
        return Machine(kernel.step, self._records(), written, preset, self.given, self.layout.end)


def _steady(dynamics: Dynamics, wander: np.ndarray, noise: np.ndarray) -> Steady:
    places, own = dynamics.places, dynamics.linearisation
    units, sensing = dynamics.units[places], own.sensing[:, places]
    squares, motion = np.outer(units, units), own.motion[:, places] * units / units[:, None]
    seen, errors = sensing * units / dynamics.output_units[:, None], noise / dynamics.output_units
    covariance = squares * steady_covariance(motion, seen, wander / squares, np.diag(errors**2))
    variances, gains = [], []
    for row, error in zip(sensing, noise):
        variances.append(row @ covariance @ row + error**2)
        gains.append(covariance @ row / variances[-1])
        covariance = covariance - variances[-1] * np.outer(gains[-1], gains[-1])
    return Steady(np.array(variances), np.array(gains), covariance.ravel())


def _floors(dynamics: Dynamics) -> np.ndarray:
    """Noise must not take a level or a concentration below zero, where a root has no value."""
    floors, lower = np.full(len(dynamics.places), -np.inf), dynamics.problem.state_bounds.lower
    if not dynamics.is_linear:
        least = SOLVER_ACCURACY * dynamics.units[: len(lower)]
        floors[: len(lower)] = np.where(lower >= 0, least, -np.inf)
    return floors


@keep_interrupts()
def _on_tape(function: Implicit, point: np.ndarray, places: np.ndarray) -> Function:
    """With the order of elimination that suits its equations at this point."""
    start = function.solution(point)
    unknowns, given, residuals, values = function.symbolic()
    count, estimated = len(start), given[places.tolist(), 0]
    changes, slopes = casadi.SX(0, 1), casadi.jacobian(values, estimated)
    if count:
        jacobian = casadi.jacobian(residuals, unknowns)
        numbers = casadi.Function("at", [unknowns, given], [jacobian])(start, point)
        factors = Factors(jacobian, _pivots(numbers.full() * function.units))
        changes = -factors.solve(residuals)
        moved = factors.solve(casadi.jacobian(residuals, estimated))
        slopes -= casadi.jacobian(values, unknowns) @ moved
    results = [casadi.densify(own) for own in (changes, values, slopes.T)]
    tape, (on_changes, on_values, on_slopes) = record(
        casadi.Function("tape", [casadi.vertcat(unknowns, given)], results),
        [kernel.NEWTON_STEP, kernel.VALUES, kernel.SLOPES],
        range(0),
    )
    on_slopes = on_slopes.reshape(len(on_values), len(places))
    room = np.zeros(count)
    return Function(tape, start, 1 / function.units, room, room, on_changes, on_values, on_slopes)


def _pivots(jacobian: np.ndarray) -> list[tuple[int, int]]:
    for axis in 1, 0:
        jacobian = jacobian / np.abs(jacobian).max(axis=axis, keepdims=True)
    size = len(jacobian)
    pivots = choose_pivots(
        sparse.coo_matrix(jacobian), sparse.coo_matrix((size, size)), np.zeros(size)
    )
    if len(pivots) < size:
        raise ModelError(
            "The equations of the first step are singular near the model's own start, so they do "
            "not say where the plant goes. Give its variables values at which it can run."
        )
    return pivots
