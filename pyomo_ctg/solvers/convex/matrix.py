"""Solve a Program with a general solver, and tell infeasibility from failure."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from pyomo_ctg.errors import InfeasibleError, SolveError, TimeLimitError, UnboundedError, listing
from pyomo_ctg.programs.extraction import RowNames
from pyomo_ctg.programs.program import Program, with_elastic_rows
from pyomo_ctg.solvers.base import ParametricSolver, Solution, Solutions
from pyomo_ctg.solvers.convex.backends import BACKENDS, Backend, Highs, Optimum, able_backends
from pyomo_ctg.solvers.convex.steep import split_prices
from pyomo_ctg.solvers.parametric import Parametric
from pyomo_ctg.solvers.scaling import scale
from pyomo_ctg.solvers.yielding import Yielding
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_EQUATION_WEIGHT = 100.0  # so that limits give way before the plant's equations do
_REMOTE = 1e7  # in units of a variable's range
_RUNAWAY = 1e3  # likewise
_FALLS = 1e-6  # a slope along a ray that is more than rounding
_FEASIBLE = 1e-7  # a problem that is closer to it has failed for another reason
_BINDING = 1e-5  # of the largest dual; an interior-point method leaves none at zero
_LEAST_WORK, _ROW_WORK = 150, 4  # the least is that of the call itself
_CONE_FACTOR = 3  # cones go to Clarabel, which is slower than PIQP


class MatrixSolver(ParametricSolver):
    """Tries each back end in turn. ``name`` says what a row or a bound is called.

    ``deadline`` is on the clock of ``time.monotonic``.
    """

    name = "matrices"

    def __init__(
        self,
        program: Program,
        backends: Sequence[str] | None = None,
        name: RowNames | None = None,
        *,
        diagnose: bool = True,
        repeatable: bool = False,
        deadline: float = np.inf,
    ) -> None:
        self._scaled = scale(program)
        self._order = able_backends(program) if backends is None else backends
        self._backends: dict[tuple[str, bool], Backend] = {}
        self._name, self._diagnose, self._repeatable = name, diagnose, repeatable
        self._near = _without_remote_limits(self._scaled.program)
        self._deadline = deadline
        entries = program.rows.nnz + _ROW_WORK * len(program.lower)
        self.work = max(entries * (_CONE_FACTOR if len(program.owners) else 1), _LEAST_WORK)

    @classmethod
    def accept(cls, problem: Parametric) -> MatrixSolver | None:
        found = problem.convex
        return None if found is None else cls(found.program, name=found.name)

    def __getstate__(self) -> dict[str, object]:
        # The back ends are foreign objects, and are set up again when needed.
        return {k: v for k, v in vars(self).items() if k != "_elastic"} | {"_backends": {}}

    def solve(self, arguments: np.ndarray) -> Solution:
        scaled, program = self._scaled, self._scaled.program
        v, duals = self._optimum(arguments)
        gradient = (program.slope(v, duals) / scaled.units)[program.unknowns :]
        return Solution(
            scaled.cost_unit * program.cost(v),
            program.outputs @ v + program.offsets,
            scaled.cost_unit * gradient,
        )

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        """An LP goes on from the basis of the row before."""
        if self._order[0] != "highs" or self._split is not None or not self._near.unknowns:
            return None
        program, count = self._scaled.program, len(arguments)
        shapes = count, (count, len(program.offsets)), arguments.shape
        found = Solutions(*(np.full(shape, np.nan) for shape in shapes))
        self._backends["highs", True] = backend = Highs(self._near, deadline=self._deadline)
        backend.is_warm = True
        for i, row in enumerate(arguments):
            with contextlib.suppress(SolveError):
                own = self.solve(row)
                found.costs[i], found.outputs[i], found.gradients[i] = (
                    own.cost,
                    own.outputs,
                    own.gradient,
                )
        backend.is_warm = False
        return found

    def primal_and_dual(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All of ``v`` and the dual of each row, in the Program's own units."""
        scaled = self._scaled
        v, duals = self._optimum(arguments)
        return scaled.centre + scaled.units * v, duals * scaled.cost_unit / scaled.row_units

    def _optimum(self, given: np.ndarray) -> Optimum:
        program = self._scaled.program
        count = program.unknowns
        arguments = (given - self._scaled.centre[count:]) / self._scaled.units[count:]
        if self._split is not None:
            with contextlib.suppress(SolveError):
                return self._at_mild_prices(arguments)
        failures = []
        # A remote limit upsets an interior-point method, and an optimum that obeys it needs none.
        for used in [self._near] if self._near is program else [self._near, program]:
            for name in self._order:
                try:
                    return self._checked(*self._run(name, used, arguments), arguments)
                except TimeLimitError:
                    raise
                except SolveError as error:
                    failures.append(f"{name}: {error}")
                if self._diagnose and len(failures) == 1:
                    point = self._feasible_point(arguments)
                    if point is not None and _RUNAWAY < np.abs(point).max() < np.inf:
                        with contextlib.suppress(SolveError):
                            return self._in_units_of(point, arguments)
        if self._diagnose:
            self._refuse_if_unbounded()
        raise SolveError(
            f"No solver found an optimum ({'; '.join(dict.fromkeys(failures))}). Check that the "
            "cost is bounded below and that the model's numbers are not of wildly different sizes."
        )

    def _checked(self, unknowns: np.ndarray, duals: np.ndarray, arguments: np.ndarray) -> Optimum:
        v = np.append(unknowns, arguments)
        if not np.isfinite(duals).all() or not _is_feasible(self._scaled.program, v):
            raise SolveError("its answer breaks a constraint")
        return v, duals

    def _like(self, program: Program, backends: Sequence[str] | None) -> MatrixSolver:
        return MatrixSolver(
            program, backends, diagnose=False, repeatable=self._repeatable, deadline=self._deadline
        )

    @functools.cached_property
    def _split(self) -> tuple[MatrixSolver, MatrixSolver, np.ndarray] | None:
        if (parts := split_prices(self._near)) is None:
            return None
        mild, excess = parts
        return self._like(mild, self._order), self._like(excess, None), excess.linear

    def _at_mild_prices(self, arguments: np.ndarray) -> Optimum:
        """A point that is optimal for both parts of the cost is so for their sum."""
        assert self._split is not None
        (mild, rest, excess), program = self._split, self._scaled.program
        v, duals = mild.primal_and_dual(arguments)
        floor = np.where(excess > 0, np.pad(program.floor, (0, program.arguments)), v)
        v = np.where(v - floor < _FEASIBLE, floor, v)  # or the price would magnify its rounding
        if (v > floor).any():
            least, more = rest.primal_and_dual(arguments)
            if excess @ (v - least) > SOLVER_ACCURACY * (excess @ (v - floor) + excess.max()):
                raise SolveError("the milder penalty does not hold the limits")
            duals = duals + more
        return self._checked(v[: program.unknowns], duals, arguments)

    def _in_units_of(self, point: np.ndarray, arguments: np.ndarray) -> Optimum:
        """An unstable plant that is lost runs far beyond the sizes that it was scaled for."""
        far = dataclasses.replace(self._near, spread=np.maximum(np.abs(point), 1.0))
        v, duals = self._like(far, self._order).primal_and_dual(arguments)
        return self._checked(v[: far.unknowns], duals, arguments)

    def _run(
        self, name: str, program: Program, arguments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not program.unknowns:
            return np.zeros(0), np.zeros(len(program.lower))
        key = name, program is self._near
        if key not in self._backends:
            self._backends[key] = BACKENDS[name](program, self._repeatable, self._deadline)
        return self._backends[key].solve(arguments)

    @functools.cached_property
    def _elastic(self) -> tuple[Yielding, Program, MatrixSolver]:
        yielding = Yielding.of(self._near)
        relaxed = _relax(yielding.firm_part())
        return yielding, relaxed, self._like(relaxed, None)

    def _refuse_if_unbounded(self) -> None:
        program = self._scaled.program
        try:
            ray = MatrixSolver(_rays(program), diagnose=False).primal_and_dual(np.zeros(0))[0]
        except SolveError:
            return
        slopes = program.linear[: program.unknowns]
        if slopes @ ray < -_FALLS * (np.abs(slopes) @ np.abs(ray)) - _FALLS**2:
            moving = np.argsort(slopes * ray)[: np.sum(slopes * ray < 0)] + len(program.lower)
            names = map(self._name.component if self._name else str, moving.tolist())
            raise UnboundedError(
                f"The problem is unbounded: {listing(names)} can improve the objective without "
                "end. Bound it, or check the sign of its cost."
            )

    def _feasible_point(self, arguments: np.ndarray) -> np.ndarray | None:
        """None if that is not known. If there is none, it raises InfeasibleError."""
        (yielding, relaxed, solver), program = self._elastic, self._scaled.program
        try:
            v, duals = solver.primal_and_dual(arguments)
        except SolveError:
            return None
        distance = relaxed.cost(v)
        if distance <= _FEASIBLE:
            return yielding.met(np.append(v[: program.unknowns], arguments))
        gradient = (
            relaxed.slope(v, duals)[relaxed.unknowns :] / self._scaled.units[program.unknowns :]
        )
        # The rows with a dual cannot hold together. Limits and one-variable equations come first:
        # the other equations only carry the conflict from one to the next.
        binding = np.flatnonzero(np.abs(duals) > _BINDING * np.abs(duals).max())
        carries = np.append(
            (program.lower == program.upper) & (np.diff(program.rows.indptr) > 1),
            np.zeros(program.unknowns, bool),
        )
        ranked = sorted(binding.tolist(), key=lambda row: (carries[row], -abs(duals[row])))
        raise InfeasibleError.naming(
            listing(_varied(map(self._name or str, ranked)), 8), distance, gradient
        )


def _varied(names: Iterable[str]) -> list[str]:
    """The names, with one of each component before a second of any."""
    seen: dict[str, int] = {}
    ranked: list[tuple[int, int, str]] = []
    for name in names:
        component = name.partition("[")[0]
        seen[component] = seen.get(component, 0) + 1
        ranked.append((seen[component], len(ranked), name))
    return [name for *_, name in sorted(ranked)]


def _is_feasible(program: Program, v: np.ndarray) -> bool:
    activity, unknowns = program.activity(v), v[: program.unknowns]
    excess = np.r_[
        activity - program.upper,
        program.lower - activity,
        unknowns - program.ceiling,
        program.floor - unknowns,
    ]
    return bool(excess.max(initial=0) <= SOLVER_ACCURACY * (1 + np.abs(v).max(initial=0)))


def _without_remote_limits(program: Program) -> Program:
    """The program without limits such as 1e8, which in its units are far beyond anything."""
    is_free = program.lower < program.upper
    lower = np.where((program.lower <= -_REMOTE) & is_free, -np.inf, program.lower)
    upper = np.where((program.upper >= _REMOTE) & is_free, np.inf, program.upper)
    floor = np.where(program.floor <= -_REMOTE, -np.inf, program.floor)
    ceiling = np.where(program.ceiling >= _REMOTE, np.inf, program.ceiling)
    given = program.lower, program.upper, program.floor, program.ceiling
    if all(map(np.array_equal, (lower, upper, floor, ceiling), given)):
        return program
    squares = np.isfinite(upper[program.owners])
    return dataclasses.replace(
        program,
        lower=lower,
        upper=upper,
        floor=floor,
        ceiling=ceiling,
        factors=program.factors[squares],
        owners=program.owners[squares],
    )


def _rays(program: Program) -> Program:
    """The steepest direction that no limit stops and along which the cost has no curvature."""
    count = program.unknowns
    flat = sparse.vstack([program.hessian[:count], program.factors], format="csr")
    own = program.part(np.ones(len(program.lower), bool), np.arange(len(program.linear)) < count)
    zeros = np.zeros(flat.shape[0])
    return dataclasses.replace(
        own,
        hessian=sparse.csr_matrix((count, count)),
        lower=np.where(np.isfinite(own.lower), 0.0, -np.inf),
        upper=np.where(np.isfinite(own.upper), 0.0, np.inf),
        factors=own.factors[:0],
        owners=own.owners[:0],
        floor=np.where(np.isfinite(own.floor), 0.0, -1.0),
        ceiling=np.where(np.isfinite(own.ceiling), 0.0, 1.0),
    ).with_rows(flat[:, :count], zeros, zeros)


def _relax(program: Program) -> Program:
    """Minimise by how much the rows and bounds are broken. The bounds become the last rows."""
    count, size = program.unknowns, len(program.linear)
    free = dataclasses.replace(
        program.with_rows(sparse.eye(count, size), program.floor, program.ceiling),
        floor=np.full(count, -np.inf),
        ceiling=np.full(count, np.inf),
    )
    return with_elastic_rows(free, np.where(free.lower == free.upper, _EQUATION_WEIGHT, 1.0))[0]
