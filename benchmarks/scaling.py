"""Time per step against branches, states and cuts; labelling against workers, samples and nodes."""

import functools
import sys
import time
import tracemalloc

import numpy as np
import pyomo.environ as pyo
from common import PROBLEMS, one_step, publish, references, saved, side_by_side

import pyomo_ctg as ctg
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Queries
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic

rng = np.random.default_rng(0)


def random_controller(branches=4, states=4, cuts=500):
    """A random stable plant with two inputs. Its cuts are tangents of a sum of squared hinges."""
    rng = np.random.default_rng(states)
    A, ones = rng.normal(size=(states, states)), np.ones(states)
    plant = {
        "A": 0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
        "B": rng.normal(0, 0.5, (states, 2)),
    }
    plant |= {"Q": np.eye(states), "R": np.eye(2), "P": np.eye(states), "horizon": 2}
    plant |= {"x_min": -3 * ones, "x_max": 3 * ones, "u_min": [-1, -1], "u_max": [1, 1]}
    hinges, points = rng.normal(0, states**-0.5, (8, states)), rng.uniform(-2, 2, (cuts, states))
    excess = np.maximum(points @ hinges.T - 0.5, 0)
    tangents = Cuts.tangents(points, np.sum(excess**2, axis=1), 2 * excess @ hinges)
    m = ctg.cases.build_model(plant)
    noise = ctg.Uncertainty([m.d], rng.normal(0, 0.1, (branches, states)))
    problem = ctg.Problem(m, m.t, [m.x], [m.u], noise)
    return one_step(problem, ctg.CostToGo(tangents, Quadratic(3 * np.eye(states))))


def step_times():
    sweeps = {
        "branches": (4, 16, 64, 256),
        "states": (2, 4, 10, 20, 40),
        "cuts": (100, 1000, 10_000),
    }
    for name, sizes in sweeps.items():
        for size in sizes:
            controller = random_controller(**{name: size})
            points = list(rng.uniform(-2, 2, (100, len(controller.problem.state_names))))
            seconds = side_by_side({}, {"step": controller}, range(9), points)["step"]
            handed_over = sum(controller.solve(x).status != "optimal" for x in points)
            yield {
                "varied": name,
                "size": size,
                "solver": controller.solver,
                "median us": 1e6 * np.median(seconds),
                "handed over %": handed_over,
            }


def law_and_batch():
    """The step near the setpoint beside a bare matrix product, and a batch beside a loop."""
    for name in ("cstr", "tanks"):
        problem = ctg.cases.CASES[name]()
        controller, states = one_step(problem, saved(name, "auto")), references(name)[0]
        gain = rng.normal(size=(len(problem.input_names), states.shape[1]))
        near = problem.initial_state + 0.01 * states
        fast = {"step": controller, "K @ x": lambda x, K=gain: K @ x}
        law = side_by_side({}, fast, range(20), list(near))
        ways = {"loop": lambda xs, step=controller: [*map(step, xs)], "batch": controller.batch}
        many = side_by_side(ways, {}, [np.tile(states, (500, 1))] * 5, [])
        yield {
            "plant": name,
            "near the setpoint, us": 1e6 * np.median(law["step"]),
            "over K @ x": np.median(law["step"] / law["K @ x"]),
            "batch, us per state": 1e6 * np.median(many["batch"]) / (500 * len(states)),
            "loop over batch": np.median(many["loop"] / many["batch"]),
        }


def worker_times():
    problem = ctg.cases.tanks()
    points = rng.uniform(*problem.region, (400, 4))
    spec = tree_specs(problem.staged, 1, points, None).cost
    with Workers(1) as one, Workers(2) as two:
        runs = {count: functools.partial(pool.run, spec) for count, pool in ((1, one), (2, two))}
        side_by_side(runs, {}, [Queries.at(points[:32])], [])  # starts the processes
        times = side_by_side(runs, {}, [Queries.at(points)] * 3, [])
    for count, seconds in times.items():
        yield {
            "workers": count,
            "labels per second": 400 / np.median(seconds),
            "speed-up": np.median(times[1] / seconds),
        }


def growth():
    for horizon, robust, samples in ((7, 2, 60), (7, 2, 600), (7, 4, 60)):
        problem = ctg.cases.tanks(horizon, robust_horizon=robust)
        points = rng.uniform(*problem.region, (samples, 4))
        learn = functools.partial(
            ctg.learn, problem, "cuts", sampling=points, validation=0, workers=1, progress=False
        )
        began = time.perf_counter()
        learn()
        seconds = time.perf_counter() - began
        tracemalloc.start()
        learn()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield {
            "tail nodes": problem.staged.count_nodes(1, horizon),
            "samples": samples,
            "seconds": seconds,
            "Python MB": peak / 2**20,
        }


def forecast_lengths():
    for robust_horizon, hours in ((1, 96), (1, 240), (2, 48), (2, 96)):
        problem, began = PROBLEMS["building"](hours, robust_horizon), time.perf_counter()
        check = ctg.learn(problem, progress=False).validation
        yield {
            "branching steps": robust_horizon,
            "hours": hours,
            "seconds": time.perf_counter() - began,
            "mean error %": 100 * check.mean_error,
        }


def reading_times():
    for horizon in (200, 2000):
        m = ctg.cases.build_model(ctg.cases.data("tanks") | {"horizon": horizon})
        m.last = pyo.Param(initialize=0.0, mutable=True)
        m.cost.expr += (m.u[0, 0] - m.last) ** 2
        began = time.perf_counter()
        ctg.Problem(m, m.t, [m.x], [m.u], parameters=[m.last])
        yield {"steps": horizon, "seconds to read": time.perf_counter() - began}


STUDIES = {
    "reading": reading_times,
    "step-scaling": step_times,
    "law-and-batch": law_and_batch,
    "workers": worker_times,
    "growth": growth,
    "forecasts": forecast_lengths,
}
if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        publish(STUDIES[study](), study)
