"""The structured solver of the full tree, cold and on one core, beside PIQP, Clarabel and HPIPM."""

import argparse

import numpy as np
from common import (
    PROBLEMS,
    percent_errors,
    plant_data,
    publish,
    references,
    side_by_side,
    taking_one_vector,
    tree_solvers,
)
from hpipm import Hpipm
from native import exported

import pyomo_ctg as ctg

PLANTS = ["cstr", "tanks", "masses", "ring", "big-ring", "building"]
STATES = 15


def measure(name):
    problem, (states, moves, _) = PROBLEMS[name](), references(name)
    controller, count = ctg.Controller(ctg.tree_model(problem), "tree"), len(problem.state_names)
    ours = {"tree": taking_one_vector(controller), "tree in C": exported(controller)}
    general = tree_solvers(problem)
    rivals = {"hpipm": Hpipm(plant)} if (plant := plant_data(name)) else {}
    times = side_by_side(general | rivals | ours, {}, states[:STATES], [])
    errors = np.concatenate(percent_errors(name, problem, ours["tree"]))
    steps = [controller.solve(x[:count], x[count:]) for x in states]
    return {
        "plant": name,
        **{f"{key} ms": 1e3 * np.median(seconds) for key, seconds in times.items()},
        "speed-up": min(np.median(times[key]) for key in general) / np.median(times["tree"]),
        "most iterations": max(step.iterations for step in steps),
        "handed over": sum(step.status != "optimal" for step in steps),
        "mean error %": errors.mean(),
        "max error %": errors.max(),
        **{f"{k} gap": abs(own(states[0]) - moves[0]).max() for k, own in rivals.items()},
        "kB in C": ours["tree in C"].bytes / 1000,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=PLANTS, choices=list(PROBLEMS))
    publish([measure(name) for name in parser.parse_args().plants], "tree")
