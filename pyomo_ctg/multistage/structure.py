"""Which variables a set of equations determines, from their incidence alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from pyomo.contrib.incidence_analysis.triangularize import block_triangularize
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pyomo_ctg.multistage.stage import Row, Symbol


@dataclass
class Determination:
    """The coarse Dulmage-Mendelsohn parts that the reader needs."""

    determined: set[Symbol]  # not in the underdetermined part
    surplus: list[Row]  # the overdetermined part


def determine(rows: Sequence[Row], unknowns: Iterable[Symbol]) -> Determination:
    symbols = list(unknowns)
    matrix = incidence(rows, symbols)
    column_of = maximum_bipartite_matching(matrix, perm_type="column")
    row_of = np.full(len(symbols), -1)
    row_of[column_of[column_of >= 0]] = np.flatnonzero(column_of >= 0)
    loose = _alternate(matrix.T.tocsr(), np.flatnonzero(row_of < 0), column_of)
    surplus = _alternate(matrix, np.flatnonzero(column_of < 0), row_of)
    return Determination(
        {symbol for j, symbol in enumerate(symbols) if j not in loose},
        [rows[i] for i in sorted(surplus)],
    )


def rank(rows: Sequence[Row], unknowns: Sequence[Symbol]) -> int:
    """How many of the rows can each be given an unknown of its own."""
    return int(np.sum(maximum_bipartite_matching(incidence(rows, unknowns)) >= 0))


def solution_order(
    rows: Sequence[Row], unknowns: Iterable[Symbol]
) -> list[tuple[list[Row], list[Symbol]]]:
    """The smallest square blocks of the determined part, each solvable after those before it."""
    symbols = list(unknowns)
    determined = determine(rows, symbols).determined
    loose = set(symbols) - determined
    rows = [row for row in rows if loose.isdisjoint(row.symbols)]
    symbols = [symbol for symbol in symbols if symbol in determined]
    if not symbols:
        return []
    matched = maximum_bipartite_matching(incidence(rows, symbols), perm_type="row")
    rows = [rows[i] for i in matched]
    return [
        ([rows[i] for i in own_rows], [symbols[j] for j in own_columns])
        for own_rows, own_columns in zip(*block_triangularize(incidence(rows, symbols).tocoo()))
    ]


def needed_for(
    wanted: Iterable[Symbol], rows: Sequence[Row], unknowns: Iterable[Symbol]
) -> list[tuple[list[Row], list[Symbol]]]:
    """Those blocks of the solution order without which the wanted symbols cannot be found."""
    needed, found = set(wanted), []
    for equations, variables in reversed(solution_order(rows, unknowns)):
        if not needed.isdisjoint(variables):
            needed.update(symbol for row in equations for symbol in row.symbols)
            found.append((equations, variables))
    return found[::-1]


class HasSymbols(Protocol):
    symbols: list[Symbol]


def clusters(parts: Sequence[HasSymbols], symbols: Sequence[Symbol]) -> list[list[Symbol]]:
    """The symbols, grouped where a chain of rows or terms links them."""
    if not symbols:
        return []
    matrix = incidence(parts, symbols)
    groups = defaultdict(list)
    for symbol, label in zip(symbols, connected_components(matrix.T @ matrix)[1]):
        groups[label].append(symbol)
    return list(groups.values())


def incidence(parts: Sequence[HasSymbols], symbols: Sequence[Symbol]) -> sparse.csr_matrix:
    column = {symbol: j for j, symbol in enumerate(symbols)}
    pairs = [(i, column[s]) for i, part in enumerate(parts) for s in part.symbols if s in column]
    rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
    shape = (len(parts), len(symbols))
    return sparse.csr_matrix((np.ones(len(pairs)), (rows, columns)), shape=shape)


def _alternate(matrix: sparse.csr_matrix, start: np.ndarray, partner: np.ndarray) -> set[int]:
    """The rows of ``matrix`` on alternating paths from the unmatched ones."""
    reached, pending = set(start.tolist()), start.tolist()
    while pending:
        row = pending.pop()
        for other in partner[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]]:
            if other >= 0 and other not in reached:
                reached.add(int(other))
                pending.append(int(other))
    return reached
