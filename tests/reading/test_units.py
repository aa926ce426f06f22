"""Engineering units, wide bounds, steep penalties and plants that run away."""

import contextlib

import numpy as np
import pyomo.environ as pyo
import pytest
from independent import solved_directly
from plants import GAIN, full, integrator, learn, read, short

import pyomo_ctg as ctg
from pyomo_ctg.solvers import select
from pyomo_ctg.solvers.compiled.binding import KernelSolver

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")


@pytest.fixture(params=["compiled", "general"])
def either_solver(request, monkeypatch):
    if request.param == "general":
        general = [kind for kind in select.SOLVERS if not issubclass(kind, KernelSolver)]
        monkeypatch.setattr(select, "SOLVERS", general)


def boiler(joule=1.0, watt=1.0, euro=1.0, start=0.0, loss=None):
    """A store of heat, whose content and duty are of order one if these factors are."""
    m = pyo.ConcreteModel()
    m.t, m.k = pyo.RangeSet(0, 5), pyo.RangeSet(0, 4)
    m.x, m.u = pyo.Var(m.t, bounds=(0, 4 * joule)), pyo.Var(m.k, bounds=(0, watt))
    m.lost, m.rows = pyo.Var(m.k), pyo.ConstraintList()
    for t in m.k:
        share = m.x[t] / joule
        m.rows.add(m.lost[t] == watt * 0.2 * (share if loss is None else loss(share)))
        m.rows.add(m.x[t + 1] == m.x[t] + joule / watt * (m.u[t] - m.lost[t]))
    parts = [(m.x[t + 1] / joule - 2) ** 2 + 3 * (m.u[t] / watt) ** 2 for t in m.k]
    m.cost = pyo.Objective(expr=euro * sum(parts))
    m.x[0].fix(start * joule)
    return m


UNITS = [(3.6e9, 1e6, 1.0), (1e9, 1e9, 1e-6), (1e-9, 1e8, 1e9), (1e-7, 1e-9, 1e-9)]


@pytest.mark.parametrize("loss", [None, lambda share: share + 0.1 * share**3], ids=["QP", "NLP"])
@pytest.mark.parametrize(("joule", "watt", "euro"), UNITS)
def test_bounds_in_any_units_are_meant(joule, watt, euro, loss, either_solver):
    problem = read(boiler(joule, watt, euro, loss=loss), penalty=1e4 * euro / joule)
    assert problem.region.upper.tolist() == [4 * joule]
    move = solved_directly(boiler(start=1.5, loss=loss)).u[0].value
    assert full(problem)([1.5 * joule]) / watt == pytest.approx([move], abs=1e-5)
    problem.verify()


@pytest.mark.parametrize(("joule", "watt", "euro"), UNITS)
def test_named_solvers_are_right_in_any_units(joule, watt, euro):
    problem = read(boiler(joule, watt, euro), penalty=1e4 * euro / joule)
    plain = solved_directly(boiler(start=1.5))
    for solver in ("highs", "piqp", "clarabel", "daqp", "pounce"):
        step = full(problem, solver=solver).solve([1.5 * joule])
        assert step.u / watt == pytest.approx([plain.u[0].value], abs=1e-4)
        assert step.cost / euro == pytest.approx(plain.cost(), rel=1e-5)


@pytest.mark.parametrize(("joule", "watt", "euro"), UNITS[::3])
def test_named_solver_learns_in_any_units(joule, watt, euro):
    problem = read(boiler(joule, watt, euro), penalty=1e4 * euro / joule)
    learned = learn(problem, "cuts", budget=40, validation=0, solver="piqp")
    move = solved_directly(boiler(start=1.5)).u[0].value
    assert short(problem, learned)([1.5 * joule]) / watt == pytest.approx([move], abs=0.02)


@pytest.mark.parametrize(("joule", "watt", "euro"), UNITS)
def test_burner_with_a_least_duty_is_right_in_any_units(joule, watt, euro):
    def burner(joule, watt, euro):
        m = boiler(joule, watt, euro, start=1.5)
        m.on = pyo.Var(m.k, domain=pyo.Binary)
        m.least = pyo.Constraint(m.k, rule=lambda m, t: m.u[t] >= 0.7 * watt * m.on[t])
        m.most = pyo.Constraint(m.k, rule=lambda m, t: m.u[t] <= watt * m.on[t])
        m.need = pyo.Constraint(m.k, rule=lambda m, t: m.x[t + 1] >= 1.3 * joule)
        m.cost.expr = euro * sum((1 + 0.3 * t) * m.u[t] / watt + 0.1 * m.on[t] for t in m.k)
        return m

    plain, m = burner(1, 1, 1), burner(joule, watt, euro)
    pyo.SolverFactory("highs").solve(plain)
    problem = ctg.Problem(m, m.t, [m.x], [m.u, m.on], penalty=1e4 * euro / joule)
    problem.verify()
    assert full(problem)([1.5 * joule])[0] / watt == pytest.approx(plain.u[0].value, abs=1e-6)


