"""Bounds that stand for none, absolute values, and integers in the first step."""

import pyomo.environ as pyo
import pytest
from plants import GAIN, full, integrator, learn, read, short, solved

import pyomo_ctg as ctg


def with_idle_limits(limit, kind):
    m = integrator(limit=limit)
    m.loss = pyo.Var(m.k, bounds=(-limit, limit))
    m.idle = pyo.Constraint(m.k, rule=lambda m, t: (-limit, m.u[t] + m.x[t + 1], limit))
    losses = {"QP": 0 * m.u[0], "QCQP": m.u[0] ** 2, "NLP": pyo.exp(m.u[0])}
    m.lost = pyo.Constraint(m.k, rule=lambda m, t: m.loss[t] >= (losses[kind] if t == 0 else 0))
    m.cost.expr += sum(m.loss.values())
    return m


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The tail is not provably convex")
@pytest.mark.parametrize("penalty", [1e4, None])
@pytest.mark.parametrize("kind", ["QP", "QCQP", "NLP"])
@pytest.mark.parametrize("limit", [1e8, 1e12, 1e20, 1e30])
def test_idle_limits_change_no_move(limit, kind, penalty):
    plain, idle = (
        read(with_idle_limits(size, kind), region=(-1, 1), penalty=penalty)
        for size in (float("inf"), limit)
    )
    expected = full(plain).solve([0.7])
    solvers = {"QP": ["piqp", "clarabel", "daqp", "highs"], "QCQP": ["clarabel"], "NLP": []}[kind]
    controllers = [full(idle, solver=name) for name in (None, "pounce", *solvers)]
    for controller in [*controllers, short(idle, learn(idle, budget=40))]:
        step = controller.solve([0.7])
        assert (*step.u, step.cost) == pytest.approx((*expected.u, expected.cost), abs=2e-4)


@pytest.mark.parametrize("limit", [1e8, 1e20])
def test_idle_bound_is_no_region(limit):
    with pytest.raises(ctg.ModelError, match=r"State 'x' has no upper bound.*region="):
        learn(read(integrator(limit=limit)))


def test_large_bound_that_is_meant_is_the_region():
    m = integrator(limit=4e8)
    m.u[:].setlb(-1e8), m.u[:].setub(1e8), m.x[0].fix(2e8)
    assert read(m).region.upper.tolist() == [4e8]


def test_absolute_values_in_the_cost_and_in_a_limit():
    m = integrator()
    m.cost.expr = sum(abs(m.x[t + 1]) + 0.2 * abs(m.u[t]) for t in m.k)
    m.gentle = pyo.Constraint(m.k, rule=lambda m, t: abs(m.u[t]) <= 0.5)
    problem = read(m, region=(-2, 2))
    assert problem.problem_class == "LP"
    for controller in (full(problem), short(problem, learn(problem))):
        step = controller.solve([1.2])
        assert (*step.u, step.cost) == pytest.approx((-0.5, 0.7 + 0.2 + 0.2 * 1.2), abs=1e-6)
    costs = ctg.simulate(controller, [1.2], 3)["cost"]
    assert costs.tolist() == pytest.approx([0.7 + 0.1, 0.2 + 0.1, 0.04], abs=1e-6)


def test_absolute_value_that_is_rewarded_is_not_called_convex():
    m = integrator()
    m.cost.expr -= abs(m.x[2])
    assert read(m).problem_class == "NLP"


def pump():
    m = integrator()
    m.on = pyo.Var(within=pyo.Binary)
    m.least = pyo.Constraint(expr=m.u[0] <= -0.5 * m.on)
    m.most = pyo.Constraint(expr=m.u[0] >= -m.on)
    m.cost.expr += 0.05 * m.on
    return m


def test_on_off_decision_under_a_quadratic_cost():
    problem = read(pump(), region=(-2, 2))
    cost_to_go = learn(problem, budget=100, validation=5)
    assert cost_to_go.validation.max_error < 1e-3
    controllers = full(problem), short(problem, cost_to_go)
    for state in (0.2, 0.5, 1.2):
        m, options = pump(), []
        m.x[0].fix(state)
        m.on.domain = pyo.Reals
        for on in (0, 1):
            m.on.fix(on)
            options.append((solved(m).cost(), m.u[0].value))
        for step in (controller.solve([state]) for controller in controllers):
            assert (step.cost, *step.u) == pytest.approx(min(options), abs=1e-4)
    assert min(options)[1] == pytest.approx(1.2 * GAIN, abs=1e-2)


def test_solver_that_relaxes_the_integer_gives_no_move():
    with pytest.raises((ctg.SolveError, ctg.ModelError), match="integer"):
        full(read(pump()), solver="pounce")([0.4])
