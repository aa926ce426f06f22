"""What a cost-to-go remembers of how it was learned."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_ctg.columns import Columns
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.types import Pair


@dataclass(frozen=True, eq=False)
class Samples(Columns):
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

    @property
    def solved(self) -> Samples:
        return self[np.isfinite(self.costs)]


@dataclass(frozen=True)
class ClosedLoops:
    """The one-step controller in closed loop, from feasible states and on the model's branches.

    Attributes
    ----------
    loops
        How many were run, for 40 steps each.
    leaving
        How many of them left the region at some step.
    lost
        How many found no move, or ended further from the region than it is wide.
    region
        The lower and the upper corner of the states' region, widened to hold the loops. Lost ones
        are left out, unless all are lost. It can be passed to :class:`Problem`.
    mean_error, max_error
        The error in the move at a sample of the states along those loops.
    resting_error
        The largest error at the states where a few loops without noise came to rest. It is None if
        none of them did.
    """

    loops: int
    leaving: int
    lost: int
    region: tuple[tuple[float, ...], tuple[float, ...]]
    mean_error: float | None = None
    max_error: float | None = None
    resting_error: float | None = None


@dataclass(frozen=True)
class Validation:
    """The one-step controller against the full tree, at states that training never saw.

    An error is the largest gap over the inputs, as a fraction of that input's range. None means
    that a figure could not be measured: the tree is too large, or no such state was drawn.

    Attributes
    ----------
    states, feasible_states
        How many states were drawn, and from how many the full tree keeps every limit.
    mean_error, p95_error, max_error
        The mean, the 95th percentile and the largest error at the feasible states.
    infeasible_mean_error
        The mean error at the other states.
    wrongly_admitted
        The states that the controller calls feasible although a limit must be broken.
    failures
        The states at which the full tree has a move and the controller has none.
    bound_gap
        The mean relative distance from the cuts' lower bound up to the true cost.
    median_error
        The median at the feasible states. Where the tree has several local optima, a few moves
        differ by most of the range, and this says more than the mean.
    cost_lost
        By what fraction the full tree's cost rises when its first move is ours, over up to 40 of
        the feasible states. It is negative if our move leads to a better local optimum.
    nominal_cost_lost
        The same for the move of nominal MPC. It is found only if that is closer than ours.
    nominal_error, nominal_median_error
        The mean and the median error of nominal MPC, at the same feasible states.
    quadratic_error, quadratic_median_error
        The same for a one-step model that has the quadratic alone.
    worst_error, worst_state
        The largest error that a search among the region's feasible states found, and where. The
        state is followed by the parameters, if there are any.
    closed_loop
        A :class:`ClosedLoops`. It is None if each step needs a slow solver.
    """

    states: int
    feasible_states: int | None = None
    mean_error: float | None = None
    p95_error: float | None = None
    max_error: float | None = None
    infeasible_mean_error: float | None = None
    wrongly_admitted: int | None = None
    failures: int | None = None
    bound_gap: float | None = None
    median_error: float | None = None
    cost_lost: float | None = None
    nominal_error: float | None = None
    nominal_median_error: float | None = None
    quadratic_error: float | None = None
    quadratic_median_error: float | None = None
    worst_error: float | None = None
    worst_state: tuple[float, ...] | None = None
    closed_loop: ClosedLoops | None = None
    nominal_cost_lost: float | None = None

    @property
    def covered_share(self) -> float | None:
        """With 99 % confidence, this share of the feasible states is within ``max_error``.

        That is Wilks's bound, which holds for any distribution of the errors.
        """
        return 0.01 ** (1 / self.feasible_states) if self.feasible_states else None


@dataclass(frozen=True)
class Bounds:
    """The optimal cost from the model's own state, bracketed by the recursive method.

    Attributes
    ----------
    bound
        No policy does better. It is in the model's own sense, and is taken before a measured
        outcome is known. Under ``repeat=1`` it is the mean cost of a lap. Where the cost-to-go is
        no lower bound, this is an estimate.
    simulated, half_width
        The learned policy's mean cost, and half the width of its 95 % confidence interval. Under a
        risk measure it is the bound plus what the cuts miss on average, which is an estimate.
    gap
        The relative distance from the bound to the far end of that interval, from the model's own
        state or along paths that explore the region, whichever is larger.
    """

    bound: float
    simulated: float
    half_width: float
    gap: float


@dataclass(frozen=True)
class Round:
    """One fit on the way to the result.

    Attributes
    ----------
    surrogate
        Its kind. The first rounds are those of a quick fit, such as cuts, that guides the sampling.
    labels
        How many solves of the tail it rests on, of those that this call of ``learn`` made.
    error
        Its mean error in the move at a few monitored states, as a fraction of the input's range.
        It is None where that was not measured, as when no full tree is solved.
    gap
        In a pass of the recursive method, the relative gap of :class:`Bounds`. Otherwise None.
    switch, reason
        What ``learn`` changed after this round and why, or None.
    seconds
        Since learning began. It is None after :func:`~pyomo_ctg.load`, since the same seed gives
        the same file.
    """

    surrogate: str
    labels: int
    error: float | None = None
    gap: float | None = None
    switch: str | None = None
    reason: str | None = None
    seconds: float | None = field(default=None, compare=False)

    def __str__(self) -> str:
        parts = [f"{self.surrogate} from {self.labels} labels"]
        figures = ("error {:.3%}", self.error), ("gap {:.3%}", self.gap), ("{:.1f} s", self.seconds)
        parts += [text.format(figure) for text, figure in figures if figure is not None]
        return ", ".join(parts) + (f"; {self.switch}, since {self.reason}" if self.switch else "")


@dataclass(frozen=True)
class Training:
    """How a cost-to-go came about.

    Attributes
    ----------
    method
        "tree", "recursive", "table" or "given". An earlier release may have written "tree and
        recursive".
    stopped_by
        "tolerance", "budget" or "time limit", or None if the points were given.
    labels, failed_labels
        How many solves of the tail were made, and how many of them were left out.
    seed
        The one that was passed to :func:`~pyomo_ctg.learn`.
    nonconvexity
        For a tail that is not provably convex, how far the samples' tangents rise above other
        samples, as a fraction of the cost's range.
    fingerprint
        A digest of each named part of the tail, from which a later change is named.
    candidates
        If ``learn`` chose between surrogates, the mean error of each at the states it chose by.
    history
        A :class:`Round` for each fit that the last call of ``learn`` made, in their order.
    """

    method: str = "given"
    stopped_by: str | None = None
    labels: int = 0
    failed_labels: int = 0
    seed: int | None = None
    nonconvexity: float | None = None
    fingerprint: dict[str, str] = field(default_factory=dict, repr=False)
    candidates: dict[str, float] = field(default_factory=dict)
    history: tuple[Round, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Contents:
    """Everything that a cost-to-go is, and so everything that its file holds."""

    approximation: Approximation
    names: tuple[str, ...]
    steps: int
    samples: Samples
    region: Pair  # of the samples
    training: Training
    start_region: Pair | None = None  # the states and parameters that it was learned for
    validation: Validation | None = None
    bounds: Bounds | None = None
    later: tuple[Approximation, ...] = ()  # after each step but the first, from the recursion
    repeat: float | None = None  # of the Problem
    is_swept: bool = False  # its level was estimated, so its tangents are no bounds

    @property
    def is_lower_bound(self) -> bool:
        return self.approximation.is_lower_bound and not self.is_swept
