"""What an estimator adds to an export."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.io.c.text import in_comment
from pyomo_ctg.io.c.translation import table, translate
from pyomo_ctg.solvers.compiled.binding import Machine

INTERFACE = "memory reset feedback estimate biases innovations in_range"
MACROS = "OUTPUTS SETTINGS BIASES FEEDBACK_H_INCLUDED"
_OWN = "estimate", "fresh_memory", "setting_places", "LAST_MOVE", "INNOVATIONS", "REMEMBERED"


@dataclass(frozen=True)
class Estimator:
    """Its ``machine`` takes the readings, the applied move and the settings into a memory."""

    description: str
    machine: Machine
    outputs: tuple[str, ...]
    settings: tuple[str, ...]
    biases: tuple[str, ...]
    fresh: np.ndarray  # the memory before the first step
    setting_places: np.ndarray  # in the memory, as are the next two
    last_move: int
    innovations: int
    test_calls: np.ndarray
    test_moves: np.ndarray
    test_tolerances: np.ndarray


def estimator_fields(estimator: Estimator, name: str, taken: set[str]) -> dict[str, str]:
    step = translate(estimator.machine, f"{name}_memory", taken | set(_OWN))
    tables = {"fresh_memory": estimator.fresh, "setting_places": estimator.setting_places}
    stored = {
        "stored_calls": estimator.test_calls,
        "stored_moves": estimator.test_moves,
        "tolerances": estimator.test_tolerances,
    }
    arrays = {"readings": estimator.outputs, "settings": estimator.settings}
    return {
        "estimator": estimator.description,
        "outputs": str(len(estimator.outputs)),
        "settings": str(len(estimator.settings)),
        "biases": str(len(estimator.biases)),
        "settings_argument": "settings" if estimator.settings else "NULL",
        "memory_bytes": f"{step.workspace_bytes:,}",
        "filter_table_bytes": f"{step.table_bytes + estimator.fresh.nbytes:,}",
        "loop_entries": "\n".join(
            f" *   {array}[{place}] is {in_comment(own)}"
            for array, names in (arrays | {"biases": estimator.biases}).items()
            for place, own in enumerate(names)
        ),
        "memory_members": step.members,
        "filter_tables": "\n\n".join([*map(table, tables, tables.values()), step.tables]),
        "filter_constants": step.constants,
        "filter_functions": step.functions,
        "filter_entry": step.entry,
        "last_move": str(estimator.last_move),
        "innovations": str(estimator.innovations),
        "remembered": str(len(estimator.fresh)),
        "loop_steps": str(len(estimator.test_moves)),
        "replay": "\n\n".join(map(table, stored, stored.values())),
    }
