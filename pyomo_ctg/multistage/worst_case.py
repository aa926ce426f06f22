"""The risk measure of min-max MPC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.multistage.risk import RiskEpigraph, RiskMeasure


@dataclass(frozen=True)
class WorstCase(RiskMeasure):
    """At each step, count only the costliest branch. One of probability zero is left out.

    Pass it to :class:`Problem` as ``risk``. Later moves still respond to earlier outcomes, so the
    full tree is min-max MPC with feedback.

    Examples
    --------
    >>> wary = ctg.Problem(m, m.t, [m.level], [m.drain], inflow, risk=ctg.WorstCase())
    >>> mean, worst = (ctg.Controller(ctg.tree_model(own)) for own in (problem, wary))
    >>> worst.solve([0.5]).cost > mean.solve([0.5]).cost
    True
    """

    def weights(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        worst = np.where(probabilities > 0, costs, -np.inf).argmax(axis=-1)
        return np.eye(len(probabilities))[worst]

    def epigraph(self, probabilities: np.ndarray) -> RiskEpigraph:
        possible = np.eye(len(probabilities))[probabilities > 0]
        return RiskEpigraph(
            shares=np.zeros(len(probabilities)),
            prices=np.ones(1),
            slopes=possible,
            coupling=-np.ones((len(possible), 1)),
            floor=np.full(1, -np.inf),
        )
