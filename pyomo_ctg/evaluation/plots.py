"""Plots. Each draws on the Axes that it is given, or on a new one, and returns it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import ModelError, finite_vector, one_of
from pyomo_ctg.evaluation.comparison import FULL, NOMINAL, QUADRATIC, SHORT, STRUCTURED, Comparison
from pyomo_ctg.evaluation.replay import Replay
from pyomo_ctg.evaluation.timing import duration
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.tolerances import IN_DOMAIN, SOLVER_ACCURACY
from pyomo_ctg.types import NamedValues

_STYLES: dict[str, dict[str, str | float]] = {
    FULL: {"color": "#b4b4b4", "linewidth": 4.5},
    STRUCTURED: {"color": "#6e6e6e"},
    SHORT: {"color": "#0072b2", "linewidth": 1.6, "zorder": 3},
    QUADRATIC: {"color": "#a349a4", "linewidth": 1.1, "linestyle": "--"},
    NOMINAL: {"color": "#009e73", "linewidth": 1.1, "linestyle": "-."},
}
_OF_A_LOOP: dict[str, dict[str, str | float]] = {
    "reading": {"color": "#8c8c8c", "linestyle": "none", "marker": ".", "markersize": 3},
    "estimate": {"color": "#e69f00", "linewidth": 1.1, "zorder": 4},
    "setpoint": {"color": "black", "linewidth": 0.9, "linestyle": "--", "drawstyle": "steps-post"},
}
_LIMIT = "#d1242f"
_MOST_STATES, _MOST_HIDDEN, _MOST_INPUTS = 4, 2, 3  # panels in the closed-loop figure
_LEAST_ERROR = 1e-4  # percent; an exact move still has a place on a logarithmic axis


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: str) -> str:
    return name.replace("$", r"\$")  # or matplotlib would read it as mathematics


def plot_slice(
    cost_to_go: CostToGo,
    ax: Axes | None = None,
    *,
    along: Sequence[str] | None = None,
    at: NamedValues | None = None,
) -> Axes:
    """The cost-to-go along one or two arguments, with the boundary of where its limits can hold.

    Parameters
    ----------
    cost_to_go
        What to draw.
    ax
        Where to draw. By default, in a new figure.
    along
        The names of the arguments that vary. By default, the first two.
    at
        The point at which the others are held. By default, the cheapest sample.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If ``along`` has an unknown name, or more than two.

    Examples
    --------
    >>> ctg.evaluation.plot_slice(cost_to_go).get_xlabel()
    'level'
    """
    ax, names, (lower, upper) = _axes(ax), cost_to_go.names, cost_to_go.region
    varying = [name for name, low, high in zip(names, lower, upper) if low < high]
    along = list(along or varying[:2] or names[:1])
    for name in along:
        one_of(name, "along", names)
    if len(along) > 2:
        raise ModelError(f"A slice runs along one or two arguments, not {len(along)}.")
    samples = cost_to_go.contents.samples.solved
    if at is None:
        at = samples.points[samples.costs.argmin()] if len(samples) else np.clip(0.0, lower, upper)
    at, shown = finite_vector(at, names, "point"), [names.index(name) for name in along]
    ends = np.where(np.isfinite(upper - lower), [lower, upper], [at - 1, at + 1])
    grid = np.meshgrid(*(np.linspace(ends[0, i], ends[1, i], 120) for i in shown))
    points = np.tile(at, (grid[0].size, 1))
    points[:, shown] = np.column_stack([axis.ravel() for axis in grid])
    costs = (cost_to_go.quadratic(points) + cost_to_go.value(points)).reshape(grid[0].shape)
    broken = np.maximum(
        cost_to_go.feasibility(points) - SOLVER_ACCURACY,
        cost_to_go.contents.approximation.domain(points) - IN_DOMAIN,
    )
    is_broken = broken.reshape(grid[0].shape) > 0
    ax.set_xlabel(_text(along[0]))
    if len(along) == 1:
        ax.plot(grid[0], costs, **_STYLES[SHORT])
        ax.fill_between(
            grid[0],
            0,
            1,
            where=is_broken,
            color=_LIMIT,
            alpha=0.15,
            transform=ax.get_xaxis_transform(),
        )
        ax.set_ylabel("cost-to-go, without the penalty")
    else:
        filled = ax.contourf(*grid, costs, levels=14, cmap="Blues")
        ax.figure.colorbar(filled, ax=ax, label="cost-to-go, without the penalty")
        if is_broken.any():
            ax.contourf(*grid, is_broken, levels=[0.5, 1.5], colors=[_LIMIT], alpha=0.18)
        if is_broken.any() and not is_broken.all():
            ax.contour(*grid, is_broken, levels=[0.5], colors=[_LIMIT], linewidths=1.5)
        ax.set_ylabel(_text(along[1]))
    note = (
        "Red: the tail must break a limit"
        if is_broken.any()
        else "No infeasible state is known here"
    )
    ax.set_title(note, fontsize="medium")
    return ax


def plot_history(cost_to_go: CostToGo, ax: Axes | None = None) -> Axes:
    """The error of each round of learning against its labels, with the switches numbered.

    Parameters
    ----------
    cost_to_go
        One from :func:`~pyomo_ctg.learn`.
    ax
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If no round has an error or a gap.

    Examples
    --------
    >>> ctg.evaluation.plot_history(cost_to_go).get_xlabel()
    'labels'
    """
    rounds, curves = cost_to_go.training.history, defaultdict(list)
    for own in rounds:
        for name, figure in (own.surrogate, own.error), ("gap of the recursion", own.gap):
            if figure is not None:
                curves[name].append((own.labels, max(100 * figure, _LEAST_ERROR)))
    if not curves:
        raise ModelError(
            "This cost-to-go has no measured rounds to plot. It comes from given points, a table "
            "or an earlier release, or its tree is too large. See its training.history."
        )
    ax = _axes(ax)
    for name, points in curves.items():
        ax.plot(*zip(*points), marker="o", markersize=4, label=name)
    for number, own in enumerate((own for own in rounds if own.switch), 1):
        ax.axvline(own.labels, color="grey", linewidth=0.8, label=f"{number}: {own.switch}")
        place = {"xycoords": ax.get_xaxis_transform(), "ha": "right", "color": "grey"}
        ax.annotate(f"{number} ", (own.labels, 1 - 0.05 * number), **place)
    ax.set(xlabel="labels", ylabel="mean error in the move, or gap, %", yscale="log")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_errors(errors: Comparison | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The distribution of the error in the move.

    Parameters
    ----------
    errors
        A Comparison, or a table with one column per controller.
    ax
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> len(ctg.evaluation.plot_errors(comparison).lines)
    3
    """
    ax, table = _axes(ax), errors.errors if isinstance(errors, Comparison) else errors
    for name, column in table.drop(columns=[FULL, STRUCTURED], errors="ignore").items():
        if len(column := column.dropna()):
            ax.ecdf(
                np.maximum(100 * column, _LEAST_ERROR), label=_text(name), **_STYLES.get(name, {})
            )
    ax.set(
        xscale="log", xlabel="error in the move, % of the input's range", ylabel="share of states"
    )
    ax.set(xlim=(7e-5, 150), ylim=(0, 1.03))
    if ax.lines:
        ax.legend(frameon=False, loc="lower right")
    return ax


