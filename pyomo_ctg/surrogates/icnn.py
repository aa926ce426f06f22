"""Input-convex neural networks, evaluated in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_ctg.errors import ModelError, one_of, whole_number
from pyomo_ctg.surrogates.arrays import checked

ACTIVATIONS = ("linear", "relu", "leaky_relu", "squared_relu", "softplus", "maxout")


class Layer:
    """``activation(input_weights @ x + hidden_weights @ earlier + bias)``.

    ``earlier`` is the outputs of all layers before this one, end to end. ``leak`` is the slope
    of a leaky ReLU below zero. A max-out unit is the largest of ``pieces`` adjacent rows.
    """

    def __init__(
        self,
        input_weights: Any,
        hidden_weights: Any,
        bias: Any,
        activation: str,
        *,
        leak: float = 0.01,
        pieces: int = 1,
    ) -> None:
        one_of(activation, "activation", ACTIVATIONS)
        self.bias = checked(bias, "The bias of a layer", None)
        rows = len(self.bias)
        self.input_weights = checked(input_weights, "The input weights of a layer", rows, None)
        self.hidden_weights = checked(hidden_weights, "The hidden weights of a layer", rows, None)
        self.activation, self.leak = activation, float(leak)
        self.pieces = whole_number(pieces, "pieces", 1, rows if activation == "maxout" else 1)
        if rows % self.pieces or not rows:
            raise ModelError(f"A layer of {rows} rows cannot form units of {pieces} pieces.")
        if not 0 <= self.leak <= 1:
            raise ModelError(f"A leak of {leak} breaks convexity. Keep it between 0 and 1.")
        if np.any(self.hidden_weights < 0):
            raise ModelError(
                "A weight between two layers is negative, which breaks convexity. "
                "Only weights on the input may be negative."
            )

    @property
    def width(self) -> int:
        return len(self.bias) // self.pieces

    def __call__(self, x: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        total = x @ self.input_weights.T + earlier @ self.hidden_weights.T + self.bias
        match self.activation:
            case "relu":
                return np.maximum(total, 0)
            case "leaky_relu":
                return np.maximum(total, self.leak * total)
            case "squared_relu":
                return np.maximum(total, 0) ** 2
            case "softplus":
                return np.logaddexp(total, 0)
            case "maxout":
                return total.reshape(*total.shape[:-1], self.width, self.pieces).max(axis=-1)
        return total


class ICNN:
    """A network that is convex in its input. The last layer has one unit, the output.

    Every activation is convex and non-decreasing, and weights between layers are non-negative.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = tuple(layers)
        if not self.layers or self.layers[-1].width != 1:
            raise ModelError("The last layer of a network must have exactly one unit.")
        earlier = 0
        for number, layer in enumerate(self.layers):
            if (layer.input_weights.shape[1], layer.hidden_weights.shape[1]) != (
                self.size,
                earlier,
            ):
                raise ModelError(
                    f"Layer {number} must take {self.size} inputs and {earlier} earlier units."
                )
            earlier += layer.width

    @property
    def size(self) -> int:
        return self.layers[0].input_weights.shape[1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        earlier = np.zeros((*np.shape(x)[:-1], 0))
        for layer in self.layers:
            earlier = np.concatenate([earlier, layer(x, earlier)], axis=-1)
        return earlier[..., -1]

    def __repr__(self) -> str:
        hidden = ", ".join(f"{layer.width} {layer.activation}" for layer in self.layers[:-1])
        return f"ICNN ({hidden or 'no hidden layer'})"
