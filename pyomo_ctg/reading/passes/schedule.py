"""Decide the step to which each symbol, row and cost term belongs."""

from __future__ import annotations

import functools
from collections import defaultdict

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.stage import Role, Row, Symbol, Term
from pyomo_ctg.multistage.structure import clusters, determine
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.passes.balances import balances
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.scalar_data import (
    Side,
    has_untimed_uncertainty,
    sides_of_untimed_data,
)
from pyomo_ctg.reading.patterns import timed, times_of


def step_of(part: Row | Term) -> int:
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
    timeline, sums = flat.timeline, flat.totals
    flat.is_backward = timeline.is_opened
    ending = _indexed_by_end(flat, sums)
    for symbol in flat.table.symbols:
        if symbol.time is None:
            continue
        is_ending = symbol.role in (Role.STATE, Role.OTHER) or symbol.series in ending
        if is_ending and not symbol.blocked:
            symbol.step = timeline.step_ending(symbol.time)
        else:
            symbol.step = timeline.step_starting(symbol.time)
    if not flat.is_backward:
        _postpone(flat, sums)
    for symbol in flat.table.symbols:
        past_the_end = symbol.step == timeline.horizon
        symbol.shared = symbol.step == -1 or (symbol.role is Role.INPUT and not past_the_end)
        if past_the_end and symbol.role is Role.INPUT:
            symbol.step -= 1


def _indexed_by_end(flat: FlatModel, sums: set[Row]) -> set[str]:
    """The inputs and uncertain data that act on the step which ends at their index."""
    timeline = flat.timeline
    by_end: dict[float, list[Row]] = defaultdict(list)
    moving = balances(flat)
    for row in (row for row in flat.rows if row.is_equality or row in moving):
        if (times := times_of(row)) and row not in sums:
            by_end[max(times)].append(row)
    drivers = [s for time in timeline.grid[1:] for s in _drivers(by_end[time], time, flat)]
    ending = {symbol.series for symbol in drivers if symbol.role is not Role.OTHER}
    used = [s for s in flat.uses() if s.time is not None and not s.blocked]
    inputs = {symbol.series for symbol in used if symbol.role is Role.INPUT}
    last = {symbol.series for symbol in used if symbol.time == timeline.grid[-1]}
    late = last - {s.series for s in used if s.time is not None and s.time < timeline.grid[1]}
    late &= inputs | set(flat.series[Role.UNCERTAIN])
    if not (flat.is_backward or inputs <= ending) and (data := sorted(late - ending - inputs)):
        flat.account.correct(f"{listing(data)} acts on the step that ends at its index")
    ending |= late
    if inputs:
        flat.is_backward |= bool(inputs & ending) if timeline.continuous else inputs <= ending
    else:
        flat.is_backward |= bool(drivers) and not any(
            symbol.role is Role.OTHER and symbol.time == timeline.grid[0] and not symbol.blocked
            for row in by_end[timeline.grid[1]]
            for symbol in row.symbols
        )
    return ending | inputs | last if flat.is_backward else ending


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


def _postpone(flat: FlatModel, sums: set[Row]) -> None:
    """In a forward model, move variables at the start of a step into that step.

    They stay in the step before if nothing later touches them, as a slack on a state limit,
    or if they are part of the transition that ends there.
    """
    uses, closing = flat.uses(), sides_of_untimed_data(flat)
    at_time = defaultdict(list)
    for symbol in flat.with_role(Role.OTHER):
        at_time[None if symbol.blocked else symbol.time].append(symbol)
    earliest = functools.cache(
        lambda part: min((t for s, t in timed(part).items() if not s.is_data), default=np.inf)
    )
    reach = {
        part: max(symbol.step for symbol in part.symbols) for part in flat.parts() if part.symbols
    }
    is_drawn = functools.cache(
        lambda part: has_untimed_uncertainty(part) and closing.get(part) is not Side.CLOSING
    )

    for step, time in enumerate(flat.timeline.grid[:-1]):
        present = set(at_time[time])
        # A total is read once all is decided, and says nothing of when.
        parts = {p: None for symbol in at_time[time] for p in uses[symbol] if p not in sums}
        later = {p for p in parts if reach[p] >= step or (is_drawn(p) and earliest(p) >= time)}
        known = [p for p in parts if isinstance(p, Row) and p.is_equality and p not in later]
        determined = determine(known, at_time[time]).determined
        transition = {s for row in known if earliest(row) < time for s in row.symbols}
        early = {
            symbol
            for cluster in clusters(known, [s for s in at_time[time] if s in determined])
            if not transition.isdisjoint(cluster)
            for symbol in cluster
        }
        links: dict[Part, Term] = defaultdict(lambda: Term(0.0, []))
        for symbol in present:
            for part in (part for part in uses[symbol] if part in parts):
                links[part].symbols.append(symbol)
        for cluster in clusters(list(links.values()), [s for s in at_time[time] if s not in early]):
            if any(part in later for symbol in cluster for part in uses[symbol]):
                for symbol in cluster:
                    symbol.step = step


@reading_pass(needs=Found.RUNNING_SUMS, finds=Found.COST_STEPS)
def place_costs(flat: FlatModel) -> None:
    """Give each cost term its stage.

    A quadratic term in the states at the end of a step opens the next stage, so that the
    cost-to-go includes the cost of the state that it starts from.
    """
    grid, horizon = set(flat.timeline.grid), flat.timeline.horizon
    sides = sides_of_untimed_data(flat)

    def on_states(term: Term) -> bool:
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
