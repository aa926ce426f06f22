"""A parameter that is a whole trajectory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ctg.errors import ModelError
from pyomo_ctg.reading.indexing import Indexing
from pyomo_ctg.types import Component, Keys


class Forecast:
    """Data over time that changes between calls, to list in a Problem's ``parameters``.

    It may be a setpoint, a disturbance, a bound or a price. The controller takes one value for each
    entry of the component, in time order. A component with further indices gives the whole
    trajectory of one member, and then that of the next.

    Parameters
    ----------
    component
        A mutable Param or a fixed Var that is indexed by time, or a slice of one.
    lower, upper
        The range in which its values will lie, which is where the cost-to-go is learned. Each is
        one number, or one for each entry.

    Raises
    ------
    ModelError
        If the range is not finite, or its ends are swapped.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.t, m.k = pyo.RangeSet(0, 3), pyo.RangeSet(0, 2)
    >>> m.price = pyo.Param(m.k, initialize=0.3, mutable=True)
    >>> m.stock, m.buy = pyo.Var(m.t, bounds=(0, 5)), pyo.Var(m.k, bounds=(0, 3))
    >>> m.use = pyo.Constraint(m.k, rule=lambda m, k: m.stock[k + 1] == m.stock[k] + m.buy[k] - 1)
    >>> m.bill = pyo.Objective(expr=sum(m.price[k] * m.buy[k] for k in m.k))
    >>> tariff = ctg.Forecast(m.price, 0.1, 0.6)
    >>> store = ctg.Problem(m, m.t, [m.stock], [m.buy], parameters=[tariff])
    >>> buyer = ctg.Controller(ctg.one_step_model(store, ctg.learn(store)))
    >>> buyer([0.0], {"price": [0.2, 0.5, 0.1]}).round(2)
    array([2.])
    """

    def __init__(self, component: Keys, lower: ArrayLike, upper: ArrayLike) -> None:
        self.component = component
        try:
            self.lower, self.upper = np.broadcast_arrays(
                *(np.array(s, float) for s in (lower, upper))
            )
            is_valid = np.isfinite([self.lower, self.upper]).all() and np.all(
                self.lower <= self.upper
            )
        except (TypeError, ValueError):
            is_valid = np.False_
        if not is_valid:
            raise ModelError(
                f"The Forecast of '{component}' needs a finite range with lower at most upper, not "
                f"{lower!r} to {upper!r}. Give the least and the most that it will be."
            )

    def __repr__(self) -> str:
        return f"Forecast({self.component}, {self.lower}, {self.upper})"


@dataclass(frozen=True)
class Listed:
    """Scalars among the parameters."""

    members: list[Component]
    ranges: np.ndarray | None = None  # if they are a forecast: the lower ends, and the upper


def listed_series(
    forecast: Forecast, members: Sequence[Component], indexing: Indexing
) -> list[Listed]:
    """Each series of a forecast, with the range of each of its entries."""
    series, found = _in_time_order(forecast, members, indexing), []
    ranges = np.broadcast_to([forecast.lower.ravel(), forecast.upper.ravel()], (2, len(members)))
    for own in series.values():
        found.append(Listed(own, ranges[:, : len(own)]))
        ranges = ranges[:, len(own) :]
    return found


def _in_time_order(
    forecast: Forecast, members: Sequence[Component], indexing: Indexing
) -> dict[str, list[Component]]:
    """The entries of each of its series. Those past the horizon come last."""
    if forecast.lower.size not in (1, len(members)):
        raise ModelError(
            f"The Forecast of '{forecast.component}' has {len(members)} entries, but its range has "
            f"{forecast.lower.size}. Give one number for each end, or one for each entry."
        )
    found = defaultdict(list)
    for member in members:
        if indexing.family(member) not in indexing.places:
            raise ModelError(
                f"The Forecast '{member.parent_component().name}' has no index that is clearly "
                "time. Index it by the set that you pass as time, or list it as a plain parameter."
            )
        found[indexing.series_of(member)].append(member)

    def time_of(member: Component) -> float:
        time, label = (
            indexing.time_of(member),
            indexing.label(member, indexing.places[indexing.family(member)]),
        )
        first = indexing.timeline.labels[indexing.timeline.points[0]]
        is_early = isinstance(label, Real) and isinstance(first, Real) and label < first
        return time if time is not None else -np.inf if is_early else np.inf

    return {series: sorted(own, key=time_of) for series, own in found.items()}
