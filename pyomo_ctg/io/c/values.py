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
    ">>": (BITS, None),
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
    is_natural: bool = False  # not negative, so as an index it needs no test

    def within(self, level: int) -> str:
        return self.code if self.level >= level else f"({self.code})"


ZERO = Scalar("0", "int", known=0, is_natural=True)


@dataclass(frozen=True)
class Array:
    """A fixed one is a table or a member of the workspace, which any function can name."""

    base: str
    kind: str
    shape: tuple[Scalar, ...]
    is_constant: bool
    is_fixed: bool = True
    offset: Scalar = ZERO
    is_natural: bool = False  # every entry

    def at(self, index: Scalar) -> Scalar | Array:
        code = f"{self.base}[{binary(self.offset, '+', self._from_start(index)).code}]"
        if len(self.shape) == 1:
            return Scalar(code, self.kind, is_natural=self.is_natural)
        is_fixed = self.is_fixed and index.known is not None
        return replace(self, base=code, shape=self.shape[1:], is_fixed=is_fixed, offset=ZERO)

    def between(self, start: Scalar, stop: Scalar) -> Array:
        """Unlike Python's slice, it is not clipped to the array."""
        start, stop = self._from_start(start), self._from_start(stop)
        return replace(
            self,
            shape=(natural(binary(stop, "-", start)), *self.shape[1:]),
            is_fixed=self.is_fixed and None not in (start.known, stop.known),
            offset=binary(self.offset, "+", start),
        )

    def _from_start(self, index: Scalar) -> Scalar:
        """Python counts a negative index from the end."""
        if index.known is not None and index.known < 0:
            return binary(self.shape[0], "-", literal(-index.known))
        return index if index.is_natural else call("wrapped", "int", index, self.shape[0])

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
        kind = "bool" if isinstance(value, bool) else "int"
        return Scalar(number(value), kind, level, value, is_natural=value >= 0)
    return Scalar(number(value), "double", level)


def natural(value: Scalar) -> Scalar:
    return replace(value, is_natural=True)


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
    is_natural = left.is_natural and right.is_natural and symbol != "-"
    return Scalar(code, "bool" if level == COMPARISON else kind, level, is_natural=is_natural)


def quotient(left: Scalar, divisor: Scalar) -> Scalar:
    """Python's ``//`` of a whole number by a known positive one. It rounds down, unlike C's."""
    assert divisor.known
    if divisor.known.bit_count() == 1:
        return binary(left, ">>", literal(divisor.known.bit_length() - 1))
    return call("floor_divide", "int", left, divisor)


def remainder(left: Scalar, divisor: Scalar) -> Scalar:
    """Python's ``%`` of the same, which is never negative."""
    assert divisor.known
    if divisor.known.bit_count() == 1:
        return natural(binary(left, "&", literal(divisor.known - 1)))
    return natural(call("modulo", "int", left, divisor))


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
    return Scalar(code, widest(yes, no), CHOICE, is_natural=yes.is_natural and no.is_natural)


def call(name: str, kind: str, *arguments: Scalar) -> Scalar:
    return Scalar(f"{name}({', '.join(argument.code for argument in arguments)})", kind)


def extreme(name: str, *values: Scalar) -> Scalar:
    """By a helper of the template, which treats NaN as Python's max and min do."""
    kind = widest(ZERO, *values)
    found = functools.reduce(lambda a, b: call(f"{name}_{kind}", kind, a, b), values)
    return replace(found, is_natural=all(value.is_natural for value in values))


def member(structure: Scalar, place: int) -> Scalar:
    """A function that returns a tuple returns a struct, which is named after its members' kinds."""
    return Scalar(f"{structure.code}.r{place}", structure.kind.split("_")[1 + place])
