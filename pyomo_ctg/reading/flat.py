"""A model on its way to becoming stages."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from pyomo_ctg.errors import ModelWarning
from pyomo_ctg.multistage.expressions import additive_terms
from pyomo_ctg.multistage.loop import Slot, Trajectory
from pyomo_ctg.multistage.stage import Path, Role, Row, Symbol, SymbolTable, Term
from pyomo_ctg.reading.indexing import Indexing
from pyomo_ctg.reading.timeline import Timeline
from pyomo_ctg.types import Component, Expression

Part = Row | Term

# Reasons to set a row aside that the check of a reading has to know.
INITIAL_CONDITION = "gives way to the measured state"
MEASURED = "limits only what is measured"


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
    is_simplified: bool = False  # the model as written has another tail, with the same optimum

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
class Goal:
    """What the passes need to know besides the model."""

    penalty: float | None
    branches: bool  # some step has more than one outcome
    simplify: bool  # otherwise the passes that only make the tail smaller do nothing

    @property
    def is_timed(self) -> bool:
        """Where nothing branches, it makes no difference when a variable is decided."""
        return self.simplify or self.branches


@dataclass
class FlatModel:
    """Rows and cost terms over symbols. Each pass of the reader edits it."""

    indexing: Indexing
    goal: Goal
    table: SymbolTable = field(default_factory=SymbolTable)
    rows: list[Row] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    sense: int = 1
    series: dict[Role, list[str]] = field(default_factory=dict)  # in the user's order
    members: list[list[str]] = field(default_factory=list)  # the series of each Uncertainty
    # For each Uncertainty, the times that it names of each series that it does not name whole.
    member_times: list[dict[str, set[float]]] = field(default_factory=list)
    constants: dict[str, dict[str, float]] = field(default_factory=dict)  # by where they are used
    fixed_times: dict[str, set[float]] = field(default_factory=dict)
    moving_bounds: dict[tuple[Symbol, str], float] = field(default_factory=dict)
    data: dict[str, dict[int, Component]] = field(
        default_factory=dict
    )  # its scalars, by owner and id
    times_reading: Callable[[int], set[float]] = lambda _: set()  # of such a datum
    watched: dict[Symbol, int] = field(default_factory=dict)  # data that may hold a state, with ids
    # Bounds that read such data: the variable, the side, the limit and the symbols in it.
    watched_bounds: list[tuple[Symbol, str, Expression, set[Symbol]]] = field(default_factory=list)
    measured: set[Symbol] = field(default_factory=set)  # the first states, and what they determine
    unheld: set[Symbol] = field(default_factory=set)  # those that the model leaves free
    left_out: list[str] = field(default_factory=list)  # states that were not listed
    initial: Initial = field(default_factory=Initial)
    origins: dict[Symbol, tuple[str, float]] = field(
        default_factory=dict
    )  # of one-point parameters
    forecasts: list[Trajectory] = field(default_factory=list)
    forecast_ranges: dict[Symbol, list[float]] = field(default_factory=dict)
    history: dict[Symbol, Slot] = field(default_factory=dict)
    shared_history: set[str] = field(
        default_factory=set
    )  # parameters that hold several such values
    here_and_now: set[Symbol] = field(default_factory=set)
    wait_and_see: set[Symbol] = field(default_factory=set)
    is_backward: bool = False  # u[t] moves x[t], and not x[t+1]
    is_cyclic: bool = False  # the first time point is also the last
    determined: set[Symbol] = field(default_factory=set)  # by equations, given the decisions
    account: Account = field(default_factory=Account)

    @property
    def timeline(self) -> Timeline:
        return self.indexing.timeline

    def add_row(self, name: str, path: Path, body: Expression, lower: float, upper: float) -> Row:
        self.rows.append(Row(name, path, body, self.table.inside(body), lower, upper))
        return self.rows[-1]

    def set_cost(self, cost: Expression) -> None:
        self.terms = self.split(cost)

    def split(self, cost: Expression) -> list[Term]:
        return [Term(term, self.table.inside(term)) for term in additive_terms(cost)]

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

    def uses(self) -> dict[Symbol, list[Part]]:
        """The rows and cost terms in which each symbol appears."""
        found: dict[Symbol, list[Part]] = defaultdict(list)
        for part in self.parts():
            for symbol in part.symbols:
                found[symbol].append(part)
        return found


def name_of(part: Part) -> str:
    """The component that a part comes from."""
    return part.family if isinstance(part, Row) else "the cost"
