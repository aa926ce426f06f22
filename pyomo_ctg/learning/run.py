"""One call of ``learn``, from its checked options to a validated cost-to-go."""

from __future__ import annotations

import dataclasses
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pyomo_ctg.errors import InfeasibleError, ModelError, ModelWarning, SolveError
from pyomo_ctg.learning import fitting
from pyomo_ctg.learning.adaptive import AdaptiveSampler, spread_over
from pyomo_ctg.learning.calm import calm_region
from pyomo_ctg.learning.checkpoint import Checkpoint
from pyomo_ctg.learning.head import Head
from pyomo_ctg.learning.jobs import Job, tree_jobs
from pyomo_ctg.learning.labelling import Labeller
from pyomo_ctg.learning.network import Network
from pyomo_ctg.learning.recursive import Recursion
from pyomo_ctg.learning.sampling import Grid, Starts
from pyomo_ctg.learning.sensitivity import move_sensitivity
from pyomo_ctg.learning.settings import stage_settings, with_quadratic
from pyomo_ctg.learning.tangents import Setting, fit_tangents
from pyomo_ctg.learning.training import tensorflow
from pyomo_ctg.learning.validation import LARGEST_REFERENCE, Reference
from pyomo_ctg.learning.workers import Workers
from pyomo_ctg.problem.expressions import is_semidefinite
from pyomo_ctg.problem.fingerprint import fingerprint
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.surrogates.arrays import checked
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.record import Bounds, Samples, Training, Validation

_TOLERANCE = 2e-5
_FITTED_TOLERANCE = 2e-3  # a convex fit to a tail that is not convex gets no closer than about this
_WORK = 6e7  # the default budget times Job.size: about a minute on one core
_ROUGH = 1e-3  # a mean error above this is worth more cuts than the tree can pay for
_CHEAP_LABELS = 7000
_SMALL_JOB = 4000  # in Job.size: every label can afford a second solve for its least violation
_GUIDING_CUTS = 2500
_MONITORED = 40  # states at which the error is watched while sampling


@dataclass(frozen=True)
class Options:
    surrogate: str | Network
    seed: int
    method: str
    steps: int
    tolerance: float | None
    budget: int | None
    sampling: Any
    quadratic: Any
    start_from: CostToGo | None
    validation: int
    solver: str | None

    @property
    def is_recursive(self) -> bool:
        return self.method == "recursive"


