"""What a model is read into: symbols, rows and stages."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.repn import generate_standard_repn

from pyomo_ctg.multistage.expressions import additive_terms, degree, evaluate, leaves, substitute
from pyomo_ctg.types import Expression

Path = tuple[tuple[str, tuple], ...]  # the name and index of each component on the way down

NO_LIMIT = 1e19  # solvers take a limit from here on as infinite, or fail on it
_NUDGE = 1e-5  # of a value, for a difference quotient


class Role(enum.Enum):
    STATE = enum.auto()
    INPUT = enum.auto()
    OTHER = enum.auto()
    UNCERTAIN = enum.auto()
    PARAMETER = enum.auto()


@dataclass(eq=False, repr=False)
class Symbol:
    """One scalar of the user's model at one time. Expressions hold its ``placeholder``."""

    name: str
    path: Path
    role: Role
    series: str  # the name with time left out
    time: float | None = None
    value: float | None = None
    lower: float = -np.inf
    upper: float = np.inf
    scale: float | None = None  # one over the user's scaling_factor
    integer: bool = False
    signed: bool = False  # its domain, and not only a bound, keeps it on one side of zero
    blocked: bool = False  # one value for several steps; ``time`` is where the first begins
    kind: str | None = None  # "Var" or "Param" in the user's model; None if a pass has added it
    derivative_of: str | None = None  # a series
    differential: bool = False  # it has a derivative in time
    allowance: bool = False  # what is left of a budget: it may be understated, never to any gain
    step: int = -1  # -1 is before the first outcome
    shared: bool = False  # decided before the branch is known
    placeholder: VarData = None

    def __repr__(self) -> str:
        return self.name

    @property
    def number(self) -> int:
        return self.placeholder.index()

    @property
    def is_data(self) -> bool:
        return self.role in (Role.UNCERTAIN, Role.PARAMETER)

    @property
    def family(self) -> str:
        return family_of(self.path)

    @property
    def bounds_name(self) -> str:
        """What its bounds are called among the constraints."""
        return f"{self.name} (bounds)"

    @property
    def fixing_name(self) -> str:
        """The same for its being fixed."""
        return fixing_name(self.name)


def fixing_name(variable: str) -> str:
    return f"{variable} (fixed)"


def family_of(path: Path) -> str:
    """The name of the component, without indices."""
    return ".".join(name for name, _ in path)


def flat_index(path: Path) -> tuple:
    return tuple(value for _, index in path for value in index)


class SymbolTable:
    """Owns the placeholders, so that stages hold nothing of the user's model."""

    def __init__(self) -> None:
        self._model = pyo.ConcreteModel()
        self._model.symbol = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        self._model.spare = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        self.symbols: list[Symbol] = []
        self._single: dict[Path, Symbol] = {}

    def add(self, symbol: Symbol) -> Symbol:
        symbol.placeholder = self._model.symbol[len(self.symbols)]
        if symbol.is_data:
            # Fixed, so that Pyomo counts it as a coefficient.
            symbol.placeholder.fix(1.0)
        self.symbols.append(symbol)
        return symbol

    def once(self, symbol: Symbol) -> Symbol:
        """Add it, unless this has been asked for its path before."""
        if symbol.path not in self._single:
            self._single[symbol.path] = self.add(symbol)
        return self._single[symbol.path]

    def evaluate(self, expression: Expression, values: Mapping[Symbol, float]) -> float:
        """The value at a point. It is NaN outside the domain of a function."""
        symbols = self.symbols
        return evaluate(expression, lambda leaf: values[symbols[leaf.index()]])[0]

    def slopes(self, expression: Expression) -> dict[Symbol, float]:
        """The coefficient of each variable that enters only linearly, with data as in the model."""
        data = {s: s.value or 0.0 for s in self.inside(expression) if s.is_data}
        slopes: dict[Symbol, float] = {}
        curved: set[Symbol] = set()
        for term in additive_terms(self.fill(expression, data) if data else expression):
            inside = self.inside(term)
            if len(inside) == 1 and degree(term) == 1:
                rise = self.evaluate(term, {inside[0]: 1.0}) - self.evaluate(term, {inside[0]: 0.0})
                slopes[inside[0]] = slopes.get(inside[0], 0.0) + rise
            else:
                curved.update(inside)
        return {symbol: a for symbol, a in slopes.items() if a and symbol not in curved}

    def gradient(
        self, expression: Expression, point: Mapping[Symbol, float]
    ) -> dict[Symbol, float]:
        """The slope in each symbol, data included. Term by term, so that none drowns another."""
        found = dict.fromkeys(self.inside(expression), 0.0)
        for term in additive_terms(expression):
            own = {symbol: point[symbol] for symbol in self.inside(term)}
            for symbol in own:
                found[symbol] += self._slope(term, own, symbol)
        return found

    def _slope(self, term: Expression, point: dict[Symbol, float], symbol: Symbol) -> float:
        value = point[symbol]
        if len(point) == degree(term) == 1:
            return self.evaluate(term, {symbol: 1.0}) - self.evaluate(term, {symbol: 0.0})
        with contextlib.suppress(ArithmeticError, ValueError, TypeError):
            own = self.fill(term, point | {symbol: self.spare(0)}) if degree(term) <= 2 else term
            if degree(own) <= 2:
                form = generate_standard_repn(own)
                return sum(form.linear_coefs) + 2 * value * sum(form.quadratic_coefs)
        nudge = _NUDGE * (abs(value) or min(symbol.upper - symbol.lower, 1.0) or 1.0)
        above, below = (self.evaluate(term, point | {symbol: value + s * nudge}) for s in (1, -1))
        return (above - below) / (2 * nudge)

    def spare(self, number: int) -> VarData:
        """A free variable, to ask how an expression depends on data."""
        return self._model.spare[number]

    def inside(self, expression: Expression) -> list[Symbol]:
        return [self.symbols[leaf.index()] for leaf in leaves(expression)]

    def fill(self, expression: Expression, values: Mapping[Symbol, Expression]) -> Expression:
        """The expression with ``values`` in place of those symbols."""
        symbols = self.symbols
        return substitute(expression, lambda leaf: values.get(symbols[leaf.index()], leaf))


