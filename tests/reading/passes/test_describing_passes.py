"""The passes that describe the plant as the user wrote it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import integrator
from reading_passes import after, before, names, symbol, value

import pyomo_ctg as ctg
from pyomo_ctg.reading.passes import (
    closed_loop,
    closure,
    history,
    outcomes,
    ranges,
    ranking,
    sensors,
    tail_means,
)


def held(flat):
    return {parameter.name: slot for parameter, slot in flat.history.slots.items()}


def test_find_history_tells_two_earlier_inputs_apart_by_their_factors():
    m = integrator(5)
    m.a, m.b = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
    u = {-2: m.a, -1: m.b, **m.u}
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + u[t] + 0.5 * u[t - 1] + 0.25 * u[t - 2]
    flat = after(history.find_history, m, parameters=[m.a, m.b])
    assert held(flat) == {"a": ("u", -2), "b": ("u", -1)}
    assert flat.history.ambiguous == set()


def test_add_previous_inputs_takes_what_only_the_first_move_is_compared_with():
    m = integrator(3)
    m.last, m.target = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
    m.cost.expr += (m.u[0] - m.last) ** 2 + sum((u - m.target) ** 4 for u in m.u.values())
    flat = before(history.add_previous_inputs, m, parameters=[m.last, m.target])
    assert held(flat) == {}
    history.add_previous_inputs(flat)
    assert held(flat) == {"last": ("u", -1)}


def test_warn_of_unused_parameters_names_one_whose_value_was_taken():
    m = integrator(3)
    m.price, m.weight = (pyo.Param(initialize=2.0, mutable=True) for _ in range(2))
    m.cost.expr += m.price * m.u[1] + m.weight.value * m.u[2]
    flat = after(history.warn_of_unused_parameters, m, parameters=[m.price, m.weight])
    (warning,) = flat.account.warnings
    assert warning.startswith("The parameter 'weight' is read by no constraint or cost")


def test_warn_of_left_out_states_names_a_lag_that_is_not_listed():
    m = integrator(4)
    m.v = pyo.Var(m.t)
    m.lag = pyo.Constraint(m.k, rule=lambda m, t: m.v[t + 1] == 0.5 * m.v[t] + m.u[t])
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.v[t]
    flat = after(closure.warn_of_left_out_states, m)
    assert flat.left_out == ["v"]
    assert flat.account.warnings[0].endswith("Pass states=['x[*]', 'v[*]'].")
    listed = after(closure.warn_of_left_out_states, m, states=[m.x, m.v])
    assert listed.left_out == listed.account.warnings == []


def test_warn_of_tail_means_knows_a_limit_on_cvar():
    m = integrator(2)
    m.threshold, m.excess = pyo.Var(), pyo.Var(bounds=(0, None))
    m.above = pyo.Constraint(expr=m.excess >= m.x[2] - m.threshold)
    m.risk = pyo.Constraint(expr=m.threshold + m.excess / 0.1 <= 1)
    noise = ctg.Uncertainty([m.d], [[-1.0], [1.0]])
    (warning,) = after(tail_means.warn_of_tail_means, m, noise).account.warnings
    assert warning.startswith("'risk' limits 'excess' as if it were a mean")
    assert after(tail_means.warn_of_tail_means, m).account.warnings == []


@pytest.mark.parametrize(("hold", "seen"), [(False, [0, 1]), (True, [0, 1, 1, 1])])
def test_find_outcomes_branches_within_the_robust_horizon(hold, seen):
    m = integrator(4)
    noise = ctg.Uncertainty([m.d], [[-1.0], [3.0]], [0.75, 0.25], hold=hold)
    found = after(outcomes.find_outcomes, m, noise, robust_horizon=2).outcomes
    assert (found.robust_horizon, list(found.steps)) == (2, [0, 1])
    branches, weights = found.steps[1]
    assert names(branches.symbols) == ["d of step 1"]
    assert (branches.values.tolist(), weights) == ([[-1.0], [3.0]], [0.75, 0.25])
    assert [outcome.step for outcome in found.symbols.values()] == seen


def test_find_ranges_reads_limits_from_rows_and_lends_them_to_a_setpoint():
    m = integrator(3)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.x[t] + 1 <= 9)
    m.target = pyo.Param(initialize=1.0, mutable=True)
    m.cost.expr += sum((x - m.target) ** 2 for x in m.x.values())
    found = after(ranges.find_ranges, m, parameters=[m.target]).ranges
    assert np.ravel([*found.region]).tolist() == [-10, 4]
    assert np.ravel([*found.parameter_region]).tolist() == [-10, 4]
    assert np.ravel([*found.bounds.part(["u"])]).tolist() == [-1, 1]


def test_find_ranges_takes_a_remote_bound_for_none():
    found = after(ranges.find_ranges, integrator(3, limit=1e12)).ranges
    assert np.ravel([*found.region]).tolist() == [-np.inf, np.inf]


def test_describe_loop_charges_the_first_step_alone():
    m = integrator(4)
    m.cost.expr += 8
    flat = after(closed_loop.describe_loop, m)
    assert value(flat, flat.loop.cost, {"x[1]": 3, "u[0]": 5}) == 9 + 25 + 8 / 4
    assert flat.loop.slots[symbol(flat, "x[1]")] == ("x", 1)
    assert (flat.loop.varying, flat.loop.delays) == ([], [])


@pytest.mark.parametrize(
    ("prices", "varying"),
    [
        ([2, 2, 2, 2], []),
        ([8, 4, 2, 1], []),  # a discount
        ([1, 2, 4, 8], ["the cost"]),
        ([2, 0, 2, 2], ["the cost"]),
    ],
)
def test_describe_loop_names_prices_that_vary(prices, varying):
    m = integrator(4)
    m.cost.expr = sum(price * m.u[t] for t, price in enumerate(prices))
    assert after(closed_loop.describe_loop, m).loop.varying == varying


def test_describe_loop_finds_a_dead_time_that_no_parameter_holds():
    m = integrator(4)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] + (0.5 * m.u[t - 1] if t else 0)
    loop = after(closed_loop.describe_loop, m).loop
    assert loop.unknown_past == ["u"]
    assert [(delay.row, len(delay.residuals)) for delay in loop.delays] == [("motion[0]", 2)]


def test_find_sensors_keeps_the_equations_of_the_time_of_a_reading():
    m = integrator(3)
    m.y = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.twice = pyo.Expression(["a"], m.t, rule=lambda m, _, t: 2 * m.y[t])
    flat = after(sensors.find_sensors, m, outputs=[m.twice, m.x])
    assert flat.sensors.names == ("twice[a]", "x") and names(flat.sensors.rows) == ["gauge[1]"]
    assert value(flat, flat.sensors.values[0], {"y[1]": 3.0}) == 6


def test_find_setpoints_takes_a_square_that_is_multiplied_out():
    m = integrator(3)
    m.r = pyo.Param(initialize=0.0, mutable=True)
    m.y = pyo.Expression(m.t, rule=lambda m, t: 4 * m.x[t] + 1)
    m.cost.expr = sum(3 * x**2 - 6 * x * m.r for x in m.x.values())
    flat = after(sensors.find_setpoints, m, outputs=[m.y], parameters=[m.r])
    assert value(flat, flat.sensors.setpoints[0], {"r": 0.5}) == pytest.approx(3)


def test_rank_limits_weighs_all_limits_on_a_variable_alone():
    m = integrator(2)
    m.x[2].setlb(-7)
    m.top = pyo.Constraint(expr=2 * m.x[1] <= 5)
    m.both = pyo.Constraint(expr=m.x[1] + m.x[2] <= 9)
    flat = after(ranking.rank_limits, m, prices=[([m.x], 10.0)])
    weights = {row.name: row.weight for row in flat.rows if row.soft}
    assert (weights["top"], weights["x[2] (bounds)"], weights["both"]) == (1e-3, 1e-3, 1)
