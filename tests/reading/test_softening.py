"""What a penalty may break, and what it may not."""

import re

import pyomo.environ as pyo
import pytest
from plants import full, integrator, learn, read, short

import pyomo_ctg as ctg
from pyomo_ctg.multistage.fingerprint import changes, fingerprint


def reservoir(sign, price):
    m = pyo.ConcreteModel()
    m.t, m.need = pyo.RangeSet(0, 2), pyo.Param(initialize=4.0, mutable=True)
    m.x, m.u = pyo.Var(m.t, bounds=(0, 50)), pyo.Var(range(2), bounds=(0, 20))
    m.unmet = pyo.Var(range(2), within=pyo.NonNegativeReals if sign == "domain" else pyo.Reals)
    if sign == "bound":
        m.unmet[:].setlb(0)
    if sign == "constraint":
        m.sign = pyo.Constraint(range(2), rule=lambda m, t: m.unmet[t] >= 0)
    m.book = pyo.Constraint(range(2), rule=lambda m, t: m.x[t + 1] == m.x[t] - m.u[t])
    m.serve = pyo.Constraint(range(2), rule=lambda m, t: m.u[t] + m.unmet[t] == m.need)
    m.cost = pyo.Objective(expr=sum(m.u[t] + price * m.unmet[t] for t in range(2)))
    return read(m, ctg.Uncertainty([m.need], [3, 5]), region=(20, 50))


@pytest.mark.parametrize("price", [10, 1e6])
@pytest.mark.parametrize("sign", ["domain", "bound", "constraint"])
def test_shortage_is_never_negative(sign, price):
    """Only the lower need can be released for sure, so one unit is short on average."""
    problem = reservoir(sign, price)
    for controller in (full(problem), short(problem, learn(problem, budget=30))):
        step = controller.solve([30])
        assert (*step.u, step.cost) == pytest.approx((3, 2 * (3 + price)), rel=1e-6)


def test_level_with_a_floor_of_zero_still_gets_a_move_when_it_must_fall_through():
    m = integrator(1)
    m.x[1].setlb(0)
    m.d[0] = -3
    step = full(read(m)).solve([1])
    assert (*step.u, step.violation) == pytest.approx((1, 1))


def lured():
    m = integrator(3)
    m.ceiling = pyo.Constraint(m.k, rule=lambda m, t: m.x[t + 1] <= 1.5)
    m.cost.expr = -3e5 * sum(m.x.values())
    return m


def test_penalty_that_is_too_small_is_named_with_one_that_holds():
    with pytest.warns(ctg.ModelWarning, match=r"pays to break the limit 'ceiling") as heard:
        read(lured(), region=(0, 1)).verify()
    advised = float(re.search(r"Pass penalty=(\S+) ", str(heard[0].message))[1])
    assert 3e5 < advised <= 1e7
    assert full(read(lured(), penalty=advised)).solve([1]).violation == pytest.approx(0, abs=1e-7)


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_limit_that_cannot_be_held_draws_no_advice():
    m = integrator(3, limit=2)
    m.d[0] = 5
    assert read(m).verify().move == pytest.approx([-1])


@pytest.mark.parametrize(
    ("name", "label"), [("wear", "the constraint 'wear'"), ("wear_bounds", "the bounds of 'u'")]
)
def test_bounds_of_a_cost_variable_keep_the_label_that_saved_files_have(name, label):
    m, wear = integrator(2), pyo.Var(range(2), bounds=(None, 0.5))
    m.add_component(name, wear)
    m.wearing = pyo.Constraint(m.k, rule=lambda m, t: wear[t] == m.u[t] ** 2)
    m.cost.expr += sum(wear.values())
    limited = fingerprint(read(m).staged, 1)
    wear.setub(0.6)
    assert changes(limited, fingerprint(read(m).staged, 1)) == [label]
