"""A model as a sequence of stages, with the ranges in which it will be used."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_ctg.multistage.convexity import Convexity, classify
from pyomo_ctg.multistage.disturbance import Disturbance
from pyomo_ctg.multistage.loop import ClosedLoop
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.risk import EXPECTATION, RiskMeasure
from pyomo_ctg.multistage.sensors import Sensors
from pyomo_ctg.multistage.stage import Implied, Row, Stage, Symbol, SymbolTable
from pyomo_ctg.multistage.units import Units
from pyomo_ctg.types import Pair, SetMember

_ROUNDING = 1e-6  # of a solver, in the unit of a limit
_RESOLVED_COST = 1e-4  # of the cost's unit: a slack that costs less may be a solver's rounding


@dataclass(frozen=True, eq=False)
class StagedModel:
    """One Stage per step, and a last one that holds only the terminal cost."""

    stages: Sequence[Stage]
    table: SymbolTable
    times: tuple[SetMember, ...]  # where the steps begin and end, in the user's labels
    sense: int  # -1 if the user maximises; the stages always minimise
    penalty: float | None
    robust_horizon: int
    moves: Sequence[Symbol]  # the first value of each input
    state_bounds: Box
    input_bounds: Box
    region: Box
    parameter_region: Box
    keys: Mapping[str, str]  # of each state and input, as pyomo.contrib.mpc spells it
    constants: Mapping[str, Mapping[str, float]]  # the data folded into each row, by their names
    loop: ClosedLoop
    costly_signs: Mapping[str, str]  # rows whose sign the penalty could not hold, and the variable
    corrections: Sequence[str]  # what files of format version 1 may have been misread in
    units: Units
    wide_bounds: Sequence[str]  # states whose region comes from bounds that may stand for none
    risk: RiskMeasure = EXPECTATION
    sensors: Sensors | None = None
    disturbance: Disturbance = field(default_factory=Disturbance)
    opening: Stage | None = None  # the first stage with its branches, if its outcome is measured
    repeat: float | None = None  # what a lap costs beside the one before, if the horizon is a cycle
    # Makes the equivalent reading that files of format version 1 may fit. It holds the whole model.
    version1: Callable[[], StagedModel | None] | None = None
    _classes: dict[int, Convexity] = field(default_factory=dict, init=False, repr=False)

    @property
    def horizon(self) -> int:
        return len(self.stages) - 1

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.state_bounds.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.input_bounds.names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.parameter_region.names

    @property
    def bias_names(self) -> tuple[str, ...]:
        return () if self.sensors is None else self.sensors.biases

    @property
    def listed_names(self) -> tuple[str, ...]:
        """The parameters before those of the disturbance and the biases."""
        added = len(self.disturbance.names) + len(self.bias_names)
        return self.parameter_names[: len(self.parameter_names) - added]

    @functools.cached_property
    def uncertain_names(self) -> tuple[str, ...]:
        steps = map(self.unseen, range(self.horizon))
        return tuple(dict.fromkeys(s.series for own in steps for s in own.branches.symbols))

    @property
    def node_count(self) -> int:
        return self.count_nodes(0, self.horizon)

    @property
    def initial_state(self) -> np.ndarray:
        return self.start()[: len(self.state_names)]

    def unseen(self, step: int) -> Stage:
        """A stage before its outcome is known, as the steps that lead to it see it."""
        return self.stages[step] if step else self.opening or self.stages[0]

    def with_stages(self, stages: Sequence[Stage]) -> StagedModel:
        return dataclasses.replace(self, stages=stages, version1=None)

    def branching_only(self, steps: int) -> StagedModel:
        """The same model with uncertain data at its own values after the first ``steps`` steps."""
        twin = self.with_stages([*self.stages[:steps], *(s.nominal() for s in self.stages[steps:])])
        opening = self.opening if steps or not self.opening else self.opening.nominal()
        robust_horizon = min(steps, self.robust_horizon)
        return dataclasses.replace(twin, robust_horizon=robust_horizon, opening=opening)

    def nominal(self) -> StagedModel:
        return self.branching_only(0)

    def with_given_move(self) -> StagedModel:
        """The same model, with the move as further arguments of the first stage."""
        first, moves = self.stages[0], set(self.moves)
        free = [symbol for symbol in first.variables if symbol not in moves]
        given = dataclasses.replace(first, incoming=[*first.incoming, *self.moves], variables=free)
        return self.with_stages([given, *self.stages[1:]])

    def readings(self) -> Iterator[StagedModel]:
        """This model, then the equivalent ones whose cost-to-go takes further arguments.

        Each is made only when it is asked for.
        """
        yield self
        if any(stage.implied.variables for stage in self.stages):
            whole = [dataclasses.replace(stage, implied=Implied()) for stage in self.stages]
            yield self.with_stages(whole)
        if self.version1 is not None and (old := self.version1()) is not None:
            yield from dataclasses.replace(old, penalty=self.penalty, risk=self.risk).readings()

    def taking(self, count: int, cut: int) -> StagedModel:
        """The first of the readings whose cost-to-go at ``cut`` has ``count`` arguments."""
        return next((m for m in self.readings() if len(m.stages[cut].arguments) == count), self)

    def argument_names(self, cut: int) -> tuple[str, ...]:
        rest = self.stages[cut].arguments[len(self.state_names) :]
        return (*self.state_names, *(symbol.name for symbol in rest))

    def argument_units(self, cut: int) -> np.ndarray:
        return np.array(
            [self.units.spans[symbol.series][1] for symbol in self.stages[cut].arguments]
        )

    def start(self) -> np.ndarray:
        """The model's own state and parameters. A state without a value starts in the region."""
        middle = np.clip(0.0, *self.region)
        incoming = self.stages[0].incoming
        return np.array([middle[i] if s.value is None else s.value for i, s in enumerate(incoming)])

    def covered(self, cut: int, box: Pair | None = None) -> Pair:
        """A box of states and parameters, without limits on those that stop short of the cut.

        By default the box is the region.
        """
        incoming = self.stages[0].incoming
        reaches = np.array([not s.is_data or s in self.stages[cut].incoming for s in incoming])
        lower, upper = box or map(np.append, self.region, self.parameter_region)
        return np.where(reaches, lower, -np.inf), np.where(reaches, upper, np.inf)

    def typical(self) -> dict[str, tuple[float, float]]:
        """The centre and the half-width of each state, input and parameter."""
        names = (*self.state_names, *self.input_names, *self.parameter_names)
        return {name: self.units.spans[name] for name in names}

    def tolerance(self) -> float:
        """A violation below this is a solver's rounding.

        It follows the narrowest limit, as far as the penalty lets a solver resolve the others.
        """
        narrowest, widest = self.units.limits
        resolved = _RESOLVED_COST * self.units.cost / self.penalty if self.penalty else np.inf
        return float(np.clip(resolved, _ROUNDING * narrowest, _ROUNDING * widest))

    def has_soft_limits(self, start: int) -> bool:
        return any(row.has_slack for stage in self.stages[start:] for row in stage.rows)

    def count_nodes(self, start: int, stop: int) -> int:
        return 1 + sum(self._widths(start, stop))

    def count_variables(self, start: int, stop: int) -> int:
        """In the tree over these stages, slacks included."""
        total = 0
        for stage, width in zip(self.stages[start:stop], self._widths(start, stop)):
            parts: list[Symbol | Row] = [*stage.variables, *(row for row in stage.rows if row.soft)]
            shared = sum(map(stage.is_shared, parts))
            total += width * (len(parts) - shared) + width // len(stage.branches) * shared
        return total

    def _widths(self, start: int, stop: int) -> list[int]:
        counts = (len(stage.branches) for stage in self.stages[start:stop])
        return list(itertools.accumulate(counts, operator.mul))

    def convexity(self, start: int) -> Convexity:
        if start not in self._classes:
            self._classes[start] = classify(self.stages, self.table, start)
        return self._classes[start]
