"""Train a Perceptron with Adam, in single precision, on inputs of order one."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.adam import Adam
from pyomo_ctg.surrogates.perceptron import Activated, Perceptron
from pyomo_ctg.tolerances import SAME_VALUE, SOLVER_ACCURACY, TINY

_WIDTH, _BATCH, _RATE = 40, 128, 1e-2
_TIME = 0.3  # of what is left of a time limit, since several networks are trained
_FIRST_WEIGHTS, _FIRST_BIASES, _FIRST_OUTPUT = 0.7, 0.3, 0.05
_SMOOTH, _SMOOTH_VALUE = 1e-6, 1e-4  # errors count by their size, and below these by their square
_VALUE_WEIGHT = 0.1
_LEVELLING = 0.7  # a power: an argument with small slopes may still decide a move alone
_LEAST_SLOPE = 1e-3  # of the largest, so that one that hardly matters is not blown up


def fit_map(x: np.ndarray, y: np.ndarray, steps: int, rng: np.random.Generator) -> Perceptron:
    """Each row of ``y`` from that of ``x``. Jumps between local optima count as outliers."""
    wide = np.column_stack([x, np.ones(len(x))])
    linear = np.linalg.lstsq(wide, y, rcond=None)[0]
    units = (y - wide @ linear).std(axis=0)
    units[units < SAME_VALUE * np.abs(y).max(axis=0)] = 0.0
    rest = ((y - wide @ linear) / np.where(units > 0, units, np.inf)).astype(np.float32)
    net, x = _initial(x.shape[1], y.shape[1], rng), x.astype(np.float32)
    adam = Adam(net, [_RATE] * len(net))
    for progress in clock.paced(steps, _TIME):
        batch = rng.integers(len(x), size=_BATCH)
        layers = net.layers(x[batch])
        misses = net.value(x[batch], layers[1]) - rest[batch]
        misses /= np.sqrt(np.sum(misses * misses, axis=1, keepdims=True) + _SMOOTH)
        adam.step(_backward(net, x[batch], layers, misses), progress)
    return _rescaled(net, units, linear[:-1], linear[-1:])


def fit_cost(
    x: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    is_known: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Perceptron, np.ndarray]:
    """A network, and the matrix of a quadratic form to add. Only slopes that are known count."""
    gradients, wide = gradients * is_known, np.column_stack([x, np.ones(len(x))])
    norms = np.linalg.norm(gradients, axis=1, keepdims=True)
    unit = float(np.median(norms[norms > SOLVER_ACCURACY * norms.max()])) if norms.any() else 1.0
    trust = 1 / (1 + norms / unit)  # a few steep samples must not bend the rest
    linear = np.linalg.lstsq(trust * wide, trust * gradients, rcond=None)[0]
    curvature = (linear[:-1] + linear[:-1].T) / 2 * np.outer(is_known, is_known)
    rests = values - np.sum((x @ curvature / 2 + linear[-1]) * x, axis=1)
    slopes, base = (gradients - x @ curvature - linear[-1]) / unit, np.median(rests)

    sizes = np.median(np.abs(gradients), axis=0)
    metric = is_known * (sizes / (sizes.max() + TINY) + _LEAST_SLOPE) ** (-2 * _LEVELLING)
    columns = x, (rests - base)[:, None] / unit, slopes, trust
    table = [column.astype(np.float32) for column in columns]
    metric = (metric / (metric.mean() + TINY)).astype(np.float32)
    net = _initial(x.shape[1], 1, rng)
    adam = Adam(net, [_RATE] * len(net))
    for progress in clock.paced(steps, _TIME):
        batch = rng.integers(len(x), size=_BATCH)
        adam.step(_cost_slopes(net, metric, *(own[batch] for own in table)), progress)
    return _rescaled(net, np.array([unit]), linear[-1:].T, np.array([[base]])), curvature


def _initial(inputs: int, outputs: int, rng: np.random.Generator) -> Perceptron:
    parts = []
    for rows in (inputs, _WIDTH):
        parts.append(rng.normal(0, _FIRST_WEIGHTS / np.sqrt(rows), (rows, _WIDTH)))
        parts.append(rng.normal(0, _FIRST_BIASES, (1, _WIDTH)))
    parts.append(rng.normal(0, _FIRST_OUTPUT, (_WIDTH, outputs)))
    parts += [np.zeros((1, outputs)), np.zeros((inputs, outputs))]
    return Perceptron(*(part.astype(np.float32) for part in parts))


def _rescaled(
    net: Perceptron, units: np.ndarray, linear: np.ndarray, bias: np.ndarray
) -> Perceptron:
    net = Perceptron(*(part.astype(float) for part in net))
    return net._replace(
        output=net.output * units,
        output_bias=net.output_bias * units + bias,
        linear=net.linear * units + linear,
    )


def _backward(
    net: Perceptron,
    x: np.ndarray,
    layers: tuple[Activated, Activated],
    on_output: np.ndarray,
    on_totals: tuple[np.ndarray | float, np.ndarray | float] = (0.0, 0.0),
) -> Perceptron:
    """The loss's slope in each weight, from those in the output and in each layer's input."""
    inner, outer = layers
    second = on_output @ net.output.T * outer.slopes + on_totals[1]
    first = second @ net.second.T * inner.slopes + on_totals[0]
    return Perceptron(
        x.T @ first,
        first.sum(axis=0, keepdims=True),
        inner.values.T @ second,
        second.sum(axis=0, keepdims=True),
        outer.values.T @ on_output,
        on_output.sum(axis=0, keepdims=True),
        x.T @ on_output,
    )


def _cost_slopes(
    net: Perceptron,
    metric: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    trust: np.ndarray,
) -> Perceptron:
    """The error in the gradient is followed forward through the network, and then back."""
    inner, outer = layers = net.layers(x)
    on_second = outer.slopes * net.output.T
    on_inner = on_second @ net.second.T
    on_first = inner.slopes * on_inner
    gradient_errors = on_first @ net.first.T + net.linear.T - gradients
    on_gradients = gradient_errors * metric
    on_gradients *= trust / np.sqrt(
        np.sum(on_gradients * gradient_errors, axis=1, keepdims=True) + _SMOOTH
    )
    misses = net.value(x, outer) - values
    on_costs = _VALUE_WEIGHT * trust * misses / np.sqrt(misses * misses + _SMOOTH_VALUE)

    first = on_gradients @ net.first
    second = (first * inner.slopes) @ net.second
    bends = first * on_inner * _bend(inner), second * net.output.T * _bend(outer)
    found = _backward(net, x, layers, on_costs, bends)
    return found._replace(
        first=found.first + on_gradients.T @ on_first,
        second=found.second + (first * inner.slopes).T @ on_second,
        output=found.output + np.sum(second * outer.slopes, axis=0)[:, None],
        linear=found.linear + on_gradients.sum(axis=0)[:, None],
    )


def _bend(layer: Activated) -> np.ndarray:
    """The second derivative of squareplus, from its first."""
    spread = layer.slopes * (1 - layer.slopes)
    return 4 * spread * np.sqrt(np.abs(spread))
