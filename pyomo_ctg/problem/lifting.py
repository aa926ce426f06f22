"""Cut the draft into stages, and carry along whatever crosses each cut."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.errors import ModelError
from pyomo_ctg.problem.expressions import (
    Expression,
    additive_terms,
    degree,
    is_number,
    linear_coefficient,
)
from pyomo_ctg.problem.initial import states_at
from pyomo_ctg.problem.schedule import step_of
from pyomo_ctg.problem.snapshot import Draft
from pyomo_ctg.problem.stage import Role, Row, Stage, Symbol, Term
from pyomo_ctg.problem.uncertainty import Uncertainty


def carry_sums(draft: Draft) -> None:
    """Replace a sum over many steps, such as a budget, by what is left of it after each step.

    ``sum(g[k]) <= b`` becomes ``left[k] <= left[k-1] - g[k]``, which is convex if ``g`` is, and
    carries one number across each cut instead of every variable of the sum.
    """
    rows, draft.rows = draft.rows, []
    for row in rows:
        parts = _parts_by_step(draft, row)
        if not _is_running_sum(draft, row, parts):
            draft.rows.append(row)
        elif row.is_equality or all(degree(part) <= 1 for part in parts.values()):
            _chain(draft, row, parts, "", exact=True)
        else:
            for sign, limit, side in ((1, row.upper, ""), (-1, -row.lower, "_below")):
                if np.isfinite(limit):
                    half = Row(row.name, row.path, 0.0, [], upper=limit, soft=row.soft)
                    _chain(draft, half, {k: sign * g for k, g in parts.items()}, side, exact=False)


def _parts_by_step(draft: Draft, row: Row) -> dict[int, Expression]:
    last = min(step_of(row), draft.timeline.horizon - 1)
    if all(symbol.step >= last for symbol in row.unknowns):
        return {last: row.body}
    terms = defaultdict(list)
    for body in additive_terms(row.body):
        term = Term(body, draft.table.inside(body))
        step = min(step_of(term), last)
        # The states arrive in the next step anyway.
        arrives = term.unknowns and all(
            symbol.role is Role.STATE and symbol.step == last - 1 for symbol in term.unknowns
        )
        terms[last if arrives else step].append(body)
    return {step: quicksum(terms[step]) for step in sorted(terms)}


def _is_running_sum(draft: Draft, row: Row, parts: dict[int, Expression]) -> bool:
    *earlier, last = parts
    # Dynamics with dead time reach far back too, but carrying the inputs themselves is smaller.
    if row.is_equality and any(s.role is Role.STATE and s.step == last for s in row.symbols):
        return False
    varying = [parts[step] for step in earlier if degree(parts[step]) > 0]
    return len(varying) >= 2 or (not row.is_equality and any(degree(g) > 1 for g in varying))


def _chain(draft: Draft, row: Row, parts: dict[int, Expression], side: str, exact: bool) -> None:
    *above, (component, index) = row.path
    *earlier, last = parts
    limit = row.upper if np.isfinite(row.upper) else row.lower
    left: Expression = limit
    for step in earlier:
        series = f"left of {row.name}{side}"
        path = (*above, (f"{component}{side}_left", (*index, step)))
        inside = draft.table.inside(parts[step] - left)
        symbol = Symbol(series, path, Role.OTHER, series, allowance=not exact, step=step)
        symbol.shared = all(_is_known_first(other, step) for other in inside)
        symbol.value = limit
        draft.table.add(symbol)
        body = symbol.placeholder + parts[step] - left
        path = (*above, (f"{component}{side}_carry", (*index, step)))
        draft.add_row(row.name, path, body, 0.0 if exact else -np.inf, 0.0)
        left = symbol.placeholder
    path = (*above, (f"{component}{side}", index))
    closing = draft.add_row(
        row.name, path, parts[last] - left, row.lower - limit, row.upper - limit
    )
    closing.soft = row.soft


def _is_known_first(symbol: Symbol, step: int) -> bool:
    """Whether a symbol has its value before the branch of ``step`` is known."""
    if symbol.role is Role.UNCERTAIN:
        return symbol.time is not None and symbol.step < step
    return symbol.shared or symbol.step < step


def cut_into_stages(
    draft: Draft, cost_steps: list[int], outcomes: Sequence[Uncertainty | None]
) -> list[Stage]:
    """One stage per step and one for the terminal cost.

    ``outcomes`` holds the Uncertainty of each step that branches.
    """
    horizon = draft.timeline.horizon
    stages = [Stage() for _ in range(horizon + 1)]
    resolve = _Outcomes(draft, stages, outcomes)
    pinned = _pinned_values(draft)
    last_use: dict[Symbol, int] = {}
    costs = defaultdict(list)
    for row in draft.rows:
        step = min(step_of(row), horizon - 1)
        row.body, row.symbols = resolve(row, step)
        if constants := {s: pinned[s] for s in row.symbols if s in pinned and 0 <= s.step < step}:
            row.body = draft.table.fill(row.body, constants)
            row.symbols = draft.table.inside(row.body)
        if is_number(row.body):
            continue
        row.shared = all(_is_known_first(symbol, step) for symbol in row.symbols)
        stages[step].rows.append(row)
        last_use.update({s: max(step, last_use.get(s, 0)) for s in row.symbols})
    for term, step in zip(draft.terms, cost_steps):
        body, symbols = resolve(term, step)
        costs[step].append(body)
        last_use.update({s: max(step, last_use.get(s, 0)) for s in symbols})

    used = [symbol for symbol in draft.table.symbols if symbol in last_use]
    parameters = draft.with_role(Role.PARAMETER)
    for step, stage in enumerate(stages):
        states = states_at(draft, draft.timeline.grid[step])
        stage.cost = quicksum(costs[step])
        lifted = [
            symbol
            for symbol in used
            if max(symbol.step, 0) < step <= last_use[symbol]
            and symbol not in states
            and symbol.role is not Role.PARAMETER
        ]
        reaching = [p for p in parameters if step == 0 or last_use.get(p, 0) >= step]
        stage.incoming = states + lifted + reaching
        stage.variables = [
            symbol
            for symbol in used
            if max(symbol.step, 0) == step and not symbol.is_data and symbol not in states
        ]
        if step:
            stages[step - 1].outgoing = stage.incoming
    return stages


def _pinned_values(draft: Draft) -> dict[Symbol, float]:
    """Variables that equations alone set to a number, such as a solvent's holdup.

    They need not be carried across a cut.
    """
    found: dict[Symbol, float] = {}
    uses, pending = draft.uses(), draft.equalities()
    while pending:
        row = pending.pop()
        rest = [symbol for symbol in row.symbols if symbol not in found]
        if len(rest) == 1 and (symbol := rest[0]).role is Role.OTHER:
            body = draft.table.fill(row.body, found)
            if slope := linear_coefficient(body, symbol.placeholder):
                found[symbol] = (row.upper - draft.table.fill(body, {symbol: 0.0})) / slope
                pending += [
                    part for part in uses[symbol] if isinstance(part, Row) and part.is_equality
                ]
    return found


class _Outcomes:
    """Gives each branching step its own uncertain symbols, and the other steps numbers."""

    def __init__(
        self, draft: Draft, stages: list[Stage], outcomes: Sequence[Uncertainty | None]
    ) -> None:
        self.table, self.horizon = draft.table, len(stages) - 1
        self.symbols: dict[tuple[str, int], Symbol] = {}
        self.nominal: dict[tuple[str, int], float | None] = {}
        for symbol in draft.with_role(Role.UNCERTAIN):
            self.nominal[symbol.series, -1] = self.nominal[symbol.series, symbol.step] = (
                symbol.value
            )
        for step, (outcome, series) in enumerate(zip(outcomes, draft.members)):
            if outcome is None:
                continue
            if outcome.values.shape[1] != len(series):
                raise ModelError(
                    f"The Uncertainty has {outcome.values.shape[1]} columns but its members have "
                    f"{len(series)} scalars ({', '.join(series)}). Give one column to each."
                )
            own = [self._add(name, step, draft.timeline.grid[step]) for name in series]
            stages[step].branches = [dict(zip(own, row)) for row in outcome.values.tolist()]
            stages[step].weights = outcome.weights.tolist()
            if outcome.hold and step == len(outcomes) - 1:
                for later in range(step + 1, self.horizon):
                    self.symbols.update({(symbol.series, later): symbol for symbol in own})

    def _add(self, series: str, step: int, time: float) -> Symbol:
        name = f"{series} of step {step}"
        symbol = Symbol(name, (("outcome", (series, step)),), Role.UNCERTAIN, series, time)
        symbol.step = step
        symbol.value = self.nominal.get((series, step), self.nominal.get((series, -1), 0.0))
        self.symbols[series, step] = self.table.add(symbol)
        return symbol

    def __call__(self, part: Row | Term, step: int) -> tuple[Expression, list[Symbol]]:
        at_start = step == 0 and all(symbol.step == -1 for symbol in part.unknowns)
        values = {}
        for symbol in part.symbols:
            if symbol.role is Role.UNCERTAIN:
                own_step = step if symbol.time is None else symbol.step
                # An equation between values at the first time holds before any outcome.
                if symbol.time is None and at_start and isinstance(part, Row) and part.is_equality:
                    own_step = -1
                outcome = self.symbols.get((symbol.series, own_step))
                values[symbol] = symbol.value if outcome is None else outcome.placeholder
        if not values:
            return part.body, part.symbols
        body = self.table.fill(part.body, values)
        return body, self.table.inside(body)
