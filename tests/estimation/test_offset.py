"""Outputs settle on their setpoints, although the plant is not the model."""

import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, integrator, learn, read, short
from sensed_plants import (
    linear_model,
    linear_problem,
    loop_of,
    other_plant,
    problem_with_a_feed,
    real_tanks,
    tanks_problem,
)

import pyomo_ctg as ctg
from pyomo_ctg.evaluation.comparison import fresh_starts


def last_reading(loop, plant, read, x, p=None, steps=300):
    for _ in range(steps):
        x = plant(x, loop(np.atleast_1d(read(x)), p))
    return read(x)


def test_without_outputs_the_same_plant_is_left_with_an_offset():
    loop, p = loop_of(linear_problem(outputs=None)), {"target[0]": 0.5}
    assert abs(last_reading(loop, other_plant, lambda x: x, np.zeros(2), p)[1] - 0.5) > 0.005


@pytest.mark.parametrize("place", ["u", "x[0,*]", "x[1,*]", "feed", "y"])
@pytest.mark.parametrize("input_weight, target", [(0.0, 0.5), (0.5, 0.0)])
def test_wherever_the_bias_enters_and_whether_or_not_inputs_cost(place, input_weight, target):
    problem = problem_with_a_feed(linear_model(input_weight=input_weight), biases=[place])
    y = last_reading(loop_of(problem), other_plant, lambda x: x[1], np.zeros(2), [target, 0])
    assert y == pytest.approx(target, abs=1e-6)
    assert ("move with the biases" in problem.explain()) == (input_weight > 0 or place == "y")


@pytest.mark.slow
@settings(max_examples=10)
@given(seed=st.integers(0, 10**9))
def test_random_plants_with_integrators_and_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 5), rng.integers(1, 3)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = turn * np.append(rng.choice([1, 0.7]), rng.uniform(0.2, 0.8, n - 1)) @ turn.T
    C = np.linalg.qr(rng.normal(size=(n, k)))[0].T
    B, load, units = 0.3 * C.T, 0.02 * rng.normal(size=n), 10 ** rng.uniform(-4, 4, n)
    m = linear_model(A * units[:, None] / units, B * units[:, None], C / units, load * units)
    for (i, _), variable in m.x.items():
        variable.bounds = -40 * units[i], 40 * units[i]
    target = rng.uniform(-0.3, 0.3, k)
    y = last_reading(
        loop_of(linear_problem(m)),
        lambda x, u: A @ x + 1.15 * B @ u + load,
        lambda x: C @ x,
        np.zeros(n),
        target,
    )
    assert y == pytest.approx(target, abs=1e-4)


def test_dead_time_and_a_past_output_in_periods_counted_from_one():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(1, 8)
    m.y, m.u = pyo.Var(m.t, bounds=(-5, 5), initialize=0), pyo.Var(m.t, bounds=(-2, 2))
    m.y_before = pyo.Param(initialize=0.0, mutable=True)
    m.u_before = pyo.Param([-1, 0], initialize=0.0, mutable=True)
    y, u = {0: m.y_before, **m.y}, {**m.u_before, **m.u}
    m.lag = pyo.Constraint(
        range(1, 8), rule=lambda m, t: y[t + 1] == 1.2 * y[t] - 0.4 * y[t - 1] + 0.2 * u[t - 2]
    )
    m.cost = pyo.Objective(expr=sum((y[t] - 1) ** 2 + (u[t] - u[t - 1]) ** 2 for t in m.t))
    problem = ctg.Problem(m, m.t, [m.y], [m.u], parameters=[m.y_before, m.u_before], outputs=[m.y])

    def plant(x, u):
        return np.array([1.2 * x[0] - 0.42 * x[1] + 0.22 * x[3] + 0.05, x[0], u[0], x[2]])

    loop = loop_of(problem)
    assert loop.parameter_names == ()
    assert last_reading(loop, plant, lambda x: x[0], np.zeros(4)) == pytest.approx(1, abs=1e-6)


def test_nonlinear_plant_with_a_gauge_in_pascals():
    loop = loop_of(tanks_problem(), 20.0)
    pressure = last_reading(loop, real_tanks, lambda h: 1e5 + 9810 * h[1], np.ones(2), steps=120)
    assert (pressure - 1e5) / 9810 == pytest.approx(1.2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate, budget", [("cuts", 600), ("qp", 600), ("icnn", None)])
def test_learned_part_is_zero_where_no_limit_binds(surrogate, budget):
    """The branches are wide, so that a QP's soft rows would reach the resting state."""
    m = linear_model(limit=1.0)
    problem = linear_problem(m, uncertainty=ctg.Uncertainty([m.d], [-1, 1]), robust_horizon=3)
    learned = learn(problem, surrogate, budget=budget, validation=200)
    controller = short(problem, learned)
    for target in -0.4, 0.1, 0.5:
        loop = ctg.Feedback(controller, 0.01)
        y = last_reading(loop, other_plant, lambda x: x[1], np.zeros(2), [target])
        assert y == pytest.approx(target, abs=1e-6)
    assert learned.validation.mean_error < 0.25 * learned.validation.nominal_error


def test_many_starts_lie_near_steady_states_and_a_saved_file_fits_again(tmp_path):
    learned = learn(linear_problem(), budget=400)
    x0, _, _, last, bias = fresh_starts(linear_problem(), 500, 0, learned).T
    # At rest the two are equal. One uniform draw in twenty would come this near.
    assert np.mean(np.abs(x0 - (last + bias)) < 0.2) > 1 / 3
    learned.save(tmp_path / "a.ctg")
    assert short(linear_problem(), ctg.load(tmp_path / "a.ctg")).solver == "compiled"
    with pytest.raises(ctg.ModelError):
        short(linear_problem(biases=["x[1,*]"]), learned)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be seen")
def test_idaes_flowsheet_with_only_thermometers():
    """Its states are no holdups, and its cost has a square of the duty."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flowsheet.py"))
    m = example["build_flowsheet"](3)
    outputs = [m.fs.first.outlet.temperature, m.fs.second.outlet.temperature]
    model = example["build_problem"](m, uncertainty=None, outputs=outputs)
    m.fs.first.inlet.temperature[:].fix(example["FEED_TEMPERATURE"] + 0.5)
    warmer, name = example["build_problem"](m, uncertainty=None), model.output_names[1]
    loop = loop_of(model, 0.02)
    usual, disturbed, blind = (
        ctg.simulate(own, steps=70, plant=plant, **options)[name].iloc[-1]
        for own, plant, options in [
            (loop.controller, model, {}),
            (loop, warmer, {"noise": 0}),
            (loop.controller, warmer, {}),
        ]
    )
    assert abs(disturbed - usual) < 0.02 * abs(blind - usual)


def test_two_reactors_in_plant_units_get_a_bias_on_each_input():
    """Their compositions have neither sensors nor bounds, and hardly act on the rest."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "two_reactors.py"))
    problem = example["build_problem"]()
    assert problem.parameter_names[12:] == tuple(f"bias[{name}]" for name in problem.input_names)
    assert np.diff(list(problem.region.part(["A1", "B2"])), axis=0) == pytest.approx(0.1, rel=0.5)


def test_dead_time_that_starts_from_a_constant_is_refused():
    m = integrator(6)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == 0.8 * m.x[t] + 0.5 * m.u[t] + 0.4 * (m.u[t - 1] if t else 0.3)
    with pytest.raises(ctg.ModelError, match=r"motion.* has constants where later steps have"):
        ctg.Feedback(full(read(m, outputs=[m.x])), noise=0.01)
