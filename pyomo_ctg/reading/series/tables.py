"""Take a table, a dict or an array apart into series, each with its times if it has any."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from pyomo_ctg.errors import ModelError, listing, unmasked
from pyomo_ctg.naming import by_name, exact_name, find_names, is_frame, is_pandas
from pyomo_ctg.reading.series.clock import as_times, is_dated, kind_of, ticks
from pyomo_ctg.types import NamedValues, SetMember

if TYPE_CHECKING:
    import pandas as pd

_TIME = re.compile(r"[tk]|(?i:(time|timestamp|date|datetime|hour|period|step)s?)")
_COARSE = re.compile(r"(?i:(day|week|month|quarter|year)s?)")  # may as well describe a row


@dataclass(frozen=True)
class Timed:
    """Values with labels. A dict's keys are meant as times; an index may only number the rows."""

    labels: pd.Index
    values: np.ndarray
    is_dict: bool = False


def is_labelled(values: object) -> TypeGuard[pd.Series | pd.DataFrame | Mapping]:
    return is_pandas(values) or isinstance(values, Mapping)


def numbers(name: str, values: NamedValues) -> np.ndarray:
    """Floats, with NaN for whatever is missing."""
    try:
        if is_pandas(values):
            values = np.where(values.notna(), values.to_numpy(object), np.nan)
        if np.iscomplexobj(found := np.asarray(unmasked(values))):
            raise TypeError("complex")
        return found.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"'{name}' must be given as numbers, one for each time.") from error


def by_entry(values: NamedValues, entries: Sequence[str]) -> NamedValues:
    """Plain numbers if the labels are the names of these entries, such as 'price[0]'."""
    if is_labelled(values) and not is_frame(values):
        labels = [exact_name(key) for key, _ in values.items() if isinstance(key, str)]
        if labels and set(labels) == set(map(exact_name, entries)):
            return numbers(entries[0], by_name(values, entries, "forecast"))
    return values


def one_series(name: str, values: NamedValues, times: Sequence[SetMember]) -> Timed | np.ndarray:
    """``times`` are the model's, by which a column that holds them is known."""
    if is_frame(values):
        values = _column(name, by_time(values, [name], times))
    if is_pandas(values):
        return Timed(values.index, numbers(name, values))
    if isinstance(values, Mapping):
        import pandas as pd

        found = numbers(name, list(values.values()))
        if found.size != len(values):
            raise ModelError(f"'{name}' needs one number under each of its times, not several.")
        return Timed(pd.Index(list(values), tupleize_cols=False), found.ravel(), is_dict=True)
    return numbers(name, values).ravel()


def _column(name: str, table: pd.DataFrame) -> pd.Series:
    if places := find_names(list(table.columns), [name]):
        return table.iloc[:, places[0]]
    if 1 not in table.shape:
        raise ModelError(
            f"'{name}' is one series, but its table has the columns "
            f"{listing(map(str, table.columns))}. Pass one of them."
        )
    return table.iloc[:, 0] if table.shape[1] == 1 else table.iloc[0]


def by_time(table: pd.DataFrame, names: Sequence[str], times: Sequence[SetMember]) -> pd.DataFrame:
    """The table with its column of times as the index, if it has one besides those ``names``."""
    index = table.index
    if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return table
    dates: list[tuple[SetMember, pd.Index]] = []
    others: list[tuple[SetMember, pd.Index]] = []
    for label, column in table.items():
        if _is_time(label, column, times) and not any(find_names([label], [n]) for n in names):
            own = as_times(column)
            (dates if kind_of(own) == "date" else others).append((label, own))
    # A date that stands beside an hour repeats, and says less than the order of the rows.
    found = [pair for pair in dates if pair[1].is_unique] or [p for p in others if p[1].is_unique]
    if not found and len(dates + others) == 1:
        found = dates + others
    readings = {tuple(ticks(own)) for _, own in found if kind_of(own) == "date"}
    if len(readings) > 1 and is_dated(times[0]):
        raise ModelError(
            f"The table for {listing(names)} has times in each of "
            f"{listing(str(label) for label, _ in found)}. Choose one with set_index."
        )
    return table.set_index(found[0][0]) if found else table


def _is_time(label: SetMember, column: pd.Series, times: Sequence[SetMember]) -> bool:
    if _TIME.fullmatch(str(label)) or (_COARSE.fullmatch(str(label)) and column.is_unique):
        return column.nunique() > 1
    if column.dtype.kind in "iufb" or column.nunique() < 2:
        return False
    return kind_of(as_times(column)) == "date" or set(times[:-1]) <= set(column)


