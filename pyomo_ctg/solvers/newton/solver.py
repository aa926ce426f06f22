"""The nonlinear step as a solver, with Ipopt behind it."""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np

from pyomo_ctg.solvers.base import Solution
from pyomo_ctg.solvers.compiled.binding import HANDED_OVER, KernelSolver, writable
from pyomo_ctg.solvers.compiled.layout import HAS_JIT, workspace
from pyomo_ctg.solvers.compiled.pinning import Machine
from pyomo_ctg.solvers.compiled.reduction import Reduction
from pyomo_ctg.solvers.newton import kernel
from pyomo_ctg.solvers.newton.condensing import CondensedNLP, Split, condense
from pyomo_ctg.solvers.newton.tape import Tape
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import Parametric


class NewtonSolver(KernelSolver):
    """For a nonlinear program with few true unknowns."""

    name, entry = "newton", kernel.step

    def __init__(
        self,
        general: IpoptSolver,
        split: Split,
        tape: Tape,
        model: CondensedNLP,
        reduction: Reduction,
    ) -> None:
        count, template = len(model.last), reduction.data
        data = template._replace(
            cost=np.zeros((count + 1, count + 1)),
            damping=np.zeros((count, count)),
            start=np.zeros(count),
            rows=np.zeros((count + 1, template.rows.shape[1])),
            hinges=np.zeros((count + 1, template.hinges.shape[1])),
            coupled=np.zeros((count + 1, template.coupled.shape[1])),
            maps=np.zeros((*template.maps.shape[:2], count + 1)),
        )
        self._parts, self._groups = (tape, model, data), reduction.groups
        self._bind()

        matrices = split.program.matrices
        self._general, self._moves, self._cost_unit = general, split.moves, reduction.cost_unit
        self._size = len(model.start) + matrices.arguments
        self._levels = slice(1 + 2 * (count + 1), 1 + 2 * (count + 1) + reduction.groups)
        columns = np.append(split.smooth, np.arange(matrices.unknowns, len(matrices.linear)))
        self._on_values = matrices.outputs[:, columns]
        rest = reduction.outputs[split.moves :, len(model.features) :]
        self._offsets, self._on_levels = rest[:, 0], rest[:, 1:]

    @classmethod
    def accept(cls, problem: Parametric) -> NewtonSolver | None:
        """A nonlinear model with few true unknowns."""
        if not HAS_JIT or (general := IpoptSolver.accept(problem)) is None:
            return None
        split = Split.of(general.program, general.units, len(problem.move_limits[0]))
        if split is None or general.reference is None:
            return None
        arguments, solution = general.reference
        found = condense(split, general.units, general.point(arguments, solution.restart))
        if found is None:
            return None
        tape, model, reduction = found
        anywhere = np.full(len(arguments), -np.inf), np.full(len(arguments), np.inf)
        region, limits = np.array(problem.region or anywhere), np.array(problem.move_limits)
        return cls(general, split, tape, model._replace(region=region, limits=limits), reduction)

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        tape, model, data = map(writable, self._parts)
        pool, scratch = workspace(self._parts[2], self._groups)
        return {"tape": tape, "nlp": model, "qp": data, "pool": pool, "scratch": scratch}

    def machine(self) -> Machine:
        tape, model, _ = self._parts
        written = {"tape.work", "nlp.previous", "nlp.last", "pool", "scratch"}
        written |= {f"qp.{field}" for field in ("cost", "rows", "hinges", "coupled", "maps")}
        preset = {"tape.work": tape.work[: tape.runs[:, 1].min(initial=len(tape.work))]}
        arguments = self._size - len(model.start)
        return Machine(
            kernel.step.py_func, self._records(), written, preset, arguments, self._moves
        )

    def solve(self, arguments: np.ndarray) -> Solution:
        """The gradient is not computed, and is NaN."""
        arguments = np.array(arguments, dtype=float).reshape(
            self._general.program.matrices.arguments
        )
        if not self._is_solved(arguments, np.empty(self._moves)):
            return dataclasses.replace(self._general.solve(arguments), status=HANDED_OVER)
        report = np.empty(self._levels.stop)
        self._report(report)
        values = cast(Tape, self._own["tape"]).work[: self._size]
        outputs = self._on_values @ values + self._on_levels @ report[self._levels]
        unknown = np.full(len(arguments), np.nan)
        return Solution(self._cost_unit * float(report[0]), outputs + self._offsets, unknown)
