"""A model file for the command line: a heated room in uncertain weather.

pyomo-ctg run examples/room.py
"""

import pyomo.environ as pyo

import pyomo_ctg as ctg

m = pyo.ConcreteModel()
m.t = pyo.RangeSet(0, 10)
m.air = pyo.Var(m.t, bounds=(19.5, 24), initialize=20)
m.floor = pyo.Var(m.t, bounds=(15, 35), initialize=24)
m.heat = pyo.Var(range(10), bounds=(0, 3))
m.outside = pyo.Param(initialize=5, mutable=True)


@m.Constraint(range(10))
def air_balance(m, t):
    return m.air[t + 1] == 0.7 * m.air[t] + 0.25 * m.floor[t] + 0.05 * m.outside


@m.Constraint(range(10))
def floor_balance(m, t):
    return m.floor[t + 1] == 0.75 * m.floor[t] + 0.25 * m.air[t] + m.heat[t]


m.cost = pyo.Objective(expr=sum((m.air[t + 1] - 20) ** 2 + 2 * m.heat[t] ** 2 for t in range(10)))

problem = ctg.Problem(
    m,
    time=m.t,
    states=[m.air, m.floor],
    inputs=[m.heat],
    uncertainty=ctg.Uncertainty([m.outside], [0, 10]),
    robust_horizon=4,
    region=([19.5, 22], [22, 27]),
)
