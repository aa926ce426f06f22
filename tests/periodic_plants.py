"""Stores whose optimal policy is found here by dynamic programming on a grid that is exact."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ctg as ctg

PRICES, DEMANDS, CHANCES = [1.0, 3.0, 2.0], [0, 1, 3], np.array([0.3, 0.5, 0.2])
ROOM, MOST, RUSH, HOLDING = 4, 2, 7.0, 0.1


def depot(steps=3):
    """It buys at a price that changes, and pays for rush orders. All its numbers are whole."""
    m = pyo.ConcreteModel()
    m.t, m.k = pyo.RangeSet(0, steps), pyo.RangeSet(0, steps - 1)
    m.demand = pyo.Param(m.k, initialize=1.0, mutable=True)
    m.stock, m.order = pyo.Var(m.t, bounds=(0, ROOM)), pyo.Var(m.k, bounds=(0, MOST))
    m.rush, m.waste = (pyo.Var(m.k, within=pyo.NonNegativeReals) for _ in range(2))
    m.stock[0].fix(1)

    @m.Constraint(m.k)
    def balance(m, k):
        return m.stock[k + 1] == m.stock[k] + m.order[k] + m.rush[k] - m.waste[k] - m.demand[k]

    m.cost = pyo.Objective(
        expr=sum(
            PRICES[k % 3] * m.order[k] + RUSH * m.rush[k] + HOLDING * m.stock[k + 1] for k in m.k
        )
    )
    return m


def depot_problem(steps=3, *, measured=False, **options):
    m = depot(steps)
    demand = ctg.Uncertainty([m.demand], DEMANDS, CHANCES, measured=measured)
    return ctg.Problem(m, m.t, [m.stock], [m.order], demand, **{"penalty": None} | options)


def mean(costs):
    return costs @ CHANCES


def worst(costs):
    return costs.max(axis=-1)


def half_cvar(costs):
    """CVaR(0.4, weight=0.5), by its definition as a minimum over the level."""
    excess = np.maximum(costs[..., None, :] - costs[..., :, None], 0) @ CHANCES
    return (mean(costs) + np.min(costs + excess / 0.4, axis=-1)) / 2


def depot_costs(step, following):
    """By stock, order and demand, with the best rush order and waste."""
    stock, order, demand, end = np.ix_(range(ROOM + 1), range(MOST + 1), DEMANDS, range(ROOM + 1))
    rush = np.maximum(end - (stock + order - demand), 0)
    return np.min(PRICES[step % 3] * order + RUSH * rush + HOLDING * end + following[end], axis=-1)


def depot_values(steps, *, measured=False, repeat=None, laps=1, risk=mean):
    """The cost from each step on, by stock. The last is what follows the horizon."""
    values = [np.zeros(ROOM + 1)]
    for _ in range(laps):
        values = [(repeat or 0) * values[0]]
        for step in reversed(range(steps)):
            costs = depot_costs(step, values[0])
            values.insert(0, risk(costs.min(axis=1)) if measured else risk(costs).min(axis=1))
    return values


def reservoir(repeat=0.9):
    """The infinite hydro-thermal problem of SDDP.jl, as one step."""
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=[0, 1])
    m.volume = pyo.Var(m.t, bounds=(5, 15))
    m.hydro, m.thermal, m.spill = (pyo.Var([0], within=pyo.NonNegativeReals) for _ in range(3))
    m.inflow, m.demand = (pyo.Param(initialize=5.0, mutable=True) for _ in range(2))
    m.volume[0].fix(10)
    m.water = pyo.Constraint(expr=m.volume[1] == m.volume[0] + m.inflow - m.hydro[0] - m.spill[0])
    m.power = pyo.Constraint(expr=m.hydro[0] + m.thermal[0] == m.demand)
    m.cost = pyo.Objective(expr=m.thermal[0] + 10 * m.spill[0])
    weather = ctg.Uncertainty([m.inflow, m.demand], [[0, 7.5], [5, 5], [10, 2.5]], measured=True)
    inputs = [m.hydro, m.thermal, m.spill]
    return ctg.Problem(m, m.t, [m.volume], inputs, weather, penalty=None, repeat=repeat)
