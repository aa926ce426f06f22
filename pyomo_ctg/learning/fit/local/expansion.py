"""From a smooth cost and a controller's successor states, to a convex quadratic at each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning.fit.local.training import fit_cost, fit_map
from pyomo_ctg.learning.fit.targets import mostly_feasible
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.local import LocalQuadratics
from pyomo_ctg.surrogates.perceptron import Perceptron
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.tolerances import SAME_VALUE, SOLVER_ACCURACY

_MOST_AXES = 8
_EXPANSIONS = 5000  # successor states at which the curvature is found
_STEP = 1e-4  # of a finite difference, in spreads of the arguments
_REFLECTED = 0.3  # of a negative curvature: none at all would let the step overshoot
_LEAST_CURVATURE = 0.02  # of the usual one
_RIDGE = 1e-6
_LEAST_MISS = 0.05  # of the largest, so that a direction that is predicted well keeps a curvature


@dataclass(frozen=True)
class SmoothCost:
    """The parts of LocalQuadratics that are fitted to the labels."""

    scale: np.ndarray
    network: Perceptron
    curvature: np.ndarray

    @classmethod
    def fitted(
        cls, prior: TailPrior, solved: Samples, steps: int, rng: np.random.Generator
    ) -> SmoothCost:
        own, scale = mostly_feasible(solved), scale_of(solved.points)
        is_known = scale[1] > 0
        is_known[list(prior.outcomes)] = False  # each branch has a function of its own
        values = own.costs - prior.penalty * own.violations
        gradients = own.gradients - prior.penalty * own.violation_gradients
        gradients = gradients / np.where(scale[1] > 0, scale[1], np.inf)
        x = (own.points - scale[0]) * scale[1]
        return cls(scale, *fit_cost(x, values, gradients, is_known, steps, rng))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """In scaled arguments."""
        return self.network.gradient(*self.network.layers(x)) + x @ self.curvature


def scale_of(points: np.ndarray) -> np.ndarray:
    """The centre, and one over the spread. That is zero for an entry that never varies."""
    varies = np.ptp(points, axis=0) > SAME_VALUE * np.abs(points).max(axis=0)
    return np.array([points.mean(axis=0), 1 / np.where(varies, points.std(axis=0), np.inf)])


def expand(
    overall: Cuts,
    cost: SmoothCost,
    starts: np.ndarray,
    leaves: np.ndarray,
    is_decided: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> LocalQuadratics:
    """``leaves`` holds the successor states of each start, by leaf and argument."""
    measured, size = scale_of(starts), leaves.shape[2]
    x = (starts - measured[0]) * measured[1]
    successors = fit_map(x, leaves.reshape(len(x), -1), steps, rng)
    predicted = successors(x).reshape(-1, size)
    axes, directions = _axes(
        (leaves.reshape(-1, size) - predicted) * cost.scale[1], is_decided & (cost.scale[1] > 0)
    )
    at = ((predicted - cost.scale[0]) * cost.scale[1])[
        rng.permutation(len(predicted))[:_EXPANSIONS]
    ]
    changes = [cost.gradient(at + _STEP * d) - cost.gradient(at - _STEP * d) for d in directions]
    hessians = np.stack(changes, axis=1) @ directions.T / (2 * _STEP)
    curvatures, vectors = np.linalg.eigh(hessians)
    curvatures = np.maximum(curvatures, -_REFLECTED * curvatures)
    roots = (vectors * np.sqrt(curvatures)[:, None]) @ vectors.transpose(0, 2, 1)
    features = np.column_stack([cost.network.layers(at)[1].values, np.ones(len(at))])
    normal = features.T @ features + _RIDGE * len(at) * np.eye(features.shape[1])
    root = np.linalg.solve(normal, features.T @ roots.reshape(len(at), -1))
    least = _LEAST_CURVATURE * float(np.median(curvatures))
    return LocalQuadratics(
        overall,
        measured,
        successors,
        cost.scale,
        cost.network,
        cost.curvature,
        axes * cost.scale[1],
        root,
        least,
    )


def _axes(misses: np.ndarray, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that read a miss in units of the usual one, and the directions that they read.

    Making the curvature convex changes it least along the directions in which misses are large.
    """
    own = misses[:, is_free]
    spreads, vectors = np.linalg.eigh(own.T @ own / len(own))
    spreads = np.sqrt(np.maximum(spreads[-_MOST_AXES:], SOLVER_ACCURACY**2))
    spreads = np.maximum(spreads, _LEAST_MISS * spreads.max(initial=0))[:, None]
    axes = np.zeros((len(spreads), len(is_free)))
    axes[:, is_free] = vectors[:, -_MOST_AXES:].T
    return axes / spreads, axes * spreads