class Run:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.starts = Starts(problem, options.steps, allow_unbounded=options.is_recursive)
        if isinstance(options.surrogate, Network):
            tensorflow()  # to say that it is missing before the labels are paid for
        earlier = 0 if options.start_from is None else len(options.start_from._samples)
        # Separate streams, so that validation never sees a state that training saw.
        streams = np.random.SeedSequence([options.seed, earlier]).spawn(3)
        self.rng, self.monitor_rng, self.validation_rng = map(np.random.default_rng, streams)
        self.is_convex = not problem._convexity(options.steps).offenders
        self.method = "recursive" if options.is_recursive else "tree"
        self.bounds: Bounds | None = None

    def complete(
        self, where: Any, checkpoint: str | os.PathLike | None, progress: bool
    ) -> CostToGo:
        problem, options = self.problem, self.options
        identity = f"{fingerprint(problem, 0)} {problem.region} {options.seed} {options.solver}"
        store = None if checkpoint is None else Checkpoint(checkpoint, identity)
        # One thread, so that sums are added in one order and the workers have the cores.
        with (
            threadpool_limits(1, "blas"),
            Workers(where, store) as self.workers,
            tqdm(
                desc="Setting up",
                unit=" labels",
                disable=not progress,
                leave=False,
                mininterval=0.5,
            ) as self.bar,
        ):
            self.workers.on_progress = self.bar.update
            self._set_up()
            self.bar.set_description("Labelling")
            learned, is_close = self._sample_and_fit()
            self.bar.set_description("Validating")
            learned.validation = self._validate(learned)
        self._describe(learned, is_close)
        return learned

    def _set_up(self) -> None:
        problem, options, steps = self.problem, self.options, self.options.steps
        settings = stage_settings(
            problem, self.starts, 1 if options.is_recursive else steps, options.solver
        )
        self.setting = with_quadratic(settings[steps], problem, options.quadratic)
        # With more curvature than the Riccati quadratic, what is left may not be convex.
        spare = settings[steps].quadratic.matrix * (1 + 1e-6) - self.setting.quadratic.matrix
        self.has_tangents = self.is_convex and is_semidefinite(spare)
        self.head = Head(problem, 0, steps, options.solver)
        self.recursion_labels, self.gap_is_close = 0, False
        samples = Samples.empty(self.head.size)
        if options.is_recursive:
            jobs, samples = self._recur(settings)
        else:
            solver = self.head.solver_for(fit_tangents(settings[steps], samples))
            leaves = self.head.plan(solver, self.starts.draw(self.rng, 32)).leaves[:, -1]
            self.landings = leaves[np.isfinite(leaves).all(axis=1)]
            trials = np.vstack([self.landings[:12], self._spread(4)])
            jobs = tree_jobs(problem, steps, trials, options.solver)
        is_split = options.surrogate != "cuts" or not self.has_tangents
        self.labeller = Labeller(
            self.setting, jobs, self.workers, 1.0 if is_split or jobs[0].size < _SMALL_JOB else 0.1
        )
        self.labeller.samples = (
            samples if options.start_from is None else samples + options.start_from._samples
        )
        self.full_tree: tuple[Job, ...] = ()
        is_watched = options.sampling is None and not options.is_recursive
        if problem.node_count <= LARGEST_REFERENCE and (options.validation or is_watched):
            self.full_tree = tree_jobs(
                problem, 0, self.starts.draw(self.monitor_rng, 8), options.solver
            )
        monitored = _MONITORED if jobs[0].program is not None else _MONITORED // 3
        self.monitor = (
            self._reference(self.monitor_rng, monitored)
            if is_watched or not self.has_tangents
            else None
        )

    def _recur(self, settings: list[Setting]) -> tuple[tuple[Job, Job], Samples]:
        options, recursion = self.options, Recursion(self.problem, settings, self.starts, self.rng)
        # An LP has finitely many pieces, so its gap can close for good.
        default = 1e-8 if self.problem.problem_class == "LP" else 5e-3
        budget = options.budget or self.problem.horizon * (25_000 if recursion.is_fast else 1_500)
        self.bar.set_description("Recursion")
        self.bar.reset(budget)
        tolerance = default if options.tolerance is None else options.tolerance
        self.bounds, self.gap_is_close = recursion.run(tolerance, budget, self.bar.update)
        self.recursion_labels = recursion.spent
        self.landings = recursion.samples[options.steps].points
        return recursion.jobs(options.steps), recursion.samples[options.steps]

    def _spread(self, count: int) -> np.ndarray:
        return spread_over(self.head, self.starts, self.landings, self.rng, count)

    def _reference(self, rng: np.random.Generator, count: int) -> Reference | None:
        if not self.full_tree or not count:
            return None
        starts = self.starts.draw(rng, count)
        with self.workers.uncounted():
            rows = self.workers.run(self.full_tree[0], starts)
        return Reference.of(self.problem, starts, rows)

    def _budget(self) -> int:
        options, job = self.options, self.labeller.cost_job
        if options.budget is not None:
            return min(options.budget, 4000) if options.is_recursive else options.budget
        if not self.has_tangents or options.surrogate == "interpolation":
            return 400  # each fit is a QP over all the samples
        if isinstance(options.surrogate, Network):
            most = int(np.clip(1000 * self.head.size, 2000, 16_000))
            return int(np.clip(4 * _WORK / job.size, 400, most if self.head.is_fast else 2000))
        return int(np.clip(_WORK / job.size, 400, 5000 if self.head.is_fast else 800))

    def _sample_and_fit(self) -> tuple[CostToGo, bool]:
        """The result, and whether its error is within the tolerance."""
        options, labeller = self.options, self.labeller
        if options.sampling is not None:
            points = self._given_points()
            self.bar.reset(len(points))
            labeller.label(points)
            return self._fit(), False
        default = _TOLERANCE if self.has_tangents else _FITTED_TOLERANCE
        tolerance = (
            default if options.tolerance is None or options.is_recursive else options.tolerance
        )
        budget = self._budget()
        self.bar.reset(budget)
        sampler = AdaptiveSampler(self.head, self.starts, labeller, self._quick_fit, self.rng)
        # The default tolerance can be met by luck, before rare limits have been seen.
        least = 150 if options.tolerance is not None or not self.has_tangents else 500
        if options.surrogate == "cuts" and self.has_tangents:
            is_close = sampler.run(self.monitor, tolerance, budget, least)
            error = self._error(self._fit())
            if not is_close and _ROUGH < error < np.inf and self._add_cheap_labels():
                is_close = sampler.run(
                    self.monitor, tolerance, labeller.spent + _CHEAP_LABELS, least
                )
                error = self._error(self._fit())
            # Pruning may add a fraction of the error that is there anyway.
            allowed = (
                tolerance / 2
                if is_close
                else np.clip(np.nan_to_num(error, posinf=0) / 2, 1e-5, 2e-3)
            )
            return sampler.prune(self._fit(), allowed), is_close
        # Cuts guide the first part of the sampling, but it is the fit that must meet the tolerance.
        is_network = isinstance(options.surrogate, Network)
        sampler.run(self.monitor, tolerance, -(-budget // 3) if is_network else budget, least)
        learned = self._fit(effort=0.3)
        if self._error(learned) > tolerance and labeller.spent < budget:
            self.bar.set_description("Labelling")
            sampler.follow(learned, budget - labeller.spent)
            learned = self._fit(guide=learned)
        return learned, self._error(learned) <= tolerance

    def _add_cheap_labels(self) -> bool:
        """Switch to labels from the recursion, if the options are open and it suits the problem.

        They cost a thousandth as much, and are bounds too. With many states they are too loose.
        """
        options, problem = self.options, self.problem
        if options.method != "auto" or options.budget or options.solver or self.head.size > 6:
            return False
        if (
            not self.head.is_fast
            or problem._convexity(0).offenders
            or problem._convexity(1).offenders
        ):
            return False
        recursion = Recursion(
            problem, stage_settings(problem, self.starts, 1), self.starts, self.rng
        )
        if not recursion.is_fast:
            return False
        try:
            recursion.run(1e-3, 4000 * problem.horizon, lambda count: None)
        except InfeasibleError:
            return False
        self.labeller.cost_job, self.labeller.violation_job = recursion.jobs(options.steps)
        self.bar.total += _CHEAP_LABELS
        self.method = "tree and recursive"
        return True

    def _given_points(self) -> np.ndarray:
        sampling, states = self.options.sampling, len(self.problem.state_names)
        if not isinstance(sampling, Grid):
            if isinstance(sampling, str):
                raise ModelError(
                    f"sampling must be None, a Grid or an array of points, not {sampling!r}."
                )
            return checked(
                sampling,
                f"sampling (one column for each of {self.setting.names})",
                None,
                self.head.size,
            )
        spread = self._spread(256)
        lower, upper = spread.min(axis=0), spread.max(axis=0)
        lower[:states], upper[:states] = self.starts.lower[:states], self.starts.upper[:states]
        return sampling.over(lower, upper, states)

    def _quick_fit(self, samples: Samples) -> CostToGo:
        if self.has_tangents:
            # As a guide for a network's sampling, more cuts would cost more time than they save.
            guide = samples if self.options.surrogate == "cuts" else samples[:_GUIDING_CUTS]
            return fit_tangents(self.setting, guide, feasibility=False)
        return fitting.fit_nonconvex(self.setting, samples[-400:])

    def _fit(self, effort: float = 1.0, guide: CostToGo | None = None) -> CostToGo:
        """``effort`` shortens a network's training. ``guide`` is an earlier, rougher fit."""
        self.bar.set_description("Fitting")
        self._check_labels()
        setting, samples, surrogate = self.setting, self.labeller.samples, self.options.surrogate
        if surrogate == "interpolation":
            return fitting.fit_interpolation(setting, samples)
        if self.has_tangents and surrogate == "cuts":
            return fit_tangents(setting, samples)
        if not self.has_tangents:
            about = samples.solved.points[samples.solved.costs.argmin()]
            shares = (
                (1.0,) if self.is_convex else (1.0, 0.7, 0.4)
            )  # a user's own quadratic stays whole
            settings = [fitting.with_share_of_quadratic(setting, share, about) for share in shares]
            own = samples if surrogate == "cuts" else samples[-400:]
            best = min((fitting.fit_nonconvex(s, own) for s in settings), key=self._error)
            if surrogate == "cuts":
                return best
            setting = dataclasses.replace(setting, quadratic=best.quadratic)
        assert isinstance(surrogate, Network)
        if surrogate.iterations is None and surrogate.optimiser == "adam":
            steps = effort * np.clip(3 * len(samples), 10_000, 30_000)
            surrogate = dataclasses.replace(surrogate, iterations=int(steps))
        unknown, solved = np.full(len(self.starts.own), np.nan), samples.solved
        origins = np.array([self.labeller.origins.get(p.tobytes(), unknown) for p in solved.points])
        sensitivity = None
        if self.has_tangents and surrogate.gradients:
            trials = self.starts.draw(self.rng, 200)
            sensitivity = move_sensitivity(
                self.head, guide or self._quick_fit(samples), solved, origins, trials
            )
        calm = calm_region(setting, solved, self.labeller.cost_job.program)
        return fitting.fit_icnn(
            setting, samples, surrogate, sensitivity, calm, self.is_convex, self.rng
        )

    def _error(self, learned: CostToGo) -> float:
        if self.monitor is None:
            return np.inf
        return self.monitor.mean_error(
            self.head.plan(self.head.solver_for(learned), self.monitor.starts)
        )

    def _check_labels(self) -> None:
        labeller = self.labeller
        if len(labeller.samples.solved):
            return
        if len(labeller.samples):
            raise InfeasibleError(
                f"The tail's hard constraints hold at none of {labeller.spent} sampled states. "
                "Solve tree_model(problem) to see which conflict, or give Problem a penalty."
            )
        raise SolveError(
            f"The tail could be solved at none of {labeller.spent} sampled states. Solve "
            "Controller(tree_model(problem)) at a state in the region to see why."
        )

    def _validate(self, learned: CostToGo) -> Validation | None:
        reference, head = self._reference(self.validation_rng, self.options.validation), self.head
        if reference is None:
            return None if self.bounds is None else Validation(0, bound_gap=self.bounds.gap)
        plans = head.plan(head.solver_for(learned), reference.starts)
        leaves = np.nan_to_num(plans.leaves)
        predicted = (
            plans.violations
            + learned._feasibility(leaves.reshape(-1, head.size)).reshape(leaves.shape[:2])
            @ head.weights
        )
        bounds = plans.costs if learned.is_lower_bound else None
        if bounds is None and self.has_tangents:
            bounds = head.plan(
                head.solver_for(self._quick_fit(learned._samples)), reference.starts
            ).costs
        is_admitted = ~reference.is_feasible & (predicted <= self.problem._tolerance())
        # The full tree may pay for a small violation that it could avoid. That state is feasible.
        with self.workers.uncounted():
            least = self.workers.run(self.full_tree[1], reference.starts[is_admitted])[:, 0]
        return reference.record(plans, int(np.sum(least > self.problem._tolerance())), bounds)

    def _describe(self, learned: CostToGo, is_close: bool) -> None:
        options, labeller = self.options, self.labeller
        learned._samples = samples = labeller.samples
        earlier = Training() if options.start_from is None else options.start_from.training
        is_close = self.gap_is_close if options.is_recursive else is_close
        is_fixed = options.sampling is not None and not options.is_recursive
        learned.training = Training(
            method=self.method,
            stopped_by=None if is_fixed else "tolerance" if is_close else "budget",
            labels=earlier.labels + self.recursion_labels + labeller.spent,
            failed_labels=earlier.failed_labels + labeller.failed,
            seed=options.seed,
            nonconvexity=None if self.is_convex else fitting.nonconvexity(samples),
            fingerprint=fingerprint(self.problem, options.steps),
        )
        learned.bounds = self.bounds
        learned.region = samples.points.min(axis=0), samples.points.max(axis=0)
        learned._start_region = self.starts.covered
        if labeller.failed > 0.1 * labeller.spent:
            warnings.warn(
                f"The solver failed at {labeller.failed} of {labeller.spent} sampled states, which "
                "are left out. Narrow the region to where the model can be solved.",
                ModelWarning,
                stacklevel=4,
            )
