"""The step under a risk measure, beside the neutral one with the same budget."""

import time

import numpy as np
from common import one_step, publish, side_by_side

import pyomo_ctg as ctg

RISKS = {"mean": None, "CVaR": ctg.CVaR(0.3, weight=0.5), "worst case": ctg.WorstCase()}

rows = []
for plant in ("cstr", "tanks"):
    controllers, figures = {}, {}
    for name, risk in RISKS.items():
        problem, began = ctg.cases.CASES[plant](robust_horizon=2, risk=risk), time.perf_counter()
        cost_to_go = ctg.learn(problem, "cuts", budget=600, validation=50, progress=False)
        controllers[name] = one_step(problem, cost_to_go)
        figures[name] = {
            "learning, s": time.perf_counter() - began,
            "mean error %": 100 * cost_to_go.validation.mean_error,
        }
    states = np.random.default_rng(0).uniform(*problem.region, (200, 4))
    times = side_by_side({}, controllers, range(15), states)
    for name, controller in controllers.items():
        step = {
            "step, us": 1e6 * np.median(times[name]),
            "over the mean's": np.median(times[name]) / np.median(times["mean"]),
            "handed over": sum(controller.solve(x).cause is not None for x in states),
        }
        rows.append({"plant": plant, "risk": name, **figures[name], **step})
publish(rows, "risk")
