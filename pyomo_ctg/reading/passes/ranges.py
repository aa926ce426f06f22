"""Where the measured state and the parameters will lie."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import linear_coefficient
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import NO_LIMIT, Role, Symbol
from pyomo_ctg.reading.findings import Found, Ranges
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.passes.history import compared_series
from pyomo_ctg.reading.scales import find_scales
from pyomo_ctg.types import NamedValues


@reading_pass(needs=Found.HISTORY | Found.OUTCOMES, finds=Found.RANGES, before=Found.SOFT_LIMITS)
def find_ranges(flat: FlatModel) -> None:
    """The units, the bounds that are meant, and the regions of the states and the parameters."""
    request, states, bounds = flat.request, flat.series[Role.STATE], _series_bounds(flat)
    region = None if request.region is None else Box.given(request.region, states, "region")
    parameters = None
    if request.parameter_region is not None:
        parameters = _given_parameter_region(flat, request.parameter_region)
    given = [box for box in (region, parameters, _forecast_ranges(flat)) if box is not None]
    scales = find_scales(flat, bounds, given, _outcome_sizes(flat))
    bounds, wide = scales.meant(bounds), []
    if region is None:
        region = bounds.part(states)
        widths = zip(states, region.upper - region.lower)
        wide = [name for name, width in widths if name in scales.suspect and width < np.inf]
    parameters = parameters or _parameter_ranges(flat, region, bounds)
    flat.ranges = Ranges(scales.units, bounds, region, parameters, wide)


def _outcome_sizes(flat: FlatModel) -> dict[str, float]:
    """The largest value that each uncertain series takes."""
    found: dict[str, float] = defaultdict(float)
    for branches in {id(own.values): own for own, _ in flat.outcomes.steps.values()}.values():
        for symbol, size in zip(branches.symbols, abs(branches.values).max(axis=0).tolist()):
            found[symbol.series] = max(found[symbol.series], size)
    return found


def _series_bounds(flat: FlatModel) -> Box:
    """The tightest bounds of each series where it is first decided, also from one-variable rows."""
    own: dict[str, list[Symbol]] = defaultdict(list)
    for symbol in flat.table.symbols:
        own[symbol.series].append(symbol)
    spans: dict[Symbol, list[float]] = {}
    for symbols in own.values():
        first = min((symbol.step for symbol in symbols if symbol.step >= 0), default=-1)
        for symbol in (symbol for symbol in symbols if symbol.step == first):
            spans[symbol] = [
                max(symbol.lower, flat.data.moving_bounds.get((symbol, "lower"), -np.inf)),
                min(symbol.upper, flat.data.moving_bounds.get((symbol, "upper"), np.inf)),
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


def _parameter_ranges(flat: FlatModel, region: Box, bounds: Box) -> Box:
    """Each parameter's own bounds, or else the range of the variable that it stands in for."""
    known = {
        name: (low, high)
        for box in (bounds, region)
        for name, low, high in zip(box.names, box.lower, box.upper)
    }
    variables, spans = compared_series(flat), []
    for parameter in flat.with_role(Role.PARAMETER):
        span = known[parameter.series]
        if parameter in variables and not np.isfinite(span).all():
            span = known[variables[parameter]]
        spans.append(flat.declared.forecast_ranges.get(parameter, span))
    lower, upper = np.array(spans, dtype=float).reshape(-1, 2).T
    return Box(tuple(flat.series[Role.PARAMETER]), lower, upper)


def plain_parameters(flat: FlatModel) -> list[str]:
    """Those that are no part of a forecast."""
    forecasts = flat.declared.forecast_ranges
    return [symbol.series for symbol in flat.with_role(Role.PARAMETER) if symbol not in forecasts]


def _given_parameter_region(flat: FlatModel, region: NamedValues) -> Box:
    """The user's ranges of the plain parameters, with each forecast's own."""
    parameters, plain = flat.with_role(Role.PARAMETER), plain_parameters(flat)
    if flat.declared.forecasts and not plain:
        raise ModelError(
            "Every parameter is a Forecast, which has its own range. Leave out parameter_region."
        )
    given = dict(zip(plain, zip(*Box.given(region, plain, "parameter_region"))))
    spans = [
        flat.declared.forecast_ranges.get(symbol) or given[symbol.series] for symbol in parameters
    ]
    return Box(tuple(flat.series[Role.PARAMETER]), *np.array(spans, dtype=float).reshape(-1, 2).T)


def _forecast_ranges(flat: FlatModel) -> Box:
    spans = np.array(list(flat.declared.forecast_ranges.values()), dtype=float).reshape(-1, 2)
    return Box(tuple(symbol.series for symbol in flat.declared.forecast_ranges), *spans.T)
