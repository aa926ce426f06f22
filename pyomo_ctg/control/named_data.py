"""States and moves by name, to and from the data classes of ``pyomo.contrib.mpc``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import finite_vector
from pyomo_ctg.naming import by_name, exact_name
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.reading.series.tables import is_labelled
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import ScalarData, TimeSeriesData


def as_vector(values: object, names: Sequence[str], what: str) -> np.ndarray:
    """One float per name, from a sequence, a mapping, a pandas Series or ScalarData."""
    return finite_vector(by_name(values, names, what), names, what)


def holds_any(values: object, names: Sequence[str], length: int) -> bool:
    """Whether a vector, or each row of a table, has one of these names or else this length."""
    if is_labelled(values):
        labels = [exact_name(label) for label in values.keys()]  # noqa: SIM118  # also a Series
        return not set(labels).isdisjoint(names) or labels == [*map(str, range(length))]
    values = np.atleast_1d(values) if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple | np.ndarray) or not len(values):
        return False
    is_table = all(is_labelled(row) or np.ndim(row) for row in values[:2])
    return holds_any(values[0], names, length) if is_table else len(values) == length


def to_scalar_data(problem: Problem, move: NamedValues) -> ScalarData:
    """Name a move as ``pyomo.contrib.mpc`` does.

    Parameters
    ----------
    problem
        The one that the move is for.
    move
        One value for each input.

    Returns
    -------
    pyomo.contrib.mpc.ScalarData
        It is ready for ``DynamicModelInterface.load_data``.

    Raises
    ------
    ValueError
        If the move has the wrong length.

    Examples
    --------
    >>> ctg.to_scalar_data(problem, [0.2]).get_data()
    {drain[*]: 0.2}
    """
    from pyomo.contrib.mpc import ScalarData

    values = as_vector(move, problem.input_names, "move").tolist()
    return ScalarData(
        {problem.staged.keys[name]: v for name, v in zip(problem.input_names, values)}
    )


def to_time_series(problem: Problem, trajectory: pd.DataFrame) -> TimeSeriesData:
    """Name the states and inputs of a closed loop as ``pyomo.contrib.mpc`` does.

    Parameters
    ----------
    problem
        The one that was simulated.
    trajectory
        A table from :func:`simulate`.

    Returns
    -------
    pyomo.contrib.mpc.TimeSeriesData

    Examples
    --------
    >>> ctg.to_time_series(problem, ctg.simulate(controller, steps=3)).get_time_points()
    [0, 1, 2]
    """
    from pyomo.contrib.mpc import TimeSeriesData

    names = problem.state_names + problem.input_names
    data = {problem.staged.keys[name]: trajectory[name].tolist() for name in names}
    return TimeSeriesData(data, trajectory.index.tolist())
