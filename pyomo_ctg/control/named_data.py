"""States and moves by name, to and from the data classes of ``pyomo.contrib.mpc``."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import finite_vector, listing
from pyomo_ctg.problem.problem import Problem


def as_vector(values: Any, names: Sequence[str], what: str) -> np.ndarray:
    """One float per name, from a sequence, a mapping, a pandas Series or ScalarData."""
    if hasattr(values, "get_time_points"):
        raise ValueError(f"The {what} is a time series. Pick one time with get_data_at_time.")
    if hasattr(values, "get_data"):
        values = values.get_data()
    elif hasattr(values, "iloc") and values.ndim == 1 and values.index.inferred_type == "string":
        values = values.to_dict()
    if isinstance(values, Mapping):
        found = {_series(key): value for key, value in values.items()}
        missing = [name for name in names if _series(name) not in found]
        if missing:
            raise ValueError(
                f"The {what} has no value for {listing(missing)}. Give one for each name."
            )
        values = [found[_series(name)] for name in names]
    return finite_vector(values, names, what)


def _series(key: Any) -> str:
    """A key's name with the wildcard for time left out, so that 'x[*,1]' matches 'x[1]'."""
    if not isinstance(key, str | pyo.ComponentUID):
        key = pyo.ComponentUID(key.referent if getattr(key, "is_reference", bool)() else key)

    def without_time(match: re.Match) -> str:
        kept = [part for part in match[1].split(",") if part not in ("*", "**", ":")]
        return f"[{','.join(kept)}]" if kept else ""

    return re.sub(r"\[([^\]]*)\]", without_time, re.sub(r"['\" ]", "", str(key)))


def to_scalar_data(problem: Problem, move: Any) -> Any:
    """A move as ScalarData, ready for ``DynamicModelInterface.load_data``."""
    from pyomo.contrib.mpc import ScalarData

    values = finite_vector(move, problem.input_names, "move").tolist()
    return ScalarData({problem._keys[name]: v for name, v in zip(problem.input_names, values)})


def to_time_series(problem: Problem, trajectory: Any) -> Any:
    """The states and inputs of a table from :func:`simulate` as TimeSeriesData."""
    from pyomo.contrib.mpc import TimeSeriesData

    names = problem.state_names + problem.input_names
    data = {problem._keys[name]: trajectory[name].tolist() for name in names}
    return TimeSeriesData(data, trajectory.index.tolist())
