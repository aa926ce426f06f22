"""The solar home: learn from 30 days, and run the next 30.

The argument is a folder that holds solar-home.csv, the half-hourly load GC and solar power GG from
July 2011 to June 2012. It is in the folder data of
github.com/pierre-haessig/solarhome-control-bench, and was measured by Ausgrid.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, one_step, publish

import pyomo_ctg as ctg

HOME = runpy.run_path(str(ROOT / "examples" / "home_battery.py"))
DAYS, PANELS = pd.Timedelta(days=30), 4 / 1.04  # the bench scales the panels up to 4 kWp


def problem_for(history, **options):
    m = HOME["day"]()
    load = ctg.Uncertainty.from_data([m.load_kw], history, period=48, measured=True, **options)
    return ctg.Problem(
        m, m.t, [m.energy], [m.grid, m.spill, m.unserved], load, penalty=None, repeat=1
    )


def stores_every_surplus(x, p):
    after = x[0] - p[0] / 2
    lacking = 2 * max(-after, 0)
    bought = min(lacking, HOME["CONNECTION"])
    return [bought, 2 * max(after - HOME["CAPACITY"], 0), lacking - bought]


def microseconds(controller, run):
    """The median call along the run, with every step set up."""
    told = np.array(
        [
            run["load_kw"].shift(lag).fillna(0)
            for lag in range(len(controller.problem.parameter_names))
        ]
    ).T
    calls, times = list(zip(run[["energy"]].to_numpy(), told.copy(), run["step"].tolist())), []
    for x, p, step in calls:
        began = time.perf_counter()
        controller(x, p, step=step)
        times.append(time.perf_counter() - began)
    return 1e6 * np.median(times)


def scores(before, after, **options):
    problem, began = problem_for(before), time.perf_counter()
    cost_to_go = ctg.learn(problem, progress=False, **options)
    seconds, controller = time.perf_counter() - began, one_step(problem, cost_to_go)
    run, plain = ctg.simulate(controller, outcomes=after), problem_for(before, lags=0)
    rivals = {
        "nominal MPC": ctg.Controller(ctg.tree_model(plain.nominal())),
        "rule": stores_every_surplus,
    }
    runs = {"ours": run} | {
        name: ctg.simulate(own, plant=plain, outcomes=after) for name, own in rivals.items()
    }
    return {name: 48 * own["cost"].mean() for name, own in runs.items()} | {
        "lags": problem.staged.disturbance.lags,
        "learning, s": seconds,
        "gap %": 100 * cost_to_go.bounds.gap,
        "step, us": microseconds(controller, run),
        "handed over": (run["status"] != "optimal").sum(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    table = pd.read_csv(
        parser.parse_args().folder / "solar-home.csv", index_col=0, parse_dates=True
    )
    load, rows = table["GC"] - PANELS * table["GG"], []
    for start in pd.date_range("2011-08-01", periods=11, freq=DAYS):
        before, after = (
            load[(load.index >= t) & (load.index < t + DAYS)] for t in (start - DAYS, start)
        )
        rows.append({"from": str(start.date())} | scores(before, after))
    publish([*rows, {"from": "mean", **pd.DataFrame(rows).mean(numeric_only=True)}], "solar-home")
