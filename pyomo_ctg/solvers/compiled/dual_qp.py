"""Maximise ``duals @ values - duals @ gram @ duals / 2`` over duals that are not negative.

This is the method of Lawson and Hanson on a Cholesky factor that is updated, with several rows let
in per scan. It starts from whatever active set it is given, so a nearby problem costs little.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.solvers.compiled.layout import entry_point, trailing_zeros, vectorised
from pyomo_ctg.solvers.compiled.simd import SPAN, add_scaled, add_three, dot, entries_above

_SCANS_PER_ROW = 4  # more can only be a cycle
_ROUNDING = 1e-11  # of the largest value: a row that is less in excess stays out
_MOST_REFUSALS = 2  # in a row, after which a new scan is worth its cost


class ActiveSet(NamedTuple):
    members: np.ndarray  # the rows with a positive dual; the last entry holds their count
    duals: np.ndarray  # of the members
    factor: np.ndarray  # of their Gram matrix: lower rows end to end, with the diagonal inverted


@vectorised
def forward(factor: np.ndarray, count: int, x: np.ndarray) -> None:
    """Divide ``x`` by the factor, in place. Rows go in fours, so that their sums overlap."""
    rest = count - count % 4
    for i in range(0, rest, 4):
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
    for i in range(count - 3, -1, -3):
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


@vectorised
def _propose(gram: np.ndarray, own: ActiveSet, entering: int) -> None:
    """Write the factor's next row, which counts only once the row is made a member."""
    size, count = len(own.duals), own.members[-1]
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
def _remove(own: ActiveSet, leaving: int, room: np.ndarray) -> None:
    """Drop a member. What its column held is folded into the later rows by rotations."""
    factor, count = own.factor, own.members[-1] - 1
    for i in range(leaving, count):
        own.members[i], own.duals[i] = own.members[i + 1], own.duals[i + 1]
        start = i * (i + 1) // 2
        new, old = factor[start : start + i + 1], factor[start + i + 1 :]
        for j in range(leaving):
            new[j] = old[j]
        spare = old[leaving]
        for j in range(leaving, i):
            cosine, sine, entry = room[2 * j], room[2 * j + 1], old[j + 1]
            new[j], spare = cosine * entry + sine * spare, cosine * spare - sine * entry
        diagonal = 1 / old[i + 1]
        new[i] = 1 / np.sqrt(diagonal * diagonal + spare * spare)
        room[2 * i], room[2 * i + 1] = diagonal * new[i], spare * new[i]
    own.members[-1] = count


@vectorised
def maximise(gram: np.ndarray, values: np.ndarray, own: ActiveSet, room: np.ndarray) -> bool:
    """``gram`` is flat, and ``room`` three times as long as ``values``. False on a cycle."""
    size, members, duals = len(values), own.members, own.duals
    halfway, target, excess = room[:size], room[size : 2 * size], room[2 * size : 3 * size]
    largest = 1.0
    for j in range(size):
        largest = max(largest, values[j])
    for _ in range(_SCANS_PER_ROW * size):
        count = members[-1]
        for _turn in range(count + 1):  # each but the last drops a member
            count = members[-1]
            for i in range(count):
                halfway[i] = values[members[i]]
            forward(own.factor, count, halfway)
            for i in range(count):
                target[i] = halfway[i]
            backward(own.factor, count, target)
            share, leaving = 1.0, -1
            for i in range(count):
                if target[i] < 0 and duals[i] <= share * (duals[i] - target[i]):
                    share, leaving = duals[i] / (duals[i] - target[i]), i
            for i in range(count):
                duals[i] = max(duals[i] + share * (target[i] - duals[i]), 0.0)
            if leaving < 0:
                break
            _remove(own, leaving, room)

        _find_excess(gram, values, own, excess)
        # Rows in excess wait at the end of ``members``, with their urgency in ``target``.
        before, refusals, first = count, 0, size
        for start in range(0, size, SPAN):
            broken = entries_above(excess[start:], _ROUNDING * largest)
            while broken:
                j, broken, first = start + trailing_zeros(broken), broken & (broken - 1), first - 1
                members[first], target[first] = j, excess[j] ** 2 / gram[j * size + j]
        while first < size and refusals < _MOST_REFUSALS:
            place, most = first, 0.0
            for i in range(first, size):
                if target[i] > most:
                    place, most = i, target[i]
            entering = members[place]
            members[place], target[place] = members[first], target[first]
            first += 1
            _propose(gram, own, entering)
            row, left = own.factor[count * (count + 1) // 2 :], values[entering]
            for i in range(count):
                left -= row[i] * halfway[i]
            if left > _ROUNDING * largest:
                halfway[count], count, refusals = left * row[count], count + 1, 0
                members[-1] = count
            elif count > before:
                refusals += 1
        if count == before:
            return True
    return False


@vectorised
def _find_excess(gram: np.ndarray, values: np.ndarray, own: ActiveSet, excess: np.ndarray) -> None:
    size, count, members, duals = len(values), own.members[-1], own.members, own.duals
    for j in range(size):
        excess[j] = values[j]
    for i in range(0, count - 2, 3):
        a, b, c = members[i] * size, members[i + 1] * size, members[i + 2] * size
        add_three(excess, gram[a:], gram[b:], gram[c:], -duals[i], -duals[i + 1], -duals[i + 2])
    for i in range(count - count % 3, count):
        add_scaled(excess, gram[members[i] * size :], -duals[i])
    for i in range(count):
        excess[members[i]] = 0.0


@entry_point
def maximise_many(
    gram: np.ndarray, values: np.ndarray, duals: np.ndarray, sets: ActiveSet, room: np.ndarray
) -> None:
    """One problem per row. ``duals`` holds a guess for every row of each, and gets the answer."""
    for n in range(len(values)):
        own = ActiveSet(sets.members[n], sets.duals[n], sets.factor[n])
        own.members[-1] = 0
        for j in range(values.shape[1]):
            if duals[n, j] > 0:
                _propose(gram, own, j)
                own.duals[own.members[-1]], duals[n, j] = duals[n, j], 0.0
                own.members[-1] += 1
        maximise(gram, values[n], own, room)
        for i in range(own.members[-1]):
            duals[n, own.members[i]] = own.duals[i]


@entry_point
def differentiate_many(sets: ActiveSet, changes: np.ndarray, room: np.ndarray) -> None:
    """After those solves, turn changes in the values into changes in the duals, in place."""
    for n in range(len(changes)):
        members, count = sets.members[n], sets.members[n, -1]
        for i in range(count):
            room[i] = changes[n, members[i]]
        forward(sets.factor[n], count, room)
        backward(sets.factor[n], count, room)
        for j in range(changes.shape[1]):
            changes[n, j] = 0.0
        for i in range(count):
            changes[n, members[i]] = room[i]
