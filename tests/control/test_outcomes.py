"""Measured disturbances, and closed loops on history."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from periodic_plants import depot_problem
from plants import GAIN, full, integrator, learn, read, short
from pyomo import dae
from scipy.signal import lfilter

import pyomo_ctg as ctg

HISTORY = np.array([0.1, -0.3, 0.25, 0.0, 0.2])


def measuring(horizon=4, **options):
    m = integrator(horizon)
    return read(m, ctg.Uncertainty([m.d], [-0.2, 0.2], measured=True), **options)


@pytest.mark.parametrize("robust_horizon", [None, 1, 0])
def test_a_measured_value_adds_to_the_state(robust_horizon):
    problem = measuring(robust_horizon=robust_horizon, region=(-1, 1))
    assert (problem.input_names, problem.parameter_names) == (("u",), ("d",))
    for controller in (full(problem), short(problem, learn(problem))):
        calls = ([0.5], [0.15]), ([0.5, 0.15],), ({"x": 0.5, "d": 0.15},), ({"x": 0.5}, {"d": 0.15})
        assert [controller(*call)[0] for call in calls] == pytest.approx(
            [GAIN * 0.65] * 4, abs=1e-5
        )
        with pytest.raises(ValueError, match="'d' need values"):
            controller([0.5])


def test_the_later_moves_see_their_outcomes_too():
    # The last step costs (x + d)^2 / 2 once d is known, whose mean is x^2 / 2 + 0.02.
    assert full(measuring(2)).solve([0.0], [0.0]).cost == pytest.approx(0.02)


def test_a_measured_value_stands_between_the_parameters_and_the_biases():
    m = integrator()
    m.target = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr = sum((m.x[k + 1] - m.target) ** 2 + 1e-3 * m.u[k] ** 2 for k in m.k)
    options = {
        "parameters": [m.target],
        "parameter_region": (-1, 1),
        "region": (-1, 1),
        "outputs": [m.x],
    }
    problem = read(
        m, ctg.Uncertainty([m.d], [-0.2, 0.2], measured=True), robust_horizon=2, **options
    )
    controller = full(problem)
    assert problem.parameter_names[:2] == ("target", "d")
    assert (
        controller([0.1, 0.2], [0.5])
        == controller([0.1], [0.5, 0.2])
        == pytest.approx([0.2], abs=1e-3)
    )
    run = ctg.simulate(
        ctg.Feedback(controller), [0.5], parameters={"target": 0.5}, outcomes=np.tile(HISTORY, 8)
    )
    assert run["x"][-10:].to_numpy() == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("measured", [False, True])
def test_history_is_replayed_and_not_rounded_to_a_branch(measured):
    m = integrator()
    run = ctg.simulate(
        full(read(m, ctg.Uncertainty([m.d], [-0.2, 0.2], measured=measured))),
        [0.3],
        outcomes=HISTORY,
    )
    x, costs = 0.3, []
    for d in HISTORY:
        u = GAIN * (x + measured * d)
        x += u + d
        costs.append(x**2 + u**2)
    assert run["cost"].tolist() == pytest.approx(costs, abs=1e-5)
    assert run["d"].tolist() == HISTORY.tolist() and set(run["branch"]) == {-1}


def test_an_outcome_that_multiplies_is_replayed():
    m = integrator(2)
    m.gain = pyo.Param(initialize=1.0, mutable=True)
    for k in m.k:
        m.motion[k] = m.x[k + 1] == m.x[k] + m.gain * m.u[k]
    run = ctg.simulate(
        full(read(m, ctg.Uncertainty([m.gain], [0.8, 1.2]))), outcomes=pd.Series([0.5, 2.0])
    )
    assert np.diff([*run["x"], *run.attrs["final_state"]]) == pytest.approx(run["u"] * [0.5, 2.0])


def test_nominal_mpc_is_told_what_the_plant_draws():
    problem = measuring()
    run = ctg.simulate(full(problem.nominal()), [0.0], 20, plant=problem)
    assert set(run["d"]) == {-0.2, 0.2}
    assert run["u"].to_numpy() == pytest.approx(GAIN * (run["x"] + run["d"]), abs=1e-5)


def test_faults_in_the_outcomes_are_named():
    controller = full(measuring())
    with pytest.warns(ctg.ModelWarning, match="1 of the 2 rows"):
        assert ctg.simulate(controller, outcomes=[0.1, np.nan])["d"].tolist() == [0.1, 0.0]
    with pytest.raises(ctg.ModelError, match="a column for each of 'd'"):
        ctg.simulate(controller, outcomes=np.zeros((5, 2)))
    with pytest.raises(ctg.ModelError, match="5 rows of outcomes for 9 steps"):
        ctg.simulate(controller, steps=9, outcomes=HISTORY)
    with pytest.raises(ctg.ModelError, match="Give it an Uncertainty"):
        ctg.simulate(full(read(integrator())), outcomes=HISTORY)
    with pytest.raises(ctg.ModelError, match="measured=True"):
        ctg.simulate(full(depot_problem()), outcomes=[1, 2])


def test_compare_shows_history_with_intervals_and_says_when_it_has_none(tmp_path):
    m = integrator(3)
    m.floor = pyo.Constraint(m.k, rule=lambda m, k: m.x[k + 1] >= 0)
    problem = read(m, ctg.Uncertainty([m.d], [-0.1, 0.1]), region=(0, 1))
    learned, history = learn(problem), np.random.default_rng(0).normal(0, 0.1, 1000)
    plain, found = (
        ctg.evaluation.compare(problem, learned, states=3, steps=3, outcomes=own)
        for own in (None, history)
    )
    assert "own branches" in plain.verdict and "own branches" not in found.verdict
    ours, nominal = (found.replay.table.loc[name] for name in ("one step", "nominal MPC"))
    # Riding a margin of one standard deviation breaks the limit in 16 % of steps.
    assert 0.1 < ours.broken_low < 0.159 < ours.broken_high < 0.2 < nominal.broken_low
    assert ours.saving_low < nominal.cost - ours.cost == pytest.approx(ours.saving)
    ctg.evaluation.write_report(found, tmp_path / "report.html")
    assert "On real history" in (tmp_path / "report.html").read_text()


def test_compare_follows_a_cycle():
    problem = depot_problem(measured=True, repeat=1)
    history = np.random.default_rng(0).choice([0, 1, 3], 600, p=[0.3, 0.5, 0.2])
    found = ctg.evaluation.compare(
        problem, learn(problem, budget=None), states=3, steps=6, outcomes=history
    )
    assert found.replay.table.loc["one step", "saving_low"] > 0 and "no full tree" in repr(found)


@pytest.mark.parametrize("measured", [False, True])
def test_history_of_a_fixed_feed_is_replayed_on_a_nonlinear_dae(measured):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.x, m.u = pyo.Var(m.t, bounds=(0.2, 2), initialize=1), pyo.Var(m.t, bounds=(0, 1))
    m.rate, m.feed = dae.DerivativeVar(m.x), pyo.Var(m.t)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == m.u[t] + m.feed[t] - 0.5 * m.x[t] ** 0.5
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3)
    m.feed.fix(0.2)
    m.x[0].fix(1)
    m.cost = pyo.Objective(expr=sum((m.x[t] - 1) ** 2 for t in m.t))
    feed = 0.2 + lfilter([1], [1, -0.8], np.random.default_rng(0).normal(0, 0.03, 510))
    found = ctg.Uncertainty.from_data([m.feed], feed[:500], measured=measured, branches=3)
    problem = ctg.Problem(m, m.t, [m.x], [m.u], found, robust_horizon=1)
    run = ctg.simulate(ctg.Controller(ctg.tree_model(problem)), outcomes=feed[500:])
    x = np.append(run["x"], run.attrs["final_state"])
    assert np.diff(x) == pytest.approx(run["u"] + feed[500:] - 0.5 * x[1:] ** 0.5, abs=1e-7)
    # Only a feed that is known before the move can be cancelled.
    assert (np.abs(x - 1).max() < 1e-3) == measured
