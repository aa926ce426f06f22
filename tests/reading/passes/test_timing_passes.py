"""The passes that say when each symbol is known, and those that doubt the first step."""

import pyomo.environ as pyo
import pytest
from plants import integrator
from pyomo import dae
from reading_passes import after, names, steps, symbol

from pyomo_ctg.reading.passes import first_decision, holds, initial, schedule, softening, totals


def with_total():
    m = integrator(3)
    m.total = pyo.Var(bounds=(None, 2))
    m.adding = pyo.Constraint(expr=m.total == sum(m.u.values()))
    return m


def test_find_totals_tells_sums_and_closing_conditions_from_balances():
    m = with_total()
    m.back = pyo.Constraint(expr=m.x[3] == m.x[0])
    assert sorted(names(after(totals.find_totals, m).totals)) == ["adding", "back"]


def test_assign_steps_postpones_a_flow_but_not_a_slack():
    m = integrator(3)
    m.spill, m.slack = pyo.Var(m.k, bounds=(0, 1)), pyo.Var([1, 2, 3], bounds=(0, None))
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] - m.spill[t]
    m.cap = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.x[t] <= 1 + m.slack[t])
    flat = after(schedule.assign_steps, m)
    assert not flat.is_backward
    assert steps(flat, "x") == [-1, 0, 1, 2]
    assert steps(flat, "u") == steps(flat, "spill") == steps(flat, "slack") == [0, 1, 2]
    assert [symbol(flat, name).shared for name in ("u[1]", "spill[1]")] == [True, False]


def test_assign_steps_sees_that_an_input_is_indexed_by_the_end_of_its_step():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.x, m.u = pyo.Var(m.t), pyo.Var([1, 2, 3])
    m.motion = pyo.Constraint([1, 2, 3], rule=lambda m, t: m.x[t] == m.x[t - 1] + m.u[t])
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    flat = after(schedule.assign_steps, m)
    assert (flat.is_backward, steps(flat, "u")) == (True, [0, 1, 2])


def test_place_untimed_tells_a_total_a_capacity_and_a_variable_of_one_step():
    m = with_total()
    m.size, m.extra = pyo.Var(), pyo.Var()
    m.fits = pyo.Constraint(m.k, rule=lambda m, t: m.u[t] <= m.size)
    m.once = pyo.Constraint(expr=m.x[2] <= m.extra)
    m.cost.expr += m.size + m.extra
    flat = after(totals.place_untimed, m)
    found = [symbol(flat, name) for name in ("total", "size", "extra")]
    assert [(s.step, s.shared) for s in found] == [(2, False), (-1, True), (1, False)]


def test_find_determined_tells_consequences_from_decisions():
    m = integrator(2)
    m.power, m.bought = pyo.Var(m.k), pyo.Var(m.k)
    m.pump = pyo.Constraint(m.k, rule=lambda m, t: m.power[t] == 3 * m.u[t])
    m.supply = pyo.Constraint(m.k, rule=lambda m, t: m.bought[t] >= m.power[t])
    flat = after(softening.find_determined, m)
    assert sorted(names(flat.determined)) == ["power[0]", "power[1]", "x[1]", "x[2]"]


def tank():
    """Four elements of one second. The feed is fixed only where there were points before."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.x, m.u, m.feed = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.feed[t] - m.u[t])
    m.feed.fix(1.0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.cost = pyo.Objective(expr=sum(m.x[t] ** 2 + m.u[t] ** 2 for t in m.t))
    m.x[0].fix(1.0)
    return m


def test_check_holds_names_the_sample_points_of_a_held_input():
    m = tank()
    assert after(holds.check_holds, m).account.warnings == []
    m.held = pyo.Constraint([1, 3], rule=lambda m, t: m.u[t] == m.u[t + 1])
    (warning,) = after(holds.check_holds, m).account.warnings
    assert "sample_points=[0.0, 2.0, 4.0]" in warning
    assert after(holds.check_holds, m, sample_points=[0, 2, 4]).account.warnings == []


def test_check_holds_warns_of_an_input_that_changes_within_a_sample():
    (warning,) = after(holds.check_holds, tank(), sample_points=[0, 2, 4]).account.warnings
    assert warning.startswith("The input 'u' may change within a sample")


def test_warn_of_loose_data_names_a_feed_that_is_free_at_the_new_points():
    m = tank()
    (warning,) = after(initial.warn_of_loose_data, m).account.warnings
    assert warning.startswith("'feed' is fixed at some time points and free at others")
    m.feed.fix(1.0)
    assert after(initial.warn_of_loose_data, m).account.warnings == []


@pytest.mark.parametrize("is_fixed", [False, True])
def test_warn_of_earlier_decisions_names_a_free_input_before_the_move(is_fixed):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 4)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0.0)
    m.motion = pyo.Constraint(
        range(1, 5), rule=lambda m, t: m.x[t] == m.x[t - 1] + m.u[t] + 0.5 * m.u[t - 1]
    )
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.x[0].fix(1.0)
    m.u[0].fixed = is_fixed
    warnings = after(first_decision.warn_of_earlier_decisions, m).account.warnings
    expected = [] if is_fixed else ["'u[0]' acts on the plant"]
    assert [text.partition(",")[0] for text in warnings] == expected
