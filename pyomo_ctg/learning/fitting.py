"""The surrogates that are fitted to the samples, and so are not bounds."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.network import Network
from pyomo_ctg.learning.network_fit import Targets, fit_network
from pyomo_ctg.learning.regression import fit_convex, overshoot
from pyomo_ctg.learning.tangents import Setting, cover, feasibility_cuts
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples

_INFEASIBLE_WEIGHT = 0.1  # there the penalty decides the move, and the value alone is not convex


def value_part(setting: Setting, solved: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The paper's V and its gradient: the cost less the quadratic and the least penalty."""
    values, gradients = setting.remainders(solved)
    values -= setting.penalty * solved.violations
    gradients -= setting.penalty * solved.violation_gradients
    is_calm = setting.is_calm(solved)
    values[is_calm], gradients[is_calm] = setting.floor or 0.0, 0.0
    return values, gradients


def _mostly_feasible(solved: Samples) -> Samples:
    """V is convex only where the limits can hold, so other samples would bend the fit there too."""
    is_feasible = solved.violations == 0
    return solved[is_feasible] if is_feasible.mean() > 0.2 else solved


def fit_interpolation(setting: Setting, samples: Samples) -> CostToGo:
    """The paper's convex interpolation of V and of F, from their values alone."""
    solved, size = samples.solved, len(setting.names)
    own = _mostly_feasible(solved)
    value = fit_convex(own.points, value_part(setting, own)[0])
    if setting.floor is not None:
        value = Cuts(np.zeros((1, size)), [setting.floor]) | value
    least = Cuts.zero(size) | fit_convex(solved.points, solved.violations)
    return setting.cost_to_go(thinned(value, own.points), thinned(least, solved.points), samples)


def fit_nonconvex(setting: Setting, samples: Samples) -> CostToGo:
    """The convex cuts closest to samples whose own tangents cannot be trusted."""
    solved, size = samples.solved, len(setting.names)
    if not len(solved):
        return setting.cost_to_go(Cuts.zero(size), None, samples)
    least = _feasibility_fit(setting, solved)
    own = _mostly_feasible(solved)
    values, gradients = value_part(setting, own)
    # A held outcome takes only its branches' values. Free slopes give each branch its own cuts.
    gradients[:, list(setting.outcomes)] = np.nan
    value = fit_convex(own.points, values, gradients)
    return setting.cost_to_go(thinned(value, own.points), least, samples)


def _feasibility_fit(setting: Setting, solved: Samples) -> Cuts:
    """The violation's tangents, each lowered until it is above no sample."""
    cuts = feasibility_cuts(setting, solved)
    excess = (solved.points @ cuts.slopes.T + cuts.intercepts - solved.violations[:, None]).max(
        axis=0
    )
    return Cuts(cuts.slopes, cuts.intercepts - np.maximum(excess, 0))


def with_share_of_quadratic(setting: Setting, share: float, about: np.ndarray) -> Setting:
    """Less curvature, with the same slope at a point, leaves a remainder that is more convex."""
    own, dropped = setting.quadratic, (1 - share) * setting.quadratic.matrix
    flatter = Quadratic(
        own.matrix - dropped,
        own.linear + 2 * dropped @ about,
        own.constant - about @ dropped @ about,
    )
    return dataclasses.replace(setting, quadratic=flatter)


def nonconvexity(samples: Samples) -> float:
    solved = samples.solved
    return overshoot(solved.points, solved.costs, solved.gradients) / (
        float(np.ptp(solved.costs)) or 1.0
    )


def fit_icnn(
    setting: Setting,
    samples: Samples,
    network: Network,
    sensitivity: np.ndarray | None,
    calm: Cuts | None,
    is_convex: bool,
    rng: np.random.Generator,
) -> CostToGo:
    solved = samples.solved
    own = solved if network.gradients else _mostly_feasible(solved)
    values, gradients = value_part(setting, own)
    weights = np.where(own.violations > 0, _INFEASIBLE_WEIGHT, 1.0)
    # At a kink of the violation, the two gradients that are subtracted need not belong together.
    # What is left is then of the penalty's size, and would bend the whole network.
    steepness = np.abs(gradients) @ np.ptp(own.points, axis=0)
    if network.gradients and steepness.any():
        usual = 30 * np.median(steepness[steepness > 0])
        weights = weights * (usual / np.maximum(steepness, usual)) ** 2
    targets = Targets(own.points, values, gradients, weights, sensitivity, calm)
    made = setting.cost_to_go(
        fit_network(network, targets, rng),
        feasibility_cuts(setting, samples) if is_convex else _feasibility_fit(setting, solved),
        samples,
    )
    if network.feasibility == "network":
        targets = Targets(solved.points, solved.violations, solved.violation_gradients)
        made._feasibility = fit_network(dataclasses.replace(network, output="relu"), targets, rng)
    return made


def thinned(cuts: Cuts, points: np.ndarray) -> Cuts:
    """Without the cuts that others stand in for at every point."""
    return cuts[cover(cuts, points, np.full(len(points), 1e-9 * np.ptp(cuts(points))))]
