"""The memory of a loop as plain data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.estimation.kernel import FRESH, RUNNING, SETTLED, Layout

_VERSION = 1
_PARTS = "arguments", *Layout._fields[:-1]


def saved(memory: np.ndarray, layout: Layout, names: list[str]) -> dict[str, object]:
    """JSON has no NaN, so a skipped reading's innovation is None."""
    parts = {
        key: [None if np.isnan(value) else value for value in part.tolist()]
        for key, part in zip(_PARTS, np.split(memory, layout[:-1]))
    }
    return {"version": _VERSION, "names": names, **parts}


def restored(given: Mapping[str, object], layout: Layout, names: list[str]) -> np.ndarray:
    if not isinstance(given, Mapping) or given.get("version") != _VERSION:
        raise ModelError("This is no memory that this version saved. Pass what save() returned.")
    if given.get("names") != names:
        raise ModelError(
            f"This memory is from a loop for another problem than this one, which has "
            f"{listing(names, 12)}. Restore it there, or start afresh with reset()."
        )
    parts = []
    for key, length in zip(_PARTS, np.diff([0, *layout])):
        try:
            parts.append(np.array(given[key], dtype=float).reshape(length))
            is_sound = key == "innovations" or bool(np.isfinite(parts[-1]).all())
        except (KeyError, TypeError, ValueError):
            is_sound = False
        if not is_sound or (key == "progress" and parts[-1][0] not in (FRESH, RUNNING, SETTLED)):
            raise ModelError(f"'{key}' is damaged in this memory. Start afresh with reset().")
    return np.concatenate(parts)
