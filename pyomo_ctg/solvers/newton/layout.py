"""The problem that the nonlinear kernel solves, and the memory that it writes to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ARGUMENTS, NEWTON_STEP, EXPANSION, CHECK = range(4)  # the phases of the tape


class Readings(NamedTuple):
    """A CSR matrix from ``[features, 1]`` to all that the convex part reads.

    Its rows are the linear rows, the hinges, the inner QPs' columns, the networks' pieces, the
    tables' coordinates and the moves, in that order.
    """

    pointers: np.ndarray
    indices: np.ndarray
    entries: np.ndarray
    first_hinge: int
    first_inner: int
    first_piece: int
    first_coordinate: int
    first_move: int


class CondensedNLP(NamedTuple):
    """The tape's input is the variables, the arguments and a multiplier for each feature.

    With ``d = [a change in the degrees of freedom, 1]``, the variables change by
    ``directions @ d``, the features become ``features @ d``, and the Lagrangian
    ``d @ cost @ d / 2``. These three and ``residual`` are places on the tape.
    """

    unknowns: int  # the degrees of freedom
    start: np.ndarray  # of the variables
    weights: np.ndarray  # one over the size of each
    directions: np.ndarray
    features: np.ndarray
    cost: np.ndarray
    residual: np.ndarray  # by how much the directions leave the linearised equations
    readings: Readings


class Iterate(NamedTuple):
    """The variables themselves are at the start of the tape."""

    iterations: np.ndarray  # of one entry: those that have been begun
    previous: np.ndarray  # the variables before their last change
    following: np.ndarray  # and after their next, while that is worked out
    last_change: np.ndarray  # in the degrees of freedom
    cholesky: np.ndarray  # of the Hessian, while that is made positive definite
    normal: np.ndarray  # of a working row, likewise


def new_iterate(nlp: CondensedNLP) -> Iterate:
    size, count = len(nlp.start), nlp.unknowns
    return Iterate(
        iterations=np.zeros(1, np.int64),
        previous=np.zeros(size),
        following=np.zeros(size),
        last_change=np.zeros(count),
        cholesky=np.zeros((count, count)),
        normal=np.zeros(count),
    )
