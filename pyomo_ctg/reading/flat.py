"""A model on its way to becoming stages."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass, field

from pyomo_ctg.errors import ModelWarning
from pyomo_ctg.multistage.expressions import additive_terms
from pyomo_ctg.multistage.loop import ClosedLoop, Trajectory
from pyomo_ctg.multistage.sensors import Sensors
from pyomo_ctg.multistage.stage import Path, Role, Row, RowKind, Stage, Symbol, SymbolTable
from pyomo_ctg.reading.findings import Found, History, Outcomes, Ranges
from pyomo_ctg.reading.indexing import Indexing
from pyomo_ctg.reading.source import Request, SourceModel
from pyomo_ctg.reading.timeline import Timeline
from pyomo_ctg.types import Component, Expression

COST = "the cost"  # its name among those of the rows

# Reasons to set a row aside that the check of a reading has to know.
INITIAL_CONDITION = "gives way to the measured state"
MEASURED = "limits only what is measured"


@dataclass(eq=False)
class Summand:
    """One term of a sum. As a Part, it is one of the cost, to be minimised."""

    body: Expression
    symbols: list[Symbol]

    @property
    def unknowns(self) -> list[Symbol]:
        return [symbol for symbol in self.symbols if not symbol.is_data]


Part = Row | Summand
Uses = dict[Symbol, list[Part]]


@dataclass(frozen=True)
class Holder:
    """What gives a measured state its value in the user's model."""

    description: str
    rows: frozenset[str] | None = None  # if a datum is the state only in these constraints


