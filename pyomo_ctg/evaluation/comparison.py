"""The one-step controller beside the full tree, the quadratic alone and nominal MPC."""

from __future__ import annotations

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_ctg.blocks.models import one_step_model, tree_model
from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.feed import Schedule
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.simulation import figures_of, simulate
from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import MOST_POINTS, ModelError, SolveError, whole_number
from pyomo_ctg.evaluation.baselines import quadratic_alone
from pyomo_ctg.evaluation.replay import Replay
from pyomo_ctg.evaluation.timing import duration, solve_exactly, try_controller
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.operation import along_loops
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.learning.validation.reference import has_reference
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.tolerances import SAME_VALUE
from pyomo_ctg.types import NamedValues

FULL, SHORT, QUADRATIC, NOMINAL = "full tree", "one step", "quadratic alone", "nominal MPC"
STRUCTURED = "tree solver"
_GOOD_MEAN, _GOOD_MAX, _GOOD_COST = 0.02, 0.15, 0.02  # what the verdict calls close
_HEADROOM = 2.0  # a sample time should be so many times the slowest step that was seen
_AS_GOOD = 0.005  # of the input's range: a baseline that is no further behind does as well


@dataclass(frozen=True)
class Comparison:
    """The result of :func:`compare`. Printing it gives the table and the verdict.

    Attributes
    ----------
    problem, cost_to_go
        What was compared.
    table
        One row per controller.
    errors, seconds
        One column per controller and one row per state. Errors are fractions of the input's range,
        at the feasible states.
    runs
        The closed loops: for each start, a dict from controller to the table of ``simulate``.
    replay
        If ``outcomes`` were given, a :class:`Replay` of them. Otherwise None.
    has_other_plant
        Whether the closed loops ran on a ``plant`` that was given.
    """

    problem: Problem
    cost_to_go: CostToGo
    table: pd.DataFrame
    errors: pd.DataFrame
    seconds: pd.DataFrame
    runs: list[dict[str, pd.DataFrame]]
    replay: Replay | None = None
    has_other_plant: bool = False

    def readable(self) -> pd.DataFrame:
        """The table as text, with units."""
        formats = {
            "mean_error": ("mean error", "{:.3%}".format),
            "max_error": ("max error", "{:.3%}".format),
            "closed_loop_cost": ("closed-loop cost", "{:.6g}".format),
            "violations": ("violations", "{:.0f}".format),
            "failures": ("failures", "{:.0f}".format),
            "step_seconds": ("time per step", duration),
            "speed_up": ("speed-up", lambda ratio: f"{ratio:,.{int(ratio < 10)}f}x"),
        }
        return pd.DataFrame(
            {
                title: self.table[column].map(text, na_action="ignore").astype(object).fillna("-")
                for column, (title, text) in formats.items()
            }
        )

    @property
    def verdict(self) -> str:
        """Whether to deploy, in plain words.

        It accepts a controller that is within 2 % of the full tree's move on average and 15 % at
        worst, costs at most 2 % more in closed loop, and neither fails nor breaks limits more
        often. It also says from which sample time on the tree solver makes learning needless.
        """
        own = self.table.loc[SHORT]
        if FULL not in self.table.index or self.errors.empty:
            cause = "The full tree is too large to solve, or keeps its limits at no sampled state"
            if self.problem.staged.repeat is not None:
                cause = "A horizon that repeats has no full tree"
            sentences = [
                f"{cause}, so the error in the move is not known.",
                f"In closed loop a limit was broken in {own.violations:.0f} steps.",
            ]
        else:
            faults = self._faults(SHORT)
            sentences = [
                f"Do not deploy the one-step controller yet: it {' and '.join(faults)}. Learn with "
                "a larger budget, the other surrogate, or more exact steps."
                if faults
                else "The one-step controller can stand in for the full tree.",
                f"Its move is {own.mean_error:.3%} of the input's range off on average and "
                f"{own.max_error:.3%} at worst, and it is {own.speed_up:,.0f} times as fast as "
                "that tree on its default solver.",
            ]
            if STRUCTURED in self.table.index:
                sentences.append(self._on_structured())
            sentences += [self._on_baseline(name) for name in (NOMINAL, QUADRATIC)]
        loops = self.cost_to_go.validation and self.cost_to_go.validation.closed_loop
        if loops and loops.lost:
            sentences.append(
                f"But in its validation {loops.lost} of {loops.loops} closed loops found no move "
                "or ran far from the region, so check those starts or widen the region first."
            )
        if self.cost_to_go.training.nonconvexity is not None:
            sentences.append(
                "The tail is not provably convex, so these figures are the only evidence."
            )
        if self.replay is not None:
            sentences.append(self.replay.verdict)
        elif self.problem.staged.uncertain_names and not self.has_other_plant:
            sentences.append(
                "All of this rests on the model's own branches, and real disturbances may break "
                "limits that those do not. Pass a history as outcomes= to see."
            )
        return " ".join(sentences)

    def _faults(self, name: str) -> list[str]:
        own, full = self.table.loc[name], self.table.loc[FULL]
        excess = self.problem.staged.sense * (own.closed_loop_cost - full.closed_loop_cost)
        checks = {
            f"finds no move in {own.failures:.0f} cases": own.failures > full.failures,
            f"breaks a limit in {own.violations:.0f} closed-loop steps (the full tree in "
            f"{full.violations:.0f})": own.violations > full.violations,
            f"is {own.mean_error:.1%} off on average": own.mean_error > _GOOD_MEAN,
            f"is up to {own.max_error:.0%} off": own.max_error > _GOOD_MAX,
            f"costs {excess:.3g} more in closed loop": excess
            > _GOOD_COST * abs(full.closed_loop_cost) + SAME_VALUE,
        }
        return [fault for fault, is_found in checks.items() if is_found]

    def _on_structured(self) -> str:
        own, rival = self.table.loc[[SHORT, STRUCTURED], "step_seconds"]
        slowest = duration(_HEADROOM * self.seconds[STRUCTURED].max())
        return (
            f"The tree solver takes {rival / own:,.{int(rival < 10 * own)}f} times as long as the "
            f"one-step controller, and is exact. If a step may take {slowest} on a computer like "
            'this one, learning is needless: use Controller(tree_model(problem), "tree").'
        )

    def _on_baseline(self, name: str) -> str:
        title = "Nominal MPC" if name == NOMINAL else "The quadratic alone"
        own, baseline = self.table.loc[SHORT], self.table.loc[name]
        if faults := self._faults(name):
            return f"{title} would not do: it {' and '.join(faults[:2])}."
        if baseline.mean_error <= own.mean_error + _AS_GOOD:
            return f"{title} would do as well here ({baseline.mean_error:.2%} off), and is simpler."
        return f"{title} comes close ({baseline.mean_error:.2%} off), and may be enough."

    def __repr__(self) -> str:
        tables = [own.readable().to_string() for own in (self, self.replay) if own is not None]
        return "\n\n".join([*tables, self.verdict])


