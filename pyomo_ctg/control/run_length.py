"""How long a closed loop runs, and whether it follows the horizon or lets it recede."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.errors import MOST_POINTS, ModelError, warn, whole_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.steps import is_batch

_USUAL_STEPS = 50


def first_and_count(
    controller: object,
    problem: StagedModel,
    history: np.ndarray | None,
    steps: int | None,
    step: int | None,
    receding: bool | None,
) -> tuple[int | None, int]:
    """The step at which the loop begins, or None if its horizon recedes; and its length."""
    horizon, is_cycle = problem.horizon, problem.repeat is not None
    last = np.inf if is_cycle else horizon - 1
    first = 0 if step is None else whole_number(step, "step", 0, last)
    if steps is None and history is not None:
        steps = len(history)
    if steps is not None:
        steps = whole_number(steps, "steps", 1, MOST_POINTS)
    if receding is None:
        receding = step is None and not is_cycle and not _is_followed(controller, problem, steps)
    if receding and step:
        raise ModelError("A receding horizon is always at its first step. Leave out step=.")
    if not receding and isinstance(controller, Feedback) and horizon > 1:
        raise ModelError("A Feedback knows only the first step. Leave out step= and receding=.")
    has_end = not (receding or is_cycle)
    count = steps or (horizon - first if has_end else _USUAL_STEPS)
    if has_end and count > horizon - first:
        raise ModelError(
            f"The horizon ends after {horizon - first} steps, not {count}. Take fewer, pass "
            "receding=True, or give Problem a repeat."
        )
    if history is not None and count > len(history):
        raise ModelError(
            f"There are {len(history)} rows of outcomes for {count} steps. Leave out steps."
        )
    return None if receding else first, count


def _is_followed(controller: object, problem: StagedModel, steps: int | None) -> bool:
    """Only where a receding horizon would not do what the model says."""
    has_every_step = isinstance(controller, Controller) and controller.core.steps > 1
    if not has_every_step or steps is None or steps > problem.horizon:
        return False
    if problem.loop.varying or (steps == problem.horizon and is_batch(problem)):
        return True
    if steps == problem.horizon:
        warn(
            f"The run is as long as the horizon, and each of its {steps} steps has a cost-to-go. "
            "The horizon recedes, as in MPC, so every move is that of the first step. Pass "
            "receding=False to run a batch to its end, or receding=True to keep this run."
        )
    return False
