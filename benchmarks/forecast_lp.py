"""The solar home as an LP with forecasts of price and load, which may have an error."""

import runpy
import time
import warnings

import numpy as np
import pyomo.environ as pyo
from common import ROOT, one_step, publish, side_by_side, taking_one_vector

import pyomo_ctg as ctg

HOME = runpy.run_path(str(ROOT / "examples" / "home_battery.py"))
SLOTS, MOST_LOAD = HOME["HALF_HOURS"], 3.0


def problem_for(errors):
    m = HOME["day"]()
    m.price = pyo.Param(m.slots, initialize=dict(enumerate(HOME["PRICES"])), mutable=True)
    m.error = pyo.Param(initialize=0.0, mutable=True)
    for t in m.slots:
        charging = m.grid[t] + m.unserved[t] - m.spill[t] - m.load_kw[t] - m.error
        m.storage[t] = m.energy[t + 1] == m.energy[t] + charging / 2
    m.bill.expr = sum(m.price[t] * m.grid[t] + HOME["OUTAGE"] * m.unserved[t] for t in m.slots) / 2
    forecasts = [ctg.Forecast(m.price, 0.05, 0.3), ctg.Forecast(m.load_kw, -MOST_LOAD, MOST_LOAD)]
    options = {"penalty": None}
    if errors:
        branches = ctg.Uncertainty([m.error], errors)
        options = {"uncertainty": branches, "robust_horizon": 2, "penalty": 10}
    inputs = [m.grid, m.spill, m.unserved]
    return ctg.Problem(m, m.t, [m.energy], inputs, parameters=forecasts, **options)


def measure(errors):
    problem, began = problem_for(errors), time.perf_counter()
    cost_to_go = ctg.learn(problem, progress=False)
    seconds, check = time.perf_counter() - began, cost_to_go.validation
    nominal = check.nominal_cost_lost
    load = HOME["history"](16).to_numpy().clip(-MOST_LOAD, MOST_LOAD)
    energies = np.random.default_rng(0).uniform(0, HOME["CAPACITY"], 100)
    calls = [
        np.r_[energy, np.roll(HOME["PRICES"], -k), load[k : k + SLOTS]]
        for energy, k in zip(energies, range(0, 700, 7))
    ]
    ours, tree = one_step(problem, cost_to_go), ctg.Controller(ctg.tree_model(problem), "tree")
    rivals = {"step": taking_one_vector(ours), "tree solver": taking_one_vector(tree)}
    times = side_by_side({}, rivals, range(5), calls)
    return {
        "branches": len(errors) or 1,
        "learning, s": seconds,
        "mean error %": 100 * check.mean_error,
        "cost lost %": 100 * check.cost_lost,
        "by nominal MPC %": 100 * (np.nan if nominal is None else nominal),
        **{f"{name}, ms": 1e3 * np.median(own) for name, own in times.items()},
        **{f"worst {name}, ms": 1e3 * own.max() for name, own in times.items()},
        "handed over": sum(ours.solve(v[:1], v[1:]).cause is not None for v in calls),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ctg.ModelWarning)
    publish([measure(errors) for errors in ([], [-0.3, 0.0, 0.3])], "forecast-lp")
