"""A model's first step and its sensors, as the functions that an estimator needs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.errors import ModelError, SolveError, listing
from pyomo_ctg.estimation.implicit import Block, Implicit
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.sensors import Sensors
from pyomo_ctg.multistage.stage import Role, Row, Stage, Symbol
from pyomo_ctg.multistage.structure import needed_for
from pyomo_ctg.multistage.translation import UntranslatableError
from pyomo_ctg.types import Expression, Pair

_ASIDE = 0.05  # of a unit: a plant that starts empty or idle may show nothing at its start itself


@dataclass(frozen=True)
class Linearisation:
    """The mean over the branches. Slopes are in the arguments and then in the move."""

    following: np.ndarray  # what is estimated, one step later
    motion: np.ndarray
    deviations: np.ndarray  # of each branch from that mean
    readings: np.ndarray
    sensing: np.ndarray


class Dynamics:
    """Both functions take a point: the controller's arguments, the move and the uncertain data.

    Attributes
    ----------
    places
        What is estimated, among the arguments: the states, the earlier values and the biases.
    motion
        Gives those one step later.
    sensing
        Gives the outputs. Its move is the one that has just ended.
    """

    def __init__(self, problem: StagedModel) -> None:
        self.problem, stage = problem, problem.stages[0].as_written
        self._stage, states = stage, len(problem.state_names)
        self._successors = stage.outgoing[:states]
        values = [symbol.placeholder for symbol in self._successors]
        self.sensors = problem.sensors or Sensors(problem.state_names, values, [], [None] * states)
        self.arguments, self.inputs = len(stage.incoming), len(problem.input_names)
        self.places = np.array(
            [
                place
                for place, s in enumerate(stage.incoming)
                if place < states or s in problem.loop.history or s.series in problem.bias_names
            ]
        )
        names = (*problem.state_names, *problem.parameter_names, *problem.input_names)
        self.units = np.array([problem.units.spans[name][1] for name in names])
        self.weights = np.array(stage.weights) / np.sum(stage.weights)
        self.outcomes = stage.branches.values
        series = [*problem.input_names, *(symbol.series for symbol in stage.branches.symbols)]
        self._entries = {name: self.arguments + i for i, name in enumerate(series)}

        following = [
            *self._successors,
            *(self._next(stage.incoming[i]) for i in self.places[states:]),
        ]
        places = {symbol: place for place, symbol in enumerate(stage.incoming)}
        values = [symbol.placeholder for symbol in following]
        self.motion = self._function(stage.rows, places, values, _UNDETERMINED)
        self.sensing = self.reading(self.sensors.values)

    def reading(self, values: Sequence[Expression]) -> Implicit:
        """The function for any values at the end of the step that follow from the state there."""
        given = self._successors + self._stage.incoming[len(self._successors) :]
        places = {s: i for i, s in enumerate(given) if s not in self.problem.loop.history}
        return self._function(self.sensors.rows, places, values, _UNREAD)

    def outputs(self, x: np.ndarray, p: np.ndarray, move: np.ndarray) -> np.ndarray:
        """What the sensors read without noise. Biases that ``p`` leaves out are zero."""
        biases = np.zeros(self.arguments - len(x) - len(p))
        try:
            return self.sensing.at(self.at_mean(np.concatenate([x, p, biases, move])))[0]
        except SolveError as error:
            raise SolveError(f"The model gives no outputs at the state {x}: {error}.") from error

    @functools.cached_property
    def start(self) -> np.ndarray:
        """The model's own arguments, and the move before its start."""
        problem, lower, upper = self.problem, *self.problem.input_bounds
        last = {slot[0]: s.value for s, slot in sorted(problem.loop.history.items(), key=_slot)}
        values = [last.get(symbol.series, symbol.value) or 0.0 for symbol in problem.moves]
        return np.append(problem.start(), np.clip(values, lower, upper))

    @functools.cached_property
    def point(self) -> np.ndarray:
        """Near that start, where the model is linearised. It lacks the uncertain data."""
        problem = self.problem
        names = (*problem.state_names, *problem.parameter_names, *problem.input_names)
        centres = np.array([problem.units.spans[name][0] for name in names])
        aside = _ASIDE * self.units * np.where(self.start > centres, -1, 1)
        aside[len(problem.state_names) : self.arguments] = 0.0
        return self.start + aside

    def at_mean(self, point: np.ndarray) -> np.ndarray:
        """With the uncertain data at its mean."""
        return np.append(point, self.weights @ self.outcomes)

    def expanded(self, function: Implicit, point: np.ndarray) -> Pair:
        """The values at a whole point, and their slopes in the arguments and the move."""
        try:
            values, slopes = function.at(point)
        except SolveError as error:
            raise ModelError(
                f"The plant cannot be linearised near the model's own start, where {error}. Give "
                "its variables the values of a state at which it can run."
            ) from error
        return values, slopes[:, : len(self.point)]

    @functools.cached_property
    def linearisation(self) -> Linearisation:
        points = (np.append(self.point, outcome) for outcome in self.outcomes)
        values, slopes = map(np.array, zip(*(self.expanded(self.motion, own) for own in points)))
        mean, slope = self.weights @ values, np.tensordot(self.weights, slopes, 1)
        sensed = self.expanded(self.sensing, self.at_mean(self.point))
        return Linearisation(mean, slope, values - mean, *sensed)

    @functools.cached_property
    def is_linear(self) -> bool:
        return all(own.is_affine(len(self.point)) for own in (self.motion, self.sensing))

    @functools.cached_property
    def output_units(self) -> np.ndarray:
        """How far each output moves: as its variable does, or else as its states make it."""
        is_known = np.ones(len(self.units), bool)
        is_known[len(self.problem.state_names) : self.arguments] = False
        moved = np.linalg.norm(self.linearisation.sensing * self.units * is_known, axis=1)
        spans = self.problem.units.spans
        return np.array(
            [spans.get(name, (0.0, own or 1.0))[1] for name, own in zip(self.sensors.names, moved)]
        )

    def _next(self, parameter: Symbol) -> Symbol:
        """What a parameter will hold one step later."""
        loop = self.problem.loop
        if parameter not in loop.history:
            return parameter
        series, position = loop.history[parameter]
        slot, stage = (series, position + loop.points), self._stage
        own = {*stage.incoming, *stage.variables, *stage.branches.symbols}
        slots = {own_slot: s for s, own_slot in loop.slots.items() if s in own}
        slots |= {own_slot: symbol for symbol, own_slot in loop.history.items()}
        if slot not in slots:
            raise ModelError(
                f"'{parameter.name}' holds an earlier value of '{series}', but no parameter holds "
                "the one after it, so the loop cannot pass it on. List one for each earlier step."
            )
        return slots[slot]

    def _function(
        self,
        rows: Sequence[Row],
        places: dict[Symbol, int],
        values: Sequence[Expression],
        fault: str,
    ) -> Implicit:
        """``places`` says where the given symbols stand in the point."""
        table = self.problem.table
        wanted = [symbol for value in values for symbol in table.inside(value)]
        blocks = determining(wanted, rows, list(places))
        found = {symbol for _, variables in blocks for symbol in variables}
        if missing := [s for s in wanted if not (s in found or s in places or _is_given(s))]:
            raise ModelError(fault.format(listing(symbol.series for symbol in missing)))
        used = [row for equations, _ in blocks for row in equations]
        delays = {own.row for own in self.problem.loop.delays}
        if delayed := [row.family for row in used if row.name in delays]:
            raise ModelError(
                f"In the first step, {listing(delayed)} has constants where later steps have "
                "earlier values, so an estimator would not see those act. Give each earlier value "
                "a mutable Param of its own, and list them as parameters."
            )

        def entry(symbol: Symbol) -> Expression:
            place = places.get(symbol, self._entries.get(symbol.series))
            if place is None and symbol in self.problem.loop.history:
                raise ModelError(fault.format(f"'{symbol.name}'"))
            return symbol.value or 0.0 if place is None else table.spare(place)

        size, spans = self.arguments + len(self._entries), self.problem.units.spans
        try:
            return Implicit.of(table, blocks, values, entry, size, spans)
        except UntranslatableError as error:
            raise ModelError(
                f"The estimator cannot follow this plant, since its model {error}. Write that "
                "part with Pyomo's own functions."
            ) from error


_UNDETERMINED = (
    "The next value of {} does not follow from the state and the move by equations, so it cannot "
    "be estimated. List every decision that moves it in inputs, and write its balance with ==."
)
_UNREAD = (
    "An output reads {}, which does not follow from the states at the same time and the move. "
    "If it has a memory, list it in states. Otherwise give it an equation."
)


def determining(
    wanted: Sequence[Symbol], rows: Sequence[Row], given: Sequence[Symbol]
) -> list[Block]:
    """The equations for the wanted symbols, given the inputs, the data and these."""
    equations, known = [row for row in rows if row.is_equality and not row.carries], set(given)
    unknowns = (s for row in equations for s in row.symbols if not (s in known or _is_given(s)))
    return needed_for(wanted, equations, dict.fromkeys(unknowns))


def motion_rows(stage: Stage, states: int) -> list[Row]:
    """The equations that it takes to find the next state."""
    blocks = determining(stage.outgoing[:states], stage.rows, stage.incoming)
    return [row for rows, _ in blocks for row in rows]


def _is_given(symbol: Symbol) -> bool:
    return symbol.is_data or symbol.role is Role.INPUT


def _slot(entry: tuple[Symbol, tuple[str, int]]) -> tuple[str, int]:
    return entry[1]
