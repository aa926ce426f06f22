"""The passes that cut the model into stages, and those that edit the stages."""

import pyomo.environ as pyo
import pytest
from plants import integrator
from reading_passes import after, before, names, slopes, value

import pyomo_ctg as ctg
from pyomo_ctg.reading.passes import (
    check,
    costs,
    epigraphs,
    implied,
    lifting,
    moves,
    scalar_data,
    schedule,
)


def test_place_costs_lets_a_square_of_the_state_open_the_next_stage():
    m = integrator(3)
    m.cost.expr = m.u[1] ** 2 + m.x[1] ** 2 + m.x[3] ** 2 + m.x[1] ** 4
    assert after(schedule.place_costs, m).cost_steps == [1, 1, 3, 0]


def test_place_costs_keeps_that_square_beside_a_product_with_the_input():
    m = integrator(3)
    m.cost.expr = m.x[1] ** 2 + m.x[1] * m.u[0] + m.x[2] ** 2
    assert after(schedule.place_costs, m).cost_steps == [0, 0, 2]


def test_spread_constants_gives_each_step_its_own_fee():
    m = integrator(3)
    m.fee = pyo.Param(initialize=1.0, mutable=True)
    m.cost.expr = sum(m.u[t] ** 2 + m.fee**2 for t in m.k)
    flat = before(scalar_data.spread_constants, m, ctg.Uncertainty([m.fee], [[1.0], [2.0]]))
    fees = [number for number, term in enumerate(flat.terms) if not term.unknowns]
    assert [flat.cost_steps[number] for number in fees] == [0, 0, 0]
    scalar_data.spread_constants(flat)
    assert [flat.cost_steps[number] for number in fees] == [0, 1, 2]


def test_cut_into_stages_carries_a_value_as_far_as_it_is_read():
    m = integrator(3)
    m.early = pyo.Param(initialize=1.0, mutable=True)
    m.cost.expr += (m.u[2] - m.u[0]) ** 2 + m.early * m.u[1]
    noise = ctg.Uncertainty([m.d], [[-1.0], [1.0]])
    flat = after(lifting.cut_into_stages, m, noise, robust_horizon=1, parameters=[m.early])
    assert [names(stage.incoming) for stage in flat.stages] == [
        ["x[0]", "early"],
        ["x[1]", "u[0]", "early"],
        ["x[2]", "u[0]"],
        ["x[3]"],
    ]
    first, second = flat.stages[:2]
    assert [len(stage.branches) for stage in flat.stages] == [2, 1, 1, 1]
    assert sorted(names(second.variables)) == ["u[1]", "x[2]"]
    assert sorted(names(first.rows[0].symbols)) == ["d of step 0", "u[0]", "x[0]", "x[1]"]
    assert sorted(names(second.rows[0].symbols)) == ["u[1]", "x[1]", "x[2]"]


def test_rebalance_completes_the_square_of_a_move_penalty():
    m = integrator(2)
    m.cost.expr = 3 * m.u[0] ** 2 - 4 * m.u[0] * m.u[1] + 2 * m.u[1] ** 2
    flat, point = after(costs.rebalance, m), {"u[0]": 3, "u[1]": 7}
    found = [value(flat, stage.cost, point) for stage in flat.stages[:2]]
    assert found == pytest.approx([3**2, 2 * (7 - 3) ** 2])


def test_find_implied_recovers_a_holdup_from_the_state():
    m = integrator(3)
    m.mass = pyo.Var(m.t)
    m.density = pyo.Constraint(m.t, rule=lambda m, t: m.mass[t] == 2 * m.x[t])
    for t in m.k:
        m.motion[t] = m.mass[t + 1] == m.mass[t] + m.u[t]
    stage = after(implied.find_implied, m).stages[1]
    assert (names(stage.incoming), names(stage.arguments)) == (["x[1]", "mass[1]"], ["x[1]"])
    assert names(stage.implied.rows) == ["density[1]"]


def test_rewrite_abs_puts_a_variable_above_both_signs():
    m = integrator(2)
    m.cost.expr = 3 * abs(m.u[0])
    flat = after(epigraphs.rewrite_abs, m)
    stage, name = flat.stages[0], "abs in the cost"
    assert slopes(flat, stage.cost) == {name: 3}
    assert [(slopes(flat, r.body), r.upper) for r in stage.rows if r.name == name] == [
        ({"u[0]": 1, name: -1}, 0),
        ({"u[0]": -1, name: -1}, 0),
    ]
    assert value(flat, stage.as_written.cost, {"u[0]": -2}) == 6


def test_check_reading_misses_a_row_unless_it_is_accounted_for():
    flat = before(check.check_reading, integrator(3))
    del flat.stages[1].rows[0]
    with pytest.raises(ctg.ModelError, match=r"'motion\[1\]' is missing"):
        check.check_reading(flat)
    flat.account.set_aside["motion[1]"] = "for a reason"
    check.check_reading(flat)
    flat.stages[2].cost += 1
    with pytest.raises(ctg.ModelError, match="the objective 'cost' is another"):
        check.check_reading(flat)


def test_find_moves_takes_the_first_value_of_each_input_in_the_users_order():
    m = integrator(3)
    m.v = pyo.Var(m.k)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] - m.v[t]
    assert names(after(moves.find_moves, m, inputs=[m.v, m.u]).moves) == ["v[0]", "u[0]"]
    m.motion[0] = m.x[1] == m.x[0] + m.u[0]
    with pytest.raises(ctg.ModelError, match="The input 'v' has no free value in the first step"):
        after(moves.find_moves, m, inputs=[m.v, m.u])