@dataclass
class Account:
    """What the passes did, from which the reading is checked and explained."""

    set_aside: dict[str, str] = field(default_factory=dict)  # why a row or a bound is left out
    meanings: dict[Symbol, Expression] = field(default_factory=dict)  # of symbols added or removed
    holders: dict[Symbol, Holder] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    corrections: list[str] = field(default_factory=list)  # see StagedModel
    costly_signs: dict[str, str] = field(default_factory=dict)

    def correct(self, note: str) -> None:
        self.notes.append(note)
        self.corrections.append(note)

    def warn_of(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def warn(self, stacklevel: int) -> None:
        for message in self.warnings:
            warnings.warn(message, ModelWarning, stacklevel=stacklevel + 1)


@dataclass(frozen=True)
class Initial:
    """What the user has said to hold the measured states."""

    data: dict[str, Symbol] = field(default_factory=dict)  # the value of each, by its series
    own: set[str] = field(default_factory=set)  # states that their own first value holds
    conditions: set[str] = field(default_factory=set)  # the names of rows that give way


@dataclass(frozen=True)
class UncertainSeries:
    """The members of one Uncertainty."""

    names: list[str]
    times: dict[str, set[float]]  # that it names, of each series that it does not name whole


@dataclass
class Declared:
    """What the arguments of Problem say, in symbols and series."""

    uncertain: list[UncertainSeries] = field(default_factory=list)  # one for each that is given
    initial: Initial = field(default_factory=Initial)
    # The series and the time of each parameter that is one point of a series.
    time_points: dict[Symbol, tuple[str, float]] = field(default_factory=dict)
    forecasts: list[Trajectory] = field(default_factory=list)
    forecast_ranges: dict[Symbol, list[float]] = field(default_factory=dict)
    here_and_now: set[Symbol] = field(default_factory=set)
    wait_and_see: set[Symbol] = field(default_factory=set)


@dataclass
class FixedData:
    """Where the user's Params and fixed Vars stood, most of which the rows hold as numbers."""

    # By the name of the row that reads them: a value for each series, and the scalars by id.
    constants: dict[str, dict[str, float]] = field(default_factory=dict)
    scalars: dict[str, dict[int, Component]] = field(default_factory=dict)
    fixed_times: dict[str, set[float]] = field(default_factory=dict)  # of series otherwise free
    varying: list[str] = field(default_factory=list)  # Params that differ from time to time
    # The model's own value of each bound that has become a row, by variable and side.
    moving_bounds: dict[tuple[Symbol, str], float] = field(default_factory=dict)
    watched: dict[Symbol, int] = field(default_factory=dict)  # data that may hold a state, with ids
    # Bounds that read watched data: the variable, the side, the limit and the symbols in it.
    watched_bounds: list[tuple[Symbol, str, Expression, set[Symbol]]] = field(default_factory=list)


@dataclass
class Copies:
    """The way back from the symbols to the user's scalars. No pass changes it."""

    symbols: dict[int, Symbol] = field(default_factory=dict)  # by the id of the scalar
    members: list[Component] = field(default_factory=list)  # the scalars that have a symbol
    variables: list[tuple[Symbol, Component]] = field(default_factory=list)
    bounds: dict[Symbol, tuple[float, float]] = field(default_factory=dict)  # as they were written


@dataclass(eq=False, repr=False)
class FlatModel:
    """Rows and cost terms over symbols, and what the passes have found out about them."""

    # From the snapshot: where the model came from.
    source: SourceModel
    indexing: Indexing
    series: dict[Role, list[str]] = field(default_factory=dict)  # in the user's order
    declared: Declared = field(default_factory=Declared)
    data: FixedData = field(default_factory=FixedData)
    copies: Copies = field(default_factory=Copies)

    # The model itself, which any pass may edit, and the record of those edits.
    table: SymbolTable = field(default_factory=SymbolTable)
    rows: list[Row] = field(default_factory=list)
    terms: list[Summand] = field(default_factory=list)
    account: Account = field(default_factory=Account)
    found: Found = Found.NOTHING

    # The findings. None has a default, so reading one before its pass has run is an error.
    # Found.ENDS
    is_cyclic: bool = field(init=False)  # the first time point is also the last
    # Found.SENSORS
    sensors: Sensors | None = field(init=False)
    # Found.MEASURED
    measured: set[Symbol] = field(init=False)  # the first states, and what they determine
    unheld: set[Symbol] = field(init=False)  # the first states that the model leaves free
    # Found.TOTALS
    totals: set[Row] = field(init=False)
    # Found.STEPS
    is_backward: bool = field(init=False)  # u[t] moves x[t], and not x[t+1]
    # Each of the rest comes with the finding of its own name.
    determined: set[Symbol] = field(init=False)  # by equations, given the decisions
    history: History = field(init=False)
    left_out: list[str] = field(init=False)
    outcomes: Outcomes = field(init=False)
    ranges: Ranges = field(init=False)
    loop: ClosedLoop = field(init=False)
    cost_steps: list[int] = field(init=False)  # in the order of the terms
    stages: list[Stage] = field(init=False)
    moves: list[Symbol] = field(init=False)

    @property
    def request(self) -> Request:
        return self.source.request

    @property
    def sense(self) -> int:
        """-1 if the user maximises. The terms are always minimised."""
        return 1 if self.source.objective.is_minimizing() else -1

    @property
    def timeline(self) -> Timeline:
        return self.indexing.timeline

    def add_row(
        self,
        name: str,
        path: Path,
        body: Expression,
        lower: float,
        upper: float,
        kind: RowKind = RowKind.CONSTRAINT,
        variable: Symbol | None = None,
    ) -> Row:
        symbols = self.table.inside(body)
        self.rows.append(Row(name, path, body, symbols, lower, upper, kind=kind, variable=variable))
        return self.rows[-1]

    def set_cost(self, cost: Expression) -> None:
        self.terms = self.split(cost)

    def split(self, cost: Expression) -> list[Summand]:
        return [Summand(term, self.table.inside(term)) for term in additive_terms(cost)]

    def rewrite(self, part: Part, body: Expression) -> None:
        part.body, part.symbols = body, self.table.inside(body)

    def set_aside(self, rows: set[Row], reason: str) -> None:
        self.account.set_aside |= {row.name: reason for row in self.rows if row in rows}
        self.rows = [row for row in self.rows if row not in rows]

    def with_role(self, role: Role) -> list[Symbol]:
        found = [symbol for symbol in self.table.symbols if symbol.role is role]
        if role is Role.PARAMETER:
            named = {symbol.series: symbol for symbol in found}
            return [named[series] for series in self.series[role]]
        return found

    def equalities(self) -> list[Row]:
        return [row for row in self.rows if row.is_equality]

    def parts(self) -> list[Part]:
        return [*self.rows, *self.terms]

    def uses(self) -> Uses:
        """The rows and cost terms in which each symbol appears."""
        found: Uses = defaultdict(list)
        for part in self.parts():
            for symbol in part.symbols:
                found[symbol].append(part)
        return found


def name_of(part: Part) -> str:
    """The component that a part comes from."""
    return part.family if isinstance(part, Row) else COST
