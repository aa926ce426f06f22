"""What one call of a controller found."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Step:
    """The outcome of one call of :meth:`Controller.solve`.

    Attributes
    ----------
    u
        The move, in the order of the problem's ``input_names``.
    cost
        The whole objective, in the model's own sense.
    violation
        The expected violation of soft limits over the horizon. A one-step model estimates the
        tail's. Under a risk measure it may be an upper bound, since a branch that bears no weight
        may break a limit needlessly.
    status
        "optimal"; "optimal: general solver" if the compiled step handed over; or "fallback: " and
        then "infeasible", "failed" or "outside the region".
    in_region
        Whether the state lies in the region that the cost-to-go was learned for.
    successors
        The planned next state, with one row per branch. It is empty after a failure.
    cause
        Why the compiled step gave no move, such as "infeasible" or "iteration limit". It is None if
        that step found the optimum, or if the controller has none.
    iterations
        How many the compiled step began, whether or not it found the optimum. It is None if the
        controller has no compiled step.
    carried
        The further parameters that the next ``step`` of the horizon takes, such as what is left of
        a budget. Each has its planned value in each branch.
    """

    u: np.ndarray
    cost: float
    violation: float
    status: str
    in_region: bool
    successors: np.ndarray = field(repr=False)
    cause: str | None = None
    iterations: int | None = None
    carried: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
