"""Cut the model into stages, and carry along whatever crosses each cut."""

from __future__ import annotations

from collections import defaultdict

from pyomo.core.util import quicksum

from pyomo_ctg.multistage.expressions import is_number
from pyomo_ctg.multistage.stage import Role, Stage, Symbol
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.initial import states_by_step
from pyomo_ctg.reading.passes.outcomes import Outcomes
from pyomo_ctg.reading.passes.scalar_data import spread_constants
from pyomo_ctg.reading.passes.schedule import cost_steps, last_step_of
from pyomo_ctg.reading.passes.sums import is_known_first
from pyomo_ctg.reading.patterns import solved_one_by_one


def cut_into_stages(flat: FlatModel, outcomes: Outcomes) -> list[Stage]:
    """One stage per step and one for the terminal cost."""
    steps = cost_steps(flat)
    spread_constants(flat, steps)
    stages = [Stage() for _ in flat.timeline.grid]
    for step, (branches, weights) in outcomes.steps.items():
        stages[step].branches, stages[step].weights = branches, weights
    # What equations alone set to a number, such as a solvent's holdup, need not cross a cut.
    pinned = solved_one_by_one(flat, flat.equalities(), {}, [Role.OTHER])
    flat.account.meanings |= pinned
    last_use: dict[Symbol, int] = {}
    costs = defaultdict(list)
    for row in flat.rows:
        step = last_step_of(flat, row)
        row.body, row.symbols = outcomes.resolve(row, step)
        if constants := {s: pinned[s] for s in row.symbols if s in pinned and 0 <= s.step < step}:
            flat.rewrite(row, flat.table.fill(row.body, constants))
        if is_number(row.body):
            flat.account.set_aside[row.name] = "has no variable left"
            continue
        row.shared = all(is_known_first(symbol, step) for symbol in row.symbols)
        stages[step].rows.append(row)
        last_use.update({s: max(step, last_use.get(s, 0)) for s in row.symbols})
    for term, step in zip(flat.terms, steps):
        body, symbols = outcomes.resolve(term, step)
        costs[step].append(body)
        last_use.update({s: max(step, last_use.get(s, 0)) for s in symbols})

    born = defaultdict(list)
    for symbol in flat.table.symbols:
        if symbol in last_use and symbol.role is not Role.PARAMETER:
            born[max(symbol.step, 0)].append(symbol)
    parameters = flat.with_role(Role.PARAMETER)
    crossing: list[Symbol] = []
    for step, (stage, states) in enumerate(zip(stages, states_by_step(flat))):
        crossing = [symbol for symbol in crossing + born[step - 1] if last_use[symbol] >= step]
        crossing.sort(key=lambda symbol: symbol.number)
        reaching = [p for p in parameters if step == 0 or last_use.get(p, 0) >= step]
        stage.cost = quicksum(costs[step])
        stage.incoming = states + [symbol for symbol in crossing if symbol not in states] + reaching
        stage.variables = [s for s in born[step] if not s.is_data and s not in states]
        if step:
            stages[step - 1].outgoing = stage.incoming
    return stages
