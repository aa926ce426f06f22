"""Train an input-convex network with TensorFlow, on data that is already scaled."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize

from pyomo_ctg.errors import SolveError, import_extra
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.surrogates.icnn import Layer
from pyomo_ctg.tolerances import NEGLIGIBLE, SAME_VALUE

if TYPE_CHECKING:
    from tensorflow import DType, Tensor

_BATCH = 256
_LEAK = 0.01
_PIECES = 3
_VALUE_WEIGHT = 0.01
_POWER = 0.75  # of the squared error: less than one, or a few steep samples would drown the rest
_ISOTROPIC = 0.03  # how much a gradient's error counts in directions that do not shift the move
_RATE = 0.02
_LOOP = 100  # steps of Adam per call into TensorFlow
_UNITS_PER_ARGUMENT = 24  # by default
_LEAST_UNITS = 64  # fewer fit poorly even in two arguments
_MOST_UNITS = 256  # more slow the step, and gain little
_FIRST_BIAS = 0.1  # so that a ReLU output starts switched on
_SCATTER = 0.3  # of each unit's first direction, so that no two are the same
_SMOOTH_SLOPE = 1e-5  # below this squared error, the loss is as smooth as a square
_SMOOTH_VALUE = 1e-4  # the same for the value
_ADAM_STEPS = 10_000  # by default
_LBFGS_STEPS = 3000  # by default
_SHAKE = 1e-4  # of the weights, which are of order one
_LEAST_SPENT = 50  # iterations that a run counts for, so that restarts come to an end
_WARM_UP = 0.05  # share of the steps, while Adam's moments are still poor
_COSINE_OFFSET = 1.002  # just above one, so that the last steps still move
_ADAM_EPSILON = 1e-8  # its usual value
_MEMORY, _NEWS = 0.9, 0.1  # of Adam's mean slope
_SQUARE_MEMORY, _SQUARE_NEWS = 0.99, 0.01  # shorter than usual, as the gradients change in size


def tensorflow() -> ModuleType:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    return import_extra("tensorflow", "icnn", "Training a network")


@dataclass(frozen=True)
class Data:
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    weights: np.ndarray
    steering: np.ndarray  # by sample: from an error in the gradient to one in the move
    origin: np.ndarray


class Trainer:
    """Holds all weights in one vector, with a lower and an upper bound on each."""

    def __init__(self, network: Network, data: Data, rng: np.random.Generator) -> None:
        self.tf, self.network, self.data, self.rng = tensorflow(), network, data, rng
        size = data.points.shape[1]
        widths = list(
            network.widths or [int(np.clip(_UNITS_PER_ARGUMENT * size, _LEAST_UNITS, _MOST_UNITS))]
        )
        inner = network.activation.removeprefix("squared_")
        self.activations = [*[inner] * (len(widths) - 1), network.activation, network.output]
        parts, earlier = [], 0
        for width, activation in zip([*widths, 1], self.activations):
            parts += self._initial(
                width * self._pieces(activation), earlier, width == 1 and earlier > 0
            )
            earlier += width
        self.shapes = [part.shape for part in parts]
        self.vector = np.concatenate([part.ravel() for part in parts])
        self.lower = np.full(len(self.vector), -np.inf)
        self.upper = np.full(len(self.vector), np.inf)
        for hidden_weights in self.split(self.lower)[1::3]:
            hidden_weights[:] = 0.0
        if self.activations[-2:] == ["squared_relu", "linear"]:
            # A unit can scale itself. A weight of its own would only let it die at zero.
            for vector in (self.vector, self.lower, self.upper):
                self.split(vector)[-2][0, -widths[-1] :] = 1 / widths[-1]
        self._compiled: Callable[..., tuple] | None = None
        self._moments: tuple = ()

    @staticmethod
    def _pieces(activation: str) -> int:
        return _PIECES if activation == "maxout" else 1

    def _initial(self, rows: int, earlier: int, is_output: bool) -> list[np.ndarray]:
        rng, data, size = self.rng, self.data, self.data.points.shape[1]
        hidden = rng.uniform(0, 1 / max(earlier, 1), (rows, earlier))
        if is_output:
            return [
                np.zeros((rows, size)),
                hidden,
                np.full(rows, _FIRST_BIAS * (self.network.output == "relu")),
            ]
        # Each unit starts out bending near a sample, across the slope that the data has there.
        norms = np.linalg.norm(data.gradients, axis=1)
        chances = data.weights * (norms > SAME_VALUE) + SAME_VALUE
        seeds = rng.choice(len(chances), rows, p=chances / chances.sum())
        directions = data.gradients[seeds] / (norms[seeds, None] + SAME_VALUE)
        directions += rng.normal(0, _SCATTER / np.sqrt(size), (rows, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        bias = rng.uniform(0, 1, rows) - np.sum(directions * data.points[seeds], axis=1)
        return [directions, hidden, bias]

    def split(self, vector: Tensor) -> list[Tensor]:
        """The input weights, hidden weights and bias of each layer, as views into a vector."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes]).tolist()
        reshape = np.reshape if isinstance(vector, np.ndarray) else self.tf.reshape
        return [reshape(vector[a:b], shape) for a, b, shape in zip([0, *ends], ends, self.shapes)]

    def layers(self) -> list[Layer]:
        if not np.isfinite(self.vector).all():
            raise SolveError("Training diverged. Try another seed, or a narrower network.")
        parts = self.split(np.clip(self.vector, self.lower, self.upper))
        by_layer = zip(parts[::3], parts[1::3], parts[2::3], self.activations)
        return [
            Layer(inputs, hidden, bias, activation, leak=_LEAK, pieces=self._pieces(activation))
            for inputs, hidden, bias, activation in by_layer
        ]

    def _output(self, vector: Tensor, x: Tensor) -> Tensor:
        """Before the last activation."""
        tf, parts = self.tf, self.split(vector)
        earlier: list[Tensor] = []
        functions: dict[str, Callable[[Tensor], Tensor]] = {
            "linear": tf.identity,
            "relu": tf.nn.relu,
            "leaky_relu": lambda total: tf.nn.leaky_relu(total, _LEAK),
            "squared_relu": lambda total: tf.square(tf.nn.relu(total)),
            "softplus": tf.nn.softplus,
            "maxout": lambda total: tf.reduce_max(
                tf.reshape(total, (-1, total.shape[1] // _PIECES, _PIECES)), 2
            ),
        }
        for i, activation in enumerate(self.activations):
            total = tf.matmul(x, parts[3 * i], transpose_b=True) + parts[3 * i + 2]
            if earlier:
                total += tf.matmul(tf.concat(earlier, 1), parts[3 * i + 1], transpose_b=True)
            earlier.append(functions[activation](total))
        return total[:, 0]

    def _loss_and_slope(
        self,
        vector: Tensor,
        off_at: Tensor,
        x: Tensor,
        values: Tensor,
        gradients: Tensor,
        weights: Tensor,
        steering: Tensor,
    ) -> tuple:
        tf, network = self.tf, self.network
        with tf.GradientTape() as outer:
            outer.watch(vector)
            with tf.GradientTape() as inner:
                inner.watch(x)
                output = self._output(self._switched_off(vector, off_at), x)
                if network.output == "relu":
                    # Clipping only where the target is zero keeps the output from dying there.
                    output = tf.where(values > 0, output, tf.nn.relu(output))
            misses = tf.square(output - values)
            if network.gradients:
                gradient_errors = inner.gradient(output, x) - gradients
                shifts = tf.reduce_sum(steering * gradient_errors[:, None], 2)
                plain = _ISOTROPIC if self.data.steering.any() else 1.0
                errors = tf.reduce_sum(shifts**2, 1) + plain**2 * tf.reduce_sum(
                    gradient_errors**2, 1
                )
                misses = (errors + _SMOOTH_SLOPE) ** _POWER + _VALUE_WEIGHT * tf.sqrt(
                    misses + _SMOOTH_VALUE
                )
            loss = tf.reduce_mean(weights * misses)
            if network.origin_weight:
                at_origin = self._output(vector, tf.constant(self.data.origin[None], x.dtype))[0]
                at_origin = tf.nn.relu(at_origin) if network.output == "relu" else at_origin
                loss += network.origin_weight * tf.abs(at_origin) / len(self.data.values)
        return loss, outer.gradient(loss, vector)

    def _columns(self, dtype: DType) -> list[Tensor]:
        data = self.data
        return [
            self.tf.constant(c, dtype)
            for c in (data.points, data.values, data.gradients, data.weights, data.steering)
        ]

    def train(
        self, start: float = 0.0, stop: float = 1.0, off_at: np.ndarray | None = None
    ) -> None:
        """Run this part of the iterations. No hidden unit may be on at the points ``off_at``."""
        off_at = np.zeros((0, self.data.points.shape[1])) if off_at is None else off_at
        is_adam = self.network.optimiser == "adam"
        total = self.network.iterations or (_ADAM_STEPS if is_adam else _LBFGS_STEPS)
        numbers = np.arange(int(start * total), int(stop * total))
        if is_adam:
            self._run_adam((numbers + 1) / total, off_at)
        elif len(numbers):
            self._run_lbfgs(len(numbers), off_at)
        self.vector = self._switched_off(self.tf.constant(self.vector), off_at).numpy()

    def _switched_off(self, vector: Tensor, off_at: Tensor) -> Tensor:
        """The weights, with each hidden bias lowered as far as those points demand."""
        if not off_at.shape[0]:
            return vector
        tf, parts = self.tf, self.split(vector)
        for i in range(0, len(parts) - 3, 3):
            reach = tf.reduce_max(tf.matmul(parts[i], off_at, transpose_b=True), 1)
            parts[i + 2] = tf.minimum(parts[i + 2], -reach)
        return tf.concat([tf.reshape(part, [-1]) for part in parts], 0)

    def _run_lbfgs(self, iterations: int, off_at: np.ndarray) -> None:
        columns = self._columns(self.tf.float64)
        compiled = self._compiled = self._compiled or self.tf.function(
            self._loss_and_slope, jit_compile=True, autograph=False
        )
        # At a kink the line search gives up long before the optimum. A small shake frees it.
        start, least = self.vector, np.inf
        while iterations > 0 and (least == np.inf or not clock.is_late()):
            found = optimize.minimize(
                lambda vector: tuple(p.numpy() for p in compiled(vector, off_at, *columns)),
                np.clip(start, self.lower, self.upper),
                jac=True,
                callback=_stop_if_late,
                method="L-BFGS-B",
                bounds=optimize.Bounds(self.lower, self.upper),
                options={
                    "maxiter": iterations,
                    "maxfun": 2 * iterations,
                    "ftol": 0,
                    "gtol": NEGLIGIBLE,
                },
            )
            if found.fun < least:
                self.vector, least = found.x, found.fun
            start = self.vector + self.rng.normal(0, _SHAKE, len(start))
            iterations -= max(found.nit, found.nfev // 2, _LEAST_SPENT)

    def _run_adam(self, progress: np.ndarray, off_at: np.ndarray) -> None:
        """The step rises briefly, and then falls along a cosine to nearly zero."""
        tf = self.tf
        compiled = self._compiled = self._compiled or tf.function(
            self._adam_loop, jit_compile=True, autograph=False
        )
        vector, *fixed = (
            tf.constant(v, tf.float32) for v in (self.vector, self.lower, self.upper, off_at)
        )
        self._moments = self._moments or (tf.zeros_like(vector), tf.zeros_like(vector))
        state, columns = (vector, *self._moments), self._columns(tf.float32)
        rates = (
            _RATE
            * np.minimum(progress / _WARM_UP, 1)
            * (_COSINE_OFFSET + np.cos(np.pi * progress))
            / 2
        )
        # Always the same length, so that the loop is compiled once.
        loops = np.pad(rates, (0, -len(rates) % _LOOP)).reshape(-1, _LOOP)
        for done in clock.paced(len(loops)):
            own = loops[round(done * len(loops)) - 1]
            batches = self.rng.integers(len(self.data.values), size=(_LOOP, _BATCH), dtype=np.int32)
            state = compiled(state, batches, own.astype(np.float32), *fixed, columns)
        self.vector, self._moments = state[0].numpy().astype(float), state[1:]

    def _adam_loop(
        self,
        state: tuple,
        batches: Tensor,
        rates: Tensor,
        lower: Tensor,
        upper: Tensor,
        off_at: Tensor,
        columns: list,
    ) -> tuple:
        tf = self.tf

        def advance(i: Tensor, vector: Tensor, mean: Tensor, square: Tensor) -> tuple:
            batch = [tf.gather(column, batches[i]) for column in columns]
            slope = self._loss_and_slope(vector, off_at, *batch)[1]
            mean = _MEMORY * mean + _NEWS * slope
            square = _SQUARE_MEMORY * square + _SQUARE_NEWS * slope**2
            vector -= rates[i] * mean / (tf.sqrt(square) + _ADAM_EPSILON)
            return i + 1, tf.clip_by_value(vector, lower, upper), mean, square

        return tuple(tf.while_loop(lambda i, *_: i < _LOOP, advance, (0, *state))[1:])


def _stop_if_late(_: np.ndarray) -> None:
    if clock.is_late():
        raise StopIteration
