"""How much work learning does when the user has not said."""

from __future__ import annotations

from dataclasses import dataclass

LARGEST_TAIL = 5_000  # nodes; beyond it a label takes too long, and SDDP takes over
LARGEST_WARY_TAIL = 500  # under a risk measure, for which a tree needs a general solver
LARGEST_REFERENCE = 12_000  # nodes in a full tree that is still solved for comparison
MOST_VARIABLES = 400_000  # in a tail or a reference, however few nodes it has
WORK = 6e7  # a budget times ParametricSolver.work: about a minute on one core
LEAST_BUDGET = 400  # labels, however costly they are
CHEAP_SOLVE = 100  # in ParametricSolver.work: thousands of these take well under a second

TOLERANCE = 5e-5  # of the mean error in the move
FITTED_TOLERANCE = 2e-3  # a convex fit to a tail that is not convex gets no closer than about this
GOOD_ENOUGH = 3e-3  # within this, cuts are kept for their bound, and nothing is warned of
SDDP_GAP = 5e-3  # the confidence interval of a few hundred paths is about this wide
LP_GAP = 1e-8  # an LP has finitely many pieces, so its gap can close for good
CYCLE_GAP = 1e-4  # a cycle's cost is that of many laps, and the next move changes little of it
LP_LABELS, LP_WORK = 2000, 4e6  # of a recursion: labels for each stage, or this work if it is more
MOST_PATHS = 400  # of each kind, along which a gap is measured

# A tolerance can be met by luck, before rare limits have been seen. So there are at least:
LEAST_LABELS, LEAST_LABELS_BY_DEFAULT = 150, 500


@dataclass(frozen=True)
class Effort:
    """What learning can afford, which depends on whether a step costs far less than a label."""

    trials: int  # starts that are tried for each one that is labelled
    leaves: int  # that are labelled for each start
    growth: float  # of the labels so far, per round
    rollout_steps: int  # of each trial closed loop
    successor_trials: int  # starts from which the range of what is lifted is found
    most_cuts: int  # labels, in a default budget
    most_for_a_network: int
    sddp_paths: int  # in a forward pass
    sddp_labels: int  # for each stage, in a default budget
    probes: bool  # thousands of steps, to compare fits, check a pruning and weigh errors


def effort_for(work: float) -> Effort:
    """Given what one step costs, as its solver states it."""
    return _AMPLE if work <= CHEAP_SOLVE else _SPARING


_AMPLE = Effort(
    trials=4,
    leaves=1,
    growth=0.3,
    rollout_steps=12,
    successor_trials=256,
    most_cuts=20_000,
    most_for_a_network=16_000,
    sddp_paths=MOST_PATHS,
    sddp_labels=25_000,
    probes=True,
)
_SPARING = Effort(
    trials=1,
    leaves=4,
    growth=1.0,
    rollout_steps=3,
    successor_trials=32,
    most_cuts=800,
    most_for_a_network=2000,
    sddp_paths=60,
    sddp_labels=1500,
    probes=False,
)
