"""The conditional value at risk, mixed with the mean."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.risk import EXPECTATION, RiskEpigraph, RiskMeasure


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """At each step, the mean of the costliest branches, mixed with the mean of all.

    Pass it to :class:`Problem` as ``risk``. The cost of a branch includes all that follows it.

    Parameters
    ----------
    share
        How much of the probability counts as costly, as 0.1 does for the worst tenth.
    weight
        That of the costly branches' mean. The rest goes to the mean of all.

    Raises
    ------
    ModelError
        If either is not between 0 and 1, or the share is 0.

    Examples
    --------
    >>> wary = ctg.Problem(m, m.t, [m.level], [m.drain], inflow, risk=ctg.CVaR(0.1, weight=0.5))
    >>> mean, risk = (ctg.Controller(ctg.tree_model(own)) for own in (problem, wary))
    >>> risk.solve([0.5]).cost > mean.solve([0.5]).cost
    True
    """

    share: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.share, Real) and 0 < self.share <= 1):
            raise ModelError(
                f"The share of CVaR must be above 0 and at most 1, not {self.share!r}. Give 0.1 "
                "for the worst tenth, or use WorstCase() for the worst branch alone."
            )
        if not (isinstance(self.weight, Real) and 0 <= self.weight <= 1):
            raise ModelError(f"The weight of CVaR must be between 0 and 1, not {self.weight!r}.")
        for name in ("share", "weight"):  # its text is part of the fingerprint
            object.__setattr__(self, name, float(getattr(self, name)))

    def weights(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        order, tail = np.argsort(-costs, axis=-1, kind="stable"), np.zeros(np.shape(costs))
        filled = np.minimum(np.cumsum(probabilities[order], axis=-1) / self.share, 1)
        np.put_along_axis(tail, order, np.diff(filled, axis=-1, prepend=0), axis=-1)
        return (1 - self.weight) * probabilities + self.weight * tail

    def epigraph(self, probabilities: np.ndarray) -> RiskEpigraph:
        """That of Rockafellar and Uryasev: a level, and each cost's excess over it."""
        if self.share == 1 or self.weight == 0:
            return EXPECTATION.epigraph(probabilities)
        is_possible = probabilities > 0
        count = int(is_possible.sum())
        return RiskEpigraph(
            shares=(1 - self.weight) * probabilities,
            prices=self.weight * np.append(1, probabilities[is_possible] / self.share),
            slopes=np.eye(len(probabilities))[is_possible],
            coupling=-np.column_stack([np.ones(count), np.eye(count)]),
            floor=np.append(-np.inf, np.zeros(count)),
        )
