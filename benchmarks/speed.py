"""The step, from Python and as exported C, beside the full tree and the tools one might pick."""

import argparse
import itertools
import time
import warnings

import numpy as np
from alternatives import multistage_mpc, nominal_mpc
from common import (
    PLANTS,
    PROBLEMS,
    one_step,
    percent_errors,
    plant_data,
    publish,
    references,
    saved,
    side_by_side,
    taking_one_vector,
    tree_solvers,
)
from native import exported, generated

import pyomo_ctg as ctg

_NO_ERROR = 1e-3  # percent; the reference moves are no better


def do_mpc(name, plant):
    """Seconds per step and the mean error, at five feasible states."""
    states, moves, is_feasible = references(name)
    began, found = time.perf_counter(), []
    rival = multistage_mpc(plant)
    print(f"do-mpc set up the {name} in {time.perf_counter() - began:.0f} s.")
    slow = {"do-mpc": lambda x: found.append(rival(x))}
    seconds = side_by_side(slow, {}, states[is_feasible][:5], [])["do-mpc"]
    gaps = np.abs(found - moves[is_feasible][:5]) / np.subtract(plant["u_max"], plant["u_min"])
    return seconds, 100 * gaps.max(axis=1).mean()


def tree_solver(name, problem, errors):
    """To its tolerance, and stopped at the first iteration that is as accurate as each of ours."""
    try:
        exact = ctg.Controller(ctg.tree_model(problem), "tree")
    except ctg.ModelError:
        return {}
    found = {"full tree, tree solver": taking_one_vector(exact)}
    for kind, error in errors.items():
        for count in itertools.count(1):
            rough = exact.core.solver.stopped_after(count)
            if percent_errors(name, problem, rough)[0].mean() <= max(error, _NO_ERROR):
                print(f"The tree solver is as accurate as {kind} after {count} iterations.")
                found[f"tree solver as accurate as {kind}"] = rough
                break
    return found


def measure(name, options):
    problem, plant, fast = PROBLEMS[name](), plant_data(name), {}
    states, _, is_feasible = references(name)
    for kind in options.surrogates:
        controller = one_step(problem, saved(name, kind))
        fast[kind] = taking_one_vector(controller)
        if controller.solver == "compiled":
            fast[f"{kind} in C"] = exported(controller)
    if plant is not None:
        fast["nominal MPC, DAQP"] = nominal_mpc(plant)
    slow = {f"full tree, {solver}": solve for solver, solve in tree_solvers(problem).items()}
    ours = {k: percent_errors(name, problem, fast[k])[0].mean() for k in options.surrogates}
    structured = tree_solver(name, problem, ours)
    times = side_by_side(slow | structured, fast, states[: len(states) // 6 + 2], list(states))
    fastest = min(np.median(times[key]) for key in slow)
    if options.cvxpygen and plant is not None:
        rival = {"nominal MPC, cvxpygen": generated(plant)}
        times |= side_by_side({}, rival, range(5), list(states[is_feasible]))
        fast |= rival
    errors = {key: percent_errors(name, problem, own)[0].mean() for key, own in fast.items()}
    if options.do_mpc and plant is not None:
        times["full tree, do-mpc"], errors["full tree, do-mpc"] = do_mpc(name, plant)
    for key, seconds in times.items():
        equal = times.get(f"tree solver as accurate as {key.removesuffix(' in C')}", np.nan)
        yield {
            "plant": name,
            "controller": key,
            "median us": 1e6 * np.median(seconds),
            "worst us": 1e6 * seconds.max(),
            "over the tree solver": np.median(equal) / np.median(seconds),
            "over a general one": round(fastest / np.median(seconds), 2),
            "mean error %": errors.get(key),
            "kB": getattr(fast.get(key), "bytes", np.nan) / 1000,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", default=PLANTS, choices=list(PROBLEMS))
    parser.add_argument("--surrogates", nargs="+", default=["auto"])
    parser.add_argument("--cvxpygen", action="store_true", help="needs: pip install cvxpygen")
    parser.add_argument("--do-mpc", action="store_true", help="needs: pip install do-mpc")
    warnings.simplefilter("ignore", ctg.ModelWarning)
    chosen = parser.parse_args()
    publish([row for name in chosen.plants for row in measure(name, chosen)], "speed")
