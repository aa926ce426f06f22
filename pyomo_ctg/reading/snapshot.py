"""Copy the active part of a user's model into rows and cost terms over symbols."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Collection, Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.expressions import evaluate, is_number, substitute
from pyomo_ctg.multistage.loop import Trajectory
from pyomo_ctg.multistage.stage import Path, Role, RowKind, Symbol, fixing_name
from pyomo_ctg.reading.flat import COST, FlatModel, UncertainSeries
from pyomo_ctg.reading.initial_data import holders_named
from pyomo_ctg.reading.keys import beside, path_of
from pyomo_ctg.reading.source import SourceModel, is_component, is_derivative
from pyomo_ctg.types import Component, Expression

_HOLDS = 1e-6  # of its numbers, by which a constraint between constants may be off
_SIGNED = {
    "NonNegativeReals",
    "PositiveReals",
    "NonPositiveReals",
    "NegativeReals",
    "UnitInterval",
    "PercentFraction",
}


class Snapshot:
    """Fills ``flat`` without changing the model. ``symbols`` holds the copy of each scalar, by id.

    Each leaf of the user's expressions becomes a placeholder or its value. The data whose ids are
    ``watched`` stay symbols, so that a pass can find out what they stand for.
    """

    def __init__(self, source: SourceModel, watched: Collection[int] = ()) -> None:
        indexing, is_sorted = source.index()
        self.flat = flat = FlatModel(source, indexing)
        self.symbols, self._members = flat.copies.symbols, flat.copies.members
        self._indexing, self._watched, self._source = indexing, set(watched), source
        self._data: dict[int, Component] = {}
        self._roles: dict[str, Role] = {}
        self._parameters: dict[str, Symbol] = {}
        self._pending: deque[tuple[Symbol, VarData]] = deque()
        self._scaling = SuffixFinder("scaling_factor")
        self._constants: dict[str, float] = {}
        self._free_series = {indexing.series_of(m) for m in source.used if not m.is_fixed()}
        self._times_in_use: dict[str, set[float | None]] = defaultdict(set)
        for member in source.used:
            self._times_in_use[indexing.series_of(member)].add(indexing.time_of(member))

        self._declare_roles(source)
        self._declare_parameters(source)
        self._declare_initial(source)
        for constraint in source.constraints:
            self._add_constraint(
                constraint.name, path_of(constraint), constraint.to_bounded_expression()
            )
        flat.set_cost(flat.sense * self._copy(source.objective.expr, COST))
        self._copy_bounds()
        holdups = set(map(indexing.series_of, source.differential))
        for symbol in flat.table.symbols:
            symbol.differential = symbol.series in holdups
        flat.declared.here_and_now = self._decisions(source.here_and_now, "here_and_now")
        flat.declared.wait_and_see = self._decisions(source.wait_and_see, "wait_and_see")
        if both := flat.declared.here_and_now & flat.declared.wait_and_see:
            names = listing(sorted(symbol.name for symbol in both))
            raise ModelError(f"{names} is both here_and_now and wait_and_see. Choose one.")
        self._note_time(source, is_sorted)
        flat.copies.bounds = {s: (s.lower, s.upper) for s in flat.table.symbols if not s.is_data}

    def _note_time(self, source: SourceModel, is_sorted: bool) -> None:
        flat, name = self.flat, getattr(source.time, "name", "time")
        if source.skipped:
            first = flat.timeline.labels[flat.timeline.points[0]]
            flat.account.correct(
                f"'{name}' is read from {first}, since no constraint comes earlier"
            )
        if is_sorted:
            flat.account.notes.append(f"'{name}' is read in rising order, as its equations run")
        elif len(source.orders) > 1:
            flat.account.correct(f"'{name}' is read in its own order, and not sorted")
        if self._indexing.blocks:
            flat.account.correct(
                f"each entry of {listing(self._indexing.blocks)} is set when it first acts"
            )

    def _declare_roles(self, source: SourceModel) -> None:
        flat, indexing, named = self.flat, self._indexing, source.named
        for role in (Role.STATE, Role.INPUT, Role.UNCERTAIN):
            flat.series[role] = list(dict.fromkeys(map(indexing.series_of, named[role])))
            for member in named[role]:
                self._declare(member, role)
        summaries = {}
        for members in source.uncertain:
            if id(members) not in summaries:
                series = list(dict.fromkeys(map(indexing.series_of, members)))
                summaries[id(members)] = UncertainSeries(series, self._named_in_part(members))
            flat.declared.uncertain.append(summaries[id(members)])

    def _declare_parameters(self, source: SourceModel) -> None:
        flat, indexing = self.flat, self._indexing
        listed = source.parameters(indexing)
        parameters = [member for own in listed for member in own.members]
        ahead = {id(m) for own in listed if own.ranges is not None for m in own.members}
        single = self._named_in_part(parameters)
        self._points = {id(m) for m in parameters if indexing.series_of(m) in single}
        self._points |= self._varying_points(source) | ahead
        for member in parameters:
            if id(member) not in self._points:
                self._declare(member, Role.PARAMETER)
        flat.series[Role.PARAMETER] = list(dict.fromkeys(map(self._series, parameters)))
        self._copy_first_values(source)
        for member in parameters:
            if id(member) in self._points and id(member) not in ahead:
                self._check_point(member)
            self._replace(member)
        for own in listed:
            if own.ranges is not None:
                self._declare_forecast(own.members, own.ranges, parameters)

    def _copy_first_values(self, source: SourceModel) -> None:
        """The first states and inputs get symbols even if no constraint reads them."""
        for member in (*source.named[Role.STATE], *source.named[Role.INPUT]):
            if self._indexing.time_of(member) == self.flat.timeline.grid[0]:
                self._replace(member)

    def _declare_initial(self, source: SourceModel) -> None:
        indexing = self._indexing
        said = self.flat.declared.initial
        start = self.flat.timeline.grid[0]
        for series, member in holders_named(source.initial, indexing, self.flat.series[Role.STATE]):
            if member.ctype is pyo.Constraint:
                said.conditions.add(member.name)
                continue
            own, time = indexing.series_of(member), indexing.time_of(member)
            if own == series and time is not None and time <= start:
                said.own.update([series] if time == start else [])
            elif own in self._roles or id(member) in self._points:
                role = self._roles.get(own, Role.PARAMETER).name.lower()
                raise ModelError(
                    f"initial names '{member.name}' for '{series}', but that is given as {role}. "
                    "Name the state's own first value, or a datum that has no other role."
                )
            elif time is not None and own in self._free_series:
                said.conditions.add(fixing_name(member.name))
            else:
                self._watched.update([id(member)] if member.is_fixed() else [])
                said.data[series] = self.flat.table.inside(self._replace(member))[0]

    def _declare_forecast(
        self, members: list[Component], ranges: np.ndarray, parameters: list[Component]
    ) -> None:
        flat, indexing, first = self.flat, self._indexing, members[0]
        series, (start, end) = indexing.series_of(first), flat.timeline.grid[:2]
        own = set(map(id, members))
        if series in self._roles or sum(id(member) in own for member in parameters) > len(own):
            role = self._roles.get(series, Role.PARAMETER).name.lower()
            raise ModelError(
                f"'{series}' is given both as a Forecast and as {role}. Choose one. The error of a "
                "forecast needs a Param of its own, which the model adds to it."
            )
        times = [time for time in map(indexing.time_of, members) if time is not None]
        shift = max(sum(start <= t < end for t in times), sum(start < t <= end for t in times), 1)
        place = flat.series[Role.PARAMETER].index(first.name)
        labels = [indexing.label(m, indexing.places[indexing.family(m)]) for m in members]
        in_use = self._times_in_use[series] - {None}
        current = next((i for i, m in enumerate(members) if indexing.time_of(m) in in_use), 0)
        entries = slice(place, place + len(members))
        flat.declared.forecasts.append(
            Trajectory(series, indexing.family(first), entries, labels, shift, current)
        )
        for member, span in zip(members, ranges.T.tolist()):
            flat.declared.forecast_ranges[self.symbols[id(member)]] = span
            flat.declared.time_points.setdefault(self.symbols[id(member)], (series, np.inf))

    def _named_in_part(self, members: Sequence[Component]) -> dict[str, set[float]]:
        """The times that are named, of each series that the model also uses at other times."""
        times = defaultdict(set)
        for member in members:
            if (time := self._indexing.time_of(member)) is not None:
                times[self._indexing.series_of(member)].add(time)
        return {
            series: own
            for series, own in times.items()
            if self._times_in_use[series] - own - {None}
        }

    def _varying_points(self, source: SourceModel) -> set[int]:
        """Parameters that are listed point by point, and differ from one time to the next."""
        listed = defaultdict(list)
        for member in source.single_parameters:
            listed[self._indexing.series_of(member)].append(member)
        return {id(m) for own in listed.values() if len(set(map(_value, own))) > 1 for m in own}

    def _check_point(self, member: Component) -> None:
        role = self._roles.get(self._indexing.series_of(member))
        time, start = self._indexing.time_of(member), self.flat.timeline.grid[0]
        if role is Role.STATE and time is not None and time >= start:
            raise ModelError(
                f"'{member.name}' is given both as state and as parameter. Only a state's values "
                "before the first time can be parameters."
            )
        if role is None:
            self.flat.account.correct(f"the parameter '{member.name}' is that time point alone")

    def _series(self, member: Component) -> str:
        is_single = id(member) in self._points or id(member) in self._watched
        return member.name if is_single else self._indexing.series_of(member)

    def _declare(self, member: Component, role: Role) -> None:
        series, kind = self._indexing.series_of(member), role.name.lower()
        if self._roles.setdefault(series, role) is not role:
            first = self._roles[series].name.lower()
            raise ModelError(f"'{series}' is given both as {first} and as {kind}. Choose one.")
        if role not in (Role.STATE, Role.INPUT):
            return
        if member.ctype is not pyo.Var:
            raise ModelError(f"The {kind} '{member.name}' is a Param. Make it a Var.")
        if self._indexing.family(member) not in self._indexing.places:
            raise ModelError(
                f"The {kind} '{member.parent_component().name}' has no index that is clearly "
                "time. Index it by the set that you pass as time."
            )
        if role is Role.INPUT and series not in self._free_series:
            raise ModelError(
                f"The input '{series}' is fixed at every time or used nowhere, so there is "
                "nothing to decide. Unfix it, or take it out of inputs."
            )

    def _decisions(self, members: Sequence[Component], option: str) -> set[Symbol]:
        found = [self.symbols[id(member)] for member in members if id(member) in self.symbols]
        for symbol in found:
            is_timed = symbol.time is not None and not symbol.blocked
            if symbol.role is not Role.OTHER or is_timed:
                raise ModelError(
                    f"{option} takes free variables without a time index, such as a peak or a "
                    f"capacity, but '{symbol.name}' is not one. Take it out."
                )
        return set(found)

    def _copy(self, expression: Expression, owner: str) -> Expression:
        self._constants = self.flat.data.constants.setdefault(owner, {})
        self._data = self.flat.data.scalars.setdefault(owner, {})
        return substitute(expression, self._replace)

    def _add_constraint(
        self,
        name: str,
        path: Path,
        written: tuple[Expression, Expression, Expression],
        kind: RowKind = RowKind.CONSTRAINT,
        variable: Symbol | None = None,
    ) -> None:
        lower, body, upper = written
        equality = lower is upper
        lower = -np.inf if lower is None else self._copy(lower, name)
        upper = np.inf if upper is None else self._copy(upper, name)
        body = self._copy(body, name)
        if is_number(lower) and is_number(upper):
            sides = [(path, body, lower, upper)]
        elif equality:
            sides = [(path, body - upper, 0.0, 0.0)]
        else:
            *above, (last, index) = path
            sides = [
                ((*above, (last, (*index, side))), sign * (body - limit), -np.inf, 0.0)
                for side, sign, limit in (("lower", -1, lower), ("upper", 1, upper))
                if not is_number(limit) or np.isfinite(limit)
            ]
        for side_path, side_body, low, high in sides:
            if not is_number(side_body):
                if np.isfinite(low) or np.isfinite(high):
                    self.flat.add_row(
                        name, side_path, side_body, float(low), float(high), kind, variable
                    )
            elif max(low - side_body, side_body - high) <= _HOLDS * _size(written):
                self.flat.account.set_aside[name] = "holds whatever is decided"
            else:
                raise ModelError(
                    f"The constraint '{name}' has no free variable and does not hold. "
                    "Unfix a variable in it, or deactivate it."
                )

    def _replace(self, leaf: Expression) -> Expression:
        if id(leaf) in self.symbols:
            return self.symbols[id(leaf)].placeholder
        if not is_component(leaf):
            return pyo.value(leaf)  # a unit of measure counts as 1
        series, time = self._series(leaf), self._indexing.time_of(leaf)
        is_parameter = id(leaf) in self._points or id(leaf) in self._watched
        role = Role.PARAMETER if is_parameter else self._roles.get(series, Role.OTHER)
        if leaf.is_fixed() and not self._stays_symbolic(role, series, time):
            self._constants[series] = value = _value(leaf)
            self._data[id(leaf)] = leaf
            return value
        if role in (Role.UNCERTAIN, Role.PARAMETER) and not leaf.is_fixed():
            raise ModelError(
                f"'{leaf.name}' is {role.name.lower()} data but is a free Var. Fix it at every "
                "time point, after discretising."
            )
        symbol = self._parameters.get(series) or self._new_symbol(leaf, role, series, time)
        if role is Role.PARAMETER and _value(leaf) != symbol.value:
            raise ModelError(
                f"The parameter '{series}' takes one value for the whole horizon, but in the "
                "model it varies with time. Give it one value, or list each time point."
            )
        self.symbols[id(leaf)] = symbol
        self._members.append(leaf)
        return symbol.placeholder

    def _stays_symbolic(self, role: Role, series: str, time: float | None) -> bool:
        start = self.flat.timeline.grid[0]
        if role is Role.INPUT:
            if time is not None and time <= start:
                self.flat.data.fixed_times.setdefault(series, set()).add(time)
            return time is not None and time >= start
        if role is not Role.OTHER:
            return True
        if time is None or series not in self._free_series:
            return False
        self.flat.data.fixed_times.setdefault(series, set()).add(time)
        # Fixed only at the start, it may be an initial condition that has to go.
        return time == start

    def _new_symbol(self, leaf: Expression, role: Role, series: str, time: float | None) -> Symbol:
        symbol = Symbol(leaf.name, self._indexing.path(leaf), role, series, time)
        symbol.kind = leaf.ctype.__name__
        symbol.value = _value(leaf) if symbol.is_data else leaf.value
        symbol.blocked = role is not Role.PARAMETER and symbol.family in self._indexing.blocks
        if role is Role.PARAMETER:
            symbol.name, symbol.time = series, None
            self._parameters[series] = symbol
            if id(leaf) in self._watched:
                self.flat.data.watched[symbol] = id(leaf)
            if id(leaf) in self._points and time is not None:
                self.flat.declared.time_points[symbol] = self._indexing.series_of(leaf), time
        if leaf.ctype is pyo.Var:
            symbol.integer = not leaf.is_continuous()
            symbol.signed = leaf.domain.name in _SIGNED
            if is_derivative(leaf):
                own = leaf.parent_component().get_state_var()[leaf.index()]
                symbol.derivative_of = self._indexing.series_of(own)
            if factor := self._scaling.find(leaf):
                symbol.scale = 1 / abs(pyo.value(factor))
            self._pending.append((symbol, leaf))
        return self.flat.table.add(symbol)

    def _copy_bounds(self) -> None:
        """Copy bounds and fixings, which may bring in further symbols."""
        while self._pending:
            symbol, leaf = self._pending.popleft()
            self.flat.copies.variables.append((symbol, leaf))
            if leaf.fixed and not symbol.is_data and leaf.value is not None:
                path, sides = beside(symbol.path, "fixed"), (leaf.value, leaf, leaf.value)
                self._add_constraint(symbol.fixing_name, path, sides, RowKind.FIXING, symbol)
            if self._is_set_by_bounds(symbol, leaf):
                self._add_bound(symbol, (leaf.upper, leaf, leaf.upper))
            for side, limit in (("lower", leaf.lower), ("upper", leaf.upper)):
                if limit is not None:
                    self._copy_bound(symbol, leaf, side, limit)

    def _copy_bound(self, symbol: Symbol, leaf: VarData, side: str, limit: Expression) -> None:
        copy = self._copy(limit, symbol.bounds_name)
        if self._is_constant(copy):
            setattr(symbol, side, float(pyo.value(limit)))
            if watched := set(self.flat.table.inside(copy)):
                self.flat.data.watched_bounds.append((symbol, side, copy, watched))
        elif not symbol.is_data:
            # A limit that changes online or by branch: a row, not a bound.
            self._add_bound(symbol, (limit, leaf, None) if side == "lower" else (None, leaf, limit))
            self.flat.data.moving_bounds[symbol, side] = pyo.value(limit)

    def _add_bound(self, symbol: Symbol, sides: tuple[Expression, Expression, Expression]) -> None:
        path = beside(symbol.path, "limit")
        self._add_constraint(symbol.bounds_name, path, sides, RowKind.DATA_BOUND, symbol)

    def _is_set_by_bounds(self, symbol: Symbol, leaf: VarData) -> bool:
        """Whether both bounds of a first state are one datum, which is an initial condition."""
        is_first = symbol.role is Role.STATE and symbol.time == self.flat.timeline.grid[0]
        return is_first and leaf.lower is leaf.upper and not is_number(leaf.upper)

    def _is_constant(self, expression: Expression) -> bool:
        named = self.flat.series[Role.PARAMETER]
        return all(
            s.role is Role.PARAMETER and s.series not in named
            for s in self.flat.table.inside(expression)
        )


def _size(sides: Sequence[Expression]) -> float:
    """The largest number in a constraint."""
    found = [evaluate(side, pyo.value) for side in sides if side is not None]
    return max(max(abs(value), size) for value, size in found if np.isfinite(value))


def _value(leaf: Expression) -> float:
    value = pyo.value(leaf, exception=False)
    if value is None or value != value:
        raise ModelError(f"'{leaf.name}' is fixed data but has no value. Give it one.")
    return float(value)
