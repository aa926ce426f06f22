"""The compiled step with a QP surrogate, against SciPy and a general solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_plants import draining_tank, tank_problem
from plants import short, small_problem, states
from scipy.optimize import nnls

import pyomo_ctg as ctg
from pyomo_ctg.learning.fit.qp.inner import gram_of
from pyomo_ctg.solvers.compiled.dual_batches import InnerSolver
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.surrogates.quadratic import Quadratic

SEEDS = st.integers(0, 10**6)


def random_qp(rng, size):
    """Soft and stiff rows, some of them without inner variables."""
    rows, inner = rng.integers(1, 40), rng.integers(1, 12)
    weights = rng.choice([0.5, 2.0, 30.0], (rows, 1))
    coupling = rng.normal(size=(rows, inner)) * (rng.random((rows, 1)) < 0.9)
    slopes, bias = rng.normal(size=(rows, size)), rng.normal(-1, 1, rows)
    return QP(weights * slopes, weights * coupling, weights[:, 0] * bias)


@settings(max_examples=60)
@given(SEEDS)
def test_duals_are_those_of_nonnegative_least_squares_from_any_guess(seed):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng, 3)
    values, (rows, inner) = qp.slopes @ rng.normal(size=3) + qp.bias, qp.coupling.shape
    duals = rng.random((1, rows)) * (rng.random(rows) < 0.5)
    InnerSolver(1, rows).solve(gram_of(qp.coupling), values[None].copy(), duals)
    matrix = np.vstack([qp.coupling.T, np.eye(rows)])
    exact = nnls(matrix, np.pad(values, (inner, 0)), maxiter=5000)[0]
    assert duals[0] == pytest.approx(exact, abs=1e-6 * (1 + exact.max()))


@pytest.mark.parametrize("seed", range(5))
def test_scipy_stands_in_for_the_duals_and_their_derivative(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng, 3)
    values = rng.normal(size=(6, 3)) @ qp.slopes.T + qp.bias
    values[0] = -1.0  # no dual is positive there

    def duals_and_changes():
        solver, duals, changes = InnerSolver(*values.shape), 0 * values, np.cos(values)
        solver.solve(gram_of(qp.coupling), values, duals)
        solver.differentiate(changes)
        return np.array([duals, changes])

    compiled = duals_and_changes()
    monkeypatch.setattr("pyomo_ctg.solvers.compiled.dual_batches.run", lambda *_: False)
    assert compiled[1].any() and duals_and_changes() == pytest.approx(compiled, abs=1e-6)


@pytest.mark.slow
@settings(max_examples=25)
@given(SEEDS)
def test_step_is_that_of_a_general_solver(seed):
    problem, qp = small_problem(), random_qp(np.random.default_rng(seed), 2)
    model = ctg.one_step_model(problem, ctg.CostToGo(qp, Quadratic(np.eye(2))))
    compiled, general = ctg.Controller(model), ctg.Controller(model, "clarabel")
    for x in states(problem, 3, seed):
        ours, theirs = compiled.solve(x), general.solve(x)
        assert (compiled.solver, ours.status) == ("compiled", "optimal")
        assert ours.u == pytest.approx(theirs.u, abs=1e-3)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_nonlinear_step_takes_it_too(seed):
    problem = tank_problem(draining_tank())
    size = len(problem.state_names + problem.lifted_names)
    cost_to_go = ctg.CostToGo(random_qp(np.random.default_rng(seed), size), Quadratic(np.eye(size)))
    newton, general = short(problem, cost_to_go), short(problem, cost_to_go, solver="pounce")
    for x in states(problem, 3):
        assert (newton.solver, newton.solve(x).status) == ("newton", "optimal")
        assert newton(x) == pytest.approx(general(x), abs=1e-4)
