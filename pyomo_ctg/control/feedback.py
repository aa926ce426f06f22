"""From readings to a move: an estimator in front of a controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.control.partial_data import PartialParameters, PartialVector
from pyomo_ctg.control.saved_memory import restored, saved
from pyomo_ctg.control.step import Step
from pyomo_ctg.control.stillness import warn_of_what_stands_still
from pyomo_ctg.errors import ModelError, SolveError, listing, warn
from pyomo_ctg.estimation.dynamics import Dynamics
from pyomo_ctg.estimation.filter import Filter
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.solvers.compiled.status import CAUSES, NOT_FINITE, OPTIMAL, OUTSIDE_REGION
from pyomo_ctg.types import NamedValues

_FLOAT, _ARRAY = np.dtype(float), np.ndarray
_USUAL_NOISE, _LEAST_NOISE = 2e-3, 1e-6  # of an output's half-range
_BOUND = "_core", "_estimate", "_step", "_readings", "_applied", "_data", "_arguments", "_move"


@dataclass(frozen=True)
class LoopCore:
    """What a simulation and the export need of a loop."""

    dynamics: Dynamics
    filter: Filter
    arguments: np.ndarray  # of the controller, in the last step


class Feedback:
    """Turns readings into moves, with a Kalman filter that also estimates the biases.

    Call it once in every step, also while the plant is in manual. It remembers the estimate, the
    earlier moves and the parameters, so each plant and each thread needs a loop of its own. For a
    nonlinear plant the filter is an extended one, on the model's own first step.

    Parameters
    ----------
    controller
        For a :class:`Problem` with ``outputs``. Without them, every state is read and there are no
        biases, so mismatch leaves an offset.
    noise
        The standard deviation of the readings: one number, or one for each output. Default: a
        thousandth of each output's range.
    speed
        Above 1 the estimate follows the readings faster, and below 1 it is calmer. At 1, most of a
        new bias is found in about ten steps.

    Attributes
    ----------
    controller : Controller
    problem : Problem
    noise : numpy.ndarray
        As it was given, for each output. It is zero if none was.
    parameter_names : tuple of str
        Those that a call may set. The loop keeps the earlier values and the biases itself.

    Raises
    ------
    ModelError
        If the next state does not follow from the state and the move, or an argument is wrong.

    Examples
    --------
    >>> loop = ctg.Feedback(controller, noise=0.01)
    >>> loop([0.9]).round(2)
    array([0.2])
    >>> loop([np.nan]).round(2)  # a lost reading
    array([0.2])
    """

    def __init__(
        self, controller: Controller, noise: NamedValues | None = None, *, speed: float = 1.0
    ) -> None:
        if not isinstance(controller, Controller):
            raise ModelError(
                f"Feedback needs a Controller, not a {type(controller).__name__}. Pass "
                "Controller(one_step_model(problem, cost_to_go))."
            )
        if not (isinstance(speed, int | float | np.number) and 0 < speed < np.inf):
            raise ModelError(f"speed must be a positive number, not {speed!r}.")
        if controller.problem.staged.repeat is not None and controller.problem.horizon > 1:
            raise ModelError(
                "Feedback's filter knows only the first step of the model, so it cannot follow a "
                "cycle of several. Estimate the state yourself, and give the controller step=k."
            )
        self.controller: Controller = controller
        self.problem: Problem = controller.problem
        staged, outputs = controller.core.staged, self.problem.output_names
        self._dynamics = dynamics = Dynamics(staged)
        self.noise = np.zeros(len(outputs)) if noise is None else noise_levels(noise, outputs)
        least = (_USUAL_NOISE if noise is None else _LEAST_NOISE) * dynamics.output_units
        self._filter = Filter(dynamics, np.maximum(self.noise, least), speed)
        self._names = staged.state_names + staged.parameter_names
        self.parameter_names = tuple(self._names[i] for i in self._filter.parameters)
        self._outputs = PartialVector(outputs, "readings")
        self._inputs = PartialVector(staged.input_names, "applied move")
        self._parameters = PartialParameters(Parameters.of(staged), self.parameter_names)
        self._has_forecasts, self._told = bool(staged.loop.forecasts), set[str]()
        self._memory, self._given = self._filter.fresh, np.full(self._filter.given, np.nan)
        self._bind()
        self.reset()
        warn_of_what_stands_still(staged.loop, "the loop")

    def _bind(self) -> None:
        """With arrays of its own, so that a copy of a loop shares nothing that changes."""
        self._memory, self._given = self._memory.copy(), self._given.copy()
        self._told = self._told.copy()
        layout, self._core = self._filter.layout, self.controller.core
        ends = np.cumsum([len(self.noise), len(self.problem.input_names)])
        self._readings, self._applied, self._data = np.split(self._given, ends)
        self._arguments, self._move, _ = np.split(self._memory, [layout.move, layout.innovations])
        self._estimate, self._step = self._filter.bind(), self._core.solver.step

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in _BOUND}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._bind()

    def __call__(
        self,
        y: NamedValues | None,
        p: NamedValues | None = None,
        applied: NamedValues | None = None,
    ) -> np.ndarray:
        """The move for this step's readings.

        Parameters
        ----------
        y
            The readings, in the order of the problem's ``output_names`` or by name. One that is
            NaN, infinite, None, masked or absent is skipped. A float64 array is fastest.
        p
            The parameters, in the order of ``parameter_names`` or by name. One that is left out
            keeps its last value, which at first is the model's.
        applied
            The move that was really made in the step that has just ended, if it was not the one
            returned: in manual, or where a valve stuck. Inputs that are left out moved as told.

        Returns
        -------
        numpy.ndarray
            One value for each input.

        Raises
        ------
        ValueError
            If an argument has the wrong length or labels, or a parameter is not finite. The loop
            is then as it was.
        SolveError
            If the model cannot be solved at the estimate, or the controller finds no move. Give
            the move that you made in its place as ``applied`` in the next call.

        Warns
        -----
        ModelWarning
            Once for each bias, state or parameter that leaves the range that was learned.
        """
        self._read(y, p, applied)
        status = self._step(self._arguments, self._move) if self._step else None
        if status == OUTSIDE_REGION and not self._core.hands_over:
            self._warn_of_ranges()
        elif status != OPTIMAL:
            self._solve()
        return self._move.copy()

    def solve(
        self,
        y: NamedValues | None,
        p: NamedValues | None = None,
        applied: NamedValues | None = None,
    ) -> Step:
        """The same step, with its cost and status. It takes and raises what a call does.

        Returns
        -------
        Step
        """
        self._read(y, p, applied)
        return self._solve()

    def _read(
        self, y: NamedValues | None, p: NamedValues | None, applied: NamedValues | None
    ) -> None:
        is_plain = type(y) is _ARRAY and y.dtype is _FLOAT and y.shape == self._readings.shape
        self._readings[:] = y if is_plain else self._outputs.read(y)
        if p is None and applied is None and not self._has_forecasts:
            status = self._estimate(self._given, self._memory)
        else:
            status = self._estimate_with(p, applied)
        if status == NOT_FINITE:
            raise ValueError("The applied move is infinite. Give NaN for one that is not known.")
        if status != OPTIMAL:
            raise SolveError(
                f"The estimator cannot take the model's step from its estimate: "
                f"{CAUSES[status].meaning}. Check the readings, and start again with reset(state)."
            )

    def _estimate_with(self, p: NamedValues | None, applied: NamedValues | None) -> int:
        data, status = self._data.copy(), NOT_FINITE
        try:
            self._parameters.update(self._data, p)
            if applied is not None:
                self._applied[:] = self._inputs.read(applied)
            status = self._estimate(self._given, self._memory)
            return status
        finally:
            self._applied.fill(np.nan)
            if status != OPTIMAL:
                self._data[:] = data

    def _solve(self) -> Step:
        x, p = np.split(self._arguments, [len(self.problem.state_names)])
        step = self.controller.solve(x, p if len(p) else None)
        self._move[:] = step.u
        if not (step.in_region or self._core.hands_over):
            self._warn_of_ranges()
        return step

    def _warn_of_ranges(self) -> None:
        if self._core.is_learned and (new := set(self.out_of_range) - self._told):
            self._told |= new
            is_bias = not new.isdisjoint(self._dynamics.problem.bias_names)
            setting = "range in biases=" if is_bias else "region"
            warn(
                f"{listing(sorted(new))} has left the range that the cost-to-go was learned for, "
                f"so the move may be poor. Learn with a wider {setting}. This is said once for "
                "each; out_of_range tells at every step."
            )

    @property
    def estimate(self) -> np.ndarray:
        """The state after the last readings, in the order of the problem's ``state_names``."""
        return self._arguments[: len(self.problem.state_names)].copy()

    @property
    def biases(self) -> dict[str, float]:
        """The estimate of each bias, by its name."""
        names = self._dynamics.problem.bias_names
        return dict(zip(names, self._arguments[len(self._names) - len(names) :].tolist()))

    @property
    def innovations(self) -> np.ndarray:
        """Each of the last readings less its prediction, or NaN where it was skipped."""
        return self._memory[self._filter.layout.innovations : self._filter.layout.progress].copy()

    @property
    def out_of_range(self) -> tuple[str, ...]:
        """The biases, states and parameters that are now outside the range that was learned."""
        lower, upper = self._core.region
        is_outside = (self._arguments < lower) | (self._arguments > upper)
        return tuple(self._names[i] for i in is_outside.nonzero()[0])

    def reset(self, state: NamedValues | None = None) -> None:
        """Forget all readings, moves and parameters, as for a plant that starts up again.

        Parameters
        ----------
        state
            The first guess of the state. Default: the model's own.
        """
        first = self._filter.fresh.copy()
        if state is not None:
            names = self.problem.state_names
            first[: len(names)] = as_vector(state, names, "state")
        self._remember(first)

    def save(self) -> dict[str, object]:
        """The loop's memory.

        Returns
        -------
        dict
            It holds only lists, numbers and text, so it can be written as JSON.
        """
        return saved(self._memory, self._filter.layout, self._all_names())

    def restore(self, memory: Mapping[str, object]) -> None:
        """Go on from where :meth:`save` was called, in this loop or in another for its problem.

        Parameters
        ----------
        memory
            What that returned.

        Raises
        ------
        ModelError
            If it is damaged, or from a problem with other names. The loop is then as it was.
        """
        self._remember(restored(memory, self._filter.layout, self._all_names()))

    def _all_names(self) -> list[str]:
        return [*self._names, *self.problem.input_names, *self.problem.output_names]

    def _remember(self, memory: np.ndarray) -> None:
        self._memory[:], self._data[:] = memory, memory[self._filter.parameters]

    @property
    def core(self) -> LoopCore:
        """Not part of the public interface.

        :meta private:
        """
        return LoopCore(self._dynamics, self._filter, self._arguments.copy())

    def around(self, controller: Controller) -> Feedback:
        """A copy, with this estimator in front of another controller for the same model.

        :meta private:
        """
        twin = object.__new__(Feedback)
        twin.__setstate__(self.__getstate__() | {"controller": controller})
        return twin

    def __repr__(self) -> str:
        kind = "Kalman filter" if self._dynamics.is_linear else "extended Kalman filter"
        return f"Feedback({kind} on {', '.join(self.problem.output_names)}; {self.controller!r})"


def noise_levels(noise: NamedValues, outputs: tuple[str, ...]) -> np.ndarray:
    """One standard deviation for each output."""
    is_single = np.isscalar(noise)
    levels = as_vector([noise] * len(outputs) if is_single else noise, outputs, "noise")
    for name in np.array(outputs)[levels < 0][:1]:
        raise ModelError(f"The noise of '{name}' is negative. Give its standard deviation.")
    return levels
