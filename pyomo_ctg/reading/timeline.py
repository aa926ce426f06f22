"""The time points of the horizon, and the steps that they form."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

import numpy as np
from pyomo.dae import ContinuousSet

from pyomo_ctg.errors import ModelError
from pyomo_ctg.types import Keys, SetMember

_SAME_TIME = 1e-3  # of the shortest element: pyomo.dae rounds its points to six decimals
_DIGITS = 9  # to which two ways of computing one time agree


def orders_of(time: Keys) -> list[list[SetMember]]:
    """The labels of a time set in its own order, and also sorted if they are unsorted numbers."""
    if isinstance(time, ContinuousSet) and "scheme" not in time.get_discretization_info():
        raise ModelError(
            f"The ContinuousSet '{time.name}' is not discretised, so it has no steps. Apply "
            "TransformationFactory('dae.finite_difference') or 'dae.collocation' first."
        )
    labels = list(time) if isinstance(time, Iterable) and not isinstance(time, str) else []
    if len(set(labels)) < max(len(labels), 2):
        raise ModelError(f"time must be a set of at least two points, but it holds {labels}.")
    is_ordered = getattr(time, "isordered", lambda: not isinstance(time, set | frozenset))()
    if not is_ordered and any(isinstance(label, str) for label in labels):
        raise ModelError(f"The time set '{time}' has no order. Declare it with ordered=True.")
    if not is_ordered:
        return [sorted(labels)]
    is_numeric = all(isinstance(label, Real) for label in labels)
    return [labels, sorted(labels)] if is_numeric and labels != sorted(labels) else [labels]


class Timeline:
    """Time points as rising numbers: the user's own labels if they are such, else a count.

    ``elements`` holds the points that end a finite element, and ``grid`` those that end a step.
    """

    def __init__(
        self,
        time: Keys,
        labels: Sequence[SetMember],
        sample_points: Iterable[SetMember] | None = None,
    ) -> None:
        self.set, self.continuous = time, isinstance(time, ContinuousSet)
        self.is_numeric = all(isinstance(label, Real) for label in labels) and all(
            a < b for a, b in itertools.pairwise(labels)
        )
        self.width = len(labels[0]) if isinstance(labels[0], tuple) else 1
        self.points: list[float] = list(labels if self.is_numeric else range(len(labels)))
        self.labels: dict[float, SetMember] = dict(zip(self.points, labels))
        self._times = {_key(label): point for point, label in self.labels.items()}
        self.elements: list[float] = self.points[:: _points_per_element(time)]
        self.is_opened = False
        self.has_samples = sample_points is not None
        self.grid = self._samples(sample_points) if self.has_samples else list(self.elements)

    def _samples(self, given: Iterable[SetMember] | None) -> list[float]:
        """The given points as they stand in the model, which rounds its own."""
        points = list(given) if isinstance(given, Iterable) else [given]
        if len(points) < 2 or (self.is_numeric and not all(isinstance(p, Real) for p in points)):
            raise ModelError(
                f"sample_points must list the times where the steps begin and end, not {given!r}."
            )
        grid = [self._sample(point) for point in points]
        if grid != sorted(set(grid)):
            raise ModelError(f"sample_points must rise, each once, but they are {points}.")
        first, last = self.elements[0], self.elements[-1]
        if (grid[0], grid[-1]) != (first, last):
            raise ModelError(
                f"sample_points must run from the first time, {self.labels[first]}, to the last, "
                f"{self.labels[last]}, but run from {points[0]} to {points[-1]}. Add both ends."
            )
        return grid

    def _sample(self, point: SetMember) -> float:
        name = getattr(self.set, "name", "time")
        if not self.is_numeric:
            if point not in self._times:
                raise ModelError(f"The sample point {point} is not in '{name}'. Pass its members.")
            return self._times[point]
        elements = np.array(self.elements, dtype=float)
        nearest = self.elements[np.abs(elements - point).argmin()]
        if not abs(point - nearest) <= _SAME_TIME * np.diff(elements).min():
            kind = "the end of a finite element" if self.continuous else "a time point"
            raise ModelError(
                f"The sample point {point} is not {kind} of '{name}'. The nearest is "
                f"{nearest}. Use that, or discretise so that the point is among them."
            )
        return nearest

    @property
    def horizon(self) -> int:
        return len(self.grid) - 1

    def time_of(self, label: SetMember) -> float | None:
        """The time of a label. A number off the grid, such as -1, is a time too."""
        is_number = self.is_numeric and isinstance(label, Real)
        return self._times.get(_key(label), label if is_number else None)

    def holds(self, label: SetMember) -> bool:
        """Whether a label is one of the points, or comes before them."""
        time = self.time_of(label)
        return time is not None and (time in self.labels or time < self.points[0])

    def add_past(self, labels: Sequence[Hashable]) -> None:
        """Give times to labels that come before the first point, the latest last."""
        for count, label in enumerate(reversed(labels), 1):
            time = self._times[label] = self.points[0] - count * (self.points[1] - self.points[0])
            self.labels[time] = label

    def extend(self, at_start: bool, time: float | None = None, label: SetMember = None) -> float:
        """Add a step at one end, and return its new point. By default it is as long as the next."""
        end, inner = self.points[:2] if at_start else self.points[:-3:-1]
        time = 2 * end - inner if time is None else time
        if label is None:
            label = self.labels.get(time, time if self.is_numeric else None)
        if label is None:
            label = self._label_beyond(self.labels[end], self.labels[inner], at_start)
        self.labels[time], self._times[_key(label)] = label, time
        self.is_opened |= at_start
        for points in (self.points, self.elements, self.grid):
            points.insert(0 if at_start else len(points), time)
        return time

    def _label_beyond(self, end: SetMember, inner: SetMember, at_start: bool) -> Hashable:
        if hasattr(end, "toordinal"):
            return end + (end - inner)
        word = "opening" if at_start else "closing"
        return word if self.width == 1 else (word,) * self.width

    def position(self, time: float) -> int:
        """The number of a time point, which is negative before the first."""
        first, second = self.points[:2]
        if time < first:
            return round((time - first) / (second - first))
        return bisect.bisect_left(self.points, time)

    def step_ending(self, time: float) -> int:
        """The step whose interval (start, end] holds ``time``; -1 at or before the start."""
        return bisect.bisect_left(self.grid, time) - 1

    def step_starting(self, time: float) -> int:
        """The step whose interval [start, end) holds ``time``."""
        return bisect.bisect_right(self.grid, time) - 1

    def element_ending(self, time: float) -> int:
        return bisect.bisect_left(self.elements, time) - 1

    def element_starting(self, time: float) -> int:
        return bisect.bisect_right(self.elements, time) - 1


def _key(label: SetMember) -> Hashable:
    return round(label, _DIGITS) if isinstance(label, float) else label


def _points_per_element(time: Keys) -> int:
    """By the scheme, since Pyomo's own list of elements misses points that were added by hand."""
    info = time.get_discretization_info() if isinstance(time, ContinuousSet) else {}
    return info.get("ncp", 1) + (info.get("scheme") == "LAGRANGE-LEGENDRE")
