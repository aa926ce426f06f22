"""The inner QPs of a QP surrogate in the step, by Newton's method on the sum of their optima.

Their variables never become unknowns of the step. Each QP is solved in its duals, from the support
of its last solve. While that support holds, its optimum is a quadratic in the unknowns.
"""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.dual_qp import Support, forward, maximise
from pyomo_ctg.solvers.compiled.jit import called, inlined, vectorised, whole
from pyomo_ctg.solvers.compiled.layout import InnerQPs
from pyomo_ctg.solvers.compiled.scan import set_values
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.solvers.compiled.simd import dot
from pyomo_ctg.solvers.compiled.workspace import InnerState, Model, Scratch

_OVERSHOOT = 0.5  # of the slope at the start: a move that ends steeper uphill is shortened


@inlined
def support_of(inner: InnerQPs, state: InnerState, number: int) -> Support:
    first, size = inner.firsts[number], inner.sizes[number]
    members, duals = state.members[first:][:size], state.duals[first:][:size]
    factor = state.factors[inner.factor_starts[number] :]
    return Support(state.counts[number:][:1], members, duals, factor)


@vectorised
def solve_inner(inner: InnerQPs, state: InnerState, v: np.ndarray, is_first: int) -> bool:
    """Solve every QP at ``v``, and write the quadratic model of their sum. False on a cycle."""
    set_values(inner.columns, v, len(state.direction), state.offsets, state.values)
    members = whole(0)
    for number in range(len(inner.sizes)):
        first, gram = inner.firsts[number], inner.gram_starts[number]
        own = support_of(inner, state, number)
        if is_first:
            own.size[0] = 0
            if number and gram == inner.gram_starts[number - 1]:
                _copy(support_of(inner, state, number - 1), own)  # leaves lie close together
        values = state.values[first:][: inner.sizes[number]]
        if not maximise(inner.grams[gram:], values, own, state.room):
            return False
        _whiten(inner, state, own, first, members)
        members += own.size[0]
    _write_model(state, members)
    return True


@vectorised
def _copy(source: Support, target: Support) -> None:
    count = target.size[0] = source.size[0]
    for i in range(count):
        target.members[i], target.duals[i] = source.members[i], source.duals[i]
    for i in range(count * (count + 1) // 2):
        target.factor[i] = source.factor[i]


@vectorised
def _whiten(inner: InnerQPs, state: InnerState, own: Support, first: int, place: int) -> None:
    """Divide a QP's members by its factor. They follow the ``place`` members of earlier QPs."""
    count, size = len(state.direction), own.size[0]
    for j in range(count + 1 if size else 0):
        source = inner.columns[j] if j < count else state.offsets
        whitened = state.whitened[j * len(state.values) + place :]
        for i in range(size):
            whitened[i] = source[first + own.members[i]]
        forward(own.factor, size, whitened)


@vectorised
def _write_model(state: InnerState, members: int) -> None:
    """On their supports the QPs cost half the squared length of the whitened values."""
    model, count, stride = state.model, len(state.direction), len(state.values)
    for j in range(count):
        own = state.whitened[j * stride :][:members]
        model.gradient[j] = dot(own, state.whitened[count * stride :])
        for k in range(j + 1):
            model.hessian[j, k] = model.hessian[k, j] = dot(own, state.whitened[k * stride :])


@called
def _slope(model: Model, v: np.ndarray, i: int) -> float:
    total = model.gradient[i]
    for j in range(len(model.gradient)):
        total += model.hessian[i, j] * v[j]
    return total


@called
def _along(model: Model, v: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
    """A model's slope at ``v``, and its curvature, along a direction."""
    slope, curvature = 0.0, 0.0
    for i in range(len(direction)):
        slope += _slope(model, v, i) * direction[i]
        for j in range(len(direction)):
            curvature += direction[i] * model.hessian[i, j] * direction[j]
    return slope, curvature


@called
def follow_inner(inner: InnerQPs, scratch: Scratch) -> float:
    """Solve the QPs at the end of a move. Return how far off the model's slope was, or NaN.

    If the move has run into stiff rows, the point is taken back to about the lowest along it.
    """
    v, state = scratch.v, scratch.inner
    direction, count = state.direction, len(state.direction)
    for i in range(count):
        direction[i], state.predicted[i] = v[i] - scratch.previous[i], _slope(state.model, v, i)
    whole_curvature = _along(scratch.model, v, direction)[1]
    predicted_slope, own_curvature = _along(state.model, v, direction)
    if not solve_inner(inner, state, v, whole(0)):
        return np.nan
    error = 0.0
    for i in range(count):
        error += abs(_slope(state.model, v, i) - state.predicted[i])
    if error <= TOLERANCE.model_error:
        return error

    # Newton's method on the whole cost's slope along the move, kept within a bracket. By the old
    # model that slope is zero at the end, and so it was ``-whole_curvature`` at the start.
    share, low, high = 1.0, 0.0, 1.0
    steep, other_curvature = _OVERSHOOT * whole_curvature, whole_curvature - own_curvature
    for _ in range(MOST.line_search_trials):
        true_slope, true_curvature = _along(state.model, v, direction)
        slope = true_slope - predicted_slope - (1 - share) * other_curvature
        if slope <= steep and (share == 1 or slope >= -steep):
            break
        low, high = (low, share) if slope > 0 else (share, high)
        share -= slope / (true_curvature + other_curvature)
        if not low < share < high:
            share = (low + high) / 2
        for i in range(count):
            v[i] = scratch.previous[i] + share * direction[i]
        if not solve_inner(inner, state, v, whole(0)):
            return np.nan
    return error


@called
def report_inner(inner: InnerQPs, state: InnerState, gradient: np.ndarray) -> float:
    """Add their gradient in all of ``v`` to ``gradient``, and return their cost."""
    cost = 0.0
    for number in range(len(inner.sizes)):
        own = support_of(inner, state, number)
        for i in range(own.size[0]):
            column = inner.firsts[number] + own.members[i]
            cost += own.duals[i] * state.values[column] / 2
            for j in range(len(gradient)):
                gradient[j] += own.duals[i] * inner.columns[j, column]
    return cost
