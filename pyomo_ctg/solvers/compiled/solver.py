"""The compiled step as a solver, with a general one behind it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver, Solution, Solutions
from pyomo_ctg.solvers.compiled import kernel
from pyomo_ctg.solvers.compiled.binding import HANDED_OVER, KernelSolver, writable
from pyomo_ctg.solvers.compiled.law import find_law, no_law
from pyomo_ctg.solvers.compiled.layout import HAS_JIT, Scratch, workspace
from pyomo_ctg.solvers.compiled.pinning import Machine
from pyomo_ctg.solvers.compiled.reduction import Reduction, reduce
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import NO_MOVES, Parametric, Use
from pyomo_ctg.solvers.scaling import Scaled, scale
from pyomo_ctg.types import Pair


class CompiledSolver(KernelSolver):
    """For a convex program with few true unknowns."""

    name, entry = "compiled", kernel.step

    def __init__(
        self,
        scaled: Scaled,
        reduction: Reduction,
        general: Callable[[], MatrixSolver],
        move_limits: Pair,
        region: Pair,
    ) -> None:
        self._reduction, self._make_general = reduction, general
        self._cost_unit = scaled.cost_unit * reduction.cost_unit
        own = slice(scaled.program.unknowns, None)
        count, width = len(reduction.data.damping), len(reduction.data.cost)
        self._moves = len(move_limits[0])
        data = reduction.data._replace(
            arguments=np.array([scaled.centre[own], 1 / scaled.units[own], *region]),
            moves=np.column_stack([reduction.outputs[: self._moves, :width], *move_limits]).copy(),
        )
        self._data, self._law = data, no_law()
        self._bind()
        self._slopes, self._point = slice(1 + count, width), slice(1 + width, None)
        self._slope_units = self._cost_unit / scaled.units[own]
        self._report_size = 1 + 2 * width + reduction.groups
        if self._is_solved(scaled.centre[own].copy(), np.empty(self._moves)):
            # The optimum in the middle of the region.
            data.start[:] = cast(Scratch, self._own["scratch"]).v[:count]

    @classmethod
    def accept(cls, problem: Parametric) -> CompiledSolver | None:
        if not HAS_JIT or (found := problem.convex) is None:
            return None
        solver = cls.of(found.program, found.name, problem.move_limits, problem.region)
        if solver is not None and problem.use is Use.STEP and len(problem.move_limits[0]):
            solver.add_shortcuts()
        return solver

    @classmethod
    def of(
        cls,
        program: Program,
        name: Callable[[int], str] | None = None,
        move_limits: Pair = NO_MOVES,
        region: Pair | None = None,
    ) -> CompiledSolver | None:
        """None if the program has too many true unknowns."""
        scaled = scale(program)
        reduction = reduce(scaled.program, len(move_limits[0]))
        if reduction is None:
            return None
        region = region or (np.full(program.arguments, -np.inf), np.full(program.arguments, np.inf))
        general = functools.partial(MatrixSolver, program, name=name)
        return cls(scaled, reduction, general, move_limits, region)

    def add_shortcuts(self) -> None:
        """The affine law. Finding it takes too long for each of the fits in learning."""
        self._law = find_law(self._data)
        self._bind()

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        pool, scratch = workspace(self._data, self._reduction.groups)
        law = no_law() if is_reported else self._law
        return {"law": law, "qp": self._data, "pool": pool, "scratch": scratch}

    def machine(self) -> Machine:
        written, arguments = {"pool", "scratch"}, len(self._slope_units)
        return Machine(kernel.step.py_func, self._records(), written, {}, arguments, self._moves)

    def __setstate__(self, state: dict[str, object]) -> None:
        copies = {key: writable(cast(tuple, state[key])) for key in ("_data", "_law")}
        super().__setstate__(state | copies)

    @functools.cached_property
    def _general(self) -> MatrixSolver:
        return self._make_general()

    def solve(self, arguments: np.ndarray) -> Solution:
        arguments = np.array(arguments, dtype=float).reshape(len(self._slope_units))
        report = np.empty(self._report_size)
        if not self._is_solved(arguments, np.empty(self._moves)):
            return dataclasses.replace(self._general.solve(arguments), status=HANDED_OVER)
        self._report(report)
        cost, outputs, gradient = self._read(report)
        return Solution(float(cost), outputs, gradient)

    def solve_many(self, arguments: np.ndarray) -> Solutions:
        rows = np.array(arguments, dtype=float).reshape(len(arguments), len(self._slope_units))
        reports, move = np.full((len(rows), self._report_size), np.nan), np.empty(self._moves)
        for row, report in zip(rows, reports):
            if self._is_solved(row, move):
                self._report(report)
        return Solutions(*self._read(reports))

    def _read(self, reports: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost, outputs and gradient from one report, or from a row of them each."""
        return (
            self._cost_unit * reports[..., 0],
            reports[..., self._point] @ self._reduction.outputs.T,
            self._slope_units * reports[..., self._slopes],
        )


def compile_program(program: Program, moves: int = 0) -> ParametricSolver:
    """The compiled step if the program has few true unknowns, else a general solver."""
    anywhere = np.full(moves, -np.inf), np.full(moves, np.inf)
    compiled = CompiledSolver.of(program, move_limits=anywhere) if HAS_JIT else None
    return compiled or MatrixSolver(program)
