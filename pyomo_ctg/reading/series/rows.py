"""Series whose labels are no times on a clock: row numbers, names, and the hours of a dial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.multistage.loop import Trajectory
from pyomo_ctg.reading.series.clock import SAME_TIME, as_times, kind_of, ticks
from pyomo_ctg.reading.series.tables import Timed
from pyomo_ctg.types import SetMember

if TYPE_CHECKING:
    import pandas as pd

_COUNTERS = (None, "k", "step", "period")  # an index of such a name need not be in units of time
_WAY_OUT = "Pass a dict to have it read by time, or a list to have it read in its order."


@dataclass(frozen=True)
class Rows:
    """Values in time order, one for each entry, from the first entry on."""

    values: np.ndarray
    is_placed: bool = False  # its labels say where it begins, so it may go on past the horizon
    number: int | None = None  # of the first row, if they are numbered

    def windows(self, own: Trajectory, steps: int) -> np.ndarray:
        """What each step sees. It has one row if the values last for one horizon alone."""
        count, needed = len(self.values), len(own) + (steps - 1) * own.shift
        if count == len(own) or (steps == 1 and count > len(own) and self.is_placed):
            return self.values[None, : len(own)]
        if steps == 1:
            raise ModelError(
                f"'{own.name}' takes {len(own)} value{'s' * (len(own) > 1)}, not {count}. Give one "
                "for each of its times in the model."
            )
        if count < needed:
            raise ModelError(
                f"To look {len(own)} values ahead at each of {steps} steps, the forecast "
                f"'{own.name}' needs {needed} values, not {count}. Take fewer steps, or give a "
                "longer series."
            )
        rolled = np.lib.stride_tricks.sliding_window_view(self.values[:needed], len(own))
        return rolled[:: own.shift]


def as_rows(own: Trajectory, series: Timed, *, has_clock: bool) -> Rows | None:
    """The series row by row, or None if its labels are times that a clock must place."""
    times, values = as_times(series.labels), series.values
    kind, model = kind_of(times), as_times(own.labels)
    if len(values) < 2 and (len(own) == 1 or not len(values)):
        return Rows(values)
    may_count = not series.is_dict and times.dtype.kind in "iu" and series.labels.name in _COUNTERS
    if may_count and (np.diff(times) == 1).all() and (has_clock or times[0] == 0):
        return _numbered(own, values, int(times[0]))
    if kind == "name" or (kind == kind_of(model) and not has_clock):
        return _named(own, list(model), list(times), series)
    if series.is_dict or kind == "date":
        return None
    if _goes_round(ticks(times)):
        if kind == kind_of(model) and times[0] != model[0] and model.isin(times).all():
            _warn_of_round(own, series.labels[0])
        return Rows(values)
    if may_count and not times.is_monotonic_increasing:
        warn(
            f"The index of '{own.name}' is out of order, and the values are sorted by it. If it "
            f"only numbers the rows, that is wrong. {_WAY_OUT}"
        )
    elif kind == "number" and _has_other_unit(own, times):
        warn(
            f"'{own.name}' has a value every {times[1] - times[0]:g}, but the model counts its "
            f"steps by 1. Each value is taken for one step. {_WAY_OUT}"
        )
        return Rows(values)
    return None


def _counts_by_one(own: Trajectory) -> bool:
    is_numeric = all(isinstance(label, Real) for label in own.labels)
    return is_numeric and bool((np.diff(own.labels) == 1).all())


def _numbered(own: Trajectory, values: np.ndarray, first: int) -> Rows:
    """pandas numbers rows from 0, which is no claim that the first belongs to period 0."""
    if len(values) == len(own):
        return Rows(values)
    if not _counts_by_one(own) or first == 0 != own.labels[0]:
        return Rows(values, number=first)
    early = int(own.labels[0] - first) if first <= own.labels[0] < first + len(values) else 0
    return Rows(values[early:], is_placed=True, number=first + early)


def _has_other_unit(own: Trajectory, times: pd.Index) -> bool:
    """Whether even steps, such as of 15 minutes, may each be one that the model merely counts."""
    gaps = np.diff(ticks(times))
    is_even = gaps.min() > 0 and np.allclose(gaps, gaps[0], SAME_TIME, 0)
    is_other = gaps[0] > 1 or (gaps[0] < 1 and len(times) == len(own))
    return _counts_by_one(own) and is_even and is_other


def _goes_round(times: np.ndarray) -> bool:
    """Whether they rise evenly but for a fall from the top to the bottom, as at midnight."""
    gaps = np.diff(times)
    falls = np.isclose(gaps, times.min() - times.max()) & (gaps < 0)
    rises = gaps[~falls]
    return bool(falls.any() and len(rises) and rises[0] > 0 and np.allclose(rises, rises[0]))


def _warn_of_round(own: Trajectory, first: SetMember) -> None:
    warn(
        f"'{own.name}' begins at {first} and comes round to the model's first time later. It is "
        f"taken to begin now. {_WAY_OUT}"
    )


def _named(
    own: Trajectory, wanted: list[SetMember], labels: list[SetMember], series: Timed
) -> Rows:
    values, missing = series.values, [label for label in wanted if label not in labels]
    if missing:
        is_foreign = len(missing) == len(wanted) and not series.is_dict
        if is_foreign or _overlaps(wanted, labels) or _overlaps(labels, wanted):
            return Rows(values)
        raise ModelError(
            f"'{own.name}' has no value for {listing(map(str, missing))}: its labels are "
            f"{listing(map(str, labels))}. Give one for each time in the model."
        )
    first = labels.index(wanted[0])
    if first and not series.is_dict and len(wanted) > 2:
        turned = labels[first:] + labels[:first]
        if turned[: len(wanted)] == wanted and (len(set(labels)) < len(labels) or turned == wanted):
            _warn_of_round(own, labels[0])
            return Rows(values)
    if labels[first : first + len(wanted)] == wanted:
        return Rows(values[first:], is_placed=True)
    if repeated := [label for label in wanted if labels.count(label) > 1]:
        raise ModelError(
            f"'{own.name}' has several values for {listing(map(str, repeated))}. Keep one."
        )
    # Names have no order of their own, so nothing is known of the time after the model's last.
    return Rows(values[[labels.index(label) for label in wanted]])


def _overlaps(earlier: Sequence[SetMember], later: Sequence[SetMember]) -> bool:
    """Whether one run of names goes on from within the other, as it does when time moves on."""
    first = earlier.index(later[0]) if later[0] in earlier else 0
    return first > 0 and earlier[first:] == later[: len(earlier) - first]
