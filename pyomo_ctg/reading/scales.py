"""Find a model's units, and with them the bounds that only stand for no limit.

A bound is judged against what the equations can do to its variable, and never by its number.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.multistage.expressions import degree, hessian
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.multistage.units import TIGHT, Units, balancing_sizes, filled
from pyomo_ctg.reading.flat import FlatModel, Part, Summand

# Ratios of a bound to all that moves its variable.
_SUSPECT = 1e5  # from here on it is still a region, but with a warning
_IDLE = 1e7  # and from here on it stands for none
_Part = TypeVar("_Part", bound=Part)


@dataclass(frozen=True)
class Scales:
    units: Units
    idle: Mapping[str, float]  # for each series, the size from which a bound stands for none
    suspect: set[str]  # series whose bounds are far wider than the model suggests

    def meant(self, box: Box) -> Box:
        """The box with infinity in place of each bound that stands for none."""
        idle = np.array([self.idle[name] for name in box.names])
        lower = np.where(box.lower < -idle, -np.inf, box.lower)
        return Box(box.names, lower, np.where(box.upper > idle, np.inf, box.upper))


def find_scales(
    flat: FlatModel, bounds: Box, given: Iterable[Box], outcomes: Mapping[str, float]
) -> Scales:
    """``bounds`` covers every series, ``given`` the user's ranges, ``outcomes`` uncertain data."""
    model = _Linearised(flat, bounds.names)
    lower, upper = bounds
    is_boxed = upper - lower < np.inf
    sides = np.abs(np.nan_to_num([lower, upper], posinf=0.0, neginf=0.0))
    widths = np.where(is_boxed, (upper - lower) / 2, sides.max(axis=0))
    widths[widths <= 0] = np.inf

    # What the user has said needs no judging.
    said = {s.series: s.scale for s in flat.table.symbols if s.scale}
    said = {name: min(size, widths[model.column[name]]) for name, size in said.items()}
    for box in given:
        said |= zip(box.names, ((box.upper - box.lower) / 2).tolist())
    trusted, data = model.by_series(said), np.fmax(model.data(), model.by_series(outcomes))
    graph = _Graph(model.slopes, widths, data)

    reach, accepted = graph.grow(trusted)
    suspect = np.isnan(accepted) & (widths > _SUSPECT * reach)
    tightest = graph.tightest(accepted, reach)
    idle = _IDLE * graph.grow(np.where(tightest, widths, trusted))[0]
    # Where every bound is far beyond all data, either could be the accident: a start that is
    # rounding, or a large number for no limit. Solvers then get the one that is nearer to 1.
    is_believed = tightest & ~(np.abs(np.log(reach)) < np.abs(np.log(widths)))
    accepted = graph.grow(np.where(is_believed, widths, trusted))[1]

    sizes = graph.sizes(accepted, model.by_series(model.values))
    starts = np.clip([model.starts.get(name, 0.0) for name in bounds.names], lower, upper)
    with np.errstate(invalid="ignore"):
        centres = np.where(is_boxed & (widths <= sizes), (lower + upper) / 2, starts)
    spans = dict(zip(bounds.names, zip(centres.tolist(), sizes.tolist())))
    units = Units(spans, _cost_unit(flat, spans), _limit_units(flat, spans))
    for box in given:
        units = units.within(box)
    return Scales(
        units,
        dict(zip(bounds.names, np.nan_to_num(idle, nan=np.inf).tolist())),
        {name for name, is_suspect in zip(bounds.names, suspect) if is_suspect},
    )


def with_added_variables(flat: FlatModel, units: Units) -> Units:
    """A variable that a pass has added moves as what it stands for does."""
    spans = dict(units.spans)
    for symbol, meaning in flat.account.meanings.items():
        term = Summand(meaning, flat.table.inside(meaning))
        if symbol.series not in spans and all(s.series in spans for s in term.symbols):
            spans[symbol.series] = 0.0, _change(flat, term, spans) or 1.0
    return dataclasses.replace(units, spans=spans)


