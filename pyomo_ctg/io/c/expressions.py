"""Python expressions in C. Only the constructs that the kernels use are known."""

from __future__ import annotations

import ast
import builtins
import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from typing import TypeVar

import numpy as np

from pyomo_ctg.io.c import values as c
from pyomo_ctg.io.c.values import Array, Range, Record, Scalar, Value
from pyomo_ctg.solvers.compiled.jit import in_lanes, spread, trailing_zeros, unpin

_Kind = TypeVar("_Kind")
SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.BitAnd: "&", ast.BitOr: "|"},
}
_LIBM = "exp log sqrt pow sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
_FUNCTIONS: dict[object, Callable[..., Value]] = {
    **{
        getattr(module, name): functools.partial(c.call, name, "double")
        for module in (math, np)
        for name in _LIBM.split()
        if hasattr(module, name)
    },
    abs: functools.partial(c.call, "fabs", "double"),
    max: functools.partial(c.extreme, "max"),
    min: functools.partial(c.extreme, "min"),
    np.sign: functools.partial(c.call, "sign", "double"),
    np.isnan: lambda value: c.truth(c.call("isnan", "int", value)),
    trailing_zeros: lambda bits: c.natural(c.call("trailing_zeros", "int", bits)),
    len: lambda array: c.natural(array.shape[0]),
    np.int64: lambda value: c.cast("int", value) if value.kind == "double" else value,
    np.uint64: c.natural,  # as for Numba, an index of this type is not counted from the end
    in_lanes: lambda array, first: array.between(first, array.shape[0]),  # the C has one lane
    spread: lambda value: c.cast("double", value) if value.kind != "double" else value,
    unpin: lambda records: records,
}


def refusal(node: ast.AST, advice: str = "") -> NotImplementedError:
    return NotImplementedError(f"`{ast.unparse(node)}` has no translation to C. {advice}".strip())


