"""Closed loops from noisy readings, on plants that differ from their models."""

import argparse
import copy
import itertools
import logging
import re
import runpy
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import native
import numpy as np
import pyomo.environ as pyo
from common import RESULTS, ROOT, one_step, publish
from scipy import integrate

import pyomo_ctg as ctg
from pyomo_ctg.cases import klatt_engell

SEEDS, TURNS = range(3), 3
CORTEX = ["-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-mthumb", "-O2"]


def example(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def two_reactors():
    """The setpoints change twice, and then the feed becomes a kelvin warmer."""
    own = example("two_reactors")
    problem, spans = own.build_problem(), np.array([own.SPANS[name] for name in own.SENSORS])
    first = problem.staged.start()[12:18]
    changes = np.array([[0] * 6, [0.1] * 6, [-0.1, 0.15, 0, 0.1, -0.1, 0]]) * spans

    def plant():
        steps = itertools.count()
        return lambda x, u: own.plant(x, u, warmer=float(next(steps) >= 450))

    def parameters(step, _):
        return first + changes[min(step // 150, 2)]

    tracked = dict(zip(own.SENSORS, 2 * spans))
    return problem, plant, {"steps": 900, "parameters": parameters}, 0.01 * spans, tracked


def reactor():
    """The concentration of A has no sensor, and both rates lie between the branches."""

    def step(x, u):
        def rates(_, z):
            return klatt_engell.rates(z, u, (1.02, 0.95), np.exp)

        return integrate.solve_ivp(rates, (0, klatt_engell.SAMPLE_TIME), x, rtol=1e-9).y[:, -1]

    problem = ctg.cases.reactor(outputs=["cb", "tr", "tk"])
    tracked = {"cb": np.ptp(klatt_engell.STATES["cb"][:2])}
    return problem, lambda: step, {"steps": 150}, [0.005, 0.1, 0.1], tracked


def flowsheet():
    """Two IDAES reactors with only thermometers. The feed is warmer and richer than modelled."""
    logging.getLogger("idaes").setLevel(logging.ERROR)
    own = example("flowsheet")

    def problem(is_real):
        m = own.build_flowsheet(8)
        first, second, times = m.fs.first, m.fs.second, list(m.fs.time)[1:]
        m.last = pyo.Param(initialize=4e3, mutable=True)
        duties = [m.last, *(first.heat_duty[t] for t in times)]
        m.cost.expr = sum((second.outlet.temperature[t] - 305.5) ** 2 for t in times) + sum(
            ((after - before) / 1e4) ** 2 for before, after in itertools.pairwise(duties)
        )
        options = {"outputs": [first.outlet.temperature, second.outlet.temperature]}
        # With the example's wider branches the duty saturates in the tree, which then backs off.
        swings = [own.FEED_TEMPERATURE + change for change in (-0.5, 0.0, 0.5)]
        options["uncertainty"] = ctg.Uncertainty([first.inlet.temperature], swings)
        if is_real:
            first.inlet.temperature[:].fix(own.FEED_TEMPERATURE + 0.3)
            first.inlet.conc_mol_comp[:, "NaOH"].fix(1.05 * own.FEED["NaOH"])
            options["uncertainty"] = None
        return own.build_problem(m, parameters=[m.last], **options)

    model, plant = problem(False), problem(True)
    return model, lambda: plant, {"steps": 100}, 0.02, {model.output_names[1]: 2.0}


CASES = {"two-reactors": two_reactors, "reactor": reactor, "flowsheet": flowsheet}


def measure(name, reuse):
    problem, plant, options, noise, tracked = CASES[name]()
    path, began = RESULTS / f"{name}-feedback.ctg", time.perf_counter()
    if not (reuse and path.exists()):
        RESULTS.mkdir(exist_ok=True)
        ctg.learn(problem, progress=False).save(path)
    seconds, cost_to_go = time.perf_counter() - began, ctg.load(path)
    loop = ctg.Feedback(one_step(problem, cost_to_go), noise)
    solver = None if problem.problem_class == "NLP" else "tree"
    exact = ctg.Feedback(ctg.Controller(ctg.tree_model(problem), solver), noise)
    end = ctg.simulate(loop, plant=plant(), noise=0, **options).iloc[-1]
    runs, best = (
        [ctg.simulate(own, plant=plant(), seed=seed, **options) for seed in SEEDS]
        for own in (loop, exact)
    )
    extra = [100 * (a["cost"].sum() / b["cost"].sum() - 1) for a, b in zip(runs, best)]
    return {
        "plant": name,
        "surrogate": cost_to_go.surrogate,
        "learning s": seconds,
        "mean error %": 100 * cost_to_go.validation.mean_error,
        "offset": max(abs(end[y] - end[f"{y} setpoint"]) / span for y, span in tracked.items()),
        "extra cost %": np.mean(extra),
        "least": min(extra),
        "most": max(extra),
        **times(loop, runs[0]),
        **on_a_cortex(loop),
    }


def times(loop, run):
    """Medians along the run: of the whole loop, and of its controller at the same estimates."""
    count, controller = len(loop.problem.state_names), loop.controller
    readings = run[[f"{name} reading" for name in loop.problem.output_names]].to_numpy().copy()
    settings = run[list(loop.parameter_names)].to_numpy().copy()
    is_new = np.any(np.diff(settings, axis=0, prepend=np.nan) != 0, axis=1)
    calls = [(y, p if new else None) for y, p, new in zip(readings, settings, is_new)]
    twin, estimates = copy.copy(loop), []
    for call in calls:
        twin(*call)
        estimates.append(twin.core.arguments)
    alone, turns = native.exported(controller), []
    for _ in range(TURNS):
        twin, whole = copy.copy(loop), native.exported(loop)
        turns.append(
            [
                [timed(twin, *call) for call in calls],
                [timed(controller, v[:count], v[count:]) for v in estimates],
                [whole.seconds(v) for v in np.hstack([readings, settings])],
                [alone.seconds(v) for v in estimates],
            ]
        )
    names = "loop µs", "controller µs", "C loop µs", "C controller µs"
    return dict(zip(names, 1e6 * np.median(turns, axis=(0, 2))))


def timed(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def on_a_cortex(loop):
    """Kilobytes of a program that holds nothing else. The stack leaves out that of libm."""
    if shutil.which("arm-none-eabi-gcc") is None:
        return {}
    with tempfile.TemporaryDirectory() as name:
        folder = ctg.export_c(loop, name)
        (folder / "main.c").write_text(_MAIN)
        bare = ["-nostartfiles", "-Wl,--gc-sections,-e,run", "-fcallgraph-info=su"]
        command = ["arm-none-eabi-gcc", *CORTEX, *bare, *folder.glob("*.c"), "-lm", "-o", "a.elf"]
        subprocess.run(command, cwd=folder, check=True)
        sizes = subprocess.check_output(["arm-none-eabi-size", "a.elf"], cwd=folder, text=True)
        code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
        stack = _deepest("run", "".join(map(Path.read_text, folder.glob("*.ci"))))
    return {
        "flash kB": (code + data) / 1e3,
        "RAM kB": (data + zeroed) / 1e3,
        "stack kB": stack / 1e3,
    }


def _deepest(function, graph):
    """The frames along the longest chain of calls, from GCC's call graph."""
    own = re.search(rf'title: "{re.escape(function)}" label: "[^"]*?(\d+) bytes', graph)
    called = set(re.findall(rf'sourcename: "{re.escape(function)}" targetname: "([^"]+)"', graph))
    return (int(own[1]) if own else 0) + max((_deepest(f, graph) for f in called), default=0)


_MAIN = """
#include "plant_feedback.h"
static plant_workspace work;
static plant_memory memory;
int run(const double *readings, double *move)
{
    plant_reset(&memory, 0);
    return plant_feedback(&work, &memory, readings, 0, 0, move);
}
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--reuse", action="store_true", help="the cost-to-go of an earlier run")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", ctg.ModelWarning)
    for case in arguments.plants:
        rows.append(measure(case, arguments.reuse))
        print(rows[-1], flush=True)
    publish(rows, "feedback")
