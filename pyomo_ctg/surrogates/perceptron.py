"""A small smooth network, which takes NumPy arrays and rows of CasADi symbols alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_ctg.surrogates.arrays import checked


class Activated(NamedTuple):
    """The values of a hidden layer, and their slopes in its input."""

    values: np.ndarray
    slopes: np.ndarray


def activate(total: np.ndarray) -> Activated:
    """Squareplus: a smooth ReLU that needs no exponential."""
    root = (total * total + 1) ** 0.5
    values = (total + root) / 2
    return Activated(values, values / root)


class Perceptron(NamedTuple):
    """Two hidden layers, beside a linear path. Inputs are rows, and so each bias is one row."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray
    linear: np.ndarray

    @classmethod
    def from_dict(cls, entry: Mapping[str, object], inputs: int, outputs: int | None) -> Perceptron:
        width, outputs = checked(entry["output"], "A network's output", None, outputs).shape
        rows = inputs, 1, width, 1, width, 1, inputs
        shapes = zip(cls._fields, rows, [width] * 4 + [outputs] * 3)
        return cls(*(checked(entry[key], f"A network's {key}", *shape) for key, *shape in shapes))

    def layers(self, x: np.ndarray) -> tuple[Activated, Activated]:
        inner = activate(x @ self.first + self.first_bias)
        return inner, activate(inner.values @ self.second + self.second_bias)

    def value(self, x: np.ndarray, outer: Activated) -> np.ndarray:
        return outer.values @ self.output + x @ self.linear + self.output_bias

    def gradient(self, inner: Activated, outer: Activated) -> np.ndarray:
        """Of a network with one output."""
        hidden = outer.slopes @ (self.output * self.second.T)
        return (inner.slopes * hidden) @ self.first.T + self.linear.T

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.value(x, self.layers(x)[1])
