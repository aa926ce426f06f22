"""How often an evaporator breaks its specification on fresh history, by the coverage asked for.

It is the Newell-Lee evaporator, linearised, with the numbers of github.com/jdeschut/tunempc. The
feed's flow, composition and temperature drift, under heavy-tailed shocks of our own.
"""

import numpy as np
import pyomo.environ as pyo
from common import one_step, publish
from scipy import linalg, optimize, signal

import pyomo_ctg as ctg

# Composition and pressure, steam and cooling water, and the feed.
STEADY, MINUTES = np.array([25, 49.743, 191.713, 215.888, 10, 5, 40]), 2
MEMORY, SPREAD = np.array([0.9, 0.95, 0.98]), np.array([0.15, 0.1, 1])
CORRELATION = np.array([[1, -0.4, 0], [-0.4, 1, 0.2], [0, 0.2, 1]])


def derivatives(point):
    composition, pressure, steam, water, flow, strength, temperature = point
    boiling = 48.43 + 0.5616 * pressure + 0.3126 * composition
    duty = 0.16 * (flow + 50) * (90 + 0.1538 * steam - boiling)
    vapour = (duty - 0.07 * flow * (boiling - temperature)) / 38.5
    condensate = (30 + 0.507 * pressure) / (1 / 6.84 + 1 / (0.14 * water)) / 38.5
    return [(flow * strength - (flow - vapour) * composition) / 20, (vapour - condensate) / 4]


def history(rows, seed):
    shocks = np.random.default_rng(seed).standard_t(5, (rows, 3)) @ linalg.cholesky(CORRELATION)
    shocks *= SPREAD * np.sqrt(3 / 5 * (1 - MEMORY**2))
    return np.transpose([signal.lfilter([1], [1, -a], own) for a, own in zip(MEMORY, shocks.T)])


def evaporator(horizon=10):
    """In deviations from the steady state, which lies on the limit."""
    slopes = np.zeros((7, 7))
    slopes[:2] = optimize.approx_fprime(STEADY, derivatives, 1e-6)
    motion, m = linalg.expm(MINUTES * slopes), pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, horizon)
    m.steps = pyo.RangeSet(0, horizon - 1)
    m.pair = pyo.RangeSet(0, 1)
    m.x, m.u = pyo.Var(m.pair, m.t), pyo.Var(m.pair, m.steps, bounds=(-100, 100))
    m.feed = pyo.Param(range(3), m.steps, initialize=0.0, mutable=True)

    @m.Constraint(m.pair, m.steps)
    def balance(m, i, t):
        point = [*m.x[:, t], *m.u[:, t], *(m.feed[j, t] for j in range(3))]
        return m.x[i, t + 1] == sum(float(a) * own for a, own in zip(motion[i], point))

    m.specification = pyo.Constraint(m.steps, rule=lambda m, t: m.x[0, t + 1] >= 0)
    m.cost = pyo.Objective(
        expr=sum(10 * m.x[i, t + 1] ** 2 + 0.1 * m.u[i, t] ** 2 for i in m.pair for t in m.steps)
    )
    return m


results = []
for rows, coverage in ((20_000, None), (20_000, 0.95), (20_000, 0.99), (5000, 0.99)):
    m = evaporator()
    feed = ctg.Uncertainty.from_data([m.feed], history(rows, seed=0), coverage=coverage)
    problem = ctg.Problem(m, m.t, [m.x], [m.u], feed, robust_horizon=2, region=([-0.2, -1], [1, 1]))
    controller = one_step(problem, ctg.learn(problem, "cuts", budget=1000, validation=0))
    run = ctg.simulate(controller, [0, 0], outcomes=history(20_000, seed=1))
    broken = 100 * (run["violation"] > 1e-6).mean()
    results.append(
        {"rows": rows, "coverage": coverage, "broken %": broken, "cost": run["cost"].mean()}
    )
publish(results, "evaporator")
