"""What printing a cost-to-go shows."""

from __future__ import annotations

import math

from pyomo_ctg.errors import briefly
from pyomo_ctg.surrogates.record import ClosedLoops, Contents, Training, Validation


def summarise(contents: Contents) -> str:
    function, steps, bounds = contents.approximation, contents.steps, contents.bounds
    lines = {
        "of": ", ".join(briefly(contents.names)),
        "after": f"{steps} exact step{'s' * (steps > 1)}",
        "value": repr(function.value),
        "feasibility": f"{function.feasibility!r}, penalty {function.penalty:g}",
        "lower bound": "yes" if contents.is_lower_bound else "not claimed",
    }
    if counts := [len(own.tangents.cuts) for own in contents.later if own.tangents]:
        lines["later steps"] = f"{len(counts)}, with {min(counts)} to {max(counts)} cuts each"
    if len(function.domain):
        lines["hard limits"] = repr(function.domain)
    lines |= _training(contents.training)
    if bounds is not None:
        lines["cost of a lap" if contents.repeat == 1 else "optimal cost"] = (
            f"bound {bounds.bound:.8g}, simulated {bounds.simulated:.8g} "
            f"+/- {bounds.half_width:.2g}; gap up to {bounds.gap:.2%} over the region"
        )
    if contents.validation is not None:
        lines |= _validation(contents.validation)
    return "CostToGo\n" + "\n".join(f"  {key:<17}{text}" for key, text in lines.items())


def _training(training: Training) -> dict[str, str]:
    lines = {}
    if training.labels:
        reason = f", stopped by the {training.stopped_by}" if training.stopped_by else ""
        lines["training"] = f"{training.method}, {training.labels} labels{reason}"
    if training.candidates:
        lines["chosen from"] = ", ".join(f"{k} {e:.2%}" for k, e in training.candidates.items())
    if training.failed_labels:
        lines["left out"] = (
            f"{training.failed_labels} states where the solver failed or found a poor optimum"
        )
    if training.nonconvexity is not None:
        lines["not convex"] = f"by {training.nonconvexity:.2%} of the cost's range"
    return lines


def _validation(check: Validation) -> dict[str, str]:
    lines = {}
    if check.mean_error is not None:
        lines["move error"] = (
            f"{_errors(check.mean_error, check.median_error)}, 95th percentile "
            f"{check.p95_error:.3%}, max {check.max_error:.3%}, at {check.feasible_states} fresh "
            "feasible states"
        )
    if check.max_error is not None and (share := check.covered_share):
        found = "" if check.worst_error is None else f"; a search found {check.worst_error:.3%}"
        lines["at worst"] = (
            f"{math.floor(1000 * share) / 10:g}% of states are within {check.max_error:.3%}, with "
            f"99% confidence{found}"
        )
    if check.closed_loop is not None:
        lines |= _closed_loop(check.closed_loop)
    if check.nominal_error is not None:
        lines["nominal MPC"] = _errors(check.nominal_error, check.nominal_median_error)
    if check.quadratic_error is not None:
        lines["quadratic alone"] = _errors(check.quadratic_error, check.quadratic_median_error)
    if check.cost_lost is not None:
        lines["cost lost"] = f"{check.cost_lost:.3%} by taking our move"
        if check.nominal_cost_lost is not None:
            lines["cost lost"] += f", {check.nominal_cost_lost:.3%} by that of nominal MPC"
    if check.infeasible_mean_error is not None:
        lines["if infeasible"] = (
            f"mean {check.infeasible_mean_error:.3%}, {check.wrongly_admitted} wrongly admitted"
        )
    if check.bound_gap is not None:
        lines["gap to bound"] = f"{check.bound_gap:.3%}"
    return lines


def _closed_loop(check: ClosedLoops) -> dict[str, str]:
    figures = {"mean": check.mean_error, "max": check.max_error, "at rest": check.resting_error}
    errors = ", ".join(f"{name} {e:.3%}" for name, e in figures.items() if e is not None)
    lines = {"in closed loop": errors} if errors else {}
    lines["region"] = f"holds all {check.loops} closed loops"
    if check.leaving:
        lost = f", and {check.lost} are lost" if check.lost else ""
        lines["region"] = (
            f"{check.leaving} of {check.loops} closed loops leave it{lost}; see "
            "validation.closed_loop.region"
        )
    return lines


def _errors(mean: float, median: float | None) -> str:
    return f"mean {mean:.3%}" + ("" if median is None else f", median {median:.3%}")
