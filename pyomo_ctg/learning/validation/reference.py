"""The full tree's answers at some states, and a controller's errors against them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ctg.learning.defaults import LARGEST_REFERENCE, MOST_VARIABLES
from pyomo_ctg.learning.lookahead import Plans
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.learning.queries import Answers
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.surrogates.record import Validation
from pyomo_ctg.tolerances import NEGLIGIBLE

_SMALL_COST = 1e-3  # of the mean cost: a gap is relative to no less, or it would explode near zero
_LEAST_FOR_A_SPREAD = 30  # states; errors are skewed, so fewer say little of their variance


def has_reference(problem: StagedModel) -> bool:
    """A cycle has no full tree."""
    return problem.repeat is None and is_small(problem, 0, LARGEST_REFERENCE)


def is_small(problem: StagedModel, start: int, nodes: int) -> bool:
    """Whether the tree from a stage on is within so many nodes, and can be solved in seconds."""
    stages = start, problem.horizon
    return (
        problem.count_nodes(*stages) <= nodes and problem.count_variables(*stages) <= MOST_VARIABLES
    )


@dataclass(frozen=True)
class Reference:
    """The full tree's answers at some starts. Its cost is infinite or NaN where it has none."""

    starts: np.ndarray
    costs: np.ndarray
    moves: np.ndarray
    is_feasible: np.ndarray  # no limit is broken, soft or hard
    ranges: np.ndarray
    least_cost: float = NEGLIGIBLE  # below which a cost is rounding

    @property
    def small_cost(self) -> float:
        return _SMALL_COST * (known_mean(np.abs(self.costs)) or 0.0) + self.least_cost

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

    def measured_as(self, other: Reference) -> Reference:
        return replace(self, ranges=other.ranges, least_cost=other.small_cost)

    def errors(self, plans: Plans | Answers) -> np.ndarray:
        """NaN where the full tree has no move. Without inputs, the relative error in the cost."""
        if self.moves.shape[1]:
            errors = move_errors(plans.moves, self.moves, self.ranges)
        else:
            errors = self.gaps(plans.costs)
        return np.where(np.isfinite(self.costs), np.nan_to_num(errors, nan=1.0), np.nan)

    def gaps(self, costs: np.ndarray) -> np.ndarray:
        exact = np.where(np.isfinite(self.costs), self.costs, np.nan)
        return np.abs(exact - costs) / np.maximum(np.abs(exact), self.small_cost)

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
        return known_mean(own), float(np.median(own)) if len(own) else None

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
            infeasible_mean_error=known_mean(errors[is_infeasible]),
            wrongly_admitted=wrongly_admitted,
            failures=int(np.sum(np.isfinite(self.costs) & np.isnan(plans.costs))),
            bound_gap=None if bounds is None else known_mean(self.gaps(bounds.costs)),
        )


def known_mean(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None
