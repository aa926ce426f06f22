"""Risk measures in the tree, in both methods of learning and in the compiled step."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from c_programs import around_the_region, assert_same_moves
from periodic_plants import depot_problem, depot_values, half_cvar
from plants import A, B, cart, full, integrator, learn, read, short, small_problem, states
from scipy.optimize import minimize_scalar

import pyomo_ctg as ctg

RISKS = [ctg.CVaR(0.3, weight=0.5), ctg.CVaR(0.6), ctg.WorstCase()]


def slipping(risk):
    """A cart whose force is uncertain too, so that the branches differ in their curvature."""
    m = cart(4)
    m.grip = pyo.Param(initialize=1.0, mutable=True)
    for t, i in itertools.product(range(4), range(2)):
        pushed = m.grip * B[i] * m.u[t] + m.d[i]
        m.motion[t, i] = m.x[t + 1, i] == A[i, 0] * m.x[t, 0] + A[i, 1] * m.x[t, 1] + pushed
    outcomes = [[0.0, -0.1, 0.7], [0.05, 0.1, 1.0], [0.0, 0.0, 1.3]]
    noise = ctg.Uncertainty([m.d, m.grip], outcomes, [0.2, 0.5, 0.3])
    return small_problem(m, uncertainty=noise, robust_horizon=2, risk=risk)


def test_two_steps_by_nested_searches():
    m, outcomes, chances = integrator(2), np.array([-0.3, 0.0, 0.5]), np.array([0.3, 0.5, 0.2])
    problem = read(m, ctg.Uncertainty([m.d], outcomes, chances), risk=ctg.CVaR(0.4, weight=0.5))

    def best(x, later):
        def cost(u):
            return half_cvar(np.array([u**2 + y**2 + later(y) for y in x + u + outcomes]))

        return minimize_scalar(cost, bounds=(-1, 1), options={"xatol": 1e-8})

    found, step = best(0.6, lambda y: best(y, lambda _: 0).fun), full(problem).solve([0.6])
    assert (*step.u, step.cost) == pytest.approx((found.x, found.fun), abs=1e-4)


def test_an_lp_by_dynamic_programming_on_a_grid_that_holds_its_optimum():
    problem = depot_problem(measured=True, risk=ctg.CVaR(0.4, weight=0.5))
    learned, values = learn(problem, method="tree"), depot_values(3, measured=True, risk=half_cvar)
    assert [learned([x]) - 0.1 * x for x in range(5)] == pytest.approx(values[1], abs=1e-5)


@pytest.mark.parametrize("risk", [ctg.CVaR(1), ctg.CVaR(0.1, weight=0)])
def test_what_equals_the_mean_is_the_mean(risk, cuts):
    assert short(small_problem(risk=risk), cuts).solver == "compiled"


@pytest.mark.parametrize("arguments", [(0,), (10,), (0.1, 2), ("a",)])
def test_bad_shares_are_refused(arguments):
    with pytest.raises(ctg.ModelError, match="of CVaR must be"):
        ctg.CVaR(*arguments)


@pytest.mark.parametrize(
    ("risk", "method"), list(zip(RISKS, ["tree", "recursive", "tree"])), ids=str
)
def test_the_learned_step_is_compiled_and_close_to_the_tree(risk, method):
    problem = slipping(risk)
    learned = learn(problem, method=method, budget=500, validation=10)
    model, tree = ctg.one_step_model(problem, learned), full(problem)
    controller, general = ctg.Controller(model), ctg.Controller(model, "clarabel")
    assert all(v.is_continuous() for v in model.component_data_objects(pyo.Var))
    assert learned.validation.feasible_states > 5
    errors = []
    for x in states(problem, 12):
        ours, other, exact = (own.solve(x) for own in (controller, general, tree))
        assert (controller.solver, ours.status) == ("compiled", "optimal")
        assert (*ours.u, ours.cost) == pytest.approx((*other.u, other.cost), rel=1e-5, abs=1e-3)
        assert ours.cost <= exact.cost + 1e-4
        errors.append(abs(ours.u - exact.u) / 2)
    assert np.mean(errors) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["qp", "icnn"])
def test_other_surrogates_take_a_risk_too(surrogate):
    problem = small_problem(cart(4), robust_horizon=2, risk=RISKS[0])
    assert learn(problem, surrogate, budget=200, validation=20).validation.mean_error < 0.02


def test_a_refused_export_names_the_surrogate_that_a_risk_needs(tmp_path):
    problem = ctg.cases.tanks(4, robust_horizon=2, risk=RISKS[0])
    with pytest.raises(ctg.ModelError, match='learn with surrogate="cuts"'):
        ctg.export_c(short(problem, learn(problem, "qp", budget=30)), tmp_path)


@pytest.mark.needs("cc")
def test_the_c_gives_the_same_moves(tmp_path):
    problem = slipping(RISKS[0])
    controller = short(problem, learn(problem, budget=100))
    assert_same_moves(controller, tmp_path, around_the_region(controller, 100, reach=1.0))
