"""The linearised plant, in units in which everything is of order one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ctg.estimation.dynamics import Dynamics

FAINT = 1e-9  # a coupling below this is rounding


@dataclass(frozen=True)
class LinearPlant:
    """``x' = A x + B u + E b`` and ``y = C x + D u + F b``, for the biases ``b``.

    Here ``x`` has the earlier values that parameters hold after the states.
    """

    A: np.ndarray
    B: np.ndarray
    E: np.ndarray
    C: np.ndarray
    D: np.ndarray
    F: np.ndarray
    deviations: np.ndarray  # what each branch adds to ``x'``

    @classmethod
    def of(cls, dynamics: Dynamics) -> LinearPlant:
        found, units, places = dynamics.linearisation, dynamics.units, dynamics.places
        count = len(places) - len(dynamics.problem.bias_names)
        groups = places[:count], slice(dynamics.arguments, None), places[count:]
        own = units[places[:count]]
        motion = found.motion[:count] * units / own[:, None]
        sensing = found.sensing * units / dynamics.output_units[:, None]
        (A, B, E), (C, D, F) = ([rows[:, group] for group in groups] for rows in (motion, sensing))
        return cls(A, B, E, C, D, F, found.deviations[:, :count] / own)

    def unseen(self) -> np.ndarray:
        """An orthonormal basis of the changes in ``x`` that never show in the outputs."""
        seen, new = np.zeros((len(self.A), 0)), self.C.T
        while new.shape[1] and seen.shape[1] < len(seen):
            for _ in range(2):  # once leaves rounding of the size of what was taken out
                new = new - seen @ (seen.T @ new)
            directions, sizes, _ = np.linalg.svd(new, full_matrices=False)
            seen = np.hstack([seen, directions[:, sizes > FAINT]])
            new = self.A.T @ directions[:, sizes > FAINT]
        return linalg.null_space(seen.T) if seen.shape[1] else np.eye(len(seen))

    def lasting(self, on_motion: np.ndarray, on_outputs: np.ndarray) -> np.ndarray:
        """The part of each constant disturbance that no other steady state would explain.

        It has a row for each output. Biases can be told apart if their columns are independent.
        """
        resting = np.vstack([self.A - np.eye(len(self.A)), self.C])
        unexplained = np.linalg.svd(resting)[0][:, len(self.A) :]
        return unexplained.T @ np.vstack([on_motion, on_outputs])
