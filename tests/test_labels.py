"""Wherever a value has labels, they are matched or refused."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from plants import full, learn

import pyomo_ctg as ctg

OUTCOMES = pd.DataFrame({"heat": [2.0, 3.0], "feed": [0.1, 0.4]}, ["dry", "wet"])


def vessel(uncertainty=lambda members: None, **options):
    """The states are level and temp, and the uncertain data feed and heat, in those orders."""
    m = pyo.ConcreteModel()
    m.t, m.u = pyo.RangeSet(0, 2), pyo.Var(range(2), bounds=(-1, 1))
    m.level, m.temp = pyo.Var(m.t, bounds=(-3, 3)), pyo.Var(m.t, bounds=(-20, 20))
    m.feed, m.heat = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
    m.fill = pyo.Constraint(
        range(2), rule=lambda m, t: m.level[t + 1] == m.level[t] + m.u[t] + m.feed
    )
    m.warm = pyo.Constraint(range(2), rule=lambda m, t: m.temp[t + 1] == m.temp[t] / 2 + m.heat)
    m.cost = pyo.Objective(
        expr=sum(3 * m.level[t + 1] ** 2 + m.temp[t + 1] ** 2 + m.u[t] ** 2 for t in range(2))
    )
    return ctg.Problem(m, m.t, [m.level, m.temp], [m.u], uncertainty([m.feed, m.heat]), **options)


def cost_under(*arguments, make=ctg.Uncertainty):
    return full(vessel(lambda members: make(members, *arguments))).solve([0, 0]).cost


@pytest.fixture(scope="module")
def tail():
    return learn(vessel(), budget=40)


NAMED = {"temp": 4.0, "level": 0.5}
STATES = {
    "dict": NAMED,
    "Series": pd.Series(NAMED),
    "last row of a log": pd.DataFrame([NAMED | {"time": 7.0}]),
    "one column": pd.Series(NAMED).to_frame(),
    "other case": {"Temp": 4.0, "LEVEL": 0.5},
}


@pytest.mark.parametrize("state", STATES.values(), ids=STATES)
def test_state_goes_by_name(state, tail):
    controller = full(vessel())
    assert controller(state) == controller([0.5, 4])
    assert tail(state) == pytest.approx(tail([0.5, 4]))


@pytest.mark.parametrize("state", [{"level": 1, "tmp": 2}, pd.Series({"a": 1, "b": 2})])
def test_state_with_other_labels_is_refused(state, tail):
    for call in (full(vessel()), tail):
        with pytest.raises(ValueError, match=r"no value for .*'temp'"):
            call(state)


@pytest.mark.parametrize("table", [OUTCOMES, OUTCOMES.to_dict("list"), OUTCOMES.to_dict("records")])
def test_outcomes_go_by_name(table):
    assert cost_under(table) == cost_under([[0.1, 2], [0.4, 3]])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_weights_and_boxes_go_by_name(kind):
    expected = cost_under([[0.1, 2], [0.4, 3]], [0.9, 0.1])
    assert cost_under(OUTCOMES, kind({"wet": 0.1, "dry": 0.9})) == expected
    with pytest.raises(ctg.ModelError, match="'damp'"):
        cost_under(OUTCOMES, kind({"damp": 0.1, "dry": 0.9}))
    lower = kind({"heat": 2, "feed": 0})
    upper = kind({"feed": 1, "heat": 3})
    box = ctg.Uncertainty.box
    assert cost_under(lower, upper, make=box) == pytest.approx(cost_under([0, 2], [1, 3], make=box))


@pytest.mark.parametrize(
    "region",
    [
        ({"temp": -5, "level": -1}, pd.Series({"temp": 6, "level": 2})),
        {"temp": (-5, 6), "level": (-1, 2)},
        pd.DataFrame({"temp": [-5, 6], "level": [-1, 2]}),
        pd.DataFrame({"upper": [6, 2], "lower": [-5, -1]}, ["temp", "level"]),
        pd.DataFrame({"temp": [-5, 0, 6], "level": [2, 0, -1]}).describe(),
    ],
)
def test_region_goes_by_name(region):
    assert np.array([*vessel(region=region).region]).tolist() == [[-1, -5], [2, 6]]


def test_samples_grids_and_quadratics_go_by_name():
    points = pd.DataFrame({"temp": [-9.0, 9, 0], "level": [1.0, 2, -2]})
    assert np.array(learn(vessel(), sampling=points).region).tolist() == [[-2, -9], [2, 9]]
    grid = ctg.Grid({"temp": 2, "level": 3}, {"temp": 1, "level": 0})
    assert np.array(learn(vessel(), sampling=grid).region).tolist() == [[-3, -21], [3, 21]]
    matrix = pd.DataFrame(np.diag([0.5, 2.0]), ["temp", "level"], ["temp", "level"])
    learned = learn(vessel(), quadratic=matrix, budget=10)
    assert learned.quadratic.matrix.diagonal().tolist() == [2, 0.5]


@pytest.mark.parametrize("names", [["temp", "level"], ["Temp", "Level"], ["temp", "depth"]])
def test_table_in_another_order_than_the_problem_is_refused(names):
    points = np.random.default_rng(0).uniform(-1, 1, (12, 2))
    table = pd.DataFrame(points, columns=names).assign(value=np.sum(points**2, axis=1))
    with pytest.raises(ctg.ModelError, match="order is level, temp"):
        ctg.one_step_model(vessel(), ctg.fit_table(table, names))
