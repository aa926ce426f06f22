"""A state that is left out is always told, with the list to pass. Nothing else is."""

import ast
import os
import re
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, integrator, read
from random_plants import draw_plant
from random_styles import Writer, draw_style

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")


def told(make):
    """The list that a warning gives."""
    with pytest.warns(ctg.ModelWarning) as heard:
        make()
    lists = (re.search(r"Pass states=(\[.*\])", str(warning.message)) for warning in heard)
    return ast.literal_eval(next(filter(None, lists))[1])


def check_left_out(seed):
    rng = np.random.default_rng(seed)
    while len((plant := draw_plant(rng)).A) < 2:
        pass
    writer = Writer(plant, draw_style(rng, plant))
    whole, kept = writer.problem().state_names, rng.integers(2)
    own = [vector[kept] for k, vector in sorted(writer.states.items()) if k >= 0]
    writer.state_keys = [v for v in own if getattr(v, "ctype", None) is pyo.Var]
    writer.style["keys"] = "components"
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            writer.problem()
            messages = [str(warning.message) for warning in heard]
        except ctg.ModelError as error:
            messages = [str(error)]
    assert any(f"'{whole[1 - kept]}'" in text and "states=" in text for text in messages), messages


@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 25)))
@given(seed=st.integers(0, 10**9))
def test_leaving_out_a_state_is_always_told(seed):
    check_left_out(seed)


MEMORIES = {
    "lag": lambda m, t: m.z[t + 1] == 0.5 * m.z[t] + m.u[t],
    "delay": lambda m, t: m.z[t + 1] == m.u[t],
    "drift": lambda m, t: m.z[t + 1] == m.z[t] + 0.1,
    "spill": lambda m, t: m.z[t + 1] <= m.z[t] + m.u[t],
    "decided outflow": lambda m, t: m.z[t + 1] == m.z[t] + m.u[t] - m.waste[t],
    "nonlinear": lambda m, t: m.z[t + 1] == pyo.tanh(m.z[t]) + m.u[t],
}


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("memory", MEMORIES.values(), ids=MEMORIES)
def test_any_kind_of_memory_is_told(memory, is_fixed):
    m = integrator()
    m.z, m.waste = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.k, bounds=(0, 1))
    m.hidden = pyo.Constraint(m.k, rule=memory)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] + m.z[t]
    if is_fixed:
        m.z[0].fix(0.2)
    states = told(lambda: read(m))
    assert ctg.Problem(m, m.t, states, [m.u]).state_names == ("x", "z")


def test_constant_is_a_state_only_if_the_model_does_not_fix_it():
    m = integrator()
    m.z, m.spent = pyo.Var(m.t), pyo.Var(m.k)
    m.outflow = pyo.Constraint(m.k, rule=lambda m, t: m.spent[t] == 3 * m.u[t])
    m.level = pyo.Constraint(m.k, rule=lambda m, t: m.z[t + 1] == m.z[t] + m.u[t] - m.spent[t] / 3)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + m.u[t] + m.z[t]
    assert told(lambda: read(m)) == ["x[*]", "z[*]"]
    m.z[0].fix(0.2)
    assert read(m).state_names == ("x",)


def metered(bounds):
    m = integrator()
    m.u[:].setlb(0)
    m.used = pyo.Var(m.t, bounds=bounds)
    m.meter = pyo.Constraint(m.k, rule=lambda m, t: m.used[t + 1] == m.used[t] + m.u[t])
    m.used[0].fix(0)
    m.cost.expr += 0.1 * m.used[4]
    return m


def test_total_for_the_bill_is_no_state_until_it_is_limited():
    for bounds in ((None, None), (0, None)):
        assert read(metered(bounds)).state_names == ("x",)
    assert told(lambda: read(metered((0, 2)))) == ["x[*]", "used[*]"]


def test_limit_on_a_mean_of_the_worst_outcomes_is_reported():
    m = integrator(1)
    m.threshold, m.excess = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
    m.over = pyo.Constraint(expr=m.x[1] - m.threshold <= m.excess)
    roles = {"here_and_now": [m.threshold], "wait_and_see": [m.excess]}
    noise, risk = ctg.Uncertainty([m.d], [-0.3, -0.1, 0.1, 0.3]), m.threshold + 2 * m.excess
    m.cost.expr = m.u[0] ** 2 + risk
    # In the cost it is right: the mean of the worse half is 0.2 above the mean.
    assert full(read(m, noise, **roles)).solve([1]).cost == pytest.approx(1.2 - 0.25)
    m.cost.expr, m.risk = m.u[0] ** 2, pyo.Constraint(expr=risk <= 1)
    with pytest.warns(ctg.ModelWarning, match="'risk' limits 'excess'.*each scenario"):
        read(m, noise, **roles)
