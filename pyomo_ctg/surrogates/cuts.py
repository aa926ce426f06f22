"""A convex function as the largest of several affine ones."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ctg.surrogates.arrays import checked
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.epigraph import Epigraph

_BLOCK = 200_000  # values held at once, few enough for the processor's cache


class Cuts(Surrogate):
    """The function ``max(slopes @ x + intercepts)``, with one row per cut."""

    kind, keys = "cuts", frozenset({"slopes", "intercepts"})

    def __init__(self, slopes: object, intercepts: object) -> None:
        self.slopes = checked(slopes, "The slopes of the cuts", None, None)
        self.intercepts = checked(intercepts, "The intercepts of the cuts", len(self.slopes))

    @classmethod
    def tangents(cls, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> Cuts:
        return cls(gradients, values - np.sum(gradients * points, axis=1))

    @classmethod
    def zero(cls, size: int, count: int = 1) -> Cuts:
        return cls(np.zeros((count, size)), np.zeros(count))

    @property
    def size(self) -> int:
        return self.slopes.shape[1]

    @property
    def work(self) -> int:
        return self.slopes.size

    def __len__(self) -> int:
        return len(self.intercepts)

    def __getitem__(self, which: np.ndarray | slice) -> Cuts:
        return Cuts(self.slopes[which], self.intercepts[which])

    def __or__(self, other: Cuts) -> Cuts:
        """The larger of two functions."""
        return Cuts(
            np.vstack([self.slopes, other.slopes]), np.append(self.intercepts, other.intercepts)
        )

    def highest(self, x: np.ndarray) -> np.ndarray:
        """The number of the cut on top at each point."""
        points = np.atleast_2d(x)
        blocks = np.array_split(points, 1 + len(points) * len(self) // _BLOCK)
        found = [np.argmax(block @ self.slopes.T + self.intercepts, axis=1) for block in blocks]
        return np.concatenate(found).reshape(np.shape(x)[:-1])

    def values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of one given cut at each point."""
        return np.sum(self.slopes[which] * x, axis=-1) + self.intercepts[which]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not len(self):
            return np.full(np.shape(x)[:-1], -np.inf)
        return self.values(self.highest(x), x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.slopes[self.highest(x)]

    def epigraph(self) -> Epigraph:
        """One variable, which lies above every cut."""
        above = np.full((len(self), 1), -1.0)
        return Epigraph(
            self.slopes, above, self.intercepts, np.ones(1), np.zeros(1), np.full(1, -np.inf)
        )

    def to_dict(self) -> dict[str, object]:
        return {"slopes": self.slopes, "intercepts": self.intercepts}

    @classmethod
    def from_dict(cls, entry: Mapping[str, object]) -> Cuts:
        return cls(entry["slopes"], entry["intercepts"])

    def __repr__(self) -> str:
        return f"{len(self)} cut{'s' * (len(self) != 1)}"
