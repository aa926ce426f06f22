"""Choose one integrating bias for each output, such that the plant stays detectable.

That takes independent columns in ``LinearPlant.lasting``. A level that integrates explains a
constant error of its own sensor, so it never gets a bias there.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from pyomo_ctg.errors import ModelError, listing, warn
from pyomo_ctg.estimation.disturbances import Bias, Entry, biased
from pyomo_ctg.estimation.dynamics import Dynamics, motion_rows
from pyomo_ctg.estimation.linear import FAINT, LinearPlant
from pyomo_ctg.estimation.observability import check_observable
from pyomo_ctg.estimation.reach import with_whole_region
from pyomo_ctg.estimation.targets import Priced, cost_shifts, steady_shift, with_shifted_cost
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Role
from pyomo_ctg.tolerances import SOLVER_ACCURACY, TINY

_DISTINCT = 0.01  # a preferred bias is taken if it is told apart so well, beside the best one
_AUTHORITY = 0.4  # of an input's half-range, which it takes to undo the largest bias
_DIGITS = 6  # so that rounding breaks no tie between equal parts of a plant


def with_biases(problem: StagedModel, chosen: Mapping[str, float | None]) -> StagedModel:
    """``chosen`` has the series that the user names, each with its range or None."""
    problem = with_whole_region(problem)
    candidates = _candidates(problem, chosen)
    dynamics = Dynamics(biased(problem, candidates, 1))
    plant, priced = LinearPlant.of(dynamics), Priced.of(dynamics)
    check_observable(problem, plant, priced.on_states)
    _warn_of_a_change_ahead(problem)
    kept = _select(plant, candidates, chosen, _preferred(dynamics, candidates))
    plant = dataclasses.replace(plant, E=plant.E[:, kept], F=plant.F[:, kept])
    priced = dataclasses.replace(priced, on_biases=priced.on_biases[:, kept])
    biases = [candidates[i] for i in kept]
    shares = np.array(
        [
            (chosen.get(bias.series) or share * bias.size) / bias.size
            for bias, share in zip(biases, _ranges(plant, priced.tracked(plant)))
        ]
    )
    biases = [dataclasses.replace(b, size=b.size * share) for b, share in zip(biases, shares)]
    shifts = {series: own * shares for series, own in cost_shifts(plant, priced).items()}
    return with_shifted_cost(biased(problem, biases, problem.horizon), shifts)


def _warn_of_a_change_ahead(problem: StagedModel) -> None:
    """No constant bias makes up for a plan that always expects the disturbance to change."""
    first, last = problem.stages[0], problem.stages[-2]
    still_uncertain = {symbol.series for symbol in (*last.incoming, *last.branches.symbols)}
    means = np.average(first.branches.values, axis=0, weights=first.weights)
    changing = [
        symbol.series
        for symbol, mean, spread in zip(
            first.branches.symbols, means, np.ptp(first.branches.values, axis=0)
        )
        if symbol.series not in still_uncertain
        if abs(mean - (symbol.value or 0.0)) > SOLVER_ACCURACY * spread
    ]
    if changing:
        warn(
            f"Beyond the robust horizon {listing(changing)} takes its value in the model, which is "
            "not the mean of its branches. So the controller always expects a change, and may rest "
            "off its setpoints. Set it to that mean in the model."
        )


def _candidates(problem: StagedModel, chosen: Mapping[str, float | None]) -> list[Bias]:
    """The user's first. Until it is chosen, each has the unit of its series as its size."""
    assert problem.sensors is not None
    stage, units = problem.stages[0].as_written, Dynamics(problem).output_units.tolist()
    moving = [s for row in motion_rows(stage, len(problem.state_names)) for s in row.symbols]
    holdups = [symbol.series for symbol in moving if symbol.differential]
    own = [(series, Entry.ADDED) for series in problem.input_names]
    own += [(series, Entry.DRIFT) for series in dict.fromkeys([*problem.state_names, *holdups])]
    own += [(series, Entry.READING) for series in problem.sensors.names]
    # Not uncertain data, which has become numbers beyond the robust horizon.
    parameters = [s for s in moving if s.role is Role.PARAMETER and s not in problem.loop.history]
    data = [(symbol.series, Entry.ADDED) for symbol in parameters]
    entries = dict(reversed(own + data))
    for series in (series for series in chosen if series not in entries):
        raise ModelError(
            f"biases names '{series}', which is no input, state or output, and no parameter that "
            "moves the plant. For a bias on uncertain data, add a mutable Param to that in the "
            "model, and list the Param in parameters and in biases."
        )
    sizes = dict(zip(problem.sensors.names, units))
    sizes |= {series: unit for series, (_, unit) in problem.units.spans.items()}
    pairs = dict.fromkeys([(series, entries[series]) for series in chosen] + own)
    return [Bias.new(problem, series, entry, sizes[series]) for series, entry in pairs]


def _preferred(dynamics: Dynamics, candidates: list[Bias]) -> list[np.ndarray]:
    """Masks of the candidates, from the most wanted.

    The inputs can undo a bias on themselves exactly. But in a nonlinear plant it would change the
    gain, and could leave the domain of an equation. A bias on a reading hides a broken limit.
    """
    order = [Entry.ADDED, Entry.DRIFT] if dynamics.is_linear else [Entry.DRIFT, Entry.ADDED]
    return [
        np.array([own.entry is entry for own in candidates]) for entry in (*order, Entry.READING)
    ]


def _select(
    plant: LinearPlant,
    candidates: list[Bias],
    chosen: Mapping[str, float | None],
    preferred: list[np.ndarray],
) -> list[int]:
    """One after another, the bias that is best told from those before it."""
    lengths = np.linalg.norm(np.vstack([plant.E, plant.F]), axis=0)
    rest, kept = plant.lasting(plant.E, plant.F) / (lengths + TINY), list[int]()
    while len(kept) < max(len(rest), len(chosen)):
        scores = np.linalg.norm(rest, axis=0)
        if len(kept) >= len(chosen):
            scores = np.round(scores / scores.max(), _DIGITS)
            is_allowed = next(own for own in preferred if (scores * own).max() >= _DISTINCT)
            best = int(np.argmax(scores * is_allowed))
        elif scores[best := len(kept)] <= FAINT:
            raise ModelError(
                f"A bias on '{candidates[best].series}' cannot be estimated: at rest, the outputs "
                "do not tell it from the states and the biases before it. Each output allows one "
                "bias, and an integrating level none on its reading. Take it out of biases."
            )
        direction = rest[:, best] / np.linalg.norm(rest[:, best])
        rest = rest - np.outer(direction, direction @ rest)
        kept.append(best)
    return sorted(kept)


def _ranges(plant: LinearPlant, is_tracked: np.ndarray) -> np.ndarray:
    """What the inputs can undo with room to spare, or what a branch that lasted would need."""
    x, u = steady_shift(plant, is_tracked)
    effort = np.abs(np.vstack([u, plant.C @ x + plant.D @ u + plant.F])).max(axis=0)
    lasting = plant.lasting(plant.deviations.T, np.zeros((len(plant.C), len(plant.deviations))))
    equivalent = np.linalg.solve(plant.lasting(plant.E, plant.F), lasting)
    return np.maximum(_AUTHORITY / np.maximum(effort, 1.0), np.abs(equivalent).max(axis=1))
