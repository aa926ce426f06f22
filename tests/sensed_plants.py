"""Plants with fewer sensors than states, and closed loops on plants that differ from them."""

import numpy as np
import pyomo.environ as pyo
from plants import full
from pyomo import dae

import pyomo_ctg as ctg

A, B, G = np.array([[0.8, 0.0], [0.15, 0.9]]), np.array([[0.2], [0.0]]), np.array([0.0, 0.1])


def linear_model(A=A, B=B, C=((0.0, 1.0),), G=G, horizon=6, input_weight=0.0, limit=4.0):
    """It tracks ``C x``, which is the Expression ``y``, with a penalty on moves."""
    (n, k), C, steps = np.shape(B), np.array(C), range(horizon)
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, horizon)
    m.x = pyo.Var(range(n), m.t, bounds=(-limit, limit), initialize=0.0)
    m.u = pyo.Var(range(k), steps, bounds=(-2, 2))
    m.d, m.feed = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
    m.target = pyo.Param(range(len(C)), initialize=0.0, mutable=True)
    m.last = pyo.Param(range(k), initialize=0.0, mutable=True)
    m.y = pyo.Expression(range(len(C)), m.t, rule=lambda m, j, t: C[j] @ list(m.x[:, t]))

    @m.Constraint(range(n), steps)
    def motion(m, i, t):
        moved = A[i] @ list(m.x[:, t]) + B[i] @ list(m.u[:, t])
        return m.x[i, t + 1] == moved + G[i] * (m.d + m.feed)

    cost = sum((m.y[j, t + 1] - m.target[j]) ** 2 for j in range(len(C)) for t in steps)
    for (j, t), u in m.u.items():
        cost += 0.1 * (u - (m.u[j, t - 1] if t else m.last[j])) ** 2 + input_weight * u**2
    m.cost = pyo.Objective(expr=cost)
    return m


def linear_problem(m=None, **options):
    m = linear_model() if m is None else m
    ends = np.append(np.ones(len(m.target)), 2 * np.ones(len(m.last)))
    defaults = {
        "uncertainty": ctg.Uncertainty([m.d], [-0.2, 0.2]),
        "robust_horizon": 2,
        "parameters": [m.target, m.last],
        "parameter_region": (-ends, ends),
        "outputs": [m.y],
    }
    return ctg.Problem(m, m.t, [m.x], [m.u], **defaults | options)


def problem_with_a_feed(m, **options):
    """Its load is also a parameter, which can take a bias."""
    ends = np.array([1, 2, 1])
    parameters = {"parameters": [m.target, m.last, m.feed], "parameter_region": (-ends, ends)}
    return linear_problem(m, **parameters | options)


def other_plant(x, u):
    """Slower than the model, with more gain and a constant load."""
    return np.array([[0.82, 0.0], [0.15, 0.89]]) @ x + 1.2 * B @ u + [0.02, -0.01]


def loop_of(problem, noise=0.01, **options):
    return ctg.Feedback(full(problem), noise, **options)


def tank_rates(levels, flow, valve, sqrt=np.sqrt):
    upper, lower = (sqrt(level) for level in levels)
    return [flow - 0.5 * upper, 0.5 * upper - valve * lower]


def tanks_model(scheme="dae.collocation"):
    """Two tanks in series, in pyomo.dae. A gauge under the second reads its level in pascals."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.h = pyo.Var([0, 1], m.t, bounds=(0.05, 3), initialize=1.0)
    m.dh = dae.DerivativeVar(m.h, wrt=m.t)
    m.flow, m.pressure = pyo.Var(m.t, bounds=(0.1, 1), initialize=0.5), pyo.Var(m.t, initialize=1e5)
    m.valve, m.last = (pyo.Param(initialize=0.5, mutable=True) for _ in range(2))
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.pressure[t] == 1e5 + 9810 * m.h[1, t])

    @m.Constraint([0, 1], m.t)
    def balance(m, i, t):
        rates = tank_rates([m.h[0, t], m.h[1, t]], m.flow[t], m.valve, pyo.sqrt)
        return m.dh[i, t] == rates[i] if t else pyo.Constraint.Skip

    transformation = pyo.TransformationFactory(scheme)
    transformation.apply_to(m, nfe=4, **({"ncp": 2} if scheme == "dae.collocation" else {}))
    if scheme == "dae.collocation":
        transformation.reduce_collocation_points(m, var=m.flow, ncp=1, contset=m.t)
    m.h[:, 0].fix()
    flows = [m.last, *(m.flow[t] for t in range(1, 5))]
    cost = sum((m.h[1, t] - 1.2) ** 2 + (flows[t] - flows[t - 1]) ** 2 for t in range(1, 5))
    m.cost = pyo.Objective(expr=cost)
    return m


def tanks_problem(m=None, **options):
    m = tanks_model() if m is None else m
    defaults = {
        "uncertainty": ctg.Uncertainty([m.valve], [0.48, 0.52]),
        "robust_horizon": 1,
        "parameters": [m.last],
        "outputs": [m.pressure],
    }
    return ctg.Problem(m, m.t, [m.h], [m.flow], **defaults | options)


def real_tanks(x, u):
    """With a tighter valve than any branch, and a pump that delivers more than it is told."""
    for _ in range(20):
        x = x + 0.05 * np.array(tank_rates(x, 1.1 * u[0], 0.45))
    return x
