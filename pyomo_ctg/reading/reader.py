"""Read a user's model into stages: the passes, in their order."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.errors import ModelError, whole_number
from pyomo_ctg.multistage.absolute import Ranges, data_ranges, without_abs
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Role, Stage, Symbol
from pyomo_ctg.reading import ranges
from pyomo_ctg.reading.check import check_reading
from pyomo_ctg.reading.flat import Account, FlatModel, Goal
from pyomo_ctg.reading.original import Original
from pyomo_ctg.reading.passes import (
    closed_loop,
    closure,
    costs,
    first_decision,
    history,
    holds,
    implied,
    initial,
    lifting,
    opening,
    peaks,
    scalar_data,
    schedule,
    signs,
    softening,
    sums,
    tail_means,
    totals,
)
from pyomo_ctg.reading.passes.independence import TiedStatesError
from pyomo_ctg.reading.passes.outcomes import Outcomes
from pyomo_ctg.reading.scales import Scales, find_scales, with_added_variables
from pyomo_ctg.reading.snapshot import Snapshot
from pyomo_ctg.reading.source import Request, Source
from pyomo_ctg.reading.uncertainty import Uncertainty

Bounds = Mapping[Symbol, tuple[float, float]]

# A pass is a function that edits the FlatModel, and records in its account what it did.
UNDERSTANDING: tuple[Callable[[FlatModel], None], ...] = (
    opening.place_states,
    totals.drop_reported,
    costs.inline_cost_variables,
    initial.release_initial_state,
    schedule.assign_steps,
    totals.place_untimed,
    holds.check_holds,
    softening.find_determined,
    initial.warn_of_loose_data,
    first_decision.warn_of_earlier_decisions,
    initial.prune_start,
    history.find_history,
    history.warn_of_unused_parameters,
    closure.warn_of_left_out_states,
    tail_means.warn_of_tail_means,
)
REFORMULATING: tuple[Callable[[FlatModel], None], ...] = (
    softening.soften,
    signs.keep_signs,
    scalar_data.report_sides,
    scalar_data.warn_of_stepless_data,
    peaks.place_peaks,
    sums.carry_sums,
)
FINISHING: tuple[Callable[[FlatModel, list[Stage]], None], ...] = (
    costs.rebalance,
    implied.find_implied,
)


@dataclass(frozen=True)
class Reading:
    staged: StagedModel
    original: Original
    bounds: Bounds  # of every variable, as it was written
    account: Account


def read(request: Request) -> Reading:
    """The stages, checked against the model, with an account of how they came about."""
    source = Source(request)
    try:
        reading = _read(source, simplify=True)
    except TiedStatesError as error:
        if request.states is not None or not error.independent:
            raise
        return read(dataclasses.replace(request, states=error.independent))
    if not reading.account.is_simplified:
        return reading
    try:
        unsimplified = _read(source, simplify=False).staged
    except ModelError:
        return reading  # so no file can have been learned for it
    return dataclasses.replace(
        reading, staged=dataclasses.replace(reading.staged, unsimplified=unsimplified)
    )


def _read(source: Source, *, simplify: bool) -> Reading:
    request = source.request
    snapshot, written_bounds = _copy(source, Goal(request.penalty, request.branches, simplify))
    flat, varying_data = snapshot.flat, source.varying_data(snapshot.flat.indexing)
    for understand in UNDERSTANDING:
        understand(flat)

    # These describe the plant, so they are taken before it is given slacks and running sums.
    given = _outcomes_by_step(flat, request)
    outcomes = Outcomes(flat, given)
    scales, bounds, region, parameter_region = _ranges(flat, request, outcomes)
    state_bounds, input_bounds = (bounds.part(flat.series[r]) for r in (Role.STATE, Role.INPUT))
    loop = closed_loop.describe_loop(flat, outcomes, varying_data)

    for reformulate in REFORMULATING:
        reformulate(flat)
    stages = lifting.cut_into_stages(flat, outcomes)
    for finish in FINISHING:
        finish(flat, stages)
    _rewrite_abs(flat, stages, data_ranges(stages, parameter_region))
    check_reading(source, snapshot, stages)

    moves = [_first_move(flat, stages[0], name) for name in input_bounds.names]
    measured = stages[0].incoming[: len(state_bounds.names)]
    staged = StagedModel(
        stages=stages,
        table=flat.table,
        times=tuple(flat.timeline.labels[time] for time in flat.timeline.grid),
        sense=flat.sense,
        penalty=request.penalty,
        robust_horizon=len(given),
        moves=moves,
        state_bounds=state_bounds,
        input_bounds=input_bounds,
        region=region,
        parameter_region=parameter_region,
        keys={s.series: flat.indexing.key_of(s.path) for s in measured + moves},
        constants=flat.constants,
        loop=loop,
        costly_signs=flat.account.costly_signs,
        corrections=flat.account.corrections,
        units=with_added_variables(flat, scales.units),
        wide_bounds=[
            name
            for name, width in zip(region.names, region.upper - region.lower)
            if request.region is None and name in scales.suspect and width < np.inf
        ],
    )
    return Reading(staged, Original(request, snapshot.members()), written_bounds, flat.account)


def _copy(source: Source, goal: Goal) -> tuple[Snapshot, Bounds]:
    """The model over symbols, and the bounds of its variables before any pass changes them."""
    snapshot = Snapshot(source, goal)
    if watched := opening.data_to_watch(snapshot.flat):
        snapshot = Snapshot(source, goal, watched)
    bounds = {s: (s.lower, s.upper) for s in snapshot.flat.table.symbols if not s.is_data}
    return snapshot, bounds


def _outcomes_by_step(flat: FlatModel, request: Request) -> list[Uncertainty | None]:
    given, horizon = request.outcomes(), flat.timeline.horizon
    if isinstance(request.uncertainty, Uncertainty):
        given *= horizon
        flat.members *= horizon
        flat.member_times *= horizon
    elif len(given) > horizon:
        raise ModelError(f"uncertainty lists {len(given)} steps, but the model has only {horizon}.")
    if request.robust_horizon is None:
        return given
    return given[: whole_number(request.robust_horizon, "robust_horizon", 0, horizon)]


def _ranges(flat: FlatModel, request: Request, outcomes: Outcomes) -> tuple[Scales, Box, Box, Box]:
    """The scales, the bounds that are meant, and the regions of the states and the parameters."""
    states, bounds = flat.series[Role.STATE], ranges.series_bounds(flat)
    region = None if request.region is None else Box.given(request.region, states, "region")
    parameters = None
    if request.parameter_region is not None:
        parameters = ranges.given_parameter_region(flat, request.parameter_region)
    given = [box for box in (region, parameters, ranges.forecast_ranges(flat)) if box is not None]
    scales = find_scales(flat, bounds, given, outcomes.sizes())
    bounds, stand_ins = scales.meant(bounds), ranges.stand_ins(flat)
    region = region or bounds.part(states)
    history.add_previous_inputs(flat, stand_ins)
    parameters = parameters or ranges.parameter_ranges(flat, stand_ins, region, bounds)
    return scales, bounds, region, parameters


def _rewrite_abs(flat: FlatModel, stages: list[Stage], data: Ranges) -> None:
    for step, stage in enumerate(stages[:-1]):
        stages[step], meanings = without_abs(stage, step, flat.table, data)
        flat.account.meanings |= meanings


def _first_move(flat: FlatModel, stage: Stage, series: str) -> Symbol:
    own = [s for s in stage.variables if s.series == series and s.step == 0 and s.shared]
    if not own:
        raise ModelError(
            f"The input '{series}' has no free value in the first step, so there is no move "
            "to return. Use it in the first step, or take it out of inputs."
        )
    own.sort(key=operator.attrgetter("time"))
    # Under collocation the points inside the element are the ones that drive the plant.
    start, end = flat.timeline.elements[:2]
    return next((s for s in own if s.time is not None and start < s.time < end), own[0])
