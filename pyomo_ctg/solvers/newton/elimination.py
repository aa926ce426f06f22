"""Sparse Gaussian elimination on symbols, with the pivots chosen once, at one point.

Fixed pivots turn a factorisation into straight-line arithmetic. They may be poor far from that
point, so whoever uses a solution must check its residual.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import casadi
import numpy as np
from scipy import sparse

_THRESHOLD = 0.01  # the least pivot, as a share of the largest entry in its row and its column
_NEGLIGIBLE = 1e-9  # in a row whose largest entry was one
_ROWS_SEARCHED = 4  # for each pivot; more hardly lowers the fill
Entry: TypeAlias = "float | casadi.SX"


class _Remainder:
    """The rows that are still to be eliminated. Entries are numbers or symbols."""

    def __init__(self, entries: Iterable[tuple[int, int, Entry]]) -> None:
        self.rows: dict[int, dict[int, Entry]] = defaultdict(dict)
        self.columns: dict[int, set[int]] = defaultdict(set)
        for row, column, entry in entries:
            self.rows[row][column] = entry
            self.columns[column].add(row)

    def eliminate(self, row: int, column: int) -> tuple[Entry, dict[int, Entry], dict[int, Entry]]:
        """Return one over the pivot, the rest of its row, and the multiplier of each other row."""
        rest = self.rows.pop(row)
        for own in rest:
            self.columns[own].discard(row)
        inverse, multipliers = 1 / rest.pop(column), {}
        for other in sorted(self.columns.pop(column)):
            target = self.rows[other]
            multipliers[other] = multiplier = target.pop(column) * inverse
            for own, entry in rest.items():
                target[own] = target.get(own, 0.0) - multiplier * entry
                self.columns[own].add(other)
        return inverse, rest, multipliers


def choose_pivots(
    jacobian: sparse.spmatrix, is_constant: sparse.spmatrix, reluctance: np.ndarray
) -> list[tuple[int, int]]:
    """Rows and columns by Markowitz's rule, from a Jacobian in units of order one.

    A column is taken only when none of lower ``reluctance`` will do. Those left over are the
    degrees of freedom. Constant entries are preferred, since they cannot vanish at another point.
    """
    entries = jacobian.tocoo()
    remainder = _Remainder(zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()))
    constants = set(zip(*(side.tolist() for side in is_constant.nonzero())))
    pivots: list[tuple[int, int]] = []
    for most in np.unique(reluctance):
        allowed, before = (reluctance <= most).tolist(), -1
        while len(pivots) > before:  # a row that was passed over may have become usable
            before = len(pivots)
            pivots += _sweep(remainder, allowed, constants)
    return pivots


def _sweep(
    remainder: _Remainder, allowed: list[bool], constants: set[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    rows, columns = remainder.rows, remainder.columns

    def length(row: int) -> int:
        return sum(allowed[column] for column in rows[row])

    def options(row: int) -> Iterator[tuple[bool, int, int, int]]:
        sizes = {column: abs(entry) for column, entry in rows[row].items() if allowed[column]}
        least = max(_THRESHOLD * max(sizes.values(), default=0.0), _NEGLIGIBLE)
        for column, size in sizes.items():
            fill = (len(sizes) - 1) * (len(columns[column]) - 1)
            column_sizes = (abs(rows[other][column]) for other in columns[column])
            if size >= least and (not fill or size >= _THRESHOLD * max(column_sizes)):
                yield len(sizes) > 1 and (row, column) not in constants, fill, row, column

    queue = sorted((length(row), row) for row in rows)
    while queue:
        found: dict[int, tuple[bool, int, int, int]] = {}
        while queue and len(found) < _ROWS_SEARCHED:
            known, row = heapq.heappop(queue)
            if row in rows and known == length(row) and (best := min(options(row), default=None)):
                found[row] = best
        if found:
            *_, row, column = min(found.values())
            changed = remainder.eliminate(row, column)[2]
            yield row, column
            for other in (found.keys() | changed.keys()) - {row}:
                heapq.heappush(queue, (length(other), other))


class Factors:
    """The LU factors of a symbolic matrix, in the rows and columns of its pivots."""

    def __init__(self, matrix: casadi.SX, pivots: list[tuple[int, int]]) -> None:
        self._shape = matrix.shape
        rows, columns = {row for row, _ in pivots}, {column for _, column in pivots}
        entries = zip(*matrix.sparsity().get_triplet(), matrix.nonzeros())
        remainder = _Remainder(e for e in entries if e[0] in rows and e[1] in columns)
        self._steps = [(*pivot, *remainder.eliminate(*pivot)) for pivot in pivots]

    def solve(self, right: casadi.SX) -> casadi.SX:
        """``x`` with ``matrix @ x == right``. It is zero in the columns that have no pivot."""
        sides = casadi.vertsplit(casadi.densify(right))
        found = [casadi.SX.zeros(1, right.shape[1])] * self._shape[1]
        for row, _, _, _, multipliers in self._steps:
            for other, multiplier in multipliers.items():
                sides[other] = sides[other] - multiplier * sides[row]
        for row, column, inverse, rest, _ in reversed(self._steps):
            known = sum(entry * found[own] for own, entry in rest.items())
            found[column] = (sides[row] - known) * inverse
        return casadi.vertcat(casadi.SX(0, right.shape[1]), *found)

    def solve_transposed(self, right: casadi.SX) -> casadi.SX:
        """The vector ``y`` with ``matrix.T @ y == right`` in the columns that have a pivot."""
        sides, found = casadi.densify(right).elements(), [casadi.SX(0.0)] * self._shape[0]
        for row, column, inverse, rest, _ in self._steps:
            found[row] = sides[column] * inverse
            for own, entry in rest.items():
                sides[own] = sides[own] - entry * found[row]
        for row, _, _, _, multipliers in reversed(self._steps):
            found[row] -= sum(factor * found[other] for other, factor in multipliers.items())
        return casadi.vertcat(casadi.SX(0, 1), *found)
