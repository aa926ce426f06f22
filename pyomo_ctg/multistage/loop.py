"""What a closed loop needs beyond the first stage: its own cost, and what it remembers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.types import Expression, SetMember

Slot = tuple[str, int]  # a series, and a time point counted from the first


@dataclass(frozen=True)
class Delay:
    """An equation of the first step that has constants where later steps have earlier values.

    ``residuals`` holds it as each step writes it, up to the first step that has no such constant.
    """

    row: str  # its name
    residuals: Sequence[Expression]


@dataclass(frozen=True)
class Trajectory:
    """One series of a Forecast, as a run of parameters."""

    name: str
    component: str
    entries: slice  # of the parameter vector
    labels: Sequence[SetMember]  # the time of each
    shift: int  # entries that one step uses up
    current: int  # the first entry that is read

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class ClosedLoop:
    cost: Expression  # of the first step alone, in the symbols of the first stage
    is_opened: bool  # the first time point was added, for the state that opens the first period
    points: int  # time points in the first step
    slots: Mapping[Symbol, Slot]  # of the symbols in the first stage and in the delays
    positions: Mapping[float, int]  # of every time point
    history: Mapping[Symbol, Slot]  # the earlier value that a parameter holds
    delays: Sequence[Delay]
    varying: Sequence[str]  # what differs from step to step, and so is not followed
    unmeasured: Sequence[str]  # variables with a memory, which are not states
    unknown_past: Sequence[str]  # series whose earlier values the model holds as constants
    forecasts: Sequence[Trajectory]
