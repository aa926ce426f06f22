"""Squared hinges in the step. Copies at other leaves differ by a shift, and share the work."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.layout import (
    CACHE_LINE,
    CondensedQP,
    Scratch,
    called,
    trailing_zeros,
    vectorised,
)
from pyomo_ctg.solvers.compiled.scan import combine
from pyomo_ctg.solvers.compiled.simd import SPAN, dot, entries_unequal

# The rows of Scratch.hinges. About the current point, the copies of a column that are on have the
# slope BEND * VALUE + PULL along it. The last two rows hold what the quadratic model assumed.
OFFSET, VALUE, WORK, BEND, PULL, OLD_BEND, OLD_PULL = range(7)
_COPY_COST = 3  # in entries of a column
_CANCELLED = 0.01  # of the curvature: where less is left, subtracting has lost digits
_DIGITS = 12  # to which parallel columns agree


def share(columns: np.ndarray, *, is_allowed: bool) -> dict[str, np.ndarray]:
    """The fields of a CondensedQP for these hinges, with the number of copies that costs least."""
    sizes = np.abs(columns[:-1]).max(axis=0, initial=0)
    sizes[sizes == 0] = 1.0
    groups = parallel_groups((columns[:-1] / sizes).T) if is_allowed else np.arange(len(sizes))
    counts = np.bincount(groups)
    copies = min(
        np.unique([1, *counts]),
        key=lambda n: np.sum(-(-counts // n)) * (len(columns) + _COPY_COST * n),
    )
    order = np.argsort(groups, kind="stable")
    copy = (np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)) % copies
    column, firsts = np.cumsum(copy == 0) - 1, order[copy == 0]
    ratios = sizes[order] / sizes[firsts][column]
    shifts, weights = np.zeros((2, copies + copies % 2, len(firsts)))
    shifts[copy, column] = columns[-1, order] / ratios - columns[-1, firsts][column]
    weights[copy, column] = ratios**2
    fields = {"hinges": columns[:, firsts], "hinge_shifts": shifts, "hinge_weights": weights}
    # Columns of no weight make each row start on a cache line.
    per_line = CACHE_LINE // columns.itemsize
    idle = -len(firsts) % per_line if is_allowed and len(firsts) > per_line else 0
    return {name: np.pad(array, ((0, 0), (0, idle))) for name, array in fields.items()}


def parallel_groups(directions: np.ndarray) -> np.ndarray:
    """A number for each row, which rows share that are equal but for rounding."""
    known: dict[bytes, int] = {}
    rounded = directions.round(_DIGITS) + 0.0  # which has no negative zero
    return np.array([known.setdefault(row.tobytes(), len(known)) for row in rounded], dtype=int)


@vectorised
def _weigh(data: CondensedQP, scratch: Scratch) -> None:
    """Find the copies that are on at the current point. They go in pairs, to save stores."""
    state = scratch.hinges
    values, bends, pulls = state[VALUE], state[BEND], state[PULL]
    combine(data.hinges, scratch.v[: len(data.damping)], state[OFFSET], values)
    for copy in range(0, len(data.hinge_shifts), 2):
        shifts, weights = data.hinge_shifts[copy], data.hinge_weights[copy]
        next_shifts, next_weights = data.hinge_shifts[copy + 1], data.hinge_weights[copy + 1]
        for i in range(len(values)):
            one, other, bend, pull = weights[i], next_weights[i], bends[i], pulls[i]
            one = one if values[i] + shifts[i] > 0 else 0.0
            other = other if values[i] + next_shifts[i] > 0 else 0.0
            bends[i] = (bend if copy else 0.0) + one + other
            pulls[i] = (pull if copy else 0.0) + one * shifts[i] + other * next_shifts[i]


@vectorised
def model_hinges(data: CondensedQP, scratch: Scratch) -> None:
    """Write the quadratic model of the copies that are on at the current point."""
    _weigh(data, scratch)
    state, model, count = scratch.hinges, scratch.hinge_model, len(data.damping)
    offsets, spare, bends, pulls = state[OFFSET], state[WORK], state[BEND], state[PULL]
    old_bends, old_pulls = state[OLD_BEND], state[OLD_PULL]
    for k in range(len(spare)):
        bend, pull = bends[k], pulls[k]
        old_bends[k], old_pulls[k], spare[k] = bend, pull, bend * offsets[k] + pull
    for i in range(count):
        model[i, count] = dot(spare, data.hinges[i])
    for i in range(count):
        along = data.hinges[i]
        for k in range(len(spare)):
            spare[k] = bends[k] * along[k]
        for j in range(i + 1):
            model[i, j] = model[j, i] = dot(spare, data.hinges[j])


@called
def follow_hinges(data: CondensedQP, scratch: Scratch) -> float:
    """Mend the model for the few copies that have switched. Return how far off its slope was."""
    _weigh(data, scratch)
    state, model, count = scratch.hinges, scratch.hinge_model, len(data.damping)
    bends, old_bends = state[BEND], state[OLD_BEND]
    error, before, after = 0.0, 1.0, 1.0
    for i in range(count):
        before += model[i, i]
    for first in range(0, len(bends), SPAN):
        switched = entries_unequal(bends[first:], old_bends[first:])
        while switched:
            k, switched = first + trailing_zeros(switched), switched & (switched - 1)
            bend, pull = bends[k] - old_bends[k], state[PULL, k] - state[OLD_PULL, k]
            old_bends[k], state[OLD_PULL, k] = bends[k], state[PULL, k]
            error += (bend * state[VALUE, k] + pull) ** 2
            for i in range(count):
                along = data.hinges[i, k]
                model[i, count] += along * (bend * state[OFFSET, k] + pull)
                for j in range(count):
                    model[i, j] += bend * along * data.hinges[j, k]
    for i in range(count):
        after += model[i, i]
    if after < _CANCELLED * before:
        model_hinges(data, scratch)
    return np.sqrt(error)


@called
def slope_along(scratch: Scratch, column: int) -> float:
    state = scratch.hinges
    return state[BEND, column] * state[VALUE, column] + state[PULL, column]


@called
def report_hinges(data: CondensedQP, scratch: Scratch, slopes: np.ndarray) -> float:
    """Add their gradient in all of ``v`` to ``slopes``, and return their cost."""
    cost = 0.0
    for column in range(data.hinges.shape[1]):
        for copy in range(len(data.hinge_shifts)):
            excess = max(scratch.hinges[VALUE, column] + data.hinge_shifts[copy, column], 0.0)
            cost += data.hinge_weights[copy, column] * excess**2 / 2
        for j in range(len(scratch.v)):
            slopes[j] += slope_along(scratch, column) * data.hinges[j, column]
    return cost
