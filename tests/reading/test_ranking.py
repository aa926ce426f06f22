"""Limits with penalties of their own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from c_programs import run_in_c
from plants import full, learn, short

import pyomo_ctg as ctg


def heater(horizon=4):
    """Heat keeps the quality up, but reaches the temperature only a step later."""
    m = pyo.ConcreteModel()
    m.t, steps = pyo.RangeSet(0, horizon), range(horizon)
    m.wall = pyo.Var(m.t, initialize=0.0)
    m.temp = pyo.Var(m.t, bounds=(None, 1.0), initialize=0.0)
    m.heat = pyo.Var(steps, bounds=(0, 3))
    m.d = pyo.Param(initialize=0.0, mutable=True)
    m.first = pyo.Constraint(steps, rule=lambda m, t: m.wall[t + 1] == m.heat[t])
    m.second = pyo.Constraint(steps, rule=lambda m, t: m.temp[t + 1] == m.wall[t] + m.d)
    m.spec = pyo.Constraint(steps, rule=lambda m, t: m.wall[t + 1] >= 2)
    m.cost = pyo.Objective(expr=sum(u**2 for u in m.heat.values()))
    return m


def problem_of(m, penalty):
    noise = ctg.Uncertainty([m.d], [-0.1, 0.1])
    return ctg.Problem(m, m.t, [m.wall, m.temp], [m.heat], noise, penalty=penalty, region=(0, 0.9))


@pytest.mark.parametrize("solver", [None, "tree"])
@pytest.mark.parametrize(
    "penalty, heat",
    [
        ({"temp": 1e5, "spec": 10}, 0.9),  # the safety limit holds in the warmer branch
        ({"spec": 10}, 0.9),
        ({"temp": 10}, 2.0),
        ({"spec": 1.0}, 0.5),  # where its price equals the slope of the cost
        ({"wall": 1.0, "spec[1]": 10}, 0.5),
        ({"wall": 1.0, "spec[0]": 10}, 0.9),
    ],
)
def test_cheaper_limit_gives_way(penalty, heat, solver):
    controller = full(problem_of(heater(), penalty), solver=solver)
    assert controller([0.0, 0.0]) == pytest.approx([heat], abs=1e-5)


def test_cost_has_each_limit_at_its_own_price():
    """The last step's heat reaches no temperature, so it meets the specification."""
    m = heater()
    problem = problem_of(m, {m.temp: 1e5, m.spec: 10})
    assert full(problem).solve([0, 0]).cost == pytest.approx(3 * (0.9**2 + 10 * 1.1) + 4, abs=1e-4)
    assert (
        "penalty of 100000\n  the bounds of temp\nSoft, at a penalty of 10\n" in problem.explain()
    )


@pytest.mark.slow
@pytest.mark.needs("cc")
@pytest.mark.parametrize("surrogate", ["cuts", "qp"])
def test_learned_controller_and_its_c_keep_the_ranking(surrogate, tmp_path):
    m = heater()
    problem = problem_of(m, {m.temp: 1e5, m.spec: 10})
    controller, states = short(problem, learn(problem, surrogate, budget=100)), np.eye(2) / 2
    assert controller.batch(states) == pytest.approx(0.9, abs=1e-3)
    assert run_in_c(controller, tmp_path, states).moves == pytest.approx(0.9, abs=1e-3)
    run = ctg.simulate(controller, steps=5, by_limit=True)
    assert run["spec violation"].tolist() == pytest.approx([1.1] * 5, abs=1e-3)
    assert run["temp violation"].max() < 1e-6
    assert run["violation"].tolist() == run.filter(like=" violation").sum(axis=1).tolist()


def test_setting_equals_passing_and_a_file_fits_only_its_own_ranking():
    m = heater()
    problem = problem_of(m, {m.spec: 10})
    learned = learn(problem, budget=50)
    problem.penalty = {m.temp[:]: 10}
    assert full(problem)([0, 0]) == pytest.approx([2.0], abs=1e-5)
    with pytest.raises(ctg.ModelError, match="the penalty on the"):
        short(problem, learned)


def test_key_without_a_soft_limit_or_a_price_is_refused():
    m = heater()
    for penalty, message in [
        ({m.heat: 10}, "penalty names 'heat', which has no soft limit"),
        ({m.first: 10}, "penalty names 'first', which has no soft limit"),
        ({"d": 10}, "neither a Var nor a Constraint"),
        ({m.spec: 0}, "The penalty of 'spec' must be a positive number"),
    ]:
        with pytest.raises(ctg.ModelError, match=message):
            problem_of(m, penalty)
