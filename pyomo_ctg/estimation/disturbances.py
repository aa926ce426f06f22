"""Write biases into the equations of a model, as further parameters."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.estimation.dynamics import motion_rows
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Implied, Role, Row, Stage, Symbol


class Entry(enum.Enum):
    """Where a bias enters."""

    ADDED = enum.auto()  # to an input or a parameter, wherever that moves the plant
    DRIFT = enum.auto()  # to the balance of a state, in each step
    READING = enum.auto()  # to an output alone


@dataclass(frozen=True)
class Bias:
    series: str
    entry: Entry
    symbol: Symbol
    size: float  # it is learned from minus this to plus this

    @classmethod
    def new(cls, problem: StagedModel, series: str, entry: Entry, size: float) -> Bias:
        family = "offset" if entry is Entry.READING else "bias"
        name, path = f"{family}[{series}]", ((family, (series,)),)
        symbol = Symbol(name, path, Role.PARAMETER, name, value=0.0)
        return cls(series, entry, problem.table.add(symbol), size)


def biased(problem: StagedModel, biases: Sequence[Bias], steps: int) -> StagedModel:
    """The model with these biases in its sensors, and in the equations of its first ``steps``."""
    assert problem.sensors is not None
    writer, symbols = _Writer(problem, biases), [bias.symbol for bias in biases]
    rows: dict[Row, Row] = {}
    for stage in problem.stages[:steps]:
        end = stage.outgoing[0].time
        own = motion_rows(stage.as_written, len(problem.state_names))
        rows |= {row: writer.row(row, end) for row in own}

    def changed(stage: Stage) -> Stage:
        implied = Implied(stage.implied.variables, [rows.get(r, r) for r in stage.implied.rows])
        return dataclasses.replace(
            stage,
            incoming=stage.incoming + symbols,
            outgoing=stage.outgoing and stage.outgoing + symbols,
            rows=[rows.get(row, row) for row in stage.rows],
            implied=implied,
            with_abs=stage.with_abs and changed(stage.with_abs),
        )

    sensors, moving = problem.sensors, {row.name for row in rows}
    offsets = writer.placeholders[Entry.READING]
    sensors = dataclasses.replace(
        sensors,
        values=[v + offsets.get(name, 0.0) for name, v in zip(sensors.names, sensors.values)],
        rows=[writer.row(row, None) if row.name in moving else row for row in sensors.rows],
        biases=tuple(symbol.name for symbol in symbols),
    )
    sizes = np.array([bias.size for bias in biases])
    box = Box(sensors.biases, -sizes, sizes)
    return dataclasses.replace(
        problem.with_stages(list(map(changed, problem.stages))),
        sensors=sensors,
        parameter_region=problem.parameter_region + box,
        units=problem.units.within(box),
    )


class _Writer:
    def __init__(self, problem: StagedModel, biases: Sequence[Bias]) -> None:
        self._table = problem.table
        self._series = {symbol: slot[0] for symbol, slot in problem.loop.history.items()}
        self.placeholders = {
            entry: {bias.series: bias.symbol.placeholder for bias in biases if bias.entry is entry}
            for entry in Entry
        }

    def row(self, row: Row, end: float | None) -> Row:
        """``end`` is the time at which its step ends, if it may be a balance."""
        added, drifts = self.placeholders[Entry.ADDED], self.placeholders[Entry.DRIFT]
        values = {
            symbol: symbol.placeholder + added[series]
            for symbol in row.symbols
            if (series := self._series.get(symbol, symbol.series)) in added
        }
        # Only where a row looks back. Those that hold at one time must hold for the true state.
        if end is not None and any(s.time is not None and s.time < end for s in row.unknowns):
            ending = [s for s in row.unknowns if s.time == end and s.series in drifts]
            values |= {symbol: symbol.placeholder - drifts[symbol.series] for symbol in ending}
        if not values:
            return row
        body = self._table.fill(row.body, values)
        return dataclasses.replace(row, body=body, symbols=self._table.inside(body))
