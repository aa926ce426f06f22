"""Closed-loop simulation."""

from __future__ import annotations

import inspect
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.course import Course
from pyomo_ctg.control.feed import Feed, Schedule
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.outcomes import REPLAYED, Outcome, Outcomes, Told, replayed_rows
from pyomo_ctg.control.pairing import Pairing
from pyomo_ctg.control.plant import Plant, Transition
from pyomo_ctg.control.run_length import first_and_count
from pyomo_ctg.control.sensing import Sensing
from pyomo_ctg.control.step import Step
from pyomo_ctg.control.stillness import warn_of_what_stands_still
from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import TimeSeriesData

_FIGURES = ["branch", "cost", "violation", "status", "in_region", "seconds"]


def simulate(
    controller: Controller | Feedback | Callable[..., NamedValues],
    start: NamedValues | None = None,
    steps: int | None = None,
    *,
    plant: Problem | Callable[[np.ndarray, np.ndarray], NamedValues] | None = None,
    parameters: NamedValues | TimeSeriesData | Schedule | None = None,
    seed: int = 0,
    noise: NamedValues | None = None,
    by_limit: bool = False,
    outcomes: NamedValues | str | os.PathLike | None = None,
    step: int | None = None,
    receding: bool | None = None,
) -> pd.DataFrame:
    """Run a controller in closed loop.

    Parameters
    ----------
    controller
        A :class:`Controller`, or any function that is called like one. A :class:`Feedback` sees
        only readings. A copy of it is run, from the memory that it has now.
    start
        The first state. By default, the model's own.
    steps
        How many steps to take. By default 50, or one for each row of ``outcomes``.
    plant
        A Problem, whose first step is taken with a branch drawn by its weight, or a function
        ``plant(x, u)`` that returns the next state. By default, the controller's Problem. Another
        Problem's states, inputs and parameters are matched to the controller's by name. If both
        have ``outputs``, a Feedback reads the plant's, and the states need not match.
    parameters
        The first values, by default those in the model. One that holds an earlier input or output
        moves on with the loop, and the others stay. For a :class:`Forecast`, give a series that is
        longer than the horizon, in a dict or as a column of a table: it is rolled through, by its
        own times if it has any. To set them all at every step, pass TimeSeriesData or a function
        ``parameters(step, earlier_moves)``. For a Feedback, those that its call takes are enough.
    seed
        The same seed draws the same branches and the same noise, whatever the controller.
    noise
        The standard deviation of a Feedback's readings, one or one each. Default: the loop's own.
    by_limit
        Whether to add a column for each limit, such as "level violation".
    outcomes
        A history to replay in place of the branches, in any form that
        :meth:`Uncertainty.from_data` takes. The steps before it are taken to have been usual.
    step
        The step of the horizon at which the loop begins. It then follows the horizon.
    receding
        True keeps every row at the first step, as MPC does. False follows the horizon, so that a
        batch runs to its end. By default a cycle is followed. So is a horizon whose every step the
        recursive method has learned, where receding would not do what the model says: if its data
        varies with time and the run fits in it, or if the run is just as long and the end has a
        limit or a cost that earlier steps lack. ``attrs["receding"]`` says which was done.

    Returns
    -------
    pandas.DataFrame
        One row per step, indexed by time. A row holds the state, the parameters and the move, with
        each forecast's value for that step under its name; the ``branch`` drawn; the step's
        ``cost`` and the ``violation`` of limits, both for where the plant went; and ``status``,
        ``in_region`` and ``seconds``. The last state is in ``attrs["final_state"]``. A Feedback
        adds each output's true value and the biases, and columns such as "level reading", "level
        estimate" and "level setpoint". A loop that follows the horizon adds its ``step``. Outcomes
        that are replayed, measured or remembered have a column each. A replayed ``branch`` is -1.

    Raises
    ------
    ModelError
        If a forecast has no value for some time, or the plant does not fit the controller.
    SolveError
        If the controller or the plant finds no solution at some step.

    Warns
    -----
    ModelWarning
        If the model has data that varies with time, which is not followed. Also if a run that is
        just as long as a learned horizon recedes by default.

    Examples
    --------
    >>> run = ctg.simulate(controller, start=[0.2], steps=20)
    >>> bool(run["level"].max() <= 1 + 1e-6)
    True
    """
    own = getattr(controller, "problem", plant)
    problem = plant if isinstance(plant, Problem) else own
    if not isinstance(problem, Problem):
        raise ModelError("To simulate a plain function, pass the Problem as plant=problem.")
    own = own if isinstance(own, Problem) else problem
    staged, is_loop = problem.staged, isinstance(controller, Feedback)
    if noise is not None and not is_loop:
        raise ModelError("A Controller sees the true state. For noise, pass Feedback(controller).")
    history = None if outcomes is None else replayed_rows(staged, outcomes)
    first, count = first_and_count(controller, own.staged, history, steps, step, receding)
    pairing, sensing, settings = Pairing(own.staged, staged, by_outputs=is_loop), None, None
    if isinstance(controller, Feedback):
        sensing = Sensing(controller, staged, pairing, noise, seed)
        settings = controller.parameter_names
    course = Course(own.staged, staged, first, is_replay=history is not None)
    run = _Run(
        controller=controller,
        own=own,
        plant=staged,
        function=plant if callable(plant) else None,
        x=pairing.start(start),
        pairing=pairing,
        sensing=sensing,
        course=course,
        feed=Feed(own.staged, staged, pairing, parameters, count, settings, first_step=first),
        outcomes=Outcomes(staged, history, count, seed),
    )
    if count > 1 and not course.follows:
        warn_of_what_stands_still(staged.loop, "simulate")
    for number in range(count):
        run.advance(number)
    return run.table(by_limit=by_limit)