def compare(
    problem: Problem | Feedback,
    cost_to_go: CostToGo,
    *,
    states: int = 30,
    steps: int = 20,
    seed: int = 0,
    plant: Problem | Callable[[np.ndarray, np.ndarray], NamedValues] | None = None,
    parameters: NamedValues | Schedule | None = None,
    noise: NamedValues | None = None,
    outcomes: NamedValues | str | os.PathLike | None = None,
) -> Comparison:
    """Set the one-step controller beside the full tree, the quadratic alone and nominal MPC.

    One closed loop starts from the model's own state, and one from a feasible state in the region.
    All controllers meet the same noise. The full tree of an LP or a convex QP has two rows: one
    for a general solver, and one for the tree solver, which also runs the closed loops of both.

    Parameters
    ----------
    problem, cost_to_go
        As for :func:`~pyomo_ctg.one_step_model`. With a :class:`~pyomo_ctg.Feedback` in place of
        its problem, every controller runs behind that loop's estimator.
    states
        How many fresh states to draw from the region. With ``outputs``, most are from closed loops.
    steps
        The length of each closed loop.
    seed
        For those states and for the noise.
    plant, parameters, noise
        For the closed loops, as in :func:`~pyomo_ctg.simulate`. A function that is given as the
        plant serves them all, so it must have no memory of its own.
    outcomes
        A history that was not learned from. The one-step controller and nominal MPC also run
        through all of it, from the model's own state.

    Returns
    -------
    Comparison

    Raises
    ------
    ModelError
        If the cost-to-go was learned for another tail, or ``states`` or ``steps`` is not between 1
        and 1,000,000.

    Examples
    --------
    >>> comparison = ctg.evaluation.compare(problem, cost_to_go, states=5, steps=5)
    >>> print(comparison.verdict)
    The one-step controller can stand in for the full tree. ...
    """
    loop, problem = (problem, problem.problem) if isinstance(problem, Feedback) else (None, problem)
    states = whole_number(states, "states", 1, MOST_POINTS)
    steps = whole_number(steps, "steps", 1, MOST_POINTS)
    controllers = {
        SHORT: Controller(one_step_model(problem, cost_to_go)),
        QUADRATIC: quadratic_alone(problem, cost_to_go),
        NOMINAL: Controller(tree_model(problem.nominal())),
    }
    is_cycle = problem.staged.repeat is not None
    if is_cycle:  # its later steps have no quadratic apart from their cuts
        del controllers[QUADRATIC]
    starts = fresh_starts(problem, states, seed, cost_to_go)
    trials = {name: try_controller(controller, starts) for name, controller in controllers.items()}
    errors, is_feasible = pd.DataFrame(), np.isfinite(trials[SHORT].moves).all(axis=1)
    if has_reference(problem.staged):
        controllers = _on_the_tree(problem) | controllers
        trials[FULL], is_feasible = solve_exactly(controllers[FULL], starts)
        if not problem.staged.risk.is_neutral:  # the tree's own violation is only an upper bound
            is_feasible = solve_exactly(controllers[SHORT], starts)[1]
            is_feasible &= np.isfinite(trials[FULL].moves).all(axis=1)
        if STRUCTURED in controllers:
            trials[STRUCTURED] = try_controller(controllers[STRUCTURED], starts)
        exact = trials[FULL].moves
        ranges = move_ranges(problem.staged, exact)
        errors = pd.DataFrame({n: move_errors(trials[n].moves, exact, ranges) for n in controllers})
        errors = errors[is_feasible]
    seconds = pd.DataFrame({name: trials[name].seconds for name in controllers})

    origins = [problem.initial_state, *starts[is_feasible][:1, : len(problem.state_names)]]
    if isinstance(plant, Problem) and plant.state_names != problem.state_names:
        origins = [None]  # the plant's own
    keys = {name: FULL if name == STRUCTURED else name for name in controllers}
    drivers = {keys[n]: own if loop is None else loop.around(own) for n, own in controllers.items()}
    has_options = any(option is not None for option in (plant, parameters, noise))
    plant = problem if plant is None else plant
    loop_of = functools.partial(simulate, plant=plant, parameters=parameters, noise=noise)
    replay = None
    if outcomes is not None:
        pair = {name: drivers[name] for name in (SHORT, NOMINAL)}
        replay = Replay.of(problem, pair, functools.partial(loop_of, outcomes=outcomes, seed=seed))
    run = functools.partial(loop_of, steps=steps, receding=not is_cycle)
    if has_options:  # a fault in one of them must not pass for loops that fail
        with contextlib.suppress(SolveError):
            run(drivers[SHORT], origins[0])
    runs = [
        _closed_loops(drivers, functools.partial(run, start=start, seed=seed + i))
        for i, start in enumerate(origins)
    ]
    rows = {}
    for name, key in keys.items():
        loops = [figures_of(run[key]) for run in runs if key in run]
        is_whole = len(loops) == sum(next(iter(controllers)) in run for run in runs) > 0
        costs = np.concatenate([[], *(loop["cost"] for loop in loops)])
        violations = np.concatenate([[], *(loop["violation"] for loop in loops)])
        rows[name] = {
            "mean_error": errors[name].mean() if name in errors else np.nan,
            "max_error": errors[name].max() if name in errors else np.nan,
            "closed_loop_cost": costs.sum() if is_whole else np.nan,
            "violations": np.sum(violations > problem.staged.tolerance()) if loops else np.nan,
            "failures": np.isnan(trials[name].moves).any(axis=1).sum() + len(runs) - len(loops),
            "step_seconds": seconds[name].median(),
            "speed_up": seconds[FULL].median() / seconds[name].median()
            if FULL in seconds
            else np.nan,
        }
    return Comparison(
        problem,
        cost_to_go,
        pd.DataFrame(rows).T,
        errors,
        seconds,
        runs,
        replay,
        plant is not problem,
    )


