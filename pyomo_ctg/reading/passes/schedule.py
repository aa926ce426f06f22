"""Decide the step to which each symbol, row and cost term belongs."""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.multistage.structure import clusters, determine
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part, Summand
from pyomo_ctg.reading.passes.balances import balances
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.scalar_data import (
    Side,
    has_untimed_uncertainty,
    sides_of_untimed_data,
)
from pyomo_ctg.reading.patterns import by_latest_time, timed


def step_of(part: Part) -> int:
    """The first step at which every symbol of a row or term is known."""
    return max([0, *(symbol.step for symbol in part.symbols)])


def last_step_of(flat: FlatModel, part: Part) -> int:
    return min(step_of(part), flat.timeline.horizon - 1)


@reading_pass(needs=Found.ENDS | Found.TOTALS, finds=Found.STEPS)
def assign_steps(flat: FlatModel) -> None:
    """Set ``step`` and ``shared`` on every timed symbol, and ``is_backward`` on the model.

    A model looks forward if ``u[t]`` moves ``x[t+1]``, and backward if it moves ``x[t]``, as
    under backward differences and Radau collocation.
    """
    timeline, ending = flat.timeline, _find_direction(flat)
    for symbol in flat.table.symbols:
        if symbol.time is None:
            continue
        is_ending = symbol.role in (Role.STATE, Role.OTHER) or symbol.series in ending
        if is_ending and not symbol.blocked:
            symbol.step = timeline.step_ending(symbol.time)
        else:
            symbol.step = timeline.step_starting(symbol.time)
    if not flat.is_backward:
        _postpone(flat)
    for symbol in flat.table.symbols:
        past_the_end = symbol.step == timeline.horizon
        symbol.shared = symbol.step == -1 or (symbol.role is Role.INPUT and not past_the_end)
        if past_the_end and symbol.role is Role.INPUT:
            symbol.step -= 1


def _find_direction(flat: FlatModel) -> set[str]:
    """Set ``is_backward``, and return the series that act on the step which ends at their index."""
    timeline, by_end = flat.timeline, _transitions_by_end(flat)
    drivers = [s for time in timeline.grid[1:] for s in _drivers(by_end[time], time, flat)]
    ending = {symbol.series for symbol in drivers if symbol.role is not Role.OTHER}
    used = [s for s in flat.uses() if s.time is not None and not s.blocked]
    inputs = {symbol.series for symbol in used if symbol.role is Role.INPUT}
    last = {symbol.series for symbol in used if symbol.time == timeline.grid[-1]}
    # What has a value at the last time and none in the first step is indexed by its end too.
    late = last - {s.series for s in used if s.time is not None and s.time < timeline.grid[1]}
    late &= inputs | set(flat.series[Role.UNCERTAIN])
    if not (timeline.is_opened or inputs <= ending) and (data := sorted(late - ending - inputs)):
        flat.account.correct(f"{listing(data)} acts on the step that ends at its index")
    ending |= late
    if inputs:
        is_backward = bool(inputs & ending) if timeline.continuous else inputs <= ending
    else:
        is_backward = bool(drivers) and not any(
            symbol.role is Role.OTHER and symbol.time == timeline.grid[0] and not symbol.blocked
            for row in by_end[timeline.grid[1]]
            for symbol in row.symbols
        )
    flat.is_backward = timeline.is_opened or is_backward
    return ending | inputs | last if flat.is_backward else ending


def _transitions_by_end(flat: FlatModel) -> dict[float, list[Row]]:
    moving = balances(flat)
    rows = (row for row in flat.rows if row.is_equality or row in moving)
    return by_latest_time(row for row in rows if row not in flat.totals)


def _drivers(rows: list[Row], time: float, flat: FlatModel) -> list[Symbol]:
    """What, besides the states, takes part at ``time`` in the transition that ends there."""
    others = dict.fromkeys(
        s for row in rows for s in row.symbols if s.role is Role.OTHER and s.time == time
    )
    linked = [[row] for row in rows if not any(symbol in others for symbol in row.symbols)]
    for cluster in map(set, clusters(rows, list(others))):
        linked.append([row for row in rows if not cluster.isdisjoint(row.symbols)])
    found = []
    for group in linked:
        symbols = [s for row in group for s in row.symbols if s.time is not None]
        now = [symbol for symbol in symbols if symbol.time == time]
        earlier = [symbol for symbol in symbols if symbol.time != time]
        moves_state = earlier and any(symbol.role is Role.STATE for symbol in now)
        holds_input = all(symbol.role is Role.INPUT for symbol in symbols) and any(
            symbol.time not in flat.timeline.grid for symbol in earlier
        )
        if moves_state or holds_input:
            found += [symbol for symbol in now if symbol.role is not Role.STATE]
    return found


