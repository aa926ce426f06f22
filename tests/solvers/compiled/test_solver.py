"""The compiled step against Clarabel, on random and on degenerate problems."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from plants import full, integrator, read
from random_programs import FEATURES, compiled, random_program

import pyomo_ctg as ctg
from pyomo_ctg.learning.queries import Queries, answer
from pyomo_ctg.programs.extraction import extract
from pyomo_ctg.solvers.compiled.binding import HANDED_OVER
from pyomo_ctg.solvers.compiled.status import CYCLING, OPTIMAL
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.surrogates.cuts import Cuts


def agree(features, seed):
    """Check one random problem. Return the status of each solve that has an optimum."""
    program, points = random_program(features, seed)
    fast = compiled(program)
    clarabel = MatrixSolver(program, ["clarabel", "piqp"][: 2 - ("quadratic" in features)])
    statuses = []
    for x in points:
        try:
            expected = clarabel.solve(x)
        except ctg.InfeasibleError:
            with pytest.raises(ctg.InfeasibleError):
                fast.solve(x)
            continue
        found = fast.solve(x)
        statuses.append(found.status)
        assert found.cost == pytest.approx(expected.cost, rel=1e-6, abs=1e-5)
        if "flat" not in features:
            assert found.outputs == pytest.approx(expected.outputs, abs=2e-3)
        if "degenerate" not in features:
            assert found.gradient == pytest.approx(expected.gradient, rel=1e-3, abs=1e-2)
    return statuses


def test_agrees_with_clarabel():
    statuses = []

    @settings(max_examples=250)
    @given(st.sets(st.sampled_from(FEATURES)), st.integers(0, 10**6))
    def draw(features, seed):
        statuses.extend(agree(features, seed))

    draw()
    # An answer that was handed over says nothing of the kernel.
    assert set(statuses) <= {"optimal", HANDED_OVER}
    assert statuses.count("optimal") >= 0.98 * len(statuses) > 500


@settings(max_examples=40)
@given(st.sets(st.sampled_from(FEATURES)), st.integers(0, 10**6))
def test_many_points_get_the_answers_of_single_solves(features, seed):
    program, points = random_program(features, seed)
    solver, moves = compiled(program), len(program.offsets) - 1
    assume(np.isfinite(solver.solve_many(points).costs).any())
    found = answer(solver, Queries.at(np.array(points)), moves)
    for i, x in enumerate(points):
        try:
            single = solver.solve(x)
        except ctg.InfeasibleError:
            assert not np.isfinite(found.costs[i])
            continue
        assert found.costs[i] == pytest.approx(single.cost)
        assert found.gradients[i] == pytest.approx(single.gradient)
        assert [found.violations[i], *found.moves[i]] == pytest.approx(single.outputs, abs=1e-9)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.sets(st.sampled_from(FEATURES[1:])), st.integers(0, 10**6))
def test_the_law_gives_the_optimum_wherever_it_is_followed(features, seed):
    program, _ = random_program(features, seed)
    solver = compiled(program, moves := program.outputs.shape[0])
    points = np.random.default_rng(seed).normal(size=(100, 2))
    long, short = np.zeros((2, len(points), moves))
    is_solved = solver.step_many(points, long) == OPTIMAL
    assume(is_solved.any())
    assert not compiled(program, moves, has_law=True).step_many(points, short)[is_solved].any()
    assert short[is_solved] == pytest.approx(long[is_solved], abs=1e-6)


def test_a_stiff_hinge_that_goes_off_leaves_no_trace():
    m = pyo.ConcreteModel()
    m.z, m.x, m.slack = pyo.Var(), pyo.Var(initialize=0.0), pyo.Var(bounds=(0, None))
    m.x.fix()
    m.limit = pyo.Constraint(expr=0.7 * m.z - 0.9 * m.x <= m.slack)
    m.cost = pyo.Objective(expr=1.3 * (m.z - 2 * m.x) ** 2 + 1e11 * m.slack**2)
    solver = compiled(extract(m, [m.x], [m.z]).program)
    for x in (-0.3, -1.0, -2.7):  # the hinge is on where the step starts, at z = 0
        found = solver.solve(np.array([x]))
        assert found.status == "optimal"
        assert found.outputs[0] == pytest.approx(2 * x, abs=1e-9)


@pytest.mark.slow
def test_seldom_hands_over():
    rng = np.random.default_rng(0)
    statuses = [
        s for seed in range(120) for s in agree({f for f in FEATURES if rng.random() < 0.5}, seed)
    ]
    assert len(statuses) > 240 and statuses.count(HANDED_OVER) <= 0.02 * len(statuses)


def test_hands_over_and_says_so():
    program, (x, *_) = random_program({"cuts", "soft"}, 1)
    solver = compiled(program)
    expected = solver.solve(x)
    solver._own = solver._own._replace(step=lambda *_: CYCLING)
    found = solver.solve(x)
    assert (expected.status, expected.cause) == ("optimal", None)
    assert (found.status, found.cause) == (HANDED_OVER, "cycling")
    assert found.iterations == expected.iterations > 0
    assert found.outputs == pytest.approx(expected.outputs, abs=1e-5)


def test_a_failed_step_says_why_and_after_how_many_iterations():
    problem = read(integrator(limit=2), penalty=None, region=(-4, 4))
    with pytest.raises(ctg.InfeasibleError, match=r"tree.x.* after 1 iteration \(infeasible\)"):
        full(problem)([3.5])
    step = full(problem, fallback=[0.0]).solve([3.5])
    assert (step.status, step.cause, step.iterations) == ("fallback: infeasible", "infeasible", 1)
    step = full(problem, solver="highs").solve([1.0])
    assert (step.status, step.cause, step.iterations) == ("optimal", None, None)


@settings(max_examples=12)
@given(st.sampled_from([1, 16, 17, 256, 257, 4100]), st.integers(1, 6), st.integers(0, 10**6))
def test_search_finds_the_highest_cut(count, size, seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(count, size)) @ rng.normal(size=(size, size))
    cost_to_go = ctg.CostToGo(Cuts(slopes, rng.normal(0, 0.1, count) - np.sum(slopes**2, axis=1)))
    m = pyo.ConcreteModel()
    m.x, m.tail = pyo.Var(range(size)), ctg.ConvexCostToGo()
    m.x.fix(0.0)
    m.tail.build(cost_to_go, m.x)
    m.cost = pyo.Objective(expr=m.tail.cost)
    solver = compiled(extract(m, list(m.x.values())).program)
    points = rng.normal(0, 4, (200, size))
    solutions = [solver.solve(x) for x in points]
    assert {solution.status for solution in solutions} == {"optimal"}
    assert [solution.cost for solution in solutions] == pytest.approx(cost_to_go(points), abs=1e-9)


@settings(max_examples=40)
@given(st.sets(st.sampled_from(["soft", "hard", "hinges", "equations"])), st.integers(0, 10**6))
def test_responses_are_the_slopes_of_the_move_in_a_further_cost(features, seed):
    program, points = random_program(features, seed)
    moves, nudge = len(program.offsets), 1e-6
    solver, prices = compiled(program, moves), np.random.default_rng(seed).normal(size=(1, moves))
    nudged = dataclasses.replace(
        program, linear=program.linear + nudge * prices[0] @ program.outputs
    )
    slopes = (
        compiled(nudged).solve_many(points).outputs - solver.solve_many(points).outputs
    ) / nudge
    is_solved = np.isfinite(slopes).all(axis=1)
    assume(is_solved.any())
    found = solver.responses(points, prices)[:, :, 0]
    assert found[is_solved] == pytest.approx(slopes[is_solved], abs=1e-3)
