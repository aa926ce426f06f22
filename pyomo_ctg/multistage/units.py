"""How far each quantity of a model moves, so that no tolerance depends on the user's units.

Every size here follows from the model's own numbers, and changes with them if a variable, a row or
the cost is written in other units.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.tolerances import SOLVER_ACCURACY

TIGHT = 1e3  # a bound within so many times what moves its variable gives that its unit
_MOST_ROWS_BETWEEN = 30  # a size is passed on through so many rows


@dataclass(frozen=True)
class Units:
    spans: Mapping[str, tuple[float, float]]  # the centre and half-width of each series
    cost: float  # by which one step's cost changes over those spans
    limits: tuple[float, float]  # the least and the most by which a soft limit's value does

    def within(self, box: Box) -> Units:
        """The same units, with the ranges that the user has given."""
        spans = dict(self.spans)
        for name, low, high in zip(box.names, box.lower.tolist(), box.upper.tolist()):
            if high - low < np.inf:
                spans[name] = (low + high) / 2, (high - low) / 2 or spans[name][1]
        return dataclasses.replace(self, spans=spans)


def balancing_sizes(slopes: sparse.spmatrix, sizes: np.ndarray) -> np.ndarray:
    """How far each variable must move to balance the largest other term of its rows.

    That is a geometric mean over the rows, so that one faint coupling does not decide it. NaN
    stands for a size that is not known.
    """
    entries = sparse.coo_matrix(abs(slopes))
    entries.eliminate_zeros()
    row, column = entries.row, entries.col
    terms = np.nan_to_num(entries.data * sizes[column])
    order = np.lexsort((terms, row))
    is_top = np.zeros(len(terms), bool)
    is_top[order] = np.diff(row[order], append=-1) != 0
    largest = np.zeros((2, entries.shape[0]))  # the second term of each row, and the first
    np.maximum.at(largest, (is_top.astype(int), row), terms)
    others = largest[(~is_top).astype(int), row]
    met = others > 0
    logs = np.bincount(column[met], np.log(others[met] / entries.data[met]), len(sizes))
    counts = np.bincount(column[met], minlength=len(sizes))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), np.nan)


def filled(slopes: sparse.spmatrix, sizes: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The sizes, with each unknown one taken from its rows, up to ``most``."""
    for _ in range(_MOST_ROWS_BETWEEN):
        if not (is_open := np.isnan(sizes)).any():
            break
        found = np.minimum(balancing_sizes(slopes, sizes), most)
        if np.isnan(found[is_open]).all():
            break
        sizes = np.where(is_open, found, sizes)
    return sizes


def solution_of(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Of linear equations in any units, which could pass for a low rank. None if there is none."""
    rows, columns = np.nonzero(matrix)
    # These factors bring the entries nearest to one in their logarithms.
    entries = np.tile(np.arange(len(rows)), 2), np.append(rows, len(matrix) + columns)
    picks = sparse.csr_matrix((np.ones(2 * len(rows)), entries), (len(rows), sum(matrix.shape)))
    logs = lsqr(picks, -np.log(np.abs(matrix[rows, columns])))[0]
    of_rows, of_columns = np.split(np.exp(logs), [len(matrix)])
    scaled, wanted = matrix * np.outer(of_rows, of_columns), sides * of_rows
    values = np.linalg.lstsq(scaled, wanted)[0]
    is_met = np.abs(scaled @ values - wanted).max() <= SOLVER_ACCURACY * np.abs(wanted).max()
    return values * of_columns if is_met else None
