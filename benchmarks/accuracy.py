"""Error in the move, time and memory of learn's defaults, on the reference states."""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import loky
import numpy as np
from common import PLANTS, RESULTS, one_step, percent_errors, publish

import pyomo_ctg as ctg


def measure(name, surrogate, seed):
    warnings.simplefilter("ignore", ctg.ModelWarning)
    problem, began = ctg.cases.CASES[name](), time.perf_counter()
    cost_to_go = ctg.learn(problem, surrogate, seed, progress=False)
    seconds = time.perf_counter() - began
    own, worker = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    RESULTS.mkdir(exist_ok=True)
    cost_to_go.save(RESULTS / f"{name}-{surrogate}-{seed}.ctg")
    feasible, infeasible = percent_errors(name, one_step(problem, cost_to_go))
    return {
        "plant": name,
        "surrogate": surrogate,
        "seed": seed,
        "labels": cost_to_go.training.labels,
        "seconds": seconds,
        "GB": (own + loky.cpu_count() * worker) / 2**20,  # as if every process peaked at once
        "mean %": feasible.mean(),
        "max %": feasible.max(),
        "infeasible mean %": infeasible.mean() if len(infeasible) else np.nan,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=PLANTS)
    parser.add_argument("--surrogates", nargs="+", default=["cuts", "icnn"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options, rows = parser.parse_args(), []
    for seed in options.seeds:
        for name in options.plants:
            for surrogate in options.surrogates:
                # A process each, so that its peak memory is its own.
                with ProcessPoolExecutor(1, get_context("spawn")) as process:
                    rows.append(process.submit(measure, name, surrogate, seed).result())
                print(rows[-1], flush=True)
    publish(rows, "accuracy")
