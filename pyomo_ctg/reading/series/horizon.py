"""Lay the horizon on series that carry their own times, step after step."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.multistage.loop import Trajectory
from pyomo_ctg.reading.series.clock import (
    SAME_TIME,
    Clock,
    as_times,
    is_dated,
    kind_of,
    like,
    model_clock,
    ticks,
)
from pyomo_ctg.reading.series.rows import Rows, as_rows
from pyomo_ctg.reading.series.tables import Timed
from pyomo_ctg.types import SetMember

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Windows:
    """What each step sees of each forecast. One that stands still has a single row."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    times: Sequence[SetMember] | None = None  # of the steps, if dated series have set them


class Horizon:
    """``times`` are those of the steps, and ``forecasts`` have their entries' own."""

    def __init__(self, times: Sequence[SetMember], forecasts: Sequence[Trajectory]) -> None:
        self._times, self._forecasts = times, {own.name: own for own in forecasts}

    @functools.cached_property
    def _clock(self) -> Clock | None:
        further = dict.fromkeys(label for own in self._forecasts.values() for label in own.labels)
        return model_clock(self._times, list(further))

    def step_times(self, steps: int) -> Sequence[SetMember] | np.ndarray:
        """When each step of a closed loop begins. Past the last of some names, they are counted."""
        first, times = self._times[0], list(self._times)
        if all(isinstance(time, Real) for time in times) and times == sorted(times):
            return first + np.arange(steps) * (times[1] - first)
        if is_dated(first) and (clock := self._clock) is not None:
            start, stride = as_times([first])[0], self._counts(clock, times[:2])[1]
            return like(first, clock.after(start, stride * np.arange(steps)))
        return times[:steps] if steps <= len(times) else np.arange(steps)

    def windows(self, given: Mapping[str, Timed | np.ndarray], steps: int) -> Windows:
        found, numbered = Windows(), {}
        timed: dict[str, dict[str, Timed]] = defaultdict(dict)
        for name, series in given.items():
            own = self._forecasts[name]
            if not isinstance(series, Timed):
                rows = Rows(series)
            elif (read := as_rows(own, series, has_clock=self._clock is not None)) is not None:
                rows = read
            else:
                series = self._sorted(name, series)
                timed[kind_of(series.labels)][name] = series
                continue
            found.values[name] = rows.windows(own, steps)
            if rows.number is not None:
                numbered[name] = rows.number
            if len(found.values[name]) > 1:
                self._warn_if_uneven(own, found.values[name])
        self._warn_if_apart(numbered)
        for group in timed.values():
            self._lay(group, steps, found)
        return found

    def _counts(self, clock: Clock, labels: Sequence[SetMember]) -> np.ndarray:
        """Of the clock's steps, from the model's first time."""
        numbers = ticks(as_times([self._times[0], *labels]))
        first, *counts = np.interp(numbers, ticks(clock.times), clock.counts)
        return np.array(counts) - first

    def _warn_if_uneven(self, own: Trajectory, windows: np.ndarray) -> None:
        if self._clock is not None and len(own) > own.shift and np.ptp(windows):
            counts = self._counts(self._clock, own.labels)
            strides = counts[own.shift :] - counts[: -own.shift]
            if not np.allclose(strides, strides[0], SAME_TIME, 0):
                warn(
                    f"The times of '{own.name}' are uneven, and its values have none. They move on "
                    "by entry, so a value stands for different times at different steps. Pass a "
                    "dict by time, or a Series with times as its index."
                )

    def _warn_if_apart(self, firsts: Mapping[str, int]) -> None:
        if len(set(firsts.values())) > 1:
            labels = [self._forecasts[name].labels[0] for name in firsts]
            if list(firsts.values()) != labels:
                warn(
                    f"The rows of {listing(firsts)} are numbered from {list(firsts.values())}. "
                    "Each is read from its first row. Pass dicts to have them read by time, or "
                    "lists to have them read in their order."
                )

    def _sorted(self, name: str, series: Timed) -> Timed:
        """In time order, with each time once."""
        times = as_times(series.labels)
        if times.hasnans:
            raise ModelError(f"'{name}' has a row without a time. Drop it, or give it its time.")
        order = np.argsort(ticks(times), kind="stable")
        times, values = times[order], series.values[order]
        is_again = times.duplicated()
        # Without a zone, the hour that comes twice in autumn cannot be told from a repeated row.
        is_naive = kind_of(times) == "date" and times.tz is None and not is_dated(self._times[0])
        for i in np.flatnonzero(is_again):
            if is_naive or not np.array_equal(values[i], values[i - 1], equal_nan=True):
                other = ", or give the times their zone if the clocks go back then" * is_naive
                raise ModelError(f"'{name}' has several values for {times[i]}. Keep one{other}.")
        return Timed(times[~is_again], values[~is_again])

    def _lay(self, group: Mapping[str, Timed], steps: int, found: Windows) -> None:
        """Series with one kind of time begin together, at a time that all of them have."""
        _check_zones(group)
        clocks = [Clock.of(series.labels) for series in group.values() if len(series.labels) > 1]
        if not clocks:
            for name, series in group.items():
                found.values[name] = Rows(series.values).windows(self._forecasts[name], steps)
            return
        clock = min(clocks, key=lambda own: np.diff(ticks(own.times)).min())
        model = self._clock
        if is_shared := model is not None and kind_of(model.times) == kind_of(clock.times):
            clock = model = model.beside(clock)
        counts, stride = self._entries(model, list(group))
        if not is_shared:
            # The model does not say how long a step is, so the series do. Nor does it say which
            # row goes with an entry at the end of a step, so a table's first row serves all.
            unit = min(_gap(own, stride) for own in counts.values())
            are_level = len({series.labels[0] for series in group.values()}) == 1
            counts = {name: (own - are_level * own.min()) / unit for name, own in counts.items()}
            stride /= unit
        start = max(
            clock.after(series.labels[0], -counts[name].min(keepdims=True))[0]
            for name, series in group.items()
        )
        start = self._start(group, start) if is_shared else start
        for name, series in group.items():
            rolls = steps if len(series.values) > len(counts[name]) else 1
            wanted = counts[name] + stride * np.arange(rolls)[:, None]
            gap = _gap(counts[name], stride)
            found.values[name] = _values_at(name, series, clock, start, wanted, gap)
        if is_shared and is_dated(self._times[0]):
            found.times = like(self._times[0], clock.after(start, stride * np.arange(steps)))

    def _entries(
        self, clock: Clock | None, names: list[str]
    ) -> tuple[dict[str, np.ndarray], float]:
        """When each forecast's entries are and how long a step is, in steps of the clock."""
        own = [self._forecasts[name] for name in names]
        if clock is None:
            return {f.name: np.arange(len(f)) / f.shift for f in own}, 1.0
        stride = self._counts(clock, self._times[:2])[1]
        return {f.name: self._counts(clock, f.labels) for f in own}, stride

    def _start(self, group: Mapping[str, Timed], first: SetMember) -> SetMember:
        """The model's own first time if the series go on through it, and else their ``first``."""
        own = as_times(self._times[:1])[0]
        zone, model_zone = getattr(first, "tz", None), getattr(own, "tz", None)
        are_apart = (zone is None) != (model_zone is None)
        if are_apart:
            own = own.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        if first >= own or any(series.labels[-1] < own for series in group.values()):
            return first
        if any(len(s.values) <= len(self._forecasts[name]) for name, s in group.items()):
            warn(
                f"{listing(group)} begins at {first}, before the model's {own}, and lasts only one "
                "horizon, so it is read from its first row. If it is meant for the model's times, "
                "give those. Otherwise pass a list."
            )
            return first
        if are_apart:
            raise ModelError(
                f"The times of {listing(group)} have {'a' if zone else 'no'} time zone, unlike the "
                "model's, so it is not known at which row the model begins. Give both a zone with "
                "tz_localize, or let the series begin at that row."
            )
        return own


