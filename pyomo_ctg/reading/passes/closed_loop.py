"""What a simulation needs: the cost of one step by itself, and what the next step inherits."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping

from pyomo.core.util import quicksum

from pyomo_ctg.multistage.loop import ClosedLoop
from pyomo_ctg.multistage.stage import Role
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Summand
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.delays import find_delays
from pyomo_ctg.reading.passes.outcomes import with_outcomes
from pyomo_ctg.reading.passes.schedule import step_of
from pyomo_ctg.reading.passes.variation import SAME_STEP, varying_components
from pyomo_ctg.reading.patterns import (
    times_of,
    typical_values,
    value_at_sample,
)
from pyomo_ctg.types import Expression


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
    varying = varying_components(flat)
    flat.loop = ClosedLoop(
        cost=quicksum(with_outcomes(flat, term, 0)[0] for term in _first_terms(flat)),
        is_opened=timeline.is_opened,
        points=timeline.position(timeline.grid[1]),
        slots=slots,
        positions={time: timeline.position(time) for time in timeline.points},
        history=flat.history.slots,
        delays=delays,
        varying=[*flat.data.varying, *varying] if varying else [],
        unmeasured=flat.left_out,
        unknown_past=[*unknown_past, *sorted(flat.history.ambiguous)],
        forecasts=flat.declared.forecasts,
    )


def _first_terms(flat: FlatModel) -> list[Summand]:
    """The cost of the first step."""
    first, second = flat.timeline.grid[:2]
    typical, horizon = typical_values(flat), flat.timeline.horizon
    at_ends: dict[Hashable, dict[float, list[Summand]]] = defaultdict(
        lambda: {first: [], second: []}
    )
    found = [
        Summand(_fixed_charge([term.body for term in flat.terms if not term.symbols], horizon), [])
    ]
    for term in (term for term in flat.terms if term.symbols and step_of(term) == 0):
        times = set(times_of(term))
        if times in ({first}, {second}):
            at_ends[frozenset(symbol.series for symbol in term.symbols)][times.pop()].append(term)
        elif times or any(symbol.step == 0 for symbol in term.unknowns):
            found.append(term)
        else:
            found.append(Summand(term.body / horizon, term.symbols))  # it serves the whole horizon
    for ends in at_ends.values():
        found += _charged_once(flat, ends[first], ends[second], typical)
    return found


def _charged_once(
    flat: FlatModel, opening: list[Summand], closing: list[Summand], typical: Mapping[str, float]
) -> list[Summand]:
    """A cost that stands at both ends of the step is charged at one, or by the trapezium rule."""
    is_decided = any(
        s.role is not Role.STATE and s.time is not None for term in closing for s in term.symbols
    )
    if not opening or (flat.is_backward and is_decided):
        return closing
    start, end = (sum(value_at_sample(flat, t, typical) for t in own) for own in (opening, closing))
    if flat.timeline.continuous and end and 0 < start / end < 1 - SAME_STEP:
        return opening + [Summand((1 - start / end) * term.body, term.symbols) for term in closing]
    return opening


def _fixed_charge(constants: list[Expression], horizon: int) -> float:
    """The first step's share of the constants: its own if each step has one, else an equal one."""
    counts = Counter(constant for constant in constants if constant)
    regular = sum(value * (count // horizon) for value, count in counts.items() if count >= horizon)
    rest = [constant for constant in constants if 0 < counts[constant] < horizon]
    return regular + (rest[0] if len(rest) in (horizon, horizon + 1) else sum(rest) / horizon)