@dataclass(frozen=True)
class _Graph:
    """The series, as the rows link them. NaN stands for a size that is not known."""

    slopes: sparse.csr_matrix
    widths: np.ndarray  # of the bounds
    data: np.ndarray  # the size that starts, constants, setpoints and outcomes suggest

    def grow(self, accepted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Accept each bound within reach of those accepted. Return the reach, and those sizes."""
        while True:
            known = np.where(np.isnan(accepted), self.data, accepted)
            sizes = filled(self.slopes, known, self.widths)
            reach = np.fmax(np.fmax(sizes, self.data), balancing_sizes(self.slopes, sizes))
            if not (is_new := np.isnan(accepted) & (self.widths <= TIGHT * reach)).any():
                return reach, accepted
            accepted = np.where(is_new, self.widths, accepted)

    def tightest(self, accepted: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Marks the narrowest bound of each linked group in which none is accepted."""
        links = (self.slopes != 0).astype(float)
        groups, found = connected_components(links.T @ links)[1], np.zeros(len(reach), bool)
        is_bounded = np.isfinite(self.widths)
        for group in set(groups[is_bounded]) - set(groups[np.isfinite(accepted)]):
            own, sizes = np.flatnonzero(is_bounded & (groups == group)), reach
            if np.isnan(reach[own]).any():  # without data, any one bound serves to compare them
                sizes = np.where(np.arange(len(reach)) == own[0], self.widths, np.nan)
                sizes = filled(self.slopes, sizes, np.full(len(reach), np.inf))
            found[own[np.nanargmin((self.widths / sizes)[own])]] = True
        return found

    def sizes(self, accepted: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A unit for each. A value says less than a range, since it may be mostly an offset."""
        sizes = filled(self.slopes, accepted, self.widths)
        least = np.minimum(self.data / TIGHT, self.widths)
        sizes = np.where(np.isnan(accepted), np.where(least > sizes, least, sizes), accepted)
        for guess in (self.data, values):
            sizes = np.where(np.isnan(sizes), np.minimum(guess, self.widths), sizes)
            sizes = filled(self.slopes, sizes, self.widths)
        return np.nan_to_num(sizes, nan=1.0)


class _Linearised:
    """A few rows of each kind about the model's values, with a column for each series."""

    def __init__(self, flat: FlatModel, names: tuple[str, ...]) -> None:
        self.flat, self.column = flat, {name: j for j, name in enumerate(names)}
        symbols, start = flat.table.symbols, flat.timeline.grid[0]
        self.values = {s.series: abs(s.value) for s in symbols if s.value}
        self.starts = {
            s.series: s.value
            for s in symbols
            if s.value and (s.is_data or (s.role is Role.STATE and s.time == start))
        }
        self.point = {s: s.value or float(np.clip(0.0, s.lower, s.upper)) for s in symbols}
        rows = _samples(row for row in flat.rows if row.is_equality or len(row.symbols) > 1)
        matrix = sparse.dok_matrix((len(rows), len(names)))
        self.constants = np.zeros(len(rows))
        for i, row in enumerate(rows):
            slopes = _finite_gradient(flat, row, self.point)
            for symbol, slope in slopes.items():
                j = self.column[symbol.series]
                matrix[i, j] = max(matrix[i, j], abs(slope))
            if row.is_equality:  # the side of an inequality may itself stand for none
                self.constants[i] = self._constant(row, slopes)
        self.slopes = matrix.tocsr()

    def _constant(self, row: Row, slopes: Mapping[Symbol, float]) -> float:
        is_linear = degree(row.body) <= 1
        point = {s: 0.0 if is_linear and not s.is_data else self.point[s] for s in row.symbols}
        value = self.flat.table.evaluate(row.body, point) - row.upper
        return abs(value - sum(slopes[s] * point[s] for s in row.unknowns))

    def by_series(self, sizes: Mapping[str, float]) -> np.ndarray:
        found = np.abs([sizes.get(name, np.nan) for name in self.column])
        return np.where((found > 0) & (found < np.inf), found, np.nan)

    def data(self) -> np.ndarray:
        with_constants = sparse.hstack([self.slopes, np.nan_to_num(self.constants)[:, None]])
        only_those = np.append(np.full(len(self.column), np.nan), 1.0)
        pushed = balancing_sizes(with_constants, only_those)[:-1]
        return np.fmax(pushed, np.fmax(*map(self.by_series, (self.starts, self._setpoints()))))

    def _setpoints(self) -> dict[str, float]:
        """Where each square in the cost is least."""
        found: dict[str, float] = {}
        for term in (term for term in _samples(self.flat.terms) if degree(term.body) == 2):
            data = {s: self.point[s] for s in term.symbols if s.is_data}
            slopes = _finite_gradient(self.flat, term, dict.fromkeys(term.unknowns, 0.0) | data)
            variables, matrix = hessian(self.flat.table.fill(term.body, data))
            for variable, curvature in zip(variables, np.diag(matrix)):
                (symbol,) = self.flat.table.inside(variable)
                size = abs(slopes[symbol] / curvature) if curvature else 0.0
                found[symbol.series] = max(found.get(symbol.series, 0.0), size)
        return found


def _samples(parts: Iterable[_Part]) -> list[_Part]:
    """The first, the middle and the last of the parts that hold the same series."""
    alike: dict[Hashable, list[_Part]] = {}
    for part in parts:
        alike.setdefault(frozenset(symbol.series for symbol in part.symbols), []).append(part)
    return [own[i] for own in alike.values() for i in sorted({0, len(own) // 2, len(own) - 1})]


def _finite_gradient(
    flat: FlatModel, part: Part, point: Mapping[Symbol, float]
) -> dict[Symbol, float]:
    return {
        s: a if np.isfinite(a) else 0.0 for s, a in flat.table.gradient(part.body, point).items()
    }


def _change(flat: FlatModel, part: Part, spans: Mapping[str, tuple[float, float]]) -> float:
    """The most by which a part changes when one of its variables crosses its span."""
    centre = {s: spans[s.series][0] for s in part.symbols}
    # At a setpoint a square has no slope, so the slopes are taken off the centre.
    offsets = np.random.default_rng(0).uniform(0.5, 1.0, len(centre)).tolist()
    point = {s: centre[s] + share * spans[s.series][1] for s, share in zip(centre, offsets)}
    slopes = _finite_gradient(flat, part, point)
    return max((abs(slopes[s]) * spans[s.series][1] for s in part.unknowns), default=0.0)


def _cost_unit(flat: FlatModel, spans: Mapping[str, tuple[float, float]]) -> float:
    return max((_change(flat, term, spans) for term in _samples(flat.terms)), default=0.0) or 1.0


def _limit_units(flat: FlatModel, spans: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
    limits = _samples(row for row in flat.rows if not row.is_equality)
    sizes = [_change(flat, row, spans) for row in limits]
    sizes += [spans[series][1] for series in flat.series[Role.STATE]]
    return min(filter(None, sizes)), max(sizes)
