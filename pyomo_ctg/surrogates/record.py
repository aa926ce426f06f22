"""What a cost-to-go remembers of how it was learned."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Samples:
    """Labelled points: the tail's cost and its least violation, each with its gradient.

    A cost of infinity marks a point where the hard constraints cannot hold. Its ``violations``
    entry is then how far they are from holding.
    """

    points: np.ndarray
    costs: np.ndarray
    gradients: np.ndarray
    violations: np.ndarray
    violation_gradients: np.ndarray

    @classmethod
    def empty(cls, size: int) -> Samples:
        table, column = np.zeros((0, size)), np.zeros(0)
        return cls(table, column, table, column, table)

    def columns(self) -> dict[str, np.ndarray]:
        return {column.name: getattr(self, column.name) for column in dataclasses.fields(self)}

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: np.ndarray | slice) -> Samples:
        return Samples(*(column[which] for column in self.columns().values()))

    def __add__(self, other: Samples) -> Samples:
        return Samples(*map(np.concatenate, zip(self.columns().values(), other.columns().values())))

    @property
    def solved(self) -> Samples:
        return self[np.isfinite(self.costs)]


@dataclass(frozen=True)
class Validation:
    """The one-step controller against the full tree, at states that training never saw.

    An error is the largest gap over the inputs, as a fraction of that input's range. None means
    that a figure could not be measured: the tree is too large, or no such state was drawn.
    """

    states: int
    feasible_states: int | None = None
    mean_error: float | None = None
    p95_error: float | None = None
    max_error: float | None = None
    infeasible_mean_error: float | None = None
    wrongly_admitted: int | None = None  # called feasible where the full tree must violate a limit
    failures: int | None = None  # no move, where the full tree has one
    bound_gap: float | None = (
        None  # mean distance from the cuts' bound up to the true cost, relative
    )


@dataclass(frozen=True)
class Bounds:
    """The optimal cost from the model's own state, bracketed by the recursive method."""

    bound: float  # no policy does better; in the user's sense
    simulated: float  # the learned policy's mean cost
    half_width: float  # of the 95 % confidence interval around ``simulated``
    gap: float  # relative, to the far end of that interval, averaged over the region


@dataclass(frozen=True)
class Training:
    """How a cost-to-go came about."""

    method: str = "given"
    stopped_by: str | None = None  # "tolerance" or "budget"
    labels: int = 0
    failed_labels: int = 0
    seed: int | None = None
    nonconvexity: float | None = None  # how far tangents overshoot, as a fraction of the cost range
    fingerprint: dict[str, str] = field(default_factory=dict, repr=False)
