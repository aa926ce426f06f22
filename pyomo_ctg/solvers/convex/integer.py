"""Branch and bound for a convex program with a few integers. HiGHS takes only linear ones."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_ctg.errors import InfeasibleError, SolveError, listing
from pyomo_ctg.programs.extraction import RowNames
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver, Solution
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import Parametric

_WHOLE = 1e-6  # from the nearest integer
_GAP = 1e-9  # relative: a node that promises less is not searched
_USUAL_NODES, _MOST_NODES = 10, 20_000
_KEPT_SOLVERS = 64  # the top of the search is the same at every state

Ranges = tuple[tuple[float, ...], tuple[float, ...]]  # the floor and the ceiling of each integer


class BranchAndBound(ParametricSolver):
    """Depth first, the nearer side first. ``integers`` numbers the unknowns that must be whole."""

    name = "branch and bound"

    def __init__(self, program: Program, integers: np.ndarray, name: RowNames | None) -> None:
        self._outputs, self._integers, self._name = len(program.offsets), integers, name
        picks = sparse.eye(len(program.linear), format="csr")[integers]
        self._program = dataclasses.replace(
            program,
            outputs=sparse.vstack([program.outputs, picks], format="csr"),
            offsets=np.append(program.offsets, np.zeros(len(integers))),
        )
        self._solvers: dict[Ranges, MatrixSolver] = {}
        self.work = _USUAL_NODES * MatrixSolver(program).work

    @classmethod
    def accept(cls, problem: Parametric) -> BranchAndBound | None:
        found = problem.matrices
        if found is None or not len(found.integers) or found.program.is_linear or problem.is_milp:
            return None
        return cls(found.program, found.integers, found.name)

    def minimising_output(self) -> BranchAndBound:
        return BranchAndBound(self._program.minimising_output(0), self._integers, self._name)

    def solve(self, arguments: np.ndarray) -> Solution:
        program, best = self._program, None
        root = (
            tuple(np.ceil(program.floor[self._integers])),
            tuple(np.floor(program.ceiling[self._integers])),
        )
        pending: list[Ranges] = [root]
        for _ in range(_MOST_NODES):
            if not pending:
                break
            floor, ceiling = ranges = pending.pop()
            try:
                found = self._solver(ranges).solve(arguments)
            except InfeasibleError:
                if ranges is root:
                    raise
                continue
            if best is not None and found.cost >= best.cost - _GAP * abs(best.cost):
                continue
            values = found.outputs[self._outputs :]
            if floor == ceiling:
                best = found
            else:
                pending += _children(ranges, np.clip(values, floor, ceiling))
        if pending:
            raise SolveError(
                f"The search over {len(self._integers)} integer variables took more than "
                f"{_MOST_NODES:,} nodes. Keep integers to the first step, or pass a mixed-integer "
                "solver."
            )
        if best is None:
            names = ((self._name or str)(len(program.lower) + j) for j in self._integers.tolist())
            raise InfeasibleError(
                f"The problem is infeasible: no whole numbers within {listing(names)} meet the "
                "hard constraints. Start from another state, or relax them."
            )
        return dataclasses.replace(best, outputs=best.outputs[: self._outputs])

    def _solver(self, ranges: Ranges) -> MatrixSolver:
        if ranges in self._solvers:
            return self._solvers[ranges]
        floor, ceiling = self._program.floor.copy(), self._program.ceiling.copy()
        floor[self._integers], ceiling[self._integers] = ranges
        node = dataclasses.replace(self._program, floor=floor, ceiling=ceiling)
        solver = MatrixSolver(node, name=self._name, repeatable=True)
        if len(self._solvers) < _KEPT_SOLVERS:
            self._solvers[ranges] = solver
        return solver


def _children(ranges: Ranges, values: np.ndarray) -> list[Ranges]:
    """The nodes below one, the most promising last."""
    (floor, ceiling), whole = ranges, np.round(values)
    distances = np.where(np.array(floor) < ceiling, np.abs(values - whole), -1.0)
    j = int(distances.argmax())
    split = min(np.floor(values[j]), ceiling[j] - 1)
    below = floor, (*ceiling[:j], split, *ceiling[j + 1 :])
    above = (*floor[:j], split + 1, *floor[j + 1 :]), ceiling
    children = [above, below] if whole[j] <= split else [below, above]
    # Nearly whole is not enough beside a large coefficient, so the point is solved as it rounds.
    return [*children, (tuple(whole), tuple(whole))] if distances[j] <= _WHOLE else children
