"""The convex function that stands in for a tail."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.tolerances import IN_DOMAIN


@dataclass(frozen=True)
class Tangents:
    """Cuts that touch a tail's cost together with the ``penalty`` that they were learned with.

    Only that sum is convex. ``shares`` holds the part of each cut that is due to one unit of the
    penalty, so that it can be lowered later.
    """

    cuts: Cuts
    shares: Cuts
    penalty: float

    def lowered_to(self, penalty: float) -> Cuts:
        cuts, shares, excess = self.cuts, self.shares, self.penalty - penalty
        return Cuts(
            cuts.slopes - excess * shares.slopes, cuts.intercepts - excess * shares.intercepts
        )


class WeightedSurrogate(NamedTuple):
    name: str
    weight: float
    surrogate: Surrogate


@dataclass(frozen=True, eq=False)
class Approximation:
    """``quadratic + value + penalty * feasibility``, wherever no cut of ``domain`` is positive.

    If there are ``tangents``, their cuts are the ``value``, and hold part of the penalty already.
    """

    quadratic: Quadratic
    value: Surrogate
    feasibility: Surrogate
    domain: Cuts
    penalty: float = 0.0
    tangents: Tangents | None = None

    def __post_init__(self) -> None:
        if {self.quadratic.size, self.feasibility.size, self.domain.size} != {self.size}:
            raise ModelError(
                f"The surrogate takes {self.size} inputs, but the quadratic or the feasibility "
                "surrogate takes another number. Give each the same."
            )
        origin = np.zeros(self.size)
        if -np.inf in (self.value(origin), self.feasibility(origin)):
            raise ModelError("A cost-to-go needs at least one cut.")

    @classmethod
    def of(cls, value: Surrogate, quadratic: Quadratic | None = None) -> Approximation:
        """With no limits, soft or hard."""
        size = value.size
        return cls(quadratic or Quadratic.zero(size), value, Cuts.zero(size), Cuts.zero(size, 0))

    @classmethod
    def quadratic_alone(cls, quadratic: Quadratic) -> Approximation:
        return cls.of(Cuts.zero(quadratic.size), quadratic)

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def is_lower_bound(self) -> bool:
        return self.tangents is not None and self.penalty >= self.tangents.penalty

    def terms(self) -> list[WeightedSurrogate]:
        """The convex surrogates that are added to the quadratic, each with a positive weight."""
        weight = self.penalty - (self.tangents.penalty if self.tangents else 0.0)
        if self.tangents is not None and weight < 0:
            return [WeightedSurrogate("value", 1.0, self.tangents.lowered_to(self.penalty))]
        terms = (
            WeightedSurrogate("value", 1.0, self.value),
            WeightedSurrogate("feasibility", weight, self.feasibility),
        )
        return [term for term in terms if term.weight]

    def remainder(self, points: np.ndarray) -> np.ndarray:
        """All but the quadratic, also outside the domain."""
        return np.sum([term.weight * term.surrogate(points) for term in self.terms()], axis=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        cost = self.quadratic(points) + self.remainder(points)
        return np.where(self.domain(points) > IN_DOMAIN, np.inf, cost)

    def times(self, factor: float) -> Approximation:
        """Of one whose value is cuts that hold their penalty, as in the recursion."""
        assert self.tangents is not None and self.penalty == self.tangents.penalty
        own, quadratic = self.tangents, self.quadratic
        cuts = Cuts(factor * own.cuts.slopes, factor * own.cuts.intercepts)
        scaled = Quadratic(
            factor * quadratic.matrix, factor * quadratic.linear, factor * quadratic.constant
        )
        return replace(self, quadratic=scaled, value=cuts, tangents=replace(own, cuts=cuts))

    def keeping(self, kept: np.ndarray) -> Approximation:
        """The same with only the marked tangents."""
        assert self.tangents is not None
        own = Tangents(self.tangents.cuts[kept], self.tangents.shares[kept], self.tangents.penalty)
        return replace(self, value=own.cuts, tangents=own)
