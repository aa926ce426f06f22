"""What a Python name can stand for in C, and the operators on numbers."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

# C's levels of precedence, from the loosest.
CHOICE, LOGIC, BITS, COMPARISON, SUM, PRODUCT, UNARY, ATOM = range(8)
KINDS = ("bool", "int", "double")  # each holds all values of the earlier ones
_OPERATORS: dict[str, tuple[int, Callable[[int, int], int] | None]] = {
    "+": (SUM, operator.add),
    "-": (SUM, operator.sub),
    "*": (PRODUCT, operator.mul),
    "/": (PRODUCT, None),
    "%": (PRODUCT, None),
    "&": (BITS, None),
    "|": (BITS, None),
    "<": (COMPARISON, operator.lt),
    "<=": (COMPARISON, operator.le),
    ">": (COMPARISON, operator.gt),
    ">=": (COMPARISON, operator.ge),
    "==": (COMPARISON, operator.eq),
    "!=": (COMPARISON, operator.ne),
}


@dataclass(frozen=True)
class Scalar:
    code: str
    kind: str
    level: int = ATOM
    known: int | None = None  # a whole number or truth value that is settled before the C runs

    def within(self, level: int) -> str:
        return self.code if self.level >= level else f"({self.code})"


ZERO = Scalar("0", "int", known=0)


@dataclass(frozen=True)
class Array:
    """A fixed one is a table or a member of the workspace, which any function can name."""

    base: str
    kind: str
    shape: tuple[Scalar, ...]
    is_constant: bool
    is_fixed: bool = True
    offset: Scalar = ZERO

    def at(self, index: Scalar) -> Scalar | Array:
        if index.known is not None and index.known < 0:
            index = binary(self.shape[0], "-", literal(-index.known))
        code = f"{self.base}[{binary(self.offset, '+', index).code}]"
        if len(self.shape) == 1:
            return Scalar(code, self.kind)
        is_fixed = self.is_fixed and index.known is not None
        return Array(code, self.kind, self.shape[1:], self.is_constant, is_fixed)

    def between(self, start: Scalar, stop: Scalar) -> Array:
        """Unlike Python's slice, it is not clipped to the array."""
        return replace(
            self,
            shape=(binary(stop, "-", start), *self.shape[1:]),
            is_fixed=self.is_fixed and None not in (start.known, stop.known),
            offset=binary(self.offset, "+", start),
        )

    @property
    def pointer(self) -> str:
        return binary(Scalar(self.base, "int"), "+", self.offset).code

    def declared(self, name: str) -> str:
        return f"{'const ' * self.is_constant}{self.kind} *{name}"


@dataclass(frozen=True)
class Record:
    """A named tuple. It has no counterpart in C, where each field is used by itself."""

    fields: tuple[tuple[str, Value], ...]


@dataclass(frozen=True)
class Range:
    start: Scalar
    stop: Scalar
    stride: int


Value = Scalar | Array | Record | Range | tuple


def number(value: float) -> str:
    """Text from which a C compiler reads back the very same value."""
    if isinstance(value, bool):
        return str(value).lower()
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def literal(value: float) -> Scalar:
    level = UNARY if value < 0 else ATOM
    if isinstance(value, int):
        return Scalar(number(value), "bool" if isinstance(value, bool) else "int", level, value)
    return Scalar(number(value), "double", level)


def widest(*values: Scalar) -> str:
    return max((value.kind for value in values), key=KINDS.index)


def binary(left: Scalar, symbol: str, right: Scalar) -> Scalar:
    level, function = _OPERATORS[symbol]
    if function and left.known is not None and right.known is not None:
        return literal(function(left.known, right.known))
    if level == SUM and right.known == 0:
        return left
    if symbol == "+" and left.known == 0:
        return right
    kind = widest(left, right, left if level == BITS else ZERO)
    # Compilers warn of comparisons and bit operations that lean on precedence.
    first, second = {BITS: (UNARY, UNARY), COMPARISON: (SUM, SUM)}.get(level, (level, level + 1))
    code = f"{left.within(first)} {symbol} {right.within(second)}"
    return Scalar(code, "bool" if level == COMPARISON else kind, level)


def cast(kind: str, value: Scalar) -> Scalar:
    return Scalar(f"({kind}){value.within(UNARY)}", kind, UNARY)


def truth(value: Scalar) -> Scalar:
    return value if value.kind == "bool" else binary(value, "!=", ZERO)


def negation(value: Scalar) -> Scalar:
    if value.known is not None:
        return literal(not value.known)
    return Scalar(f"!{truth(value).within(UNARY)}", "bool", UNARY)


def joined(symbol: str, parts: list[Scalar]) -> Scalar:
    """The parts with && or || between them."""
    if len(parts) < 2:
        return parts[0] if parts else literal(symbol == "&&")
    return Scalar(f" {symbol} ".join(part.within(COMPARISON) for part in parts), "bool", LOGIC)


def choice(test: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    code = f"{test.within(COMPARISON)} ? {yes.within(SUM)} : {no.within(SUM)}"
    return Scalar(code, widest(yes, no), CHOICE)


def call(name: str, kind: str, *arguments: Scalar) -> Scalar:
    return Scalar(f"{name}({', '.join(argument.code for argument in arguments)})", kind)


def extreme(name: str, *values: Scalar) -> Scalar:
    """By a helper of the template, which treats NaN as Python's max and min do."""
    kind = widest(ZERO, *values)
    return functools.reduce(lambda a, b: call(f"{name}_{kind}", kind, a, b), values)


def member(structure: Scalar, place: int) -> Scalar:
    """A function that returns a tuple returns a struct, which is named after its members' kinds."""
    return Scalar(f"{structure.code}.r{place}", structure.kind.split("_")[1 + place])