class RowKind(enum.Enum):
    """What a row states."""

    CONSTRAINT = enum.auto()
    FIXING = enum.auto()  # that a variable is fixed
    SOFT_BOUNDS = enum.auto()  # a variable's bounds, which need a slack
    COST_BOUNDS = enum.auto()  # the bounds of a cost variable, on what it was replaced by
    DATA_BOUND = enum.auto()  # a bound that follows a parameter, an outcome or the measured state


@dataclass(eq=False)
class Row:
    """The constraint ``lower <= body <= upper``."""

    name: str
    path: Path
    body: Expression
    symbols: list[Symbol]
    lower: float = -np.inf
    upper: float = np.inf
    soft: bool = False
    shared: bool = False  # the same in every branch
    hard_lower: bool = False  # of a soft row: this side is a sign, and gets no slack
    hard_upper: bool = False
    weight: float = 1.0  # of a soft row: its own penalty over the problem's
    kind: RowKind = RowKind.CONSTRAINT
    variable: Symbol | None = None  # whose bounds or fixed value it states
    carries: bool = False  # it only passes a running sum or a peak on to the next step

    @property
    def has_slack(self) -> bool:
        sides = (self.lower, self.hard_lower), (self.upper, self.hard_upper)
        return self.soft and any(abs(limit) < NO_LIMIT and not is_hard for limit, is_hard in sides)

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def unknowns(self) -> list[Symbol]:
        return [symbol for symbol in self.symbols if not symbol.is_data]

    @property
    def family(self) -> str:
        return family_of(self.path)


@dataclass(frozen=True)
class Implied:
    """Variables at a cut that the states determine, and the equations that do it."""

    variables: list[Symbol] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Branches:
    """The outcomes of a step. Steps with the same outcomes share one table of ``values``."""

    symbols: Sequence[Symbol] = ()
    values: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, number: int) -> dict[Symbol, float]:
        return dict(zip(self.symbols, self.values[number].tolist()))

    def __iter__(self) -> Iterator[dict[Symbol, float]]:
        return (self[number] for number in range(len(self)))

    def only(self, number: int) -> Branches:
        return Branches(self.symbols, self.values[number : number + 1])

    def nominal(self) -> Branches:
        return Branches(self.symbols, np.array([[s.value or 0.0 for s in self.symbols]]))


@dataclass(eq=False)
class Stage:
    """One step of the horizon. The stage after the last step holds only the terminal cost.

    What is ``outgoing`` becomes what is ``incoming`` in the next stage, by position.
    """

    incoming: list[Symbol] = field(default_factory=list)
    outgoing: list[Symbol] = field(default_factory=list)
    variables: list[Symbol] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    cost: Expression = 0.0
    branches: Branches = field(default_factory=Branches)
    weights: list[float] = field(default_factory=lambda: [1.0])
    implied: Implied = field(default_factory=Implied)
    with_abs: Stage | None = None  # the stage before its absolute values became inequalities
    is_measured: bool = False  # its outcome is known before anything is decided

    def is_shared(self, part: Symbol | Row) -> bool:
        """Whether a variable or a row is the same in every branch."""
        return part.shared and not self.is_measured

    def nominal(self) -> Stage:
        """With its uncertain data at the values that it has in the model."""
        return replace(self, branches=self.branches.nominal(), weights=[1.0])

    @property
    def as_written(self) -> Stage:
        """The stage with its absolute values."""
        if (old := self.with_abs) is None:
            return self
        return replace(self, variables=old.variables, rows=old.rows, cost=old.cost, with_abs=None)

    @property
    def arguments(self) -> list[Symbol]:
        """What a cost-to-go from this stage on takes: all that comes in and is not implied."""
        implied = set(self.implied.variables)
        return [symbol for symbol in self.incoming if symbol not in implied]

    @property
    def parameter_count(self) -> int:
        """Among the arguments, of which they are the last."""
        return sum(symbol.role is Role.PARAMETER for symbol in self.incoming)
