"""The state and the parameters of a call, as the one vector that a solver takes."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.batch import argument_rows, refuse_a_column_or_a_row
from pyomo_ctg.control.named_data import as_vector, holds_any
from pyomo_ctg.control.parameters import Parameters
from pyomo_ctg.errors import briefly, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.types import NamedValues

_FLOAT = np.dtype(float)
_PLAIN = frozenset({list, tuple, np.ndarray})  # and no subclass, which may hold a mask or labels


class Arguments:
    """Biases may be left out, and what is told of the disturbance may come with the state."""

    def __init__(self, problem: StagedModel) -> None:
        self._states, self._told = problem.state_names, problem.disturbance.names
        self._biases, self._no_biases = problem.bias_names, np.zeros(len(problem.bias_names))
        self._size = len(self._states) + len(problem.parameter_names)
        self._usual, self._whole = Parameters.of(problem), Parameters.of(problem, with_biases=True)
        self._listed = Parameters.of(problem, with_disturbance=False)

    def packed(self, x: NamedValues, p: NamedValues | None) -> np.ndarray:
        """By a short way for plain sequences of numbers, which does not look for NaN."""
        if type(x) in _PLAIN and (p is None or type(p) in _PLAIN):
            try:
                joined = np.array(x) if p is None else np.concatenate((x, p))  # type: ignore[arg-type]
            except ValueError:
                return self.vector(x, p)
            is_sound = joined.ndim == 1 and len(x) == len(self._states)  # type: ignore[arg-type]
            if is_sound and joined.dtype.kind in "fi":
                if len(joined) == self._size:
                    return joined.astype(_FLOAT, copy=False)
                if len(joined) + len(self._no_biases) == self._size:
                    return np.concatenate((joined, self._no_biases))
        return self.vector(x, p)

    def vector(self, x: NamedValues, p: NamedValues | None) -> np.ndarray:
        is_told = self._holds_disturbance(x)
        given = as_vector(x, self._states + self._told * is_told, "state")
        reader = self._listed if is_told else self._reader(p)
        if p is None and reader.names:
            raise ValueError(
                f"The parameters {listing(briefly(reader.names))} need values. "
                "Call the controller with (x, p)."
            )
        state, told = np.split(given, [len(self._states)])
        found = np.concatenate((state, () if p is None else reader.vector(p), told))
        return np.pad(found, (0, self._size - len(found))) if self._biases else found

    def rows(self, states: NamedValues, parameters: NamedValues | None) -> np.ndarray:
        is_told = self._holds_disturbance(states)
        reader = self._listed if is_told else self._reader(parameters)
        given = argument_rows(self._states + self._told * is_told, reader, states, parameters)
        if reader is self._whole and len(self._usual.names) == 1:
            refuse_a_column_or_a_row(parameters, len(given))
        state, told, listed = np.hsplit(
            given, len(self._states) + np.array([0, len(self._told) * is_told])
        )
        return np.hstack([state, listed, told, np.zeros((len(given), self._size - given.shape[1]))])

    def _holds_disturbance(self, x: NamedValues) -> bool:
        return bool(self._told) and holds_any(x, self._told, len(self._states) + len(self._told))

    def _reader(self, p: NamedValues | None) -> Parameters:
        """The one that also takes the biases, if any is given."""
        is_given = self._biases and holds_any(p, self._biases, len(self._whole.names))
        return self._whole if is_given else self._usual
