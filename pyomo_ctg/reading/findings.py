"""What the passes can find out about a model."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

from pyomo_ctg.multistage.loop import Slot
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Branches, Symbol
from pyomo_ctg.multistage.units import Units


class Found(enum.Flag):
    """What holds of a FlatModel once a certain pass has run."""

    NOTHING = 0

    OPENING = enum.auto()  # the measured states stand in place of the data that held them
    ENDS = enum.auto()  # both ends of the horizon have a time point, so the timeline is final
    SENSORS = enum.auto()  # the outputs are known, with the equations that define them
    REPORTS = enum.auto()  # what is only reported is left out
    COSTS = enum.auto()  # variables that only carry cost are written out
    MEASURED = enum.auto()  # nothing pins or limits the measured state

    TOTALS = enum.auto()  # the equations that add up over the horizon are known
    STEPS = enum.auto()  # each symbol with a time has its step
    UNTIMED_STEPS = enum.auto()  # and so has each without
    DETERMINED = enum.auto()  # variables are told apart into decisions and consequences
    PRUNED = enum.auto()  # no equation at the first time defines an unread value

    HISTORY = enum.auto()  # the earlier values that parameters hold, by comparing steps
    LEFT_OUT = enum.auto()  # the states that were not listed
    PREVIOUS_INPUTS = enum.auto()  # the history also has those that only the first step shows
    OUTCOMES = enum.auto()  # each branching step has uncertain symbols of its own
    RANGES = enum.auto()  # units, bounds and regions
    LOOP = enum.auto()  # what a simulation needs

    SOFT_LIMITS = enum.auto()  # soft rows are marked, and soft bounds have become rows
    RANKS = enum.auto()  # soft rows with a penalty of their own have their weight
    SIGNS = enum.auto()  # sides of soft rows that stay hard are marked
    PEAKS = enum.auto()  # peaks are carried from step to step
    RUNNING_SUMS = enum.auto()  # and so are sums, so the rows are final

    COST_STEPS = enum.auto()  # each cost term has its stage
    STAGES = enum.auto()  # rows and terms are shared out; later passes edit the stages
    EPIGRAPHS = enum.auto()  # absolute values have become inequalities
    MOVES = enum.auto()  # the first value of each input


@dataclass
class History:
    """The earlier values of variables that parameters hold."""

    slots: dict[Symbol, Slot] = field(default_factory=dict)
    ambiguous: set[str] = field(default_factory=set)  # parameters that hold several such values


@dataclass
class Outcomes:
    """What the uncertain data can be in each step."""

    robust_horizon: int
    steps: dict[int, tuple[Branches, list[float]]] = field(default_factory=dict)  # with weights
    symbols: dict[tuple[str, int], Symbol] = field(default_factory=dict)  # by series and step


@dataclass(frozen=True)
class Ranges:
    """How far each series moves."""

    units: Units
    bounds: Box  # of every series, without those that stand for no limit
    region: Box
    parameter_region: Box
    wide_bounds: list[str]  # see StagedModel
