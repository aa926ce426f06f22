"""A home with solar panels, a battery and a night tariff, and a made-up history of its load.

The numbers of the home are those of Pierre Haessig's solar home control bench.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.signal import lfilter

HALF_HOURS, CAPACITY, CONNECTION = 48, 8.0, 3.0  # in a day; kWh; kW
PRICES = np.where(np.arange(HALF_HOURS) < 12, 0.1, 0.2)  # of a kWh
OUTAGE = 2.0  # the price of load that is not served


def day():
    """From midnight. The load is what the panels leave over, and is negative at noon."""
    m = pyo.ConcreteModel()
    m.t, m.slots = pyo.RangeSet(0, HALF_HOURS), pyo.RangeSet(0, HALF_HOURS - 1)
    m.load_kw = pyo.Param(m.slots, initialize=0.0, mutable=True)
    m.energy = pyo.Var(m.t, bounds=(0, CAPACITY))
    m.grid = pyo.Var(m.slots, bounds=(0, CONNECTION))
    m.spill = pyo.Var(m.slots, within=pyo.NonNegativeReals)
    m.unserved = pyo.Var(m.slots, within=pyo.NonNegativeReals)
    m.energy[0].fix(CAPACITY / 2)

    @m.Constraint(m.slots)
    def storage(m, t):
        charging = m.grid[t] + m.unserved[t] - m.spill[t] - m.load_kw[t]
        return m.energy[t + 1] == m.energy[t] + charging / 2

    hourly = (float(PRICES[t]) * m.grid[t] + OUTAGE * m.unserved[t] for t in m.slots)
    m.bill = pyo.Objective(expr=sum(hourly) / 2)
    return m


def history(days, seed=0):
    """Appliances that come on at random, and clouds that last for hours."""
    rng, hours = np.random.default_rng(seed), np.arange(days * HALF_HOURS) / 2 % 24

    def drifting(memory):
        shocks = rng.normal(0, np.sqrt(1 - memory**2), len(hours))
        return lfilter([1], [1, -memory], shocks)

    usual = 0.35 + 0.4 * np.exp(-((hours - 7.5) ** 2) / 2) + 0.8 * np.exp(-((hours - 19) ** 2) / 6)
    sun = 3 * np.clip(np.sin(np.pi * (hours - 6) / 13), 0, None) ** 1.5 * (hours > 6)
    load = usual * np.exp(0.4 * drifting(0.6)) - sun / (1 + np.exp(-1.5 * drifting(0.93)))
    times = pd.date_range("2026-03-01", periods=len(hours), freq="30min", name="time")
    return pd.Series(load.round(3), times, name="load_kw")
