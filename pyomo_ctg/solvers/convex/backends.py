"""PIQP, Clarabel, HiGHS and DAQP behind one interface.

Each is set up once. A solve returns the unknowns and one dual per row, positive where the upper
side binds. If ``repeatable``, no solve depends on earlier ones, so any worker gives the same bits.
"""

from __future__ import annotations

import copy
import time
from abc import ABC, abstractmethod

import clarabel
import daqp
import highspy
import numpy as np
import piqp
from scipy import sparse

from pyomo_ctg.errors import SolveError, TimeLimitError
from pyomo_ctg.programs.program import Program
from pyomo_ctg.tolerances import NEGLIGIBLE, SOLVER_ACCURACY, SOLVER_INFINITY

Optimum = tuple[np.ndarray, np.ndarray]
_MOST_ITERATIONS = 150  # of PIQP, which needs a fifth of that where it converges
_TICK = 1e-9  # seconds; a coarse clock may not have moved
_RETRY_TOLERANCE = 1e-7  # what a lopsided cone still allows
_TOLERANCE = 1e-9  # tighter than the solvers' own, since duals become slopes of cuts


class Backend(ABC):
    takes_squares = False
    largest = np.inf  # number of unknowns

    def __init__(
        self, program: Program, repeatable: bool = False, deadline: float = np.inf
    ) -> None:
        count = program.unknowns
        self.program, self.repeatable, self.deadline = program, repeatable, deadline
        self.hessian = program.hessian[:count, :count]
        self.coupling = program.hessian[:count, count:]
        self.rows, self.shifts = program.rows[:, :count], program.rows[:, count:]
        self.equal = program.lower == program.upper
        self.set_up()

    def solve(self, arguments: np.ndarray) -> Optimum:
        program, shift = self.program, self.shifts @ arguments
        linear = program.linear[: program.unknowns] + self.coupling @ arguments
        try:
            self.time_left()
            return self.run(linear, program.lower - shift, program.upper - shift, arguments)
        except SolveError:
            self.time_left()
            raise

    def time_left(self) -> float:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeLimitError("The time limit was reached.")
        return left

    @abstractmethod
    def set_up(self) -> None: ...

    @abstractmethod
    def run(
        self, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray, arguments: np.ndarray
    ) -> Optimum: ...


class Piqp(Backend):
    def set_up(self) -> None:
        equal = self.equal
        # It prints a notice for a row without limits.
        self.limited = ~equal & (np.isfinite(self.program.lower) | np.isfinite(self.program.upper))
        self.solver: piqp.SparseSolver = None
        self.constants = {
            "P": self.hessian.tocsc(),
            "A": self.rows[equal].tocsc(),
            "G": self.rows[self.limited].tocsc(),
            "x_l": self.program.floor,
            "x_u": self.program.ceiling,
        }

    def run(
        self, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray, arguments: np.ndarray
    ) -> Optimum:
        equal, limited = self.equal, self.limited
        vectors = {"c": linear, "b": upper[equal], "h_l": lower[limited], "h_u": upper[limited]}
        # After an update, the last digits of an answer depend on the solves before it.
        if self.solver is None or self.repeatable:
            self.solver = piqp.SparseSolver()
            self.solver.settings.max_iter = _MOST_ITERATIONS
            self.solver.setup(**self.constants, **vectors)
        else:
            self.solver.update(**vectors)
        status = self.solver.solve() if self.deadline == np.inf else self._solve_in_time()
        if status.name != "PIQP_SOLVED":
            raise SolveError(status.name)
        result, duals = self.solver.result, np.zeros(len(equal))
        duals[equal], duals[limited] = result.y, result.z_u - result.z_l
        return result.x.copy(), duals

    def _solve_in_time(self) -> piqp.Status:
        """PIQP has no clock, so it gets as many iterations as its first two show it can afford."""
        settings, left = self.solver.settings, self.time_left()
        settings.max_iter = 2
        self.solver.solve()
        affordable = int(2 * self.time_left() / max(left - self.time_left(), _TICK))
        settings.max_iter = min(max(affordable, 1), _MOST_ITERATIONS)
        status = self.solver.solve()
        if status.name == "PIQP_MAX_ITER_REACHED" and affordable < _MOST_ITERATIONS:
            raise TimeLimitError("The time limit was reached.")
        return status