class Expressions(ABC):
    """Translates within one function, whose local names are in ``scope``."""

    def __init__(self, namespace: dict[str, object], local_names: Container[str]) -> None:
        self.namespace, self._local_names = namespace, local_names
        self.scope: dict[str, Value] = {}

    @abstractmethod
    def constant(self, name: str, value: float) -> Scalar:
        """A number that a module names."""

    @abstractmethod
    def invoke(self, function: object, arguments: list[Value]) -> Value | None:
        """The result of a call of another compiled function. None if it is not one."""

    def expect(self, node: ast.expr, kind: type[_Kind]) -> _Kind:
        if not isinstance(value := self.value(node), kind):
            raise refusal(node)
        return value

    def scalar(self, node: ast.expr) -> Scalar:
        return self.expect(node, Scalar)

    def condition(self, node: ast.expr) -> Scalar:
        """Only whether it is true, so that ``and`` and ``or`` may join numbers."""
        if isinstance(node, ast.BoolOp):
            return self._logic(node, self.condition)
        return c.truth(self.scalar(node))

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(id=name) if name in self.scope:
                return self.scope[name]
            case ast.Constant(value=int() | float() as number):
                return c.literal(number)
            case ast.Name() | ast.Attribute() if self._is_global(node):
                return self._named_number(node)
            case ast.Attribute(value=owner, attr="shape"):
                return self.expect(owner, Array).shape
            case ast.Attribute(value=owner, attr=name):
                if name in (fields := dict(self.expect(owner, Record).fields)):
                    return fields[name]
            case ast.Tuple(elts=parts):
                return tuple(map(self.value, parts))
            case ast.Subscript(value=owner, slice=index):
                indices = index.elts if isinstance(index, ast.Tuple) else [index]
                return functools.reduce(self._part, indices, self.value(owner))
            case ast.Call(keywords=[]):
                return self._call(node)
            case ast.IfExp(test=test, body=yes, orelse=no):
                if (condition := self.condition(test)).known is not None:
                    return self.value(yes if condition.known else no)
                return self._either(condition, self.value(yes), self.value(no))
            case ast.BinOp():
                return self._binary(node)
            case ast.UnaryOp():
                return self._unary(node)
            case ast.Compare(ops=operations) if all(type(op) in SYMBOLS for op in operations):
                sides = [self.scalar(side) for side in (node.left, *node.comparators)]
                pairs = zip(sides, operations, sides[1:])
                return c.joined("&&", [c.binary(a, SYMBOLS[type(op)], b) for a, op, b in pairs])
            case ast.BoolOp():
                return self._logic(node, functools.partial(self._truth_value, node))
        raise refusal(node)

    def _named_number(self, node: ast.Name | ast.Attribute) -> Scalar:
        if not isinstance(found := self._global(node), int | float):
            raise refusal(node)
        if not math.isfinite(found):
            return c.literal(found)
        if isinstance(node, ast.Name):
            return self.constant(node.id, found)
        if isinstance(self._global(node.value), tuple):  # a record of settings
            return self.constant(ast.unparse(node).replace(".", "_").upper(), found)
        return self.constant(node.attr, found)

    def _binary(self, node: ast.BinOp) -> Scalar:
        left, right = self.scalar(node.left), self.scalar(node.right)
        if isinstance(node.op, ast.Pow) and right.known == 2 and left.kind == "double":
            return c.call("squared", "double", left)
        if isinstance(node.op, ast.FloorDiv | ast.Mod):
            if left.kind != "int" or (right.known or 0) <= 0:
                raise refusal(node, "Use // and % only on an int, and by a positive constant.")
            return (c.remainder if isinstance(node.op, ast.Mod) else c.quotient)(left, right)
        if type(node.op) not in SYMBOLS:
            raise refusal(node)
        return self.arithmetic(left, node.op, right)

    def _unary(self, node: ast.UnaryOp) -> Scalar:
        if isinstance(node.op, ast.Not):
            return c.negation(self.condition(node.operand))
        if isinstance(node.op, ast.UAdd):
            raise refusal(node)
        inner, sign = self.scalar(node.operand), "-" if isinstance(node.op, ast.USub) else "~"
        if inner.known is not None:
            return c.literal(-inner.known if sign == "-" else ~inner.known)
        return Scalar(sign + inner.within(c.ATOM), inner.kind, c.UNARY)

    def arithmetic(self, left: Scalar, operation: ast.operator, right: Scalar) -> Scalar:
        if isinstance(operation, ast.Div) and c.widest(left, right) != "double":
            left = c.cast("double", left)
        return c.binary(left, SYMBOLS[type(operation)], right)

    def _is_global(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Attribute):
            return self._is_global(node.value)
        return isinstance(node, ast.Name) and node.id not in self._local_names

    def _global(self, node: ast.expr) -> object:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        names = vars(builtins) | self.namespace
        if isinstance(node, ast.Name) and self._is_global(node) and node.id in names:
            return names[node.id]
        raise refusal(node)

    def _part(self, whole: Value, index: ast.expr) -> Value:
        match whole, index:
            case tuple(), ast.Constant(value=int(place)):
                return whole[place]
            case Scalar(), ast.Constant(value=int(place)):
                return c.member(whole, place)
            case Array(), ast.Slice(lower=start, upper=stop, step=None):
                first = self.scalar(start) if start else c.ZERO
                return whole.between(first, self.scalar(stop) if stop else whole.shape[0])
            case Array(), _:
                return whole.at(self.scalar(index))
        raise refusal(index)

    def _call(self, node: ast.Call) -> Value:
        function = self._global(node.func)
        if function is range:
            return self._range(node)
        arguments = list(map(self.value, node.args))
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments)
        if isinstance(function, type) and issubclass(function, tuple) and function is not tuple:
            return Record(tuple(zip(vars(function)["_fields"], arguments)))
        if (result := self.invoke(function, arguments)) is None:
            raise refusal(node)
        return result

    def _range(self, node: ast.Call) -> Range:
        ends = list(map(self.scalar, node.args))
        if len(ends) == 1:
            return Range(c.ZERO, ends[0], 1)
        if not (stride := ends[2].known if ends[2:] else 1):
            raise refusal(node, "Use a constant stride.")
        return Range(ends[0], ends[1], stride)

    def _either(self, test: Scalar, yes: Value, no: Value) -> Value:
        if isinstance(yes, Scalar) and isinstance(no, Scalar):
            return c.choice(test, yes, no)
        if isinstance(yes, tuple) and isinstance(no, tuple):
            return tuple(self._either(test, *pair) for pair in zip(yes, no, strict=True))
        assert isinstance(yes, Array) and isinstance(no, Array)
        pointer = c.choice(test, *(Scalar(own.pointer, "int", c.SUM) for own in (yes, no)))
        size, is_constant = c.choice(test, *yes.shape, *no.shape), yes.is_constant or no.is_constant
        return Array(pointer.within(c.ATOM), yes.kind, (size,), is_constant, is_fixed=False)

    def _truth_value(self, whole: ast.BoolOp, node: ast.expr) -> Scalar:
        """Python's ``and`` and ``or`` give one of their operands, and C's only 0 or 1."""
        if (value := self.scalar(node)).kind != "bool":
            raise refusal(whole, "Compare each number with zero, or write `a if a else b`.")
        return value

    def _logic(self, node: ast.BoolOp, read: Callable[[ast.expr], Scalar]) -> Scalar:
        parts, is_any = [], isinstance(node.op, ast.Or)
        for part in map(read, node.values):
            if part.known is None:
                parts.append(part)
            elif part.known == is_any:  # it settles the matter, so the rest is never evaluated
                return c.joined("||" if is_any else "&&", [*parts, part])
        return c.joined("||" if is_any else "&&", parts)


def renamed(value: Scalar, name: str) -> Scalar:
    """The variable that holds this value."""
    return dataclasses.replace(value, code=name, level=c.ATOM, known=None)
