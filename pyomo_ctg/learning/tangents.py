"""From labelled samples of a convex tail to a cost-to-go of cuts."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.surrogates.cost_to_go import CostToGo, Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples


@dataclass(frozen=True)
class Setting:
    """What is known of a cost-to-go before any sample."""

    names: Sequence[str]
    steps: int
    penalty: float
    quadratic: Quadratic
    floor: float | None  # the cost is at least the quadratic plus this, everywhere
    tolerance: float  # a violation below this is the solver's rounding
    outcomes: Sequence[int]  # the arguments that are uncertain data from an earlier step

    def remainders(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """The cost beyond the quadratic at each sample, and its gradient."""
        points, quadratic = samples.points, self.quadratic
        return samples.costs - quadratic(points), samples.gradients - quadratic.gradient(points)

    def is_calm(self, samples: Samples) -> np.ndarray:
        """Where no inequality of the tail binds, so that the quadratic is the whole cost."""
        if self.floor is None or not len(samples):
            return np.zeros(len(samples), bool)
        noise = 2e-8 * (np.abs(samples.costs) + np.median(np.abs(samples.costs)))
        return self.remainders(samples)[0] - self.floor <= noise

    def cost_to_go(
        self, surrogate: Surrogate, feasibility: Cuts | None, samples: Samples
    ) -> CostToGo:
        made = CostToGo(
            surrogate,
            self.quadratic,
            feasibility,
            penalty=self.penalty,
            names=self.names,
            steps=self.steps,
        )
        made._domain, made._samples = domain_cuts(samples), samples
        return made


def fit_tangents(setting: Setting, samples: Samples, *, feasibility: bool = True) -> CostToGo:
    """One cut per sample, after one flat cut if there is a floor. Each is a true lower bound."""
    solved, size = samples.solved, len(setting.names)
    # Tangents in the calm region differ from the floor by noise alone, which would move the LQR.
    solved = solved[~setting.is_calm(solved)]
    values, gradients = setting.remainders(solved)
    # Slopes that are only rounding would draw warnings from some solvers.
    sizes = np.abs(gradients)
    gradients[sizes < 1e-11 * sizes.max(axis=1, keepdims=True)] = 0.0
    cuts = Cuts.tangents(solved.points, values, gradients)
    least = feasibility_cuts(setting, samples) if feasibility else Cuts.zero(size)
    shares = (
        _penalty_shares(setting, cuts, solved, least) if feasibility else Cuts.zero(size, len(cuts))
    )
    if setting.floor is not None or not len(cuts):
        cuts = Cuts(np.zeros((1, size)), [setting.floor or 0.0]) | cuts
        shares = Cuts.zero(size) | shares
    made = setting.cost_to_go(cuts, least, samples)
    made._absorbed, made._shares, made._is_bound = setting.penalty, shares, True
    return made


def _penalty_shares(setting: Setting, cuts: Cuts, own: Samples, least: Cuts) -> Cuts:
    """The part of each cut that is due to one unit of penalty, for lowering it later.

    That is the feasibility cut at the same sample, unless what would be left overshoots another
    sample, as it can at a kink. Such a cut is all put down to the penalty, which errs low.
    """
    shares, penalty = least[least.highest(own.points)], setting.penalty
    if not penalty or len(least) == 1:
        return shares
    ceilings = setting.remainders(own)[0] - penalty * least(own.points)
    rest = np.column_stack(
        [cuts.slopes - penalty * shares.slopes, cuts.intercepts - penalty * shares.intercepts]
    )
    probes = np.column_stack([own.points, np.ones(len(own))]).T
    margin = 1e-3 * np.abs(own.costs)
    overshoots = np.array([np.any(row @ probes > ceilings + margin) for row in rest])
    floor = ceilings.min() if setting.floor is None else setting.floor
    return Cuts(
        np.where(overshoots[:, None], cuts.slopes / penalty, shares.slopes),
        np.where(overshoots, (cuts.intercepts - floor) / penalty, shares.intercepts),
    )


def with_cuts(cost_to_go: CostToGo, kept: np.ndarray) -> CostToGo:
    """A copy of a result of :func:`fit_tangents` with only some of its cuts."""
    assert isinstance(cost_to_go._surrogate, Cuts) and cost_to_go._shares is not None
    thinner = copy.copy(cost_to_go)
    thinner._surrogate, thinner._shares = cost_to_go._surrogate[kept], cost_to_go._shares[kept]
    return thinner


def feasibility_cuts(setting: Setting, samples: Samples) -> Cuts:
    broken = samples.solved
    broken = broken[broken.violations > setting.tolerance]
    tangents = Cuts.tangents(broken.points, broken.violations, broken.violation_gradients)
    cuts = Cuts.zero(len(setting.names)) | tangents
    slack = setting.tolerance + 1e-4 * broken.violations
    return cuts[cover(cuts, broken.points, slack)]


def domain_cuts(samples: Samples) -> Cuts:
    """Hard limits from the infeasible samples, loosened if they would exclude a feasible one."""
    refused = samples[np.isinf(samples.costs)]
    cuts = Cuts.tangents(refused.points, refused.violations, refused.violation_gradients)
    if not len(cuts):
        return cuts
    norms = np.abs(cuts.slopes) @ _widths(samples)
    usable = norms > 1e-9 * refused.violations  # otherwise nothing at all is feasible
    cuts = Cuts(cuts.slopes[usable] / norms[usable, None], cuts.intercepts[usable] / norms[usable])
    if not len(cuts):
        return cuts
    cuts = cuts[cover(cuts, refused.points, np.full(len(refused), 1e-8))]
    excess = (samples.solved.points @ cuts.slopes.T + cuts.intercepts).max(axis=0, initial=0)
    return Cuts(cuts.slopes, cuts.intercepts - np.where(excess > 1e-5, excess, 0.0))


def _widths(samples: Samples) -> np.ndarray:
    widths = np.ptp(samples.points, axis=0)
    return np.where(widths > 1e-9 * np.abs(samples.points).max(axis=0), widths, 1.0)


def cover(cuts: Cuts, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Mark few cuts, with the first among them, that come within ``slack`` of all at each point."""
    tops, wanted = cuts.highest(points), cuts(points) - slack
    kept = np.arange(len(cuts)) == 0
    short = np.flatnonzero(cuts[kept](points) < wanted)
    while len(short):
        batch = np.unique(tops[short[:: 1 + len(short) // (1 + kept.sum() // 4)]])
        kept[batch] = True
        short = short[(cuts[batch](points[short]) < wanted[short]) & ~kept[tops[short]]]
    return kept
