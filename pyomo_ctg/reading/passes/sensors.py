"""What the sensors read, and where the cost wants each reading to be."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.core.util import quicksum

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import degree, leaves, substitute
from pyomo_ctg.multistage.sensors import Sensors
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.keys import path_of, scalars
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.source import BIASED, OUTPUTS, is_component
from pyomo_ctg.types import Component, Expression


@reading_pass(needs=Found.ENDS, finds=Found.SENSORS, before=Found.REPORTS)
def find_sensors(flat: FlatModel) -> None:
    """Keep each output at the end of the first step, with the equations that hold at that time."""
    flat.sensors, (start, end) = None, flat.timeline.grid[:2]
    if flat.request.outputs is None:
        return
    if not (values := dict(_outputs(flat))):
        raise ModelError("outputs is empty. Name what the sensors read, or leave it out.")

    def is_at_hand(symbol: Symbol) -> bool:
        if symbol.role is Role.INPUT:
            return symbol.time is None or start <= symbol.time <= end
        return symbol.is_data or symbol.time in (end, None)

    rows = [dataclasses.replace(r) for r in flat.equalities() if all(map(is_at_hand, r.symbols))]
    flat.sensors = Sensors(tuple(values), list(values.values()), rows, [None] * len(values))


def _outputs(flat: FlatModel) -> Iterator[tuple[str, Expression]]:
    end, request = flat.timeline.grid[1], flat.request
    at_end = {s.series: s for s in flat.table.symbols if s.time == end and not s.is_data}
    for key in request.outputs:
        members = scalars(request.model, [key], "outputs", OUTPUTS)
        found = {
            _name(flat, member): _in_symbols(flat, member)
            for member in members
            if member.ctype is pyo.Expression and _time(flat, member) == end
        }
        for member in (member for member in members if member.ctype is pyo.Var):
            if (series := flat.indexing.series_of(member)) not in at_end:
                raise _unread(flat, member.parent_component().name)
            found[series] = at_end[series].placeholder
        if not found:
            raise _unread(flat, members[0].parent_component().name)
        yield from found.items()


def _unread(flat: FlatModel, name: str) -> ModelError:
    return ModelError(
        f"The output '{name}' has no value that the model decides at "
        f"{flat.timeline.labels[flat.timeline.grid[1]]}, where the first step ends. Name a state, "
        "or a variable or an Expression that is indexed by time and follows from the states."
    )


def _time(flat: FlatModel, member: Component) -> float | None:
    """That of an Expression's latest variable."""
    free = [leaf for leaf in leaves(member.expr) if is_component(leaf) and not leaf.is_fixed()]
    return max((t for t in map(flat.indexing.time_of, free) if t is not None), default=None)


def _name(flat: FlatModel, member: Component) -> str:
    """An Expression's name without the time, whose place in its index no constraint shows."""
    label, parts = flat.timeline.labels[flat.timeline.grid[1]], []
    pending = list(label) if isinstance(label, tuple) else [label]
    for name, index in path_of(member):
        kept = []
        for entry in index:
            if pending and entry == pending[0]:
                del pending[0]
            else:
                kept.append(str(entry))
        parts.append(f"{name}[{','.join(kept)}]" if kept else name)
    return ".".join(parts)


def _in_symbols(flat: FlatModel, member: Component) -> Expression:
    def replace(leaf: Expression) -> Expression:
        if (symbol := flat.copies.symbols.get(id(leaf))) is not None:
            return symbol.placeholder
        if is_component(leaf) and not leaf.is_fixed():
            raise ModelError(
                f"The output '{member.name}' reads '{leaf.name}', which no constraint determines. "
                "Fix that variable, or give it an equation."
            )
        return pyo.value(leaf)

    return substitute(member.expr, replace)


@reading_pass(needs=Found.SENSORS | Found.RANGES, before=Found.STAGES)
def find_setpoints(flat: FlatModel) -> None:
    """An output has one if the cost has a square of it."""
    if flat.sensors is not None:
        setpoints = [_setpoint(flat, value) for value in flat.sensors.values]
        flat.sensors = dataclasses.replace(flat.sensors, setpoints=setpoints)


def _setpoint(flat: FlatModel, output: Expression) -> Expression | None:
    """The vertex of the parabola through three values of the cost, along one variable."""
    table, spans = flat.table, flat.ranges.units.spans
    own = [symbol for symbol in table.inside(output) if not symbol.is_data]
    cost = quicksum(term.body for term in flat.terms if set(term.unknowns) == set(own))
    if degree(cost) != 2 or degree(output) != 1 or any(s.series not in spans for s in own):
        return None
    point: dict[Symbol, Expression] = {symbol: spans[symbol.series][0] for symbol in own}
    centre, unit = spans[own[0].series]
    low, middle, high = (table.fill(cost, point | {own[0]: centre + k * unit}) for k in (-1, 0, 1))
    bend = low - 2 * middle + high
    if not table.evaluate(bend, {s: s.value or 0.0 for s in table.inside(bend)}) > 0:
        return None
    return table.fill(output, point | {own[0]: centre + unit * (low - high) / (2 * bend)})


def chosen_biases(flat: FlatModel) -> dict[str, float | None]:
    """The series on which the user wants a bias, each with its range if that is given."""
    request, found = flat.request, {}
    if flat.sensors is None:
        raise ModelError("biases needs outputs=[...], from which they are estimated.")
    for keys, size in request.biases:
        for member in scalars(request.model, keys, "biases", BIASED):
            if member.ctype is not pyo.Expression:
                found[flat.indexing.series_of(member)] = size
            elif _time(flat, member) == flat.timeline.grid[1]:
                found[_name(flat, member)] = size
    return found
