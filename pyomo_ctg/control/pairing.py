"""Which of a plant's states, inputs and parameters are which of its controller's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_ctg.control.named_data import as_vector
from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.naming import by_name, find_names, split_labels
from pyomo_ctg.types import NamedValues


class Pairing:
    """By name. A plant may have further states, which the controller does not see.

    Attributes
    ----------
    measured
        For each of the controller's states, its place among the plant's.
    applied
        For each of the plant's inputs, its place among the controller's.
    read
        For each of the controller's outputs, its place among the plant's. It is None unless the
        controller goes ``by_outputs`` and the plant has them, and then their states may differ.
    is_renamed
        Whether the two have other words for the same things, so that they go by position.
    """

    def __init__(self, own: StagedModel, plant: StagedModel, *, by_outputs: bool = False) -> None:
        self._own, self._plant, self.is_renamed, self.read = own, plant, False, None
        if by_outputs and own.sensors is not None and plant.sensors is not None:
            self.read = self._places(own.sensors.names, plant.sensors.names, "outputs", 1)
            self.measured = find_names(plant.state_names, own.state_names) or []
        else:
            self.measured = self._places(own.state_names, plant.state_names, "states", 1)
        self.applied = self._places(plant.input_names, own.input_names, "inputs", -1)
        if len(plant.input_names) < len(own.input_names):
            idle = (name for i, name in enumerate(own.input_names) if i not in self.applied)
            raise ModelError(
                f"The controller sets {listing(idle)}, which the plant does not have. List it in "
                "the inputs of the plant's Problem."
            )
        series = {plant.state_names[i]: name for i, name in zip(self.measured, own.state_names)}
        series |= {name: own.input_names[i] for i, name in zip(self.applied, plant.input_names)}
        slots = {(series.get(name, name), at): s for s, (name, at) in plant.loop.slots.items()}
        stage = own.stages[0]
        self._twins = {
            symbol: slots[slot]
            for symbol in stage.incoming + stage.variables
            if (slot := own.loop.slots.get(symbol)) in slots
        }

    def _places(
        self, wanted: Sequence[str], names: Sequence[str], what: str, way: int
    ) -> list[int]:
        if (found := find_names(names, wanted)) is not None:
            return found
        alone = [(find_names(names, [name]) or [i])[0] for i, name in enumerate(wanted)]
        ours, theirs = (listing(own) for own in (wanted, names)[::way])
        cause = f"The controller's {what} are {ours}, but the plant's are {theirs}"
        if len(wanted) != len(names) or alone != list(range(len(names))):
            raise ModelError(f"{cause}. Give them the same names, or pass the plant as a function.")
        warn(f"{cause}. They are paired in that order. Give them the same names to be sure.")
        self.is_renamed = True
        return list(range(len(names)))

    def start(self, given: NamedValues | None) -> np.ndarray:
        """The plant's first state."""
        own, names = self._own.state_names, self._plant.state_names
        if given is None:
            return self._plant.initial_state
        labels = split_labels(given)[0] or []
        is_named = hasattr(given, "get_data") or any(isinstance(key, str) for key in labels)
        if len(self.measured) < len(names) or (is_named and find_names(labels, own) is None):
            return as_vector(given, names, "state")
        state = as_vector(by_name(given, own, "state"), own, "state")
        found = state[np.argsort(self.measured)]
        if not (is_named or np.array_equal(found, state)):
            warn(
                f"The plant has its states in another order, so start is taken in the "
                f"controller's, which is {listing(own, 12)}. Pass it as a dict to be sure."
            )
        return found

    def for_controller(self, values: Mapping[Symbol, float]) -> Mapping[Symbol, float]:
        """What the plant's step found, under the controller's symbols."""
        if self._own is self._plant:
            return values
        return {symbol: values[twin] for symbol, twin in self._twins.items() if twin in values}
