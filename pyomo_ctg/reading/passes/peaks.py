"""A variable above many steps: a capacity bought at the start, or a peak billed at the end."""

from __future__ import annotations

import dataclasses
from collections import defaultdict

import numpy as np

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.keys import beside
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.schedule import last_step_of
from pyomo_ctg.reading.passes.softening import relaxing_direction
from pyomo_ctg.reading.patterns import times_of


@reading_pass(needs=Found.SOFT_LIMITS | Found.LOOP, finds=Found.PEAKS)
def place_peaks(flat: FlatModel) -> None:
    """Carry each wait-and-see variable to its last step. Warn of any that could be one."""
    uses, unclear = flat.uses(), []
    for symbol in flat.with_role(Role.OTHER):
        if symbol in flat.declared.here_and_now or not (symbol.time is None or symbol.blocked):
            continue
        by_step: dict[int, list[Part]] = defaultdict(list)
        for part in filter(times_of, uses[symbol]):
            by_step[last_step_of(flat, part)].append(part)
        parts = [part for own in by_step.values() for part in own]
        is_limit = len(by_step) > 1 and all(isinstance(part, Row) for part in parts)
        direction = relaxing_direction(symbol, parts) if is_limit else 0
        if symbol in flat.declared.wait_and_see and by_step:
            symbol.step, symbol.shared = max(by_step), False
            so_far = _carry(flat, symbol, direction, by_step) if direction else []
            # A simulated step is charged its share of what it has reached by itself.
            first = next((s.placeholder for s in (*so_far, symbol) if s.step == 0), 0.0)
            cost = flat.table.fill(flat.loop.cost, {symbol: first})
            flat.loop = dataclasses.replace(flat.loop, cost=cost)
            flat.account.notes.append(
                f"'{symbol.name}' is set in each scenario, once its steps are known"
            )
        elif direction and flat.request.branches and symbol.step < max(by_step):
            unclear.append(symbol.name)
    if unclear:
        names = [
            *dict.fromkeys(name.partition("[")[0] if "]." not in name else name for name in unclear)
        ]
        flat.account.warnings.append(
            f"{listing(unclear)} limits several steps. It is read as a capacity, which is chosen "
            "before any outcome and must cover the worst. If it is a peak that each scenario "
            f"reaches by itself, pass wait_and_see={names} to Problem; if not, "
            f"here_and_now={names}."
        )


def _carry(
    flat: FlatModel, peak: Symbol, direction: int, by_step: dict[int, list[Part]]
) -> list[Symbol]:
    """Give each step the peak so far, which is at least that of the step before."""
    copies = []
    for step in sorted(by_step)[:-1]:
        path, name = beside(peak.path, "so_far", step), f"{peak.name} so far"
        copy = dataclasses.replace(
            peak, name=name, series=name, path=path, step=step, integer=False
        )
        copies.append(flat.table.add(copy))
        flat.account.meanings[copy] = peak.placeholder
        for part in by_step[step]:
            flat.rewrite(part, flat.table.fill(part.body, {peak: copy.placeholder}))
    for earlier, later in zip(copies, [*copies[1:], peak]):
        path = beside(peak.path, "carry", later.step)
        body = direction * (earlier.placeholder - later.placeholder)
        flat.add_row(f"{peak.name} so far", path, body, -np.inf, 0.0).carries = True
    return copies
