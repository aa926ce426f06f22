"""The outcomes that one step may take."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.problem.keys import as_keys

_MOST_BOX_DIMENSIONS = 16


class Uncertainty:
    """The branches of a step.

    Parameters
    ----------
    members
        Mutable Params or fixed Vars of the model. They may add to or multiply variables.
    values
        One row per branch and one column per scalar member, with time left out.
    weights
        The probability of each branch. Equal by default.
    hold
        Past the robust horizon, keep the last branch's values instead of those in the model.
    """

    def __init__(self, members: Any, values: Any, weights: Any = None, *, hold: bool = False):
        self.members = as_keys(members)
        self.values = _table(values)
        self.weights = _probabilities(weights, len(self.values))
        self.hold = hold

    @classmethod
    def box(cls, members: Any, lower: Any, upper: Any, *, hold: bool = False) -> Uncertainty:
        """One equally likely branch at each vertex of a box. The last member varies fastest."""
        lower, upper = np.atleast_1d(lower).astype(float), np.atleast_1d(upper).astype(float)
        if lower.shape != upper.shape or lower.ndim != 1 or np.any(lower > upper):
            raise ModelError(
                f"A box needs one lower and one upper value per member, in that order, "
                f"but got {lower} and {upper}."
            )
        varying = int(np.sum(lower < upper))
        if varying > _MOST_BOX_DIMENSIONS:
            raise ModelError(
                f"This box has {2**varying:,} vertices, too many to branch on. "
                "Pass a sample of outcomes to Uncertainty instead."
            )
        sides = [sorted({low, high}) for low, high in zip(lower, upper)]
        return cls(members, list(itertools.product(*sides)), hold=hold)

    def __repr__(self) -> str:
        return "Uncertainty({} branches of {} values)".format(*self.values.shape)


def _table(values: Any) -> np.ndarray:
    advice = "Give one row per branch and one number per scalar member."
    try:
        table = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The values of an Uncertainty are not a table. {advice}") from error
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or not table.size:
        raise ModelError(f"The values of an Uncertainty have shape {table.shape}. {advice}")
    if not np.isfinite(table).all():
        raise ModelError(f"The values of an Uncertainty hold NaN or infinity. {advice}")
    return table


def _probabilities(weights: Any, count: int) -> np.ndarray:
    if weights is None:
        return np.full(count, 1.0 / count)
    given = np.array(weights, dtype=float)
    if given.shape != (count,):
        raise ModelError(f"There are {count} branches but {given.size} weights. Give one each.")
    if not np.all(given >= 0):
        raise ModelError(
            f"The weights {given.tolist()} are probabilities, so none may be negative or NaN."
        )
    if abs(given.sum() - 1) > 1e-6:
        raise ModelError(
            f"The weights must sum to 1, but sum to {given.sum():g}. Divide them by their sum."
        )
    return given / given.sum()
