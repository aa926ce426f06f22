"""What every way of fitting can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import Effort
from pyomo_ctg.learning.prior import TailPrior
from pyomo_ctg.learning.rollouts import Rollouts
from pyomo_ctg.programs.program import Program
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.record import Samples


@dataclass(frozen=True)
class FitContext:
    """What a fit may use besides the labels."""

    prior: TailPrior
    rollouts: Rollouts  # with the lookahead and the random numbers
    error: Callable[[Approximation], float]  # in the move, at a few monitored states
    tail: Program | None  # the tail's tree, if it has matrices


class Fitter(ABC):
    """Labels in, a convex function out.

    Attributes
    ----------
    keeps_tangents
        Whether the fit is the labels' own tangents. It is then a bound, and is its own guide.
    guided_parts
        The first of so many parts of the budget is sampled by the guide, and the rest by the fit.
    labels_more
        Whether, as one of several candidates, it adds labels of its own to those that they share.
    """

    keeps_tangents: ClassVar[bool] = False
    guided_parts: ClassVar[int] = 1
    labels_more: ClassVar[bool] = False

    def __init__(self, context: FitContext) -> None:
        self.context, self.prior = context, context.prior

    @property
    def effort(self) -> Effort:
        """Of the sampling."""
        return self.context.rollouts.lookahead.effort

    @abstractmethod
    def budget(self, affordable: float) -> int:
        """The default number of labels, given how many take about a minute."""

    @abstractmethod
    def guide(self, samples: Samples) -> Approximation:
        """A fit that is quick enough to steer each round of sampling."""

    @abstractmethod
    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        """The result. ``draft`` is that of :meth:`draft`, from fewer labels."""

    def draft(self, labels: Labels) -> Approximation:
        """A fit with less effort, which shows whether more labels are needed."""
        return self.fit(labels)

    def finished(self, labels: Labels, draft: Approximation) -> Approximation:
        """What is returned for a draft that needs no more labels."""
        return draft
