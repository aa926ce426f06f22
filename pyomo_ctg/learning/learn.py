"""The algorithm in outline: prior, sample, label, fit, validate, stop."""

from __future__ import annotations

import contextlib
import dataclasses
import os

from threadpoolctl import threadpool_limits

from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import whole_number
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.advice import advise
from pyomo_ctg.learning.candidates import Candidates
from pyomo_ctg.learning.choice import Choice, choose
from pyomo_ctg.learning.compilation import compile_side_by_side
from pyomo_ctg.learning.fit.cuts import guiding_cuts
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.fit.targets import nonconvexity
from pyomo_ctg.learning.history import History
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.operation import along_loops
from pyomo_ctg.learning.options import Options
from pyomo_ctg.learning.oracles.sources import LabelSource, tree_source
from pyomo_ctg.learning.oracles.workers import Where, Workers
from pyomo_ctg.learning.prior import TailPrior, stage_priors, with_quadratic
from pyomo_ctg.learning.progress import Progress
from pyomo_ctg.learning.recursion.source import sddp_source
from pyomo_ctg.learning.refinement import Refined
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.learning.sampling import Grid, Starts
from pyomo_ctg.learning.validation.reference import has_reference
from pyomo_ctg.learning.validation.validator import Validator
from pyomo_ctg.multistage.fingerprint import fingerprint
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.steps import for_recursion
from pyomo_ctg.reading.problem import Problem, stages_of
from pyomo_ctg.surrogates.record import Contents, Training, Validation
from pyomo_ctg.types import NamedValues, Solver

_BEFORE_VALIDATION = 0.85  # of a time limit


