"""The worst case at each step, against the worst scenario of an extensive form."""

import os
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, integrator, read, small_problem
from random_plants import ExtensiveForm
from random_styles import draw_written_plant
from scipy.optimize import linprog

import pyomo_ctg as ctg
from pyomo_ctg.multistage.risk import EXPECTATION


def one_step(outcomes, weights=None):
    m = integrator(1)
    return read(m, ctg.Uncertainty([m.d], outcomes, weights), risk=ctg.WorstCase())


@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 40)))
@given(seed=st.integers(0, 10**9))
def test_tree_equals_the_extensive_form(seed):
    plant, writer = draw_written_plant(seed)
    step = full(writer.problem(risk=ctg.WorstCase())).solve(plant.start, writer.values)
    move, cost = ExtensiveForm(plant).solve_worst_case()
    assert step.cost == pytest.approx(writer.sense * cost, rel=1e-6, abs=1e-6)
    assert step.u == pytest.approx(move, abs=1e-3)


@pytest.mark.parametrize("risk", [EXPECTATION, ctg.WorstCase(), ctg.CVaR(0.3, weight=0.6)])
@given(seed=st.integers(0, 10**9))
def test_the_epigraph_of_a_tree_gives_what_the_weights_do(risk, seed):
    rng = np.random.default_rng(seed)
    parents = np.array([0, *(rng.integers(node) for node in range(1, 12))])
    costs, chances = rng.normal(size=12), np.ones(12)
    values = costs.copy()
    for parent in np.unique(parents)[::-1]:
        own = 1 + np.flatnonzero(parents[1:] == parent)
        chances[own] = rng.dirichlet(np.ones(len(own)))
        values[parent] += risk.weights(values[own], chances[own]) @ values[own]
    form = risk.over_tree(parents, chances)
    found = form.shares @ costs
    if len(form.prices):
        bounds = [(floor, None) for floor in form.floor]
        found += linprog(form.prices, form.coupling, -form.slopes @ costs, bounds=bounds).fun
    assert found == pytest.approx(values[0])


@pytest.mark.parametrize("solver", [None, "clarabel", "pounce"])
def test_one_step_by_hand(solver):
    # (1 + u + 0.4)^2 + u^2 is the larger of the two; the branch that cannot happen is left out.
    step = full(one_step([-0.2, 0.4, 5.0], [0.9, 0.1, 0.0]), solver=solver).solve([1.0])
    assert (*step.u, step.cost) == pytest.approx((-0.7, 0.98), abs=3e-4)


def test_a_nonlinear_model():
    m = integrator(1)
    m.cost.expr = pyo.exp(m.x[1]) - m.u[0]
    problem = read(m, ctg.Uncertainty([m.d], [-0.2, 0.3]), risk=ctg.WorstCase())
    step = full(problem).solve([0.5])
    assert (*step.u, step.cost) == pytest.approx((-0.8, 1.8), abs=1e-6)


def test_violation_is_that_of_limits_that_cannot_hold():
    m = integrator(3, limit=2)
    problem = read(m, ctg.Uncertainty([m.d], [-0.1, 0.5]), risk=ctg.WorstCase(), region=(-3, 3))
    assert full(problem).solve([1.0]).violation < 1e-7
    # From 2.8, one branch of the first step ends 0.3 too high. The other may be as bad.
    assert 0.15 - 1e-6 < full(problem).solve([2.8]).violation < 0.301


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_move_is_the_same_in_any_units(unit):
    def move(unit):
        m = integrator(3, limit=2 * unit)
        m.u[:].bounds = -unit, unit
        m.x[0].fix(unit)
        outcome = ctg.Uncertainty([m.d], [-0.1 * unit, 0.5 * unit])
        return full(read(m, outcome, risk=ctg.WorstCase()))([0.6 * unit]) / unit

    assert move(unit) == pytest.approx(move(1.0), abs=1e-4)


def test_it_lasts_through_a_new_penalty_and_a_pickle_and_leaves_nominal_mpc_alone():
    problem = one_step([-0.2, 0.4])
    problem.penalty = 100.0
    assert pickle.loads(pickle.dumps(full(problem)))([1.0]) == pytest.approx([-0.7], abs=1e-4)
    assert full(problem.nominal())([1.0]) == pytest.approx([-0.5])
    assert "worst" in problem.explain().lower()


def test_a_mean_cost_to_go_is_not_taken_for_it(cuts):
    problem = small_problem(risk=ctg.WorstCase())
    with pytest.raises(ctg.ModelError, match="the risk measure"):
        ctg.one_step_model(problem, cuts)


@pytest.mark.parametrize("risk", ["worst", ctg.WorstCase])
def test_anything_else_is_refused(risk):
    with pytest.raises(ctg.ModelError, match=r"WorstCase\(\)"):
        small_problem(risk=risk)
