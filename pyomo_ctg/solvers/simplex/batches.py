"""An LP whose cuts change often, solved at many arguments between the changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.status import INFEASIBLE, OPTIMAL
from pyomo_ctg.solvers.scaling import scale
from pyomo_ctg.solvers.simplex import kernel, layout


class Batch(NamedTuple):
    """A row for each set of arguments. The cost is NaN where the kernel confirmed nothing.

    It is infinite where there is no solution. The conflict and the gradient are then a cut.
    """

    costs: np.ndarray
    conflicts: np.ndarray
    gradients: np.ndarray
    outputs: np.ndarray


class OpenEndedLP:
    """``maps`` reads a point for each table from the program's ``[v, 1]``. All share their cuts."""

    def __init__(self, program: Program, maps: np.ndarray) -> None:
        scaled, count = scale(program), program.unknowns
        self._centres, self._units = scaled.centre[count:], scaled.units[count:]
        self._cost_unit = scaled.cost_unit
        slopes = maps[..., :-1] * scaled.units
        shifts = maps[..., -1] + maps[..., :-1] @ scaled.centre
        # Each point is scaled too, so that a cut's coefficients can be compared.
        sizes = np.abs(slopes).max(axis=(0, 2))
        self._point_units, self._origin = np.where(sizes > 0, sizes, 1.0), shifts.mean(axis=0)
        points = np.dstack([slopes, shifts - self._origin]) / self._point_units[:, None]
        ones = np.broadcast_to(np.eye(maps.shape[2])[-1], (len(maps), 1, maps.shape[2]))
        self._lp, self._start = layout.linear_program(scaled.program, np.hstack([points, ones]))
        outputs = np.column_stack([scaled.program.outputs.toarray(), scaled.program.offsets])
        self._outputs = layout.widened(outputs, count, len(self._start.members))

    def tables(self, slopes: np.ndarray, intercepts: np.ndarray) -> layout.CutTables:
        """The cuts ``slopes @ point + intercepts <= 0``, as :meth:`solve` takes them."""
        cuts = np.column_stack([slopes * self._point_units, intercepts + slopes @ self._origin])
        return layout.cut_tables([cuts], [0] * len(self._lp.maps))

    def solve(self, tables: layout.CutTables, arguments: np.ndarray) -> Batch:
        """It depends on no earlier call. Rows that are alike should follow one another."""
        scaled, count = (arguments - self._centres) / self._units, len(self._units)
        results = np.full((len(scaled), 2 + count + len(self._outputs)), np.nan)
        state = layout.new_workspace(self._lp, self._start, tables.columns.shape[1])
        records = self._lp, tables, self._start, state
        jit.run(kernel.solve_rows, *records, np.ascontiguousarray(scaled), self._outputs, results)
        statuses, values = results[:, 0], results[:, 1]
        is_solved, is_refused = statuses == OPTIMAL, statuses == INFEASIBLE
        return Batch(
            np.where(is_solved, self._cost_unit * values, np.where(is_refused, np.inf, np.nan)),
            np.where(is_refused, values, 0.0),
            results[:, 2 : 2 + count]
            * np.where(is_solved, self._cost_unit, 1)[:, None]
            / self._units,
            results[:, 2 + count :],
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        # Dask hands over arrays that are read-only, which Numba takes for another type.
        vars(self).update(state)
        self._lp, self._start = layout.packed(self._lp), layout.packed(self._start)
        self._outputs = self._outputs.copy()
