"""What validation says beyond the mean, against loops and searches that are made here."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import full, integrator, learn, read, short, small_problem, states
from scipy import stats

import pyomo_ctg as ctg
from pyomo_ctg.surrogates.record import Validation

pytestmark = pytest.mark.filterwarnings("ignore:Here nominal MPC", "ignore:.*outside the region")


def error_at(problem, cost_to_go, x):
    return abs(short(problem, cost_to_go)(x) - full(problem)(x))[0] / 2


def test_the_bound_is_the_one_that_needs_no_distribution(cuts):
    assert Validation(500, 458).covered_share < 0.99 < Validation(500, 459).covered_share
    # The share of any distribution below the largest of n draws follows Beta(n, 1).
    assert Validation(30, 25).covered_share == pytest.approx(stats.beta(25, 1).ppf(0.01))
    assert Validation(30, 0).covered_share is None
    expected = f"99% of states are within {cuts.validation.max_error:.3%}, with 99% confidence"
    assert expected in repr(cuts)


def test_the_bound_holds_at_other_states(problem, cuts):
    tree, points = full(problem, solver="tree"), states(problem, 2000)
    steps = [tree.solve(x) for x in points]
    errors = abs(short(problem, cuts).batch(points) - [step.u for step in steps]) / 2
    is_feasible = np.array([step.violation < 1e-6 for step in steps])
    assert np.mean(errors[is_feasible] <= cuts.validation.max_error) >= 0.99


def test_the_search_finds_an_error_that_hides_in_a_corner():
    problem = small_problem(region=([-1.8, -0.8], [1.8, 0.8]))
    learned = learn(problem, sampling=[[0.0, 0.0]], validation=100)
    record, ours, tree = learned.validation, short(problem, learned), full(problem, solver="tree")
    axes = np.linspace(*problem.region, 41).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    largest = abs(ours.batch(grid) - tree.batch(grid)).max() / 2
    assert record.worst_error >= 0.9 * largest > record.max_error
    assert error_at(problem, learned, record.worst_state) == pytest.approx(record.worst_error, 1e-3)
    assert f"a search found {record.worst_error:.3%}" in repr(learned)


def test_the_error_at_rest_is_that_where_a_loop_without_noise_ends():
    m = integrator()
    problem = read(m, ctg.Uncertainty([m.d], [-0.4, 0.4]), region=(-3, 3))
    learned = learn(problem, sampling=[[0.5]], quadratic=None, validation=20)
    run = ctg.simulate(short(problem, learned), [2.0], 60, plant=lambda x, u: x + u)
    expected = error_at(problem, learned, run.attrs["final_state"])
    assert expected > 0.01
    assert learned.validation.closed_loop.resting_error == pytest.approx(expected, rel=0.01)


def test_loops_that_leave_the_region_give_one_that_holds_them(tmp_path):
    m = integrator()
    noise = ctg.Uncertainty([m.d], [-0.3, 0.3])
    learned = learn(read(m, noise, region=(0.2, 2)), validation=30)
    loops = learned.validation.closed_loop
    assert (loops.loops, loops.leaving, loops.lost) == (120, 120, 0)
    assert "120 of 120 closed loops leave it; see" in repr(learned)
    # Under the gain of -21/34, a run of the low branch ends at -0.3 * 34/21.
    assert loops.region == (pytest.approx((-0.3 * 34 / 21,), abs=1e-3), (2.0,))
    learned.save(tmp_path / "a.ctg")
    assert ctg.load(tmp_path / "a.ctg").validation == learned.validation

    wider = learn(read(m, noise, region=np.add(loops.region, [[-0.01], [0]])), validation=30)
    assert wider.validation.closed_loop.leaving == 0
    assert "holds all 120 closed loops" in repr(wider)


def test_an_unstable_plant_that_gets_away_is_told():
    """The input can hold x = 1.5 x + u only within 2, which a horizon of two steps does not see."""
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 2)
    m.x, m.u = pyo.Var(m.t), pyo.Var([0, 1], bounds=(-1, 1))
    m.motion = pyo.Constraint([0, 1], rule=lambda m, t: m.x[t + 1] == 1.5 * m.x[t] + m.u[t])
    m.cost = pyo.Objective(expr=m.x[1] ** 2 + m.x[2] ** 2)
    problem = read(m, region=(-2.2, 2.2))
    learned = learn(problem, validation=400)
    loops = learned.validation.closed_loop
    assert loops.lost == loops.leaving == pytest.approx(400 * 0.2 / 2.2, rel=0.4)
    assert loops.region == ((-2.2,), (2.2,)) and f"and {loops.lost} are lost" in repr(learned)
    verdict = ctg.evaluation.compare(problem, learned, states=3, steps=2).verdict
    assert f"{loops.lost} of 400 closed loops found no move or ran far" in verdict


def test_the_error_along_loops_is_that_of_a_simulation(problem):
    learned = learn(problem, sampling=[[0.0, 0.0]], quadratic=None, validation=459)
    ours, tree = short(problem, learned), full(problem, solver="tree")
    runs = [ctg.simulate(ours, x, 41, seed=i) for i, x in enumerate(states(problem, 10))]
    visited = np.vstack([run.iloc[1:, :2] for run in runs])
    expected = abs(ours.batch(visited) - tree.batch(visited)).mean() / 2
    assert learned.validation.closed_loop.mean_error == pytest.approx(expected, rel=0.35)
