"""Pyomo expressions as CasADi expressions, and their derivatives at a point."""

from __future__ import annotations

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from pyomo_ctg.errors import ModelError
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.multistage.expressions import is_number, leaves
from pyomo_ctg.types import Expression

_SAME_NAME = (
    *("exp", "log", "log10", "sqrt", "floor", "ceil", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_VARIABLE, _NUMBER = ("variable",), ("number",)
Shape = tuple  # one of those two, or an operation followed by the shapes of its arguments


def _chain(function: Callable[[casadi.SX, casadi.SX], casadi.SX]) -> Callable[..., casadi.SX]:
    return lambda *args: functools.reduce(function, args)


# By the name that Pyomo gives each.
_OPERATIONS: dict[str, Callable[..., casadi.SX]] = {
    name: getattr(casadi, name) for name in _SAME_NAME
} | {
    "sum": _chain(operator.add),
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "abs": casadi.fabs,
    "max": _chain(casadi.fmax),
    "min": _chain(casadi.fmin),
    "Expr_if": casadi.if_else,
    "==": operator.eq,
    "!=": operator.ne,
}


class UntranslatableError(ModelError):
    """An expression holds something that CasADi cannot evaluate. The message says what."""


class _Places(dict[int, int]):
    """Where each variable stands in ``symbols``, by its id. Tables follow the variables."""

    symbols: casadi.SX
    tables: dict[tuple, int]

    def of_entry(self, call: Expression) -> int | None:
        """For a function of ours that looks up a number in a table, given a row of variables."""
        table, variables = getattr(call._fcn, "table", None), call.args[1:-1]  # the last is Pyomo's
        if table is None or not all(id(variable) in self for variable in variables):
            return None
        places = [self[id(variable)] for variable in variables]
        if (key := (table, *places)) not in self.tables:
            self.tables[key] = self.symbols.shape[0]
            self.symbols = casadi.vertcat(self.symbols, table.symbolic(self.symbols[places, 0]))
        return self.tables[key] + int(pyo.value(call.args[0]))


def to_casadi(
    expressions: Sequence[Expression], variables: Sequence[VarData], *, locally: bool = False
) -> tuple[casadi.SX, casadi.SX]:
    """Symbols for the variables, and the expressions in them. Other leaves give their values.

    ``locally`` puts its Taylor polynomial at the current values in place of an external function.
    """
    symbols = casadi.SX.sym("v", len(variables))
    places = _Places((id(variable), place) for place, variable in enumerate(variables))
    places.symbols, places.tables = symbols, {}
    # A call into CasADi takes far longer than the arithmetic, so expressions of one shape, such as
    # an equation at every node of a tree, are translated together.
    groups: dict[Shape, list[tuple[int, list[float]]]] = defaultdict(list)
    with PauseGC():
        for number, expression in enumerate(expressions):
            entries: list[float] = []
            groups[_shape(expression, places, entries, locally)].append((number, entries))
    results, numbers = [casadi.SX(0, 1)], []
    for shape, members in groups.items():
        numbers += [number for number, _ in members]
        columns = zip(*(entries for _, entries in members))
        results.append(casadi.SX(_build(shape, columns, places.symbols)))
    return symbols, casadi.densify(casadi.vertcat(*results)[np.argsort(numbers).tolist(), 0])


def _shape(node: Expression, places: _Places, entries: list[float], locally: bool) -> Shape:
    """Append each variable's place and each number to ``entries``, and return what is left."""
    if id(node) in places:
        entries.append(places[id(node)])
        return _VARIABLE
    if is_number(node) or not node.is_expression_type():
        entries.append(float(pyo.value(node)))
        return _NUMBER
    if node.is_named_expression_type():
        return _shape(node.expr, places, entries, locally)
    if isinstance(node, nodes.ExternalFunctionExpression):
        if not any(id(leaf) in places for leaf in leaves(node)):
            return _shape(pyo.value(node), places, entries, locally)
        if (place := places.of_entry(node)) is not None:
            entries.append(place)
            return _VARIABLE
        if not locally:
            raise UntranslatableError(f"calls the external function '{node.getname()}'")
        return _shape(_taylor(node, places), places, entries, locally)
    return _operation(node), *(_shape(arg, places, entries, locally) for arg in node.args)


def _operation(node: Expression) -> str | tuple[bool, ...]:
    """A key of ``_OPERATIONS``, or for a chain of inequalities whether each is strict."""
    if isinstance(node, relations.EqualityExpression | relations.NotEqualExpression):
        return "==" if isinstance(node, relations.EqualityExpression) else "!="
    if isinstance(node, relations.InequalityExpression | relations.RangedExpression):
        return tuple(np.atleast_1d(node.strict).tolist())
    name = "prod" if isinstance(node, nodes.ProductExpression) else node.getname()
    if name not in _OPERATIONS:
        raise UntranslatableError(f"holds '{name}', which CasADi does not have")
    return name


def _build(shape: Shape, columns: Iterator[tuple], symbols: casadi.SX) -> casadi.SX:
    if shape == _VARIABLE:
        return symbols[list(next(columns)), 0]
    if shape == _NUMBER:
        return casadi.DM(next(columns))
    operation, *parts = shape
    args = [_build(part, columns, symbols) for part in parts]
    if isinstance(operation, str):
        return _OPERATIONS[operation](*args)
    tests = [a < b if strict else a <= b for a, b, strict in zip(args, args[1:], operation)]
    return functools.reduce(casadi.logic_and, tests)


def _taylor(node: Expression, places: dict[int, int]) -> Expression:
    point = [pyo.value(arg) for arg in node.args]
    is_fixed = [not any(id(leaf) in places for leaf in leaves(arg)) for arg in node.args]
    total, slopes, curvatures = node._fcn.evaluate_fgh(point, fixed=is_fixed)
    steps = {i: arg - point[i] for i, arg in enumerate(node.args) if not is_fixed[i]}
    for j, step in steps.items():
        total += slopes[j] * step
        for i in (i for i in steps if i <= j):  # the upper triangle, column by column
            total += curvatures[i + j * (j + 1) // 2] * steps[i] * step / (1 + (i == j))
    return total


@keep_interrupts()
def jacobian_at(expressions: Sequence[Expression], variables: Sequence[VarData]) -> np.ndarray:
    """A row of slopes for each expression, at the values of the variables."""
    symbols, column = to_casadi(expressions, variables, locally=True)
    values = np.array([variable.value for variable in variables], dtype=float)
    return casadi.Function("at", [symbols], [casadi.jacobian(column, symbols)])(values).full()
