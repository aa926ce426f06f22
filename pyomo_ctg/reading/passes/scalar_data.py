"""Uncertain data without a time index: which step's outcome does each use of it see?"""

from __future__ import annotations

import enum
from collections import defaultdict

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.stage import Role
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part, Summand, name_of
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import kind_of, times_of


class Side(enum.Enum):
    """Where a part that holds one time point stands in its step."""

    OPENING = enum.auto()  # it is there at the first time and not at the last
    CLOSING = enum.auto()
    BOTH = enum.auto()


def has_untimed_uncertainty(part: Part) -> bool:
    return any(s.role is Role.UNCERTAIN and s.time is None for s in part.symbols)


def sides_of_untimed_data(flat: FlatModel) -> dict[Part, Side]:
    """For parts with such data and no input to go by, from the times at which their like stand."""
    alike = defaultdict(list)
    for part in () if flat.timeline.continuous else filter(has_untimed_uncertainty, flat.parts()):
        if len(set(times_of(part))) == 1 and all(s.role is not Role.INPUT for s in part.symbols):
            alike[kind_of(part), frozenset(s.series for s in part.symbols)].append(part)
    sides = {(True, False): Side.OPENING, (False, True): Side.CLOSING, (True, True): Side.BOTH}
    found, grid = dict[Part, Side](), flat.timeline.grid
    for parts in alike.values():
        times = {times_of(part)[0] for part in parts}
        if side := sides.get((grid[0] in times, grid[-1] in times)):
            found |= dict.fromkeys(parts, side)
    return found


@reading_pass(needs=Found.ENDS | Found.SOFT_LIMITS, before=Found.PEAKS)
def report_sides(flat: FlatModel) -> None:
    """Warn where the data stands at both ends of the horizon, so once too often."""
    if not flat.request.branches:
        return
    uses, last = flat.uses(), flat.timeline.grid[-1]
    unclear, closing = [], []
    for part, side in sides_of_untimed_data(flat).items():
        own = [symbol for symbol in part.symbols if symbol.role is Role.OTHER]
        is_read = isinstance(part, Summand) or (own and all(len(uses[s]) > 1 for s in own))
        if is_read and (flat.is_cyclic or (side is Side.BOTH and times_of(part)[0] == last)):
            unclear.append(part)
        elif is_read and side is (Side.OPENING if flat.is_backward else Side.CLOSING):
            closing.append(part)
    if closing:
        when = "begins" if flat.is_backward else "ends"
        flat.account.correct(
            f"in {listing(map(name_of, closing))}, {_data(closing)} belongs to the step that "
            f"{when} there"
        )
    if unclear:
        flat.account.warnings.append(
            f"The uncertain {_data(unclear)} has no time index, and "
            f"{listing(map(name_of, unclear))} uses it at the first time and at the last, so it "
            "could belong to the step that ends at a time or to the one that begins there. It is "
            f"read as the {'former' if flat.is_backward else 'latter'}. Index it by time to say "
            "which."
        )


@reading_pass(needs=Found.COSTS, before=Found.RUNNING_SUMS)
def warn_of_stepless_data(flat: FlatModel) -> None:
    """A part with nothing but a block of steps to go by could see the outcome of any of them."""
    parts = [
        part
        for part in filter(has_untimed_uncertainty, flat.parts() if flat.request.branches else ())
        if not times_of(part) and any(symbol.blocked for symbol in part.symbols)
    ]
    if parts:
        flat.account.warn_of(
            f"The uncertain {_data(parts)} has no time index, and nothing in "
            f"{listing(map(name_of, parts))} tells its step. It is read as that of the first step "
            "of the block. Index it by time to say which."
        )


def _data(parts: list[Part]) -> str:
    return listing(
        s.series for p in parts for s in p.symbols if s.role is Role.UNCERTAIN and s.time is None
    )


@reading_pass(needs=Found.COST_STEPS, before=Found.STAGES)
def spread_constants(flat: FlatModel) -> None:
    """Give each step its own share of the terms that hold uncertain data and no variable."""
    horizon, alike = flat.timeline.horizon, defaultdict(list)
    for number, term in enumerate(flat.terms):
        if has_untimed_uncertainty(term) and not term.unknowns and not times_of(term):
            alike[frozenset(term.symbols)].append(number)
    for numbers in alike.values():
        if horizon > 1 and len(numbers) == horizon:
            for step, number in enumerate(numbers):
                flat.cost_steps[number] = step
