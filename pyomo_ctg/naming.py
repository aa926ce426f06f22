"""Match the labels of a dict or a pandas object to the names in a model."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ctg.errors import ModelError, listing, unmasked
from pyomo_ctg.types import Keys, NamedValues, SetMember

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import TimeSeriesData

_WILDCARDS = ("*", "**", ":")


def exact_name(key: Keys) -> str:
    """A key's name with any wildcard for time left out, so that 'x[*,1]' matches 'x[1]'."""
    if hasattr(key, "parent_component") or hasattr(key, "wildcard_keys"):
        from pyomo.environ import ComponentUID

        key = ComponentUID(key.referent if getattr(key, "is_reference", bool)() else key)

    def without_time(match: re.Match[str]) -> str:
        kept = [part for part in match[1].split(",") if part not in _WILDCARDS]
        return f"[{','.join(kept)}]" if kept else ""

    return re.sub(r"\[([^\]]*)\]", without_time, re.sub(r"['\" ]", "", str(key)))


def loose_name(key: Keys) -> str:
    """A name without letter case and punctuation, so that 'X_1' matches 'x[1]'."""
    return re.sub(r"[^\w-]|_", "", exact_name(key)).casefold()


# From the strictest. The last two take 'T' for 'fs.tank.T', and 'A' for 'c[A]'.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    loose_name,
    lambda name: loose_name(name.rpartition(".")[2]),
    lambda name: loose_name(name.partition("[")[2]),
)


def find_names(labels: Sequence[SetMember], names: Sequence[str]) -> list[int] | None:
    """Where each name stands among the labels, or None if one is missing or stands twice."""
    exact, loose = [*map(exact_name, labels)], [*map(loose_name, labels)]
    attempts = [(exact, [*map(exact_name, names)])]
    attempts += [(loose, [*map(spell, names)]) for spell in _SPELLINGS]
    for given, wanted in attempts:
        if len(set(wanted)) == len(wanted) and all(given.count(name) == 1 for name in wanted):
            return [given.index(name) for name in wanted]
    return None


def find_label(label: SetMember, names: Sequence[str]) -> int | None:
    """Where the one name stands that a label means, or None if there is no such name."""
    attempts = [(exact_name(label), exact_name), *((loose_name(label), s) for s in _SPELLINGS)]
    for given, spell in attempts:
        if len(found := [i for i, name in enumerate(names) if spell(name) == given]) == 1:
            return found[0]
    return None


def arrange(labels: Sequence[SetMember], names: Sequence[str], what: str) -> list[int]:
    """The positions to take, in the order of ``names``. Rising numbers only count the entries."""
    is_numbered = all(isinstance(label, Real) for label in labels)
    found = find_names(labels, names)
    if found is not None and (not is_numbered or len(labels) == len(names)):
        return found
    if is_numbered and list(labels) == sorted(labels):
        return list(range(len(labels)))
    given = [*map(loose_name, labels)]
    if repeated := [name for name in names if given.count(loose_name(name)) > 1]:
        raise ModelError(f"The {what} has several values for {listing(repeated)}. Keep one.")
    missing = [name for name in names if loose_name(name) not in given]
    raise ModelError(
        f"The {what} has no value for {listing(missing)}: its labels are "
        f"{listing(map(str, labels))}. Give one for each name, or pass plain numbers in the order "
        f"{listing(names, 12)}."
    )


def column_order(
    labels: Sequence[SetMember] | None, width: int, names: Sequence[str], what: str
) -> list[int]:
    """As ``arrange``, but a table may lack labels, and a single column may have any."""
    if labels is None or len(labels) == len(names) == 1:
        return list(range(width))
    return arrange(labels, names, what)


def is_frame(values: object) -> TypeGuard[pd.DataFrame]:
    """Told by its attributes, since pandas is slow to import."""
    return hasattr(values, "columns")


def is_pandas(values: object) -> TypeGuard[pd.Series | pd.DataFrame]:
    return hasattr(values, "iloc")


def is_time_series(values: object) -> TypeGuard[TimeSeriesData]:
    return hasattr(values, "get_time_points")


def split_labels(values: NamedValues) -> tuple[list[SetMember] | None, ArrayLike]:
    """The labels of a vector's entries or of a table's columns, and the values without them."""
    if is_frame(values):
        return list(values.columns), values.to_numpy()
    if is_pandas(values):
        return list(values.index), values.to_numpy()
    if isinstance(values, Mapping):
        columns = [unmasked(column) for column in values.values()]
        if len({np.shape(column) for column in columns}) > 1:
            squeezed = (np.ravel(own)[0] if np.size(own) == 1 else own for own in columns)
            return list(values), np.fromiter(squeezed, object)
        return list(values), np.array(columns, dtype=object).T
    if isinstance(values, list | tuple) and values and _all_labelled(values):
        labels = split_labels(values[0])[0] or []
        names = [*map(exact_name, labels)]
        return labels, np.array([by_name(row, names, "row") for row in values], dtype=object)
    return None, unmasked(values)


def _all_labelled(rows: Iterable[object]) -> bool:
    return all(isinstance(row, Mapping) or is_pandas(row) for row in rows)


def by_name(values: NamedValues, names: Sequence[str], what: str) -> ArrayLike:
    """``values`` with its entries, or its columns, in the order of ``names`` if it has labels."""
    if is_time_series(values):
        raise ModelError(f"The {what} is a time series. Pick one time with get_data_at_time.")
    if (get_data := getattr(values, "get_data", None)) is not None:
        values = get_data()
    labels, plain = split_labels(_upright(values, names) if is_frame(values) else values)
    return plain if labels is None else np.asarray(plain)[..., arrange(labels, names, what)]


def _upright(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame | pd.Series:
    """A table whose names may be in its index, with the names as its labels."""
    if find_names(list(frame.columns), names) is not None:
        return frame
    if frame.shape[1] == 1 < len(names):
        return frame.iloc[:, 0]
    if all(level is None for level in frame.index.names):
        return frame
    inner = frame.reset_index(allow_duplicates=True)
    return frame if find_names(list(inner.columns), names) is None else inner


def square_by_name(matrix: NamedValues, names: Sequence[str], what: str) -> NamedValues:
    """A matrix with its rows and columns in the order of ``names``, if it has labels."""
    return _arranged_square(matrix, names, what) if is_frame(matrix) else matrix


def _arranged_square(matrix: pd.DataFrame, names: Sequence[str], what: str) -> np.ndarray:
    names = names[: len(matrix.columns)]
    columns = arrange(list(matrix.columns), names, what)
    is_counted = list(matrix.index) == list(range(len(matrix)))
    rows = columns if is_counted else arrange(list(matrix.index), names, what)
    return matrix.to_numpy()[np.ix_(rows, columns)]
