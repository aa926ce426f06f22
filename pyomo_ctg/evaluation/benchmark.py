"""Time the full tree and the one-step models on every installed solver."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from pyomo_ctg.blocks.models import one_step_model, tree_model
from pyomo_ctg.control.controller import Controller
from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import MOST_POINTS, ModelError, whole_number
from pyomo_ctg.evaluation.comparison import FULL, fresh_starts
from pyomo_ctg.evaluation.timing import solve_exactly, try_controller
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.validation.reference import has_reference
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.solvers.pyomo_route.factory import find_solver, open_solver
from pyomo_ctg.types import Solver

COMPILED = "compiled"
# One interface to each solver. SolverFactory also lists aliases, and drivers that need a solver.
_CANDIDATES = (
    *(
        "piqp",
        "clarabel",
        "daqp",
        "highs",
        "pounce",
        "ipopt",
        "cyipopt",
        "knitro",
        "conopt",
        "baron",
    ),
    *("gurobi", "cplex_direct", "xpress", "mosek", "scip", "cbc", "glpk"),
)


def benchmark_solvers(
    problem: Problem,
    cost_to_go: CostToGo | Sequence[CostToGo] | Mapping[str, CostToGo] = (),
    *,
    solvers: Sequence[str] | None = None,
    states: int = 20,
    seconds: float = 10.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Time the full tree and the one-step models on several solvers.

    Parameters
    ----------
    problem
        The model with its uncertainty.
    cost_to_go
        One, a list of them, or a dict by label.
    solvers
        By default "compiled", which is the Controller's own route, and all that are installed.
    states, seed
        How many states to draw from the region, and the seed to draw them with.
    seconds
        About the time for each model and solver, so a slow one may see fewer states.

    Returns
    -------
    pandas.DataFrame
        One row per model, solver and kind of start, feasible or infeasible, with times and errors.
        A solver that cannot take a model shows as all failures.

    Raises
    ------
    ModelError
        If a named solver is not installed.

    Examples
    --------
    >>> table = ctg.evaluation.benchmark_solvers(problem, cost_to_go, solvers=["piqp"], states=2)
    >>> table["model"].unique().tolist()
    ['full tree', 'one step, cuts']
    """
    if solvers is None:
        solvers = [COMPILED, *(name for name in _CANDIDATES if find_solver(name) is not None)]
    solvers = [solvers] if isinstance(solvers, str) else solvers
    for name in set(solvers) - {COMPILED}:
        open_solver(name)
    starts = fresh_starts(problem, whole_number(states, "states", 1, MOST_POINTS), seed)
    exact = np.full((len(starts), len(problem.input_names)), np.nan)
    kinds = np.full(len(starts), "unknown", dtype=object)
    rows = []
    for label, model, model_seconds in _models(problem, cost_to_go):
        if label == FULL:
            reference, is_feasible = solve_exactly(Controller(model), starts)
            exact, kinds = reference.moves, np.where(is_feasible, "feasible", "infeasible")
        for name in solvers:
            began = time.perf_counter()
            controller = Controller(model, None if name == COMPILED else _limited(name, seconds))
            build_seconds = model_seconds + time.perf_counter() - began
            trial = try_controller(controller, starts, seconds)
            errors = move_errors(trial.moves, exact, move_ranges(problem.staged, exact))
            has_failed = np.isnan(trial.moves).any(axis=1)
            for kind in np.unique(kinds[np.isfinite(trial.seconds)]):
                own = (kinds == kind) & np.isfinite(trial.seconds)
                times, misses = pd.Series(trial.seconds[own & ~has_failed]), pd.Series(errors[own])
                rows.append(
                    {
                        "model": label,
                        "solver": name,
                        "starts": kind,
                        "states": int(own.sum()),
                        "build_seconds": build_seconds,
                        "median_seconds": times.median(),
                        "p99_seconds": times.quantile(0.99),
                        "worst_seconds": times.max(),
                        "mean_error": misses.mean(),
                        "max_error": misses.max(),
                        "failures": int(np.sum(own & has_failed)),
                    }
                )
    return pd.DataFrame(rows)


def _models(
    problem: Problem, given: CostToGo | Sequence[CostToGo] | Mapping[str, CostToGo]
) -> Iterator[tuple[str, BlockData, float]]:
    if not isinstance(given, Mapping):
        tails = [given] if isinstance(given, CostToGo) else list(given)
        is_repeated = len({tail.surrogate for tail in tails}) < len(tails)
        given = {tail.surrogate + f" {i}" * is_repeated: tail for i, tail in enumerate(tails, 1)}
    has_tree = has_reference(problem.staged)
    if not has_tree and not given:
        raise ModelError("The full tree is too large to time. Pass a cost-to-go to time one step.")
    for label, tail in [(FULL, None)] * has_tree + [
        (f"one step, {k}", v) for k, v in given.items()
    ]:
        began = time.perf_counter()
        model = tree_model(problem) if tail is None else one_step_model(problem, tail)
        yield label, model, time.perf_counter() - began


def _limited(name: str, seconds: float) -> Solver:
    """HiGHS can take many minutes over a large QP, so it is told when to give up."""
    if name != "highs":
        return name
    solver = open_solver(name)
    solver.options["time_limit"] = float(seconds)
    return solver
