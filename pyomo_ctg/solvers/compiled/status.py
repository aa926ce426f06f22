"""What a kernel returns: a move, or the cause of there being none."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_ctg.errors import SolveError

OPTIMAL = 0
OUTSIDE_REGION = 1  # and optimal; no later status writes the move
NOT_FINITE = 2  # an argument is NaN or infinite

# The exported header shows these numbers, so a new cause goes at the end.
TOO_FAR = 3
INFEASIBLE = 4
ITERATION_LIMIT = 5
TOO_MANY_ROWS = 6
CYCLING = 7
INNER_QP = 8
ILL_CONDITIONED = 9
INACCURATE = 10
UNDEFINED = 11
UNSOLVED_EQUATIONS = 12
NOT_A_MINIMUM = 13
POOR_PIVOTS = 14


class Cause(NamedTuple):
    name: str  # for ``Step.cause``, and in capitals for the header's macro
    meaning: str


CAUSES = {
    TOO_FAR: Cause("too far", "an argument is too far outside the region to compute with"),
    INFEASIBLE: Cause("infeasible", "the hard constraints, as linearised, cannot all hold"),
    ITERATION_LIMIT: Cause("iteration limit", "it did not converge within its bound"),
    TOO_MANY_ROWS: Cause("too many rows", "more rows were violated than it has room for"),
    CYCLING: Cause("cycling", "the set of active constraints kept changing"),
    INNER_QP: Cause("inner qp", "the inner problem of a QP surrogate did not converge"),
    ILL_CONDITIONED: Cause("ill conditioned", "a matrix could not be factorised"),
    INACCURATE: Cause("inaccurate", "its answer failed the last check of optimality"),
    UNDEFINED: Cause("undefined", "the model or a derivative is not finite at an iterate"),
    UNSOLVED_EQUATIONS: Cause("unsolved equations", "it could not solve the model's equations"),
    NOT_A_MINIMUM: Cause("not a minimum", "it reached a maximum or a saddle point"),
    POOR_PIVOTS: Cause("poor pivots", "the order of elimination does not suit this state"),
}


class UnconfirmedError(SolveError):
    """Why a kernel gave no move. If the general solver fails too, its error is raised from this."""

    def __init__(self, status: int, iterations: int) -> None:
        super().__init__(status, iterations)
        not_finite = Cause("not finite", "an argument is NaN or infinite")
        self.cause = not_finite if status == NOT_FINITE else CAUSES[status]
        self.iterations = iterations

    def __str__(self) -> str:
        count = f"{self.iterations} iteration{'s' * (self.iterations != 1)}"
        return f"The compiled step stopped after {count} ({self.cause.name}): {self.cause.meaning}."
