"""The passes that settle the ends of the horizon, and leave out what is no part of the plant."""

import pyomo.environ as pyo
import pytest
from plants import integrator
from reading_passes import after, before, names, row, slopes, solved_for, symbol, value

from pyomo_ctg.multistage.stage import RowKind
from pyomo_ctg.reading.flat import INITIAL_CONDITION, MEASURED
from pyomo_ctg.reading.passes import costs, ends, initial, opening, totals


def periods(first):
    """x[t] = 0.9 x[t-1] + u[t] over the periods 1 to 3, with ``first(m)`` in place of x[0]."""
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(3)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.opening = pyo.Param(initialize=2.0, mutable=True)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] == 0.9 * (m.x[t - 1] if t > 1 else first(m)) + m.u[t]
    )
    m.cost = pyo.Objective(expr=sum(m.x[t] ** 2 + m.u[t] ** 2 for t in m.t))
    return m


@pytest.mark.parametrize(
    ("first", "holder"),
    [(lambda m: m.opening, "the Param 'opening'"), (lambda m: 2.0, "the number 2 in 'balance[1]'")],
)
def test_place_states_opens_the_first_balance_with_the_state(first, holder):
    flat = after(opening.place_states, periods(first))
    state = symbol(flat, "opening x")
    assert (flat.timeline.horizon, state.value) == (3, pytest.approx(2.0))
    assert flat.account.holders[state].description == holder
    balance = solved_for(flat, row(flat, "balance[1]"), "x[1]")
    assert {1: 0.0} | balance == pytest.approx({1: 0.0, "opening x": 0.9, "u[1]": 1.0})


def test_place_states_adds_no_point_before_a_given_state():
    flat = after(opening.place_states, integrator(3))
    assert (flat.timeline.horizon, flat.timeline.is_opened) == (3, False)


def test_unwrap_gives_a_cycle_two_ends_and_holds_them_equal():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.x[(t + 1) % 4] == m.x[t] + m.u[t] - 1)
    m.cost = pyo.Objective(expr=sum(m.u[t] ** 2 for t in m.t))
    flat = after(ends.unwrap, m)
    assert (flat.is_cyclic, flat.timeline.horizon) == (True, 4)
    assert solved_for(flat, row(flat, "balance[3]"), "closing x") == {"x[3]": 1, "u[3]": 1, 1: -1}
    assert solved_for(flat, row(flat, "balance (its cycle)"), "closing x") == {"x[0]": 1}


def test_unwrap_takes_equal_ends_for_a_terminal_condition():
    m = integrator(3)
    m.back = pyo.Constraint(expr=m.x[3] == m.x[0])
    flat = after(ends.unwrap, m)
    assert (flat.is_cyclic, flat.timeline.horizon) == (False, 3)


@pytest.mark.parametrize(("bound", "dropped"), [(None, ["report"]), (3, ["report"]), (2, [])])
def test_drop_reported_keeps_only_a_total_whose_bound_can_bind(bound, dropped):
    m = integrator(3)  # three inputs within one add up to at most three
    m.total = pyo.Var(bounds=(None, bound))
    m.report = pyo.Constraint(expr=m.total == sum(m.u.values()))
    flat = after(totals.drop_reported, m)
    assert list(flat.account.set_aside) == dropped
    assert ("report" in names(flat.rows)) == (not dropped)


def with_cost_variables(bounds):
    m = integrator(2)
    m.c, m.bill = pyo.Var(m.k, bounds=bounds), pyo.Var()
    m.step_cost = pyo.Constraint(m.k, rule=lambda m, t: m.c[t] == m.u[t] ** 2)
    m.adding = pyo.Constraint(expr=m.bill == m.c[0] + 3 * m.c[1])
    m.cost.expr = 2 * m.bill
    return m


def test_inline_cost_variables_follows_a_chain_of_definitions():
    flat = after(costs.inline_cost_variables, with_cost_variables((0, None)))
    assert names(flat.rows) == ["motion[0]", "motion[1]", "x[0] (fixed)"]
    cost = sum(term.body for term in flat.terms)
    assert value(flat, cost, {"u[0]": 2, "u[1]": 5}) == 2 * (4 + 3 * 25)


def test_inline_cost_variables_keeps_a_bound_that_does_not_follow():
    flat = after(costs.inline_cost_variables, with_cost_variables((0, 0.5)))
    limit = row(flat, "c[1] (bounds)")
    assert (limit.kind, limit.variable.name) == (RowKind.COST_BOUNDS, "c[1]")
    assert (limit.lower, limit.upper) == (-float("inf"), 0.5)
    assert value(flat, limit.body, {"u[1]": 3}) == 9


def with_output():
    m = integrator(2)
    m.y = pyo.Var(m.t)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    return m


def test_release_initial_state_frees_the_state_and_what_it_determines():
    m = with_output()
    m.x[0].unfix()
    m.start = pyo.Constraint(expr=m.y[0] == 3)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 5)
    flat = after(initial.release_initial_state, m)
    assert sorted(names(flat.measured)) == ["x[0]", "y[0]"]
    assert symbol(flat, "x[0]").value == 1.5
    assert flat.account.set_aside == {
        "start": INITIAL_CONDITION,
        "cap[0]": MEASURED,
        "x[0] (bounds)": MEASURED,
        "y[0] (bounds)": MEASURED,
    }
    assert slopes(flat, row(flat, "cap[1]").body) == {"y[1]": 1}


def test_prune_start_drops_an_output_only_if_nothing_reads_it():
    m = with_output()
    rows = names(before(initial.prune_start, m).rows)
    assert set(rows) - set(names(after(initial.prune_start, m).rows)) == {"sensor[0]"}
    m.cost.expr += m.y[0] * m.u[0]
    assert names(after(initial.prune_start, m).rows) == rows
