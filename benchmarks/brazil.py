"""The Brazilian hydro-thermal system. The first argument is the folder that holds its CSV files.

"short" checks the published optimum of three months. "race" gives textbook SDDP some time on one
core, and finds how long we take to its bound. "workers" spends one budget on one core, on two and
on Dask. "long" learns 120 months, and 12 that repeat.
"""

import argparse
import resource
import time
from pathlib import Path

import distributed
import hydro_thermal
import numpy as np
import textbook_sddp
from common import one_step, publish

import pyomo_ctg as ctg

SHARES = 0.1, 0.15, 0.22, 0.33  # of the textbook's time, which we try in turn


def learned(problem, **options):
    began = time.perf_counter()
    cost_to_go = ctg.learn(problem, progress=False, **options)
    seconds, bounds = time.perf_counter() - began, cost_to_go.bounds
    own, worker = (
        resource.getrusage(who).ru_maxrss / 2**20
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return cost_to_go, {
        "seconds": seconds,
        "GB": own + 2 * worker,
        "labels": cost_to_go.training.labels,
        "bound": f"{bounds.bound:,.2f}",
        "simulated": f"{bounds.simulated:,.0f} +/- {bounds.half_width:,.0f}",
        "gap %": 100 * (bounds.simulated + bounds.half_width - bounds.bound) / bounds.bound,
        "gap over the region %": 100 * bounds.gap,
    }


def step_microseconds(problem, cost_to_go):
    controller, times = one_step(problem, cost_to_go), []
    states = np.random.default_rng(0).uniform(*problem.region, (200, 4))
    for x in states:
        began = time.perf_counter()
        controller(x, hydro_thermal.JANUARY, step=0)
        times.append(time.perf_counter() - began)
    return 1e6 * np.median(times)


def short(system, _):
    rows = []
    for risk, published in ((None, "782,309.19"), (ctg.CVaR(0.1, weight=0.5), "948,398")):
        problem = hydro_thermal.problem(system, 3, risk=risk)
        cost_to_go, figures = learned(problem)
        rows.append(
            {
                "risk": risk,
                "published": published,
                **figures,
                "step, us": step_microseconds(problem, cost_to_go),
            }
        )
    return rows


def race(system, _):
    rows = []
    for months, seconds in ((3, 5), (12, 40), (120, 90)):
        *_, (theirs, bound) = textbook_sddp.bounds(system, months, seconds)
        problem = hydro_thermal.problem(system, months)
        for share in SHARES:
            cost_to_go, figures = learned(problem, workers=1, time_limit=share * theirs)
            if has_reached := cost_to_go.bounds.bound >= bound:
                break
        ours = {
            "our bound": figures["bound"],
            "ours, s": figures["seconds"],
            "reached": has_reached,
        }
        rows.append(
            {
                "months": months,
                "their bound": f"{bound:,.2f}",
                "textbook, s": theirs,
                **ours,
                "share": figures["seconds"] / theirs,
            }
        )
    return rows


def long(system, seconds):
    rows = []
    for months, repeats in ((120, False), (12, True)):
        problem = hydro_thermal.problem(system, months, repeats=repeats)
        cost_to_go, figures = learned(problem, time_limit=seconds or 600)
        rows.append(
            {
                "months": months,
                "repeats": repeats,
                **figures,
                "step, us": step_microseconds(problem, cost_to_go),
            }
        )
    return rows


def workers(system, _):
    def row(name, where):
        problem = hydro_thermal.problem(system, 120)  # anew, so that each run verifies it
        return {"workers": name, **learned(problem, workers=where, budget=100_000)[1]}

    rows = [row(count, count) for count in (1, 2)]
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        return [*rows, row("2 on Dask", client)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (short, race, workers, long)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=float, help="of a long run (600)")
    options = parser.parse_args()
    folder = options.folder / "brazil" if (options.folder / "brazil").is_dir() else options.folder
    for name in options.parts:
        publish(parts[name](hydro_thermal.read_system(folder), options.seconds), f"brazil-{name}")
