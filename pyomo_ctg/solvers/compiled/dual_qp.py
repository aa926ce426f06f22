"""Maximise ``duals @ values - duals @ gram @ duals / 2`` over duals that are not negative.

This is the method of Lawson and Hanson on a Cholesky factor that is updated, with several rows let
in per scan. It starts from whatever support it is given, so a nearby problem costs little.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.solvers.compiled.jit import trailing_zeros, vectorised, whole
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.solvers.compiled.simd import SPAN, add_scaled, add_three, dot, entries_above
from pyomo_ctg.solvers.compiled.workspace import DualRoom

_MOST_REFUSALS = 2  # in a row, after which a new scan is worth its cost


class Support(NamedTuple):
    """The rows with a positive dual."""

    size: np.ndarray  # of one entry
    members: np.ndarray
    duals: np.ndarray  # of the members
    factor: np.ndarray  # of their Gram matrix: lower rows end to end, with the diagonal inverted


@vectorised
def maximise(gram: np.ndarray, values: np.ndarray, own: Support, room: DualRoom) -> bool:
    """``gram`` is flat. False on a cycle."""
    largest = 1.0
    for j in range(len(values)):
        largest = max(largest, values[j])
    tolerance = TOLERANCE.inner_excess * largest
    for _ in range(MOST.inner_scans_per_row * len(values)):
        _maximise_over_members(values, own, room)
        waiting = _scan(gram, values, own, room, tolerance)
        if not _admit(gram, values, own, room, waiting, tolerance):
            return True
    return False


@vectorised
def _maximise_over_members(values: np.ndarray, own: Support, room: DualRoom) -> None:
    """Move towards the best duals of the members, and drop each whose dual runs out on the way."""
    duals, halfway, target = own.duals, room.halfway, room.target
    for count in range(own.size[0], -1, -1):  # all turns but one drop a member
        for i in range(count):
            halfway[i] = values[own.members[i]]
        forward(own.factor, count, halfway)
        for i in range(count):
            target[i] = halfway[i]
        backward(own.factor, count, target)
        share, leaving = 1.0, whole(-1)
        for i in range(count):
            if target[i] < 0 and duals[i] <= share * (duals[i] - target[i]):
                share, leaving = duals[i] / (duals[i] - target[i]), i
        for i in range(count):
            duals[i] = max(duals[i] + share * (target[i] - duals[i]), 0.0)
        if leaving < 0:
            break
        _remove(own, leaving, room)


@vectorised
def _scan(
    gram: np.ndarray, values: np.ndarray, own: Support, room: DualRoom, tolerance: float
) -> int:
    """List the rows whose dual should rise from zero, and return how many there are."""
    size, count, members, duals = len(values), own.size[0], own.members, own.duals
    excess = room.excess[:size]
    for j in range(size):
        excess[j] = values[j]
    for i in range(0, count - 2, 3):
        a, b, c = members[i] * size, members[i + 1] * size, members[i + 2] * size
        add_three(excess, gram[a:], gram[b:], gram[c:], -duals[i], -duals[i + 1], -duals[i + 2])
    for i in range(count - count % 3, count):
        add_scaled(excess, gram[members[i] * size :], -duals[i])
    for i in range(count):
        excess[members[i]] = 0.0

    waiting = whole(0)
    for start in range(0, size, SPAN):
        above = entries_above(excess[start:], tolerance)
        while above:
            row, above = start + trailing_zeros(above), above & (above - 1)
            room.waiting[waiting] = row
            room.gains[waiting] = excess[row] ** 2 / gram[row * size + row]
            waiting += 1
    return waiting


@vectorised
def _admit(
    gram: np.ndarray,
    values: np.ndarray,
    own: Support,
    room: DualRoom,
    waiting: int,
    tolerance: float,
) -> bool:
    """Let in the waiting rows that still gain, the most promising first. False if none does."""
    before, refusals = own.size[0], 0
    for last in range(waiting - 1, -1, -1):
        place, most = last, 0.0
        for i in range(last, -1, -1):
            if room.gains[i] > most:
                place, most = i, room.gains[i]
        entering, count = room.waiting[place], own.size[0]
        room.waiting[place], room.gains[place] = room.waiting[last], room.gains[last]
        propose(gram, own, entering)
        row, excess = own.factor[count * (count + 1) // 2 :], values[entering]
        for i in range(count):
            excess -= row[i] * room.halfway[i]
        if excess > tolerance:
            room.halfway[count], own.size[0], refusals = excess * row[count], count + 1, 0
        elif count > before:
            refusals += 1
            if refusals == _MOST_REFUSALS:
                break
    return own.size[0] > before


@vectorised
def propose(gram: np.ndarray, own: Support, entering: int) -> None:
    """Write the factor's next row. It is that of a member only once the size is raised."""
    size, count = len(own.duals), own.size[0]
    row = own.factor[count * (count + 1) // 2 :][: count + 1]
    for i in range(count):
        row[i] = gram[entering * size + own.members[i]]
    forward(own.factor, count, row)
    left = gram[entering * size + entering]
    for i in range(count):
        left -= row[i] * row[i]
    row[count] = 1 / np.sqrt(max(left, 1.0))  # the Gram matrix is at least the identity
    own.members[count], own.duals[count] = entering, 0.0


@vectorised
def _remove(own: Support, leaving: int, room: DualRoom) -> None:
    """Drop a member. What its column held is folded into the later rows by Givens rotations."""
    factor, count, cosines, sines = own.factor, own.size[0] - 1, room.cosines, room.sines
    for i in range(leaving, count):
        own.members[i], own.duals[i] = own.members[i + 1], own.duals[i + 1]
        start = i * (i + 1) // 2
        new, old = factor[start : start + i + 1], factor[start + i + 1 :]
        for j in range(leaving):
            new[j] = old[j]
        spare = old[leaving]
        for j in range(leaving, i):
            cosine, sine, entry = cosines[j], sines[j], old[j + 1]
            new[j], spare = cosine * entry + sine * spare, cosine * spare - sine * entry
        diagonal = 1 / old[i + 1]
        new[i] = 1 / np.sqrt(diagonal * diagonal + spare * spare)
        cosines[i], sines[i] = diagonal * new[i], spare * new[i]
    own.size[0] = count


@vectorised
def forward(factor: np.ndarray, count: int, x: np.ndarray) -> None:
    """Divide ``x`` by the factor, in place. Rows go in fours, so that their sums overlap."""
    rest = count - count % 4
    for i in range(0, rest if len(x) >= 4 else 0, 4):  # or GCC warns of a short array
        first = factor[i * (i + 1) // 2 :]
        second = first[i + 1 :]
        third = second[i + 2 :]
        fourth = third[i + 3 :]
        a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(i):
            a, b = a - first[j] * x[j], b - second[j] * x[j]
            c, d = c - third[j] * x[j], d - fourth[j] * x[j]
        a *= first[i]
        b = (b - second[i] * a) * second[i + 1]
        c = (c - third[i] * a - third[i + 1] * b) * third[i + 2]
        d = (d - fourth[i] * a - fourth[i + 1] * b - fourth[i + 2] * c) * fourth[i + 3]
        x[i], x[i + 1], x[i + 2], x[i + 3] = a, b, c, d
    for i in range(rest, count):
        row = factor[i * (i + 1) // 2 :]
        x[i] = (x[i] - dot(x[:i], row)) * row[i]


@vectorised
def backward(factor: np.ndarray, count: int, x: np.ndarray) -> None:
    """Divide ``x`` by the factor's transpose, in place. Rows go in threes, to save stores."""
    for i in range(count - 3 if len(x) >= 3 else -1, -1, -3):
        first = factor[i * (i + 1) // 2 :]
        second = first[i + 1 :]
        third = second[i + 2 :]
        c = x[i + 2] * third[i + 2]
        b = (x[i + 1] - third[i + 1] * c) * second[i + 1]
        a = (x[i] - third[i] * c - second[i] * b) * first[i]
        x[i], x[i + 1], x[i + 2] = a, b, c
        add_three(x[:i], first, second, third, -a, -b, -c)
    for i in range(count % 3 - 1, -1, -1):
        row = factor[i * (i + 1) // 2 :]
        x[i] *= row[i]
        add_scaled(x[:i], row, -x[i])
