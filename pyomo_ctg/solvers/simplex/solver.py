"""The simplex kernel as a controller's step, with a general solver behind it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.binding import Bound, KernelSolver, Machine, ranges_of
from pyomo_ctg.solvers.compiled.layout import Ranges, Scaling, packed
from pyomo_ctg.solvers.compiled.reduction import SMALL_GROUP
from pyomo_ctg.solvers.compiled.status import OUTSIDE_REGION
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Parametric
from pyomo_ctg.solvers.scaling import Scaled, scale
from pyomo_ctg.solvers.simplex import kernel, layout

_ENTRIES_PER_WORK = 100  # of the tableau


class SimplexSolver(KernelSolver):
    """For an LP that ends in cuts, and has too many degrees of freedom for the compiled step."""

    name, entry, counter = "simplex", kernel.step, "state.iterations"

    def __init__(
        self,
        scaled: Scaled,
        tables: list[np.ndarray],
        ranges: Ranges,
        general: Callable[[], MatrixSolver],
    ) -> None:
        rest, maps, cuts = _without_tables(scaled.program, tables)
        self._lp, self._start = layout.linear_program(rest, maps)
        self._tables = layout.cut_tables(cuts, range(len(cuts)))
        count, rows = rest.unknowns, len(self._start.members)
        outputs = np.column_stack([rest.outputs.toarray(), rest.offsets])
        self._outputs = layout.widened(outputs, count, rows)
        centres, units = scaled.centre[count:], scaled.units[count:]
        self._arguments, self._moves = len(centres), len(ranges.lower_moves)
        self._ranges = packed(ranges)
        self._scaling = packed(Scaling(centres, 1 / units, self._outputs[: self._moves]))
        self._cost_unit, self._make_general = scaled.cost_unit, general
        self.work += self._start.matrix.size // _ENTRIES_PER_WORK
        self._bind()
        # Every later step starts from the optimum in the middle of the region.
        if self._own and self._own.step(centres.copy(), np.empty(self._moves)) <= OUTSIDE_REGION:
            self._start = packed(cast(layout.Workspace, self._own.records["state"]).basis)
            self._bind()

    @classmethod
    def accept(cls, problem: Parametric) -> SimplexSolver | None:
        if (found := problem.convex) is None or not (found.program.is_linear and jit.works()):
            return None
        program, tables = found.program, _tables(found.program)
        if not tables:
            return None
        rest, maps, _ = _without_tables(program, tables)
        if not layout.fits(rest, len(maps), maps.shape[1]):
            return None
        general = functools.partial(MatrixSolver, program, name=found.name)
        solver = cls(scale(program), tables, ranges_of(problem, program.arguments), general)
        return solver if solver.step else None

    @functools.cached_property
    def _general(self) -> MatrixSolver:
        return self._make_general()

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        return {
            "ranges": self._ranges,
            "scaling": self._scaling,
            "lp": self._lp,
            "tables": self._tables,
            "start": self._start,
            "state": layout.new_workspace(self._lp, self._start, self._tables.columns.shape[1]),
        }

    def _bind_report(self, records: tuple) -> Callable[[np.ndarray], object]:
        return lambda _: None  # the step leaves all that is read in its workspace

    def machine(self) -> Machine:
        step, records = kernel.step, self._records()
        sizes = (self._arguments, self._moves)
        elastic = frozenset({"tables.columns", "state.heights"})
        return Machine(step, records, {"state"}, {}, *sizes, self.counter, elastic)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Dask and joblib hand over arrays that are read-only, which Numba takes for another type.
        records = "_ranges", "_scaling", "_lp", "_tables", "_start"
        super().__setstate__(state | {key: packed(cast(tuple, state[key])) for key in records})

    def _read(self, own: Bound) -> tuple[float, np.ndarray, np.ndarray]:
        state = cast(layout.Workspace, own.records["state"])
        slopes = state.basis.reduced_costs[len(self._lp.lower) : -1] * self._scaling.factors
        cost = float(self._lp.costs @ state.solution)
        return self._cost_unit * cost, self._outputs @ state.solution, self._cost_unit * slopes


def _tables(program: Program) -> list[np.ndarray]:
    """For each free variable that lies above many rows, and in no equation, those rows."""
    sides = 1.0 * np.isfinite(program.upper) - np.isfinite(program.lower)
    by_column, found, is_taken = program.rows.tocsc(), [], np.zeros(len(sides), bool)
    for column in np.flatnonzero(np.isinf(program.floor) & np.isinf(program.ceiling)).tolist():
        entries = slice(*by_column.indptr[column : column + 2])
        rows, slopes = by_column.indices[entries], by_column.data[entries]
        own = rows[(slopes * sides[rows] < 0) & ~is_taken[rows]]
        # A table reads few variables, unlike the rows of a risk measure.
        is_narrow = len(np.unique(program.rows[own].indices)) < len(own)
        if len(own) > SMALL_GROUP and is_narrow and sides[rows].all():
            found.append(own)
            is_taken[own] = True
    return found


def _without_tables(
    program: Program, tables: list[np.ndarray]
) -> tuple[Program, np.ndarray, list[np.ndarray]]:
    """The other rows; the map of each table, over ``[v, 1]``; and its cuts."""
    read = [np.unique(program.rows[rows].indices) for rows in tables]
    size, width = 1 + max(map(len, read)), len(program.linear)
    maps, cuts = np.zeros((len(tables), size, width + 1)), []
    maps[:, -1, -1] = 1.0
    for own, rows, columns in zip(maps, tables, read):
        own[np.arange(len(columns)), columns] = 1.0
        is_upper = np.isfinite(program.upper[rows])
        table = np.zeros((len(rows), size))
        table[:, : len(columns)] = program.rows[rows][:, columns].toarray()
        table[:, -1] = -np.where(is_upper, program.upper[rows], program.lower[rows])
        cuts.append(np.where(is_upper[:, None], table, -table))
    is_kept = ~np.isin(np.arange(len(program.lower)), np.concatenate(tables))
    return program.part(is_kept, np.ones(width, bool)), maps, cuts
