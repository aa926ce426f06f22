"""What the benchmarks share: where results go, the reference answers, and timing side by side."""

import functools
import json
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from family import SHAPES, random_plant

import pyomo_ctg as ctg
from pyomo_ctg.cases.tank_ring import ring_data
from pyomo_ctg.evaluation.comparison import fresh_starts
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.multistage.tree import first_moves, spans_of
from pyomo_ctg.programs.extraction import extract
from pyomo_ctg.solvers.convex.backends import BACKENDS, able_backends

RESULTS = Path("results")
ROOT = Path(__file__).parents[1]
RINGS = {"ring": 3, "big-ring": 8, "huge-ring": 25}  # units of four states
PROBLEMS = {
    **ctg.cases.CASES,
    **{name: functools.partial(ctg.cases.ring, units) for name, units in RINGS.items()},
    "building": runpy.run_path(str(ROOT / "examples" / "building.py"))["problem"],
}
PLANTS = [name for name in PROBLEMS if name != "huge-ring"]
FAMILY = {f"random-{name}": functools.partial(random_plant, name) for name in SHAPES}
PROBLEMS |= FAMILY


def plant_data(name):
    """The matrices of a plant, for the rivals that are written without Pyomo."""
    if name in RINGS:
        return ring_data(RINGS[name])
    return ctg.cases.data(name) if name in ctg.cases.CASES else None


def references(name):
    """States with their parameters, the full tree's moves, and whether it keeps every limit."""
    path = ROOT / "tests/data" / f"{name}.json"
    if not path.exists() and not (path := RESULTS / f"{name}-references.json").exists():
        problem = PROBLEMS[name]()
        tree, count = ctg.Controller(ctg.tree_model(problem)), len(problem.state_names)
        starts = fresh_starts(problem, 10 if name == "huge-ring" else 100, seed=1234)
        steps = [tree.solve(x[:count], x[count:]) for x in starts]
        rows = [{"x": [*x], "u": [*s.u], "violation": s.violation} for x, s in zip(starts, steps)]
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(rows))
    answers = json.loads(path.read_text())
    x, u, violation = (np.array([a[key] for a in answers]) for key in ("x", "u", "violation"))
    return x, u, violation < 1e-6


def percent_errors(name, problem, controller):
    """At the feasible and at the infeasible reference states."""
    x, u, is_feasible = references(name)
    moves = np.array([controller(state) for state in x])
    errors = 100 * move_errors(moves, u, move_ranges(problem.staged, u))
    return errors[is_feasible], errors[~is_feasible]


def taking_one_vector(controller):
    count = len(controller.problem.state_names)
    if not controller.problem.parameter_names:
        return controller
    return lambda v: controller(v[:count], v[count:])


def saved(name, surrogate, seed=0):
    """The cost-to-go that accuracy.py learned with the defaults, or a new one."""
    path = RESULTS / f"{name}-{surrogate}-{seed}.ctg"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        ctg.learn(PROBLEMS[name](), surrogate, seed).save(path)
    return ctg.load(path)


def one_step(problem, cost_to_go):
    return ctg.Controller(ctg.one_step_model(problem, cost_to_go))


def tree_solvers(problem):
    """PIQP and Clarabel on the full tree, with matrices prebuilt and nothing around the solve."""
    model = ctg.tree_model(problem)
    moves, spans = first_moves(model, problem.staged), spans_of(model, problem.staged)
    program = extract(model, model.tree.nodes[0].state, moves, spans).program
    return {
        name: BACKENDS[name](program).solve for name in able_backends(program) if name != "daqp"
    }


def side_by_side(slow, fast, slow_states, fast_states):
    """Seconds per call. The two kinds take turns, so that both meet the same load on the machine.

    A fast function is timed at each of its states once per turn, and keeps the median over turns.
    """
    times = {name: [] for name in slow | fast}
    for state in slow_states:
        for name, function in slow.items():
            times[name].append(_timed(function, state))
        for name, function in fast.items():
            times[name].append([_timed(function, x) for x in fast_states])
    return {
        name: np.median(t, axis=0) if name in fast else np.array(t) for name, t in times.items()
    }


def _timed(function, x):
    if hasattr(function, "seconds"):  # C keeps its own time
        return function.seconds(x)
    began = time.perf_counter()
    function(x)
    return time.perf_counter() - began


def publish(rows, name):
    table = pd.DataFrame(rows)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False)
    print(
        table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"),
        end="\n\n",
        flush=True,
    )
