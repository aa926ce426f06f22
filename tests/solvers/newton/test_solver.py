"""The nonlinear step against solvers that share none of its code."""

import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import solved_directly
from nonlinear_plants import draining_tank, tank_problem
from plants import full, learn, short, states
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import pyomo_ctg as ctg
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.icnn import ICNN, Layer

pytestmark = pytest.mark.filterwarnings("ignore:The tail is not provably convex")
NAMED = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
NAMED += ("sinh", "cosh", "tanh", "asinh", "atanh")
FUNCTIONS = {name: lambda h, name=name: getattr(pyo, name)(0.4 + h / 5) for name in NAMED} | {
    "acosh": lambda h: pyo.acosh(1.2 + h / 5),
    "abs": lambda h: abs(h - 4) / 3,
    "power": lambda h: h**1.3 / 2 + 0.5**h + (h / 3) ** h / 4 - 0.1 / h,
    "if": lambda h: pyo.Expr_if(h >= 0.01, h**2 / 3, -h) + pyo.Expr_if(h == 7, 1, 0),
    "range": lambda h: pyo.Expr_if(pyo.inequality(0.01, h, 9), h**2 / 3, 0),
    "rounding": lambda h: pyo.ceil(h / 9) * h + pyo.floor(h / 9),
    "extremes": lambda h: MaxExpression((h**2 / 3, -1.0)) + MinExpression((h, 0.01)),
}


@pytest.fixture(scope="module")
def tank():
    problem = tank_problem()
    return problem, learn(problem, budget=60)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_pyomo_function(name):
    from scipy import optimize

    outflow = FUNCTIONS[name]
    problem = tank_problem(draining_tank(outflow), uncertainty=None, robust_horizon=None)

    def cost(levels):  # each feed follows from two levels
        feeds = np.diff(levels, prepend=1.2) + [
            0.5 * pyo.value(outflow(h)) for h in levels.tolist()
        ]
        return np.sum((levels - 1) ** 2) + 2 * np.sum((feeds - 0.5) ** 2), feeds

    limits = optimize.NonlinearConstraint(lambda levels: cost(levels)[1], 0, 1)
    best = optimize.minimize(lambda h: cost(h)[0], np.ones(6), constraints=limits, tol=1e-14)
    tree = full(problem)
    step = tree.solve([1.2])
    assert (tree.solver, step.status) == ("newton", "optimal")
    assert (step.u[0], step.cost) == pytest.approx((cost(best.x)[1][0], best.fun + 0.04), abs=1e-5)
    if name in ("tanh", "acosh", "if"):
        assert short(problem, learn(problem, budget=30))([1.2]) == pytest.approx(step.u, abs=0.01)


def random_step(rng):
    """A one-step model in odd units, with curved limits, and cuts or a network as its tail."""
    n, k = rng.integers(1, 4, 2).tolist()
    units, sizes = 10.0 ** rng.integers(-2, 4, n), (10.0 ** rng.integers(-1, 4, k)).tolist()
    origin, weight = units * rng.choice([0, 300], n), 10.0 ** int(rng.integers(-1, 3))
    A, B = rng.normal(0, 0.3, (n, n)).tolist(), rng.normal(0, 0.5, (n, k)).tolist()
    m = pyo.ConcreteModel()
    m.t, m.d = pyo.RangeSet(0, 2), pyo.Param(initialize=0.0, mutable=True)
    m.x = pyo.Var(m.t, range(n), initialize=lambda m, t, i: float(origin[i]))
    m.u = pyo.Var(range(2), range(k), bounds=lambda m, t, j: (-sizes[j], sizes[j]), initialize=0.0)
    x = [[(m.x[t, i] - float(origin[i])) / float(units[i]) for i in range(n)] for t in m.t]
    u = [[m.u[t, j] / sizes[j] for j in range(k)] for t in range(2)]
    m.plant, costs = pyo.ConstraintList(), []
    for t in range(2):
        for i in range(n):
            drift = sum(a * v for a, v in zip(A[i] + B[i], x[t] + u[t])) + m.d
            m.plant.add(x[t + 1][i] == drift * (1 + x[t][i] / 4) + pyo.tanh(x[t + 1][i - 1]) / 8)
        m.plant.add(x[t + 1][0] <= 0.4)
        m.plant.add(sum(pyo.cosh(v) for v in u[t]) <= k + 0.3)
        costs += [(v - 0.5) ** 2 for v in x[t + 1]] + [v**2 for v in u[t]]
    m.cost = pyo.Objective(expr=weight * sum(costs))
    noise, region = ctg.Uncertainty([m.d], [-0.1, 0.0, 0.1]), (origin - units, origin + units)
    problem = ctg.Problem(m, m.t, [m.x], [m.u], noise, region=region, penalty=30 * weight)
    points = rng.uniform(-1.5, 1.5, (40, n))
    tail = Cuts.tangents(
        origin + units * points, weight * np.sum(points**2, axis=1), 2 * weight * points / units
    )
    if (draw := rng.random()) < 0.25:
        slopes, earlier = points[:6] / units, rng.random((6, 6)) / 3
        first = Layer(slopes, np.zeros((6, 0)), 0.2 - slopes @ origin, "relu")
        second = Layer(-slopes, earlier, slopes @ origin, "leaky_relu", leak=0.1)
        output = Layer(np.zeros((1, n)), np.full((1, 12), weight / 4), [0], "linear")
        tail = ICNN([first, second, output])
    elif draw < 0.55:
        slopes = points[:8] / units
        hinges = Layer(slopes, np.zeros((8, 0)), 0.2 - slopes @ origin, "squared_relu")
        tail = ICNN([hinges, Layer(np.zeros((1, n)), np.full((1, 8), weight / 4), [0], "linear")])
    return problem, ctg.one_step_model(problem, ctg.CostToGo(tail)), np.array(sizes)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_random_steps_match_another_solver(seed):
    problem, model, sizes = random_step(np.random.default_rng(seed))
    ours, other = ctg.Controller(model), ctg.Controller(model, "pounce")
    for x in states(problem, 3):
        fast, slow = ours.solve(x), other.solve(x)
        assert (ours.solver, fast.status) == ("newton", "optimal")
        assert ours(x) / sizes == pytest.approx(slow.u / sizes, abs=1e-4)
        assert (fast.cost, fast.violation) == pytest.approx((slow.cost, slow.violation), abs=1e-5)


