"""Closed-loop simulation."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.controller import Controller, Step
from pyomo_ctg.control.feed import Feed, Schedule
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.pairing import Pairing
from pyomo_ctg.control.plant import Plant
from pyomo_ctg.control.sensing import Sensing
from pyomo_ctg.control.stillness import warn_of_what_stands_still
from pyomo_ctg.errors import MOST_POINTS, ModelError, listing, whole_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import TimeSeriesData


def simulate(
    controller: Controller | Feedback | Callable[..., NamedValues],
    start: NamedValues | None = None,
    steps: int = 50,
    *,
    plant: Problem | Callable[[np.ndarray, np.ndarray], NamedValues] | None = None,
    parameters: NamedValues | TimeSeriesData | Schedule | None = None,
    seed: int = 0,
    noise: NamedValues | None = None,
    by_limit: bool = False,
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
        How many steps to take.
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

    Returns
    -------
    pandas.DataFrame
        One row per step, indexed by time. A row holds the state, the parameters and the move, with
        each forecast's value for that step under its name; the ``branch`` drawn; the step's
        ``cost`` and the ``violation`` of limits, both for where the plant went; and ``status``,
        ``in_region`` and ``seconds``. The last state is in ``attrs["final_state"]``. A Feedback
        adds each output's true value and the biases, and columns such as "level reading", "level
        estimate" and "level setpoint".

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
    pairing, sensing, settings = Pairing(own.staged, staged, by_outputs=is_loop), None, None
    if isinstance(controller, Feedback):
        sensing = Sensing(controller, staged, pairing, noise, seed)
        settings = controller.parameter_names
    model, x = Plant(staged), pairing.start(start)
    draws = np.random.default_rng(seed).random(whole_number(steps, "steps", 1, MOST_POINTS))
    branches = np.searchsorted(np.cumsum(model.weights)[:-1], draws, side="right")
    feed = Feed(own.staged, staged, pairing, parameters, steps, settings)
    shown = feed.columns()
    if steps > 1:
        warn_of_what_stands_still(staged.loop, "simulate")
    moves: list[np.ndarray] = []
    rows, limits, no_biases = [], [], np.zeros(len(staged.bias_names))
    for k, branch in enumerate(branches.tolist()):
        p, plant_p = feed.at(k, moves)
        if sensing is None:
            step, seconds = _decide(controller, own, x[pairing.measured], p)
        else:
            step, seconds = sensing.decide(x, p, plant_p)
        u = step.u[pairing.applied]
        corrections = [feed.plant_memory.correction(d, plant_p) for d in staged.loop.delays]
        arguments = np.concatenate([x, plant_p, no_biases, corrections])
        if callable(plant):
            reached = as_vector(plant(x.copy(), u.copy()), staged.state_names, "plant's state")
            result = model.account(arguments, u, branch, reached)
        else:
            planned = _planned(model, staged, pairing, step, branch)
            result = model.advance(arguments, u, branch, planned)
        feed.record(result.values)
        data = np.append(p, plant_p)[list(shown.values())]
        outcome = branch, result.cost, result.violation, step.status, step.in_region, seconds
        rows.append([*x, *data, *u, *outcome])
        limits.append({f"{name} violation": amount for name, amount in result.broken.items()})
        moves.append(step.u)
        x = result.state

    names = [*problem.state_names, *shown, *problem.input_names]
    # A state may well be called "cost"; the user's name wins.
    figures = ("branch", "cost", "violation", "status", "in_region", "seconds")
    columns = names + [f"{name}_" if name in names else name for name in figures]
    table = pd.DataFrame(rows, pd.Index(feed.times, name="time", tupleize_cols=False), columns)
    for further in (sensing.rows if sensing else [], limits if by_limit else []):
        for name, column in pd.DataFrame(further).items():
            table.insert(table.shape[1] - len(figures), name, column.to_numpy(), True)
    table.attrs["final_state"] = x.tolist()
    return table


def _decide(
    controller: Controller | Callable[..., NamedValues],
    problem: Problem,
    x: np.ndarray,
    p: np.ndarray,
) -> tuple[Step, float]:
    """With the seconds that it took."""
    given, began = (x, p) if len(p) else (x,), time.perf_counter()
    if isinstance(controller, Controller):
        step = controller.solve(*given)
    else:
        move = as_vector(controller(*given), problem.input_names, "move")
        step = Step(move, np.nan, np.nan, "given", True, np.zeros((0, 0)))
    return step, time.perf_counter() - began


def _planned(
    model: Plant, plant: StagedModel, pairing: Pairing, step: Step, branch: int
) -> np.ndarray:
    """The controller's choice of the states that the move leaves open."""
    if not model.open:
        return np.zeros(0)
    if len(step.successors) != len(model.weights) or not set(model.open) <= set(pairing.measured):
        raise ModelError(
            f"{listing(plant.state_names[i] for i in model.open)} is chosen after the "
            "outcome, for which this controller has no plan. Use one for the plant's Problem."
        )
    return step.successors[branch, [pairing.measured.index(i) for i in model.open]]