class Clarabel(Backend):
    """A row ``|L v|^2 <= s`` is the cone ``|(s - k, 2 sqrt(k) L v)| <= s + k``, for any k > 0."""

    takes_squares = True

    def set_up(self, sizes_of_rows: np.ndarray | None = None) -> None:
        program, count = self.program, self.program.unknowns
        squared, sizes = np.unique(program.owners, return_counts=True)
        plain = ~self.equal
        plain[squared] = False
        # Every row of Clarabel's is a signed copy of a row, a bound or a factor of ours.
        stack = sparse.vstack(
            [program.rows, sparse.eye(count, len(program.linear)), program.factors]
        )
        plain = np.append(plain, np.ones(count, bool))
        lower = np.append(program.lower, program.floor)
        upper = np.append(program.upper, program.ceiling)
        equal = np.flatnonzero(self.equal)
        above, below = (np.flatnonzero(plain & np.isfinite(side)) for side in (upper, lower))
        picked = [equal, above, below]
        signs = [np.ones(len(equal) + len(above)), -np.ones(len(below))]
        limits = [upper[equal], upper[above], -lower[below]]
        for row, size, first in zip(squared, sizes, len(plain) + np.cumsum(sizes) - sizes):
            picked.append(np.r_[row, row, first : first + size])
            k = 1.0 if sizes_of_rows is None else max(sizes_of_rows[row], 1.0)
            signs.append(np.r_[1.0, 1.0, np.full(size, 2 * np.sqrt(k))])
            limits.append(np.r_[upper[row] + k, upper[row] - k, np.zeros(size)])
        sources = np.concatenate(picked)
        pick = sparse.csr_matrix(
            (np.concatenate(signs), (np.arange(len(sources)), sources)),
            (len(sources), stack.shape[0]),
        )
        matrix = (pick @ stack).tocsc()
        self.limits, self.drift = np.concatenate(limits), matrix[:, count:].tocsr()
        self.gather = pick[:, : len(program.lower)].T.tocsr()
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
        cones += [clarabel.SecondOrderConeT(int(size) + 2) for size in sizes]
        self.is_retry = sizes_of_rows is not None
        settings = clarabel.DefaultSettings()
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = (
            _RETRY_TOLERANCE if self.is_retry else _TOLERANCE
        )
        settings.verbose = settings.presolve_enable = False  # presolve forbids updates
        settings.max_threads, settings.time_limit = 1, max(self.deadline - time.monotonic(), 0.0)
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = SOLVER_ACCURACY
        settings.reduced_tol_feas = SOLVER_ACCURACY
        upper_half = sparse.triu(self.hessian, format="csc")
        self.solver = clarabel.DefaultSolver(
            upper_half, program.linear[:count], matrix[:, :count], self.limits, cones, settings
        )

    def run(
        self, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray, arguments: np.ndarray
    ) -> Optimum:
        self.solver.update(q=linear, b=self.limits - self.drift @ arguments)
        result, program = self.solver.solve(), self.program
        if (status := str(result.status)) in ("Solved", "AlmostSolved"):
            return np.array(result.x), self.gather @ np.array(result.z)
        if self.is_retry or "Infeasible" in status:
            raise SolveError(status)
        # It stalls on a lopsided cone, or on a tolerance that rounding does not allow. Its last
        # point shows how to balance the cones.
        squares = np.nan_to_num(program.factors @ np.append(result.x, arguments)) ** 2
        retry = copy.copy(self)
        retry.set_up(np.bincount(program.owners, squares, len(lower)))
        return retry.run(linear, lower, upper, arguments)


class Highs(Backend):
    """For LPs only."""

    is_warm = False  # each solve starts from the last one's basis

    def set_up(self) -> None:
        program, rows = self.program, self.rows
        self.solver = highspy.Highs()
        self.solver.silent()
        self.solver.setOptionValue("small_matrix_value", NEGLIGIBLE)
        for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
            self.solver.setOptionValue(option, _TOLERANCE)
        self.solver.addVars(program.unknowns, program.floor, program.ceiling)
        self.solver.addRows(
            rows.shape[0],
            program.lower,
            program.upper,
            rows.nnz,
            rows.indptr,
            rows.indices,
            rows.data,
        )

    def run(
        self, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray, arguments: np.ndarray
    ) -> Optimum:
        solver = self.solver
        if not self.is_warm:
            solver.clearSolver()
        solver.changeColsCost(len(linear), np.arange(len(linear), dtype=np.int32), linear)
        for row in np.flatnonzero(np.diff(self.shifts.indptr)).tolist():  # those with arguments
            solver.changeRowBounds(row, lower[row], upper[row])
        solver.run()
        if (status := solver.getModelStatus().name) != "kOptimal":
            raise SolveError(status.removeprefix("k"))
        result = solver.getSolution()
        return np.array(result.col_value), -np.array(result.row_dual)


class Daqp(Backend):
    largest = 600  # it is dense

    def set_up(self) -> None:
        self.dense_hessian, self.dense_rows = self.hessian.toarray(), self.rows.toarray()
        self.kinds = np.r_[np.zeros(self.program.unknowns), 5 * self.equal].astype(np.intc)

    def run(
        self, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray, arguments: np.ndarray
    ) -> Optimum:
        program = self.program
        upper = np.minimum(np.append(program.ceiling, upper), SOLVER_INFINITY)
        lower = np.maximum(np.append(program.floor, lower), -SOLVER_INFINITY)
        unknowns, _, flag, report = daqp.solve(
            self.dense_hessian,
            linear,
            self.dense_rows,
            upper,
            lower,
            self.kinds.copy(),
            primal_tol=_TOLERANCE,
            **({} if self.deadline == np.inf else {"time_limit": self.time_left()}),
        )
        if flag != 1:
            raise SolveError(f"exit flag {flag}")
        return np.array(unknowns), np.array(report["lam"])[program.unknowns :]


BACKENDS: dict[str, type[Backend]] = {
    "highs": Highs,
    "piqp": Piqp,
    "clarabel": Clarabel,
    "daqp": Daqp,
}


def able_backends(program: Program) -> list[str]:
    """The back ends that take this program, in the order in which to try them."""
    return [
        name
        for name, backend in BACKENDS.items()
        if (backend.takes_squares or not len(program.owners))
        and program.unknowns <= backend.largest
        and (
            backend is not Highs or not program.hessian[: program.unknowns, : program.unknowns].nnz
        )
    ]
