"""From a measured state to a move."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_ctg.blocks.models import Origin, origin_of
from pyomo_ctg.control.batch import argument_rows, refuse_a_column_or_a_row
from pyomo_ctg.control.named_data import as_vector, holds_any
from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.control.structured import structured_solver
from pyomo_ctg.errors import (
    InfeasibleError,
    ModelError,
    ModelWarning,
    SolveError,
    briefly,
    listing,
)
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.readout import Readout
from pyomo_ctg.multistage.tree import first_moves, spans_of
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled.status import OPTIMAL, OUTSIDE_REGION, UnconfirmedError
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.tolerances import NEGLIGIBLE
from pyomo_ctg.types import NamedValues, Pair, Solver

_FLOAT, _ARRAY, _empty = np.dtype(float), np.ndarray, np.empty
_PLAIN = frozenset({list, tuple, np.ndarray})  # and no subclass, which may hold a mask or labels
_REGION_MARGIN = 1e-7  # of its width, so that a state that a solver put on its edge is inside


@dataclass(frozen=True)
class Step:
    """The outcome of one call of :meth:`Controller.solve`.

    Attributes
    ----------
    u
        The move, in the order of the problem's ``input_names``.
    cost
        The whole objective, in the model's own sense.
    violation
        The expected violation of soft limits over the horizon. A one-step model estimates the
        tail's. Under :class:`WorstCase` it is an upper bound, since a branch may break a limit
        needlessly as long as another is worse.
    status
        "optimal"; "optimal: general solver" if the compiled step handed over; or "fallback: " and
        then "infeasible", "failed" or "outside the region".
    in_region
        Whether the state lies in the region that the cost-to-go was learned for.
    successors
        The planned next state, with one row per branch. It is empty after a failure.
    cause
        Why the compiled step gave no move, such as "infeasible" or "iteration limit". It is None if
        that step found the optimum, or if the controller has none.
    iterations
        How many the compiled step began, whether or not it found the optimum. It is None if the
        controller has no compiled step.
    """

    u: np.ndarray
    cost: float
    violation: float
    status: str
    in_region: bool
    successors: np.ndarray = field(repr=False)
    cause: str | None = None
    iterations: int | None = None


@dataclass(frozen=True)
class Core:
    """What a Feedback and the export need of a controller."""

    kind: str
    solver: ParametricSolver
    region: Pair
    limits: Pair
    staged: StagedModel
    is_learned: bool
    hands_over: bool  # its fallback takes the states outside the region


class Controller:
    """Solves a model from :func:`tree_model` or :func:`one_step_model` at each measured state.

    The model is read once, with whatever was added to it. Later edits are not seen. A controller
    can be pickled, and shared between threads.

    Parameters
    ----------
    model
        A model from either of those two functions.
    solver
        The name of a Pyomo solver, a solver object, or "tree" for the structured solver of a full
        tree. By default the model is solved in this process: by a compiled step if it has few
        degrees of freedom, else by a general solver.
    fallback
        What to apply when no optimum is found: a fixed move, or a function with the controller's
        own arguments, such as another Controller. By default a SolveError is raised. A Controller
        with the solver "tree" also takes the states outside the region of the cost-to-go.

    Attributes
    ----------
    problem : Problem
        The one that the model was made from.
    solver : str
        "compiled", "tree", "matrices", "branch and bound", "newton", "casadi", or a Pyomo solver's
        name.

    Raises
    ------
    ModelError
        If the model is not from those functions, or the solver is not installed. Also if "tree"
        gets anything but the unchanged full tree of an LP or a convex QP.

    Examples
    --------
    >>> controller = ctg.Controller(ctg.one_step_model(problem, cost_to_go))
    >>> controller([0.9]).round(3)
    array([0.2])
    >>> controller.solve({"level": 0.9}).status
    'optimal'
    """

    def __init__(
        self,
        model: BlockData,
        solver: Solver = None,
        *,
        fallback: NamedValues | Callable[..., NamedValues] | None = None,
    ) -> None:
        origin = origin_of(model)
        if origin is None:
            raise ModelError(
                "Controller needs a model from tree_model or one_step_model, which know their "
                "states and inputs. Pass tree_model(problem), not your own model."
            )
        self.problem: Problem = origin.problem
        problem, tree, tail = origin.staged, model.tree, origin.tail
        if fallback is not None and not callable(fallback):
            fallback = as_vector(fallback, problem.input_names, "fallback move")
        self._fallback, self._tail, self._staged = fallback, tail, problem
        self._names = problem.state_names + problem.parameter_names
        self._region = _region(origin)

        moves, count = first_moves(model, problem), len(problem.state_names)
        limits = np.array([move.bounds for move in moves], dtype=float).reshape(-1, 2).T
        self._limits = np.fmax(limits[0], -np.inf), np.fmin(limits[1], np.inf)
        self._readout = Readout.of(problem, 0, None if tail is None else tree.leaves[0].depth)
        outputs, spans = self._readout.outputs(model, problem), spans_of(model, problem)
        parametric = ParametricModel(
            model,
            tree.nodes[0].state,
            outputs,
            spans,
            move_limits=self._limits,
            region=self._region,
            warns=True,
        )
        self._is_structured = isinstance(solver, str) and solver == "tree"
        self._solver = (
            structured_solver(origin, parametric)
            if self._is_structured
            else best_solver(parametric, solver)
        )
        self.solver: str = self._solver.name
        self._bind()
        self._shape = None if problem.parameter_names else (count,)
        self._move_count, self._state_count = len(moves), count
        # The worst status of the compiled step that needs no word. Only a surrogate has a region.
        self._quiet = OUTSIDE_REGION if tail is None else OPTIMAL
        self._outside: Controller | None = None
        if tail is not None and isinstance(fallback, Controller) and fallback._is_structured:  # noqa: SLF001
            self._outside = fallback

    @property
    def core(self) -> Core:
        """Not part of the public interface.

        :meta private:
        """
        kind = "full tree" if self._tail is None else f"{self._tail.steps}-step model"
        flags = self._tail is not None, self._outside is not None
        return Core(kind, self._solver, self._region, self._limits, self._staged, *flags)

    def _bind(self) -> None:
        self._step, self._parameters = self._solver.step, Parameters.of(self._staged)
        self._no_biases = np.zeros(len(self._staged.bias_names))
        self._with_biases = Parameters.of(self._staged, with_biases=True)
        self._lock = threading.Lock()  # for all but the compiled step, which needs none

    def __getstate__(self) -> dict[str, object]:
        bound = "_step", "_parameters", "_with_biases", "_lock"
        return {key: value for key, value in vars(self).items() if key not in bound}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._bind()

    def __call__(self, x: NamedValues, p: NamedValues | None = None) -> np.ndarray:
        """The move at a state.

        Parameters
        ----------
        x
            The state, in the order of ``state_names`` or by name. A float64 array is fastest.
        p
            The parameters, likewise, if the problem has any. A :class:`Forecast` may be given
            whole, as in ``{"price": prices}`` or ``[last_move, prices]``. A Series, a
            table or a dict is matched to the model's times and names. The biases of a problem with
            ``outputs`` are zero if they are left out.

        Returns
        -------
        numpy.ndarray
            One value for each input.

        Raises
        ------
        ValueError
            If ``x`` or ``p`` has the wrong length or labels, or holds NaN, infinity or a masked
            value; or if a forecast has no value for one of the times.
        SolveError
            If there is no optimum and no fallback. It also says why a compiled step stopped, and
            after how many iterations.

        Warns
        -----
        ModelWarning
            Once, at the first state outside the region, unless the fallback takes such states.
        """
        if p is None and type(x) is _ARRAY and x.shape == self._shape and x.dtype is _FLOAT:
            arguments = x
        else:
            arguments = self._packed(x, p)
        move = _empty(self._move_count)
        # The compiled step looks for NaN itself. Whatever it does not settle is looked at again.
        if self._step and self._step(arguments, move) <= self._quiet:
            return move
        return self._move(self._arguments(x, p))

    def solve(self, x: NamedValues, p: NamedValues | None = None) -> Step:
        """The move with its cost, violation and status. It takes and raises what a call does.

        Returns
        -------
        Step
        """
        return self._solve(self._arguments(x, p))

    def batch(self, states: NamedValues, parameters: NamedValues | None = None) -> np.ndarray:
        """The moves at many states. A compiled controller finds them on all cores.

        Parameters
        ----------
        states
            A row for each state: an array, a DataFrame, a list of dicts or a dict of columns.
        parameters
            A row for each state, likewise, or one set for all of them, as a call takes it.

        Returns
        -------
        numpy.ndarray
            A row for each state, which is what a call would return.

        Raises
        ------
        ValueError
            If a table has the wrong shape or labels, or holds NaN or infinity.
        SolveError
            If a state has no optimum and there is no fallback. It names the row.

        Examples
        --------
        >>> controller.batch([[0.8], [0.9]]).round(2)
        array([[0.1],
               [0.2]])
        """
        reader = self._reader(parameters)
        given = argument_rows(self._staged.state_names, reader, states, parameters)
        if reader is self._with_biases and len(self._parameters.names) == 1:
            refuse_a_column_or_a_row(parameters, len(given))
        arguments = np.pad(given, ((0, 0), (0, len(self._names) - given.shape[1])))
        moves = np.empty((len(arguments), self._move_count))
        statuses = self._solver.step_many(arguments, moves)
        for row in range(len(moves)) if statuses is None else np.flatnonzero(statuses):
            if statuses is None or statuses[row] > self._quiet:
                try:
                    moves[row] = self._move(arguments[row])
                except SolveError as error:
                    raise type(error)(f"In row {row} of the states: {error}") from error
        return moves

    def _packed(self, x: NamedValues, p: NamedValues | None) -> np.ndarray:
        """The arguments as floats, by a short way if they are plain sequences of numbers."""
        if type(x) in _PLAIN and (p is None or type(p) in _PLAIN):
            try:
                joined = np.array(x) if p is None else np.concatenate((x, p))  # type: ignore[arg-type]
            except ValueError:
                return self._arguments(x, p)
            is_sound = joined.ndim == 1 and len(x) == self._state_count  # type: ignore[arg-type]
            if is_sound and joined.dtype.kind in "fi":
                if len(joined) == len(self._names):
                    return joined.astype(_FLOAT, copy=False)
                if len(joined) + len(self._no_biases) == len(self._names):
                    return np.concatenate((joined, self._no_biases))
        return self._arguments(x, p)

    def _arguments(self, x: NamedValues, p: NamedValues | None) -> np.ndarray:
        state, reader = as_vector(x, self._staged.state_names, "state"), self._reader(p)
        if p is None and reader.names:
            raise ValueError(
                f"The parameters {listing(briefly(reader.names))} need values. "
                "Call the controller with (x, p)."
            )
        biases = np.zeros(len(self._names) - len(state) - len(reader.names))
        return np.concatenate((state, () if p is None else reader.vector(p), biases))

    def _reader(self, p: NamedValues | None) -> Parameters:
        """The one that also takes the biases, if any is given."""
        biases, whole = self._staged.bias_names, self._with_biases
        return whole if biases and holds_any(p, biases, len(whole.names)) else self._parameters

    def _move(self, arguments: np.ndarray) -> np.ndarray:
        step = self._solve(arguments)
        if not step.in_region and self._quiet == OPTIMAL and self._outside is None:
            self._quiet = OUTSIDE_REGION
            lower, upper = self._region
            outside = np.array(self._names)[(arguments < lower) | (arguments > upper)]
            warnings.warn(
                f"{listing(outside)} is outside the region that the cost-to-go was learned for, so "
                "the move may be poor. Learn with a wider region. This is said once; "
                "solve(x).in_region tells at every step.",
                ModelWarning,
                stacklevel=3,
            )
        return step.u

    def _solve(self, arguments: np.ndarray) -> Step:
        problem, (lower, upper) = self._staged, self._region
        in_region = bool(((lower <= arguments) & (arguments <= upper)).all())
        if self._outside is not None and not in_region:
            step = self._outside.solve(*self._split(arguments))
            is_optimal = step.status.startswith("optimal")
            status = "fallback: outside the region" if is_optimal else step.status
            return replace(step, status=status, in_region=False)
        try:
            with delay_forks(), self._lock:
                solution = self._solver.solve(arguments)
        except SolveError as error:
            if self._fallback is None:
                raise
            return self._fall_back(arguments, in_region, error)
        plan = self._readout.plan(solution.outputs)
        violation = plan.violation
        if self._tail is not None:
            later = self._tail.approximation.feasibility
            violation = self._readout.violation(violation, plan.leaves, later)
        return Step(
            np.clip(plan.move, *self._limits),
            problem.sense * solution.cost,
            max(float(violation), 0.0),
            solution.status,
            in_region,
            plan.successors,
            solution.cause,
            solution.iterations,
        )

    def _split(self, arguments: np.ndarray) -> list[np.ndarray]:
        """The state, and the parameters if there are any."""
        x, p = np.split(arguments, [self._state_count])
        return [x, p] if len(p) else [x]

    def _fall_back(self, arguments: np.ndarray, in_region: bool, error: SolveError) -> Step:
        move = self._fallback
        if callable(move):
            move = move(*self._split(arguments))
        move = as_vector(move, self.problem.input_names, "fallback move")
        status = f"fallback: {'infeasible' if isinstance(error, InfeasibleError) else 'failed'}"
        step = Step(move, np.nan, np.nan, status, in_region, np.zeros((0, 0)))
        if isinstance(failure := error.__cause__, UnconfirmedError):
            return replace(step, cause=failure.cause.name, iterations=failure.iterations)
        return step

    def __repr__(self) -> str:
        return f"Controller({self.core.kind}, solver: {self.solver})"


def _region(origin: Origin) -> Pair:
    """Where the cost-to-go was trained, or else the problem's region; with room for rounding."""
    problem, tail = origin.staged, origin.tail
    lower, upper = problem.covered(problem.horizon if tail is None else tail.steps)
    if (
        tail is not None
        and tail.start_region is not None
        and len(tail.start_region[0]) == len(lower)
    ):
        lower, upper = tail.start_region
    margin = _REGION_MARGIN * np.nan_to_num(upper - lower, posinf=0.0)
    return lower - margin - NEGLIGIBLE * np.abs(lower), upper + margin + NEGLIGIBLE * np.abs(upper)
