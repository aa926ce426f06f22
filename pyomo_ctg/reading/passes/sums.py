"""Carry a sum over the horizon from step to step as one number."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.multistage.expressions import additive_terms, degree
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Summand
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.scalar_data import has_untimed_uncertainty
from pyomo_ctg.reading.passes.schedule import step_of
from pyomo_ctg.types import Expression

ByStep = dict[int, Expression]  # the part of a row that each step adds


@reading_pass(needs=Found.SIGNS | Found.PEAKS, finds=Found.RUNNING_SUMS)
def carry_sums(flat: FlatModel) -> None:
    """Replace a sum over many steps, such as a budget, by what is left of it after each step.

    ``sum(g[k]) <= b`` becomes ``left[k] <= left[k-1] - g[k]``, which is convex if ``g`` is, and
    carries one number across each cut instead of every variable of the sum.
    """
    carry_where(flat, is_running_sum)


def carry_where(flat: FlatModel, is_sum: Callable[[FlatModel, Row, ByStep], bool]) -> None:
    rows, flat.rows = flat.rows, []
    for row in rows:
        parts = _parts_by_step(flat, row)
        if not is_sum(flat, row, parts):
            flat.rows.append(row)
        elif row.is_equality or all(degree(part) <= 1 for part in parts.values()):
            _chain(flat, row, parts, "", exact=True)
        else:
            for sign, limit, side in ((1, row.upper, ""), (-1, -row.lower, "_below")):
                if np.isfinite(limit):
                    is_hard = row.hard_upper if sign > 0 else row.hard_lower
                    half = dataclasses.replace(row, lower=-np.inf, upper=limit, hard_upper=is_hard)
                    _chain(flat, half, {k: sign * g for k, g in parts.items()}, side, exact=False)


def _parts_by_step(flat: FlatModel, row: Row) -> ByStep:
    last = min(step_of(row), flat.timeline.horizon - 1)
    if all(symbol.step >= last for symbol in row.unknowns):
        return {last: row.body}
    terms = defaultdict(list)
    for body in additive_terms(row.body):
        term = Summand(body, flat.table.inside(body))
        step = min(step_of(term), last)
        # The states arrive in the next step anyway.
        arrives = term.unknowns and all(
            symbol.role is Role.STATE and symbol.step == last - 1 for symbol in term.unknowns
        )
        terms[last if arrives else step].append(body)
    return {step: quicksum(terms[step]) for step in sorted(terms)}


def moves_state(row: Row, step: int) -> bool:
    return any(symbol.role is Role.STATE and symbol.step == step for symbol in row.symbols)


def is_running_sum(flat: FlatModel, row: Row, parts: ByStep) -> bool:
    *earlier, last = parts
    varying = [parts[step] for step in earlier if degree(parts[step]) > 0]
    if not moves_state(row, last):
        if flat.timeline.horizon == 2 and varying and has_untimed_uncertainty(row):
            return True  # each term takes the outcome of its own step, as over a longer horizon
    elif row.is_equality and not any(
        s.role is Role.OTHER and s.time is None and s.step == last for s in row.symbols
    ):
        return False  # a balance with dead time, and no total: carrying its inputs is smaller
    return len(varying) >= 2 or (not row.is_equality and any(degree(g) > 1 for g in varying))


def _chain(flat: FlatModel, row: Row, parts: ByStep, side: str, exact: bool) -> None:
    *above, (component, index) = row.path
    *earlier, last = parts
    limit = row.upper if np.isfinite(row.upper) else row.lower
    left: Expression = limit
    for step in earlier:
        series = f"left of {row.name}{side}"
        path = (*above, (f"{component}{side}_left", (*index, step)))
        inside = flat.table.inside(parts[step] - left)
        symbol = Symbol(series, path, Role.OTHER, series, allowance=not exact, step=step)
        symbol.shared = all(is_known_first(other, step) for other in inside)
        symbol.value = limit
        flat.table.add(symbol)
        body = symbol.placeholder + parts[step] - left
        path = (*above, (f"{component}{side}_carry", (*index, step)))
        flat.add_row(row.name, path, body, 0.0 if exact else -np.inf, 0.0).carries = True
        flat.account.meanings[symbol] = left - parts[step]
        left = symbol.placeholder
    path = (*above, (f"{component}{side}", index))
    closing = flat.add_row(row.name, path, parts[last] - left, row.lower - limit, row.upper - limit)
    closing.soft, closing.hard_lower, closing.hard_upper = row.soft, row.hard_lower, row.hard_upper
    closing.kind, closing.variable, closing.weight = row.kind, row.variable, row.weight


def is_known_first(symbol: Symbol, step: int) -> bool:
    """Whether a symbol has its value before the branch of ``step`` is known."""
    if symbol.role is Role.UNCERTAIN:
        return symbol.time is not None and symbol.step < step
    return symbol.shared or symbol.step < step
