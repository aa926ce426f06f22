"""The outcomes that one step may take."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError, listing, number_table, unmasked, whole_number
from pyomo_ctg.naming import (
    by_name,
    column_order,
    exact_name,
    is_frame,
    is_pandas,
    split_labels,
)
from pyomo_ctg.reading.keys import as_keys
from pyomo_ctg.reading.measurements.fitting import Settings
from pyomo_ctg.reading.measurements.record import FittedHistory
from pyomo_ctg.reading.measurements.rows import history_rows
from pyomo_ctg.types import Keys, NamedValues, SetMember

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BOX_DIMENSIONS = 16
_SUMS_TO_ONE = 1e-6  # so that thirds may be written with six digits


class Uncertainty:
    """The branches of a step.

    Parameters
    ----------
    members
        Mutable Params or fixed Vars of the model. They may add to or multiply variables.
    values
        One row per branch and one column per scalar member, with time left out.
    weights
        The probability of each branch. Equal by default.
    hold
        Past the robust horizon, keep the last branch's values instead of those in the model.
    measured
        Each step's value is known before that step's move. The controller then takes it as a
        parameter, or after the state.

    Raises
    ------
    ModelError
        If the values are not a finite table, or the weights are not probabilities.

    Examples
    --------
    >>> ctg.Uncertainty([m.inflow], [0.1, 0.2, 0.3], weights=[0.25, 0.5, 0.25])
    Uncertainty(3 branches of 1 values)
    """

    # Also for one that an earlier release pickled.
    measured = False
    fitted: FittedHistory | None = None  #: :meta private:

    def __init__(
        self,
        members: Keys,
        values: NamedValues,
        weights: NamedValues | None = None,
        *,
        hold: bool = False,
        measured: bool = False,
    ):
        self.members = as_keys(members)
        is_column = is_pandas(values) and values.ndim == 1
        labels, plain = (None, values) if is_column else split_labels(values)
        self._labels: list[SetMember] | None = labels
        self.values = _table(plain)
        self.weights = _probabilities(_in_order(weights, values, self.values), len(self.values))
        self.hold, self.measured = hold, measured

    def table_for(self, names: Sequence[str]) -> np.ndarray:
        """The values with one column for each of these scalars. Labelled columns go by name.

        :meta private:
        """
        columns = self.columns_for(names)
        if self.fitted is None:
            return self.values[:, columns]
        # A reading takes its sizes from these, and the branches of one step may all be the same.
        ends = self.fitted.process.lower, self.fitted.process.upper
        return np.array(ends)[:, columns]

    def columns_for(self, names: Sequence[str]) -> list[int]:
        """The column of each of these scalars.

        :meta private:
        """
        columns = column_order(self._labels, self.values.shape[1], names, "Uncertainty")
        if len(columns) != len(names):
            raise ModelError(
                f"The Uncertainty has {len(columns)} columns but its members have "
                f"{len(names)} scalars ({listing(names, 20)}). Give one column to each, with time "
                "left out. For values that differ by step, pass a list with one Uncertainty each."
            )
        return columns

    @classmethod
    def from_data(
        cls,
        members: Keys,
        history: NamedValues | str | os.PathLike,
        *,
        period: int | None = None,
        measured: bool = False,
        coverage: float | None = None,
        lags: int | None = None,
        branches: int | None = None,
    ) -> Uncertainty:
        """Find the seasons, the memory and a few branches in a history. Print it, or plot it.

        The history takes the place of the members' values in the model. Where the tree does not
        branch, and in ``problem.nominal()``, they follow the mean and the memory.

        Parameters
        ----------
        members, measured
            As for the class.
        history
            A row for each step and a column for each scalar member: an array, a Series, a table, or
            a CSV or Excel file. Gaps are NaN, empty cells, or rows missing between dated ones.
        period
            The rows in a season, such as 48 for a day of half hours. The first row is the model's
            first step. The mean and the spread then differ from step to step.
        coverage
            A linear limit that is kept in every branch is kept in this share of real steps.
        lags
            How many earlier values predict the next. The controller takes them as parameters. By
            default it is as many as pay, up to three.
        branches
            How many a step has. By default 7 for one member, 8 for two and 10 for three. With a
            ``coverage`` it is 5, 9 and 15.

        Returns
        -------
        Uncertainty
            Its ``values`` and ``weights`` are those of the first step, after a usual past.

        Raises
        ------
        ModelError
            If the history cannot be read, or is too short. The message says how many rows it takes.

        Examples
        --------
        >>> rain = np.random.default_rng(0).gamma(4, 0.05, 500)
        >>> print(ctg.Uncertainty.from_data([m.inflow], rain, coverage=0.95))
        Uncertainty
          history     500 rows of inflow
          mean        0.1924
          memory      none
          branches    5 at each step, for a coverage of 0.95
        ...
        """
        if coverage is not None and not (isinstance(coverage, Real) and 0.5 < coverage < 1):
            raise ModelError(
                f"coverage must be a share above 0.5 and below 1, such as 0.99, not {coverage!r}."
            )
        names = [exact_name(key) for key in as_keys(members)]
        labels, rows = history_rows(history, names)
        least = 1 if coverage is None else 2 * rows.shape[1] + 1
        settings = Settings(
            period=1 if period is None else whole_number(period, "period", 1),
            lags=None if lags is None else whole_number(lags, "lags", 0),
            branches=None if branches is None else whole_number(branches, "branches", least),
            coverage=None if coverage is None else float(coverage),
        )
        fitted = FittedHistory(rows, _column_names(names, labels, rows.shape[1]), settings)
        found = cls(
            members, fitted.process.branches[0], fitted.process.weights[0], measured=measured
        )
        found._labels, found.fitted = labels, fitted
        return found

    def plot(self) -> Figure:
        """Draw what :meth:`from_data` found: the mean, the branches and the check.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ModelError
            If the branches were not found in a history.

        Examples
        --------
        >>> rain = np.random.default_rng(0).gamma(4, 0.05, 500)
        >>> len(ctg.Uncertainty.from_data([m.inflow], rain).plot().axes)
        3
        """
        if self.fitted is None:
            raise ModelError("Only an Uncertainty from from_data has a history to plot.")
        return self.fitted.figure()

    @classmethod
    def box(
        cls,
        members: Keys,
        lower: NamedValues,
        upper: NamedValues,
        *,
        hold: bool = False,
        measured: bool = False,
    ) -> Uncertainty:
        """One equally likely branch at each vertex of a box. The last member varies fastest.

        Parameters
        ----------
        members, hold, measured
            As for the class.
        lower, upper
            One value for each scalar member. A member whose two are equal does not branch.

        Returns
        -------
        Uncertainty

        Raises
        ------
        ModelError
            If a lower value is above its upper one, or more than 16 members vary.

        Examples
        --------
        >>> ctg.Uncertainty.box([m.inflow], lower=[0.1], upper=[0.3]).values.tolist()
        [[0.1], [0.3]]
        """
        labels = split_labels(lower)[0] or split_labels(upper)[0]
        if labels is not None:
            names = [exact_name(label) for label in labels]
            lower, upper = (by_name(side, names, "box") for side in (lower, upper))
        lower, upper = (np.array(unmasked(side), float, ndmin=1) for side in (lower, upper))
        if lower.shape != upper.shape or lower.ndim != 1 or np.any(lower > upper):
            raise ModelError(
                f"A box needs one lower and one upper value per member, in that order, "
                f"but got {lower} and {upper}."
            )
        varying = int(np.sum(lower < upper))
        if varying > _MOST_BOX_DIMENSIONS:
            raise ModelError(
                f"This box has {2**varying:,} vertices, too many to branch on. "
                "Pass a sample of outcomes to Uncertainty instead."
            )
        sides = [sorted({low, high}) for low, high in zip(lower, upper)]
        box = cls(members, list(itertools.product(*sides)), hold=hold, measured=measured)
        box._labels = labels
        return box

    def __repr__(self) -> str:
        if self.fitted is None:
            count, size = self.values.shape
            return f"Uncertainty({count} branches of {size} values{', measured' * self.measured})"
        lines = self.fitted.summary() | ({"known": "before each move"} if self.measured else {})
        return "Uncertainty\n" + "\n".join(f"  {key:<12}{text}" for key, text in lines.items())


def _column_names(members: list[str], labels: list[SetMember] | None, count: int) -> list[str]:
    if labels is not None and all(isinstance(label, str) for label in labels):
        return list(map(str, labels))
    return members if len(members) == count else [f"column {i}" for i in range(count)]


def _table(values: NamedValues) -> np.ndarray:
    advice = "Give one row per branch and one number per scalar member."
    if not len(table := number_table(values, "Uncertainty", advice)):
        raise ModelError(f"The Uncertainty has no branches. {advice}")
    if not np.isfinite(table).all():
        raise ModelError(f"The values of an Uncertainty hold NaN or infinity. {advice}")
    return table


def _in_order(
    weights: NamedValues | None, values: NamedValues, table: np.ndarray
) -> NamedValues | None:
    """Labelled weights in the order of the branches, by the rows' labels or by their values."""
    if weights is None:
        return None
    if is_frame(weights) and weights.shape[1] == 1:
        weights = weights.iloc[:, 0]
    labels, plain = split_labels(weights)
    if labels is None or len(labels) != len(table):
        return plain
    counted = list(range(len(table)))
    rows = list(values.index) if is_pandas(values) else None
    outcomes = [row[0] if len(row) == 1 else tuple(row) for row in table.tolist()]
    for keys in (
        rows,
        None if labels == counted and is_pandas(weights) else outcomes,
        counted,
    ):
        if keys is not None and keys == labels:
            return plain
        if keys is not None and set(keys) == set(labels) and len(set(keys)) == len(keys):
            return np.asarray(plain)[[labels.index(key) for key in keys]]
    if rows is None or rows == counted:
        return plain  # the branches have no names to match
    raise ModelError(
        f"The weights are labelled {listing(map(str, labels))}, but the branches "
        f"{listing(map(str, rows))}. Give both the same labels, or pass the weights as a list."
    )


def _probabilities(weights: NamedValues | None, count: int) -> np.ndarray:
    if weights is None:
        return np.full(count, 1.0 / count)
    given = np.array(weights, dtype=float)
    if given.shape != (count,):
        raise ModelError(f"There are {count} branches but {given.size} weights. Give one each.")
    if not np.all(given >= 0):
        raise ModelError(
            f"The weights {given.tolist()} are probabilities, so none may be negative or NaN."
        )
    if abs(given.sum() - 1) > _SUMS_TO_ONE:
        raise ModelError(
            f"The weights must sum to 1, but sum to {given.sum():g}. Divide them by their sum."
        )
    return given / given.sum()
