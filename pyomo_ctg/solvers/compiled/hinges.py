"""Squared hinges in the step, by Newton's method: the model is the sum of those that are on."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import called, compiled, trailing_zeros, vectorised
from pyomo_ctg.solvers.compiled.layout import Hinges
from pyomo_ctg.solvers.compiled.scan import set_values
from pyomo_ctg.solvers.compiled.settings import TOLERANCE
from pyomo_ctg.solvers.compiled.simd import SPAN, dot, entries_unequal
from pyomo_ctg.solvers.compiled.workspace import HingeState


@vectorised
def _weigh(hinges: Hinges, state: HingeState, v: np.ndarray) -> None:
    """Sum each column's copies that are on at ``v``. They go in pairs, to save stores."""
    values, curvatures, intercepts = state.values, state.curvatures, state.intercepts
    set_values(hinges.columns, v, len(state.model.gradient), state.offsets, values)
    for copy in range(0, len(hinges.shifts), 2):
        shifts, weights = hinges.shifts[copy], hinges.weights[copy]
        next_shifts, next_weights = hinges.shifts[copy + 1], hinges.weights[copy + 1]
        for i in range(len(values)):
            # All is read before anything is chosen, or the loop would not be vectorised.
            one = weights[i]
            other = next_weights[i]
            curvature = curvatures[i]
            intercept = intercepts[i]
            one = one if values[i] + shifts[i] > 0 else 0.0
            other = other if values[i] + next_shifts[i] > 0 else 0.0
            curvatures[i] = (curvature if copy else 0.0) + one + other
            intercepts[i] = (intercept if copy else 0.0) + one * shifts[i] + other * next_shifts[i]


@vectorised
def model_hinges(hinges: Hinges, state: HingeState, v: np.ndarray) -> None:
    """Write the quadratic model of the copies that are on at ``v``."""
    _weigh(hinges, state, v)
    model, terms, curvatures = state.model, state.terms, state.curvatures
    for k in range(len(terms)):
        curvature, intercept = curvatures[k], state.intercepts[k]
        state.modelled_curvatures[k], state.modelled_intercepts[k] = curvature, intercept
        terms[k] = curvature * state.offsets[k] + intercept
    for i in range(len(model.gradient)):
        model.gradient[i] = dot(terms, hinges.columns[i])
    for i in range(len(model.gradient)):
        along = hinges.columns[i]
        for k in range(len(terms)):
            terms[k] = curvatures[k] * along[k]
        for j in range(i + 1):
            model.hessian[i, j] = model.hessian[j, i] = dot(terms, hinges.columns[j])


@called
def follow_hinges(hinges: Hinges, state: HingeState, v: np.ndarray) -> float:
    """Mend the model for the few copies that have switched. Return how far off its slope was."""
    _weigh(hinges, state, v)
    error, before, after = 0.0, 1.0, 1.0
    for i in range(len(state.model.gradient)):
        before += state.model.hessian[i, i]
    for first in range(0, len(state.values), SPAN):
        switched = entries_unequal(state.curvatures[first:], state.modelled_curvatures[first:])
        while switched:
            column, switched = first + trailing_zeros(switched), switched & (switched - 1)
            error += _mend_model(hinges, state, column) ** 2
    for i in range(len(state.model.gradient)):
        after += state.model.hessian[i, i]
    if after < TOLERANCE.cancelled * before:
        model_hinges(hinges, state, v)
    return np.sqrt(error)


@compiled
def _mend_model(hinges: Hinges, state: HingeState, column: int) -> float:
    """Bring one column's part of the model up to date. Return the change in its slope."""
    model = state.model
    curvature = state.curvatures[column] - state.modelled_curvatures[column]
    intercept = state.intercepts[column] - state.modelled_intercepts[column]
    state.modelled_curvatures[column] = state.curvatures[column]
    state.modelled_intercepts[column] = state.intercepts[column]
    for i in range(len(model.gradient)):
        along = hinges.columns[i, column]
        model.gradient[i] += along * (curvature * state.offsets[column] + intercept)
        for j in range(len(model.gradient)):
            model.hessian[i, j] += curvature * along * hinges.columns[j, column]
    return curvature * state.values[column] + intercept


@called
def slope_along(state: HingeState, column: int) -> float:
    """Of the cost, in the value of a column."""
    return state.curvatures[column] * state.values[column] + state.intercepts[column]


@called
def report_hinges(hinges: Hinges, state: HingeState, gradient: np.ndarray) -> float:
    """Add their gradient in all of ``v`` to ``gradient``, and return their cost."""
    cost = 0.0
    for column in range(len(state.values)):
        for copy in range(len(hinges.shifts)):
            excess = max(state.values[column] + hinges.shifts[copy, column], 0.0)
            cost += hinges.weights[copy, column] * excess**2 / 2
        for j in range(len(gradient)):
            gradient[j] += slope_along(state, column) * hinges.columns[j, column]
    return cost
