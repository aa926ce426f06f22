"""Find the data that differs from step to step, which a simulation would not move along."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from pyomo_ctg.multistage.stage import Role, Row
from pyomo_ctg.reading.flat import COST, FlatModel, Part, name_of
from pyomo_ctg.reading.patterns import kind_of, slots_of, times_of, typical_values, value_at_sample
from pyomo_ctg.reading.series.clock import is_dated, model_clock
from pyomo_ctg.reading.timeline import Timeline
from pyomo_ctg.tolerances import SOLVER_INFINITY

SAME_STEP = 1e-4  # relative; pyomo.dae rounds its points, so that equal elements differ a little


def varying_components(flat: FlatModel) -> list[str]:
    """The components whose numbers differ between steps of the same length."""
    profiles = _Profiles(flat.timeline)
    _add_parts(flat, profiles)
    _add_bounds(flat, profiles)
    if not flat.timeline.continuous:
        _add_zero_prices(flat, profiles)
    names = (name for (name, *_), own in profiles.values.items() if _varies(name, own))
    return list(dict.fromkeys(names))


class _Profiles:
    """A value in each step, by the component, the shape of its part and its place in the step."""

    def __init__(self, timeline: Timeline) -> None:
        self.values: dict[tuple, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        self._timeline, lengths = timeline, _step_lengths(timeline)
        self._is_like_first = np.r_[True, np.isclose(lengths, lengths[0], SAME_STEP, 0), True]

    def is_usual(self, time: float, *, spans: bool = False) -> bool:
        """Whether a time lies in a step as long as the first, which is the one that recurs.

        Unless a part ``spans`` the step that ends at its time, it may as well belong to the next.
        """
        ending, starting = self._timeline.step_ending(time), self._timeline.step_starting(time)
        is_like = self._is_like_first
        return bool(is_like[ending + 1] and (spans or is_like[starting + 1]))

    def add(
        self, name: str, shape: Hashable, time: float, value: float, *, spans: bool = False
    ) -> None:
        if self.is_usual(time, spans=spans):
            timeline, step = self._timeline, self._timeline.step_ending(time)
            place = timeline.position(time) - timeline.position(timeline.grid[step + 1])
            self.values[name, shape, place][step] += value


def _step_lengths(timeline: Timeline) -> np.ndarray:
    labels = [timeline.labels[time] for time in timeline.grid]
    clock = model_clock(labels) if all(map(is_dated, labels)) else None
    return np.diff(clock.counts if clock and len(clock.counts) == len(labels) else timeline.grid)


def _add_parts(flat: FlatModel, profiles: _Profiles) -> None:
    typical = typical_values(flat)
    for part in flat.parts():
        if (times := times_of(part)) and _is_comparable(flat.timeline, part, max(times)):
            untimed = frozenset(symbol for symbol in part.symbols if symbol.time is None)
            shape = kind_of(part), frozenset(slots_of(flat, part).values()), untimed
            value = value_at_sample(flat, part, typical)
            if isinstance(part, Row):
                sides = (side for side in (part.lower, part.upper) if np.isfinite(side))
                value = sum(abs(value - side) for side in sides)
            profiles.add(name_of(part), shape, max(times), value, spans=len(set(times)) > 1)


def _is_comparable(timeline: Timeline, part: Part, time: float) -> bool:
    """Initial conditions, and terminal and trapezium weights, are no change in the data."""
    is_equation = kind_of(part) == "equation"
    if is_equation and len(part.unknowns) < 2:
        return False
    if time not in (timeline.grid[0], timeline.grid[-1]):
        return True
    has_input = any(symbol.role is Role.INPUT for symbol in part.symbols)
    return not timeline.continuous and (is_equation or has_input)


def _add_bounds(flat: FlatModel, profiles: _Profiles) -> None:
    for symbol in flat.table.symbols:
        if symbol.time is None or symbol.is_data or symbol.step < 0:
            continue
        if symbol.role is Role.INPUT or symbol.time < flat.timeline.grid[-1]:
            for side in (symbol.lower, symbol.upper):
                shape = symbol.series, side is symbol.lower
                value = np.clip(side, -SOLVER_INFINITY, SOLVER_INFINITY)
                profiles.add(f"the bounds of {symbol.family}", shape, symbol.time, value)


def _add_zero_prices(flat: FlatModel, profiles: _Profiles) -> None:
    """A price of zero leaves no term behind, though the input is there."""
    steps: dict[Hashable, set[int]] = defaultdict(set)
    for symbol in flat.uses():
        if symbol.role is Role.INPUT and symbol.time is not None and profiles.is_usual(symbol.time):
            step = flat.timeline.step_ending(symbol.time)
            steps["cost", frozenset([(symbol.series, 0)]), frozenset()].add(step)
    idle = -1 if flat.is_backward else flat.timeline.horizon - 1  # that input moves nothing
    for (_, shape, _), by_step in profiles.values.items():
        if len(by_step) > 1:
            by_step |= dict.fromkeys(steps[shape] - by_step.keys() - {idle}, 0.0)


def _varies(name: str, by_step: Mapping[int, float]) -> bool:
    values = np.array([by_step[step] for step in sorted(by_step)])
    if not np.isfinite(values).all() or np.allclose(values, values[0], SAME_STEP, 0):
        return False
    return not (name == COST and _is_discounted(values))


def _is_discounted(values: np.ndarray) -> bool:
    if len(values) < 3 or not values.all():
        return False
    ratios = values[1:] / values[:-1]
    return bool(np.allclose(ratios, ratios[0], SAME_STEP, 0) and 0 < ratios[0] < 1)
