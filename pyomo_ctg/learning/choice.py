"""What ``surrogate="auto"`` does: start with cuts, and try other surrogates if they fall short."""

from __future__ import annotations

import dataclasses
import importlib.util
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.candidates import Candidates
from pyomo_ctg.learning.defaults import GOOD_ENOUGH
from pyomo_ctg.learning.history import History
from pyomo_ctg.learning.refinement import Refined
from pyomo_ctg.learning.validation.validator import Validator

_NETWORK_GAIN = 5.0  # its error is at least that of cuts over this
_CHOICE_STATES = 80  # fresh ones, and others than those of the validation
_FOR_THE_FIRST, _FOR_A_CANDIDATE = 0.45, 0.9  # of the time that is left
_SLOW_TO_START = 20  # seconds, in which TensorFlow is imported and compiles its training
_CLEAR_MARGIN = 3.0  # standard errors; cuts that pass by more need no fresh states to confirm it


@dataclass(frozen=True)
class Choice:
    refined: Refined
    errors: dict[str, float]  # of each candidate, if there was more than one
    lacks_network: bool = False  # none is close, and a network could not be tried


def choose(
    candidates: Candidates,
    validator: Validator,
    rng: np.random.Generator,
    tolerance: float | None,
    history: History,
) -> Choice:
    """The fastest candidate within the tolerance, or else the most accurate."""
    others = candidates.others
    with clock.share(_FOR_THE_FIRST if others else 1):
        first = candidates.first()
    tolerance = GOOD_ENOUGH if tolerance is None else tolerance
    enough, margin = max(tolerance, GOOD_ENOUGH), 0.0 if first.is_close else _CLEAR_MARGIN
    reference = None
    if others and validator.error(first.fit, standard_errors=margin) > enough:
        reference = validator.reference(rng, validator.affordable(_CHOICE_STATES))
    if reference is None or (error := validator.error(first.fit, reference)) <= enough:
        return Choice(candidates.resumed(first), {})
    fits, errors, last, lacks_network = {"cuts": first}, {"cuts": error}, first, False
    for name in others:
        if name == "icnn" and error / _NETWORK_GAIN > max(tolerance, min(errors.values())):
            continue  # it would be neither close enough nor the best
        if name == "icnn" and importlib.util.find_spec("tensorflow") is None:
            lacks_network = True
            continue
        if clock.left() <= _SLOW_TO_START * (name == "icnn"):
            continue
        history.switch(f"try {name}", f"cuts are {error:.2%} off at fresh states")
        with clock.share(_FOR_A_CANDIDATE):
            found = candidates.other(name, last.labels)
        if found is not None:
            fits[name], errors[name], last = found, validator.error(found.fit, reference), found
    close = [name for name in fits if errors[name] <= tolerance]
    name = (
        min(close, key=lambda name: fits[name].fit.value.work)
        if close
        else min(fits, key=errors.__getitem__)
    )
    reason = "the fastest within the tolerance" if close else "the most accurate at fresh states"
    history.switch(f"keep {name}", f"it is {reason}")
    chosen = dataclasses.replace(fits[name], labels=last.labels, is_close=bool(close))
    return Choice(candidates.resumed(chosen), errors, lacks_network and not close)
