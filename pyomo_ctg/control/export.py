"""Export a controller as C."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np

from pyomo_ctg.control.controller import Controller, Core
from pyomo_ctg.control.feedback import Feedback
from pyomo_ctg.control.replay import recorded_loop
from pyomo_ctg.errors import ModelError, ModelWarning, SolveError, listing, warn
from pyomo_ctg.io.c.feedback import Estimator
from pyomo_ctg.io.c.folder import Library, write_folder
from pyomo_ctg.io.c.steps import Steps
from pyomo_ctg.io.c.text import identifier
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.binding import Machine
from pyomo_ctg.solvers.compiled.status import CAUSES, OUTSIDE_REGION
from pyomo_ctg.types import Pair

_STORED, _MOST_TRIED = 100, 2000  # states for the self-test
_LEAST_STORED = 5  # for each step of a horizon
_TOLERANCE = 1e-6  # of an input's range
_LOOP_TOLERANCE = 1e-5  # likewise; a replay has no plant to correct what rounding adds up to
_SECOND_OPINIONS = 20  # states without a move at which the general solver is asked
_TOO_LARGE = (
    "it is past a limit of the compiled step: 64 degrees of freedom (32 if nonlinear), 64 "
    "quadratic constraints or 3,000 equations. Export a one-step model with fewer steps, and no "
    "deep network of squared ReLUs or softplus units"
)
_REFUSALS = {
    "matrices": _TOO_LARGE,
    "casadi": _TOO_LARGE,
    "branch and bound": "it has integer variables. Export one controller for each of their values",
}


def export_c(
    controller: Controller | Feedback, folder: str | os.PathLike, name: str = "plant"
) -> Path:
    """Write a controller as C99 that needs only libm, with a CMake file and a self-test.

    The C runs the algorithm of the compiled step. Where Python would turn to a general solver or to
    the ``fallback``, it returns a status and leaves the move as it was.

    Parameters
    ----------
    controller
        One whose ``solver`` is "compiled", "simplex", "newton" or "tree". A :class:`Feedback` adds
        its estimator, as it is after a reset, in ``plant_feedback.c``. A cycle, or a cost-to-go
        from the recursive method, adds every step of the horizon in ``plant_steps.c``.
    folder
        It is created if need be. An earlier export of this name is replaced, and no other file is.
    name
        It starts the name of each file, function and macro, as in ``plant_step``.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    ModelError
        If the controller does not run compiled, the name is not fit for C, or a file is in the way.
    OSError
        If the files cannot be written. The folder is then as it was.

    Warns
    -----
    ModelWarning
        If a state of the region is found at which only the general solver finds the move.

    Examples
    --------
    >>> folder = ctg.export_c(controller, "tank", "tank")
    >>> sorted(path.name for path in folder.iterdir())
    ['CMakeLists.txt', 'tank.c', 'tank.h', 'tank_simd.h', 'tank_tables.h', 'test']
    """
    loop = controller if isinstance(controller, Feedback) else None
    controller = controller if loop is None else loop.controller
    if not isinstance(controller, Controller):
        raise ModelError(
            f"export_c needs a Controller, not a {type(controller).__name__}. Pass "
            "Controller(one_step_model(problem, cost_to_go))."
        )
    name, core, problem = identifier(name), controller.core, controller.problem
    machine = _machine(controller)
    arguments, moves = _stored_cases(core.solver, _within(core), machine.moves, _STORED)
    ranges = core.limits[1] - core.limits[0]
    sizes = np.maximum(np.abs(moves).max(axis=0), 1.0)
    scales = np.where(np.isfinite(ranges), ranges, sizes)
    library = Library(
        name=name,
        description=f"a {core.kind}, solved by the {controller.solver} step.",
        machine=machine,
        states=tuple(problem.state_names),
        parameters=tuple(problem.parameter_names),
        inputs=tuple(problem.input_names),
        region=core.region,
        limits=core.limits,
        test_arguments=arguments,
        test_moves=moves,
        test_tolerances=_TOLERANCE * scales,
        estimator=None if loop is None else _estimator(loop, _LOOP_TOLERANCE * scales),
        steps=None if loop else _steps(controller),
    )
    write_folder(library, Path(folder))
    return Path(folder)


def _machine(controller: Controller) -> Machine:
    core = controller.core
    if core.solver.step is None and (obstacle := jit.obstacle()):
        raise ModelError(f"export_c needs the compiled step, but {obstacle}")
    if (machine := core.solver.machine()) is None:
        cause = _REFUSALS.get(
            controller.solver,
            f"it is solved by '{controller.solver}', through Pyomo. Make it without a solver, from "
            "a model with no integer variables and no external functions",
        )
        if cause == _TOO_LARGE and not controller.problem.staged.risk.is_neutral:
            cause += '. A risk measure is compiled only over cuts, so learn with surrogate="cuts"'
        raise ModelError(f"This controller cannot be exported, because {cause}.")
    if not machine.moves or not machine.arguments:
        raise ModelError(
            "This controller has no inputs or no states, so there is no step to export."
        )
    return machine


def _steps(controller: Controller) -> Steps | None:
    """None, with a warning, if a horizon that ends has a later step that cannot be exported."""
    count, repeats = controller.core.steps, controller.problem.staged.repeat is not None
    if count == 1:
        return None
    machines, parameters, cases = [], [], []
    for step in range(count):
        try:
            own = controller.at(step)
            machines.append(machine := _machine(own))
            core, wanted = own.core, max(_STORED // count, _LEAST_STORED)
            cases.append(_stored_cases(core.solver, _within(core), machine.moves, wanted))
        except ModelError as error:
            if repeats:
                raise ModelError(f"In step {step} of the cycle: {error}") from None
            warn(f"Only the first step is exported. In step {step}: {error}")
            return None
        parameters.append(core.staged.parameter_names)
    width = max(machine.arguments for machine in machines)
    return Steps(
        machines,
        parameters,
        repeats,
        np.repeat(np.arange(count), [len(moves) for _, moves in cases]),
        np.vstack([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own, _ in cases]),
        np.vstack([moves for _, moves in cases]),
    )


def _within(core: Core) -> Pair:
    """The region, with the problem's own range for what stops short of the cost-to-go."""
    known = map(np.append, core.staged.region, core.staged.parameter_region)
    lower, upper = (
        np.where(np.isfinite(own), own, other) for own, other in zip(core.region, known)
    )
    return lower, upper


