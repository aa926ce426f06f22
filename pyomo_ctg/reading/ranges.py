"""Where the measured state and the parameters will lie."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pyomo.core.expr.numeric_expr import SumExpression

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import is_number, linear_coefficient
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import NO_LIMIT, Role, Symbol
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.types import Expression, Labelled


def series_bounds(flat: FlatModel) -> Box:
    """The tightest bounds of each series where it is first decided, also from one-variable rows."""
    own: dict[str, list[Symbol]] = defaultdict(list)
    for symbol in flat.table.symbols:
        own[symbol.series].append(symbol)
    spans: dict[Symbol, list[float]] = {}
    for symbols in own.values():
        first = min((symbol.step for symbol in symbols if symbol.step >= 0), default=-1)
        for symbol in (symbol for symbol in symbols if symbol.step == first):
            spans[symbol] = [
                max(symbol.lower, flat.moving_bounds.get((symbol, "lower"), -np.inf)),
                min(symbol.upper, flat.moving_bounds.get((symbol, "upper"), np.inf)),
            ]
    for row in flat.rows:
        if row.is_equality or len(row.symbols) != 1 or row.symbols[0] not in spans:
            continue
        (symbol,) = row.symbols
        if slope := linear_coefficient(row.body, symbol.placeholder):
            offset = flat.table.fill(row.body, {symbol: 0.0})
            low, high = sorted((limit - offset) / slope for limit in (row.lower, row.upper))
            spans[symbol] = [max(spans[symbol][0], low), min(spans[symbol][1], high)]
    sides = [np.array([spans[s] for s in symbols if s in spans]) for symbols in own.values()]
    lower, upper = np.array([(both[:, 0].max(), both[:, 1].min()) for both in sides]).T
    lower[lower <= -NO_LIMIT], upper[upper >= NO_LIMIT] = -np.inf, np.inf
    return Box(tuple(own), lower, upper)


def stand_ins(flat: FlatModel) -> dict[Symbol, str]:
    """For each parameter that takes the place of a variable, that variable's series.

    It holds an earlier value of the variable, or it is subtracted from it, as a setpoint is.
    """
    uses, found = flat.uses(), {}
    for parameter in flat.with_role(Role.PARAMETER):
        variables = (
            v for part in uses[parameter] for v in _subtracted_from(flat, part.body, parameter)
        )
        if parameter in flat.history:
            found[parameter] = flat.history[parameter][0]
        elif (variable := next(variables, None)) is not None:
            found[parameter] = variable.series
    return found


def _subtracted_from(
    flat: FlatModel, expression: Expression, parameter: Symbol
) -> Iterator[Symbol]:
    if is_number(expression) or not expression.is_expression_type():
        return
    inside = flat.table.inside(expression)
    if isinstance(expression, SumExpression) and len(inside) == 2 and parameter in inside:
        (variable,) = set(inside) - {parameter}
        slope = _slope(flat, expression, variable)
        if not variable.is_data and slope and _slope(flat, expression, parameter) == -slope:
            yield variable
    for argument in expression.args if parameter in inside else ():
        yield from _subtracted_from(flat, argument, parameter)


def _slope(flat: FlatModel, expression: Expression, symbol: Symbol) -> float | None:
    spare = flat.table.spare(0)
    return linear_coefficient(flat.table.fill(expression, {symbol: spare}), spare)


def parameter_ranges(
    flat: FlatModel, variables: dict[Symbol, str], region: Box, bounds: Box
) -> Box:
    """Each parameter's own bounds, or else the range of the variable that it stands in for."""
    known = {
        name: (low, high)
        for box in (bounds, region)
        for name, low, high in zip(box.names, box.lower, box.upper)
    }
    spans = []
    for parameter in flat.with_role(Role.PARAMETER):
        span = known[parameter.series]
        if parameter in variables and not np.isfinite(span).all():
            span = known[variables[parameter]]
        spans.append(flat.forecast_ranges.get(parameter, span))
    lower, upper = np.array(spans, dtype=float).reshape(-1, 2).T
    return Box(tuple(flat.series[Role.PARAMETER]), lower, upper)


def given_parameter_region(flat: FlatModel, region: Labelled) -> Box:
    """The user's ranges of the plain parameters, with each forecast's own."""
    parameters = flat.with_role(Role.PARAMETER)
    plain = [symbol.series for symbol in parameters if symbol not in flat.forecast_ranges]
    if flat.forecasts and not plain:
        raise ModelError(
            "Every parameter is a Forecast, which has its own range. Leave out parameter_region."
        )
    given = dict(zip(plain, zip(*Box.given(region, plain, "parameter_region"))))
    spans = [flat.forecast_ranges.get(symbol) or given[symbol.series] for symbol in parameters]
    return Box(tuple(flat.series[Role.PARAMETER]), *np.array(spans, dtype=float).reshape(-1, 2).T)


def forecast_ranges(flat: FlatModel) -> Box:
    spans = np.array(list(flat.forecast_ranges.values()), dtype=float).reshape(-1, 2)
    return Box(tuple(symbol.series for symbol in flat.forecast_ranges), *spans.T)
