"""The data and the Pyomo model of the Brazilian hydro-thermal system.

The data is the folder doc/source/examples/hydro_thermal/data of github.com/lingquant/msppy, by
Lingquan Ding (BSD-3).
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_ctg as ctg

REGIONS, NODES, DISCOUNT = range(4), range(5), 0.9906  # the fifth node only passes power on
JANUARY = [39717.564, 6632.5141, 15897.183, 2525.2938]  # the inflows behind the published optimum
SPILLING = 0.001


class System(NamedTuple):
    capacity: np.ndarray
    opening: np.ndarray
    turbines: np.ndarray
    demand: np.ndarray  # month, region
    shortages: np.ndarray  # a price and a share of the demand, for each level
    plants: list  # region, least, most, price
    lines: list  # from, to, capacity, price
    inflows: np.ndarray  # year, month, region


def read_system(folder):
    def numbers(name, **options):
        return pd.read_csv(folder / f"{name}.csv", index_col=0, **options)

    hydro, lines, tolls = (
        numbers(name).to_numpy(float) for name in ("hydro", "exchange", "exchange_cost")
    )
    years = pd.concat([numbers(f"hist_{i}", sep=";") for i in REGIONS], axis=1).dropna()
    return System(
        capacity=hydro[:4, 0],
        opening=hydro[:4, 1],
        turbines=hydro[8:12, 0],
        demand=numbers("demand").to_numpy(float),
        shortages=numbers("deficit").to_numpy(float),
        plants=[
            (i, *row) for i in REGIONS for row in numbers(f"thermal_{i}").to_numpy(float).tolist()
        ],
        lines=[
            (a, b, lines[a, b], tolls[a, b])
            for a, b in itertools.product(NODES, NODES)
            if lines[a, b]
        ],
        inflows=years.to_numpy(float).reshape(-1, 4, 12).transpose(0, 2, 1),
    )


def sources(system, month):
    """Each source of power but water: its limits, its price and its share in each node."""
    at = np.eye(len(NODES))
    found = [(least, most, price, at[i]) for i, least, most, price in system.plants]
    found += [
        (0, share * system.demand[month, i], price, at[i])
        for i in REGIONS
        for price, share in system.shortages
    ]
    return found + [(0, most, price, at[b] - at[a]) for a, b, most, price in system.lines]


def model(system, months):
    m, offers = pyo.ConcreteModel(), [sources(system, t % 12) for t in range(months)]
    m.t, m.months = pyo.RangeSet(0, months), pyo.RangeSet(0, months - 1)
    usual = np.vstack(
        [JANUARY, *(system.inflows[:, t % 12].mean(axis=0) for t in range(1, months))]
    )
    m.inflow = pyo.Param(m.months, REGIONS, mutable=True, initialize=lambda _, t, i: usual[t, i])
    m.water = pyo.Var(m.t, REGIONS, bounds=lambda _, t, i: (0, system.capacity[i]))
    m.hydro = pyo.Var(m.months, REGIONS, bounds=lambda _, t, i: (0, system.turbines[i]))
    m.spill = pyo.Var(m.months, REGIONS, within=pyo.NonNegativeReals)
    m.power = pyo.Var(m.months, range(len(offers[0])), bounds=lambda _, t, j: offers[t][j][:2])
    for i in REGIONS:
        m.water[0, i].fix(system.opening[i])

    @m.Constraint(m.months, REGIONS)
    def reservoir(m, t, i):
        return m.water[t + 1, i] - m.water[t, i] == m.inflow[t, i] - m.hydro[t, i] - m.spill[t, i]

    @m.Constraint(m.months, NODES)
    def supply(m, t, i):
        bought = sum(
            shares[i] * m.power[t, j] for j, (*_, shares) in enumerate(offers[t]) if shares[i]
        )
        return bought + m.hydro[t, i] == system.demand[t % 12, i] if i in REGIONS else bought == 0

    def monthly(t):
        bought = sum(price * m.power[t, j] for j, (_, _, price, _) in enumerate(offers[t]))
        return bought + SPILLING * sum(m.spill[t, :])

    m.cost = pyo.Objective(expr=sum(DISCOUNT**t * monthly(t) for t in m.months))
    return m


def problem(system, months, *, repeats=False, risk=None):
    """January's inflow is known, unless the year repeats. Each month's is seen before its moves."""
    m = model(system, months)
    inflows = [
        ctg.Uncertainty([m.inflow], system.inflows[:, t % 12], measured=True) for t in m.months
    ]
    inflows[0] = inflows[0] if repeats else None
    options = {"penalty": None, "risk": risk, "repeat": DISCOUNT**months if repeats else None}
    return ctg.Problem(m, m.t, [m.water], [m.hydro, m.spill], inflows, **options)
