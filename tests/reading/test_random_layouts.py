"""Random linear systems, written in random styles, against a matrix formulation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import picture, scenario_mpc
from plants import full

import pyomo_ctg as ctg

STYLES = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["first", "last", "middle", "block", "scalars"]),
        "interval": st.sampled_from([1, 0.25]),
        "start": st.sampled_from(["fix", "constraint", "free"]),
        "noise": st.sampled_from(["timed", "untimed", "fixed variable"]),
        "limits": st.sampled_from(["bounds", "rows"]),
        "cost": st.sampled_from(["plain", "expressions", "variables", "maximised"]),
        "keys": st.sampled_from(["components", "names", "uids"]),
    }
)


def declare(m, name, size, layout):
    """The keys for a vector over time, and a function that gives its members."""
    if layout == "scalars":
        for i in range(size):
            m.add_component(f"{name}{i}", pyo.Var(m.t))
        own = [m.component(f"{name}{i}") for i in range(size)]
        return own, lambda t: [variable[t] for variable in own]
    if layout == "block":
        for t in m.t:
            m.period[t].add_component(name, pyo.Var(range(size)))
        return [m.period[:].component(name)[:]], lambda t: list(
            m.period[t].component(name).values()
        )
    indices = {
        "first": lambda t, i: (t, i),
        "last": lambda t, i: (i, t),
        "middle": lambda t, i: ("a", t, i),
    }
    sets = indices[layout](m.t, range(size))
    m.add_component(
        name, variable := pyo.Var(*[["a"] if s == "a" and isinstance(s, str) else s for s in sets])
    )
    return [variable], lambda t: [variable[indices[layout](t, i)] for i in range(size)]


@pytest.mark.slow
@settings(max_examples=60)
@given(style=STYLES, seed=st.integers(0, 10**6))
def test_tree_equals_matrix_formulation(style, seed):
    rng = np.random.default_rng(seed)
    n, k, horizon, count = (int(rng.integers(1, top)) for top in (4, 3, 5, 4))
    robust = int(rng.integers(0, min(horizon, 2) + 1))
    A, B, x0 = rng.normal(0, 0.6, (n, n)), rng.normal(0, 1, (n, k)), rng.uniform(-2, 2, n)
    noise, gains = rng.normal(0, 0.3, (count, n)), rng.uniform(0.5, 1.5, count)
    weights = rng.dirichlet(np.ones(count))

    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=[style["interval"] * step for step in range(horizon + 1)])
    m.period, m.rows, times = pyo.Block(m.t), pyo.ConstraintList(), list(m.t)
    (states, x), (inputs, u) = (declare(m, *pair, style["layout"]) for pair in (("x", n), ("u", k)))
    m.gain = pyo.Param(initialize=1.0, mutable=True)
    sets = [range(n)] if style["noise"] == "untimed" else [range(n), m.t]
    if style["noise"] == "fixed variable":
        m.d = pyo.Var(*sets)
        m.d.fix(0.0)
    else:
        m.d = pyo.Param(*sets, initialize=0.0, mutable=True)
    costs = []
    for t, later in zip(times, times[1:]):
        for i in range(n):
            drift = sum(A[i, j] * x(t)[j] for j in range(n)) + m.d[i if len(sets) == 1 else (i, t)]
            m.rows.add(x(later)[i] == drift + m.gain * sum(B[i, j] * u(t)[j] for j in range(k)))
        for variable, limit in [*((v, 1.5) for v in x(later)), *((v, 0.7) for v in u(t))]:
            if style["limits"] == "bounds":
                variable.bounds = -limit, limit
            else:
                m.rows.add(variable <= limit)
                m.rows.add(-variable <= limit)
        costs.append(sum(v**2 for v in x(t)) + 0.5 * sum(v**2 for v in u(t)))
    costs.append(2 * sum(v**2 for v in x(times[-1])))
    if style["cost"] == "expressions":
        m.stage = pyo.Expression(m.t, initialize=dict(zip(times, costs)))
        costs = list(m.stage.values())
    elif style["cost"] == "variables":
        m.stage = pyo.Var(m.t)
        m.define = pyo.Constraint(m.t, rule=lambda m, t: m.stage[t] == costs[times.index(t)])
        costs = list(m.stage.values())
    sense = -1 if style["cost"] == "maximised" else 1
    m.cost = pyo.Objective(expr=sense * sum(costs), sense=sense)
    for variable in x(0):
        if style["start"] == "fix":
            variable.fix(0.3)
        elif style["start"] == "constraint":
            m.rows.add(variable == 0.3)
    if style["keys"] != "components":
        spell = str if style["keys"] == "names" else lambda uid: uid
        states, inputs = (
            [spell(pyo.ComponentUID(key)) for key in keys] for keys in (states, inputs)
        )

    before = picture(m)
    uncertainty = ctg.Uncertainty([m.d, m.gain], np.column_stack([noise, gains]), weights)
    step = full(
        ctg.Problem(m, m.t, states, inputs, uncertainty, robust_horizon=robust, penalty=50)
    ).solve(x0)
    move, cost = scenario_mpc(
        *(A, [(gain * B, d) for gain, d in zip(gains, noise)], weights),
        *(np.eye(n), 0.5 * np.eye(k), 2 * np.eye(n), horizon, robust, x0),
        nominal=(B, np.zeros(n)),
        u_max=0.7,
        x_max=1.5,
        penalty=50,
    )
    assert step.u == pytest.approx(move, abs=1e-4)
    assert step.cost == pytest.approx(sense * cost, rel=1e-6)
    assert picture(m) == before
