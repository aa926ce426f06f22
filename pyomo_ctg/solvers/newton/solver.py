"""The nonlinear step as a solver, with Ipopt behind it."""

from __future__ import annotations

from typing import cast

import numpy as np

from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.assembly import most_rounds
from pyomo_ctg.solvers.compiled.binding import Bound, KernelSolver, Machine, ranges_of
from pyomo_ctg.solvers.compiled.layout import CondensedQP, Ranges, packed
from pyomo_ctg.solvers.compiled.workspace import new_pool, new_scratch
from pyomo_ctg.solvers.newton import kernel
from pyomo_ctg.solvers.newton.condensing import Condensed, Split, condense
from pyomo_ctg.solvers.newton.layout import new_iterate
from pyomo_ctg.solvers.newton.tape import Tape
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import Parametric

_WITH_COLUMNS = "rows", "hinges", "inner", "networks"
_LINEARISED = "cost", "tables.maps", *(f"{name}.columns" for name in _WITH_COLUMNS)


class NewtonSolver(KernelSolver):
    """For a nonlinear program with few degrees of freedom. It leaves the gradient as NaN."""

    name, entry, counter = "newton", kernel.step, "iterate.iterations"

    def __init__(
        self, general: IpoptSolver, split: Split, condensed: Condensed, ranges: Ranges
    ) -> None:
        self._tape, self._nlp, convex = condensed
        self._qp, self._ranges = _subproblem(convex.qp, self._nlp.unknowns), ranges
        matrices = split.program.matrices
        self._arguments, self._moves = matrices.arguments, split.moves
        self._ipopt, self._cost_unit = general, convex.cost_unit
        # An output is affine in the variables and arguments, and in each group's maximum.
        columns = np.append(split.smooth, np.arange(matrices.unknowns, len(matrices.linear)))
        self._on_values = matrices.outputs[:, columns]
        rest = convex.outputs[split.moves :, len(self._nlp.features) :]
        self._offsets, self._on_groups = rest[:, 0], rest[:, 1:]
        self._bind()

    @classmethod
    def accept(cls, problem: Parametric) -> NewtonSolver | None:
        if not jit.works() or (general := IpoptSolver.accept(problem)) is None:
            return None
        split = Split.of(general.program, general.units, len(problem.move_limits[0]))
        if split is None or general.reference is None:
            return None
        arguments, solution = general.reference
        condensed = condense(split, general.units, general.point(arguments, solution.restart))
        if condensed is None:
            return None
        solver = cls(general, split, condensed, ranges_of(problem, len(arguments)))
        return solver if solver.step else None

    @property
    def _general(self) -> IpoptSolver:
        return self._ipopt

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        return {
            "ranges": packed(self._ranges),
            "tape": packed(self._tape),
            "nlp": packed(self._nlp),
            "iterate": new_iterate(self._nlp),
            "qp": packed(self._qp),
            "pool": new_pool(self._qp),
            "scratch": new_scratch(self._qp),
        }

    def machine(self) -> Machine:
        written = {"tape.work", "iterate", "pool", "scratch", *(f"qp.{f}" for f in _LINEARISED)}
        step, records, preset = kernel.step, self._records(), {"tape.work": self._tape.constants}
        return Machine(step, records, written, preset, self._arguments, self._moves, self.counter)

    def _read(self, own: Bound) -> tuple[float, np.ndarray, np.ndarray]:
        first_group = 1 + 2 * len(self._qp.cost)
        own.report(report := np.empty(first_group + self._qp.groups))
        values = cast(Tape, own.records["tape"]).work[: self._on_values.shape[1]]
        outputs = self._on_values @ values + self._on_groups @ report[first_group:] + self._offsets
        return self._cost_unit * float(report[0]), outputs, np.full(self._arguments, np.nan)


def _subproblem(convex: CondensedQP, count: int) -> CondensedQP:
    """The convex part over so many unknowns, with room for what each iteration linearises."""
    width = count + 1
    maps = np.zeros((*convex.tables.maps.shape[:2], width))
    records = {name: getattr(convex, name) for name in _WITH_COLUMNS}
    return convex._replace(
        unknowns=count,
        rounds=most_rounds(count, len(convex.networks.groups)),
        cost=np.zeros((width, width)),
        flat=np.zeros((count, count)),
        start=np.zeros(count),
        tables=convex.tables._replace(maps=maps),
        **{
            name: own._replace(columns=np.zeros((width, own.columns.shape[1])))
            for name, own in records.items()
        },
    )
