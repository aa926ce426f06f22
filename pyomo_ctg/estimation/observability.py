"""Refuse a plant whose outputs do not show the states that matter."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.estimation.linear import LinearPlant
from pyomo_ctg.multistage.model import StagedModel

_PART = 1e-4  # of a state that is unseen, from which it is named
_LASTING = 1 - 1e-6  # of a mode, from one step to the next


def check_observable(problem: StagedModel, plant: LinearPlant, priced: np.ndarray) -> None:
    """An unseen state passes, with a warning, if it dies out and the cost does not read it.

    The model alone then tracks it. ``priced`` has the slopes in ``x`` of all that the cost reads.
    """
    unseen, count = plant.unseen(), len(problem.state_names)
    is_hidden = np.linalg.norm(unseen[:count], axis=1) > _PART
    if not (names := listing(np.array(problem.state_names)[is_hidden].tolist(), 12)):
        return
    assert problem.sensors is not None
    cause = f"{names} cannot be seen in the outputs {listing(problem.sensors.names)}"
    way_out = "Measure it, or something that it acts on."
    if np.abs(np.linalg.eigvals(unseen.T @ plant.A @ unseen)).max() > _LASTING:
        raise ModelError(f"{cause}, and an error in its estimate would never die out. {way_out}")
    if np.abs(priced[:, :count] @ unseen[:count]).max(initial=0) > _PART:
        raise ModelError(f"{cause}, but the cost depends on it. {way_out}")
    warn(f"{cause}, so its estimate and its limits rest on the model alone. {way_out}")
