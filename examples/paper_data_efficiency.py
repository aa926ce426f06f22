"""The paper's study of data efficiency: its ICNN, an ordinary network and an imitation policy."""

import itertools

import numpy as np
import pandas as pd
import study
from matplotlib.figure import Figure

import pyomo_ctg as ctg
from pyomo_ctg.evaluation import imitation_policy, ordinary_network
from pyomo_ctg.evaluation.timing import solve_exactly, try_controller

options, rows = study.options(__doc__), []
sizes, seeds, tests, iterations = (
    ((20, 40), [0], 4, 100) if options.quick else ((50, 100, 200, 400), range(3), 30, 1500)
)
for name in ("cstr", "tanks"):
    problem = study.case(name, options.quick)
    # The seeds draw from one pool of solved states. The first few are kept back for testing.
    pool = np.random.default_rng(1).uniform(*problem.region, (tests + sizes[-1] * 5 // 4, 4))
    moves = solve_exactly(ctg.Controller(ctg.tree_model(problem)), pool)[0].moves
    for size, seed in itertools.product(sizes, seeds):
        chosen = tests + np.random.default_rng(seed).permutation(len(pool) - tests)[:size]
        network = ctg.Network.paper(iterations)
        icnn = ctg.learn(
            problem, network, seed, sampling=pool[chosen], validation=0, workers=1, progress=False
        )
        ordinary = ordinary_network(problem, icnn, seed, iterations=iterations)
        policy = imitation_policy(
            problem, pool[chosen], moves[chosen], seed, iterations=500 if options.quick else 20_000
        )
        found = {
            "ICNN": try_controller(study.one_step(problem, icnn), pool[:tests]).moves,
            "ordinary network": try_controller(ordinary, pool[:tests]).moves,
            "imitation": policy(pool[:tests]),
        }
        for method, own in found.items():
            errors = pd.Series(study.percent_errors(name, own, moves[:tests]))
            rows.append((name, method, size, errors.mean(), errors.isna().sum()))

groups = pd.DataFrame(rows, columns=["plant", "method", "samples", "error", "failures"]).groupby(
    ["plant", "method", "samples"]
)
table = (
    groups["error"]
    .agg(["mean", "min", "max"])
    .add_suffix(" error %")
    .join(groups["failures"].sum())
    .reset_index()
)
figure = Figure(figsize=(10, 4), layout="constrained")
for ax, (name, plant) in zip(figure.subplots(1, 2), table.groupby("plant")):
    for method, own in plant.groupby("method"):
        ax.plot(own["samples"], own["mean error %"], marker="o", label=method)
        ax.fill_between(own["samples"], own["min error %"], own["max error %"], alpha=0.2)
    ax.set(title=name, xlabel="samples", ylabel="mean error, % of the input's range", yscale="log")
    ax.legend(frameon=False)
study.publish(table, figure, options.out, "paper-data-efficiency")
