"""Give each branching step its own uncertain symbols, and the other steps numbers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.stage import Branches, Role, Row, Symbol
from pyomo_ctg.reading.flat import FlatModel, Part
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.types import Expression


class Outcomes:
    """``given`` holds the Uncertainty of each step, and ``steps`` the branches and weights made."""

    def __init__(self, flat: FlatModel, given: Sequence[Uncertainty | None]) -> None:
        self.steps: dict[int, tuple[Branches, list[float]]] = {}
        self._flat = flat
        self._symbols: dict[tuple[str, int], Symbol] = {}
        self._nominal: dict[tuple[str, int], float | None] = {}
        self._steps_at: dict[str, dict[float | None, int]] = defaultdict(dict)
        self._blocked = {s.series for s in flat.with_role(Role.UNCERTAIN) if s.blocked}
        for symbol in flat.with_role(Role.UNCERTAIN):
            self._nominal[symbol.series, -1] = self._nominal[symbol.series, symbol.step] = (
                symbol.value
            )
            self._steps_at[symbol.series][symbol.time] = symbol.step
        if flat.series[Role.UNCERTAIN] and all(s.role is not Role.UNCERTAIN for s in flat.uses()):
            raise ModelError(
                f"The uncertain {listing(flat.series[Role.UNCERTAIN])} appears in no active "
                "constraint or cost, so every branch would be the same. Use the component itself "
                "in the model, not its value()."
            )
        steps_of = defaultdict(list)
        for step, outcome in enumerate(given):
            if outcome is not None:
                steps_of[outcome].append(step)
        for outcome, steps in steps_of.items():
            self._branch(outcome, steps, is_last=steps[-1] == len(given) - 1)

    def _branch(self, outcome: Uncertainty, steps: list[int], is_last: bool) -> None:
        flat = self._flat
        series, named = flat.members[steps[0]], flat.member_times[steps[0]]
        values, weights = outcome.table_for(series), outcome.weights.tolist()
        acting = {
            name: self._acting(name, named)
            for name in series
            if name in named or name in self._blocked
        }
        own: list[Symbol] = []
        for step in steps:
            columns = [j for j, name in enumerate(series) if step in acting.get(name, (step,))]
            if columns:
                own = [self._add(series[j], step) for j in columns]
                table = values if len(columns) == len(series) else values[:, columns]
                self.steps[step] = Branches(own, table), weights
        if named and not own and len(steps) < len(flat.members):
            where = sorted({step for found in acting.values() for step in found if step >= 0})
            raise ModelError(
                f"The Uncertainty of step {steps[0]} names only some time points of "
                f"{listing(named)}, and those act in the steps {where}. Name the whole component, "
                "or the point of that step."
            )
        if named and not any(step >= 0 for name in named for step in acting[name]):
            raise ModelError(
                f"The uncertain points of {listing(named)} act in no step, so nothing would "
                "branch. Name the whole component, or a time point that drives the plant."
            )
        if len(steps) > 1 and named:
            flat.account.correct(f"only the named time points of {listing(named)} are uncertain")
        if outcome.hold and is_last:
            for symbol in own:
                for later in range(symbol.step + 1, flat.timeline.horizon):
                    self._symbols[symbol.series, later] = symbol

    def _acting(self, series: str, named: Mapping[str, set[float]]) -> set[int]:
        steps = self._steps_at[series]
        return {steps[time] for time in named.get(series, steps) if time in steps}

    def _add(self, series: str, step: int) -> Symbol:
        name, time = f"{series} of step {step}", self._flat.timeline.grid[step]
        symbol = Symbol(name, (("outcome", (series, step)),), Role.UNCERTAIN, series, time)
        symbol.step = step
        symbol.value = self._nominal.get((series, step), self._nominal.get((series, -1), 0.0))
        self._symbols[series, step] = self._flat.table.add(symbol)
        return symbol

    def sizes(self) -> dict[str, float]:
        """The largest value that each uncertain series takes."""
        found: dict[str, float] = defaultdict(float)
        for branches, _ in {id(own[0].values): own for own in self.steps.values()}.values():
            for symbol, size in zip(branches.symbols, abs(branches.values).max(axis=0).tolist()):
                found[symbol.series] = max(found[symbol.series], size)
        return found

    def resolve(self, part: Part, step: int) -> tuple[Expression, list[Symbol]]:
        """A part of this step, with outcomes or numbers in place of the uncertain data."""
        at_start = step == 0 and all(symbol.step == -1 for symbol in part.unknowns)
        values, table = {}, self._flat.table
        for symbol in (symbol for symbol in part.symbols if symbol.role is Role.UNCERTAIN):
            own_step = step if symbol.time is None else symbol.step
            # An equation between values at the first time holds before any outcome.
            if symbol.time is None and at_start and isinstance(part, Row) and part.is_equality:
                own_step = -1
            outcome = self._symbols.get((symbol.series, own_step))
            values[symbol] = symbol.value if outcome is None else outcome.placeholder
            if outcome is not None and symbol.time is not None:
                self._flat.account.meanings[symbol] = outcome.placeholder
        if not values:
            return part.body, part.symbols
        body = table.fill(part.body, values)
        return body, table.inside(body)
