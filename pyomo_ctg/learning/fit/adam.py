"""Adam, for the fits that are trained without TensorFlow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_MEMORY, _SQUARE_MEMORY = 0.9, 0.99  # the second is shorter than usual: slopes change in size
_EPSILON = 1e-12
_WARM_UP = 0.05  # share of the steps, while the moments are still poor


def step_share(progress: float) -> float:
    """It rises briefly, and then falls along a cosine, as ``progress`` runs from zero to one."""
    return float(min(progress / _WARM_UP, 1) * (1 + np.cos(np.pi * progress)) / 2)


class Adam:
    """Changes ``weights`` in place."""

    def __init__(self, weights: Sequence[np.ndarray], rates: Sequence[float | np.ndarray]) -> None:
        self.weights, self.rates = weights, rates
        self.means = [np.zeros_like(own) for own in weights]
        self.squares = [np.zeros_like(own) for own in weights]

    def step(self, slopes: Sequence[np.ndarray], progress: float) -> None:
        share = step_share(progress)
        for own, slope, mean, square, rate in zip(
            self.weights, slopes, self.means, self.squares, self.rates
        ):
            mean += (1 - _MEMORY) * (slope - mean)
            square += (1 - _SQUARE_MEMORY) * (slope * slope - square)
            own -= (share * rate) * mean / (np.sqrt(square) + _EPSILON)
