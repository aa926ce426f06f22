"""Decide the step to which each symbol, row and cost term belongs."""

from __future__ import annotations

from collections import defaultdict

from pyomo_ctg.problem.expressions import degree
from pyomo_ctg.problem.snapshot import Draft
from pyomo_ctg.problem.stage import Role, Row, Symbol, Term
from pyomo_ctg.problem.structure import clusters, determine


def step_of(part: Row | Term) -> int:
    """The first step at which every symbol of a row or term is known."""
    return max([0, *(symbol.step for symbol in part.symbols)])


def assign_steps(draft: Draft) -> bool:
    """Set ``step`` and ``shared`` on every symbol. Return whether the model looks backward.

    A model looks forward if ``u[t]`` moves ``x[t+1]``, and backward if it moves ``x[t]``, as
    under backward differences and Radau collocation.
    """
    timeline = draft.timeline
    ending, backward = _indexed_by_end(draft)
    for symbol in draft.table.symbols:
        if symbol.time is None:
            continue
        if symbol.role in (Role.STATE, Role.OTHER) or symbol.series in ending:
            symbol.step = timeline.step_ending(symbol.time)
        else:
            symbol.step = timeline.step_starting(symbol.time)
    if not backward:
        _postpone(draft)
    for symbol in draft.table.symbols:
        past_the_end = symbol.step == timeline.horizon
        symbol.shared = symbol.step == -1 or (symbol.role is Role.INPUT and not past_the_end)
        if past_the_end and symbol.role is Role.INPUT:
            symbol.step -= 1
    _place_untimed(draft)
    return backward


def _indexed_by_end(draft: Draft) -> tuple[set[str], bool]:
    """The inputs and uncertain data that act on the step which ends at their index."""
    timeline = draft.timeline
    by_end: dict[float, list[Row]] = defaultdict(list)
    for row in draft.equalities():
        if times := [symbol.time for symbol in row.symbols if symbol.time is not None]:
            by_end[max(times)].append(row)
    drivers = [s for time in timeline.grid[1:] for s in _drivers(by_end[time], time, draft)]
    ending = {symbol.series for symbol in drivers if symbol.role is not Role.OTHER}
    inputs = set(draft.series[Role.INPUT])
    if inputs:
        backward = bool(inputs & ending) if timeline.continuous else inputs <= ending
    else:
        backward = bool(drivers) and not any(
            symbol.role is Role.OTHER and symbol.time == timeline.grid[0]
            for row in by_end[timeline.grid[1]]
            for symbol in row.symbols
        )
    if backward:
        last = {s.series for s in draft.with_role(Role.UNCERTAIN) if s.time == timeline.grid[-1]}
        ending |= inputs | last
    return ending, backward


def _drivers(rows: list[Row], time: float, draft: Draft) -> list[Symbol]:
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
            symbol.time not in draft.timeline.grid for symbol in earlier
        )
        if moves_state or holds_input:
            found += [symbol for symbol in now if symbol.role is not Role.STATE]
    return found


def _postpone(draft: Draft) -> None:
    """In a forward model, move variables at the start of a step into that step.

    They stay in the step before if nothing later touches them, as a slack on a state limit,
    or if they are part of the transition that ends there.
    """
    uses = draft.uses()
    at_time = defaultdict(list)
    for symbol in draft.with_role(Role.OTHER):
        at_time[symbol.time].append(symbol)

    def looks_back(part: Row | Term, time: float) -> bool:
        return any(symbol.time is not None and symbol.time < time for symbol in part.unknowns)

    def is_later(part: Row | Term, step: int, time: float) -> bool:
        if any(symbol.step >= step for symbol in part.symbols):
            return True
        return has_untimed_uncertainty(part) and not looks_back(part, time)

    for step, time in enumerate(draft.timeline.grid[:-1]):
        parts = list(dict.fromkeys(part for symbol in at_time[time] for part in uses[symbol]))
        later = {part for part in parts if is_later(part, step, time)}
        known = [p for p in parts if isinstance(p, Row) and p.is_equality and p not in later]
        determined = determine(known, at_time[time]).determined
        transition = {s for row in known if looks_back(row, time) for s in row.symbols}
        early = {
            symbol
            for cluster in clusters(known, [s for s in at_time[time] if s in determined])
            if not transition.isdisjoint(cluster)
            for symbol in cluster
        }
        for cluster in clusters(parts, [s for s in at_time[time] if s not in early]):
            if any(part in later for symbol in cluster for part in uses[symbol]):
                for symbol in cluster:
                    symbol.step = step


def has_untimed_uncertainty(part: Row | Term) -> bool:
    return any(s.role is Role.UNCERTAIN and s.time is None for s in part.symbols)


def _place_untimed(draft: Draft) -> None:
    """A variable without time joins the one step that uses it, or is decided at the start."""
    uses = draft.uses()
    untimed = [symbol for symbol in draft.with_role(Role.OTHER) if symbol.time is None]
    for cluster in clusters(draft.rows, untimed):
        steps = {
            min(step_of(part), draft.timeline.horizon - 1)
            for symbol in cluster
            for part in uses[symbol]
            if any(other.time is not None for other in part.symbols)
        }
        if len(steps) == 1:
            for symbol in cluster:
                symbol.step, symbol.shared = min(steps), False


def cost_steps(draft: Draft, backward: bool) -> list[int]:
    """The stage of each cost term.

    A quadratic term in the states at the end of a step opens the next stage, so that the
    cost-to-go includes the cost of the state that it starts from.
    """
    grid, horizon = set(draft.timeline.grid), draft.timeline.horizon

    def on_states(term: Term) -> bool:
        return all(s.role is Role.STATE and s.time in grid for s in term.unknowns)

    # Parting x**2 from x*u of the same step would leave the latter not convex.
    entangled = {
        symbol.step
        for term in draft.terms
        if not on_states(term) and degree(term.body) == 2
        for symbol in term.unknowns
        if symbol.role is Role.STATE and symbol.step == step_of(term)
    }
    steps = []
    for term in draft.terms:
        step = min(step_of(term), horizon - 1)
        latest = max((symbol.step for symbol in term.unknowns), default=-1)
        if on_states(term) and latest == step and step not in entangled:
            if has_untimed_uncertainty(term):
                step += not backward and step < horizon - 1
            elif degree(term.body) <= 2:
                step += all(s.role is not Role.UNCERTAIN for s in term.symbols)
        steps.append(step)
    return steps