def figures_of(run: pd.DataFrame) -> pd.DataFrame:
    """The last columns of a run by their usual names, which a state may have taken."""
    return run.iloc[:, -len(_FIGURES) :].set_axis(_FIGURES, axis=1)


@dataclass
class _Run:
    """A closed loop under way. ``function`` takes the place of the plant's own dynamics."""

    controller: Controller | Feedback | Callable[..., NamedValues]
    own: Problem
    plant: StagedModel
    function: Callable[[np.ndarray, np.ndarray], NamedValues] | None
    x: np.ndarray
    pairing: Pairing
    sensing: Sensing | None
    course: Course
    feed: Feed
    outcomes: Outcomes

    def __post_init__(self) -> None:
        both = zip((self.own.staged, self.plant), self.course.steps(0))
        self._told = [Told(problem, self.plant, step) for problem, step in both]
        self._shown = self.feed.columns()
        self._moves: list[np.ndarray] = []
        self._rows: list[list] = []
        self._further: list[dict[str, float]] = []
        self._limits: list[dict[str, float]] = []

    def advance(self, number: int) -> None:
        course, x = self.course, self.x
        own_step, plant_step = course.steps(number)
        outcome = self.outcomes.at(number, plant_step, self._told[1].past)
        listed = course.parameters(number, self.feed.at(number, self._moves))
        p, plant_p = (np.append(a, b.parameters(outcome)) for a, b in zip(listed, self._told))
        if self.sensing is None:
            at = own_step if course.follows else None
            plan, seconds = _decide(self.controller, self.own, x[self.pairing.measured], p, at)
        else:
            plan, seconds = self.sensing.decide(x, p, plant_p)
        result = self._transition(course.plant(plant_step), plan, plant_p, outcome)
        if course.follows:
            result = course.record(number, result, plan, outcome.branch)
        else:
            self.feed.record(result.values)
        for told in self._told:
            told.record(outcome)
        self._moves.append(plan.u)
        self.x = result.state

        data = np.append(listed[0][: len(self.own.staged.listed_names)], listed[1])
        found = outcome.branch, result.cost, result.violation, plan.status, plan.in_region, seconds
        u = plan.u[self.pairing.applied]
        self._rows.append([*x, *data[list(self._shown.values())], *u, *found])
        self._limits.append({f"{name} violation": by for name, by in result.broken.items()})
        self._further.append({})
        if outcome.branch == REPLAYED or self.plant.disturbance.series:
            self._further[-1] |= zip(self.plant.uncertain_names, outcome.values)
        if course.follows:
            self._further[-1]["step"] = own_step

    def _transition(self, model: Plant, plan: Step, p: np.ndarray, outcome: Outcome) -> Transition:
        u, biases = plan.u[self.pairing.applied], np.zeros(len(self.plant.bias_names))
        corrections = [self.feed.plant_memory.correction(delay, p) for delay in model.delays]
        arguments = np.concatenate([self.x, p, biases, corrections, outcome.row[: len(model.told)]])
        if self.function is None:
            planned = _planned(model, self.plant, self.pairing, plan, outcome.branch)
            return model.advance(arguments, u, outcome.branch, planned)
        given = self.function(self.x.copy(), u.copy())
        reached = as_vector(given, self.plant.state_names, "plant's state")
        return model.account(arguments, u, outcome.branch, reached)

    def table(self, *, by_limit: bool) -> pd.DataFrame:
        import pandas as pd

        names = [*self.plant.state_names, *self._shown, *self.plant.input_names]
        # A state may well be called "cost"; the user's name wins.
        columns = names + [f"{name}_" if name in names else name for name in _FIGURES]
        times = pd.Index(self.feed.times, name="time", tupleize_cols=False)
        table = pd.DataFrame(self._rows, times, columns)
        sensed = self.sensing.rows if self.sensing else []
        for added in (self._further, sensed, self._limits if by_limit else []):
            for name, column in pd.DataFrame(added).items():
                table.insert(table.shape[1] - len(_FIGURES), name, column.to_numpy(), True)
        table.attrs |= {"final_state": self.x.tolist(), "receding": not self.course.follows}
        return table


