"""A Feedback in a simulation: what its sensors read of the plant, and what it makes of that."""

from __future__ import annotations

import copy
import time

import numpy as np

from pyomo_ctg.control.feedback import Feedback, noise_levels
from pyomo_ctg.control.pairing import Pairing
from pyomo_ctg.control.step import Step
from pyomo_ctg.estimation.dynamics import Dynamics
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.types import NamedValues, Pair


class Sensing:
    """Runs a copy of the loop. ``rows`` has its further columns, step by step.

    The plant's own outputs are read if it has them. Otherwise the controller's model says what its
    sensors would read at the plant's state.
    """

    def __init__(
        self,
        loop: Feedback,
        plant: StagedModel,
        pairing: Pairing,
        noise: NamedValues | None,
        seed: int,
    ) -> None:
        self._loop, self._pairing, core = copy.copy(loop), pairing, loop.core
        self._own, self._given, self._plant = core.dynamics, core.filter.parameters, plant
        self._theirs = None if pairing.read is None else Dynamics(plant)
        names = self._own.sensors.names
        self._noise = loop.noise if noise is None else noise_levels(noise, names)
        self._rng = np.random.default_rng([seed, 1])  # another stream than the branches'
        self._move = self._own.start[self._own.arguments :]
        self._before: Pair | None = None
        self.rows: list[dict[str, float]] = []

    def decide(self, x: np.ndarray, p: np.ndarray, plant_p: np.ndarray) -> tuple[Step, float]:
        """The step at the plant's state ``x``, and the seconds that it took."""
        own, states = self._own, len(self._own.problem.state_names)
        # An output belongs to the step that has just ended, and so has that step's parameters.
        before, self._before = self._before or (p, plant_p), (p, plant_p)
        if self._theirs is None:
            truth = own.outputs(x[self._pairing.measured], before[0], self._move)
        else:
            applied = self._move[self._pairing.applied]
            truth = self._theirs.outputs(x, before[1], applied)[self._pairing.read]
        readings = truth + self._noise * self._rng.standard_normal(len(truth))
        began = time.perf_counter()
        step = self._loop.solve(readings, p[self._given - states])
        seconds = time.perf_counter() - began
        self.rows.append(self._row(truth, readings))
        self._move = step.u
        return step, seconds

    def _row(self, truth: np.ndarray, readings: np.ndarray) -> dict[str, float]:
        problem, sensors, loop = self._own.problem, self._own.sensors, self._loop
        x, p = np.split(loop.core.arguments, [len(problem.state_names)])
        estimates = dict(zip(sensors.names, self._own.outputs(x, p, self._move)))
        estimates |= dict(zip(problem.state_names, x))
        data = dict(zip(problem.stages[0].incoming[len(x) :], p.tolist()))
        row = {n: y for n, y in zip(sensors.names, truth) if n not in self._plant.state_names}
        row |= {f"{name} reading": value for name, value in zip(sensors.names, readings)}
        row |= {f"{name} estimate": value for name, value in estimates.items()}
        for name, setpoint in zip(sensors.names, sensors.setpoints):
            if setpoint is not None:
                values = {s: data.get(s, s.value or 0.0) for s in problem.table.inside(setpoint)}
                row[f"{name} setpoint"] = problem.table.evaluate(setpoint, values)
        return row | loop.biases
