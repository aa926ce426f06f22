"""What one step costs by itself, and what differs from one step to the next."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.multistage.loop import ClosedLoop
from pyomo_ctg.multistage.stage import Role, Row, Term
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part, name_of
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.history import find_delays
from pyomo_ctg.reading.passes.outcomes import with_outcomes
from pyomo_ctg.reading.passes.schedule import step_of
from pyomo_ctg.reading.patterns import kind_of, sample_value, slots_of, times_of, typical_values
from pyomo_ctg.reading.series.clock import is_dated, model_clock
from pyomo_ctg.reading.timeline import Timeline
from pyomo_ctg.tolerances import SOLVER_INFINITY
from pyomo_ctg.types import Expression

_SAME = 1e-4  # relative; pyomo.dae rounds its points, so that equal elements differ a little


@reading_pass(
    needs=Found.OUTCOMES | Found.PREVIOUS_INPUTS | Found.LEFT_OUT,
    finds=Found.LOOP,
    before=Found.SOFT_LIMITS,
)
def describe_loop(flat: FlatModel) -> None:
    """Keep what a simulation needs beyond the first stage."""
    timeline, outcomes = flat.timeline, flat.outcomes
    delays, unknown_past = find_delays(flat)
    early = [s for s in flat.table.symbols if s.time is not None and s.step <= 0]
    early += [s for delay in delays for body in delay.residuals for s in flat.table.inside(body)]
    slots = {s: (s.series, timeline.position(s.time)) for s in early if s.time is not None}
    for symbol in outcomes.steps[0][0].symbols if 0 in outcomes.steps else ():
        own = [s for s in early if s.series == symbol.series and s.step == 0 and s is not symbol]
        slots[symbol] = slots[own[0] if own else symbol]
    varying = _varying(flat)
    flat.loop = ClosedLoop(
        cost=quicksum(with_outcomes(flat, term, 0)[0] for term in _first_terms(flat)),
        is_opened=timeline.is_opened,
        points=timeline.position(timeline.grid[1]),
        slots=slots,
        history=flat.history.slots,
        delays=delays,
        varying=[*flat.data.varying, *varying] if varying else [],
        unmeasured=flat.left_out,
        unknown_past=[*unknown_past, *sorted(flat.history.ambiguous)],
        forecasts=flat.declared.forecasts,
    )


def _value(flat: FlatModel, part: Part, typical: Mapping[str, float]) -> float:
    slots = slots_of(flat, part)
    point = {s: sample_value(s, slots.get(s, s.series), typical) for s in part.symbols}
    return flat.table.evaluate(part.body, point)


def _first_terms(flat: FlatModel) -> list[Term]:
    """A cost that stands at both ends of the step is charged at one, or by the trapezium rule."""
    first, second = flat.timeline.grid[:2]
    typical, horizon = typical_values(flat), flat.timeline.horizon
    at_ends: dict[Hashable, dict[float, list[Term]]] = defaultdict(lambda: {first: [], second: []})
    found = [
        Term(_fixed_charge([term.body for term in flat.terms if not term.symbols], horizon), [])
    ]
    for term in (term for term in flat.terms if term.symbols and step_of(term) == 0):
        times = set(times_of(term))
        if times in ({first}, {second}):
            at_ends[frozenset(symbol.series for symbol in term.symbols)][times.pop()].append(term)
        elif times or any(symbol.step == 0 for symbol in term.unknowns):
            found.append(term)
        else:
            found.append(Term(term.body / horizon, term.symbols))  # it serves the whole horizon
    for ends in at_ends.values():
        opening, closing = ends[first], ends[second]
        is_decided = any(
            s.role is not Role.STATE and s.time is not None for t in closing for s in t.symbols
        )
        if not opening or (flat.is_backward and is_decided):
            found += closing
            continue
        found += opening
        sizes = [sum(_value(flat, term, typical) for term in terms) for terms in (opening, closing)]
        if flat.timeline.continuous and sizes[1] and 0 < sizes[0] / sizes[1] < 1 - _SAME:
            found += [Term((1 - sizes[0] / sizes[1]) * term.body, term.symbols) for term in closing]
    return found


def _fixed_charge(constants: list[Expression], horizon: int) -> float:
    """The first step's share of the constants: its own if each step has one, else an equal one."""
    counts = Counter(constant for constant in constants if constant)
    regular = sum(value * (count // horizon) for value, count in counts.items() if count >= horizon)
    rest = [constant for constant in constants if 0 < counts[constant] < horizon]
    return regular + (rest[0] if len(rest) in (horizon, horizon + 1) else sum(rest) / horizon)


def _usual_steps(timeline: Timeline) -> Callable[[float, bool], bool]:
    """Tells whether a time lies in a step as long as the first, which is the one that recurs.

    Unless a part spans the step that ends at its time, it may as well belong to the next.
    """
    labels = [timeline.labels[time] for time in timeline.grid]
    clock = model_clock(labels) if all(map(is_dated, labels)) else None
    is_timed = clock is not None and len(clock.counts) == len(labels)
    lengths = np.diff(clock.counts if clock and is_timed else timeline.grid)
    is_like = np.r_[True, np.isclose(lengths, lengths[0], _SAME, 0), True]

    def is_usual(time: float, spans: bool) -> bool:
        ending, starting = timeline.step_ending(time), timeline.step_starting(time)
        return bool(is_like[ending + 1] and (spans or is_like[starting + 1]))

    return is_usual


def _varying(flat: FlatModel) -> list[str]:
    """The components whose numbers differ between steps of the same length."""
    timeline, typical = flat.timeline, typical_values(flat)
    is_usual = _usual_steps(timeline)
    values: dict[tuple, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def add(name: str, shape: Hashable, time: float, value: float, *, spans: bool = False) -> None:
        step = timeline.step_ending(time)
        if is_usual(time, spans):
            into = timeline.position(time) - timeline.position(timeline.grid[step + 1])
            values[name, shape, into][step] += value

    for part in (part for part in flat.parts() if times_of(part)):
        limits = (
            [side for side in (part.lower, part.upper) if np.isfinite(side)]
            if isinstance(part, Row)
            else []
        )
        value, time = _value(flat, part, typical), max(times_of(part))
        is_end = time in (timeline.grid[0], timeline.grid[-1])
        # Terminal and trapezium weights are no change in the data.
        if not is_end or (
            not timeline.continuous
            and (kind_of(part) == "equation" or any(s.role is Role.INPUT for s in part.symbols))
        ):
            shape = (
                kind_of(part),
                frozenset(slots_of(flat, part).values()),
                frozenset(s for s in part.symbols if s.time is None),
            )
            if kind_of(part) != "equation" or len(part.unknowns) > 1:
                add(
                    name_of(part),
                    shape,
                    time,
                    sum(abs(value - limit) for limit in limits) if limits else value,
                    spans=len(set(times_of(part))) > 1,
                )
    for symbol in flat.table.symbols:
        if (
            symbol.time is not None
            and not symbol.is_data
            and symbol.step >= 0
            and (symbol.role is Role.INPUT or symbol.time < timeline.grid[-1])
        ):
            for side in (symbol.lower, symbol.upper):
                add(
                    f"the bounds of {symbol.family}",
                    (symbol.series, side is symbol.lower),
                    symbol.time,
                    np.clip(side, -SOLVER_INFINITY, SOLVER_INFINITY),
                )
    _add_free_steps(flat, values, is_usual)
    found = []
    for (name, *_), by_step in values.items():
        own = np.array([by_step[step] for step in sorted(by_step)])
        if not np.isfinite(own).all() or np.allclose(own, own[0], _SAME, 0):
            continue
        is_discount = (
            name == "the cost"
            and len(own) > 2
            and own.all()
            and np.allclose(own[1:] / own[:-1], own[1] / own[0], _SAME, 0)
            and 0 < own[1] / own[0] < 1
        )
        if not is_discount:
            found.append(name)
    return list(dict.fromkeys(found))


def _add_free_steps(
    flat: FlatModel,
    values: Mapping[tuple, dict[int, float]],
    is_usual: Callable[[float, bool], bool],
) -> None:
    """A price of zero leaves no term behind, though the input is there."""
    steps: dict[Hashable, set[int]] = defaultdict(set)
    for symbol in flat.uses():
        if symbol.role is Role.INPUT and symbol.time is not None and is_usual(symbol.time, False):
            step = flat.timeline.step_ending(symbol.time)
            steps["cost", frozenset([(symbol.series, 0)]), frozenset()].add(step)
    for (_, shape, _), by_step in () if flat.timeline.continuous else values.items():
        if len(by_step) > 1:
            by_step |= dict.fromkeys(
                steps[shape]
                - by_step.keys()
                - {-1 if flat.is_backward else flat.timeline.horizon - 1},
                0.0,
            )
