"""Solve a NonlinearProgram with the Ipopt that CasADi carries."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping

import casadi
import numpy as np

from pyomo_ctg.errors import InfeasibleError, SolveError, listing
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.programs.nonlinear import NonlinearProgram
from pyomo_ctg.programs.program import with_elastic_rows
from pyomo_ctg.solvers.base import ParametricSolver, Solution
from pyomo_ctg.solvers.nonlinear.presolve import presolve
from pyomo_ctg.solvers.nonlinear.units import choose_units
from pyomo_ctg.solvers.parametric import Parametric
from pyomo_ctg.solvers.yielding import Yielding

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change the move
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # a large penalty would turn a loosened bound into a real cost
    "tol": 1e-9,
    "compl_inf_tol": 1e-11,  # each slack and each cut adds this much to the cost
    "dual_inf_tol": 1e-5,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_dual_inf_tol": 1e-3,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "max_iter": 500,
    "mumps_pivot_order": 0,  # minimum degree suits a tree, and draws no random numbers
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,  # Ipopt raises it when needed
    "min_refinement_steps": 0,
}
# A small barrier stays near the start. A large one drives a variable with one bound far away.
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "max_iter": 100,
    "fast_step_computation": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_BROKEN = 1e-6  # in the units of a row
_BINDING = 1e-4  # the dual of a bound, in the units of the cost
_NUDGE = 1e-5  # of a variable's range
_CALL_WORK, _ENTRY_WORK = 400, 4
_LOCK = threading.Lock()  # MUMPS, Ipopt's linear solver, keeps global state


class IpoptSolver(ParametricSolver):
    """Every solve starts from one optimum, the ``reference``, or from a given one.

    So no answer depends on what was asked before. ``name`` says what a row or a bound is called.
    """

    name = "casadi"

    def __init__(
        self,
        program: NonlinearProgram,
        name: Callable[[int], str] | None = None,
        *,
        diagnose: bool = True,
    ) -> None:
        self.program, self._name, self._diagnose = program, name, diagnose
        with keep_interrupts():
            self.units = choose_units(program)
            self._presolved = presolved = presolve(program, self.units)
        self._count = program.matrices.unknowns
        # Started exactly on a maximum, as symmetry can have it, Ipopt would call that optimal.
        has_range = program.matrices.spread[presolved.columns] > 0
        self._nudge = _NUDGE * has_range * np.random.default_rng(0).uniform(-1, 1, len(has_range))
        self.restart_size = 2 * len(presolved.columns) + len(presolved.rows)  # with the duals
        self.work = _CALL_WORK + _ENTRY_WORK * (
            program.matrices.rows.nnz + len(program.matrices.lower)
        )

    @classmethod
    def accept(cls, problem: Parametric) -> IpoptSolver | None:
        return None if problem.matrices is not None else cls.of(problem)

    @classmethod
    def of(cls, problem: Parametric) -> IpoptSolver | None:
        """Also for a model that is convex once its arguments are given."""
        with delay_forks(), keep_interrupts():
            if problem.nonlinear is None:
                return None
        return cls(*problem.nonlinear)

    def minimising_output(self) -> IpoptSolver:
        least = IpoptSolver(self.program.with_cost(self.program.matrices.minimising_output(0)))
        least.reference = self.reference
        return least

    def __getstate__(self) -> dict[str, object]:
        """Without Ipopt's own objects, which a worker sets up again."""
        with delay_forks():  # before Python 3.12 a cached property has a lock
            state = vars(self) | {"reference": self.reference}
        return {
            k: v for k, v in state.items() if k not in ("_cold", "_warm", "_limits", "_elastic")
        }

    @functools.cached_property
    @keep_interrupts()
    def reference(self) -> tuple[np.ndarray, Solution] | None:
        """The middle of the region, or else the model's own arguments, and the optimum there."""
        matrices, own = self.program.matrices, self.program.start
        for v in (np.where(matrices.spread > 0, matrices.centre, own), own):
            arguments, found = v[self._count :], []
            for solver in (self._cold, self._warm):
                with contextlib.suppress(SolveError):
                    found.append(self._run(solver, arguments, self._model_start()))
            if found:
                return arguments, min(found, key=lambda solution: solution.cost)
        return None

    def solve(self, arguments: np.ndarray) -> Solution:
        return self.solve_from(arguments, None)

    def solve_from(self, arguments: np.ndarray, restart: np.ndarray | None) -> Solution:
        failures = []
        with delay_forks(), keep_interrupts():
            for solver, guess in self._attempts(restart):
                try:
                    return self._run(solver, arguments, guess)
                except SolveError as error:
                    failures.append(str(error))
            if self._diagnose:
                self._refuse_if_infeasible(arguments)
        raise SolveError(
            f"Ipopt found no optimum ({'; '.join(dict.fromkeys(failures))}). Check that the "
            "cost is bounded below, or give the model's variables better starting values."
        )

    def _attempts(self, start: np.ndarray | None) -> Iterator[tuple[casadi.Function, np.ndarray]]:
        if start is None and self.reference is not None:
            start = self.reference[1].restart
        if start is not None:
            yield self._warm, start
            yield self._cold, start
        yield self._cold, self._model_start()

    def _model_start(self) -> np.ndarray:
        matrices, own = self.program.matrices, self._presolved.columns
        values = np.clip(self.program.start[own], matrices.floor[own], matrices.ceiling[own])
        return np.pad(values / self.units.variables[own], (0, self.restart_size - len(own)))

    def _parts(self, restart: np.ndarray | None) -> list[np.ndarray]:
        """Ipopt's unknowns, the duals of their bounds, and those of its rows."""
        count = len(self._presolved.columns)
        return np.split(np.asarray(restart, dtype=float), [count, 2 * count])

    @keep_interrupts()
    def point(self, arguments: np.ndarray, restart: np.ndarray | None) -> np.ndarray:
        """All of ``v`` at a solution."""
        return self._presolved.expand(self._parts(restart)[0], arguments).full().ravel()

    def bound_duals(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns that Ipopt saw, and the size of the dual of each one's bounds."""
        return self._presolved.columns, np.abs(self._parts(solution.restart)[1])

    def _run(self, solver: casadi.Function, arguments: np.ndarray, guess: np.ndarray) -> Solution:
        matrices, units, rows = self.program.matrices, self.units, self._presolved.rows
        x, on_bounds, on_rows = self._parts(guess)
        # An interrupt ends the solve as a failure, which must not lead to the next attempt.
        with delay_forks(), _LOCK, keep_interrupts():
            result = solver(
                x0=x + self._nudge, lam_x0=on_bounds, lam_g0=on_rows, p=arguments, **self._limits
            )
            status = solver.stats()["return_status"]
        if status not in _SOLVED:
            raise SolveError(status.replace("_", " ").lower())
        found = {key: value.full().ravel() for key, value in result.items()}
        restart = np.concatenate([found["x"], found["lam_x"], found["lam_g"]])
        v = self.point(arguments, restart)
        if not np.isfinite(np.r_[v, found["f"], found["g"]]).all():
            raise SolveError("its answer is not finite")
        lower, upper = (side[rows] / units.rows[rows] for side in (matrices.lower, matrices.upper))
        if np.maximum(lower - found["g"], found["g"] - upper).max(initial=0) > _BROKEN:
            raise SolveError("its answer breaks a constraint")
        cost, outputs = units.cost * float(found["f"][0]), matrices.outputs @ v + matrices.offsets
        return Solution(cost, outputs, -units.cost * found["lam_p"], restart=restart)

    @functools.cached_property
    def _limits(self) -> dict[str, casadi.DM]:
        matrices, units = self.program.matrices, self.units
        columns, rows = self._presolved.columns, self._presolved.rows
        # A row of arguments alone would use up a degree of freedom. It is checked afterwards.
        free = np.full(len(rows), np.inf)
        free[self._warm.get_function("nlp_jac_g").sparsity_out(1).row()] = 0.0
        return {
            "lbx": casadi.DM(matrices.floor[columns] / units.variables[columns]),
            "ubx": casadi.DM(matrices.ceiling[columns] / units.variables[columns]),
            "lbg": casadi.DM(matrices.lower[rows] / units.rows[rows] - free),
            "ubg": casadi.DM(matrices.upper[rows] / units.rows[rows] + free),
        }

    @functools.cached_property
    def _warm(self) -> casadi.Function:
        presolved, units = self._presolved, self.units
        x, p = presolved.expand.sx_in()
        cost, rows = self.program.cost_and_rows(presolved.expand(x, p))
        rows = rows[presolved.rows.tolist(), 0] / units.rows[presolved.rows]
        return _ipopt({"x": x, "p": p, "f": cost / units.cost, "g": rows}, _WARM)

    @functools.cached_property
    def _cold(self) -> casadi.Function:
        # Deriving these takes most of the time to set up.
        cache = {name: self._warm.get_function(name) for name in self._warm.get_function()}
        return _ipopt(self._warm.oracle(), {}, cache=cache)

    @functools.cached_property
    def _elastic(self) -> tuple[IpoptSolver, np.ndarray]:
        """Minimises how far the rows are broken. Bounds stay, to keep terms in their domain."""
        firm = Yielding.of(self.program.matrices, self.program.curved_pattern()).firm_part()
        matrices, rows = with_elastic_rows(firm, 1 / self.units.rows)
        return IpoptSolver(self.program.with_cost(matrices), diagnose=False), rows

    def _refuse_if_infeasible(self, arguments: np.ndarray) -> None:
        solver, rows = self._elastic
        try:
            least = solver.solve(arguments)
        except SolveError:
            return
        slacks = solver.point(arguments, least.restart)[self._count :][: len(rows)]
        if len(broken := rows[slacks > _BROKEN * self.units.rows[rows]]):
            # The bounds that stand in the way say more than the equations that had to give.
            columns, duals = solver.bound_duals(least)
            binding = columns[(duals > _BINDING) & (columns < self._count)]
            numbers = [*(len(self.units.rows) + binding[:3]).tolist(), *broken.tolist()]
            names = map(self._name or str, numbers)
            raise InfeasibleError.naming(listing(names), least.cost, least.gradient)


def _ipopt(
    problem: dict[str, casadi.SX] | casadi.Function, options: Mapping[str, object], **rest: object
) -> casadi.Function:
    quiet = dict.fromkeys(("print_time", "show_eval_warnings", "inputs_check"), False)
    return casadi.nlpsol(
        "ipopt", "ipopt", problem, {"ipopt": {**_OPTIONS, **options}, **quiet, **rest}
    )
