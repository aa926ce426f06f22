"""Error in the move, time and memory of learn's defaults, on the reference states."""

import argparse
import contextlib
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from multiprocessing import get_context

import numpy as np
import psutil
from common import PLANTS, RESULTS, one_step, percent_errors, publish

import pyomo_ctg as ctg


def measure(name, surrogate, seed):
    warnings.simplefilter("ignore", ctg.ModelWarning)
    problem, began = ctg.cases.CASES[name](), time.perf_counter()
    cost_to_go = ctg.learn(problem, surrogate, seed, progress=False)
    seconds = time.perf_counter() - began
    RESULTS.mkdir(exist_ok=True)
    cost_to_go.save(RESULTS / f"{name}-{surrogate}-{seed}.ctg")
    feasible, infeasible = percent_errors(name, one_step(problem, cost_to_go))
    return {
        "plant": name,
        "surrogate": surrogate,
        "seed": seed,
        "labels": cost_to_go.training.labels,
        "seconds": seconds,
        "mean %": feasible.mean(),
        "max %": feasible.max(),
        "infeasible mean %": infeasible.mean() if len(infeasible) else np.nan,
    }


def peak_gigabytes(future):
    """Of all child processes together, workers included, until the future is done."""
    peak = 0
    while not wait([future], timeout=0.5).done:
        with contextlib.suppress(psutil.NoSuchProcess):
            children = psutil.Process().children(recursive=True)
            peak = max(peak, sum(child.memory_info().rss for child in children))
    return peak / 2**30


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
                    run = process.submit(measure, name, surrogate, seed)
                    memory = peak_gigabytes(run)
                rows.append(run.result() | {"GB": memory})
                print(rows[-1], flush=True)
    publish(rows, "accuracy")
