"""Change the units of a Program so that a solver's tolerances mean the same everywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.multistage.units import TIGHT, filled
from pyomo_ctg.programs.program import Program
from pyomo_ctg.tolerances import NEGLIGIBLE


@dataclass(frozen=True)
class Scaled:
    """``program`` is over ``(v - centre) / units``, with rows and cost divided by their units."""

    program: Program
    centre: np.ndarray
    units: np.ndarray
    row_units: np.ndarray
    cost_unit: float


def scale(program: Program) -> Scaled:
    """Centre the variables, and bring them, the rows and the cost to order one."""
    units, centre = spreads(program), program.centre
    stretch = sparse.diags(units)
    # A square about the new centre gives its row a linear and a constant part.
    at_centre = program.factors @ centre
    squares = np.arange(len(at_centre))
    shape = (len(program.lower), len(squares))
    tangents = sparse.csr_matrix((2 * at_centre, (program.owners, squares)), shape)
    rows = ((program.rows + tangents @ program.factors) @ stretch).tocsr()
    factors = (program.factors @ stretch).tocsr()
    sizes = largest(rows, axis=1)
    np.maximum.at(sizes, program.owners, largest(factors, axis=1) ** 2)
    row_units = np.where(sizes > 0, sizes, 1.0)

    hessian = (stretch @ program.hessian @ stretch).tocsr()
    linear = (program.linear + program.hessian @ centre) * units
    cost_unit = _cost_unit(program, units)
    shift, count = program.activity(centre), program.unknowns
    scaled = Program(
        hessian=hessian / cost_unit,
        linear=linear / cost_unit,
        constant=program.cost(centre) / cost_unit,
        rows=(sparse.diags(1 / row_units) @ rows).tocsr(),
        lower=(program.lower - shift) / row_units,
        upper=(program.upper - shift) / row_units,
        factors=(sparse.diags(row_units[program.owners] ** -0.5) @ factors).tocsr(),
        owners=program.owners,
        floor=(program.floor - centre[:count]) / units[:count],
        ceiling=(program.ceiling - centre[:count]) / units[:count],
        outputs=(program.outputs @ stretch).tocsr(),
        offsets=program.offsets + program.outputs @ centre,
        centre=np.zeros_like(centre),
        spread=program.spread / units,
    )
    return Scaled(scaled, centre, units, row_units, cost_unit)


def largest(matrix: sparse.spmatrix, axis: int) -> np.ndarray:
    """The largest magnitude along an axis; zero where there is no entry."""
    entries = matrix.tocoo()
    found = np.zeros(matrix.shape[1 - axis])
    np.maximum.at(found, entries.row if axis else entries.col, np.abs(entries.data))
    return found


def spreads(program: Program, slopes: sparse.spmatrix | None = None) -> np.ndarray:
    """A variable of unknown spread, such as a slack, takes what balances its rows.

    ``slopes`` stands in for the rows of a program that has nonlinear terms besides.
    """
    slopes = program.rows if slopes is None else slopes
    sizes = np.append(np.where(program.spread > 0, program.spread, np.nan), 1.0)
    widths = np.pad(program.ceiling - program.floor, (0, program.arguments + 1))
    widths[~(widths > 0)] = np.inf

    def fill(constants: np.ndarray) -> np.ndarray:
        return filled(sparse.hstack([slopes, constants[:, None]]), sizes, widths)

    sizes[:-1] = _with_auxiliaries(program, slopes, sizes[:-1], widths[:-1])
    sizes = fill(np.zeros(len(program.lower)))
    if len(program.owners) and np.isnan(sizes).any():
        roots = abs(program.factors) @ np.nan_to_num(sizes[:-1])
        sizes = fill(np.bincount(program.owners, roots**2, len(program.lower)))
    if not np.isnan(sizes[:-1]).all():
        # What no row ties to the rest moves as far as its price makes worth while. So does an
        # epigraph variable, whose steepest cuts are far above it wherever it matters.
        with np.errstate(divide="ignore"):
            worth = _cost_unit(program, np.nan_to_num(sizes[:-1])) / np.abs(program.linear)
        is_epigraph = np.pad(np.isinf(program.floor), (0, program.arguments)) & ~_ordinary(program)
        is_priced = (np.isnan(sizes[:-1]) | is_epigraph) & (worth < widths[:-1])
        sizes[:-1] = np.where(is_priced, np.fmin(worth, sizes[:-1]), sizes[:-1])
        sizes = fill(np.zeros(len(program.lower)))
    return np.where(np.isnan(sizes), np.minimum(widths, 1.0), sizes)[:-1]


def _with_auxiliaries(
    program: Program, slopes: sparse.spmatrix, sizes: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The sizes, with those of a QP's inner variables and of a network's units.

    Their coefficients may be as faint as rounding. Balancing those would give sizes that are off by
    as much, and tolerances under which any move passes for the best.
    """
    sides = 1.0 * np.isfinite(program.upper) - np.isfinite(program.lower)
    rows, two_sided = (sparse.diags(sides) @ slopes).tocsr(), slopes.tocsr()[sides == 0]
    is_open = np.isnan(sizes) & np.isinf(widths) & (largest(two_sided, axis=0) == 0)
    curvatures, is_free = program.hessian.diagonal(), np.isinf(program.floor)
    is_inner = is_open & (curvatures > 0) & np.pad(is_free, (0, program.arguments))
    # A unit relieves its own rows, and is then squared or read by those of other units.
    pushes = (-rows @ sparse.diags(1.0 * (is_open & ~is_inner & (program.linear >= 0)))).maximum(0)
    pushes.eliminate_zeros()
    is_pushed = largest(pushes, axis=0) > 0
    is_unit = is_pushed & ((curvatures > 0) | (largest(rows.maximum(0), axis=0) > 0))
    if np.isnan(sizes).all() or not (is_inner | is_unit).any():
        return sizes
    is_unit |= (rows.maximum(0) @ is_unit) @ pushes > 0  # the last layer

    sizes = filled(two_sided, sizes, widths).copy()
    if _cost_changes(program, known := np.nan_to_num(sizes)).any():
        # An inner variable moves until its square costs as much as the rest.
        sizes[is_inner] = np.sqrt(_cost_unit(program, known) / curvatures[is_inner])
    at_centre = program.activity(program.centre)
    excess = np.maximum(at_centre - program.upper, program.lower - at_centre)
    biases = np.nan_to_num(np.maximum(excess, -excess / TIGHT), posinf=0.0)
    while True:  # layer by layer, each unit is as large as what pushes it up
        is_waiting = (rows != 0) @ np.isnan(sizes).astype(int) > 1
        if not (is_next := is_unit & (is_waiting @ pushes == 0)).any():
            return np.where(sizes > 0, sizes, np.nan)
        reach = sparse.diags(abs(rows) @ np.nan_to_num(sizes) + biases)
        sizes[is_next] = largest(reach @ pushes[:, is_next].power(-1.0), axis=0)
        is_unit &= ~is_next