@dataclass(frozen=True)
class Members:
    """The series of a component that has further indices than time, such as a zone."""

    component: str
    names: Sequence[str]
    entries: Sequence[str]  # the names of the first one's, which show where time stands
    times: Sequence[SetMember]

    @property
    def _keys(self) -> list[str]:
        return [",".join(_indices(name)) for name in self.names]

    def places(self, labels: Collection[SetMember]) -> list[int] | None:
        """Where each member stands among the labels, by its name or by its index alone."""
        texts = [",".join(map(str, _flat(label))) for label in labels]
        return find_names(texts, self._keys) or find_names(texts, self.names)

    def split(self, values: NamedValues) -> list[NamedValues]:
        """The values of each member."""
        found = self._from_table(values) if is_frame(values) else self._from_keys(values)
        if found is not None:
            return found
        if is_labelled(values) and len(self.names) == 1:
            return [values]
        if is_labelled(values) and not _is_counted(values):
            raise ModelError(
                f"'{self.component}' needs values for each of {listing(self.names)}, but its "
                "labels do not name them all. Give a table with a column for each, or a dict."
            )
        if isinstance(values, list | tuple) and any(map(is_labelled, values)):
            return in_named_order(values, self.names, self.places)
        rows, count = numbers(self.component, values), len(self.names)
        if rows.ndim == 2 and rows.shape[1] == count != len(rows):
            rows = rows.T
        if rows.size % count or rows.shape[:-1] not in ((), (count,)):
            raise ModelError(
                f"'{self.component}' needs one row of values for each of {listing(self.names)}. "
                "Or give each of them by that name."
            )
        return list(rows.reshape(count, -1))

    def groups(self, table: pd.DataFrame) -> list[pd.DataFrame] | None:
        """The rows of each member, if a column or a level of the index says whose they are."""
        keys = [(own, table.index.get_level_values(own)) for own in range(table.index.nlevels)]
        columns = [(None, table[own]) for own in table if table[own].dtype.kind != "f"]
        for level, key in columns + (keys if len(keys) > 1 else []):
            labels = list(key.unique())
            is_exact = len(labels) == len(self.names) or key.dtype.kind == "O"
            if is_exact and len(labels) < len(table) and (places := self.places(labels)):
                rest = table.drop(columns=key.name) if level is None else table.droplevel(level)
                rows = [rest[np.asarray(key == labels[i])] for i in places]
                is_counted = rest.index.name is None and rest.index.dtype.kind == "i"
                return [
                    r.reset_index(drop=True) if is_counted and level is None else r for r in rows
                ]
        return None

    def _from_table(self, given: pd.DataFrame) -> list[NamedValues] | None:
        table = by_time(given, [self.component, *self.names], self.times)
        # Numbered members may also be found among numbered times, so the closer fit goes first.
        for own in sorted([table, table.T], key=lambda own: own.shape[1] != len(self.names)):
            if places := self.places(own.columns):
                return [own.iloc[:, i] for i in places]
        if table.index.nlevels > 1 and table.shape[1] == 1:
            return self._from_keys(table.iloc[:, 0])
        if (groups := self.groups(table)) is None:
            return None
        return [_column(self.component, group) for group in groups]

    def _from_keys(self, given: NamedValues) -> list[NamedValues] | None:
        if not is_labelled(given):
            return None
        keys, values = list(given.keys()), [value for _, value in given.items()]
        places = self.places(keys)
        is_by_time = all(is_labelled(own) and self.places(list(own.keys())) for own in values)
        if places and (len(keys) == len(places) or not is_by_time):
            return [values[i] for i in places]
        if keys and is_by_time:
            rows = [self.split(own) for own in values]
            return [dict(zip(keys, column)) for column in zip(*rows)]
        return self._from_tuples([*map(_flat, keys)], values, is_dict=not is_pandas(given))

    def _from_tuples(self, keys: list[tuple], values: list, *, is_dict: bool) -> list | None:
        """Time stands where the model has it, unless only the other end fits."""
        import pandas as pd

        member, fits = _indices(self.names[0]), []
        width = min(map(len, keys), default=0) - len(member)
        differing = (
            i for name in self.entries for i, a in enumerate(member) if _indices(name)[i] != a
        )
        own = min(differing, default=len(member))
        for start in dict.fromkeys([own, 0, len(member)] if width > 0 else []):
            groups = defaultdict(list)
            for key, value in zip(keys, values):
                time = key[start] if width == 1 else key[start : start + width]
                groups[key[:start] + key[start + width :]].append((time, value))
            if places := self.places(groups):
                fits.append((len(groups), [list(groups.values())[i] for i in places]))
        if not fits:
            return None
        chosen = min(fits, key=lambda fit: fit[0])[1]
        if is_dict:
            return [dict(pairs) for pairs in chosen]
        return [
            pd.Series(own, pd.Index(times, name="time", tupleize_cols=False))
            for times, own in (zip(*pairs) for pairs in chosen)
        ]


def in_named_order(
    parts: Sequence[NamedValues],
    names: Sequence[str],
    places: Callable[[list[SetMember]], list[int] | None] | None = None,
) -> list[NamedValues]:
    """A part for each name. They go by position, unless they are Series that bear those names."""
    if len(parts) != len(names):
        raise ModelError(
            f"The parameters need a part for each of {listing(names, 12)}, not {len(parts)} parts."
        )
    labels = [part.name if is_pandas(part) and part.ndim == 1 else None for part in parts]
    if places and (order := places(labels)):
        return [parts[i] for i in order]
    # Two of one name were worked out from the same column, so that name says nothing.
    owners = {
        found[0]: place for place, name in enumerate(names) if (found := find_names(labels, [name]))
    }
    if sorted(owners) != sorted(owners.values()):
        misplaced = (str(labels[i]) for i, place in owners.items() if i != place)
        raise ModelError(
            f"The Series {listing(misplaced)} is out of place, since the order is "
            f"{listing(names, 12)}. Pass a dict by those names."
        )
    source = {place: i for i, place in owners.items()}
    return [parts[source.get(place, place)] for place in range(len(names))]


def _is_counted(values: pd.Series | pd.DataFrame | Mapping) -> bool:
    return is_pandas(values) and all(list(axis) == list(range(len(axis))) for axis in values.axes)


def _flat(key: SetMember) -> tuple:
    return tuple(part for own in key for part in _flat(own)) if isinstance(key, tuple) else (key,)


def _indices(name: str) -> list[str]:
    return ",".join(re.findall(r"\[([^\]]*)\]", exact_name(name))).split(",")