@pytest.mark.parametrize("surrogate", ["cuts", "qp", pytest.param("local", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("joule", "watt", "euro"), UNITS[::3])
def test_each_surrogate_is_learned_in_any_units(joule, watt, euro, surrogate):
    loss = (lambda share: share + 0.1 * share**3) if surrogate == "local" else None
    problem = read(boiler(joule, watt, euro, loss=loss), penalty=1e4 * euro / joule)
    with pytest.warns(match="not provably convex") if loss else contextlib.nullcontext():
        learned = learn(problem, surrogate, budget=60, validation=10)
    assert learned.validation.feasible_states == 10 and learned.validation.mean_error < 0.003
    move = solved_directly(boiler(start=1.5, loss=loss)).u[0].value
    assert short(problem, learned)([1.5 * joule]) / watt == pytest.approx([move], abs=0.01)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_bound_stands_for_none_by_what_moves_its_variable(unit):
    m = boiler(joule=unit)
    m.x[:].setub(1e9 * unit)
    assert read(m).region.upper.tolist() == [np.inf]
    m.x[:].setub(1e6 * unit)
    with pytest.warns(ctg.ModelWarning, match="'x' are far wider.*region="):
        learn(read(m, penalty=None), budget=10)


def test_scaling_factor_says_that_a_bound_is_meant():
    m = integrator(limit=1e9)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 1e-9
    assert read(m).region.upper.tolist() == [1e9]


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("limit", [1e6, 1e9, 1e20])
def test_model_whose_every_bound_stands_for_none(limit, start, either_solver):
    m = integrator(limit=limit)
    m.u[:].setlb(-limit), m.u[:].setub(limit), m.x[0].fix(start)
    assert full(read(m))([0.7]) == pytest.approx([0.7 * GAIN], abs=1e-5)


@pytest.mark.parametrize("penalty", [1e10, 1e13, 1e16])
def test_steep_penalty_gives_the_move_of_a_mild_one(penalty, either_solver):
    m = integrator(limit=2)
    m.x[2].setlb(1.2)
    mild, steep = (full(read(m, penalty=price)) for price in (1e4, penalty))
    for state in (1.0, -1.5):  # from the second the limit cannot be held
        expected, step = mild.solve([state]), steep.solve([state])
        assert (*step.u, step.violation) == pytest.approx(
            (*expected.u, expected.violation), abs=1e-6
        )
        paid = expected.cost + (penalty - 1e4) * round(expected.violation, 6)
        assert step.cost == pytest.approx(paid, rel=1e-6)


@pytest.mark.parametrize("weight", [1e-9, 1e6, 1e9])
def test_weights_do_not_make_verify_refuse_a_model_at_rest(weight):
    m = integrator()
    m.x[0].fix(0)
    m.cost.expr *= weight
    assert read(m, penalty=1e4 * weight).verify().move == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize(("growth", "horizon"), [(1.5, 70), (2.0, 40)])
def test_lost_plant_keeps_its_soft_limits_soft(growth, horizon):
    m = integrator(horizon, limit=3)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == growth * m.x[t] + m.u[t]
    problem, lost = read(m), 2.8
    path = [lost := growth * lost - 1 for _ in m.k]
    step = full(problem).solve([2.8])
    assert step.u == pytest.approx([-1], abs=1e-4)
    assert step.violation == pytest.approx(sum(x - 3 for x in path), rel=1e-4)
    assert short(problem, learn(problem, budget=30))([2.8]) == pytest.approx([-1])


def test_root_without_a_starting_value():
    def build(start):
        m = boiler(start=start, loss=pyo.sqrt)
        m.x[0].fix(start)
        return m

    direct = build(1.5)
    for t in range(1, 6):
        direct.x[t] = 1.0
    assert full(read(build(1.0)))([1.5]) == pytest.approx([solved_directly(direct).u[0].value])


def seller():
    m = integrator(2)
    m.x[:].setlb(0)
    m.cost.expr = 30 * m.u[0] + 20 * m.u[1]
    return m


@pytest.mark.parametrize(("first", "second"), [(1e4, 5), (5, 1e4), (None, 5), (1e4, None)])
def test_setting_the_penalty_equals_passing_it(first, second):
    noise = ctg.Uncertainty(["d"], [-0.1, 0.1])
    problem, expected = (read(seller(), noise, penalty=price) for price in (first, second))
    problem.region = expected.region = 0, 2
    nominal = problem.nominal()
    problem.penalty = nominal.penalty = second
    assert (problem.explain(), problem.region.upper) == (expected.explain(), [2])
    assert full(problem)([0.5]) == pytest.approx([-0.4], abs=1e-6)
    assert full(nominal)([0.5]) == pytest.approx([-0.5], abs=1e-6)
