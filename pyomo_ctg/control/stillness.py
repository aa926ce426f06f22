"""Warn of what a closed loop cannot move on from step to step."""

from __future__ import annotations

from pyomo_ctg.errors import listing, warn
from pyomo_ctg.multistage.loop import ClosedLoop


def warn_of_what_stands_still(loop: ClosedLoop, runner: str) -> None:
    """``runner`` is what runs the loop, for the message."""
    messages = {
        f"{listing(loop.varying)} changes over the horizon, but {runner} does not move on through "
        "it: every step starts from the first time again. To follow such data, list it as a "
        "Forecast in parameters, and pass a longer series as parameters=.": loop.varying,
        f"The model has constants for the earlier values of {listing(loop.unknown_past)}, so at "
        "every step the controller plans with those and not with what happened. Give each earlier "
        "value a mutable Param of its own, and list them as parameters.": loop.unknown_past,
        f"{listing(loop.unmeasured)} follows from its own past but is not a state, so it starts "
        "afresh at every step. Add it to states.": loop.unmeasured,
    }
    for message in (message for message, names in messages.items() if names):
        warn(message)
