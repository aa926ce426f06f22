"""Walking, copying and splitting Pyomo expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.contrib.fbbt import interval
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.util import quicksum
from pyomo.repn import generate_standard_repn
from pyomo.repn.standard_repn import StandardRepn

from pyomo_ctg.types import Expression

_OPERATORS = (nodes.DivisionExpression, nodes.PowExpression, nodes.NegationExpression)
_SEMIDEFINITE = 1e-8  # by which an eigenvalue may be negative, with ones on the diagonal


def is_number(expression: Expression) -> bool:
    return expression.__class__ in native_types or isinstance(expression, np.number)


def leaves(expression: Expression) -> list[Expression]:
    """The distinct Vars, Params and units of an expression, from left to right."""
    found = {}
    pending = [expression]
    while pending:
        node = pending.pop()
        if is_number(node):
            continue
        if node.is_expression_type():
            pending.extend(reversed(node.args))
        else:
            found[id(node)] = node
    return list(found.values())


def extent(expression: Expression) -> tuple[int, int]:
    """How deep an expression is, and its nodes with each shared part counted at every use."""
    found: dict[int, tuple[int, int]] = {}
    pending = [expression]
    while pending:
        node = pending[-1]
        args = () if is_number(node) or not node.is_expression_type() else node.args
        inner = [arg for arg in args if not is_number(arg) and arg.is_expression_type()]
        if waiting := [arg for arg in inner if id(arg) not in found]:
            pending += waiting
            continue
        depths, counts = zip((0, 0), *(found[id(arg)] for arg in inner))
        found[id(pending.pop())] = 1 + max(depths), len(args) + sum(counts)
    return found[id(expression)]


def substitute(expression: Expression, replace: Callable[[Expression], Expression]) -> Expression:
    """A copy with each leaf replaced, constants folded and named Expressions written out."""
    if is_number(expression):
        return expression
    if not expression.is_expression_type():
        return replace(expression)
    args = [substitute(arg, replace) for arg in expression.args]
    if expression.is_named_expression_type():
        return args[0]
    if isinstance(expression, nodes.SumExpression):
        return quicksum(args)
    if isinstance(expression, nodes.ProductExpression):
        # Pyomo keeps 0*x, so a dense matrix with zeros would seem to couple everything.
        if any(is_number(arg) and arg == 0 for arg in args):
            return 0.0
        return args[0] * args[1]
    if isinstance(expression, _OPERATORS) or all(map(is_number, args)):
        return expression._apply_operation(args)
    return expression.create_node_with_local_data(tuple(args))


def evaluate(
    expression: Expression, value_of: Callable[[Expression], float]
) -> tuple[float, float]:
    """The value, or NaN if it has none; and the largest number on the way, which sets rounding."""
    largest = 0.0

    def visit(node: Expression) -> Expression:
        nonlocal largest
        if is_number(node):
            return node
        if node.is_expression_type():
            value = node._apply_operation([visit(arg) for arg in node.args])
        else:
            value = value_of(node)
        largest = max(largest, abs(value))
        return value

    try:
        return float(visit(expression)), largest
    except (ArithmeticError, ValueError, TypeError, OSError):  # the last from an external function
        return np.nan, largest


def value_range(
    expression: Expression, range_of: Callable[[Expression], tuple[float, float]]
) -> tuple[float, float]:
    """Limits on the value by interval arithmetic, given those of each leaf."""
    if is_number(expression):
        return expression, expression
    if not expression.is_expression_type():
        return range_of(expression)
    ranges = [value_range(arg, range_of) for arg in expression.args]
    (low, high), (other_low, other_high) = ranges[0], ranges[-1]
    if isinstance(expression, nodes.SumExpression):
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)
    if isinstance(expression, nodes.NegationExpression):
        return -high, -low
    if isinstance(expression, nodes.ProductExpression):
        return interval.mul(low, high, other_low, other_high)
    if isinstance(expression, nodes.DivisionExpression) and other_low * other_high > 0:
        return interval.mul(low, high, 1 / other_high, 1 / other_low)
    is_square = isinstance(expression, nodes.PowExpression) and other_low == other_high == 2
    if is_square or isinstance(expression, nodes.AbsExpression):
        least, most = max(low, -high, 0.0), max(-low, high)
        return (least * least, most * most) if is_square else (least, most)
    return -np.inf, np.inf


def additive_terms(expression: Expression) -> Iterator[Expression]:
    """The smallest terms that sum to an expression, with constant factors multiplied in."""
    pending: list[tuple[Expression, Expression]] = [(1.0, expression)]
    while pending:
        factor, node = pending.pop()
        if isinstance(node, nodes.SumExpression):
            pending.extend((factor, arg) for arg in reversed(node.args))
        elif isinstance(node, nodes.NegationExpression):
            pending.append((-factor, node.args[0]))
        elif isinstance(node, nodes.DivisionExpression) and _is_factor(node.args[1]):
            pending.append((factor / node.args[1], node.args[0]))
        elif isinstance(node, nodes.ProductExpression) and _is_factor(node.args[0]):
            pending.append((factor * node.args[0], node.args[1]))
        elif isinstance(node, nodes.ProductExpression) and _is_factor(node.args[1]):
            pending.append((factor * node.args[1], node.args[0]))
        else:
            yield node if is_number(factor) and factor == 1 else factor * node


def _is_factor(node: Expression) -> bool:
    return is_number(node) or node.is_fixed()


def linear_coefficient(expression: Expression, variable: VarData) -> float | None:
    """``a`` if the expression is ``a * variable`` plus terms without it, otherwise None."""
    total = 0.0
    for term in additive_terms(expression):
        inside = leaves(term)
        if any(leaf is variable for leaf in inside):
            if len(inside) > 1 or term.polynomial_degree() != 1:
                return None
            total += sum(generate_standard_repn(term).linear_coefs)
    return total


def degree(expression: Expression) -> float:
    """The polynomial degree in the free variables; infinite if not a polynomial."""
    found = 0 if is_number(expression) else expression.polynomial_degree()
    return np.inf if found is None else found


def hessian(expression: Expression) -> tuple[list[VarData], np.ndarray]:
    """The variables in the second-order terms of a polynomial, and its Hessian in them."""
    return hessian_of(generate_standard_repn(expression, quadratic=True))


def hessian_of(form: StandardRepn) -> tuple[list[VarData], np.ndarray]:
    """The same for an expression that is already in Pyomo's standard form."""
    variables = list({id(v): v for pair in form.quadratic_vars for v in pair}.values())
    position = {id(variable): i for i, variable in enumerate(variables)}
    matrix = np.zeros((len(variables), len(variables)))
    for (left, right), coefficient in zip(form.quadratic_vars, form.quadratic_coefs):
        matrix[position[id(left)], position[id(right)]] += coefficient
    return variables, matrix + matrix.T


def is_semidefinite(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units of its rows."""
    if not matrix.size:
        return True
    size = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(matrix[size == 0]):
        return False
    size[size == 0] = 1.0
    return bool(np.linalg.eigvalsh(matrix / np.outer(size, size))[0] > -_SEMIDEFINITE)
