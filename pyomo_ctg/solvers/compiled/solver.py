"""The compiled step as a solver, with a general one behind it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_ctg.solvers.base import Solutions
from pyomo_ctg.solvers.compiled import jit, kernel
from pyomo_ctg.solvers.compiled.assembly import Assembly, assemble
from pyomo_ctg.solvers.compiled.binding import Bound, KernelSolver, Machine, ranges_of
from pyomo_ctg.solvers.compiled.law import find_law, no_law
from pyomo_ctg.solvers.compiled.layout import Ranges, Scaling, packed
from pyomo_ctg.solvers.compiled.reduction import reduce
from pyomo_ctg.solvers.compiled.risk_layout import BranchCosts
from pyomo_ctg.solvers.compiled.status import OUTSIDE_REGION
from pyomo_ctg.solvers.compiled.workspace import Pool, Scratch, new_pool, new_scratch
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Parametric, Use
from pyomo_ctg.solvers.scaling import Scaled, scale

_ENTRIES_PER_WORK = 1000  # of the inner QPs' columns, which every step reads whole
_ELASTIC = frozenset({"law", "pool", "qp.tables.cuts", "qp.tables.envelopes", "qp.tables.children"})


class CompiledSolver(KernelSolver):
    """For a convex program with few degrees of freedom."""

    name, entry, counter = "compiled", kernel.step, "scratch.rounds"

    def __init__(
        self,
        scaled: Scaled,
        assembly: Assembly,
        ranges: Ranges,
        general: Callable[[], MatrixSolver],
    ) -> None:
        qp, given = assembly.qp, slice(scaled.program.unknowns, None)
        centres, units, width = scaled.centre[given], scaled.units[given], len(qp.cost)
        self._arguments, self._moves = len(centres), len(ranges.lower_moves)
        self._qp, self._ranges, self._law = qp, packed(ranges), no_law()
        self._scaling = packed(Scaling(centres, 1 / units, assembly.outputs[: self._moves, :width]))
        self._make_general, self._outputs = general, assembly.outputs
        self._cost_unit = scaled.cost_unit * assembly.cost_unit
        self._gradient_units = self._cost_unit / units
        self._report_size = 1 + 2 * width + qp.groups
        self.work += qp.inner.columns.size // _ENTRIES_PER_WORK
        self._bind()
        # Every later step starts from the optimum in the middle of the region.
        if self._own and self._own.step(centres.copy(), np.empty(self._moves)) <= OUTSIDE_REGION:
            qp.start[:] = cast(Scratch, self._own.records["scratch"]).v[: qp.unknowns]

    @classmethod
    def accept(cls, problem: Parametric) -> CompiledSolver | None:
        if (found := problem.convex) is None or not jit.works():
            return None
        scaled, moves = scale(found.program), len(problem.move_limits[0])
        branches = BranchCosts.of(scaled.program, moves) if problem.has_risk else None
        if branches is not None:
            # The risk's own variables are gone, and only the units of the arguments are read.
            gone = scaled.program.unknowns - branches.rest.unknowns
            centre, units = scaled.centre[gone:], scaled.units[gone:]
            scaled = dataclasses.replace(scaled, program=branches.rest, centre=centre, units=units)
        if (reduction := reduce(scaled.program, moves)) is None:
            return None
        ranges = ranges_of(problem, found.program.arguments)
        general = functools.partial(MatrixSolver, found.program, name=found.name)
        solver = cls(scaled, assemble(reduction, branches=branches), ranges, general)
        if problem.use is Use.STEP and moves:  # the law takes too long to find for each new fit
            solver._add_law()
        return solver if solver.step else None

    def _add_law(self) -> None:
        self._law = find_law(self._qp)
        self._bind()

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        return {
            "ranges": self._ranges,
            "scaling": self._scaling,
            "law": no_law() if is_reported else self._law,  # it finds no duals
            "qp": self._qp,
            "pool": new_pool(self._qp),
            "scratch": new_scratch(self._qp),
        }

    def machine(self) -> Machine:
        step, records, written = kernel.step, self._records(), {"pool", "scratch"}
        sizes = self._arguments, self._moves
        return Machine(step, records, written, {}, *sizes, self.counter, _ELASTIC)

    def __setstate__(self, state: dict[str, object]) -> None:
        # Dask and joblib hand over arrays that are read-only, which Numba takes for another type.
        records = "_ranges", "_scaling", "_law", "_qp"
        super().__setstate__(state | {key: packed(cast(tuple, state[key])) for key in records})

    @functools.cached_property
    def _general(self) -> MatrixSolver:
        return self._make_general()

    def _read(self, own: Bound) -> tuple[float, np.ndarray, np.ndarray]:
        own.report(report := np.empty(self._report_size))
        cost, outputs, gradient = self._unscaled(report)
        return float(cost), outputs, gradient

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        if (own := self._own) is None:
            return None
        rows = np.array(arguments, dtype=float).reshape(len(arguments), self._arguments)
        reports, move = np.full((len(rows), self._report_size), np.nan), np.empty(self._moves)
        for row, report in zip(rows, reports):
            if own.step(row, move) <= OUTSIDE_REGION:
                own.report(report)
        return Solutions(*self._unscaled(reports))

    def responses(self, arguments: np.ndarray, prices: np.ndarray) -> np.ndarray | None:
        """From the last model of the cost, along the rows that the step held."""
        if (own := self._own) is None:
            return None
        slopes = self._outputs[:, : self._qp.unknowns]
        both = np.vstack([slopes[: self._moves], prices @ slopes / self._cost_unit]).T
        found = np.full((len(arguments), self._moves, len(prices)), np.nan)
        working, move = cast(Pool, own.records["pool"]).working, np.empty(self._moves)
        for row, response in zip(np.array(arguments, dtype=float), found):
            if own.step(row, move) <= OUTSIDE_REGION:
                whitened, normals = working.whiten @ both, working.basis[: working.size[0]]
                free = whitened - normals.T @ (normals @ whitened)
                response[:] = -free[:, : self._moves].T @ free[:, self._moves :]
        return found

    def _unscaled(self, reports: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost, outputs and gradient from one ``kernel.report``, or from a row of them each."""
        count, width = self._qp.unknowns, len(self._qp.cost)
        return (
            self._cost_unit * reports[..., 0],
            reports[..., 1 + width :] @ self._outputs.T,
            self._gradient_units * reports[..., 1 + count : width],
        )
