"""The errors and warnings of the package, and the checks that several parts share."""

from __future__ import annotations

import importlib
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

MOST_POINTS = 1_000_000  # states, samples or steps that one call may be asked to go through
_LONG_RUN = 6  # names
LONGEST_HORIZON = 100_000  # of a model that this package builds
_NESTED = (list, tuple, np.ma.MaskedArray)
_Given = TypeVar("_Given")


class ModelError(ValueError):
    """A model, an option or a file cannot be used as given."""


class SolveError(RuntimeError):
    """A solver returned no optimum."""


class UnboundedError(SolveError):
    """The objective can be improved without end."""


class TimeLimitError(SolveError):
    """The time ran out."""


class FeasibilityCut(NamedTuple):
    """How far the hard constraints are from holding, and the gradient of that in the state."""

    distance: float
    gradient: np.ndarray


class InfeasibleError(SolveError):
    """The hard constraints cannot all hold."""

    cut: FeasibilityCut | None = None

    @classmethod
    def naming(cls, names: str, distance: float, gradient: np.ndarray) -> InfeasibleError:
        error = cls(
            f"The problem is infeasible: the hard constraints {names} cannot all hold. Start from "
            "another state, relax them, or soften the limits by giving Problem a penalty."
        )
        error.cut = FeasibilityCut(distance, gradient)
        return error


class ModelWarning(UserWarning):
    """The work goes on, but the result may not be what was meant."""


def warn(message: str) -> None:
    """A ModelWarning that points at the user's line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Run "
            f'pip install "pyomo-ctg[{extra}]", or pip install ".[{extra}]" in a checkout.'
        ) from error


def briefly(names: Iterable[str]) -> list[str]:
    """The names, with each long run of one component's members as its first and its last."""
    found = []
    for _, members in itertools.groupby(names, lambda name: name.rpartition("[")[0] or name):
        run = list(members)
        found += [f"{run[0]} to {run[-1]}"] if len(run) > _LONG_RUN else run
    return found


def listing(names: Iterable[str], most: int = 6) -> str:
    """Distinct names, quoted, for a message."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(f"'{name}'" for name in distinct[:most])
    return shown if len(distinct) <= most else f"{shown} and {len(distinct) - most} more"


def count_text(count: int) -> str:
    """A count for a message. Python refuses to print a number of thousands of digits."""
    return str(count) if count < 10**15 else f"about 1e{round(math.log10(count))}"


def unmasked(values: _Given) -> _Given | np.ndarray | list:
    """With NaN for each masked value. NumPy would convert it to the number beneath the mask."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if isinstance(values, list | tuple) and any(isinstance(part, _NESTED) for part in values):
        return [unmasked(part) for part in values]
    return values


def finite_vector(values: object, names: Sequence[str], what: str) -> np.ndarray:
    """``values`` as one finite float for each of ``names``."""
    values = unmasked(values)
    try:
        if np.iscomplexobj(np.asarray(values)):
            raise TypeError("complex")
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be a sequence of numbers, not {values!r}.") from error
    if vector.ndim == 2 and 1 in vector.shape:
        vector = vector.ravel()
    if vector.shape != (len(names),):
        raise ValueError(
            f"The {what} must have length {len(names)} ({listing(names) or 'none declared'}), "
            f"but it has shape {vector.shape}."
        )
    for name, value in zip(names, vector):
        if not np.isfinite(value):
            raise ValueError(f"'{name}' is {value} in the {what}. NaN and infinity are refused.")
    return vector


def number_table(values: object, what: str, advice: str) -> np.ndarray:
    """A plain list is one column."""
    try:
        table = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The {what} is not a table of numbers ({error}). {advice}") from error
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.shape[1]:
        raise ModelError(f"The {what} has shape {table.shape}. {advice}")
    return table


def whole_number(value: object, name: str, least: int, most: float = np.inf) -> int:
    """``value`` as an int, checked against its range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ModelError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        allowed = f"at least {least}" if most == np.inf else f"between {least} and {most}"
        raise ModelError(f"{name} must be {allowed}, not {value}.")
    return int(value)


def one_of(value: object, name: str, choices: Sequence[str]) -> None:
    """Check an option against its choices."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.")
