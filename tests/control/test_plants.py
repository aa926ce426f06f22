"""A plant that is not the controller's own model, against sums by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import GAIN, full, integrator, read
from stores import buyer

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")


def oven(states=("core", "shell"), inputs=("fan", "fire"), parameters=("last", "aim")):
    m, steps = pyo.ConcreteModel(), range(3)
    m.t, m.fan, m.fire = pyo.RangeSet(0, 3), pyo.Var(steps), pyo.Var(steps)
    m.last, m.aim, m.leak = (pyo.Param(initialize=v, mutable=True) for v in (0.5, 2.0, 0.0))
    m.core, m.shell, m.soot = (pyo.Var(m.t, initialize=v) for v in (1, 3, 0))
    m.rows, cost = pyo.ConstraintList(), 0
    for t in steps:
        m.rows.add(m.core[t + 1] == 0.7 * m.core[t] + 0.3 * m.shell[t] - m.fan[t])
        m.rows.add(m.shell[t + 1] == 0.8 * m.shell[t] + m.fire[t] - m.leak)
        if "soot" in states:
            m.rows.add(m.soot[t + 1] == m.soot[t] + m.fire[t])
        change = m.fire[t] - (m.fire[t - 1] if t else m.last)
        cost += (m.core[t + 1] - m.aim) ** 2 + 2 * m.fan[t] ** 2 + change**2
    m.cost = pyo.Objective(expr=cost)
    states, inputs, data = ([*map(m.component, own)] for own in (states, inputs, parameters))
    return ctg.Problem(m, m.t, states, inputs, parameters=data)


@pytest.fixture(scope="module")
def controller():
    return full(oven())


START, SHOWN = {"core": 0.0, "shell": 4.0}, ["core", "shell", "fan", "fire", "last", "aim", "cost"]


def test_order_in_the_plant_means_nothing(controller):
    plant, data = oven(("shell", "core"), ("fire", "fan"), ("aim", "last")), [0.1, 3.0]
    expected = ctg.simulate(controller, START, 4, parameters=data)[SHOWN].to_numpy()
    run = ctg.simulate(controller, START, 4, plant=plant, parameters=data)
    assert run[SHOWN].to_numpy() == pytest.approx(expected)
    with pytest.warns(ctg.ModelWarning, match="another order"):
        run = ctg.simulate(controller, [0, 4], 4, plant=plant, parameters=data)
    assert run[SHOWN].to_numpy() == pytest.approx(expected)


def test_plant_may_have_further_states_and_parameters_of_its_own(controller):
    plant = oven(("soot", "core", "shell"), parameters=["leak"])
    data = {"leak": 0.25, "aim": 2.0, "last": 0.5}
    run = ctg.simulate(controller, START | {"soot": 0}, 4, plant=plant, parameters=data)
    shell, fire = run["shell"].to_numpy(), run["fire"].to_numpy()
    assert shell[1:] == pytest.approx((0.8 * shell + fire - 0.25)[:-1])
    assert run["soot"].tolist()[1:] == pytest.approx(fire.cumsum()[:-1])
    assert run["last"].tolist() == pytest.approx([0.5, *fire[:-1]])


def test_plant_without_a_state_or_an_input_is_refused(controller):
    with pytest.raises(ctg.ModelError, match="states are 'core', 'shell', but the plant's are 'x'"):
        ctg.simulate(controller, plant=read(integrator()))
    with pytest.raises(ctg.ModelError, match="sets 'fan'"):
        ctg.simulate(controller, plant=oven(inputs=["fire"]))


def test_plant_with_other_words_goes_by_position_and_says_so():
    with pytest.warns(ctg.ModelWarning, match="paired in that order"):
        run = ctg.simulate(full(read(integrator())), [1], 2, plant=buyer(names=[]))
    assert run["level"].tolist() == pytest.approx([1, 1 + GAIN])


def test_plant_may_look_less_far_and_may_have_a_forecast_of_its_own():
    data = {"price": [1, 2, 3, 4, 5, 6], "draw": [0.5, 0.25, 0.125, 0]}
    plant = buyer(range(3), ["draw", "price"])
    run = ctg.simulate(full(buyer()), [0], 3, plant=plant, parameters=data)
    assert run["level"].tolist() == pytest.approx([0, -1.5, -3.75])
    assert run["cost"].tolist() == pytest.approx([-0.5, -2, -4.5])


def test_function_may_return_a_dict_and_is_charged_for_where_it_went(controller):
    run = ctg.simulate(controller, START, 3, plant=lambda x, u: {"shell": x[1], "core": x[:1] + 1})
    assert run["core"].tolist() == [0, 1, 2]
    by_hand = (run["core"] + 1 - 2) ** 2 + 2 * run["fan"] ** 2 + (run["fire"] - run["last"]) ** 2
    assert run["cost"].tolist() == pytest.approx(by_hand.tolist())


def basin():
    """The outflow follows from the level at the end of the step, and it also moves that level."""
    m = integrator(3, limit=3)
    m.out, m.excess = pyo.Var(m.k, initialize=0.5), pyo.Var(m.k, bounds=(0, None))
    m.weir = pyo.Constraint(m.k, rule=lambda m, t: m.out[t] == 0.5 * pyo.sqrt(m.x[t + 1]))
    m.permit = pyo.Constraint(m.k, rule=lambda m, t: m.out[t] <= 0.75)
    m.high = pyo.Constraint(m.k, rule=lambda m, t: m.excess[t] >= m.x[t + 1] - 2)
    for t in m.k:
        m.x[t + 1].value = 1
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] - m.out[t]
    m.cost.expr = sum(3 * m.out[t] + 7 * m.excess[t] + m.u[t] ** 2 for t in m.k)
    return read(m)


def test_outputs_slacks_and_limits_follow_the_state_that_was_reached():
    levels = iter([1.0, 4.0, -1.0])
    controller, plant = (lambda x: [0.5]), (lambda x, u: [next(levels)])
    controller.problem = basin()
    run = ctg.simulate(controller, [1], 2, plant=plant)
    assert (run["cost"] - run["u"] ** 2).tolist() == pytest.approx([1.5, 3 + 14], abs=1e-5)
    assert run["violation"].tolist() == pytest.approx([0, 0.25 + 1], abs=1e-6)
    with pytest.warns(ctg.ModelWarning, match="no solution at the state"):
        assert np.isfinite(ctg.simulate(controller, [1], 1, plant=plant)["cost"]).all()


def test_weights_by_the_length_of_a_step_are_no_data_that_vary():
    m, lengths = integrator(labels=[0, 1, 2, 4, 8]), {0: 1, 1: 1, 2: 2, 4: 4}
    m.cost.expr += sum(length * m.u[t] for t, length in lengths.items())
    assert ctg.simulate(full(read(m)), steps=4).index.tolist() == [0, 1, 2, 3]