def plot_step_times(seconds: Comparison | pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The median and the range of the time per step.

    Parameters
    ----------
    seconds
        A Comparison, or a table with one column per controller.
    ax
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ctg.evaluation.plot_step_times(comparison).get_xscale()
    'log'
    """
    ax, table = _axes(ax), seconds.seconds if isinstance(seconds, Comparison) else seconds
    for row, (name, column) in enumerate(table.items()):
        _time_bar(
            ax,
            row,
            column.min(),
            column.median(),
            column.max(),
            _STYLES.get(name, _STYLES[SHORT])["color"],
        )
    return _time_axes(ax, list(table.columns), "seconds per step: median and range")


def plot_benchmark(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The median and the worst step of each model and solver.

    Parameters
    ----------
    table
        From :func:`benchmark_solvers`.
    ax
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> table = ctg.evaluation.benchmark_solvers(problem, solvers=["piqp"], states=2)
    >>> ctg.evaluation.plot_benchmark(table).get_xscale()
    'log'
    """
    ax = _axes(ax)
    groups = table.dropna(subset="median_seconds").groupby(["model", "solver"], sort=False)
    for row, ((model, _), own) in enumerate(groups):
        median = own["median_seconds"].iloc[0]
        colour = _STYLES[FULL if model == FULL else SHORT]["color"]
        _time_bar(ax, row, median, median, own["worst_seconds"].max(), colour)
    return _time_axes(
        ax, [": ".join(key) for key, _ in groups], "seconds per step: median to worst"
    )


def _time_bar(
    ax: Axes, row: int, low: float, median: float, high: float, colour: str | float
) -> None:
    ax.plot([low, high], [row, row], color=colour, linewidth=2)
    ax.plot(median, row, "o", color=colour)
    ax.annotate(
        duration(median),
        (high, row),
        (8, 0),
        textcoords="offset points",
        va="center",
        fontsize="small",
    )


def _time_axes(ax: Axes, labels: list[str], title: str) -> Axes:
    ax.set(xscale="log", xlabel=title, ylim=(len(labels) - 0.5, -0.5))
    ax.set_yticks(range(len(labels)), [_text(label) for label in labels])
    ax.set_xlim(right=6 * ax.get_xlim()[1])
    return ax


def plot_closed_loop(
    problem: Problem, runs: Mapping[str, pd.DataFrame], name: str, ax: Axes | None = None
) -> Axes:
    """One state, input or output over time, with its limits and any setpoint.

    For a :class:`~pyomo_ctg.Feedback` it adds the readings and the estimate, of the run that is
    labelled "one step" or else of the first.

    Parameters
    ----------
    problem
        It gives the limits.
    runs
        Tables from :func:`~pyomo_ctg.simulate`, by their labels.
    name
        The state, the input or the output.
    ax
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If there is no such name.

    Examples
    --------
    >>> ctg.evaluation.plot_closed_loop(problem, comparison.runs[0], "drain").get_ylabel()
    'drain'
    """
    ax, is_input = _axes(ax), name in problem.input_names
    names = problem.state_names + problem.input_names + problem.output_names
    one_of(name, "name", list(dict.fromkeys(names)))
    for label, run in ((label, run) for label, run in runs.items() if name in run):
        style = "steps-post" if is_input else "default"
        ax.plot(run.index, run[name], label=_text(label), drawstyle=style, **_STYLES.get(label, {}))
    shown = runs.get(SHORT, next(iter(runs.values()), pd.DataFrame()))
    for kind, look in _OF_A_LOOP.items():
        if f"{name} {kind}" in shown:
            ax.plot(shown.index, shown[f"{name} {kind}"], label=kind, **look)
    bounds = problem.staged.input_bounds if is_input else problem.staged.state_bounds
    (low, high), label = ax.get_ylim(), "limit"
    for limit in (side[bounds.names.index(name)] for side in bounds if name in bounds.names):
        if 2 * low - high <= limit <= 2 * high - low:  # a distant one would flatten the paths
            ax.axhline(limit, color=_LIMIT, linewidth=1, linestyle=":", label=label)
            label = "_once is enough"
    ax.set_ylabel(_text(name))
    return ax


def plot_replay(replay: Replay, ax: Axes | None = None) -> Axes:
    """Each controller's cost as it adds up over a history, with a mark where a limit broke."""
    ax = _axes(ax)
    for name, run in replay.runs.items():
        costs, is_broken = replay.figures(name)
        ax.plot(run.index, costs := costs.cumsum(), label=name, **_STYLES.get(name, {}))
        ax.plot(run.index[is_broken], costs[is_broken], ".", color=_LIMIT, markersize=3)
    ax.set(xlabel="time", ylabel="cost so far")
    if replay.runs:
        ax.legend(frameon=False, title="red: a limit broke")
    return ax


def closed_loop_figure(comparison: Comparison) -> Figure:
    """A column per closed loop, and a row for each of the first few states and inputs."""
    problem, runs = comparison.problem, comparison.runs
    names = problem.state_names[:_MOST_STATES]
    if any(f"{problem.output_names[0]} reading" in own for run in runs for own in run.values()):
        hidden = tuple(name for name in problem.state_names if name not in problem.output_names)
        names = problem.output_names[:_MOST_STATES] + hidden[:_MOST_HIDDEN]
    names += problem.input_names[:_MOST_INPUTS]
    figure = Figure(figsize=(10, 1 + 1.35 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), len(runs), sharex=True, squeeze=False)
    titles = ("From the model's own state", "From a state in the region")
    for column, run, title in zip(axes.T, runs, titles):
        for ax, name in zip(column, names):
            plot_closed_loop(problem, run, name, ax)
        column[0].set_title(title, fontsize="medium")
        column[-1].set_xlabel("time")
    figure.align_ylabels()
    lines = {name: line for ax in axes.flat for line, name in zip(*ax.get_legend_handles_labels())}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False)
    return figure
