"""Closed-loop simulation."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.plant import Plant
from pyomo_ctg.errors import ModelError, listing, whole_number
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.problem.stage import Role

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    controller: Controller | Callable[..., Any],
    start: Any = None,
    steps: int = 50,
    *,
    plant: Problem | Callable[[np.ndarray, np.ndarray], Any] | None = None,
    parameters: Any = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Run a controller in closed loop, and return one row per step, indexed by time.

    A row holds the state, the parameters and the move; the ``branch`` drawn; the step's ``cost``
    and the ``violation`` of limits that it led to; ``status``, ``in_region`` and ``seconds``. The
    state after the last step is in ``attrs["final_state"]``.

    Parameters
    ----------
    start
        The first state. Default: the model's own.
    plant
        A Problem, whose first step is taken with a branch drawn by its weight, or a function
        ``plant(x, u)`` that returns the next state. Default: the controller's Problem.
    parameters
        Fixed values, TimeSeriesData, or a function ``parameters(step, earlier_moves)``. By default
        they keep their values in the model, and a previous input follows the last move.
    seed
        The same seed draws the same branches, whatever the controller.
    """
    import pandas as pd

    problem = plant if isinstance(plant, Problem) else getattr(controller, "problem", None)
    if problem is None:
        raise ModelError("To simulate a plain function, pass the Problem as plant=problem.")
    model = Plant(problem)
    x = problem.initial_state if start is None else as_vector(start, problem.state_names, "state")
    draws = np.random.default_rng(seed).random(whole_number(steps, "steps", 1))
    branches = np.searchsorted(np.cumsum(model.weights)[:-1], draws, side="right")
    times = problem.times[0] + np.arange(steps) * (problem.times[1] - problem.times[0])
    schedule = _schedule(problem, parameters, times)
    moves: list[np.ndarray] = []
    rows = []
    for k, branch in enumerate(branches.tolist()):
        p = as_vector(schedule(k, moves), problem.parameter_names, "parameter vector")
        given, began = (x, p) if len(p) else (x,), time.perf_counter()
        if isinstance(controller, Controller):
            step = controller.solve(*given)
            u, status, in_region, plan = step.u, step.status, step.in_region, step._successors
        else:
            u = as_vector(controller(*given), problem.input_names, "move")
            status, in_region, plan = "given", True, np.zeros((0, 0))
        seconds = time.perf_counter() - began
        if model.open and len(plan) != len(model.weights):
            raise ModelError(
                f"{listing(problem.state_names[i] for i in model.open)} is chosen after the "
                "outcome, for which this controller has no plan. Use one for the plant's Problem."
            )
        planned = plan[branch, model.open] if model.open else np.zeros(0)
        following, cost, violation = model.advance(np.append(x, p), u, branch, planned)
        if callable(plant):
            following = as_vector(plant(x.copy(), u.copy()), problem.state_names, "plant's state")
            violation = float(np.abs(following - np.clip(following, *problem._state_bounds)).sum())
        rows.append([*x, *p, *u, branch, cost, violation, status, in_region, seconds])
        moves.append(u)
        x = following

    names = [*problem.state_names, *problem.parameter_names, *problem.input_names]
    # A state may well be called "cost"; the user's name wins.
    figures = ("branch", "cost", "violation", "status", "in_region", "seconds")
    columns = names + [f"{name}_" if name in names else name for name in figures]
    table = pd.DataFrame(rows, pd.Index(times, name="time"), columns)
    table.attrs["final_state"] = x.tolist()
    return table


def _schedule(problem: Problem, parameters: Any, times: np.ndarray) -> Callable[[int, list], Any]:
    if callable(parameters):
        return parameters
    if hasattr(parameters, "get_time_points"):
        known = parameters.get_time_points()
        held = np.maximum(np.searchsorted(known, times + 1e-9, side="right") - 1, 0)
        return lambda k, _: parameters.get_data_at_time(known[held[k]])
    if parameters is not None:
        return lambda *_: parameters
    own = problem._start()[len(problem.state_names) :]
    return lambda _, moves: follow_move(problem, own, moves[-1]) if moves else own


def follow_move(problem: Problem, parameters: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The parameters one step later: a previous input becomes ``move``, and the others stay."""
    following = parameters.copy()
    for parameter, variable in problem._stand_ins.items():
        if variable.role is Role.INPUT and parameter not in problem._stages[1].incoming:
            place = problem.parameter_names.index(parameter.series)
            following[place] = move[problem.input_names.index(variable.series)]
    return following
