"""What the reruns of the paper's studies share: its recipe, and where results go."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import pyomo_ctg as ctg
from pyomo_ctg.evaluation import write_table


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="small trees and few samples, as in CI"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="output folder")
    warnings.filterwarnings("ignore", ".*is outside the region")  # some starts are meant to be
    return parser.parse_args()


def case(name, quick):
    return ctg.cases.CASES[name](**{"robust_horizon": 1} if quick else {})


def papers_recipe(name, problem, surrogate, quick):
    """A grid of values alone. One lifted point leaves the chemostat's budget out, as there."""
    grid = (
        ctg.Grid(8 if quick else 20, 0.25, 1)
        if name == "chemostat"
        else ctg.Grid(3 if quick else 5)
    )
    if surrogate == "icnn":
        surrogate = ctg.Network.paper(200 if quick else None)
    return ctg.learn(problem, surrogate, sampling=grid, validation=0, progress=False)


def one_step(problem, cost_to_go):
    return ctg.Controller(ctg.one_step_model(problem, cost_to_go))


def percent_errors(name, moves, exact):
    plant = ctg.cases.data(name)
    return 100 * np.max(
        np.abs(np.subtract(moves, exact)) / np.subtract(plant["u_max"], plant["u_min"]), axis=1
    )


def publish(table, figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    write_table(table, folder / f"{name}.csv")
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(table.to_string(index=False, float_format="{:.5g}".format))
    print(f"Wrote {folder / name}.csv and .png")
