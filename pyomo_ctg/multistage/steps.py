"""A model as it is seen from a later step, and as the recursive method goes through it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.errors import ModelError, whole_number
from pyomo_ctg.multistage.editing import (
    definition,
    discounted,
    edited,
    renamed,
    with_equations,
)
from pyomo_ctg.multistage.expressions import additive_terms
from pyomo_ctg.multistage.loop import Slot
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Branches, Implied, Role, Stage, Symbol
from pyomo_ctg.types import Expression


def step_within(problem: StagedModel, step: object) -> int:
    """The step of the horizon that a user means. A cycle counts on through its laps."""
    last = problem.horizon - 1 if problem.repeat is None else np.inf
    return whole_number(step, "step", 0, last) % problem.horizon


def from_step(problem: StagedModel, step: int) -> StagedModel:
    """The model that begins at a step. It runs to the horizon's end, or for one lap of a cycle.

    It has the same parameters, and further ones for whatever else earlier steps hand on.
    """
    if not step:
        return problem
    holders, count = parameters_at(problem, step), len(problem.state_names)
    stage, parameters = problem.stages[step], problem.stages[0].incoming[count:]
    stage = edited(stage, lambda own: replace(own, cost=_split_cost(problem, own)[1]))
    stage, moves = _with_moves(problem, stage, step)
    further = [symbol for symbol in holders.values() if symbol not in parameters]
    place = len(problem.listed_names)
    parameters = [*parameters[:place], *further, *parameters[place:]]
    first = renamed(
        with_outcome_given(problem, stage, problem.disturbance.measured), problem.table, holders
    )
    first = replace(_with_implied(problem, first), incoming=[*stage.incoming[:count], *parameters])

    stages = [first, *problem.stages[step + 1 :]]
    if problem.repeat is not None:
        next_lap = (discounted(problem.unseen(k), problem.repeat) for k in range(step))
        end = replace(_end_before(stage), cost=problem.repeat * closing_cost(problem, step))
        stages[-1:] = [*next_lap, end]
    unbounded = np.full(len(further), np.inf)
    region = problem.parameter_region + Box(tuple(s.name for s in further), -unbounded, unbounded)
    spans = {held.series: problem.units.spans[s.series] for s, held in holders.items()}
    return replace(
        problem.with_stages(stages),
        moves=moves,
        parameter_region=region.part([symbol.name for symbol in parameters]),
        units=replace(problem.units, spans=spans | dict(problem.units.spans)),
        loop=replace(problem.loop, delays=[]),
        repeat=None,
        opening=None,
    )


def closing_cost(problem: StagedModel, step: int) -> Expression:
    """What a stage charges for its first state, where the model charges that to the step before."""
    stage = problem.stages[step].as_written
    return stage.cost if step == problem.horizon else _split_cost(problem, stage)[0]


def _split_cost(problem: StagedModel, stage: Stage) -> tuple[Expression, Expression]:
    """Its terms in the first values of states that the first step does not charge, and the rest."""
    charged = {s.series for own in state_costs(problem, problem.stages[0]).values() for s in own}
    alone = state_costs(problem, stage)
    terms, parts = list(additive_terms(stage.cost)), ([], [])  # type: ignore[var-annotated]
    for number, term in enumerate(terms):
        is_closing = number in alone and all(s.series not in charged for s in alone[number])
        parts[not is_closing].append(term)
    return quicksum(parts[0]), quicksum(parts[1]) if parts[0] else stage.cost


def state_costs(problem: StagedModel, stage: Stage) -> dict[int, list[Symbol]]:
    """By its number, each term of the cost that reads only the stage's first states, with those."""
    states, found = set(stage.incoming[: len(problem.state_names)]), {}
    for number, term in enumerate(additive_terms(stage.cost)):
        own = [s for s in problem.table.inside(term) if s.role is not Role.PARAMETER]
        if own and states.issuperset(own):
            found[number] = own
    return found


def is_batch(problem: StagedModel) -> bool:
    """Whether the end asks for more than earlier steps: a limit, or a cost on another series.

    A budget for the whole horizon is such a limit. A terminal weight on the usual cost is not.
    """

    def demands(stage: Stage) -> set[tuple]:
        stage = stage.as_written
        limits = {
            (frozenset(s.series for s in row.unknowns), row.lower, row.upper) for row in stage.rows
        }
        bounds = {(s.series, s.lower, s.upper) for s in stage.variables if s.time is not None}
        return limits | bounds | {(s.series,) for s in problem.table.inside(stage.cost)}

    *earlier, last, end = problem.stages
    return bool((demands(last) | demands(end)).difference(*map(demands, earlier)))


def _with_implied(problem: StagedModel, stage: Stage) -> Stage:
    """What the states imply becomes the stage's own, and is known before its outcome."""
    own = {s: problem.table.add(replace(s, shared=True)) for s in stage.implied.variables}
    stage = renamed(stage, problem.table, own)
    rows = [replace(row, shared=True) for row in stage.implied.rows]
    return replace(with_equations(stage, list(own.values()), rows), implied=Implied())


