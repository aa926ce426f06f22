"""Readings, moves and parameters as a plant gives them, of which any may be missing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.errors import ModelError, briefly, finite_vector, listing, warn
from pyomo_ctg.naming import exact_name, find_label, is_frame, is_pandas
from pyomo_ctg.reading.series.tables import is_labelled
from pyomo_ctg.types import NamedValues, SetMember

if TYPE_CHECKING:
    import pandas as pd

_KEPT_LABELS = 64  # sets of them, since matching takes far longer than a step


def _plain(given: NamedValues) -> NamedValues:
    """ScalarData as a dict, and one row of a table as a Series."""
    given = given.get_data() if hasattr(given, "get_data") else given
    return given.iloc[0] if is_frame(given) and len(given) == 1 else given


def _is_named(given: NamedValues) -> TypeGuard[pd.Series | pd.DataFrame | Mapping]:
    """A Series that only counts its entries is not."""
    if is_pandas(given) and not is_frame(given):
        return list(given.index) != list(range(len(given)))
    return is_labelled(given)


class PartialVector:
    """Reads one float for each name, with NaN for what is missing."""

    def __init__(self, names: Sequence[str], what: str) -> None:
        self._names, self._what = names, what
        self._places: dict[tuple[str, ...], list[int | None]] = {}

    def read(self, given: NamedValues | None) -> np.ndarray:
        found, given = np.full(len(self._names), np.nan), _plain(given)
        if given is None:
            return found
        if _is_named(given):
            labels, values = zip(*given.items()) if len(given) else ((), ())
            for place, value in zip(self._matched(labels), values):
                if place is not None:
                    found[place] = self._number(value)
            return found
        values = tuple(given if isinstance(given, list | tuple) else np.ma.asarray(given).ravel())
        if len(values) != len(found):
            raise ValueError(
                f"The {self._what} must have length {len(found)} ({listing(self._names)}), not "
                f"{len(values)}. Give NaN for a value that is missing, or give the rest by name."
            )
        return np.array([self._number(value) for value in values])

    def _number(self, value: object) -> float:
        if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
            return np.nan
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise ValueError(
                f"The {self._what} must be numbers, or NaN for a missing one, not {value!r}."
            ) from None

    def _matched(self, labels: Sequence[SetMember]) -> list[int | None]:
        if (key := tuple(map(str, labels))) not in self._places:
            places = [find_label(label, self._names) for label in labels]
            self._check(key, places)
            if len(self._places) == _KEPT_LABELS:
                self._places.clear()
            self._places[key] = places
        return self._places[key]

    def _check(self, labels: Sequence[str], places: list[int | None]) -> None:
        """A misspelt name must not pass for a sensor that is out of service."""
        if twice := [name for i, name in enumerate(self._names) if places.count(i) > 1]:
            raise ModelError(f"There are several values for {listing(twice)}. Keep one.")
        unknown = listing(label for label, place in zip(labels, places) if place is None)
        absent = listing(name for i, name in enumerate(self._names) if i not in places)
        if unknown and absent:
            message = (
                f"In the {self._what}, {unknown} is not known and {absent} is absent. Use the "
                f"names {listing(self._names, 12)}, with NaN for a value that is missing."
            )
            if set(places) == {None}:
                raise ModelError(message)
            warn(message)


class PartialParameters:
    """Sets those parameters that are given, of the ones that a loop does not keep itself."""

    def __init__(self, reader: Parameters, names: Sequence[str]) -> None:
        self._kept = [name for name in reader.names if name not in names]
        self._reader = reader.only([n for n, own in reader.entries.items() if own[0] in names])
        self._names = list(names)
        self._plans: dict[tuple[str, ...], tuple[list[list[int]], Parameters]] = {}

    def update(self, values: np.ndarray, given: NamedValues | None) -> None:
        reader = self._reader
        given = {} if given is None else given if reader.forecasts else _plain(given)
        if not _is_named(given) or (reader.forecasts and not _has_names(given)):
            values[:] = given if _is_finite_like(given, values) else reader.vector(given)
            return
        groups, named = self._plan(list(given.keys()), is_table=is_frame(given))
        if named.forecasts:
            values[sorted({i for group in groups for i in group})] = named.vector(given)
            return
        for group, (_, value) in zip(groups, given.items()):
            if len(group) == 1 and isinstance(value, float) and abs(value) < np.inf:
                values[group[0]] = value
            elif group:
                values[group] = finite_vector(value, [self._names[i] for i in group], "parameters")

    def _plan(
        self, labels: list[SetMember], *, is_table: bool
    ) -> tuple[list[list[int]], Parameters]:
        """The places that each label sets, and the reader for those."""
        if (key := tuple(map(str, labels))) not in self._plans:
            groups = [self._places(label, is_table=is_table) for label in labels]
            names = {self._names[i] for group in groups for i in group}
            named = self._reader.only([n for n, e in self._reader.entries.items() if e[0] in names])
            if still := [name for name in self._reader.forecasts if name not in named.forecasts]:
                warn(
                    f"The forecast {listing(still)} is not given, so it stands still. Pass its "
                    "next values in every call."
                )
            if len(self._plans) == _KEPT_LABELS:
                self._plans.clear()
            self._plans[key] = groups, named
        return self._plans[key]

    def _places(self, label: SetMember, *, is_table: bool) -> list[int]:
        """Of one parameter, or of all members of a component. A table may have other columns."""
        names, reader = self._names + self._kept, self._reader
        parts = [*reader.entries, *self._kept]
        if (place := find_label(label, parts)) is not None and place < len(reader.entries):
            return [names.index(name) for name in reader.entries[parts[place]]]
        if (place := find_label(label, names)) is not None:
            found = [place]
        else:
            families = list(dict.fromkeys(name.partition("[")[0] for name in names))
            own = find_label(exact_name(label), families)
            found = [
                i
                for i, n in enumerate(names)
                if own is not None and n.partition("[")[0] == families[own]
            ]
        if found and found[-1] < len(self._names):
            return found
        if is_table:
            return []
        cause = "the loop keeps it, and takes moves as applied=" if found else "it is not known"
        raise ModelError(
            f"'{label}' cannot be set as a parameter: {cause}. A call may set "
            f"{listing(briefly(self._names), 12) or 'none'}."
        )


def _is_finite_like(given: NamedValues, values: np.ndarray) -> bool:
    """Then it needs no reading, which takes longer than a small step."""
    if type(given) is not np.ndarray or given.shape != values.shape or given.dtype != values.dtype:
        return False
    return bool(abs(given @ given) < np.inf)


def _has_names(given: pd.Series | pd.DataFrame | Mapping) -> bool:
    """And not just the times of a single forecast."""
    labels = list(given.keys())
    return not labels or any(isinstance(k, str) or hasattr(k, "ctype") for k in labels)
