"""From samples to an ICNN in the user's units: scaling, and exactness near the setpoint."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from pyomo_ctg.learning.fit.lqr_region import furthest_points
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.fit.network.training import Data, Trainer
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.icnn import ICNN, Layer
from pyomo_ctg.tolerances import SAME_VALUE, SOLVER_ACCURACY

_TYPICAL = 90  # percentile: a few samples at a kink must not set the scale
_IDLE = 1e-5  # in scaled units: a unit with smaller weights adds only rounding
_FROZEN_FROM = 0.97  # the share of training after which directions stay as they are
_RENEWALS = 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9  # shares of training, for finding the corners anew


@dataclasses.dataclass(frozen=True)
class NetworkTargets:
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray | None = None
    weights: np.ndarray | None = None
    sensitivity: np.ndarray | None = None  # of the move to an error in the gradient, by sample
    lqr_region: Cuts | None = None  # the function is zero wherever none of these is positive


def fit_network(network: Network, targets: NetworkTargets, rng: np.random.Generator) -> ICNN:
    points, values, size = targets.points, targets.values, targets.points.shape[1]
    weights = np.ones(len(points)) if targets.weights is None else targets.weights
    gradients = np.zeros_like(points) if targets.gradients is None else targets.gradients
    if not values.any() and not gradients.any():
        return ICNN([Layer(np.zeros((1, size)), np.zeros((1, 0)), [0.0], "linear")])
    varies = np.ptp(points, axis=0) > SAME_VALUE * np.abs(points).max(axis=0)
    if np.any(varies & (points.min(axis=0) * points.max(axis=0) > 0)):
        # The origin is then no setpoint, and a zero out there would bend the whole fit.
        network = dataclasses.replace(network, origin_weight=0.0)
    if network.gradients and targets.gradients is not None:
        centre, units, base = points.mean(axis=0), points.std(axis=0), 0.0
        norms = np.linalg.norm(gradients * units, axis=1)[weights == weights.max()]
        height = (
            float(np.median(norms[norms > SOLVER_ACCURACY * norms.max()])) if norms.any() else 1.0
        )
        base = (
            float(np.median(values))
            if targets.lqr_region is None and network.output == "linear"
            else 0.0
        )
    else:  # the paper's scaling to [0, 1]
        network, gradients = dataclasses.replace(network, gradients=False), np.zeros_like(points)
        centre, units = points.min(axis=0), np.ptp(points, axis=0)
        base = (
            min(values.min(), 0.0) if network.origin_weight or targets.lqr_region else values.min()
        )
        height = float(values.max() - base) or 1.0

    # Nothing is known along an argument that never varies, so the network must not read it.
    units[~varies], gradients = 1.0, gradients * varies
    steering = np.zeros((len(points), 1, size))
    if targets.sensitivity is not None:
        steering = targets.sensitivity / units
        steering /= np.percentile(np.linalg.norm(steering, 2, axis=(1, 2)), _TYPICAL)
    scaled = (points - centre) / units
    data = Data(
        scaled,
        (values - base) / height,
        gradients * units / height,
        weights / weights.mean(),
        steering,
        -centre / units,
    )
    trainer = Trainer(network, data, rng)
    for vector in (trainer.vector, trainer.lower, trainer.upper):
        for input_weights in trainer.split(vector)[::3]:
            input_weights[:, ~varies] = 0.0
    if (
        targets.lqr_region is not None
        and network.activation in ("relu", "squared_relu")
        and not base
    ):
        region = Cuts(
            targets.lqr_region.slopes * units,
            targets.lqr_region.intercepts + targets.lqr_region.slopes @ centre,
        )
        _train_off_inside(trainer, region, scaled.min(axis=0), scaled.max(axis=0))
    else:
        trainer.train()
    return _in_own_units(trainer.layers(), centre, units, base, height)


def _train_off_inside(trainer: Trainer, region: Cuts, low: np.ndarray, high: np.ndarray) -> None:
    """Keep every unit at zero throughout the LQR region, so that there the move is the LQR's.

    Training keeps the units off at some of the region's corners, which are renewed as the units
    turn. For the last stretch their directions are frozen, so that those corners decide.
    """
    for vector in (trainer.vector, trainer.lower, trainer.upper):
        *_, skip, _, bias = trainer.split(vector)
        skip[:] = bias[:] = 0.0

    def corners() -> np.ndarray:
        return furthest_points(region, np.vstack(trainer.split(trainer.vector)[:-3:3]), low, high)

    found = [corners()] * 2
    for start, stop in itertools.pairwise((0, *_RENEWALS, _FROZEN_FROM)):
        trainer.train(start, stop, off_at=np.vstack(found[-2:]))
        found.append(corners())
    for bound in (trainer.lower, trainer.upper):
        for own, direction in zip(trainer.split(bound)[:-3:3], trainer.split(trainer.vector)[::3]):
            own[:] = direction
    trainer.train(_FROZEN_FROM, 1, off_at=np.vstack(found[-2:]))


def _in_own_units(
    layers: list[Layer], centre: np.ndarray, units: np.ndarray, base: float, height: float
) -> ICNN:
    """Fold the scaling into the weights, and drop the last hidden layer's idle units."""
    *_, last, output = layers
    is_read = output.hidden_weights[0] > 0
    if last.activation == "squared_relu" and not last.hidden_weights.size:
        is_read &= (np.abs(last.input_weights).max(axis=1) > _IDLE) | (last.bias > _IDLE)
    is_read[: -last.width] = True
    is_read[-1] |= not is_read[-last.width :].any()
    folded = []
    for layer in layers:
        rows = np.repeat(is_read[-last.width :], last.pieces) if layer is last else slice(None)
        slopes = layer.input_weights[rows] / units
        hidden, bias = layer.hidden_weights[rows], layer.bias[rows] - slopes @ centre
        if layer is output:
            slopes, hidden, bias = height * slopes, height * hidden[:, is_read], height * bias
        folded.append(
            Layer(slopes, hidden, bias, layer.activation, leak=layer.leak, pieces=layer.pieces)
        )
    if base and output.activation == "linear":
        end = folded.pop()
        folded.append(Layer(end.input_weights, end.hidden_weights, end.bias + base, "linear"))
    elif base:
        passes = np.eye(is_read.sum() + 1)[-1:]
        folded.append(Layer(np.zeros((1, len(units))), passes, [base], "linear"))
    return ICNN(folded)