def _estimator(loop: Feedback, tolerances: np.ndarray) -> Estimator:
    own, (calls, moves) = loop.core.filter, recorded_loop(loop)
    return Estimator(
        description="a Kalman filter"
        if loop.core.dynamics.is_linear
        else "an extended Kalman filter",
        machine=own.machine(),
        outputs=loop.problem.output_names,
        settings=loop.parameter_names,
        biases=tuple(loop.biases),
        fresh=own.fresh,
        setting_places=own.parameters,
        last_move=own.layout.move,
        innovations=own.layout.innovations,
        test_calls=calls,
        test_moves=moves,
        test_tolerances=tolerances,
    )


def _stored_cases(solver: ParametricSolver, region: Pair, inputs: int, count: int) -> Pair:
    """Seeded states of the region, with their moves."""
    assert solver.step is not None
    lower, upper = region
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 1.0) - 2.0)
    upper = np.where(np.isfinite(upper), upper, np.maximum(lower, -1.0) + 2.0)
    arguments, moves, unsolved, causes = [], [], [], []
    for point in np.random.default_rng(0).uniform(lower, upper, (_MOST_TRIED, len(lower))):
        if (status := solver.step(point, move := np.empty(inputs))) > OUTSIDE_REGION:
            unsolved.append(point)
            causes.append(CAUSES[status].name)
            continue
        arguments.append(point)
        moves.append(move)
        if len(moves) == count:
            break
    if not moves:
        raise ModelError(
            f"The compiled step finds a move at none of {_MOST_TRIED:,} states of the region, so "
            "the C would not either. Give the Problem a region in which it is feasible."
        )
    if any(_has_optimum(solver, point) for point in unsolved[:_SECOND_OPINIONS]):
        warnings.warn(
            f"At {len(unsolved)} of {len(unsolved) + len(moves)} states of the region the compiled "
            f"step confirms no optimum ({listing(causes)}). Python then turns to a general solver, "
            "but the C returns a status, so its caller needs a safe move.",
            ModelWarning,
            stacklevel=3,
        )
    return np.array(arguments), np.array(moves)


def _has_optimum(solver: ParametricSolver, point: np.ndarray) -> bool:
    try:
        solver.solve(point)
    except SolveError:
        return False
    return True