def learn(
    problem: Problem,
    surrogate: str | Network = "auto",
    seed: int = 0,
    *,
    method: str = "auto",
    steps: int = 1,
    tolerance: float | None = None,
    budget: int | None = None,
    time_limit: float | None = None,
    sampling: Grid | NamedValues | None = None,
    quadratic: NamedValues | None = "riccati",
    start_from: CostToGo | None = None,
    validation: int | None = None,
    solver: Solver = None,
    workers: Where = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> CostToGo:
    """Learn the cost of everything after the first step.

    Parameters
    ----------
    problem
        The model with its uncertainty. It is verified first, as by :meth:`Problem.verify`.
    surrogate
        "cuts" from duals, "qp" for a small QP that starts as the nominal tail, "icnn" or a
        :class:`Network`, "local" for a nonlinear tail, or the paper's "interpolation" of values.
        "auto" keeps cuts for an LP and wherever they are within 0.3 %. Otherwise it takes the
        fastest surrogate that meets the tolerance, or else the most accurate.
    seed
        It fixes the result, whatever the workers.
    method
        "tree" solves the tail's whole tree for each label. "recursive" works back stage by stage,
        as SDDP does, and gives a cost-to-go for every step. "auto" takes the tree unless it is too
        large, or the horizon repeats.
    steps
        The number of steps that stay exact.
    tolerance
        Stop at this mean error in the move, as a fraction of the input's range. For the recursive
        method it is the relative gap between the bound and the simulated cost.
    budget
        Stop after this many new labels. By default it follows from the size of the tail.
    time_limit
        Return the best result so far after about this many seconds, fitting and validation
        included. Without a ``budget``, the recursive method goes on until then. Setting up and the
        first round are never cut short, and the seed no longer fixes the result.
    sampling
        By default adaptive. Otherwise a :class:`Grid`, or an array with one point per row.
    quadratic
        "riccati", "stage" (the Q of an LQR), a matrix, or None.
    start_from
        An earlier result for this problem, whose samples are kept.
    validation
        The number of fresh states at which the result is compared with the full tree. By default
        they are drawn until 459 are feasible, or are 25 to 100 where that tree is costly. The
        closed loops and the search for the worst state grow with this number.
    solver
        A Pyomo solver for the labels of either method, by name or as an object. By default they are
        solved in this process, as matrices or by CasADi's Ipopt.
    workers
        A number of processes, an executor, a Dask client or its address. By default, all cores.
    checkpoint
        A file that keeps each label, so that an interrupted call resumes when it is repeated.
    progress
        Whether to show a progress bar on a terminal or in a notebook.

    Returns
    -------
    CostToGo
        Its ``validation`` says how far its move is from the full tree's.

    Raises
    ------
    ModelError
        If an option is wrong, a state has no range to sample, or the tail holds integers.
    SolveError
        If the tail can be solved at no sampled state.

    Warns
    -----
    ModelWarning
        If the tail is not provably convex, many of its solves fail, or nominal MPC does better.

    Examples
    --------
    >>> cost_to_go = ctg.learn(problem, budget=200)
    >>> cost_to_go.validation.mean_error < 0.001
    True
    """
    staged = stages_of(problem)
    options = Options(
        surrogate=surrogate,
        seed=seed,
        method=method,
        steps=whole_number(steps, "steps", 1, staged.horizon),
        tolerance=tolerance,
        budget=budget,
        sampling=sampling,
        quadratic=quadratic,
        start_from=start_from,
        validation=validation,
        solver=solver,
        time_limit=time_limit,
    )
    deadline = clock.after(time_limit)
    staged = options.reading(staged)
    starts = Starts(staged, options.steps, allow_unbounded=options.is_recursive(staged))
    problem.verify()
    options.warn(staged)
    with (
        clock.until(deadline),
        threadpool_limits(1, "blas"),  # so that sums have one order and the workers have the cores
        contextlib.closing(Progress(progress)) as bar,
        Workers(workers, options.checkpoint(staged, checkpoint), bar.count) as pool,
    ):
        return CostToGo.from_contents(_learn(staged, starts, options, pool, bar))


def _learn(
    problem: StagedModel,
    starts: Starts,
    options: Options,
    workers: Workers,
    progress: Progress,
) -> Contents:
    steps, is_recursive, history = options.steps, options.is_recursive(problem), progress.history
    rng, monitor_rng, validation_rng, choice_rng = options.streams()

    # The prior: what is known of the tail before any label.
    whole = for_recursion(problem) if is_recursive else problem
    priors = stage_priors(
        whole, starts, 1 if is_recursive else steps, options.solver, is_recursive=is_recursive
    )
    prior = with_quadratic(priors[steps], problem, options.quadratic)
    prior = dataclasses.replace(prior, names=problem.argument_names(steps))

    # What measures a fit.
    lookahead = Lookahead(problem, 0, steps, options.solver)
    if has_reference(problem) or not is_recursive:
        compile_side_by_side(lookahead, workers)
    is_monitoring = not (prior.is_convex and (is_recursive or options.sampling is not None))
    fresh = along_loops(starts, lookahead, prior.quadratic, monitor_rng)
    validator = Validator(lookahead, fresh, workers, monitor_rng, is_monitoring=is_monitoring)
    is_validated = has_reference(problem) and options.validation != 0
    deadline = clock.after(clock.left() * (_BEFORE_VALIDATION if is_validated else 1))

    # Where samples come from and what labels them. Then sample, label and fit.
    rollouts = Rollouts(lookahead, along_loops(starts, lookahead, prior.quadratic, rng), rng)
    with clock.until(deadline):
        if is_recursive:
            wants_cuts = options.surrogate in ("auto", "cuts") and options.sampling is None
            ends = options.tolerance, options.sddp_budget
            source = sddp_source(priors, rollouts, *ends, workers, progress, wants_cuts=wants_cuts)
        else:
            source = tree_source(priors[steps], rollouts)
        candidates = Candidates(prior, source, rollouts, validator, options, workers, progress)
        choice = choose(candidates, validator, choice_rng, options.tolerance, history)
        recursion = source.recursion
        stopped_by = recursion.stopped_by if recursion else _why_stopped(choice.refined, options)

    # Validate at fresh states.
    progress.show("Validating")
    fit, samples = choice.refined.fit, choice.refined.labels.samples
    bound = fit if fit.tangents else guiding_cuts(prior, samples) if prior.has_tangents else None
    validation = validator.validate(fit, bound, validation_rng, options.validation)
    if validation is None and recursion is not None:
        validation = Validation(0, bound_gap=recursion.bounds.gap)
    contents = Contents(
        approximation=fit,
        names=prior.names,
        steps=steps,
        samples=samples,
        region=(samples.points.min(axis=0), samples.points.max(axis=0)),
        training=_training(problem, options, prior, source, choice, history, stopped_by),
        start_region=starts.covered,
        validation=validation,
        bounds=None if recursion is None else recursion.bounds,
        later=() if recursion is None else recursion.later,
        repeat=problem.repeat,
        is_swept=recursion is not None and not recursion.is_bound,
    )
    advise(contents, is_automatic=options.surrogate == "auto", lacks_network=choice.lacks_network)
    return contents


def _why_stopped(refined: Refined, options: Options) -> str | None:
    """None if the user gave the points, and there was time for them all."""
    is_late = clock.is_late() or refined.is_hurried
    if options.sampling is not None and not is_late:
        return None
    if refined.is_close:
        return "tolerance"
    return "time limit" if is_late else "budget"


def _training(
    problem: StagedModel,
    options: Options,
    prior: TailPrior,
    source: LabelSource,
    choice: Choice,
    history: History,
    stopped_by: str | None,
) -> Training:
    labels, sddp = choice.refined.labels, source.recursion
    earlier = Training() if options.start_from is None else options.start_from.training
    return Training(
        method="recursive" if sddp else "tree",
        stopped_by=stopped_by,
        labels=earlier.labels + labels.spent + (sddp.labels if sddp else 0),
        failed_labels=earlier.failed_labels + labels.failed,
        seed=int(options.seed),
        nonconvexity=None if prior.is_convex or prior.is_priced else nonconvexity(labels.samples),
        fingerprint=fingerprint(problem, options.steps),
        candidates=choice.errors,
        history=tuple(history.rounds),
    )
