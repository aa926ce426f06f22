"""The structured solver, against extensive forms, general solvers and sums worked out by hand."""

import os
import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_plants import pendulum
from plants import GAIN, cart, full, integrator, read, references, small_problem, states
from random_plants import ExtensiveForm
from random_styles import draw_written_plant
from stores import read_store, store

import pyomo_ctg as ctg
from pyomo_ctg.evaluation.comparison import fresh_starts
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Use
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.solvers.tree.solver import TreeSolver


def structured(problem, **options):
    controller = full(problem, solver="tree", **options)
    assert controller.solver == "tree"
    return controller


def own_step(controller, *arguments):
    """One that was not handed over."""
    step = controller.solve(*arguments)
    assert step.status == "optimal"
    return step


@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 40)))
@given(seed=st.integers(0, 10**9))
def test_it_equals_the_extensive_form(seed):
    plant, writer = draw_written_plant(seed)
    step = own_step(structured(writer.problem()), plant.start, writer.values)
    move, cost = ExtensiveForm(plant).solve()
    assert step.cost == pytest.approx(writer.sense * cost, rel=1e-6, abs=1e-5)
    assert step.u == pytest.approx(move, abs=5e-4)


def test_the_move_by_hand():
    controller = structured(read(integrator()))
    assert controller.batch([[1.0], [-0.5], [4.0]])[:, 0] == pytest.approx([GAIN, -GAIN / 2, -1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tanks", "masses"])
def test_shipped_plants_against_their_reference_moves(name):
    controller, rows = structured(ctg.cases.CASES[name]()), references(name)
    for row in rows[:30]:
        assert own_step(controller, row["x"]).u == pytest.approx(row["u"], abs=2e-4)


@pytest.mark.parametrize(("branches", "depth"), [(2, 5), (3, 4), (5, 3), (11, 2)])
def test_branches_that_do_not_fill_the_lanes(branches, depth):
    m, rng = cart(), np.random.default_rng(branches)
    noise = ctg.Uncertainty([m.d], rng.normal(0, 0.1, (branches, 2)), rng.dirichlet([3] * branches))
    problem = small_problem(m, uncertainty=noise, robust_horizon=depth)
    ours, theirs = structured(problem), full(problem, solver="piqp")
    for x in 1.3 * states(problem, 4):
        step, exact = own_step(ours, x), theirs.solve(x)
        assert step.cost == pytest.approx(exact.cost, rel=1e-6)
        assert (*step.u, step.violation) == pytest.approx((*exact.u, exact.violation), abs=1e-4)
        assert step.successors == pytest.approx(exact.successors, abs=1e-4)


def test_forecasts_and_prices():
    problem = read_store(store())
    ours, theirs, count = structured(problem), full(problem), len(problem.state_names)
    for v in fresh_starts(problem, 10, seed=0):
        step, exact = (own_step(ours, v[:count], v[count:]), theirs.solve(v[:count], v[count:]))
        assert (*step.u, step.cost) == pytest.approx((*exact.u, exact.cost), abs=1e-4)


@pytest.mark.parametrize(("unit", "limit"), [(1e-4, 10), (1e6, 10), (1.0, 1e5)])
def test_neither_units_nor_wide_bounds_change_the_move(unit, limit):
    m = integrator(limit=limit * unit)
    m.u[:].bounds = -unit, unit
    m.x[0].fix(unit)
    assert own_step(structured(read(m)), [unit]).u / unit == pytest.approx([GAIN], abs=1e-5)


def test_an_unstable_plant_over_a_long_horizon():
    m = integrator(80)
    for k in m.k:
        m.motion[k] = m.x[k + 1] == 2 * m.x[k] + m.u[k]
    # The Riccati equation p = 1 + 4 p / (1 + p) has the root 2 + sqrt(5).
    gain = -2 * (2 + 5**0.5) / (3 + 5**0.5)
    assert own_step(structured(read(m)), [0.5]).u == pytest.approx([0.5 * gain], abs=1e-6)


def test_without_limits_and_over_many_steps_it_is_the_lqr_also_after_a_pickle():
    m = integrator(400)
    m.x[:].bounds = m.u[:].bounds = None, None
    controller = pickle.loads(pickle.dumps(structured(read(m, region=(-5, 5)))))
    assert own_step(controller, [3.0]).u == pytest.approx([3 * (1 - 5**0.5) / 2])


def test_an_lp_by_hand():
    m = integrator(3)
    m.cost.expr = sum(abs(m.x[k + 1]) + 0.1 * abs(m.u[k]) for k in m.k)
    step = own_step(structured(read(m)), [1.5])
    assert (*step.u, step.cost) == pytest.approx((-1, 0.5 + 0.1 * 1.5), abs=1e-6)


def test_hard_limits_that_cannot_hold_are_handed_over_and_named():
    controller = structured(read(integrator(limit=2), penalty=None, region=(-2, 2)))
    assert own_step(controller, [2.9]).u == pytest.approx([-1])
    with pytest.raises(ctg.InfeasibleError, match=r"x\[.*stopped after"):
        controller([3.5])


def test_it_is_pickled_and_serves_as_a_fallback(problem, cuts):
    backup = pickle.loads(pickle.dumps(structured(problem)))
    model = ctg.one_step_model(problem, cuts)
    model.never = pyo.Constraint(expr=model.u[0] >= 2)
    step = ctg.Controller(model, fallback=backup).solve([1.0, 0.2])
    assert step.status == "fallback: infeasible"
    assert step.u == pytest.approx(full(problem)([1.0, 0.2]), abs=1e-5)


def test_as_a_fallback_it_takes_the_states_outside_the_region(problem, cuts):
    model, inside = ctg.one_step_model(problem, cuts), np.array([1.0, 0.2])
    outside = np.array([problem.region.lower[0] - 1.0, 0.2])
    backed = pickle.loads(pickle.dumps(ctg.Controller(model, fallback=structured(problem))))
    exact, step = full(problem).solve(outside), backed.solve(outside)
    assert (step.status, step.in_region) == ("fallback: outside the region", False)
    assert (*step.u, step.cost) == pytest.approx((*exact.u, exact.cost), rel=1e-5, abs=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        moves = [backed(outside), backed(inside), backed(outside)]
        assert np.array_equal(moves, [step.u, ctg.Controller(model)(inside), step.u])
        assert np.array_equal(backed.batch([outside, inside, outside]), moves)
    # Any other fallback is for failures alone.
    assert ctg.Controller(model, fallback=full(problem)).solve(outside).status == "optimal"


EDITS = {
    "a constraint": lambda m: m.add_component("more", pyo.Constraint(expr=m.u[0] >= 0)),
    "a bound": lambda m: m.u[0].setlb(0),
    "a fixed move": lambda m: m.u[0].fix(0.1),
    "the cost": lambda m: m.objective.set_value(m.objective.expr + m.u[0]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_model_that_was_changed_is_refused(edit, problem):
    EDITS[edit](model := ctg.tree_model(problem))
    with pytest.raises(ctg.ModelError, match="changed after tree_model"):
        ctg.Controller(model, "tree")


def whole_moves():
    m = integrator()
    m.u[0].domain = pyo.Integers
    return read(m)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (pendulum, "not a convex QP"),
        (lambda: ctg.cases.chemostat(robust_horizon=1), "quadratic constraints"),
        (lambda: small_problem(risk=ctg.WorstCase()), "WorstCase"),
        (whole_moves, "integer"),
    ],
)
def test_other_problems_are_refused_with_the_cause(make, cause):
    with pytest.raises(ctg.ModelError, match=f"{cause}.*Leave out the solver"):
        structured(make())


def test_a_one_step_model_is_refused(problem, cuts):
    with pytest.raises(ctg.ModelError, match=r"Pass tree_model\(problem\)"):
        ctg.Controller(ctg.one_step_model(problem, cuts), "tree")


def test_labels_are_tangents_from_below_whatever_their_neighbours(problem):
    tail = ParametricTree(problem.staged, 1, use=Use.LABEL)
    ours, theirs = TreeSolver.accept(tail), MatrixSolver(tail.convex.program)
    points = 1.5 * states(problem, 21)
    found, exact = ours.solve_many(points), [theirs.solve(x) for x in points]
    costs = np.array([own.cost for own in exact])
    assert found.costs == pytest.approx(costs, rel=1e-6)
    assert found.outputs == pytest.approx(np.array([own.outputs for own in exact]), abs=1e-6)
    tangents = found.costs + np.sum((points[:, None] - points) * found.gradients, axis=2)
    assert (tangents <= costs[:, None] + 1e-6 * np.abs(tangents)).all()
    assert np.array_equal(ours.solve_many(points[::-1]).gradients[::-1], found.gradients)
    assert ours.solve(points[0]).gradient == pytest.approx(exact[0].gradient, rel=1e-4)


def test_the_least_violation_is_that_of_a_general_solver(problem):
    tail = ParametricTree(problem.staged, 1, use=Use.LABEL)
    ours = TreeSolver.accept(tail).minimising_output()
    theirs, points = MatrixSolver(tail.convex.program.minimising_output(0)), 2 * states(problem, 20)
    exact = np.array([theirs.solve(x).cost for x in points])
    assert [own.cost for own in map(ours.solve, points)] == pytest.approx(exact, abs=1e-5)
    assert exact.min() < 1e-6 and exact.max() > 0.1


def test_a_solve_that_is_stopped_early_nears_the_move(problem):
    solver, x = structured(problem).core.solver, np.array([1.5, 0.8])
    first, last = (abs(solver.stopped_after(k)(x) - full(problem)(x))[0] for k in (1, 30))
    assert first > 1e-3 and last < 1e-5
