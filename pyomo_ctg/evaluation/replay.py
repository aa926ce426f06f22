"""Controllers side by side on a real history, with how far each figure can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from pyomo_ctg.control.controller import Controller
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.simulation import figures_of
from pyomo_ctg.errors import SolveError
from pyomo_ctg.reading.problem import Problem

_BATCHES = 20  # long enough to be nearly independent, and enough for a spread
_QUANTILE = 0.975


@dataclass(frozen=True)
class Replay:
    """The one-step controller and nominal MPC on one history.

    Its 95 % confidence intervals are by the method of batch means. Each batch of a cycle holds
    whole laps, if there are at least two.

    Attributes
    ----------
    table
        One row per controller. It has the mean ``cost`` of a step, the share of steps with a
        ``broken`` limit, and the ``saving`` in a step against nominal MPC. Each has its interval,
        as in ``cost_low`` and ``cost_high``. A controller that found no move has NaN.
    runs
        The table of ``simulate`` for each controller that ran to the end.
    batches
        How many there were.
    tolerance
        A violation below this is a solver's rounding, and breaks no limit.
    """

    table: pd.DataFrame
    runs: dict[str, pd.DataFrame]
    batches: int
    tolerance: float = field(repr=False)

    @classmethod
    def of(
        cls,
        problem: Problem,
        controllers: Mapping[str, Controller | Feedback],
        run: Callable[..., pd.DataFrame],
    ) -> Replay:
        """The first controller is ours, and the last is nominal MPC.

        :meta private:
        """
        staged, runs, options = problem.staged, {}, dict[str, bool]()
        for name, controller in controllers.items():
            try:
                runs[name] = run(controller, **options)
            except SolveError:
                continue
            options = {"receding": runs[name].attrs["receding"]}  # its rival runs alike
        steps = max(map(len, runs.values()), default=0)
        lap = staged.horizon if staged.repeat is not None and steps >= 2 * staged.horizon else 1
        count = min(_BATCHES, steps // lap)
        batches = np.minimum(np.arange(steps) // lap * count // max(steps // lap, 1), count - 1)
        rows: dict[str, dict[str, float]] = {name: {} for name in controllers}
        for name, own in runs.items():
            costs, is_broken = _figures(own, staged.tolerance())
            figures = {"cost": _interval(costs, batches), "broken": _share(is_broken, batches)}
            if (rival := runs.get(list(controllers)[-1])) is not None:
                savings = staged.sense * (figures_of(rival)["cost"].to_numpy() - costs)
                figures["saving"] = _interval(savings, batches)
            for key, values in figures.items():
                rows[name] |= zip((key, f"{key}_low", f"{key}_high"), values)
        columns = [
            f"{key}{end}" for key in ("cost", "broken", "saving") for end in ("", "_low", "_high")
        ]
        return cls(
            pd.DataFrame(list(rows.values()), list(rows), columns, float),
            runs,
            count,
            staged.tolerance(),
        )

    def figures(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The cost of each step of a run, and whether it broke a limit.

        :meta private:
        """
        return _figures(self.runs[name], self.tolerance)

    def readable(self) -> pd.DataFrame:
        """The table as text."""
        titles = {"cost": "cost a step", "broken": "steps that break a limit", "saving": "saving"}
        return pd.DataFrame(
            {
                title: [self._text(name, key) for name in self.table.index]
                for key, title in titles.items()
            },
            self.table.index,
        ).rename_axis("on history")

    def _text(self, name: str, key: str) -> str:
        value, low, high = self.table.loc[name, [key, f"{key}_low", f"{key}_high"]]
        style = ".2%" if key == "broken" else ".4g"
        if np.isnan(value) or (key == "saving" and name == self.table.index[-1]):
            return "-"
        return f"{value:{style}}" + f" ({low:{style}} to {high:{style}})" * bool(np.isfinite(low))

    @property
    def verdict(self) -> str:
        """What the history shows, in plain words."""
        ours, theirs = self.table.index
        if ours not in self.runs:
            return "On the history, the one-step controller found no move at some step."
        broken = (
            f"On {len(self.runs[ours])} steps of history it broke a limit in "
            f"{self._text(ours, 'broken')} of them"
        )
        if theirs not in self.runs:
            return f"{broken}, and nominal MPC found no move at some step."
        own = self.table.loc[ours]
        cost = "The difference in cost is within what chance explains."
        if own.saving_low > 0 or own.saving_high < 0:
            cost = (
                f"It did {'better' if own.saving > 0 else 'worse'} by {abs(own.saving):.4g} a step."
            )
        return f"{broken}, and nominal MPC in {self._text(theirs, 'broken')}. {cost}"


def _figures(run: pd.DataFrame, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    figures = figures_of(run)
    return figures["cost"].to_numpy(), figures["violation"].to_numpy() > tolerance


def _interval(values: np.ndarray, batches: np.ndarray) -> tuple[float, float, float]:
    means, mean = np.bincount(batches, values) / np.bincount(batches), float(values.mean())
    if len(means) < 2:
        return mean, np.nan, np.nan
    reach = stats.t.ppf(_QUANTILE, len(means) - 1) * stats.sem(means)
    return mean, mean - reach, mean + reach


def _share(is_broken: np.ndarray, batches: np.ndarray) -> tuple[float, float, float]:
    """No narrower than for independent steps, since batches without an event show no spread."""
    share, low, high = _interval(1.0 * is_broken, batches)
    exact = stats.binomtest(int(is_broken.sum()), len(is_broken)).proportion_ci()
    return share, max(np.fmin(low, exact.low), 0.0), min(np.fmax(high, exact.high), 1.0)