def _on_the_tree(problem: Problem) -> dict[str, Controller]:
    model = tree_model(problem)
    controllers = {FULL: Controller(model)}
    with contextlib.suppress(ModelError):  # the tree solver does not take this model
        if (structured := Controller(model, "tree")).solver == "tree":
            controllers[STRUCTURED] = structured
    return controllers


def fresh_starts(
    problem: Problem, count: int, seed: int, cost_to_go: CostToGo | None = None
) -> np.ndarray:
    """States and parameters as learning draws them, by a stream that it does not use."""
    starts, rng = Starts(problem.staged, 1, allow_unbounded=True), np.random.default_rng(seed)
    if cost_to_go is not None and problem.staged.sensors is not None:
        lookahead = Lookahead(problem.staged, 0, cost_to_go.steps)
        starts = along_loops(starts, lookahead, cost_to_go.quadratic, rng)
    return starts.draw(rng, count)


def _closed_loops(
    drivers: Mapping[str, Controller | Feedback],
    run: Callable[[Controller | Feedback], pd.DataFrame],
) -> dict[str, pd.DataFrame]:
    loops = {}
    for name, driver in drivers.items():
        # A loop that fails is counted as that. Without a longer series, a forecast must stand.
        with contextlib.suppress(SolveError, ModelError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The forecast .* stands still")
            loops[name] = run(driver)
    return loops
