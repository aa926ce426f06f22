"""Read a user's model into stages: the passes, in their order."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pyomo_ctg.estimation.biases import with_biases
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.reading.cycles import closed
from pyomo_ctg.reading.disturbances import plain_request, with_history, with_measurements
from pyomo_ctg.reading.flat import Account, FlatModel
from pyomo_ctg.reading.original import Original
from pyomo_ctg.reading.passes import (
    check,
    closed_loop,
    closure,
    costs,
    ends,
    epigraphs,
    first_decision,
    history,
    holds,
    implied,
    initial,
    lifting,
    moves,
    opening,
    outcomes,
    peaks,
    ranges,
    ranking,
    scalar_data,
    schedule,
    sensors,
    signs,
    softening,
    sums,
    tail_means,
    totals,
)
from pyomo_ctg.reading.passes.base import Pass
from pyomo_ctg.reading.passes.independence import TiedStatesError
from pyomo_ctg.reading.scales import with_added_variables
from pyomo_ctg.reading.snapshot import Snapshot
from pyomo_ctg.reading.source import Request, SourceModel

# Each pass declares what it needs, what it finds and what it must precede, and raises an error if
# it is run out of turn. The comments here say why.
PASSES: tuple[Pass, ...] = (
    # 1. The ends of the horizon. Either pass may add a time point, from which all others count.
    opening.place_states,
    ends.unwrap,
    # An output is often a variable that is only reported, and so is about to be left out.
    sensors.find_sensors,
    # 2. Leave out what is no part of the plant, lest it be taken for evidence of timing. A report
    # would be a second equation for a cost variable, and so keep it from being written out. The
    # cost of the first state must be written out before it can pass for something measured.
    totals.drop_reported,
    costs.inline_cost_variables,
    initial.release_initial_state,
    # 3. When each symbol is known. One without a time follows those that it meets.
    totals.find_totals,
    schedule.assign_steps,
    totals.place_untimed,
    softening.find_determined,
    # 4. Doubts about the first step. Pruning removes equations at the first time that show them.
    holds.check_holds,
    initial.warn_of_loose_data,
    first_decision.warn_of_earlier_decisions,
    initial.prune_start,
    # 5. Describe the plant, while its rows and bounds are still the user's own. History comes
    # first: a variable whose past a parameter holds is no missing state, and lends it its range.
    history.find_history,
    history.warn_of_unused_parameters,
    closure.warn_of_left_out_states,
    history.add_previous_inputs,
    tail_means.warn_of_tail_means,
    outcomes.find_outcomes,
    ranges.find_ranges,
    closed_loop.describe_loop,
    sensors.find_setpoints,
    # 6. Reformulate. Peaks and sums come last, since the rows that carry them must stay hard, and
    # would hide the prices and the times that the others go by.
    softening.soften,
    ranking.rank_limits,
    signs.keep_signs,
    scalar_data.report_sides,
    scalar_data.warn_of_stepless_data,
    peaks.place_peaks,
    sums.carry_sums,
    # 7. Cut, now that no row and no step will change.
    schedule.place_costs,
    scalar_data.spread_constants,
    lifting.cut_into_stages,
    # 8. Edit the stages. Rewriting abs keeps a copy of each for the fingerprint, so it is the last
    # edit, and the check then sees all of them.
    costs.rebalance,
    implied.find_implied,
    epigraphs.rewrite_abs,
    check.check_reading,
    moves.find_moves,
)


@dataclass(frozen=True)
class Reading:
    staged: StagedModel
    original: Original
    bounds: Mapping[Symbol, tuple[float, float]]  # of every variable, as it was written
    account: Account
    written: StagedModel | None = None  # as the passes left it, if outcomes or a cycle changed it


def read(request: Request) -> Reading:
    """The stages, checked against the model, with an account of how they came about."""
    try:
        flat = run_passes(flatten(SourceModel(plain_request(request))), PASSES)
    except TiedStatesError as error:
        if request.states is not None or not error.independent:
            raise
        return read(dataclasses.replace(request, states=error.independent))
    copies = flat.copies
    members = [(member, copies.symbols[id(member)].number) for member in copies.members]
    original = Original(_with_own_regions(request, flat), members)
    written = assemble(flat)
    staged = with_history(written, request, flat.account)
    is_changed = staged is not written or request.repeat is not None
    if staged.sensors is not None or request.biases:
        staged = with_biases(staged, sensors.chosen_biases(flat))
    if request.repeat is not None:
        staged = closed(staged, request, flat.account)
    staged = with_measurements(staged, request)
    return Reading(staged, original, copies.bounds, flat.account, written if is_changed else None)


def flatten(source: SourceModel) -> FlatModel:
    """The model over symbols, before any pass."""
    flat = Snapshot(source).flat
    # Only a first copy shows which data may hold a state. In a second they stay symbols.
    if watched := opening.data_to_watch(flat):
        flat = Snapshot(source, watched).flat
    flat.data.varying = source.varying_data(flat.indexing)
    return flat


def run_passes(flat: FlatModel, passes: Iterable[Pass]) -> FlatModel:
    for run in passes:
        run(flat)
    return flat


def assemble(flat: FlatModel) -> StagedModel:
    """The result, from a model on which all passes have run."""
    states, bounds = flat.series[Role.STATE], flat.ranges.bounds
    keyed = flat.stages[0].incoming[: len(states)] + flat.moves
    return StagedModel(
        stages=flat.stages,
        table=flat.table,
        times=tuple(flat.timeline.labels[time] for time in flat.timeline.grid),
        sense=flat.sense,
        penalty=flat.request.penalty,
        robust_horizon=flat.outcomes.robust_horizon,
        moves=flat.moves,
        state_bounds=bounds.part(states),
        input_bounds=bounds.part(flat.series[Role.INPUT]),
        region=flat.ranges.region,
        parameter_region=flat.ranges.parameter_region,
        keys={symbol.series: flat.indexing.key_of(symbol.path) for symbol in keyed},
        constants=flat.data.constants,
        loop=flat.loop,
        costly_signs=flat.account.costly_signs,
        corrections=flat.account.corrections,
        units=with_added_variables(flat, flat.ranges.units),
        wide_bounds=flat.ranges.wide_bounds,
        sensors=flat.sensors,
    )


def _with_own_regions(request: Request, flat: FlatModel) -> Request:
    """The request without the user's arrays, which may have changed when it is read again."""
    found = flat.ranges
    if request.region is not None:
        request = dataclasses.replace(request, region=found.region)
    if request.parameter_region is not None:
        plain = found.parameter_region.part(ranges.plain_parameters(flat))
        request = dataclasses.replace(request, parameter_region=plain)
    return request