def test_same_state_gives_the_same_bits_whatever_came_before(tank, monkeypatch):
    problem, learned = tank
    monkeypatch.setattr(subprocess, "Popen", None)  # nothing leaves this process
    controllers = short(problem, learned), full(tank_problem(robust_horizon=5))
    assert [controller.solver for controller in controllers] == ["newton", "casadi"]
    points = states(problem, 6)
    for controller in controllers:
        forward, backward = ([controller(x) for x in points[::way]] for way in (1, -1))
        assert np.array_equal(forward, backward[::-1])


def test_edits_are_translated_too(tank):
    model = ctg.one_step_model(*tank)
    model.valve = pyo.Var(bounds=(0, 1), initialize=0.5)
    model.curve = pyo.Constraint(expr=model.feed[0] == pyo.sinh(model.valve))
    model.travel = pyo.Constraint(expr=pyo.exp(model.valve) <= 1 + model.level[0])
    controller = ctg.Controller(model)
    step = controller.solve([0.45])
    assert controller.solver == "newton"
    assert (step.status, step.u[0]) == ("optimal", pytest.approx(np.sinh(np.log(1.45))))


def single_step(following, cost, start=0.0, **options):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 1)
    m.x, m.u = pyo.Var(m.t, initialize=1.0), pyo.Var([0], bounds=(-2, 2), initialize=start)
    m.motion = pyo.Constraint(expr=m.x[1] == following(m.x[0], m.u[0]))
    m.cost = pyo.Objective(expr=cost(m.x[1], m.u[0]))
    return m, ctg.Problem(m, m.t, [m.x], [m.u], region=(0.5, 1.5), **options)


def test_plant_that_is_nonlinear_only_in_the_measured_state():
    _, problem = single_step(lambda x, u: x**2 + x * u, lambda x, u: x**2 + u**2)
    controller = full(problem)
    assert (controller.solver, controller([1.2])[0]) == ("newton", pytest.approx(-1.728 / 2.44))


def test_maximum_is_handed_over():
    # At x = 1 the optimum is u = 0. At x = 3 that point is still stationary, but a maximum.
    _, problem = single_step(lambda x, u: x - u**2, lambda x, u: (x - 2) ** 2)
    controller = full(problem)
    assert controller.solve([1.0]).status == "optimal"
    step = controller.solve([3.0])
    assert (step.status, abs(step.u[0])) == ("optimal: general solver", pytest.approx(1))
    assert (step.cause, step.iterations) == ("not a minimum", 2)


def test_state_where_the_plant_is_not_defined_gives_no_move(capfd):
    _, problem = single_step(lambda x, u: pyo.log(x) + pyo.sin(u), lambda x, u: x**2 + u**2)
    strict, forgiving = full(problem), full(problem, fallback=[0.1])
    good = strict([1.3])
    with pytest.raises(ctg.SolveError, match=r"no optimum.* after 1 iteration \(undefined\)"):
        strict([-1.0])
    step = forgiving.solve([-1.0])
    assert (step.status, step.cause, step.iterations) == ("fallback: failed", "undefined", 1)
    assert np.array_equal(strict([1.3]), good)
    assert capfd.readouterr() == ("", "")


def test_hard_limits_that_cannot_hold_are_named():
    with pytest.raises(ctg.InfeasibleError, match=r"level.*\(bounds\)"):
        full(tank_problem(penalty=None))([6.0])


def test_closed_loop_follows_the_equations(tank):
    run = ctg.simulate(short(*tank), [1.8], 5)
    level, leak = run["level"].to_numpy(), np.array([0.4, 0.6])[run["branch"]]
    balance = level[:-1] + run["feed"].to_numpy()[:-1] - leak[:-1] * np.sqrt(level[1:])
    assert level[1:] == pytest.approx(balance, abs=1e-9)


def test_terminal_cost_alone_as_the_tail():
    m, problem = single_step(lambda x, u: pyo.tanh(x + u), lambda x, u: x**2 + u**2)
    m.x[0].fix(1.0)
    move = short(problem, learn(problem, budget=20))([1.0])
    assert move == pytest.approx([solved_directly(m).u[0].value], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "pounce"])
def test_default_penalty_costs_no_accuracy_on_the_reactor(solver):
    x, last = [0.8, 0.5, 134.14, 130.0], [20.0, -2000.0]
    hard, soft = (
        full(ctg.cases.reactor(10, uncertainty=None, robust_horizon=None, **options), solver=solver)
        for options in ({"penalty": None}, {})
    )
    exact, step = hard.solve(x, last), soft.solve(x, last)
    assert step.u / [95, 8500] == pytest.approx(exact.u / [95, 8500], abs=1e-6)
    assert step.cost == pytest.approx(exact.cost, rel=1e-5)
