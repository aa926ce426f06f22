"""What the sensors of a plant read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_ctg.multistage.stage import Row
from pyomo_ctg.types import Expression


@dataclass(frozen=True)
class Sensors:
    """The outputs at the end of the first step, where the next reading is taken."""

    names: tuple[str, ...]
    values: Sequence[Expression]
    rows: Sequence[Row]  # the equations that hold at that time alone, also those no stage has
    setpoints: Sequence[Expression | None]  # where the cost of each is least, in the parameters
    biases: tuple[str, ...] = ()  # the names of the last parameters, which the estimator sets