def _gap(counts: np.ndarray, stride: float) -> float:
    """The shortest time for which an entry holds."""
    return np.diff(np.sort(counts)).min() if len(counts) > 1 else stride


def _check_zones(group: Mapping[str, Timed]) -> None:
    zoned = [name for name, series in group.items() if getattr(series.labels, "tz", None)]
    if naive := [name for name in group if zoned and name not in zoned]:
        raise ModelError(
            f"The times of {listing(zoned)} have a time zone and those of {listing(naive)} have "
            "none, so they cannot be matched. Give them theirs with tz_localize."
        )


def _values_at(
    name: str, series: Timed, clock: Clock, start: SetMember, counts: np.ndarray, gap: float
) -> np.ndarray:
    """So many of the clock's steps after ``start``. Each value holds for a ``gap`` of them."""
    distinct, places = np.unique(counts.round(6), return_inverse=True)
    times = clock.after(start, distinct)
    wanted, is_known = ticks(times), ~np.isnan(series.values)
    length = (ticks(clock.after(start, distinct + gap)) - wanted).min()
    # Each row belongs to the wanted time at or before it.
    known, values = ticks(series.labels)[is_known] + SAME_TIME * length, series.values[is_known]
    owners = np.searchsorted(wanted, known, side="right") - 1
    delays = np.where(owners < 0, np.inf, known - wanted[owners])
    found, is_exact = np.full(len(wanted), np.nan), delays <= 2 * SAME_TIME * length
    found[owners[is_exact]] = values[is_exact]
    for i in np.flatnonzero(np.isnan(found))[:1]:
        raise ModelError(_lack(name, series.labels, times, i))
    for i in np.flatnonzero((delays < length) & (values != found[owners]))[:1]:
        raise ModelError(
            f"'{name}' has shorter steps than the model, and changes within the one that begins at "
            f"{times[owners[i]]}. Give one value for each step, as resample(...).mean() does."
        )
    return found[places].reshape(counts.shape)


def _lack(name: str, known: pd.Index, wanted: pd.Index, i: int) -> str:
    time = wanted[i].tz_convert(known.tz) if getattr(known, "tz", None) else wanted[i]
    if time > known[-1]:
        return (
            f"'{name}' ends at {known[-1]}, but is needed from {wanted[0]} to {wanted[-1]}. Give "
            "a longer series, or in a simulation take fewer steps."
        )
    cause = (
        "it is NaN there" if time in known else "it has a gap there, or other steps than the model"
    )
    return (
        f"'{name}' has no value for {str(time).removesuffix('.0')}: {cause}. Fill it in, as with "
        "resample or interpolate, or pass a list to have the values read in their order."
    )
