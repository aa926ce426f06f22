"""Where the measured state and the parameters will lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_ctg.errors import ModelError
from pyomo_ctg.problem.expressions import Expression, is_number, linear_coefficient
from pyomo_ctg.problem.snapshot import Draft
from pyomo_ctg.problem.stage import Role, Row, Symbol


@dataclass(frozen=True)
class Box:
    """Lower and upper values, one pair per name. A side may be infinite."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def given(cls, pair: Any, names: Sequence[str], option: str) -> Box:
        try:
            lower, upper = (
                np.broadcast_to(np.array(side, dtype=float), len(names)).copy() for side in pair
            )
            if any(np.ndim(side) and len(side) != len(names) for side in pair):
                raise ValueError("a single value in a list is not spread")
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{option} must be (lower, upper), each with {len(names)} numbers, for "
                f"{', '.join(names)}."
            ) from error
        for name, low, high in zip(names, lower, upper):
            if not low <= high:
                raise ModelError(
                    f"{option} runs from {low:g} to {high:g} for '{name}'. Swap the two ends."
                )
        return cls(tuple(names), lower, upper)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.lower, self.upper))


def series_bounds(draft: Draft, names: Sequence[str]) -> Box:
    """The tightest bounds at the first step of each state or input, also from one-variable rows."""
    spans: dict[Symbol, list[float]] = {}
    for symbol in draft.table.symbols:
        if symbol.series in names and symbol.step == 0:
            spans[symbol] = [
                max(symbol.lower, draft.moving_bounds.get((symbol, "lower"), -np.inf)),
                min(symbol.upper, draft.moving_bounds.get((symbol, "upper"), np.inf)),
            ]
    for row in draft.rows:
        if row.is_equality or len(row.symbols) != 1 or row.symbols[0] not in spans:
            continue
        (symbol,) = row.symbols
        if slope := linear_coefficient(row.body, symbol.placeholder):
            offset = draft.table.fill(row.body, {symbol: 0.0})
            low, high = sorted((limit - offset) / slope for limit in (row.lower, row.upper))
            spans[symbol] = [max(spans[symbol][0], low), min(spans[symbol][1], high)]
    own = [[span for s, span in spans.items() if s.series == name] for name in names]
    return Box(
        tuple(names),
        np.array([max((low for low, _ in found), default=-np.inf) for found in own]),
        np.array([min((high for _, high in found), default=np.inf) for found in own]),
    )


def stand_ins(draft: Draft) -> dict[Symbol, Symbol]:
    """For each parameter that takes the place of a variable, that variable.

    A setpoint or a previous input is subtracted from it. An input still in the pipe stands in an
    early equation where the input itself stands in a later one.
    """
    found: dict[Symbol, Symbol] = {}
    uses = draft.uses()
    for parameter in draft.with_role(Role.PARAMETER):
        candidates = [
            variable
            for part in uses[parameter]
            for variable in _subtracted_from(draft, part.body, parameter)
        ]
        candidates += _successors(draft, parameter)
        if candidates:
            found[parameter] = candidates[0]
    return found


def _subtracted_from(draft: Draft, expression: Expression, parameter: Symbol) -> Iterator[Symbol]:
    if is_number(expression) or not expression.is_expression_type():
        return
    inside = draft.table.inside(expression)
    if isinstance(expression, SumExpression) and len(inside) == 2 and parameter in inside:
        (variable,) = set(inside) - {parameter}
        slope = _slope(draft, expression, variable)
        if not variable.is_data and slope and _slope(draft, expression, parameter) == -slope:
            yield variable
    for argument in expression.args if parameter in inside else ():
        yield from _subtracted_from(draft, argument, parameter)


def _successors(draft: Draft, parameter: Symbol) -> Iterator[Symbol]:
    for row in draft.equalities():
        slope = _slope(draft, row.body, parameter) if parameter in row.symbols else None
        present = {symbol.series for symbol in row.symbols}
        for other in draft.equalities() if slope else ():
            is_twin = other.family == row.family and _defines(other) == _defines(row)
            if is_twin and parameter not in other.symbols:
                for symbol in other.unknowns:
                    if symbol.series not in present and _slope(draft, other.body, symbol) == slope:
                        yield symbol


def _defines(row: Row) -> set[str]:
    last = max(symbol.step for symbol in row.symbols)
    return {s.series for s in row.symbols if s.role is Role.STATE and s.step == last}


def _slope(draft: Draft, expression: Expression, symbol: Symbol) -> float | None:
    spare = draft.table.spare(0)
    return linear_coefficient(draft.table.fill(expression, {symbol: spare}), spare)


def parameter_ranges(
    draft: Draft, variables: dict[Symbol, Symbol], region: Box, input_bounds: Box
) -> Box:
    """Each parameter's own bounds, or else the range of the variable that it stands in for."""
    known = {
        name: (low, high)
        for box in (region, input_bounds)
        for name, low, high in zip(box.names, box.lower, box.upper)
    }
    spans = []
    for parameter in draft.with_role(Role.PARAMETER):
        span: tuple[float, ...] = (parameter.lower, parameter.upper)
        if parameter in variables and not np.isfinite(span).all():
            variable = variables[parameter]
            span = known.get(variable.series) or tuple(
                float(side[0]) for side in series_bounds(draft, [variable.series])
            )
        spans.append(span)
    lower, upper = np.array(spans, dtype=float).reshape(-1, 2).T
    return Box(tuple(draft.series[Role.PARAMETER]), lower, upper)
