"""A history as one row for each step, with NaN in its gaps."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import MOST_POINTS, ModelError, listing, number_table, unmasked, warn
from pyomo_ctg.io.tables import read_series
from pyomo_ctg.naming import is_pandas, loose_name
from pyomo_ctg.types import NamedValues, SetMember

if TYPE_CHECKING:
    import pandas as pd

_JITTER = 0.25  # of a step, by which a time may be off its place
_SHORTEST_MONTH = np.timedelta64(28, "D")


def history_rows(
    history: NamedValues | str | os.PathLike, names: Sequence[str]
) -> tuple[list[SetMember] | None, np.ndarray]:
    """The labels of the columns, if they have any, and the rows.

    ``names`` are those of the members, or of their components. If some columns bear them, the
    others are left out. Rows with dates are put in their places, so that a missing one is a gap.
    """
    import pandas as pd

    def is_named(label: object) -> bool:
        stem = loose_name(str(label).partition("[")[0])
        return any(_bears(stem, name) for name in names)

    if isinstance(history, str | os.PathLike):
        labels, rows, others = read_series(history, is_named)
        stamps = next(filter(_is_given, (_dates(pd.Series(own)) for own in others)), None)
        return labels, _in_place(rows, stamps)
    if not (is_pandas(history) or isinstance(history, Mapping)):
        return None, _numbers(unmasked(history))
    frame = pd.DataFrame(history)
    dates = {label: _dates(column) for label, column in frame.items()}
    stamps = next(filter(_is_given, [_dates(frame.index.to_series()), *dates.values()]), None)
    kept = [i for i, label in enumerate(frame.columns) if dates[label] is None]
    frame = frame.iloc[:, [i for i in kept if is_named(frame.columns[i])] or kept]
    rows = _numbers(frame.astype(object).where(frame.notna(), np.nan).to_numpy())
    return list(frame.columns), _in_place(rows, stamps)


def _is_given(stamps: pd.DatetimeIndex | None) -> bool:
    return stamps is not None


def _bears(label: str, name: str) -> bool:
    """Whether a label is a name, perhaps without its blocks, or with a number after it."""
    stems = {loose_name(own.partition("[")[0]) for own in (name, name.rpartition(".")[2])}
    return label in stems or label.rstrip("0123456789") in stems


def _numbers(values: object) -> np.ndarray:
    advice = "Give a row for each step and a number for each member, with NaN for a gap."
    rows = number_table(values, "history", advice)
    for row in np.flatnonzero(np.isinf(rows).any(axis=1))[:1]:
        raise ModelError(f"Row {row} of the history holds infinity. {advice}")
    return rows


def _dates(column: pd.Series) -> pd.DatetimeIndex | None:
    """The times that a column holds, or None if it holds something else."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return pd.DatetimeIndex(column)
    kind = pd.api.types.infer_dtype(column)
    is_text = (
        kind == "string" and column.dropna().str.contains(r"\d[-/.]\d+[-/.]\d|^\d{4}-\d").all()
    )
    if not (is_text or kind in ("datetime", "date")):
        return None
    readings = []
    for is_day_first in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the order of day and month, which is tried here
            stamps = pd.to_datetime(column, utc=True, dayfirst=is_day_first, errors="coerce")
        if stamps.notna().sum() == column.notna().sum():
            readings.append(pd.DatetimeIndex(stamps))
    # With day and month the wrong way round, the times jump about.
    return min(readings, key=lambda own: own.to_series().diff().abs().sum(), default=None)


def _in_place(rows: np.ndarray, stamps: pd.DatetimeIndex | None) -> np.ndarray:
    if stamps is None:
        return rows
    rows, stamps = rows[stamps.notna()], stamps[stamps.notna()]
    if stamps.nunique() < 2:
        return rows
    instants = (stamps if stamps.tz is None else stamps.tz_convert(None)).to_numpy()
    gaps, counts = np.unique(np.diff(np.unique(instants)), return_counts=True)
    if (step := gaps[counts.argmax()]) >= _SHORTEST_MONTH:
        months = np.asarray(12 * stamps.year + stamps.month, float)
        shares = (months - months.min()) / np.diff(np.unique(months)).min(initial=12)
    else:
        shares = (instants - instants.min()) / step
    places = np.round(shares).astype(int)
    if (is_off := np.abs(shares - places) > _JITTER).any() or places.max() > MOST_POINTS * 10:
        raise ModelError(
            f"The history's rows are mostly {step.astype('timedelta64[s]').item()} apart, but "
            f"{stamps[int(np.argmax(is_off + shares / shares.max() / 2))]} does not fit in. "
            "Resample it to the model's step."
        )
    first = np.unique(places, return_index=True)[1]
    if len(twice := np.setdiff1d(np.arange(len(places)), first)):
        warn(
            f"The history has several rows for {listing(map(str, stamps[twice]), 2)}, as when "
            "clocks go back. The first of each is used. Give the times a zone to keep them all."
        )
    found = np.full((places.max() + 1, rows.shape[1]), np.nan)
    found[places[first]] = rows[first]
    return found
