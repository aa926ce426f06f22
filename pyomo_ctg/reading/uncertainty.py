"""The outcomes that one step may take."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.errors import ModelError, listing, unmasked
from pyomo_ctg.naming import arrange, by_name, exact_name, is_frame, is_pandas, split_labels
from pyomo_ctg.reading.keys import as_keys
from pyomo_ctg.types import Keys, NamedValues, SetMember

_MOST_BOX_DIMENSIONS = 16
_SUMS_TO_ONE = 1e-6  # so that thirds may be written with six digits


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

    Raises
    ------
    ModelError
        If the values are not a finite table, or the weights are not probabilities.

    Examples
    --------
    >>> ctg.Uncertainty([m.inflow], [0.1, 0.2, 0.3], weights=[0.25, 0.5, 0.25])
    Uncertainty(3 branches of 1 values)
    """

    def __init__(
        self,
        members: Keys,
        values: NamedValues,
        weights: NamedValues | None = None,
        *,
        hold: bool = False,
    ):
        self.members = as_keys(members)
        is_column = is_pandas(values) and values.ndim == 1
        labels, plain = (None, values) if is_column else split_labels(values)
        self._labels: list[SetMember] | None = labels
        self.values = _table(plain)
        self.weights = _probabilities(_in_order(weights, values, self.values), len(self.values))
        self.hold = hold

    def table_for(self, names: Sequence[str]) -> np.ndarray:
        """The values with one column for each of these scalars. Labelled columns go by name.

        :meta private:
        """
        table = self.values
        if self._labels is not None and not len(self._labels) == len(names) == 1:
            table = table[:, arrange(self._labels, names, "Uncertainty")]
        if table.shape[1] != len(names):
            raise ModelError(
                f"The Uncertainty has {table.shape[1]} columns but its members have "
                f"{len(names)} scalars ({listing(names, 20)}). Give one column to each, with time "
                "left out. For values that differ by step, pass a list with one Uncertainty each."
            )
        return table

    @classmethod
    def box(
        cls, members: Keys, lower: NamedValues, upper: NamedValues, *, hold: bool = False
    ) -> Uncertainty:
        """One equally likely branch at each vertex of a box. The last member varies fastest.

        Parameters
        ----------
        members, hold
            As for the class.
        lower, upper
            One value for each scalar member. A member whose two are equal does not branch.

        Returns
        -------
        Uncertainty

        Raises
        ------
        ModelError
            If a lower value is above its upper one, or more than 16 members vary.

        Examples
        --------
        >>> ctg.Uncertainty.box([m.inflow], lower=[0.1], upper=[0.3]).values.tolist()
        [[0.1], [0.3]]
        """
        labels = split_labels(lower)[0] or split_labels(upper)[0]
        if labels is not None:
            names = [exact_name(label) for label in labels]
            lower, upper = (by_name(side, names, "box") for side in (lower, upper))
        lower, upper = (np.array(unmasked(side), float, ndmin=1) for side in (lower, upper))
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
        box = cls(members, list(itertools.product(*sides)), hold=hold)
        box._labels = labels
        return box

    def __repr__(self) -> str:
        return "Uncertainty({} branches of {} values)".format(*self.values.shape)


def _table(values: NamedValues) -> np.ndarray:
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


def _in_order(
    weights: NamedValues | None, values: NamedValues, table: np.ndarray
) -> NamedValues | None:
    """Labelled weights in the order of the branches, by the rows' labels or by their values."""
    if weights is None:
        return None
    if is_frame(weights) and weights.shape[1] == 1:
        weights = weights.iloc[:, 0]
    labels, plain = split_labels(weights)
    if labels is None or len(labels) != len(table):
        return plain
    counted = list(range(len(table)))
    rows = list(values.index) if is_pandas(values) else None
    outcomes = [row[0] if len(row) == 1 else tuple(row) for row in table.tolist()]
    for keys in (
        rows,
        None if labels == counted and is_pandas(weights) else outcomes,
        counted,
    ):
        if keys is not None and keys == labels:
            return plain
        if keys is not None and set(keys) == set(labels) and len(set(keys)) == len(keys):
            return np.asarray(plain)[[labels.index(key) for key in keys]]
    if rows is None or rows == counted:
        return plain  # the branches have no names to match
    raise ModelError(
        f"The weights are labelled {listing(map(str, labels))}, but the branches "
        f"{listing(map(str, rows))}. Give both the same labels, or pass the weights as a list."
    )


def _probabilities(weights: NamedValues | None, count: int) -> np.ndarray:
    if weights is None:
        return np.full(count, 1.0 / count)
    given = np.array(weights, dtype=float)
    if given.shape != (count,):
        raise ModelError(f"There are {count} branches but {given.size} weights. Give one each.")
    if not np.all(given >= 0):
        raise ModelError(
            f"The weights {given.tolist()} are probabilities, so none may be negative or NaN."
        )
    if abs(given.sum() - 1) > _SUMS_TO_ONE:
        raise ModelError(
            f"The weights must sum to 1, but sum to {given.sum():g}. Divide them by their sum."
        )
    return given / given.sum()