def _decide(
    controller: Controller | Callable[..., NamedValues],
    problem: Problem,
    x: np.ndarray,
    p: np.ndarray,
    step: int | None,
) -> tuple[Step, float]:
    """With the seconds that it took. A function is told the ``step`` if it has that argument."""
    if isinstance(controller, Controller):
        own, began = controller.at(step), time.perf_counter()
        return own.solve(x, p if len(p) else None, step=step), time.perf_counter() - began
    given = (x, p) if len(p) else (x,)
    is_asked = step is not None and "step" in inspect.signature(controller).parameters
    began = time.perf_counter()
    move = controller(*given, step=step) if is_asked else controller(*given)
    seconds, move = time.perf_counter() - began, as_vector(move, problem.input_names, "move")
    return Step(move, np.nan, np.nan, "given", True, np.zeros((0, 0))), seconds


def _planned(
    model: Plant, plant: StagedModel, pairing: Pairing, step: Step, branch: int
) -> np.ndarray:
    """The controller's choice of the states that the move leaves open."""
    if not model.open:
        return np.zeros(0)
    names = listing(plant.state_names[i] for i in model.open)
    if len(step.successors) != model.branches or not set(model.open) <= set(pairing.measured):
        raise ModelError(
            f"{names} is chosen after the outcome, for which this controller has no plan. Use one "
            "for the plant's Problem."
        )
    if branch == REPLAYED and model.branches > 1:
        raise ModelError(
            f"{names} is chosen after the outcome, and the controller plans only for its own "
            "branches. Pass measured=True to the Uncertainty, and list those decisions as inputs."
        )
    return step.successors[branch % model.branches, [pairing.measured.index(i) for i in model.open]]
