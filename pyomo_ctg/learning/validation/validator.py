"""Measure a fit against the full tree, while it is learned and when it is done."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.lookahead import Lookahead, Plans
from pyomo_ctg.learning.oracles.multistart import Multistart
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Answers
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.learning.validation.loops import resting_states, run_loops
from pyomo_ctg.learning.validation.reference import Reference, has_reference, known_mean
from pyomo_ctg.learning.validation.search import worst_state
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import ClosedLoops, Validation
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_TRIALS = 8  # starts that show which limits of the full tree are within reach
_WORTH_SCREENING = 100_000  # variables; the trials on a larger tree cost more than they save
_MONITORED, _MONITORED_IF_SLOW = 40, 13  # states at which sampling is compared with the full tree
_FOR_THE_STATES = 0.4  # of the time that is left
_COSTED = 40  # states at which the full tree is solved a second time, with our move
_COSTLY = 120_000  # in ParametricSolver.work: a larger tree is solved at fewer states
_LEAST_SHARE = 0.25  # of the usual number

_FOR_A_BOUND = 459  # feasible states: the least with 0.99**n <= 0.01
_BOUND_WORK = 2.6e7  # states times ParametricSolver.work: half a minute on one core
_FEW_VALIDATED, _MOST_VALIDATED = 100, 1500  # states, feasible or not
_SEARCHED, _ALONG_LOOPS = 0.6, 0.2  # further solves of the full tree, for each feasible state
_LOOPS, _LOOPS_PER_STATE, _LOOP_STEPS = 400, 4, 40
_RESTING_LOOPS, _RESTING_STEPS = 4, 300
_LOOP_WORK = 2e6  # the steps of all loops times ParametricSolver.work


class Validator:
    """Holds the full tree, if it can be solved, and its moves at a few monitored states."""

    def __init__(
        self,
        lookahead: Lookahead,
        starts: Starts,
        workers: Workers,
        rng: np.random.Generator,
        *,
        is_monitoring: bool,
    ) -> None:
        self.lookahead, self.starts, self.workers, self.rng = lookahead, starts, workers, rng
        self._monitored = 0
        if is_monitoring and has_reference(lookahead.problem):
            is_slow = self._specs.cost.program is None
            self._monitored = self.affordable(_MONITORED_IF_SLOW if is_slow else _MONITORED)

    @functools.cached_property
    def monitor(self) -> Reference | None:
        return self.reference(self.rng, self._monitored)

    @functools.cached_property
    def _specs(self) -> TailSpecs:
        return self._specs_of(self.lookahead.problem, "", self.starts.draw(self.rng, _TRIALS))

    def _specs_of(self, problem: StagedModel, name: str, points: np.ndarray) -> TailSpecs:
        is_screened = problem.count_variables(0, problem.horizon) <= _WORTH_SCREENING
        return tree_specs(problem, 0, points[: _TRIALS * is_screened], self.lookahead.solver, name)

    @functools.cached_property
    def _tree(self) -> Multistart:
        return Multistart(self._specs.cost, self.workers, self.lookahead.problem.penalty or 0.0)

    def affordable(self, usual: int) -> int:
        """The usual number of states, or fewer where a solve of the full tree takes seconds."""
        if not (usual and has_reference(self.lookahead.problem)):
            return 0
        return math.ceil(usual * np.clip(_COSTLY / self._specs.cost.work, _LEAST_SHARE, 1))

    def reference(self, rng: np.random.Generator, count: int) -> Reference | None:
        """The full tree at so many fresh starts."""
        if not (count and has_reference(self.lookahead.problem)):
            return None
        return Reference.of(self.lookahead.problem, *self._in_time(self.starts.draw(rng, count)))

    def _at(self, starts: np.ndarray) -> Reference:
        return Reference.of(self.lookahead.problem, starts, self._answers(starts))

    def _answers(self, starts: np.ndarray) -> Answers:
        answers = self._tree.run(starts)
        if self.lookahead.problem.risk.is_neutral:
            return answers
        # A branch that bears no weight may break a limit needlessly.
        least = self._tree.run_nearby(self._specs.violation, starts).costs
        return dataclasses.replace(answers, violations=np.fmin(answers.violations, least))

    def _in_time(self, starts: np.ndarray) -> tuple[np.ndarray, Answers]:
        """As many of the starts as there is time for, with their answers."""
        with clock.share(_FOR_THE_STATES):
            first, *rest = (self._answers(starts[own]) for own in clock.waves(len(starts), _TRIALS))
        answers = sum(rest, first)
        return starts[: len(answers)], answers

    def _for_a_bound(self, rng: np.random.Generator) -> Reference | None:
        """Fresh starts until enough of them are feasible, or a few if that is too costly."""
        if not has_reference(problem := self.lookahead.problem):
            return None
        most = min(int(_BOUND_WORK / self._specs.cost.work), _MOST_VALIDATED)
        if most < _FOR_A_BOUND:
            return self.reference(rng, self.affordable(_FEW_VALIDATED))
        starts, answers = self._in_time(self.starts.draw(rng, _FOR_A_BOUND))
        most = most if len(starts) == _FOR_A_BOUND else 0
        while True:
            found = Reference.of(problem, starts, answers)
            feasible = int(found.is_feasible.sum())
            if not 0 < feasible < _FOR_A_BOUND or len(starts) >= most:
                return found
            wanted = math.ceil(len(starts) * _FOR_A_BOUND / feasible)
            count = min(wanted, most) - len(starts)
            more, theirs = self._in_time(self.starts.draw(rng, count))
            most = most if len(more) == count else 0
            starts, answers = np.vstack([starts, more]), answers + theirs

    def error(
        self,
        learned: Approximation,
        reference: Reference | None = None,
        standard_errors: float = 0.0,
    ) -> float:
        """The mean, by default at the monitored states. It is infinity if there are none."""
        if (reference := reference or self.monitor) is None:
            return np.inf
        return reference.mean_error(self._plans(learned, reference), standard_errors)

    def _plans(self, learned: Approximation, reference: Reference) -> Plans:
        return self.lookahead.plan_with(learned, reference.starts)

    def validate(
        self,
        learned: Approximation,
        bound: Approximation | None,
        rng: np.random.Generator,
        count: int | None,
    ) -> Validation | None:
        """The record at ``count`` fresh states. ``bound`` is the cuts of the same samples."""
        reference = self._for_a_bound(rng) if count is None else self.reference(rng, count)
        if reference is None:
            return None
        lookahead, solver = self.lookahead, self.lookahead.solver_for(learned)
        plans, tolerance = lookahead.plan(solver, reference.starts), lookahead.problem.tolerance()
        leaves = np.nan_to_num(plans.leaves)
        predicted = lookahead.readout.violation(plans.violations, leaves, learned.feasibility)
        admitted = reference.starts[~reference.is_feasible & (predicted <= tolerance)]
        # The full tree may pay for a small violation that it could avoid. That state is feasible.
        least = self._tree.run_nearby(self._specs.violation, admitted).costs
        bounds = (
            None if bound is None else plans if bound is learned else self._plans(bound, reference)
        )
        record = reference.record(plans, int(np.sum(least > tolerance)), bounds)
        if not record.feasible_states or clock.is_late():
            return record
        record = self._compared(record, learned, plans, reference)
        if clock.is_late():
            return record
        errors_at = functools.partial(self._errors, solver, reference)
        solves = min(int(reference.is_feasible.sum()), _FOR_A_BOUND)
        state, error = worst_state(
            functools.partial(errors_at, only_feasible=True),
            (reference.starts, np.where(reference.is_feasible, reference.errors(plans), np.nan)),
            self.starts,
            math.ceil(_SEARCHED * solves),
            rng,
        )
        return dataclasses.replace(
            record,
            worst_error=error,
            worst_state=tuple(state.tolist()),
            closed_loop=self._closed_loops(solver, reference, solves, rng),
        )

    def _errors(
        self,
        solver: ParametricSolver,
        scale: Reference,
        starts: np.ndarray,
        *,
        only_feasible: bool = False,
    ) -> np.ndarray:
        """In the ranges of ``scale``, since a few starts show little of an unbounded input's."""
        if not len(starts):
            return np.zeros(0)
        reference = self._at(starts).measured_as(scale)
        errors = reference.errors(self.lookahead.plan(solver, starts))
        return np.where(reference.is_feasible | (not only_feasible), errors, np.nan)

    def _closed_loops(
        self, solver: ParametricSolver, reference: Reference, solves: int, rng: np.random.Generator
    ) -> ClosedLoops | None:
        """From the feasible starts. None if a step is too slow for that."""
        lookahead, states = self.lookahead, len(self.lookahead.problem.state_names)
        affordable = _LOOP_WORK / solver.work
        if affordable < _RESTING_LOOPS * _RESTING_STEPS or clock.is_late():
            return None
        count = min(_LOOPS, _LOOPS_PER_STATE * solves, int(affordable / _LOOP_STEPS))
        feasible = reference.starts[reference.is_feasible]
        region = self.starts.lower[:states], self.starts.upper[:states]
        starts = np.resize(feasible, (count, feasible.shape[1]))
        loops = run_loops(lookahead, solver, starts, _LOOP_STEPS, region, rng)
        visited = rng.permutation(loops.visited())[: math.ceil(_ALONG_LOOPS * solves)]
        origins = np.vstack([self.starts.own, feasible])[:_RESTING_LOOPS]
        resting = resting_states(lookahead, solver, origins, _RESTING_STEPS, region)
        along, at_rest = (self._errors(solver, reference, own) for own in (visited, resting))
        lower, upper = loops.holding_region()
        return ClosedLoops(
            loops=count,
            leaving=int(loops.is_leaving.sum()),
            lost=int(loops.is_lost.sum()),
            region=(tuple(lower.tolist()), tuple(upper.tolist())),
            mean_error=known_mean(along),
            max_error=_known_max(along),
            resting_error=_known_max(at_rest),
        )

    def _compared(
        self, record: Validation, learned: Approximation, plans: Plans, reference: Reference
    ) -> Validation:
        """With the errors of the two controllers that need no learning, and the cost of ours."""
        problem, starts = self.lookahead.problem, reference.starts
        rival = self._solve(problem.nominal(), "nominal ", starts)
        nominal = reference.typical_errors(rival)
        is_closer = nominal[0] is not None and nominal[0] < (record.mean_error or 0.0)
        alone = self._plans(Approximation.quadratic_alone(learned.quadratic), reference)
        quadratic = reference.typical_errors(alone)
        return dataclasses.replace(
            record,
            cost_lost=self._cost_lost(plans, reference),
            nominal_cost_lost=self._cost_lost(rival, reference) if is_closer else None,
            nominal_error=nominal[0],
            nominal_median_error=nominal[1],
            quadratic_error=quadratic[0],
            quadratic_median_error=quadratic[1],
        )

    def _cost_lost(self, plans: Plans | Answers, reference: Reference) -> float | None:
        """Over states at which the tree can go on from that move. The others count as failures."""
        chosen = np.flatnonzero(reference.is_feasible & np.isfinite(plans.costs))
        chosen = chosen[: self.affordable(_COSTED)]
        if not (len(chosen) and plans.moves.shape[1]):
            return None
        exact, differs = reference.costs[chosen], reference.errors(plans)[chosen] > SOLVER_ACCURACY
        ours, points = exact.copy(), np.hstack([reference.starts, plans.moves])[chosen[differs]]
        if len(points):
            ours[differs] = self._solve(
                self.lookahead.problem.with_given_move(), "given move: ", points
            ).costs
        lost, size = known_mean(ours - exact), np.abs(exact).mean()
        return None if lost is None else float(lost / max(size, reference.least_cost))

    def _solve(self, problem: StagedModel, name: str, points: np.ndarray) -> Answers:
        spec = self._specs_of(problem, name, points).cost
        return Multistart(spec, self.workers, problem.penalty or 0.0).run(points)


def _known_max(values: np.ndarray) -> float | None:
    return max(values[np.isfinite(values)].tolist(), default=None)
