"""Labels from a local solver: start each from its neighbour, and check those that stand out.

A local solver may call a point optimal that is far from the best, as on a plateau where a flow has
run off. Such a label costs more than its neighbours, by more than the slope at either end explains.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Answers, Queries
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_FIRST_WAVE = 8  # each later one is as large as all before it
_NEIGHBOURS = 6  # with which a label is compared
_RETRIES = 2  # from neighbours; one more is from the solver's own start
# Costs that the slopes leave unexplained, as multiples of the usual spread of the costs.
_SUSPECT, _OUTLIER = 0.02, 3.0
_MOST_KEPT = 40_000_000  # numbers in the restarts that are kept


class Multistart:
    """Solves in waves of fixed sizes, so that the results are the same on any workers.

    A spec without restarts is convex or has no gradients, and is solved as it is.
    """

    def __init__(self, spec: OracleSpec, workers: Workers, penalty: float) -> None:
        self.spec, self.workers, self.penalty = spec, workers, penalty
        self._known: _Optima | None = None

    def run(self, points: np.ndarray, *, counted: bool = False) -> Answers:
        """An answer that is dropped is all NaN, as a failure is."""
        if not self.spec.restart_size or not len(points):
            return self.workers.run(
                self.spec, Queries.at(points, self.spec.restart_size), counted=counted
            )
        answers = Answers.failed(Queries.at(points[:0], self.spec.restart_size), self.spec.moves)
        earlier = self._known or _Optima(points[:0], _compact(answers))
        known = earlier
        while (done := len(answers)) < len(points):
            wave = points[done : done + max(_FIRST_WAVE, len(earlier.points) + done)]
            answers += self.workers.run(self.spec, known.queries(wave), counted=counted)
            known = earlier.joined(points[: len(answers)], answers)
        for attempt in range(_RETRIES + 1 if len(known.points) else 0):
            answers = self._retried(known, points, answers, attempt)
            known = earlier.joined(points, answers)
        dropped = np.flatnonzero(self._is_outlier(known, points, answers))
        nothing = Answers.failed(
            Queries.at(points[dropped], self.spec.restart_size), self.spec.moves
        )
        answers = answers.with_rows(dropped, nothing)
        self._known = earlier.joined(points, answers)
        return answers

    def run_nearby(self, spec: OracleSpec, points: np.ndarray) -> Answers:
        """Another solve on the same variables, started from the nearest of this one's optima."""
        known = self._known
        return self.workers.run(
            spec, known.queries(points) if known else Queries.at(points, spec.restart_size)
        )

    def _retried(
        self, known: _Optima, points: np.ndarray, answers: Answers, attempt: int
    ) -> Answers:
        """Solve suspects from the neighbours that they exceed most, and keep each lower cost."""
        neighbours, excess = known.unexplained(points, answers)
        # Infeasibility has been shown by a solve of its own, and is usually real.
        is_open = ~np.isinf(answers.costs) | (attempt == 0)
        suspects = np.flatnonzero(is_open & (excess.max(axis=1) > _SUSPECT * known.spread()))
        queries = Queries.at(points[suspects], self.spec.restart_size)
        if attempt < min(_RETRIES, neighbours.shape[1]):
            ranks = np.argsort(-excess[suspects], axis=1, kind="stable")[:, attempt]
            queries.restarts[:] = known.answers.restarts[neighbours[suspects, ranks]]
        again, before = self.workers.run(self.spec, queries), answers.costs[suspects]
        is_better = again.costs < np.where(np.isnan(before), np.inf, before)
        return answers.with_rows(suspects[is_better], again[is_better])

    def _is_outlier(self, known: _Optima, points: np.ndarray, answers: Answers) -> np.ndarray:
        """Far above most neighbours still. A broken limit may explain that, and must be learned."""
        if len(known.points) <= _NEIGHBOURS:
            return np.zeros(len(points), bool)
        excess = np.median(known.unexplained(points, answers)[1], axis=1)
        allowed = _OUTLIER * known.spread() + self.penalty * answers.violations
        return np.isfinite(answers.costs) & (excess > allowed)


def _compact(answers: Answers) -> Answers:
    return dataclasses.replace(answers, restarts=answers.restarts.astype(np.float32))


@dataclasses.dataclass(frozen=True)
class _Optima:
    """The points that are solved, from which others start and with which they are compared."""

    points: np.ndarray
    answers: Answers

    def joined(self, points: np.ndarray, answers: Answers) -> _Optima:
        room = max(_MOST_KEPT // answers.restarts.shape[1], _NEIGHBOURS) - len(self.points)
        kept = np.flatnonzero(np.isfinite(answers.costs))[:room]
        return _Optima(
            np.vstack([self.points, points[kept]]), self.answers + _compact(answers[kept])
        )

    def queries(self, points: np.ndarray) -> Queries:
        """Each starts from the nearest optimum."""
        queries = Queries.at(points, self.answers.restarts.shape[1])
        if len(self.points) and len(points):
            queries.restarts[:] = self.answers.restarts[self._neighbours(points, 1)[:, 0]]
        return queries

    def _neighbours(self, points: np.ndarray, count: int) -> np.ndarray:
        widths = np.ptp(np.vstack([self.points, points]), axis=0)
        widths[widths <= SOLVER_ACCURACY * np.abs(self.points).max(axis=0)] = np.inf
        ranks = range(1, min(count, len(self.points)) + 1)
        return KDTree(self.points / widths).query(points / widths, ranks)[1]

    def unexplained(self, points: np.ndarray, answers: Answers) -> tuple[np.ndarray, np.ndarray]:
        """Each answer's neighbours, and how far it is above them beyond what the slopes explain.

        For a convex cost that is never positive. A failure is infinitely far above.
        """
        neighbours = self._neighbours(points, _NEIGHBOURS + 1)
        steps = points[:, None] - self.points[neighbours]
        rises = np.maximum(
            np.sum(steps * answers.gradients[:, None], axis=2),
            np.sum(steps * self.answers.gradients[neighbours], axis=2),
        )
        excess = answers.costs[:, None] - self.answers.costs[neighbours] - rises
        return neighbours, np.where(np.isnan(excess), np.inf, excess)

    def spread(self) -> float:
        low, middle, high = np.percentile(self.answers.costs, (25, 50, 75))
        return high - low + SOLVER_ACCURACY * abs(middle)