def parameters_at(problem: StagedModel, step: int) -> dict[Symbol, Symbol]:
    """For all that enters a step besides the states, the parameter that tells its value."""
    loop, disturbance = problem.loop, problem.disturbance
    by_slot = {slot: symbol for symbol, slot in loop.history.items()}
    past = disturbance.past[step] if disturbance.lags else ()
    told, found = dict(zip(past, disturbance.told_past)), {}
    for symbol in problem.unseen(step).arguments[len(problem.state_names) :]:
        slot = slot_of(problem, symbol)
        earlier = None if slot is None else by_slot.get((slot[0], slot[1] - step * loop.points))
        if (teller := told.get(symbol, earlier)) is not None:
            found[symbol] = teller
        elif symbol.role is Role.PARAMETER and slot is None:
            found[symbol] = symbol
        elif symbol not in past:
            found[symbol] = _carrier(problem, symbol)
    return found


def slot_of(problem: StagedModel, symbol: Symbol) -> Slot | None:
    """The time point of a variable, or the earlier one for which a parameter stands."""
    loop = problem.loop
    if symbol.role is Role.UNCERTAIN:  # its own time is the start of its step
        first = (slot for s, slot in loop.slots.items() if s.series == symbol.series and not s.step)
        return next(((name, at + symbol.step * loop.points) for name, at in first), None)
    if symbol.role is Role.PARAMETER or symbol.time is None or symbol.time not in loop.positions:
        return loop.history.get(symbol)
    return symbol.series, loop.positions[symbol.time]


def _carrier(problem: StagedModel, symbol: Symbol) -> Symbol:
    """A parameter for something like the rest of a budget. Steps share one where they can."""
    name = symbol.name if symbol.role is not Role.PARAMETER else f"earlier {symbol.name}"
    path = (("carried", (name,)),)
    return problem.table.once(Symbol(name, path, Role.PARAMETER, name, value=symbol.value or 0.0))


def _with_moves(problem: StagedModel, stage: Stage, step: int) -> tuple[Stage, list[Symbol]]:
    """Each input at the same place in its step. One that is held gets a variable for its value."""
    moves = []
    for move in problem.moves:
        wanted = move.series, (slot_of(problem, move) or ("", 0))[1] + step * problem.loop.points
        decided, held = (
            [s for s in own if s.series == move.series] for own in (stage.variables, stage.incoming)
        )
        if not (decided or held):
            raise ModelError(
                f"The input '{move.series}' has no value in step {step}, so there is no move to "
                "return. Give it a variable in every step."
            )
        if not decided:
            path = (("held", (move.series,)),)
            decided = [problem.table.add(replace(held[-1], path=path, step=step, shared=True))]
            row = replace(definition(decided[0], held[-1].placeholder, problem.table), shared=True)
            stage = with_equations(stage, decided, [row])
        moves.append(next((s for s in decided if slot_of(problem, s) == wanted), decided[0]))
    return stage, moves


def with_outcome_given(problem: StagedModel, stage: Stage, given: Sequence[Symbol]) -> Stage:
    """The stage without branches, in which parameters stand for the values of these series."""
    if not given:
        return stage
    table, values = problem.table, problem.disturbance.values
    by_series = {symbol.series: symbol for symbol in given}
    outcomes = {symbol: by_series[symbol.series] for symbol in stage.branches.symbols}
    told = {values[s]: parameter for s, parameter in outcomes.items() if s in values}

    def edit(own: Stage) -> Stage:
        rows = [
            definition(row.variable, told[row.variable].placeholder, table)
            if row.variable in told
            else row
            for row in own.rows
        ]
        return replace(own, rows=rows, branches=Branches(), weights=[1.0], is_measured=False)

    return renamed(edited(stage, edit), table, outcomes)


def for_recursion(problem: StagedModel) -> StagedModel:
    """Every step before its outcome is known. A cycle has its first step again, and so closes.

    What then follows the last stage is what follows the first, a lap later.
    """
    stages = [problem.unseen(0), *problem.stages[1:]]
    if problem.repeat is not None:
        stages[-1:] = [discounted(stages[0], problem.repeat)]
        stages.append(_end_before(stages[1]))
    return replace(problem.with_stages(stages), moves=[], opening=None)


def _end_before(stage: Stage) -> Stage:
    return Stage(incoming=stage.incoming, implied=stage.implied)


def carried_on(problem: StagedModel, step: int) -> dict[str, int]:
    """The further parameters of the next step, each with its place among that step's arguments."""
    if step + 1 == problem.horizon:
        return {}
    arguments, holders = problem.stages[step + 1].arguments, parameters_at(problem, step + 1)
    known = set(problem.stages[0].incoming)
    return {own.name: arguments.index(s) for s, own in holders.items() if own not in known}


def handed_on(
    problem: StagedModel, step: int, values: Mapping[Symbol, float], outgoing: Sequence[Symbol]
) -> dict[str, float]:
    """The parameters of ``step``, by name, that the ``values`` of the step before it settle."""
    entering = dict(zip(problem.unseen(step).incoming, outgoing))
    if not step:  # of the next lap
        holders = {symbol: symbol for symbol in problem.loop.history}
    else:
        holders = parameters_at(problem, step)
    return {
        parameter.name: values[entering[symbol]]
        for symbol, parameter in holders.items()
        if parameter in problem.loop.history and entering[symbol] in values
    }
