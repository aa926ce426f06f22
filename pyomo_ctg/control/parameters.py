"""The parameters of a call or of a closed loop, from the forms in which users hold them."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.errors import ModelError, briefly, finite_vector, listing
from pyomo_ctg.multistage.loop import Trajectory
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.naming import exact_name, find_names, is_frame, is_pandas, loose_name
from pyomo_ctg.reading.series.horizon import Horizon, Windows
from pyomo_ctg.reading.series.tables import (
    Members,
    by_entry,
    by_time,
    in_named_order,
    is_labelled,
    numbers,
    one_series,
)
from pyomo_ctg.types import NamedValues, SetMember

if TYPE_CHECKING:
    import pandas as pd


class Parameters:
    """Plain parameters and the series of forecasts, which are its parts, in the vector's order."""

    def __init__(
        self,
        entries: Mapping[str, Sequence[str]],
        forecasts: Sequence[Trajectory],
        times: Sequence[SetMember],
    ) -> None:
        self.entries = entries  # the names of each part's values
        self.names = [name for own in entries.values() for name in own]
        self.forecasts = {own.name: own for own in forecasts}
        self.horizon, self._times = Horizon(times, forecasts), times

    @classmethod
    def of(
        cls, problem: StagedModel, *, with_biases: bool = False, with_disturbance: bool = True
    ) -> Parameters:
        left_out, loop = () if with_biases else problem.bias_names, problem.loop
        left_out += () if with_disturbance else problem.disturbance.names
        names = [name for name in problem.parameter_names if name not in left_out]
        parts: list[tuple[str, Sequence[str]]] = [(name, [name]) for name in names]
        for own in reversed(loop.forecasts):
            parts[own.entries] = [(own.name, names[own.entries])]
        # A period is known by its own label, not by the one before it.
        times = problem.times[1:] if loop.is_opened else problem.times
        if len(times) == 1 and not isinstance(problem.times[0], str | tuple):
            times = times[0], times[0] + (times[0] - problem.times[0])
        return cls(dict(parts), loop.forecasts, times)

    def joined(self, other: Parameters, names: Collection[str]) -> Parameters:
        """With these parts of another problem after its own."""
        entries = {**self.entries, **{name: other.entries[name] for name in names}}
        further = [own for name, own in other.forecasts.items() if name in names]
        return Parameters(entries, [*self.forecasts.values(), *further], self._times)

    def only(self, names: Collection[str]) -> Parameters:
        """With these parts alone."""
        entries = {name: own for name, own in self.entries.items() if name in names}
        forecasts = [own for name, own in self.forecasts.items() if name in names]
        return Parameters(entries, forecasts, self._times)

    def words_for(self, name: str) -> list[str]:
        """The names under which a part may be given."""
        return [name, self.forecasts[name].component] if name in self.forecasts else [name]

    def current(self, name: str) -> int:
        """Which of a part's values is the first step's."""
        return self.forecasts[name].current if name in self.forecasts else 0

    def split(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([len(own) for own in self.entries.values()], dtype=int)
        return dict(zip(self.entries, np.split(vectors, ends, axis=-1)))

    def vector(self, given: NamedValues) -> np.ndarray:
        """One float for each name."""
        if (parts := self.parts(given)) is None:
            return as_vector(given, self.names, "parameter vector")
        found = self._windows(parts, 1).values
        joined = np.concatenate([found[name][0] for name in self.entries])
        return finite_vector(joined, self.names, "parameter vector")

    def windows(self, given: NamedValues, steps: int) -> Windows:
        """For each part, a row for each step; or a single row if it stays as it is."""
        if (parts := self.parts(given)) is None:
            return Windows(self.split(self.vector(given)[None]))
        found = self._windows(parts, steps)
        for name, rows in found.values.items():
            for step in np.flatnonzero(~np.isfinite(rows).all(axis=1))[:1]:
                finite_vector(rows[step], self.entries[name], f"parameters of step {step}")
        return found

    def _windows(self, parts: Mapping[str, NamedValues], steps: int) -> Windows:
        series = {
            name: one_series(name, by_entry(parts[name], self.entries[name]), own.labels)
            for name, own in self.forecasts.items()
        }
        found = self.horizon.windows(series, steps)
        for name in (name for name in self.entries if name not in series):
            values = numbers(name, parts[name]).ravel()
            if is_pandas(parts[name]):  # a column of a table
                values = np.unique(values)
            if len(values) != 1:
                raise ModelError(
                    f"'{name}' takes 1 value, not {len(values)}. For one that changes over the "
                    "horizon, list it as a Forecast."
                )
            found.values[name] = values[None]
        return found

    @functools.cached_property
    def _members(self) -> dict[str, Members]:
        """Of each component whose series have a further index."""
        series = defaultdict(list)
        for name, own in self.forecasts.items():
            if name != own.component:
                series[own.component].append(name)
        return {
            component: Members(component, own, self.entries[own[0]], self.forecasts[own[0]].labels)
            for component, own in series.items()
        }

    @functools.cached_property
    def components(self) -> list[str]:
        """The names of the parts, with one for all series of a forecast."""
        owners = {name: own.component for name, own in self.forecasts.items()}
        return list(dict.fromkeys(owners.get(name, name) for name in self.entries))

    def parts(self, given: NamedValues) -> dict[str, NamedValues] | None:
        """What was given for each part, or None if the values go entry by entry."""
        if not self.forecasts:
            return None
        if isinstance(given, list | tuple) and any(map(_is_part, given)):
            names = list(self.entries) if len(given) == len(self.entries) else self.components
            return self._by_name(dict(zip(names, in_named_order(given, names))))
        if not is_labelled(given):
            return None
        named = self._columns(given) if is_frame(given) else given
        if isinstance(named, Mapping) and (found := self._by_name(named)):
            return found
        labels = list(given.keys())
        if self.are_entries(labels):
            return None
        if len(self.components) == 1 and (self._members or _is_one_series(given)):
            return self._by_name({self.components[0]: given})
        if len(labels) == len(self.names) and not _has_text(labels):
            return None
        raise ModelError(
            f"The parameters need values under the names {listing(briefly(self.entries), 12)}, "
            f"but have {listing(map(str, labels))}. Give a series or a number under each name."
        )

    def are_entries(self, labels: Sequence[SetMember]) -> bool:
        """Whether they name single values, as 'price[0]' does. A bare time names a row."""
        words = [loose_name(name.rpartition(".")[2]) for name in self.components]
        is_named = any(word in loose_name(label) for label in labels for word in words)
        return is_named and find_names(labels, self.names) is not None

    def _columns(self, table: pd.DataFrame) -> dict[SetMember, NamedValues]:
        labels = next(iter(self.forecasts.values())).labels
        table = by_time(table, [*self.entries, *self.components], labels)
        if not table.columns.is_unique:
            twice = table.columns[table.columns.duplicated()]
            if repeated := [n for n in self.entries if find_names(list(twice.unique()), [n])]:
                raise ModelError(
                    f"The table has several columns for {listing(repeated)}. Keep one."
                )
            table = table.drop(columns=twice)
        found = {label: table[label] for label in table.columns.unique(0)}
        for members in self._members.values():
            places = find_names(list(found), [members.component])
            if places and table.columns.nlevels == 1 and (groups := members.groups(table)):
                # In a long table, what all members share stands in the rows of each.
                label = list(found)[places[0]]
                shared = {
                    key: groups[0][key]
                    for key in groups[0]
                    if all(group[key].equals(groups[0][key]) for group in groups)
                }
                found |= shared | {label: dict(zip(members.names, (g[label] for g in groups)))}
        return found

    def _by_name(self, given: Mapping[SetMember, NamedValues]) -> dict[str, NamedValues] | None:
        found = dict(given)
        for component, members in self._members.items():
            key = next((key for key in given if exact_name(key) == component), None)
            if key is None and (places := find_names(list(given), [component])):
                key = list(given)[places[0]]
            if key is not None:
                found.update(zip(members.names, members.split(found.pop(key))))
        if all(name in found for name in self.entries):
            return found
        values, places = list(found.values()), find_names(list(found), list(self.entries))
        return None if places is None else {n: values[i] for n, i in zip(self.entries, places)}


def _is_part(values: object) -> bool:
    return isinstance(values, list | tuple | range | Mapping) or bool(getattr(values, "ndim", 0))


def _has_text(labels: Sequence[SetMember]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _is_one_series(given: pd.Series | pd.DataFrame | Mapping) -> bool:
    """And not one that goes by another name."""
    if is_frame(given):
        return not _has_text(list(given.columns))
    return is_pandas(given) or not any(_is_part(values) for _, values in given.items())
