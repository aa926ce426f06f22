"""The cuts of one stage, without those that others have overtaken."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.fit.tangents import cover
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples

_MOST_POINTS = 10_000  # the latest ones count


@dataclass(frozen=True)
class CutPool:
    """A cut stays while it is the highest at one of the points where a cut was made.

    That is the first level of dominance of de Matos, Philpott and Finardi (2015).
    """

    prior: TailPrior
    solved: Samples
    refused: Samples  # where the hard constraints cannot hold
    points: np.ndarray
    heights: np.ndarray  # of the highest cut at each
    owners: np.ndarray  # and which one that is

    @classmethod
    def empty(cls, prior: TailPrior) -> CutPool:
        nothing = Samples.empty(prior.size)
        return cls(prior, nothing, nothing, nothing.points, np.zeros(0), np.zeros(0, int))

    @property
    def samples(self) -> Samples:
        return self.solved + self.refused if len(self.refused) else self.solved

    def _cuts(self, samples: Samples) -> Cuts:
        return Cuts.tangents(samples.points, *self.prior.remainders(samples))

    def plus(self, fresh: Samples) -> CutPool:
        refused, fresh = self.refused + fresh[np.isinf(fresh.costs)], fresh.solved
        if not len(fresh):
            return dataclasses.replace(self, refused=refused)
        solved, count = self.solved + fresh, len(self.solved)
        cuts = self._cuts(solved)
        best = count + cuts[count:].highest(self.points)
        heights = cuts.values(best, self.points)
        owners = np.where(heights > self.heights, best, self.owners)
        owners = np.append(owners, cuts.highest(fresh.points))[-_MOST_POINTS:]
        points = np.vstack([self.points, fresh.points])[-_MOST_POINTS:]
        is_kept = np.bincount(owners, minlength=len(solved)) > 0
        renumbered, heights = np.cumsum(is_kept)[owners] - 1, cuts.values(owners, points)
        return CutPool(self.prior, solved[is_kept], refused, points, heights, renumbered)

    def replaced_by(self, fresh: Samples, slack: float) -> CutPool:
        """With as few of the fresh cuts as come within ``slack`` of them all, and no earlier one.

        It keeps all of their points, at which the next sweep makes its cuts.
        """
        solved, refused = fresh.solved, self.refused + fresh[np.isinf(fresh.costs)]
        if len(solved):
            solved = solved[cover(self._cuts(solved), solved.points, np.full(len(solved), slack))]
        return dataclasses.replace(
            self, solved=solved, refused=refused, points=fresh.solved.points[-_MOST_POINTS:]
        )

    def raised(self, shift: float) -> CutPool:
        solved = dataclasses.replace(self.solved, costs=self.solved.costs + shift)
        return dataclasses.replace(self, solved=solved, heights=self.heights + shift)
