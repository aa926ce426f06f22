"""The parameters that a controller and its plant get at each step of a closed loop."""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.memory import Memory
from pyomo_ctg.control.pairing import Pairing
from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.control.partial_data import PartialParameters
from pyomo_ctg.errors import listing, warn
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.naming import find_names, is_time_series
from pyomo_ctg.reading.series.clock import is_dated
from pyomo_ctg.reading.series.horizon import Windows
from pyomo_ctg.reading.series.tables import is_labelled, numbers
from pyomo_ctg.types import NamedValues, SetMember

if TYPE_CHECKING:
    from pyomo.contrib.mpc import TimeSeriesData

Schedule = Callable[[int, list[np.ndarray]], NamedValues]  # from the step and the earlier moves
Parts = dict[str, np.ndarray]

_SAME_TIME = 1e-9  # so that rounding does not put a step just before its data


class Feed:
    """Forecasts roll on, earlier values move back, and the rest stays, unless a schedule sets all.

    The plant gets the controller's value of a parameter that both have. Any other is its own, or
    is given by name. For a Feedback, ``settings`` names those that it does not keep itself, and
    whatever its call would take is enough. A loop that follows the horizon from a ``first_step`` on
    keeps its forecasts, which are for the whole horizon.
    """

    def __init__(
        self,
        own: StagedModel,
        plant: StagedModel,
        pairing: Pairing,
        given: NamedValues | TimeSeriesData | Schedule | None,
        steps: int,
        settings: Sequence[str] | None = None,
        *,
        first_step: int | None = None,
    ) -> None:
        self._own, self._plant = (
            Parameters.of(one, with_disturbance=False) for one in (own, plant)
        )
        self._pairing, self._given = pairing, given
        self._sources = _sources(self._own, self._plant, is_renamed=pairing.is_renamed)
        self._is_scheduled = callable(given) or is_time_series(given)
        self.times: Sequence[SetMember] | np.ndarray = self._plant.horizon.step_times(
            (first_step or 0) + steps
        )[first_step:]
        steps = steps if first_step is None else 1

        first, theirs = _in_model(self._own, own), _in_model(self._plant, plant)
        first |= {s: theirs[n] for n, s in self._sources.items() if len(theirs[n]) == len(first[s])}
        self._windows = Windows({name: values[None] for name, values in first.items()})
        listed = (
            None if settings is None else [name for name in settings if name in self._own.names]
        )
        self._settings = None if listed is None else _Settings(self._own, listed, first)
        if given is not None and not self._is_scheduled:
            given = self._completed(given, first)
            self._windows = self._reader(given).windows(given, steps)
            if self._windows.times is not None and first_step is None:
                self.times = self._windows.times
        first = {name: rows[0] for name, rows in self._windows.values.items()}
        self._memory = Memory(own, _joined(self._own, first))
        self.plant_memory = Memory(plant, self._for_plant(first, theirs))
        if steps > 1 and not self._is_scheduled:
            self._warn_of_still_forecasts()

    def at(self, step: int, moves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The controller's parameters, and the plant's."""
        parts = self._own.split(self._memory.parameters())
        theirs = self._plant.split(self.plant_memory.parameters())
        if self._is_scheduled:
            given = self._completed(self._scheduled(step, moves), parts)
            reader = self._reader(given)
            parts = reader.split(reader.vector(given))
        else:
            parts |= {n: rows[step] for n, rows in self._windows.values.items() if len(rows) > 1}
        return _joined(self._own, parts), self._for_plant(parts, theirs)

    def record(self, values: Mapping[Symbol, float]) -> None:
        """Go on to the next step, after the plant has taken this one."""
        self.plant_memory.record(values)
        self._memory.record(self._pairing.for_controller(values))

    def columns(self) -> dict[str, int]:
        """What a table shows of both vectors, end to end: of a forecast, the step's value."""
        found, offset = {}, 0
        for reader, hidden in ((self._own, {}), (self._plant, self._sources)):
            for name, entries in reader.entries.items():
                if name not in hidden:
                    found[name] = offset + reader.current(name)
                offset += len(entries)
        return found

    def _completed(self, given: NamedValues, parts: Parts) -> NamedValues:
        return given if self._settings is None else self._settings.completed(given, parts)

    def _reader(self, given: NamedValues) -> Parameters:
        """Also for those of the plant's own parameters that are named."""
        labels = list(given.keys()) if is_labelled(given) else []
        further = [
            name
            for name in self._plant.entries
            if name not in self._sources
            and any(find_names(labels, [word]) for word in self._plant.words_for(name))
        ]
        if not self._own.names and not labels:
            further = list(self._plant.entries)
        return self._own.joined(self._plant, further) if further else self._own

    def _for_plant(self, parts: Parts, theirs: Parts) -> np.ndarray:
        found = {}
        for name, kept in theirs.items():
            source = self._sources.get(name, name)
            if (values := parts.get(source)) is None:
                values = kept
            # A plant takes only its first step, so it need not look as far as the controller.
            places = np.arange(len(kept))
            if name in self._sources:
                places += self._own.current(source) - self._plant.current(name)
            found[name] = values.take(places, mode="clip")
        return _joined(self._plant, found)

    def _scheduled(self, step: int, moves: list[np.ndarray]) -> NamedValues:
        """In TimeSeriesData a value holds until the next, also at a forecast's own times."""
        series = self._given
        if callable(series):
            return series(step, moves)
        assert is_time_series(series)
        known, now = series.get_time_points(), self.times[step]

        def held(time: SetMember) -> int:
            late = time if is_dated(time) else time + _SAME_TIME
            return max(bisect.bisect_right(known, late) - 1, 0)

        reader = self._reader(series.get_data())
        if not reader.forecasts:
            return series.get_data_at_time(known[held(now)]).get_data()
        times = {n: np.add(own.labels, now - self.times[0]) for n, own in reader.forecasts.items()}
        parts = reader.parts(series.get_data()) or {}
        return {
            name: numbers(name, parts[name])[[held(time) for time in times.get(name, [now])]]
            for name in reader.entries
        }

    def _warn_of_still_forecasts(self) -> None:
        rolled = {name for name, rows in self._windows.values.items() if len(rows) > 1}
        further = (name for name in self._plant.forecasts if name not in self._sources)
        if still := [name for name in (*self._own.forecasts, *further) if name not in rolled]:
            warn(
                f"The forecast {listing(still)} is no longer than the horizon, so it stands still: "
                "every step sees the same values. Pass a longer series, by name, as parameters=."
            )


class _Settings:
    def __init__(self, reader: Parameters, names: Sequence[str], first: Parts) -> None:
        self._reader, self._partial = reader, PartialParameters(reader, names)
        self._is_set = np.isin(reader.names, names)
        self._values = _joined(reader, first)[self._is_set]

    def completed(self, given: NamedValues, parts: Parts) -> NamedValues:
        """With the earlier values that ``parts`` has now. Other forms are left to the reader."""
        whole = _joined(self._reader, parts)
        if not self._reader.forecasts:
            with contextlib.suppress(ValueError):
                self._partial.update(self._values, given)
                whole[self._is_set] = self._values
                return whole
        if isinstance(given, Mapping):
            kept = {
                n: v for n, v, is_set in zip(self._reader.names, whole, self._is_set) if not is_set
            }
            return {n: v for n, v in kept.items() if not find_names(list(given), [n])} | dict(given)
        return given


def _sources(own: Parameters, plant: Parameters, *, is_renamed: bool) -> dict[str, str]:
    """For each part of the plant's that the controller has too, its name there."""
    names, theirs = list(own.entries), list(plant.entries)
    found = {name: name for name in theirs if name in own.entries}
    for name in (name for name in theirs if name not in found):
        rest = [other for other in names if other not in found.values()]
        if places := find_names(rest, [name]):
            found[name] = rest[places[0]]
    ours = [name for name in names if name not in found.values()]
    others = [name for name in theirs if name not in found]
    if is_renamed and [len(own.entries[n]) for n in ours] == [
        len(plant.entries[n]) for n in others
    ]:
        return found | dict(zip(others, ours))
    return found


def _in_model(reader: Parameters, problem: StagedModel) -> Parts:
    return reader.split(problem.start()[len(problem.state_names) :])


def _joined(reader: Parameters, parts: Parts) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(parts[name] for name in reader.entries)])
