"""Labels as times, and the rule by which one time follows another."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.types import SetMember

if TYPE_CHECKING:
    import pandas as pd

SAME_TIME = 1e-3  # of a step: pyomo.dae rounds its points
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")  # JSON has only text for keys


def as_times(labels: Iterable[SetMember]) -> pd.Index:
    """As timestamps, durations or numbers, if they all are such. Otherwise they are names."""
    import pandas as pd

    if not isinstance(labels, pd.Index) or labels.dtype.kind == "O":
        labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if kind_of(labels) != "name":
        return labels
    texts = [str(label) for label in labels]
    if all(map(_NUMBER.fullmatch, texts)):
        return pd.Index(pd.to_numeric(texts))
    if all(map(_TIME_OF_DAY.fullmatch, texts)):
        return pd.to_timedelta([text + ":00" * (text.count(":") == 1) for text in texts])
    stamps = []
    with contextlib.suppress(ValueError):  # such as the financial year 2026-27
        stamps = [*map(pd.Timestamp, labels)] if all(map(_DATE.fullmatch, texts)) else []
    zones = {str(stamp.tz) for stamp in stamps}
    if len(zones) > 1 and "None" in zones:
        raise ModelError(
            f"Of the times from {texts[0]} to {texts[-1]}, some have a time zone and some have "
            "none. Give them all one."
        )
    return pd.to_datetime(stamps, utc=len(zones) > 1) if stamps else labels


def kind_of(times: pd.Index) -> str:
    kind = times.dtype.kind
    return "number" if kind in "iuf" else {"M": "date", "m": "duration"}.get(kind, "name")


def is_dated(label: SetMember) -> bool:
    """Whether it is a date, a period or a duration; told without importing pandas."""
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(label, kinds) or hasattr(label, "to_timestamp")


def like(label: SetMember, times: pd.Index) -> Sequence[SetMember]:
    """The times in the type of a model's label."""
    if hasattr(label, "to_timestamp"):
        return times.tz_localize(None).to_period(label.freq)
    if getattr(label, "tzinfo", None) and times.tz:
        return times.tz_convert(label.tzinfo)
    return times.date if type(label) is datetime.date else times


def ticks(times: pd.Index) -> np.ndarray:
    """As plain numbers, which agree between time zones."""
    return times.to_numpy(float) if kind_of(times) == "number" else 1.0 * times.as_unit("us").asi8


@dataclass(frozen=True)
class Clock:
    """Counts time in its shortest step: a number, a duration, or so many of a calendar's rule."""

    times: pd.Index
    counts: np.ndarray  # of each of those, from the first
    step: float | pd.Timedelta
    rule: pd.DateOffset | None = None

    @classmethod
    def of(cls, times: pd.Index, rule: pd.DateOffset | None = None) -> Clock:
        """For at least two rising times. ``rule`` is tried before the usual ones."""
        import pandas as pd

        for own in _rules(times, rule) if kind_of(times) == "date" else ():
            places = pd.date_range(times[0], times[-1], freq=own).get_indexer(times)
            if (places >= 0).all():
                step = int(np.diff(places).min())
                return cls(times, places / step, step, own)
        gaps = np.diff(numbers := ticks(times))
        least = gaps.min()
        length = least if kind_of(times) == "number" else pd.Timedelta(microseconds=least)
        return cls(times, (numbers - numbers[0]) / least, length)

    @property
    def is_even(self) -> bool:
        return np.allclose(np.diff(self.counts), 1, 0, SAME_TIME)

    def after(self, start: SetMember, counts: np.ndarray) -> pd.Index:
        """The times so many steps after ``start``."""
        import pandas as pd

        if self.rule is None:
            return start + pd.Index(counts, dtype=float) * self.step
        start, found = self.rule.rollforward(start), []
        for whole, part in zip(*np.divmod(np.round(counts * self.step, 6), 1)):
            time = start + self.rule * int(whole)
            found.append(time + part * (time + self.rule - time) if part else time)
        return pd.DatetimeIndex(found)

    def beside(self, other: Clock) -> Clock:
        """With the calendar of a series where that says more, as of weekends after a short week."""
        import pandas as pd

        if isinstance(other.rule, pd.offsets.BusinessDay) and self.rule and self.step == 1:
            return Clock.of(self.times, other.rule) if self.rule not in _months() else self
        if self.rule in _months() and other.rule in _months():  # by its first day or by its last
            return Clock(self.times, self.counts, self.step, other.rule)
        return self


def model_clock(times: Sequence[SetMember], further: Iterable[SetMember] = ()) -> Clock | None:
    """Of a model's steps and some ``further`` labels. None unless they are rising times."""
    if len(times) < 2:
        return None
    own = as_times(times)
    if kind_of(own) == "name" or not own.is_monotonic_increasing:
        return model_clock(times[:-1], further) if _is_named(times[-1:], times[:-1]) else None

    def with_further(labels: Sequence[SetMember]) -> pd.Index:
        return as_times([*labels, *further]).unique()

    if kind_of(whole := with_further(times)) == "name":
        return None
    clock = Clock.of(whole.sort_values())
    if clock.is_even or len(times) < 3:
        return clock
    # The reading may have added the last time, with no regard to the calendar.
    shorter = Clock.of(with_further(times[:-1]).sort_values())
    return shorter if shorter.is_even else clock


def _is_named(last: Sequence[SetMember], rest: Sequence[SetMember]) -> bool:
    """The reading calls an end that it adds by a name, where it cannot work out the time."""
    return len(rest) > 1 and isinstance(last[0], str) and not isinstance(rest[-1], str)


def _months() -> list[pd.DateOffset]:
    from pandas import DateOffset, offsets

    return [offsets.MonthEnd(), DateOffset(months=1), offsets.BMonthEnd(), offsets.BMonthBegin()]


def _rules(times: pd.DatetimeIndex, first: pd.DateOffset | None) -> Iterator[pd.DateOffset]:
    """Those that the times may follow. A calendar's day has 23 or 25 hours when clocks change."""
    import pandas as pd
    from pandas import offsets

    stated = first or times.freq
    skipping = offsets.BusinessDay | offsets.BusinessHour
    if isinstance(stated, skipping | offsets.SemiMonthBegin | offsets.SemiMonthEnd):
        yield stated.base
    if len(set(times.time)) > 1:
        return
    yield from _months()
    days = times.day_of_week
    if np.any((days[:-1] == 4) & ((times[1:] - times[:-1]).round("D").days == 3)):
        yield offsets.BusinessDay()  # a Monday follows a Friday
    yield pd.DateOffset(days=1)
