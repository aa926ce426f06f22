"""Warnings about a result, each with what to try."""

from __future__ import annotations

import warnings

from pyomo_ctg.errors import ModelWarning
from pyomo_ctg.learning.defaults import GOOD_ENOUGH
from pyomo_ctg.surrogates.record import Contents, Validation

_MANY_FAILURES = 0.1  # of the labels
_CLEARLY = 1.1  # times the error of nominal MPC
_TIE = 1e-8  # of the cost: a move that loses less is another optimum, as under a flat tariff


def advise(contents: Contents, *, is_automatic: bool, lacks_network: bool) -> None:
    training, check, messages = contents.training, contents.validation, []
    if training.failed_labels > _MANY_FAILURES * training.labels:
        messages.append(
            f"The solver failed at {training.failed_labels} of {training.labels} sampled states, "
            "or found only a poor local optimum. They are left out. Narrow the region to where the "
            "model can be solved, and bound its inputs."
        )
    if check is not None and _is_nominal_better(check):
        other = "" if is_automatic else 'surrogate="auto", '
        messages.append(
            f"Here nominal MPC is closer to the full tree: its move is {check.nominal_error:.2%} "
            f"off on average, and ours {check.mean_error:.2%}. Try {other}a narrower region, a "
            "larger budget or steps=2. Or use Controller(tree_model(problem.nominal())), which "
            "needs no learning."
        )
    if lacks_network:
        messages.append(
            f"The best surrogate is {min(training.candidates.values()):.2%} off, which misses the "
            "tolerance. A network may come closer, and is often faster, but needs TensorFlow. To "
            'have it tried, install the icnn extra: pip install ".[icnn]" in the checkout.'
        )
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=4)


def _is_nominal_better(check: Validation) -> bool:
    if check.mean_error is None or check.nominal_error is None:
        return False
    # Among an LP's ties, the closer move can be the costlier one.
    lost, theirs = check.cost_lost, check.nominal_cost_lost or 0.0
    if lost is not None and (abs(lost) < _TIE or theirs > max(_CLEARLY * lost, _TIE)):
        return False
    return check.mean_error > max(_CLEARLY * check.nominal_error, GOOD_ENOUGH)
