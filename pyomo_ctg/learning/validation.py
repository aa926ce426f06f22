"""Compare a one-step controller with the full tree."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.defaults import LARGEST_REFERENCE
from pyomo_ctg.learning.lookahead import Lookahead, Plans
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.oracles.multistart import Multistart
from pyomo_ctg.learning.oracles.spec import TailSpecs
from pyomo_ctg.learning.oracles.tree import tree_specs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Answers
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import fits
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Validation
from pyomo_ctg.tolerances import NEGLIGIBLE, SOLVER_ACCURACY

_SMALL_COST = 1e-3  # of the mean cost: a gap is relative to no less, or it would explode near zero
_TRIALS = 8  # starts that show which limits of the full tree are within reach
_WORTH_SCREENING = 100_000  # variables; the trials on a larger tree cost more than they save
_MONITORED, _MONITORED_IF_SLOW = 40, 13  # states at which sampling is compared with the full tree
_VALIDATED = 100  # states
_COSTED = 40  # of those, at which the full tree is solved a second time, with our move
_COSTLY = 120_000  # in ParametricSolver.work: a larger tree is solved at fewer states
_LEAST_FOR_A_SPREAD = 30  # states; errors are skewed, so fewer say little of their variance
_LEAST_SHARE = 0.25  # of the usual number


def has_reference(problem: StagedModel) -> bool:
    return fits(problem, 0, problem.horizon, LARGEST_REFERENCE)


@dataclass(frozen=True)
class Reference:
    """The full tree's answers at some starts. Its cost is infinite or NaN where it has none."""

    starts: np.ndarray
    costs: np.ndarray
    moves: np.ndarray
    is_feasible: np.ndarray  # no limit is broken, soft or hard
    ranges: np.ndarray
    least_cost: float = NEGLIGIBLE  # below which a cost is rounding

    @classmethod
    def of(cls, problem: StagedModel, starts: np.ndarray, answers: Answers) -> Reference:
        costs, moves = answers.costs, answers.moves
        is_feasible = np.isfinite(costs) & (answers.violations <= problem.tolerance())
        return cls(
            starts,
            costs,
            moves,
            is_feasible,
            move_ranges(problem, moves),
            NEGLIGIBLE * problem.units.cost,
        )

    def errors(self, plans: Plans | Answers) -> np.ndarray:
        """NaN where the full tree has no move. Without inputs, the relative error in the cost."""
        if self.moves.shape[1]:
            errors = move_errors(plans.moves, self.moves, self.ranges)
        else:
            errors = self.gaps(plans.costs)
        return np.where(np.isfinite(self.costs), np.nan_to_num(errors, nan=1.0), np.nan)

    def gaps(self, costs: np.ndarray) -> np.ndarray:
        exact = np.where(np.isfinite(self.costs), self.costs, np.nan)
        sizes = np.abs(exact)
        return np.abs(exact - costs) / np.maximum(
            sizes, _SMALL_COST * (_mean(sizes) or 0.0) + self.least_cost
        )

    def mean_error(self, plans: Plans, standard_errors: float = 0.0) -> float:
        """Over all starts, plus so many standard errors of that mean.

        A start that is wrongly admitted past a hard limit counts as a whole range.
        """
        errors = self.errors(plans)
        errors[np.isinf(self.costs) & np.isfinite(plans.costs)] = 1.0
        known = errors[np.isfinite(errors)]
        if standard_errors and len(known) < _LEAST_FOR_A_SPREAD:
            return np.inf
        if not len(known):
            return 0.0
        return float(known.mean() + standard_errors * known.std() / math.sqrt(len(known)))

    def typical_errors(self, plans: Plans | Answers) -> tuple[float | None, float | None]:
        """The mean and the median at the feasible starts."""
        own = self.errors(plans)[self.is_feasible]
        return _mean(own), float(np.median(own)) if len(own) else None

    def record(self, plans: Plans, wrongly_admitted: int, bounds: Plans | None) -> Validation:
        errors, (mean, median) = self.errors(plans), self.typical_errors(plans)
        own = errors[self.is_feasible]
        is_infeasible = ~self.is_feasible & ~np.isnan(self.costs)
        return Validation(
            states=len(self.starts),
            feasible_states=len(own),
            mean_error=mean,
            median_error=median,
            p95_error=float(np.percentile(own, 95)) if len(own) else None,
            max_error=float(own.max()) if len(own) else None,
            infeasible_mean_error=_mean(errors[is_infeasible]),
            wrongly_admitted=wrongly_admitted,
            failures=int(np.sum(np.isfinite(self.costs) & np.isnan(plans.costs))),
            bound_gap=None if bounds is None else _mean(self.gaps(bounds.costs)),
        )


def _mean(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None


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
    def _search(self) -> Multistart:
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
        search, starts = self._search, self.starts.draw(rng, count)
        return Reference.of(self.lookahead.problem, starts, search.run(starts))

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
        count = self.affordable(_VALIDATED) if count is None else count
        reference, lookahead = self.reference(rng, count), self.lookahead
        if reference is None:
            return None
        plans, tolerance = self._plans(learned, reference), lookahead.problem.tolerance()
        leaves = np.nan_to_num(plans.leaves)
        predicted = lookahead.readout.violation(plans.violations, leaves, learned.feasibility)
        admitted = reference.starts[~reference.is_feasible & (predicted <= tolerance)]
        # The full tree may pay for a small violation that it could avoid. That state is feasible.
        least = self._search.run_nearby(self._specs.violation, admitted).costs
        bounds = (
            None if bound is None else plans if bound is learned else self._plans(bound, reference)
        )
        record = reference.record(plans, int(np.sum(least > tolerance)), bounds)
        return (
            self._compared(record, learned, plans, reference) if record.feasible_states else record
        )

    def _compared(
        self, record: Validation, learned: Approximation, plans: Plans, reference: Reference
    ) -> Validation:
        """With the errors of the two controllers that need no learning, and the cost of ours."""
        problem, starts = self.lookahead.problem, reference.starts
        nominal = reference.typical_errors(self._solve(problem.nominal(), "nominal ", starts))
        alone = self._plans(Approximation.quadratic_alone(learned.quadratic), reference)
        quadratic = reference.typical_errors(alone)
        return dataclasses.replace(
            record,
            cost_lost=self._cost_lost(plans, reference),
            nominal_error=nominal[0],
            nominal_median_error=nominal[1],
            quadratic_error=quadratic[0],
            quadratic_median_error=quadratic[1],
        )

    def _cost_lost(self, plans: Plans, reference: Reference) -> float | None:
        """Over states at which the tree can go on from our move. The others count as failures."""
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
        lost, size = _mean(ours - exact), np.abs(exact).mean()
        return None if lost is None else float(lost / max(size, reference.least_cost))

    def _solve(self, problem: StagedModel, name: str, points: np.ndarray) -> Answers:
        spec = self._specs_of(problem, name, points).cost
        return Multistart(spec, self.workers, problem.penalty or 0.0).run(points)
