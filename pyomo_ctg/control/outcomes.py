"""The uncertain data of a closed loop: drawn from the branches, or replayed from history."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.naming import column_order, find_names
from pyomo_ctg.reading.measurements.rows import history_rows
from pyomo_ctg.types import NamedValues

REPLAYED = -1  # in place of a branch's number


class Outcome(NamedTuple):
    branch: int
    values: np.ndarray  # by series; NaN for one that this step does not read
    row: np.ndarray  # the branch that would have led to them


def replayed_rows(plant: StagedModel, history: NamedValues | str | os.PathLike) -> np.ndarray:
    """With a column for each uncertain series of the plant."""
    if not (series := plant.uncertain_names):
        raise ModelError(
            "outcomes= replays the uncertain data, but the plant's Problem has none. Give it an "
            "Uncertainty."
        )
    labels, rows = history_rows(history, series)
    rows = rows[:, column_order(labels, rows.shape[1], series, "table of outcomes")]
    if rows.shape[1] != len(series) or not len(rows):
        raise ModelError(
            f"The outcomes have shape {rows.shape}. Give a row for each step, and a column for "
            f"each of {listing(series, 20)}."
        )
    if gaps := int(np.isnan(rows).any(axis=1).sum()):
        warn(
            f"{gaps} of the {len(rows)} rows of outcomes have a gap. The mean of the branches "
            "fills it, which flatters every controller."
        )
    return rows


class Told:
    """Keeps the past of a problem's disturbance, and gives the parameters that tell it."""

    def __init__(self, problem: StagedModel, plant: StagedModel, step: int) -> None:
        self._own, series = problem.disturbance, problem.disturbance.series
        self.past = self._own.usual_past(step)
        self._places = find_names(plant.uncertain_names, series) if self._own.names else []
        if self._places is None:
            raise ModelError(
                f"The controller is told the values of {listing(series)}, which are not uncertain "
                "in the plant's Problem. Give that an Uncertainty of the same members."
            )

    def parameters(self, outcome: Outcome) -> np.ndarray:
        if not self._own.measured:
            return self.past.ravel()
        value = np.nan_to_num(outcome.values[self._places])
        return self._own.after(value, self.past, max(self._own.lags, 1)).ravel()

    def record(self, outcome: Outcome) -> None:
        if self._own.lags:
            self.past = self._own.after(outcome.values[self._places], self.past, self._own.lags)


class Outcomes:
    """``rows`` is the history to replay, if there is one."""

    def __init__(self, plant: StagedModel, rows: np.ndarray | None, steps: int, seed: int) -> None:
        self._plant, self._rows = plant, rows
        self._draws = np.random.default_rng(seed).random(steps)

    def at(self, number: int, step: int, past: np.ndarray) -> Outcome:
        """For this row of the run, which is at that ``step`` of the plant's horizon."""
        stage, names = self._plant.unseen(step), self._plant.uncertain_names
        places = [names.index(symbol.series) for symbol in stage.branches.symbols]
        memory = self._plant.disturbance.outcome(step, np.zeros(len(places)), past)
        values = np.full(len(names), np.nan)
        if self._rows is None:
            branch = int(
                np.searchsorted(np.cumsum(stage.weights)[:-1], self._draws[number], "right")
            )
            values[places] = stage.branches.values[branch] + memory
            return Outcome(branch, values, stage.branches.values[branch])
        if not places:
            raise ModelError(
                f"Step {step} has no uncertain data, so no outcome can be replayed in it. Give "
                "every step an Uncertainty, and leave out robust_horizon."
            )
        usual = np.average(stage.branches.values, axis=0, weights=stage.weights) + memory
        given = self._rows[number, places]
        values[places] = np.where(np.isnan(given), usual, given)
        return Outcome(REPLAYED, values, values[places] - memory)
