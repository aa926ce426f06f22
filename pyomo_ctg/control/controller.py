"""From a measured state to a move."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_ctg.blocks.models import Origin, at_step, built, has_every_step, origin_of, outline
from pyomo_ctg.control.arguments import Arguments
from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.control.step import Step
from pyomo_ctg.control.structured import structured_solver
from pyomo_ctg.errors import (
    InfeasibleError,
    ModelError,
    ModelWarning,
    SolveError,
    listing,
    warn,
)
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.readout import Readout
from pyomo_ctg.multistage.steps import carried_on, step_within
from pyomo_ctg.multistage.tree import MAX_NODES, first_moves, spans_of
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled.status import OPTIMAL, OUTSIDE_REGION, UnconfirmedError
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.tolerances import NEGLIGIBLE
from pyomo_ctg.types import NamedValues, Pair, Solver

_FLOAT, _ARRAY, _empty = np.dtype(float), np.ndarray, np.empty
_UNSAID = Ellipsis  # what a cycle's controller expects for its step, until it has warned
_REGION_MARGIN = 1e-7  # of its width, so that a state that a solver put on its edge is inside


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
    steps: int  # for which it has a move: one, or those of the whole horizon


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
        "compiled", "simplex", "tree", "matrices", "branch and bound", "newton", "casadi", or a
        Pyomo solver's name.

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
        problem, tree, tail = origin.current, model.tree, origin.function
        if fallback is not None and not callable(fallback):
            fallback = as_vector(fallback, problem.input_names, "fallback move")
        self._fallback, self._tail, self._staged = fallback, tail, problem
        self._names = problem.state_names + problem.parameter_names
        self._region, self._origin = _region(origin), origin
        self._later: dict[int, Controller] = {}
        self._most_nodes, self._is_named = max(len(tree.nodes), MAX_NODES), solver is not None
        self._is_edited = has_every_step(origin) and outline(model) != origin.outline
        is_cycle = problem.repeat is not None and problem.horizon > 1
        self._usual_step = _UNSAID if is_cycle else None
        self._is_structured = isinstance(solver, str) and solver == "tree"
        hands_on = has_every_step(origin) and not self._is_structured
        self._carried = carried_on(origin.staged, origin.step) if hands_on else {}

        moves, count = first_moves(model, problem), len(problem.state_names)
        limits = np.array([move.bounds for move in moves], dtype=float).reshape(-1, 2).T
        self._limits = np.fmax(limits[0], -np.inf), np.fmin(limits[1], np.inf)
        self._readout = Readout.of(problem, 0, None if tail is None else tree.leaves[0].depth)
        if self._carried:
            self._readout = replace(self._readout, states=len(problem.stages[1].arguments))
        outputs, spans = self._readout.outputs(model, problem), spans_of(model, problem)
        parametric = ParametricModel(
            model,
            tree.nodes[0].state,
            outputs,
            spans,
            move_limits=self._limits,
            region=self._region,
            warns=True,
            has_risk=bool(tree.risk_variables),
        )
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
        origin, tail = self._origin, self._origin.tail
        kind = "full tree" if tail is None else f"{tail.steps}-step model"
        flags = self._tail is not None, self._outside is not None
        is_recursive = tail is not None and tail.training.method == "recursive"
        is_wanted = origin.staged.repeat is not None or (is_recursive and not self._is_edited)
        is_stepwise = is_wanted and has_every_step(origin) and not origin.step
        steps = origin.staged.horizon if is_stepwise else 1
        return Core(kind, self._solver, self._region, self._limits, self._staged, *flags, steps)

    def at(self, step: int | None) -> Controller:
        """The controller of a step, which is set up when it is first asked for.

        :meta private:
        """
        if step is None:
            if self._usual_step is _UNSAID:
                self._usual_step = None
                warn(
                    "The horizon repeats, so the move depends on the step, but none was given. It "
                    "is taken to be 0. Call the controller with step=k. This is said once."
                )
            return self
        if type(step) is int and step in self._later:
            return self._later[step]
        if (step := step_within(self._origin.staged, step)) == self._origin.step:
            return self
        if step not in self._later:
            self._later[step] = self._of_step(at_step(self._origin, step))
        return self._later[step]

    def _of_step(self, origin: Origin) -> Controller:
        if self._is_edited:
            raise ModelError(
                f"The model was changed after it was built, which step {origin.step} would not "
                "see. Make the change in your own model, or build each step's model with step=k "
                "and give it a Controller of its own."
            )
        solver = getattr(self._solver, "given", "tree") if self._is_named else None
        fallback = self._fallback
        fallback = fallback.at(origin.step) if isinstance(fallback, Controller) else fallback
        with delay_forks(), self._lock:
            return type(self)(built(origin, self._most_nodes), solver, fallback=fallback)

    def _bind(self) -> None:
        self._step, self._given = self._solver.step, Arguments(self._staged)
        self._lock = threading.Lock()  # for all but the compiled step, which needs none

    def __getstate__(self) -> dict[str, object]:
        bound = "_step", "_given", "_lock"
        return {key: value for key, value in vars(self).items() if key not in bound}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._bind()

    def __call__(
        self, x: NamedValues, p: NamedValues | None = None, step: int | None = None
    ) -> np.ndarray:
        """The move at a state.

        Parameters
        ----------
        x
            The state, in the order of ``state_names`` or by name. A float64 array is fastest.
        p
            The parameters, likewise, if the problem has any. A :class:`Forecast` may be given
            whole, as in ``{"price": prices}`` or ``[last_move, prices]``. A Series, a
            table or a dict is matched to the model's times and names. The biases of a problem with
            ``outputs`` are zero if they are left out. A measured disturbance and its earlier values
            may be given here, or after the state.
        step
            The step of the horizon, counted from 0, for a full tree or a cost-to-go from the
            recursive method. Under ``repeat`` it may count on through the laps. The first call for
            each step sets that step up, and so takes longer.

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
        if step is not self._usual_step and (own := self.at(step)) is not self:
            return own(x, p)
        if p is None and type(x) is _ARRAY and x.shape == self._shape and x.dtype is _FLOAT:
            arguments = x
        else:
            arguments = self._given.packed(x, p)
        move = _empty(self._move_count)
        # The compiled step looks for NaN itself. Whatever it does not settle is looked at again.
        if self._step and self._step(arguments, move) <= self._quiet:
            return move
        return self._move(self._given.vector(x, p))

    def solve(self, x: NamedValues, p: NamedValues | None = None, step: int | None = None) -> Step:
        """The move with its cost, violation and status. It takes and raises what a call does.

        Returns
        -------
        Step
        """
        if (own := self.at(step)) is not self:
            return own.solve(x, p)
        return self._solve(self._given.vector(x, p))

    def batch(
        self, states: NamedValues, parameters: NamedValues | None = None, step: int | None = None
    ) -> np.ndarray:
        """The moves at many states. A compiled controller finds them on all cores.

        Parameters
        ----------
        states
            A row for each state: an array, a DataFrame, a list of dicts or a dict of columns.
        parameters
            A row for each state, likewise, or one set for all of them, as a call takes it.
        step
            As for a call. It is the same for all states.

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
        if (own := self.at(step)) is not self:
            return own.batch(states, parameters)
        arguments = self._given.rows(states, parameters)
        moves = np.empty((len(arguments), self._move_count))
        statuses = self._solver.step_many(arguments, moves)
        for row in range(len(moves)) if statuses is None else np.flatnonzero(statuses):
            if statuses is None or statuses[row] > self._quiet:
                try:
                    moves[row] = self._move(arguments[row])
                except SolveError as error:
                    raise type(error)(f"In row {row} of the states: {error}") from error
        return moves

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
            x, p = self._split(arguments)
            step = self._outside.solve(x, p, step=self._step_of(self._outside))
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
            later = self._tail.feasibility
            violation = self._readout.violation(violation, plan.leaves, later)
        return Step(
            np.clip(plan.move, *self._limits),
            problem.sense * solution.cost,
            max(float(violation), 0.0),
            solution.status,
            in_region,
            plan.successors[:, : self._state_count],
            solution.cause,
            solution.iterations,
            {name: plan.successors[:, place] for name, place in self._carried.items()},
        )

    def _step_of(self, fallback: Controller) -> int | None:
        """Only a cycle's controller has to be told."""
        return None if fallback.problem.staged.repeat is None else self._origin.step

    def _split(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The state, and the parameters if there are any."""
        x, p = np.split(arguments, [self._state_count])
        return x, p if len(p) else None

    def _fall_back(self, arguments: np.ndarray, in_region: bool, error: SolveError) -> Step:
        move, (x, p) = self._fallback, self._split(arguments)
        if isinstance(move, Controller):
            move = move(x, p, step=self._step_of(move))
        elif callable(move):
            move = move(x) if p is None else move(x, p)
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
    problem, tail = origin.current, origin.tail
    lower, upper = problem.covered(problem.horizon if tail is None else tail.steps)
    if (
        tail is not None
        and not origin.step
        and tail.start_region is not None
        and len(tail.start_region[0]) == len(lower)
    ):
        lower, upper = tail.start_region
    margin = _REGION_MARGIN * np.nan_to_num(upper - lower, posinf=0.0)
    return lower - margin - NEGLIGIBLE * np.abs(lower), upper + margin + NEGLIGIBLE * np.abs(upper)
