import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from plants import cart, full, learn, short, small_problem, states
from pyomo.contrib import mpc

import pyomo_ctg as ctg


@pytest.mark.parametrize("solver", ["highs", "piqp", "clarabel", "daqp", "pounce"])
@pytest.mark.parametrize("kind", ["cuts", "icnn"])
def test_both_routes_give_the_same_move(problem, kind, solver, request):
    model = ctg.one_step_model(problem, request.getfixturevalue(kind))
    compiled, through_pyomo = ctg.Controller(model), ctg.Controller(model, solver=solver)
    assert compiled.solver == "compiled"
    for x in states(problem, 6):
        fast, slow = compiled.solve(x), through_pyomo.solve(x)
        assert fast.status == slow.status == "optimal"
        assert compiled(x) == pytest.approx(slow.u, abs=1e-4)
        assert fast.cost == pytest.approx(slow.cost, rel=1e-6, abs=1e-6)
    assert model.x[0, 0].value == 2.0


def test_constraints_that_the_user_adds_are_compiled_too(problem, cuts):
    model = ctg.one_step_model(problem, cuts)
    model.gentle = pyo.Constraint(expr=model.u[0] ** 2 + model.x[0, 1] ** 2 <= 0.25)
    controller = ctg.Controller(model)
    step = controller.solve([2.5, 0.3])
    assert (controller.solver, step.status) == ("compiled", "optimal")
    assert step.u == pytest.approx([-0.4])


def test_integer_first_move():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 2)
    m.x, m.u = pyo.Var(m.t, bounds=(0, 9)), pyo.Var(range(2), bounds=(0, 5))
    m.u[0].domain = pyo.Integers
    m.stock = pyo.Constraint(range(2), rule=lambda m, t: m.x[t + 1] == m.x[t] + m.u[t] - 2)
    m.cost = pyo.Objective(expr=m.u[0] + 3 * m.u[1])
    problem = ctg.Problem(m, m.t, [m.x], [m.u], region=(0, 2))
    controller = short(problem, learn(problem, sampling=np.linspace(0, 4, 9)[:, None]))
    # 3.5 more are needed: four now cost less than three now and a half later.
    assert (controller.solver, controller([0.5]).tolist()) == ("highs", [4])


@pytest.mark.parametrize(
    "x", [[1], np.zeros(3), np.array([np.nan, 0]), [0, np.inf], None, "ab", np.array([1j, 0])]
)
def test_bad_state_raises_and_the_controller_goes_on(problem, cuts, x):
    controller = short(problem, cuts)
    before = controller(np.array([0.5, 0.1]))
    for call in (controller, controller.solve):
        with pytest.raises(ValueError, match="state"):
            call(x)
    assert np.array_equal(controller(np.array([0.5, 0.1])), before)


def test_state_may_come_in_many_forms(problem, cuts):
    controller, m = short(problem, cuts), cart()
    expected = controller(np.array([1.0, -1.0]))
    forms = [
        *((1, -1), np.array([1, -1]), np.array([1, -1], np.float32), np.array([1, -1], ">f8")),
        *(np.array([[1.0], [-1.0]]), np.array([-1.0, 9.0, 1.0])[::-2], {"x[1]": -1, "x[0]": 1}),
        pd.Series({"x[1]": -1, "x[0]": 1}),
        mpc.ScalarData({m.x[:, 1]: -1, m.x[:, 0]: 1}),
    ]
    assert all(np.array_equal(controller(x), expected) for x in forms)
    assert ctg.to_scalar_data(problem, expected).get_data_from_key(m.u[:]) == expected[0]


def test_state_outside_the_region_is_flagged(problem, cuts):
    controller = short(problem, cuts)
    assert controller.solve([3, 1]).in_region
    assert not controller.solve([3.5, 0]).in_region
    with pytest.warns(ctg.ModelWarning, match=r"'x\[0\]' is outside") as caught:
        moves = [controller(np.array([3.5, 0])) for _ in range(3)]
    assert len(caught) == 1
    assert np.ptp(moves) < 1e-12


@pytest.mark.parametrize("fallback", [[0.25], lambda x: [x[1] / 20]])
def test_failure_raises_or_uses_the_chosen_fallback(fallback):
    problem = small_problem(penalty=None)
    model = ctg.one_step_model(problem, learn(problem))
    strict, forgiving = ctg.Controller(model), ctg.Controller(model, fallback=fallback)
    good = strict(np.array([0.5, 0.0]))
    with pytest.raises(ctg.InfeasibleError, match=r"tree\.x\[\d,1,1\] \(bounds\)"):
        strict(np.array([0.0, 5.0]))
    step = forgiving.solve([0.0, 5.0])
    assert (step.u.tolist(), step.status) == ([0.25], "fallback: infeasible")
    assert np.array_equal(strict(np.array([0.5, 0.0])), good)


def test_a_million_steps_keep_nothing(problem, cuts):
    controller, points = short(problem, cuts), list(states(problem, 1000))
    first = controller(points[0])
    tracemalloc.start()
    for _ in range(1000):
        for x in points:
            controller(x)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100_000
    assert np.array_equal(controller(points[0]), first)


def test_users_own_model_is_refused():
    with pytest.raises(ctg.ModelError, match=r"tree_model\(problem\)"):
        ctg.Controller(cart())


def test_unknown_solver(problem):
    with pytest.raises(ctg.ModelError, match="'no_such' is not available"):
        full(problem, solver="no_such")