def _ordinary(program: Program) -> np.ndarray:
    """Marks all but slacks and epigraph variables, which say nothing of the costs that decide."""
    in_equation = largest(program.rows[program.lower == program.upper], axis=0) > 0
    return (program.spread > 0) | in_equation | (program.hessian.diagonal() != 0)


def _cost_changes(program: Program, units: np.ndarray) -> np.ndarray:
    """By how much each unknown changes the cost, if it moves by its unit."""
    slopes = np.abs(program.linear + program.hessian @ program.centre)
    changes = np.maximum(slopes * units, np.abs(program.hessian.diagonal()) * units**2)
    return changes[: program.unknowns]


def _cost_unit(program: Program, units: np.ndarray) -> float:
    """Between the largest and the usual change in the cost that one variable makes.

    Solvers' absolute tolerances then resolve the small terms too.
    """
    own, sizes = slice(program.unknowns), _cost_changes(program, units)
    # A slack of the user's own may stand in an equation, or be squared.
    is_one_sided = np.isfinite(program.floor) & np.isinf(program.ceiling)
    is_ordinary = _ordinary(program)[own] & (sizes > 0)
    for kept in (is_ordinary & (~is_one_sided | (program.spread[own] > 0)), is_ordinary):
        if kept.any():
            return float(np.sqrt(sizes[kept].max() * np.median(sizes[kept])))
    return float(min(sizes[sizes > NEGLIGIBLE * sizes.max(initial=0)], default=1.0))
