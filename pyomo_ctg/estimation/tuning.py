"""How far the filter trusts the model, from the uncertainty, the region and the sensors' noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ctg.estimation.dynamics import Dynamics
from pyomo_ctg.estimation.linear import LinearPlant

_STEPS = 10.0  # in which most of a new bias is found
_FIRST_DOUBT = 0.5  # of a state's half-range: the standard deviation of the first guess
_MOST_WANDER = 0.1  # of a bias's range in one step, or a faint one would follow the noise
_DOUBLINGS = 40  # of the steps, so that even a mode that hardly wanders has settled


@dataclass(frozen=True)
class Tuning:
    """Covariances of what is estimated, in the user's units."""

    first: np.ndarray
    wander: np.ndarray  # what each step adds, besides the spread of its branches


def tune(dynamics: Dynamics, noise: np.ndarray, speed: float) -> Tuning:
    """Each bias is a random walk whose steps are a tenth of what one reading can tell of it.

    So all are found about equally fast, whatever their gains and the level of the noise.
    """
    plant, noise, pace = LinearPlant.of(dynamics), noise / dynamics.output_units, speed / _STEPS
    is_state = np.arange(len(plant.A)) < len(dynamics.problem.state_names)
    # With no doubt of its own, a slow state that no branch moves would never be corrected.
    own = np.diag(is_state * (pace * np.exp(np.log(noise).mean())) ** 2)
    spread = speed**2 * plant.deviations.T * dynamics.weights @ plant.deviations
    information = _information(plant, own + spread, np.diag(noise**2))
    sizes, directions = np.linalg.eigh(information)
    doubt = directions / np.maximum(sizes, (_STEPS * _MOST_WANDER) ** -2) @ directions.T
    units = np.outer(*[dynamics.units[dynamics.places]] * 2)
    return Tuning(
        first=units * linalg.block_diag(np.diag(is_state * _FIRST_DOUBT**2), pace * doubt),
        wander=units * linalg.block_diag(own, pace**2 * doubt),
    )


def _information(plant: LinearPlant, wander: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """On the biases, in one innovation of a filter that has settled without knowing of them."""
    if not plant.E.shape[1]:
        return np.zeros((0, 0))
    A, C = plant.A, plant.C
    covariance = steady_covariance(A, C, wander, noise)
    innovation = C @ covariance @ C.T + noise
    gain = A @ np.linalg.solve(innovation, C @ covariance).T
    error = np.linalg.solve(np.eye(len(A)) - A + gain @ C, plant.E - gain @ plant.F)
    response = C @ error + plant.F
    return response.T @ np.linalg.solve(innovation, response)


def steady_covariance(A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Of a Kalman filter's prediction, by doubling the number of steps again and again.

    That cannot fail at modes close to the unit circle, as those of the biases are.
    """
    A, G, P, one = A.T, C.T @ np.linalg.solve(R, C), Q, np.eye(len(A))
    for _ in range(_DOUBLINGS):
        first, second = np.split(np.linalg.solve(one + G @ P, np.hstack([A, G])), 2, axis=1)
        A, G, P = A @ first, G + A @ second @ A.T, P + A.T @ P @ first
        P = (P + P.T) / 2
    return P
