"""Cut the model into stages, and carry along whatever crosses each cut."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from pyomo.core.util import quicksum

from pyomo_ctg.multistage.expressions import is_number
from pyomo_ctg.multistage.stage import Role, Stage, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.initial import states_by_step
from pyomo_ctg.reading.passes.outcomes import with_outcomes
from pyomo_ctg.reading.passes.schedule import last_step_of
from pyomo_ctg.reading.passes.sums import is_known_first
from pyomo_ctg.reading.patterns import solved_one_by_one

Reads = list[tuple[int, Iterable[Symbol]]]  # a step, and symbols that it reads


@reading_pass(needs=Found.OUTCOMES | Found.RUNNING_SUMS | Found.COST_STEPS, finds=Found.STAGES)
def cut_into_stages(flat: FlatModel) -> None:
    """One stage per step and one for the terminal cost."""
    flat.stages = [Stage() for _ in flat.timeline.grid]
    for step, (branches, weights) in flat.outcomes.steps.items():
        flat.stages[step].branches, flat.stages[step].weights = branches, weights
    last_use: dict[Symbol, int] = {}
    for step, symbols in _share_out_rows(flat) + _share_out_costs(flat):
        last_use.update({symbol: max(step, last_use.get(symbol, 0)) for symbol in symbols})
    _lift(flat, last_use)


def _share_out_rows(flat: FlatModel) -> Reads:
    # What equations alone set to a number, such as a solvent's holdup, need not cross a cut.
    pinned = solved_one_by_one(flat, flat.equalities(), {}, [Role.OTHER])
    flat.account.meanings |= pinned
    reads: Reads = []
    for row in flat.rows:
        step = last_step_of(flat, row)
        row.body, row.symbols = with_outcomes(flat, row, step)
        if constants := {s: pinned[s] for s in row.symbols if s in pinned and 0 <= s.step < step}:
            flat.rewrite(row, flat.table.fill(row.body, constants))
        if is_number(row.body):
            flat.account.set_aside[row.name] = "has no variable left"
            continue
        row.shared = all(is_known_first(symbol, step) for symbol in row.symbols)
        flat.stages[step].rows.append(row)
        reads.append((step, row.symbols))
    return reads


def _share_out_costs(flat: FlatModel) -> Reads:
    costs = defaultdict(list)
    reads: Reads = []
    for term, step in zip(flat.terms, flat.cost_steps):
        body, symbols = with_outcomes(flat, term, step)
        costs[step].append(body)
        reads.append((step, symbols))
    for step, stage in enumerate(flat.stages):
        stage.cost = quicksum(costs[step])
    return reads


def _lift(flat: FlatModel, last_use: dict[Symbol, int]) -> None:
    """A symbol is passed on from the stage that decides it to the last that reads it."""
    born = defaultdict(list)
    for symbol in flat.table.symbols:
        if symbol in last_use and symbol.role is not Role.PARAMETER:
            born[max(symbol.step, 0)].append(symbol)
    parameters = flat.with_role(Role.PARAMETER)
    crossing: list[Symbol] = []
    for step, (stage, states) in enumerate(zip(flat.stages, states_by_step(flat))):
        crossing = [symbol for symbol in crossing + born[step - 1] if last_use[symbol] >= step]
        crossing.sort(key=lambda symbol: symbol.number)
        reaching = [p for p in parameters if step == 0 or last_use.get(p, 0) >= step]
        stage.incoming = states + [symbol for symbol in crossing if symbol not in states] + reaching
        stage.variables = [s for s in born[step] if not s.is_data and s not in states]
        if step:
            flat.stages[step - 1].outgoing = stage.incoming
