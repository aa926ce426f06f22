"""A Problem from a rule for one stage, for users who have no full-horizon model."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_ctg.errors import LONGEST_HORIZON, ModelError, whole_number
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.types import Expression, NamedValues, ProblemOption

StageRule = Callable[..., tuple[Sequence[Expression], Expression]]
Limits = tuple[ArrayLike | None, ArrayLike | None]


def problem_from_rule(
    rule: StageRule,
    *,
    initial_state: Sequence[float],
    inputs: int,
    horizon: int,
    branches: NamedValues | None = None,
    weights: NamedValues | None = None,
    terminal_cost: Callable[[list[Expression]], Expression] | None = None,
    state_bounds: Limits = (None, None),
    input_bounds: Limits = (None, None),
    **options: ProblemOption,
) -> Problem:
    """The Problem that ``ScenarioTree.build_from_rule`` describes."""
    steps = range(whole_number(horizon, "horizon", 1, LONGEST_HORIZON))
    outcomes = None if branches is None else Uncertainty([], branches, weights)
    mean = [] if outcomes is None else (outcomes.weights @ outcomes.values).tolist()
    states, moves = range(len(initial_state)), range(whole_number(inputs, "inputs", 0))

    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, horizon)
    m.steps = pyo.Set(initialize=steps, within=m.t)
    m.x = pyo.Var(m.t, states, bounds=_bounds(state_bounds, len(states)))
    m.u = pyo.Var(m.steps, moves, bounds=_bounds(input_bounds, len(moves)))
    m.d = pyo.Param(m.steps, range(len(mean)), initialize=lambda _, t, i: mean[i], mutable=True)
    m.stage, m.dynamics = pyo.Block(m.steps), pyo.Constraint(m.steps, states)
    costs = []
    for t in steps:
        result = rule(m.stage[t], list(m.x[t, :]), list(m.u[t, :]), list(m.d[t, :]))
        if not isinstance(result, tuple) or len(result) != 2 or len(result[0]) != len(states):
            raise ModelError(
                f"The stage rule must return (next_state, cost), with {len(states)} entries in "
                "next_state."
            )
        for i in states:
            m.dynamics[t, i] = m.x[t + 1, i] == result[0][i]
        costs.append(result[1])
    if terminal_cost is not None:
        costs.append(terminal_cost(list(m.x[horizon, :])))
    m.cost = pyo.Objective(expr=sum(costs))
    for i in states:
        m.x[0, i].set_value(initial_state[i], skip_validation=True)
    if outcomes is not None:
        outcomes.members = [m.d]
    return Problem(m, m.t, [m.x], [m.u] if inputs else [], outcomes, **options)


def _bounds(pair: Limits, size: int) -> Callable[..., tuple]:
    lower, upper = (np.broadcast_to(np.array(side, dtype=object), size) for side in pair)
    return lambda _, t, i: (lower[i], upper[i])