def _postpone(flat: FlatModel) -> None:
    """In a forward model, move variables at the start of a step into that step.

    They stay in the step before if nothing later touches them, as a slack on a state limit,
    or if they are part of the transition that ends there.
    """
    uses, timing, at_time = flat.uses(), _Timing(flat), defaultdict(list)
    for symbol in flat.with_role(Role.OTHER):
        at_time[None if symbol.blocked else symbol.time].append(symbol)
    for step, time in enumerate(flat.timeline.grid[:-1]):
        variables, links = at_time[time], defaultdict[Part, _Link](_Link)
        for symbol in variables:
            for part in (part for part in uses[symbol] if part not in flat.totals):
                links[part].symbols.append(symbol)
        later = {part for part in links if timing.waits_for(part, step)}
        known = [p for p in links if isinstance(p, Row) and p.is_equality and p not in later]
        staying = _in_transition(known, [r for r in known if timing.earliest(r) < time], variables)
        for cluster in clusters(list(links.values()), [s for s in variables if s not in staying]):
            if any(part in later for symbol in cluster for part in uses[symbol]):
                for symbol in cluster:
                    symbol.step = step


@dataclass
class _Link:
    """The variables of one time in a part. The part itself may be as long as the horizon."""

    symbols: list[Symbol] = field(default_factory=list)


class _Timing:
    """How far each part reaches, before any variable is postponed."""

    def __init__(self, flat: FlatModel) -> None:
        self._grid, self._sides = flat.timeline.grid, sides_of_untimed_data(flat)
        self._last_step = {p: max(s.step for s in p.symbols) for p in flat.parts() if p.symbols}
        self._has_outcome = functools.cache(has_untimed_uncertainty)
        self.earliest = functools.cache(_earliest_time)

    def waits_for(self, part: Part, step: int) -> bool:
        """Whether a part reads a decision or an outcome of this step, or of a later one."""
        return self._last_step[part] >= step or (
            self._has_outcome(part)
            and self._sides.get(part) is not Side.CLOSING
            and self.earliest(part) >= self._grid[step]
        )


def _earliest_time(part: Part) -> float:
    return min((time for s, time in timed(part).items() if not s.is_data), default=np.inf)


def _in_transition(known: list[Row], transition: list[Row], variables: list[Symbol]) -> set[Symbol]:
    """The variables that the ``known`` equations determine, and tie to the ``transition``."""
    determined = determine(known, variables).determined
    moved = {symbol for row in transition for symbol in row.symbols}
    groups = clusters(known, [symbol for symbol in variables if symbol in determined])
    return {symbol for group in groups if not moved.isdisjoint(group) for symbol in group}


@reading_pass(needs=Found.RUNNING_SUMS, finds=Found.COST_STEPS)
def place_costs(flat: FlatModel) -> None:
    """Give each cost term its stage.

    A quadratic term in the states at the end of a step opens the next stage, so that the
    cost-to-go includes the cost of the state that it starts from.
    """
    grid, horizon = set(flat.timeline.grid), flat.timeline.horizon
    sides = sides_of_untimed_data(flat)

    def on_states(term: Summand) -> bool:
        return all(s.role is Role.STATE and s.time in grid for s in term.unknowns)

    # Parting x**2 from x*u of the same step would leave the latter not convex.
    entangled = {
        symbol.step
        for term in flat.terms
        if not on_states(term) and degree(term.body) == 2
        for symbol in term.unknowns
        if symbol.role is Role.STATE and symbol.step == step_of(term)
    }
    steps = []
    for term in flat.terms:
        step, side = last_step_of(flat, term), sides.get(term)
        latest = max((symbol.step for symbol in term.unknowns), default=-1)
        if on_states(term) and latest == step and (step not in entangled or side is Side.OPENING):
            if has_untimed_uncertainty(term):
                opens = side is Side.OPENING or (side is not Side.CLOSING and not flat.is_backward)
                step += opens and step < horizon - 1
            elif degree(term.body) <= 2:
                step += all(s.role is not Role.UNCERTAIN for s in term.symbols)
        steps.append(step)
    flat.cost_steps = steps
