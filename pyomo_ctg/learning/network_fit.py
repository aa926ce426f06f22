"""From samples to an ICNN in the user's units: scaling, and exactness near the setpoint."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize

from pyomo_ctg.learning.network import Network
from pyomo_ctg.learning.training import Data, Trainer
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.icnn import ICNN, Layer

_ISOTROPIC = 0.15  # how much a gradient's error counts in directions that do not shift the move


@dataclasses.dataclass(frozen=True)
class Targets:
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray | None = None
    weights: np.ndarray | None = None
    sensitivity: np.ndarray | None = None  # of the move to an error in the gradient, a row each
    calm: Cuts | None = None  # the function is zero wherever none of these is positive


def fit_network(network: Network, targets: Targets, rng: np.random.Generator) -> ICNN:
    points, values, size = targets.points, targets.values, targets.points.shape[1]
    weights = np.ones(len(points)) if targets.weights is None else targets.weights
    gradients = np.zeros_like(points) if targets.gradients is None else targets.gradients
    if not values.any() and not gradients.any():
        return ICNN([Layer(np.zeros((1, size)), np.zeros((1, 0)), [0.0], "linear")])
    if network.gradients and targets.gradients is not None:
        centre, units, base = points.mean(axis=0), points.std(axis=0), 0.0
        units[units <= 1e-12 * np.abs(centre)] = 1.0
        norms = np.linalg.norm(gradients * units, axis=1)[weights == weights.max()]
        height = float(np.median(norms[norms > 1e-6 * norms.max()])) if norms.any() else 1.0
        base = float(np.median(values)) if targets.calm is None and network.output == "linear" else 0.0
    else:  # the paper's scaling to [0, 1]
        network, gradients = dataclasses.replace(network, gradients=False), np.zeros_like(points)
        centre, units = points.min(axis=0), np.ptp(points, axis=0)
        units[units == 0] = 1.0
        base = min(values.min(), 0.0) if network.origin_weight or targets.calm else values.min()
        height = float(values.max() - base) or 1.0

    metric = np.eye(size)
    if targets.sensitivity is not None and targets.sensitivity.any():
        steering = np.linalg.qr(targets.sensitivity / units, mode="r").T
        metric = np.hstack([steering / np.linalg.norm(steering, 2), _ISOTROPIC * metric])
    scaled = (points - centre) / units
    data = Data(scaled, (values - base) / height, gradients * units / height, weights / weights.mean(), metric, -centre / units)
    trainer = Trainer(network, data, rng)
    if targets.calm is not None and network.activation in ("relu", "squared_relu") and not base:
        calm = Cuts(targets.calm.slopes * units, targets.calm.intercepts + targets.calm.slopes @ centre)
        _train_off_where_calm(trainer, calm, scaled.min(axis=0), scaled.max(axis=0))
    else:
        trainer.train()
    return _in_own_units(trainer.layers(), centre, units, base, height)


def _train_off_where_calm(trainer: Trainer, calm: Cuts, low: np.ndarray, high: np.ndarray) -> None:
    """Keep every unit at zero throughout the calm region, so that there the move is the LQR's."""
    parts = [trainer.split(vector) for vector in (trainer.vector, trainer.lower, trainer.upper)]
    for own in parts:
        own[-3][:] = own[-1][:] = 0.0
    trainer.train(0.9)
    _, lower, upper = parts
    directions = trainer.split(trainer.vector)[:-3:3]
    for i, direction in enumerate(directions):
        lower[3 * i][:] = upper[3 * i][:] = direction
        upper[3 * i + 2][:] = -_support(calm, direction, low, high) - 1e-9
    trainer.train(0.1, rate=0.003)


def _support(region: Cuts, directions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How far the region reaches along each direction, within a box. Faces enter as needed."""
    norms = np.linalg.norm(region.slopes, axis=1) + 1e-300
    faces, offsets = region.slopes / norms[:, None], region.intercepts / norms
    reach, used = [], np.zeros(len(faces), bool)
    for direction in directions:
        while True:
            found = optimize.linprog(-direction, faces[used], -offsets[used], bounds=np.c_[low, high])
            if found.x is None:
                return np.full(len(directions), -np.inf)  # the region is empty
            excess = np.where(used, 0.0, faces @ found.x + offsets)
            if excess.max(initial=0) <= 1e-3:
                break
            used[np.argsort(excess)[-4:]] = True
        reach.append(-found.fun)
    return np.array(reach)


def _in_own_units(layers: list[Layer], centre: np.ndarray, units: np.ndarray, base: float, height: float) -> ICNN:
    """Fold the scaling into the weights, and drop the units of the last hidden layer that nothing reads."""
    *_, last, output = layers
    is_read = output.hidden_weights[0] > 0
    is_read[: -last.width] = True
    is_read[-1] |= not is_read[-last.width :].any()
    folded = []
    for layer in layers:
        rows = np.repeat(is_read[-last.width :], last.pieces) if layer is last else slice(None)
        slopes = layer.input_weights[rows] / units
        hidden, bias = layer.hidden_weights[rows], layer.bias[rows] - slopes @ centre
        if layer is output:
            slopes, hidden, bias = height * slopes, height * hidden[:, is_read], height * bias
        folded.append(Layer(slopes, hidden, bias, layer.activation, leak=layer.leak, pieces=layer.pieces))
    if base and output.activation == "linear":
        end = folded.pop()
        folded.append(Layer(end.input_weights, end.hidden_weights, end.bias + base, "linear"))
    elif base:
        passes = np.eye(is_read.sum() + 1)[-1:]
        folded.append(Layer(np.zeros((1, len(units))), passes, [base], "linear"))
    return ICNN(folded)
