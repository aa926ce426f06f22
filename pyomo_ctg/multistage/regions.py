"""Boxes of states, inputs and parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ctg.errors import ModelError
from pyomo_ctg.naming import by_name, find_names, is_frame
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd

_SIDES = (("lower", "upper"), ("min", "max"), ("low", "high"), ("lb", "ub"))


@dataclass(frozen=True)
class Box:
    """Lower and upper values, one pair per name. A side may be infinite."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def given(cls, pair: NamedValues, names: Sequence[str], option: str) -> Box:
        """From ``(lower, upper)``, or from a dict or a table with a pair for each name."""
        sides = _sides(pair, names, option)
        try:
            lower, upper = (
                np.broadcast_to(np.array(side, dtype=float), len(names)).copy() for side in sides
            )
            if any(np.shape(side) not in ((), (len(names),)) for side in sides):
                raise ValueError("a single value in a list is not spread")
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{option} must be (lower, upper), each with {len(names)} numbers, for "
                f"{', '.join(names)}."
            ) from error
        for name, low, high in zip(names, lower, upper):
            if not low <= high:
                raise ModelError(
                    f"{option} runs from {low:g} to {high:g} for '{name}'. Swap the two ends."
                )
        return cls(tuple(names), lower, upper)

    def part(self, names: Sequence[str]) -> Box:
        place = {name: i for i, name in enumerate(self.names)}
        own = [place[name] for name in names]
        return Box(tuple(names), self.lower[own], self.upper[own])

    def __add__(self, other: Box) -> Box:
        return Box(self.names + other.names, *map(np.append, self, other))

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.lower, self.upper))


def _sides(pair: NamedValues, names: Sequence[str], option: str) -> list[ArrayLike]:
    if is_frame(pair):
        pair = _two_rows(pair, names)
    if is_frame(pair) or isinstance(pair, Mapping):
        return list(np.asarray(by_name(pair, names, option)))
    return [by_name(side, names, option) for side in pair] if isinstance(pair, Iterable) else []


def _two_rows(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    table = table if find_names(list(table.index), names) is None else table.T
    rows = next(filter(None, (find_names(list(table.index), side) for side in _SIDES)), None)
    return table if rows is None else table.iloc[rows]
