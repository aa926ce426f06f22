"""The recursive method: the tanks branched at 20 steps and as shipped, and SDDP.jl's reservoir."""

import resource
import runpy
import time

from common import ROOT, one_step, percent_errors, publish

import pyomo_ctg as ctg

rows = []
for label, problem in (
    ("tanks, 4^20 scenarios", ctg.cases.tanks(20, robust_horizon=20)),
    ("tanks", ctg.cases.tanks()),
    ("reservoir", runpy.run_path(str(ROOT / "tests/periodic_plants.py"))["reservoir"]()),
):
    began = time.perf_counter()
    cost_to_go = ctg.learn(problem, method="recursive", validation=0, progress=False)
    seconds, bounds = time.perf_counter() - began, cost_to_go.bounds
    controller = one_step(problem, cost_to_go)
    rows.append(
        {
            "plant": label,
            "seconds": seconds,
            "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            "stopped by": cost_to_go.training.stopped_by,
            "bound": bounds.bound,
            "simulated": bounds.simulated,
            "+/-": bounds.half_width,
            "gap %": 100 * bounds.gap,
            "broken in 5,000 steps": (
                ctg.simulate(controller, steps=5000)["violation"] > 1e-6
            ).sum(),
            "mean error %": percent_errors("tanks", problem, controller)[0].mean()
            if label == "tanks"
            else None,
        }
    )
publish(rows, "recursive")
