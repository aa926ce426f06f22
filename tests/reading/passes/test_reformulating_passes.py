"""The passes that add slacks, and carry peaks and sums from step to step."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import integrator
from reading_passes import after, names, row, slopes, solved_for, symbol

import pyomo_ctg as ctg
from pyomo_ctg.multistage.stage import RowKind
from pyomo_ctg.reading.passes import peaks, scalar_data, signs, softening, sums

OUTCOMES = [[-1.0], [1.0]]


def test_soften_gives_slacks_to_limits_on_states_but_not_on_inputs():
    m = integrator(2)
    m.mixed = pyo.Constraint(expr=m.x[1] + m.u[1] <= 3)
    m.pump = pyo.Constraint(expr=2 * m.u[1] <= 1)
    flat = after(softening.soften, m)
    assert names(r for r in flat.rows if r.soft) == ["mixed", "x[1] (bounds)", "x[2] (bounds)"]
    limit, state = row(flat, "x[1] (bounds)"), symbol(flat, "x[1]")
    assert (limit.lower, limit.upper) == (-10, 10)
    assert (limit.kind, limit.variable) == (RowKind.SOFT_BOUNDS, state)
    assert (state.upper, symbol(flat, "u[1]").upper) == (np.inf, 1)
    assert not any(r.soft for r in after(softening.soften, m, penalty=None).rows)


@pytest.mark.parametrize(("price", "is_hard"), [(5, False), (20, True)])
def test_keep_signs_holds_a_zero_that_the_penalty_could_not(price, is_hard):
    m = integrator(2)
    m.x.setlb(0)
    m.cost.expr = price * (m.x[1] + m.x[2])
    flat = after(signs.keep_signs, m, penalty=10)
    limit = row(flat, "x[2] (bounds)")
    assert (limit.hard_lower, limit.hard_upper) == (is_hard, False)
    assert ("x[2] (bounds)" in flat.account.costly_signs) == is_hard


def priced_at(times):
    m = integrator(3)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.cost.expr += sum(m.price * m.x[t] for t in times)
    return after(scalar_data.report_sides, m, ctg.Uncertainty([m.price], OUTCOMES)).account


def test_report_sides_warns_only_of_data_that_stands_at_both_ends():
    opening, closing, both = map(priced_at, ([0, 1, 2], [1, 2, 3], [0, 1, 2, 3]))
    assert opening.notes == opening.warnings == closing.warnings == []
    assert closing.notes == ["in 'the cost', 'price' belongs to the step that ends there"]
    assert "uses it at the first time and at the last" in both.warnings[0]


def test_warn_of_stepless_data_names_a_price_on_a_block_of_steps():
    m = integrator(4)
    m.del_component(m.u)
    m.u, m.price = pyo.Var(["early", "late"]), pyo.Param(initialize=1.0, mutable=True)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u["early" if t < 2 else "late"]
    m.cost.expr = sum(m.price * u**2 for u in m.u.values())
    noise = ctg.Uncertainty([m.price], [[1.0], [2.0]])
    (warning,) = after(scalar_data.warn_of_stepless_data, m, noise).account.warnings
    assert warning.startswith("The uncertain 'price' has no time index, and nothing in 'the cost'")
    assert after(scalar_data.warn_of_stepless_data, m).account.warnings == []


def with_peak():
    m = integrator(3)
    m.peak = pyo.Var()
    m.below = pyo.Constraint(m.k, rule=lambda m, t: m.u[t] - m.peak <= 0)
    m.cost.expr += m.peak
    return m, ctg.Uncertainty([m.d], OUTCOMES)


def test_place_peaks_carries_the_peak_so_far():
    m, noise = with_peak()
    flat = after(peaks.place_peaks, m, noise, wait_and_see=[m.peak])
    first, second, last = (row(flat, f"below[{t}]").symbols[1] for t in range(3))
    assert [(s.name, s.step) for s in (first, second, last)] == [
        ("peak so far", 0),
        ("peak so far", 1),
        ("peak", 2),
    ]
    carried = [(flat.table.slopes(r.body), r.upper) for r in flat.rows if r.carries]
    assert carried == [({first: 1, second: -1}, 0), ({second: 1, last: -1}, 0)]


def test_place_peaks_reads_an_undeclared_one_as_a_capacity_and_says_so():
    flat = after(peaks.place_peaks, *with_peak())
    assert symbol(flat, "peak").step == -1
    assert "pass wait_and_see=['peak']" in flat.account.warnings[0]


def test_carry_sums_passes_on_what_is_left_of_a_budget():
    m = integrator(3)
    m.budget = pyo.Constraint(expr=m.u[0] + 2 * m.u[1] + 3 * m.u[2] <= 4)
    flat = after(sums.carry_sums, m)
    first, second, last = (r for r in flat.rows if r.name == "budget")
    left = [s for s in flat.table.symbols if s.name == "left of budget"]
    assert [(s.step, s.shared) for s in left] == [(0, True), (1, True)]
    assert solved_for(flat, first, "left of budget") == {1: 4, "u[0]": -1}
    assert flat.table.slopes(second.body) == {left[1]: 1, symbol(flat, "u[1]"): 2, left[0]: -1}
    assert flat.table.slopes(last.body) == {symbol(flat, "u[2]"): 3, left[1]: -1}
    assert [(r.lower, r.upper) for r in (second, last)] == [(0, 0), (-np.inf, 0)]


def test_carry_sums_leaves_a_rate_limit_alone():
    m = integrator(3)
    m.rate = pyo.Constraint(expr=m.u[2] - m.u[1] <= 0.5)
    flat = after(sums.carry_sums, m)
    assert slopes(flat, row(flat, "rate").body) == {"u[2]": 1, "u[1]": -1}
