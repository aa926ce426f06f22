"""The arguments of many steps, from the forms in which users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.errors import briefly, listing
from pyomo_ctg.naming import by_name, find_names, is_frame, is_pandas
from pyomo_ctg.reading.series.tables import is_labelled
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd


def argument_rows(
    state_names: Sequence[str],
    reader: Parameters,
    states: NamedValues,
    parameters: NamedValues | None,
) -> np.ndarray:
    """One row of floats for each state, with its parameters after it."""
    names = reader.names
    x = _table(states, state_names, "states")
    if parameters is None and names:
        raise ValueError(
            f"The parameters {listing(briefly(names))} need values. Call batch(states, parameters)."
        )
    p = np.zeros(0) if parameters is None else _parameters(reader, parameters, len(x))
    if p.ndim == 2 and len(p) not in (1, len(x)):
        raise ValueError(
            f"There are {len(x)} states but {len(p)} rows of parameters. Give a row for each "
            "state, or one set for all."
        )
    return np.ascontiguousarray(np.hstack([x, np.broadcast_to(p, (len(x), len(names)))]))


def refuse_a_column_or_a_row(parameters: NamedValues | None, states: int) -> None:
    """For a problem with one parameter besides its biases, whose flat list could be either."""
    is_flat = isinstance(parameters, list | tuple | np.ndarray) and all(
        map(np.isscalar, parameters)
    )
    if is_flat and np.size(np.array(parameters)) == states:
        raise ValueError(
            f"The {states} parameters could be one for each state, or one set with its biases. "
            "Give a row for each state, or give them by name."
        )


def _parameters(reader: Parameters, given: NamedValues, count: int) -> np.ndarray:
    """What one call would take serves every state. Anything else has a row for each."""
    names = reader.names
    if not reader.forecasts:
        is_single = len(names) != 1 and np.ndim(by_name(given, names, "parameters")) < 2
        if is_pandas(given) and not is_frame(given):
            is_single |= find_names(list(given.index), names) is not None
        return reader.vector(given) if is_single else _table(given, names, "parameters")
    if isinstance(given, list | tuple) and not given:
        return np.zeros((0, len(names)))
    try:
        return reader.vector(given)
    except ValueError:
        if (rows := _by_state(reader, given, count)) is None:
            if not _is_flat_table(reader, given):
                raise
            return _table(given, names, "parameters")
    return np.array([reader.vector(row) for row in rows])


def _by_state(reader: Parameters, given: NamedValues, count: int) -> list[NamedValues] | None:
    """What each state's call would take, where forecasts are given whole."""
    is_sole = len(reader.components) == 1
    if isinstance(given, list | tuple):
        is_call = (
            is_frame(row)
            or (is_labelled(row) and (is_sole or any(isinstance(k, str) for k in row.keys())))  # noqa: SIM118
            for row in given
        )
        return list(given) if all(is_call) else None
    if is_frame(given) and is_sole and len(given) == count:
        is_by_time = not any(isinstance(label, str) for label in given.columns)
        return _rows(given) if is_by_time else None
    if not isinstance(given, Mapping):
        return None
    own = {key: _rows(part) for key, part in given.items() if _has_rows(part, count)}
    return [{**given, **dict(zip(own, parts))} for parts in zip(*own.values())] or None


def _has_rows(part: NamedValues, count: int) -> bool:
    if isinstance(part, list | tuple):
        return len(part) == count and all(is_labelled(row) or np.ndim(row) for row in part)
    shape: tuple[int, ...] = getattr(part, "shape", ())
    return len(shape) > 1 and shape[0] == count


def _rows(part: pd.DataFrame | np.ndarray | Sequence) -> list[NamedValues]:
    return [row for _, row in part.iterrows()] if is_frame(part) else list(part)


def _is_flat_table(reader: Parameters, given: NamedValues) -> bool:
    """Whether it has a column for each entry of the parameter vector."""
    if is_frame(given):
        columns = list(given.columns)
        return reader.are_entries(columns) or columns == list(range(len(columns)))
    if isinstance(given, Mapping):
        return reader.are_entries(list(given))
    if isinstance(given, list | tuple) and any(map(is_labelled, given)):
        return False
    return np.ndim(np.array(given, dtype=object)) == 2


def _table(values: NamedValues, names: Sequence[str], what: str) -> np.ndarray:
    if is_pandas(values) and not is_frame(values) and len(names) == 1:
        values = values.to_numpy()  # a column, whose index only counts the rows
    plain = by_name(values, names, what)
    try:
        if np.iscomplexobj(plain):
            raise TypeError("complex")
        table = np.array(plain, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must be a table of numbers, with rows of one length."
        ) from error
    if table.ndim < 2 and (len(names) == 1 or table.size == 0):
        table = table.reshape(table.size, len(names))
    if table.ndim != 2 or table.shape[1] != len(names):
        raise ValueError(
            f"The {what} need a row for each case and a column for each of "
            f"{listing(briefly(names)) or 'no names'}, but have the shape {table.shape}."
        )
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        raise ValueError(
            f"'{names[column]}' is {table[row, column]} in row {row} of the {what}. NaN and "
            "infinity are refused."
        )
    return table
