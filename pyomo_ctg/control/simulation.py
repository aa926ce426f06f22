"""Closed-loop simulation."""

from __future__ import annotations

import inspect
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.course import Course
from pyomo_ctg.control.feed import Feed, Schedule
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.outcomes import REPLAYED, Outcomes, Told, replayed_rows
from pyomo_ctg.control.pairing import Pairing
from pyomo_ctg.control.plant import Plant
from pyomo_ctg.control.sensing import Sensing
from pyomo_ctg.control.step import Step
from pyomo_ctg.control.stillness import warn_of_what_stands_still
from pyomo_ctg.errors import MOST_POINTS, ModelError, listing, whole_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import TimeSeriesData

_USUAL_STEPS = 50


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
        batch runs to its end. By default a cycle is followed. So is a horizon for which the
        recursive method has learned every step, if the run is as long as that horizon, or if it is
        shorter and the model's data varies with time.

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
        If the model has data that varies with time, which is not followed.

    Examples
    --------
    >>> run = ctg.simulate(controller, start=[0.2], steps=20)
    >>> bool(run["level"].max() <= 1 + 1e-6)
    True
    """
    import pandas as pd

    own = getattr(controller, "problem", plant)
    problem = plant if isinstance(plant, Problem) else own
    if not isinstance(problem, Problem):
        raise ModelError("To simulate a plain function, pass the Problem as plant=problem.")
    own = own if isinstance(own, Problem) else problem
    staged, is_loop = problem.staged, isinstance(controller, Feedback)
    if noise is not None and not is_loop:
        raise ModelError("A Controller sees the true state. For noise, pass Feedback(controller).")
    history = None if outcomes is None else replayed_rows(staged, outcomes)
    first, count = _first_and_count(controller, own.staged, history, steps, step, receding)
    pairing, sensing, settings = Pairing(own.staged, staged, by_outputs=is_loop), None, None
    if isinstance(controller, Feedback):
        sensing = Sensing(controller, staged, pairing, noise, seed)
        settings = controller.parameter_names
    course, x = (
        Course(own.staged, staged, first, is_replay=history is not None),
        pairing.start(start),
    )
    feed = Feed(own.staged, staged, pairing, parameters, count, settings, first_step=first)
    drawn, shown = Outcomes(staged, history, count, seed), feed.columns()
    told = [Told(one, staged, at) for one, at in zip((own.staged, staged), course.steps(0))]
    if count > 1 and not course.follows:
        warn_of_what_stands_still(staged.loop, "simulate")
    moves: list[np.ndarray] = []
    rows, limits, further, no_biases = [], [], [], np.zeros(len(staged.bias_names))
    for k in range(count):
        own_step, plant_step = course.steps(k)
        model, outcome = course.plant(plant_step), drawn.at(k, plant_step, told[1].past)
        listed = course.parameters(k, feed.at(k, moves))
        p, plant_p = (np.append(ours, one.parameters(outcome)) for ours, one in zip(listed, told))
        if sensing is None:
            at = own_step if course.follows else None
            plan, seconds = _decide(controller, own, x[pairing.measured], p, at)
        else:
            plan, seconds = sensing.decide(x, p, plant_p)
        u, delays = plan.u[pairing.applied], model.delays
        corrections = [feed.plant_memory.correction(delay, plant_p) for delay in delays]
        arguments = np.concatenate(
            [x, plant_p, no_biases, corrections, outcome.row[: len(model.told)]]
        )
        if callable(plant):
            reached = as_vector(plant(x.copy(), u.copy()), staged.state_names, "plant's state")
            result = model.account(arguments, u, outcome.branch, reached)
        else:
            planned = _planned(model, staged, pairing, plan, outcome.branch)
            result = model.advance(arguments, u, outcome.branch, planned)
        if course.follows:
            result = course.record(k, result, plan, outcome.branch)
        else:
            feed.record(result.values)
        for one in told:
            one.record(outcome)
        data = np.append(listed[0][: len(own.staged.listed_names)], listed[1])[list(shown.values())]
        found = outcome.branch, result.cost, result.violation, plan.status, plan.in_region, seconds
        rows.append([*x, *data, *u, *found])
        limits.append({f"{name} violation": amount for name, amount in result.broken.items()})
        further.append(
            dict(zip(staged.uncertain_names, outcome.values))
            if history is not None or staged.disturbance.series
            else {}
        )
        further[-1] |= {"step": own_step} if course.follows else {}
        moves.append(plan.u)
        x = result.state

    names = [*problem.state_names, *shown, *problem.input_names]
    # A state may well be called "cost"; the user's name wins.
    figures = ("branch", "cost", "violation", "status", "in_region", "seconds")
    columns = names + [f"{name}_" if name in names else name for name in figures]
    table = pd.DataFrame(rows, pd.Index(feed.times, name="time", tupleize_cols=False), columns)
    for added in (further, sensing.rows if sensing else [], limits if by_limit else []):
        for name, column in pd.DataFrame(added).items():
            table.insert(table.shape[1] - len(figures), name, column.to_numpy(), True)
    table.attrs["final_state"] = x.tolist()
    return table


def _first_and_count(
    controller: object,
    problem: StagedModel,
    history: np.ndarray | None,
    steps: int | None,
    step: int | None,
    receding: bool | None,
) -> tuple[int | None, int]:
    """The step at which the loop begins, or None if its horizon recedes; and its length."""
    horizon, is_cycle = problem.horizon, problem.repeat is not None
    first = (
        0 if step is None else whole_number(step, "step", 0, np.inf if is_cycle else horizon - 1)
    )
    if steps is None and history is not None:
        steps = len(history)
    if receding is None and step is None and not is_cycle:
        is_learned = isinstance(controller, Controller) and controller.core.steps > 1
        is_batch = steps == horizon or (bool(problem.loop.varying) and (steps or np.inf) < horizon)
        receding = not (is_learned and is_batch)
    if receding and step:
        raise ModelError("A receding horizon is always at its first step. Leave out step=.")
    if not receding and isinstance(controller, Feedback) and horizon > 1:
        raise ModelError("A Feedback knows only the first step. Leave out step= and receding=.")
    is_bounded = not (receding or is_cycle)
    usual = horizon - first if is_bounded else _USUAL_STEPS
    count = whole_number(usual if steps is None else steps, "steps", 1, MOST_POINTS)
    if is_bounded and count > usual:
        raise ModelError(
            f"The horizon ends after {usual} steps, not {count}. Take fewer, pass receding=True, "
            "or give Problem a repeat."
        )
    if history is not None and count > len(history):
        raise ModelError(
            f"There are {len(history)} rows of outcomes for {count} steps. Leave out steps."
        )
    return None if receding else first, count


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
    plan = Step(
        as_vector(move, problem.input_names, "move"),
        np.nan,
        np.nan,
        "given",
        True,
        np.zeros((0, 0)),
    )
    return plan, time.perf_counter() - began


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
