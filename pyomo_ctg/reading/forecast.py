"""A parameter that is a whole trajectory."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.loop import Trajectory
from pyomo_ctg.reading.indexing import Indexing
from pyomo_ctg.reading.series.horizon import Horizon
from pyomo_ctg.reading.series.tables import Members, by_entry, is_labelled, numbers, one_series
from pyomo_ctg.types import Component, Keys, NamedValues


class Forecast:
    """Data over time that changes between calls, to list in a Problem's ``parameters``.

    It may be a setpoint, a disturbance, a bound or a price. The controller takes one value for each
    entry of the component, in time order. A component with further indices gives the whole
    trajectory of one member, and then that of the next. A Series, a table or a dict is matched to
    the model's times and names instead.

    Parameters
    ----------
    component
        A mutable Param or a fixed Var that is indexed by time, or a slice of one.
    lower, upper
        The range in which its values will lie, which is where the cost-to-go is learned. Each is
        one number, one for each member in a dict, or one for each entry, in any form that a call
        takes.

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

    def __init__(self, component: Keys, lower: NamedValues, upper: NamedValues) -> None:
        self.component = component
        if any(map(_has_labels, (lower, upper))):
            # They are matched to the entries, and checked, when the model is read.
            self.lower, self.upper = copy.deepcopy((lower, upper))
        else:
            self.lower, self.upper = _checked(component, lower, upper)

    def __repr__(self) -> str:
        return f"Forecast({self.component}, {self.lower!s}, {self.upper!s})"


def _has_labels(side: NamedValues) -> bool:
    return is_labelled(side) or (isinstance(side, list | tuple) and any(map(is_labelled, side)))


def _checked(component: Keys, lower: NamedValues, upper: NamedValues) -> np.ndarray:
    try:
        sides = np.array(np.broadcast_arrays(*(numbers("", side) for side in (lower, upper))))
        if np.isfinite(sides).all() and np.all(sides[0] <= sides[1]):
            return sides
    except ValueError:
        pass
    raise ModelError(
        f"The Forecast of '{component}' needs a finite range with lower at most upper, not "
        f"{lower!r} to {upper!r}. Give the least and the most that it will be."
    )


@dataclass(frozen=True)
class Listed:
    """Scalars among the parameters."""

    members: list[Component]
    ranges: np.ndarray | None = None  # if they are a forecast: the lower ends, and the upper


def listed_series(
    forecast: Forecast, members: Sequence[Component], indexing: Indexing
) -> list[Listed]:
    """Each series of a forecast, with the range of each of its entries."""
    series = _in_time_order(members, indexing)
    try:
        sides = [_side(side, series, indexing) for side in (forecast.lower, forecast.upper)]
    except ModelError as error:
        raise ModelError(
            f"The range of the Forecast of '{forecast.component}' does not fit it. {error}"
        ) from error
    ranges, found = _checked(forecast.component, *sides), []
    for own in series.values():
        found.append(Listed(own, ranges[:, : len(own)]))
        ranges = ranges[:, len(own) :]
    return found


def _side(given: NamedValues, series: dict[str, list[Component]], indexing: Indexing) -> np.ndarray:
    """One end of the range of each entry. It is given as the forecast's own values are."""
    count, first = sum(map(len, series.values())), next(iter(series.values()))
    component, timeline = indexing.family(first[0]), indexing.timeline
    given = by_entry(given, [member.name for own in series.values() for member in own])
    if not _has_labels(given) and (flat := np.asarray(given)).ndim < 2:
        if flat.size not in (1, count):
            raise ModelError(
                f"It has {count} entries, but its range has {flat.size}. Give one number for "
                "each end, or one for each entry."
            )
        return np.broadcast_to(numbers(component, given), count)
    labels = {
        name: [indexing.label(m, indexing.places[indexing.family(m)]) for m in own]
        for name, own in series.items()
    }
    parts, names = [given], list(series)
    if names != [component] and (len(names) > 1 or _has_labels(given)):
        members = Members(component, names, [m.name for m in first], labels[names[0]])
        parts = members.split(given)
    found = {}
    for name, part in zip(names, parts):
        is_one = not is_labelled(part) and numbers(name, part).size == 1
        found[name] = one_series(name, [part] * len(labels[name]) if is_one else part, labels[name])
    times = [timeline.labels[time] for time in timeline.grid]
    own = [Trajectory(name, component, slice(0), labels[name], 1, 0) for name in names]
    windows = Horizon(times, own).windows(found, 1).values
    return np.concatenate([windows[name][0] for name in names])


def _in_time_order(members: Sequence[Component], indexing: Indexing) -> dict[str, list[Component]]:
    """The entries of each of its series. Those past the horizon come last."""
    found = defaultdict(list)
    for member in members:
        if indexing.family(member) not in indexing.places:
            raise ModelError(
                f"The Forecast '{member.parent_component().name}' has no index that is clearly "
                "time. Index it by the set that you pass as time, or list it as a plain parameter."
            )
        found[indexing.series_of(member)].append(member)

    def time_of(member: Component) -> float:
        time = indexing.time_of(member)
        label = indexing.label(member, indexing.places[indexing.family(member)])
        first = indexing.timeline.labels[indexing.timeline.points[0]]
        is_early = isinstance(label, Real) and isinstance(first, Real) and label < first
        return time if time is not None else -np.inf if is_early else np.inf

    return {series: sorted(own, key=time_of) for series, own in found.items()}
