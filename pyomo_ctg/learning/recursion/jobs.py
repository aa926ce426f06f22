"""Several passes as one job, since a stage of an LP is solved too soon to be worth sending.

Each job works on its own copy of the cuts. Its result is a vector, which a checkpoint can keep.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.recursion.paths import Costs, Paths
from pyomo_ctg.learning.recursion.policy import Policy
from pyomo_ctg.surrogates.record import Samples

_EXPLORING = 4  # one path in so many, in passes that measure nothing


@dataclass(frozen=True)
class Job:
    """The first pass also measures the cuts that the job was given."""

    policy: Policy
    paths: Paths
    passes: int
    width: int  # paths in a pass
    tolerance: float
    deadline: float

    def run(self, policy: Policy, rng: np.random.Generator) -> tuple[Costs, dict[int, Samples]]:
        visited, costs = self.paths.measure(policy, max(self.width // 2, 1), rng)
        found, entries = [policy.add_cuts(visited, self.tolerance)], None
        for number in range(1, self.passes):
            if clock.is_late():
                break
            is_exploring = (number * self.width + np.arange(self.width)) % _EXPLORING == 0
            entries = self.paths.settled(policy, is_exploring, rng) if entries is None else entries
            visited, entries = self.paths.visit(policy, entries, is_exploring, rng)
            found.append(policy.add_cuts(visited, self.tolerance))
        return costs, {k: _joined([own[k] for own in found]) for k in found[0]}

    def __call__(self, seed: int) -> np.ndarray:
        policy = self.policy.twin()
        with clock.until(self.deadline):
            if clock.is_late() and policy.spent:
                return np.zeros(1)
            costs, added = self.run(policy, np.random.default_rng(seed))
        records = costs, *(added[stage] for stage in sorted(added))
        tables = [np.column_stack(own.columns()) for own in records]
        parts = (np.append(len(table), table) for table in tables)
        return np.concatenate([[policy.spent - self.policy.spent], *parts])

    def merge(self, result: np.ndarray) -> Costs | None:
        """Add the cuts of a result to the policy that the job was made from."""
        policy, rest = self.policy, result[1:]
        policy.spent += int(result[0])
        if not len(rest):
            return None

        def table(width: int) -> np.ndarray:
            nonlocal rest
            own, rest = np.split(rest[1:], [int(rest[0]) * width])
            return own.reshape(-1, width)

        costs = Costs(*table(4).T)
        for stage in range(1, len(policy.stages)):
            size = policy.pools[stage].prior.size
            points, values, gradients, distances, slopes = np.hsplit(
                table(3 * size + 2), np.cumsum([size, 1, size, 1])
            )
            fresh = Samples(points, values[:, 0], gradients, distances[:, 0], slopes)
            policy.keep(stage, policy.pools[stage].plus(fresh))
        return costs


def _joined(parts: list[Samples]) -> Samples:
    return Samples(*map(np.concatenate, zip(*(own.columns() for own in parts))))
