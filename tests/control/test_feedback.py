"""A loop in the life of a plant: lost readings, manual, restarts and simulations."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from plants import full, learn, short
from sensed_plants import (
    A,
    B,
    linear_model,
    linear_problem,
    loop_of,
    other_plant,
    tanks_model,
    tanks_problem,
)

import pyomo_ctg as ctg


@pytest.fixture(scope="module")
def sensed():
    m = linear_model()
    return linear_problem(m, outputs=[m.x])


@pytest.fixture(scope="module")
def learned(sensed):
    return learn(sensed, budget=200)


@pytest.fixture
def loop(sensed, learned):
    return ctg.Feedback(short(sensed, learned), 0.01)


def test_first_move_from_exact_readings_of_all_states_is_the_controllers(loop):
    exact = ctg.Feedback(loop.controller, noise=0)
    assert exact([1.0, -0.5], [0.3], [0.4]) == pytest.approx(
        loop.controller([1.0, -0.5], [0.3, 0.4]), abs=1e-6
    )
    assert exact.parameter_names == ("target[0]",) and "Kalman filter on x[0], x[1]" in repr(exact)


def test_every_way_to_lack_a_reading_is_the_same(loop):
    loop([0.1, 0.2])
    expected = copy.copy(loop)(np.array([np.nan, 0.3]))
    assert expected != copy.copy(loop)([0.0, 0.3])
    for y in (
        [None, 0.3],
        [np.inf, 0.3],
        [pd.NA, 0.3],
        np.ma.array([9.0, 0.3], mask=[True, False]),
        {"x[1]": 0.3},
        {"X_1": 0.3, "x[0]": None},
        pd.Series({"x[1]": 0.3}),
        pd.DataFrame({"x[1]": [0.3], "x[0]": [np.nan], "operator": ["on"]}),
    ):
        assert (own := copy.copy(loop))(y) == expected
        assert np.isnan(own.innovations).tolist() == [True, False]
    assert copy.copy(loop)(None) == copy.copy(loop)({}) == loop([np.nan, np.nan])


def test_slow_analyser_still_removes_the_offset(loop):
    x = np.zeros(2)
    for k in range(600):
        x = other_plant(x, loop([x[0], np.nan if k % 10 else x[1]], {"target": 0.5}))
    assert x[1] == pytest.approx(0.5, abs=1e-5)


def test_switch_from_manual_has_no_bump_and_nothing_has_wound_up(loop):
    """Long in manual and far from the setpoint, which is then moved to where the plant is."""
    x = np.zeros(2)
    for _ in range(300):
        loop(x, [-0.9], applied=[0.4])
        x = other_plant(x, [0.4])
    assert loop(x, [x[1]], applied={"u[0]": 0.4}) == pytest.approx([0.4], abs=1e-5)
    assert loop(x) == pytest.approx([0.4], abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*has left the range")
def test_memory_survives_json_and_pickle_and_a_reset_forgets_it(loop):
    readings = np.random.default_rng(0).normal(0, 0.05, (130, 2))
    first = loop(readings[0])
    for y in readings[1:120]:
        loop(y, [0.3])
    other, twin = ctg.Feedback(loop.controller, 0.01), pickle.loads(pickle.dumps(loop))
    other.restore(json.loads(json.dumps(loop.save(), allow_nan=False)))
    for y in readings[120:]:
        assert loop(y) == other(y) == twin(y)
    loop.reset()
    assert loop(readings[0]) == first
    loop.reset({"x[0]": 1.0, "x[1]": 2.0})
    assert loop.estimate.tolist() == [1, 2] and set(loop.biases.values()) == {0}


def test_bad_input_is_named_and_leaves_the_loop_as_it_was(loop):
    loop([0.1, 0.2], [0.3])
    before = loop.save()
    for call, message in [
        (lambda: loop([0.1]), "readings must have length 2"),
        (lambda: loop(["high", 0.1]), "must be numbers"),
        (lambda: loop({"level": 0.1}), "'level' is not known"),
        (lambda: loop([0, 0], {"targt[0]": 0.1}), "'targt.0.' cannot be set.*not known"),
        (lambda: loop([0, 0], {"last[0]": 0.1}), "the loop keeps it"),
        (lambda: loop([0, 0], [np.nan]), "'target.0.' is nan"),
        (lambda: loop([0, 0], [0.9], [np.inf]), "applied move is infinite"),
        (lambda: loop.restore(before | {"covariance": [1.0]}), "'covariance' is damaged"),
        (lambda: loop.restore(loop_of(linear_problem()).save()), "another problem"),
        (lambda: loop.restore("memory"), "no memory"),
        (lambda: ctg.Feedback(loop.problem), "needs a Controller"),
        (lambda: ctg.Feedback(loop.controller, -1), "noise of 'x.0.' is negative"),
        (lambda: ctg.Feedback(loop.controller, speed=0), "speed must be a positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert loop.save() == before
    assert loop([0.1, 0.2]) == (loop.restore(before) or loop([0.1, 0.2], [0.3]))
    with pytest.warns(ctg.ModelWarning, match="'x_one' is not known and 'x.1.' is absent"):
        loop({"x[0]": 0.1, "x_one": 0.2})


def test_bias_beyond_its_range_is_reported_once(loop):
    x = np.zeros(2)
    with pytest.warns(ctg.ModelWarning, match=r"'bias\[u\[0\]\]' has left.*biases=") as told:
        for _ in range(80):
            x = A @ x + B @ (loop(x) + 1.2)
    assert sum("bias[u[0]]" in str(w.message) for w in told) == 1
    assert loop.out_of_range == ("bias[u[0]]",) and not loop.solve(x).in_region


def test_forecast_moves_on_and_the_estimator_uses_that_of_the_step_that_ended():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.x, m.u = pyo.Var(m.t, bounds=(-9, 9), initialize=0), pyo.Var(range(3), bounds=(-3, 3))
    m.draw = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.step = pyo.Constraint(range(3), rule=lambda m, t: m.x[t + 1] == m.x[t] + m.u[t] + m.draw[t])
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    ahead = [ctg.Forecast(m.draw, -1, 1)]
    problem = ctg.Problem(m, m.t, [m.x], [m.u], parameters=ahead, outputs=[m.x])
    loop, loads = loop_of(problem), np.sin(np.arange(9))
    for k in range(5):
        assert loop([0.0], {"draw": loads[k : k + 3]}) == pytest.approx([-loads[k]], abs=1e-6)
    with pytest.warns(ctg.ModelWarning, match="forecast 'draw' is not given"):
        loop([0.0])
    run = ctg.simulate(loop_of(problem), steps=5, parameters={"draw": loads}, noise=0)
    assert run["u"].tolist() == pytest.approx(-loads[:5], abs=1e-6)


def test_simulation_is_the_loop_that_a_user_would_write(loop):
    before = loop.save()
    run = ctg.simulate(loop, [0.5, 0.0], 30, plant=other_plant, parameters=[0.4, 0.0], seed=3)
    assert loop.save() == before
    readings = run[["x[0] reading", "x[1] reading"]].to_numpy()
    assert (readings - run[["x[0]", "x[1]"]].to_numpy()).std() == pytest.approx(0.01, rel=0.3)
    assert [loop(y, [0.4])[0] for y in readings] == pytest.approx(run["u[0]"].tolist(), abs=1e-9)
    assert run[["x[0] estimate", "x[1] estimate"]].iloc[-1].tolist() == loop.estimate.tolist()
    assert run["x[1] setpoint"].tolist() == pytest.approx([0.4] * 30) and "x[0] setpoint" not in run
    assert run["bias[u[0]]"].iloc[-1] == loop.biases["bias[u[0]]"]
    with pytest.raises(ctg.ModelError, match="sees the true state"):
        ctg.simulate(loop.controller, noise=0.1)


def test_plant_with_other_states_is_read_through_its_own_outputs():
    """A first-order model controls two nonlinear tanks."""
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 8)
    m.pressure = pyo.Var(m.t, bounds=(1e5, 1.3e5), initialize=1.1e5)
    m.flow, m.last = pyo.Var(range(8), bounds=(0.1, 1)), pyo.Param(initialize=0.5, mutable=True)
    p, flows = m.pressure, [m.last, *m.flow.values()]
    m.lag = pyo.Constraint(
        range(8), rule=lambda m, t: p[t + 1] == 9e4 / 8 + p[t] * 7 / 8 + 5e3 * m.flow[t]
    )
    cost = sum(
        ((p[t + 1] - 1.12e5) / 1e4) ** 2 + 30 * (flows[t + 1] - flows[t]) ** 2 for t in range(8)
    )
    m.cost = pyo.Objective(expr=cost)
    loop = loop_of(ctg.Problem(m, m.t, [p], [m.flow], parameters=[m.last], outputs=[p]), 20.0)
    plant = tanks_problem(tanks_model("dae.finite_difference"), uncertainty=None)
    end = ctg.simulate(loop, steps=150, plant=plant, noise=0).iloc[-1]
    assert end["pressure"] == pytest.approx(1.12e5, abs=1) == 1e5 + 9810 * end["h[1]"]


@pytest.mark.slow
def test_comparison_runs_every_controller_behind_the_estimator(loop, learned, tmp_path):
    options = {"plant": other_plant, "parameters": [0.5, 0.0], "states": 5, "steps": 25}
    comparison = ctg.evaluation.compare(loop, learned, **options)
    run = ctg.simulate(
        loop.around(full(loop.problem)), None, 25, plant=other_plant, parameters=[0.5, 0]
    )
    assert comparison.runs[0]["full tree"]["cost"].sum() == pytest.approx(run["cost"].sum())
    ax = ctg.evaluation.plot_closed_loop(loop.problem, comparison.runs[0], "x[1]")
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert lines["setpoint"] == pytest.approx(0.5) and {"estimate", "reading"} < set(lines)
    ctg.evaluation.write_report(comparison, tmp_path / "report.html")
    assert "through the same estimator" in (tmp_path / "report.html").read_text()


def test_simulation_takes_the_parameters_that_a_call_takes(loop):
    def run(parameters):
        table = ctg.simulate(loop, steps=6, parameters=parameters)
        return table[["target[0]", "last[0]", "u[0]", "cost"]].to_numpy().tolist()

    expected = run([0.4, 0.0])
    for given in [0.4], {"target": 0.4}, lambda step, _: {} if step else {"target[0]": 0.4}:
        assert run(given) == expected
    with pytest.raises(ValueError, match="no value for 'target"):
        run({"targt[0]": 0.4})


def test_comparison_refuses_parameters_that_no_loop_could_take(loop, learned):
    with pytest.raises(ValueError, match="no value for 'target"):
        ctg.evaluation.compare(loop, learned, states=1, parameters={"targt[0]": 0.4})
