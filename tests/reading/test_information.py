"""Who knows what: totals, peaks, and uncertain data without a time index."""

import pyomo.environ as pyo
import pytest
from plants import full, integrator, learn, read, short

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")


def air_conditioning():
    """The example of that name in SDDP.jl's manual, whose optimum is 62,500."""
    m = pyo.ConcreteModel()
    m.t, m.demand = pyo.RangeSet(0, 3), pyo.Param(range(3), initialize=100, mutable=True)
    m.stock, m.regular = pyo.Var(m.t, bounds=(0, 100)), pyo.Var(range(3), bounds=(0, 200))
    m.extra, m.total = pyo.Var(range(3), within=pyo.NonNegativeReals), pyo.Var()

    @m.Constraint(range(3))
    def book(m, t):
        return m.stock[t + 1] - m.stock[t] == m.regular[t] + m.extra[t] - m.demand[t]

    made = 100 * sum(m.regular.values()) + 300 * sum(m.extra.values())
    m.cost = pyo.Objective(expr=made + 50 * sum(m.stock[t + 1] for t in range(3)))
    return m


def air_conditioning_cost(m):
    demand = ctg.Uncertainty([m.demand], [100, 300])
    problem = ctg.Problem(m, m.t, [m.stock], [], [None, demand, demand], penalty=None)
    return full(problem).solve([0]).cost


@pytest.mark.parametrize("use", ["none", "floor", "cap", "cost", "peak"])
def test_a_total_does_not_move_decisions_before_their_outcomes(use):
    m = air_conditioning()
    if use == "peak":
        m.report = pyo.Constraint(range(3), rule=lambda m, t: m.total >= m.extra[t])
    else:
        m.report = pyo.Constraint(expr=m.total == sum(m.extra.values()))
    m.total.bounds = {"floor": (0, None), "cap": (0, 900)}.get(use, (None, None))
    if use == "cost":
        m.cost.expr += 300 * (m.total - sum(m.extra.values()))
    assert air_conditioning_cost(m) == pytest.approx(62_500)


def billed():
    m = integrator(3)
    m.top = pyo.Var(within=pyo.NonNegativeReals)
    m.meter = pyo.Constraint(m.k, rule=lambda m, t: m.top >= m.d[t])
    m.cost.expr = m.top + sum(u**2 for u in m.u.values())
    return m, ctg.Uncertainty([m.d], [0.2, 1.0], [0.8, 0.2])


def test_peak_is_ambiguous_until_it_is_declared():
    m, noise = billed()
    with pytest.warns(ctg.ModelWarning, match=r"'top' limits several.*wait_and_see=\['top'\]"):
        read(m, noise)
    assert full(read(m, noise, here_and_now=["top"])).solve([0]).cost == pytest.approx(1)
    problem, expected = read(m, noise, wait_and_see=["top"], region=(-1, 1)), 1 - 0.8**3 * 0.8
    assert full(problem).solve([0]).cost == pytest.approx(expected, abs=1e-6)
    assert short(problem, learn(problem)).solve([0]).cost == pytest.approx(expected, abs=1e-3)


def test_peak_without_uncertainty_needs_no_word():
    assert full(read(billed()[0])).solve([0]).cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"wait_and_see": ["u"]}, "without a time index"), ({"here_and_now": ["top"]}, "Choose one")],
)
def test_wrong_declaration_is_refused(options, cause):
    m, noise = billed()
    with pytest.raises(ctg.ModelError, match=cause):
        read(m, noise, **{"wait_and_see": ["top"]} | options)


def priced(times):
    m = integrator(2)
    m.rain = pyo.Param(initialize=0.0, mutable=True)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] + m.rain
    m.cost.expr = sum(m.rain * m.x[t] for t in times) + sum(u**2 for u in m.u.values())
    return read(m, ctg.Uncertainty([m.rain], [-1, 1]))


@pytest.mark.parametrize(("times", "cost"), [((1, 2), 2), ((0, 1), 0)])
def test_scalar_data_belongs_to_the_step_that_its_uses_span(times, cost):
    """A step's outcome is in the state that closes it, and is independent of the one before."""
    assert full(priced(times)).solve([0]).cost == pytest.approx(cost, abs=1e-6)


def test_scalar_data_at_both_ends_is_reported():
    with pytest.warns(ctg.ModelWarning, match=r"'rain' has no time index.*Index it by time"):
        priced((0, 1, 2))


def test_scalar_data_beside_a_block_of_inputs_alone_is_reported():
    m = integrator()
    m.del_component(m.u)
    m.u, m.demand = pyo.Var([0, 1]), pyo.Param(initialize=0.5, mutable=True)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t // 2]
    m.serve = pyo.Constraint(m.k, rule=lambda m, t: m.u[t // 2] >= m.demand)
    m.cost.expr = sum(x**2 for x in m.x.values())
    with pytest.warns(ctg.ModelWarning, match="nothing in 'serve' tells its step"):
        read(m, ctg.Uncertainty([m.demand], [0.2, 0.8]))
