"""Lay out squared hinges for the kernel: those that share inner variables, and the plain ones."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.solvers.compiled.layout import CACHE_LINE, Hinges, InnerQPs

_SAME_GRAM = 1e-13  # relative: copies at different leaves differ by the rounding of their weights
_COPY_COST = 3  # in entries of a column
_DIGITS = 12  # to which parallel columns agree


def shared_hinges(columns: np.ndarray, *, may_share: bool) -> Hinges:
    """A network's units are parallel at different leaves, so they can share one product with v."""
    sizes = np.abs(columns[:-1]).max(axis=0, initial=0)
    sizes[sizes == 0] = 1.0
    groups = parallel_groups((columns[:-1] / sizes).T) if may_share else np.arange(len(sizes))
    counts = np.bincount(groups)
    # All columns get the same number of copies, and a larger group takes several columns.
    copies = min(
        np.unique([1, *counts]),
        key=lambda n: np.sum(-(-counts // n)) * (len(columns) + _COPY_COST * n),
    )
    order = np.argsort(groups, kind="stable")
    copy = (np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)) % copies
    column, firsts = np.cumsum(copy == 0) - 1, order[copy == 0]
    ratios = sizes[order] / sizes[firsts][column]
    shifts, weights = np.zeros((2, copies + copies % 2, len(firsts)))  # they are read in pairs
    shifts[copy, column] = columns[-1, order] / ratios - columns[-1, firsts][column]
    weights[copy, column] = ratios**2
    # Columns of no weight make each row start on a cache line.
    per_line = CACHE_LINE // columns.itemsize
    idle = -len(firsts) % per_line if may_share and len(firsts) > per_line else 0
    return Hinges(*(np.pad(a, ((0, 0), (0, idle))) for a in (columns[:, firsts], shifts, weights)))


def parallel_groups(directions: np.ndarray) -> np.ndarray:
    """A number for each row, which rows share that are equal but for rounding."""
    known: dict[bytes, int] = {}
    rounded = directions.round(_DIGITS) + 0.0  # which has no negative zero
    return np.array([known.setdefault(row.tobytes(), len(known)) for row in rounded], dtype=int)


def inner_qps(columns: np.ndarray, coupling: sparse.csr_matrix) -> InnerQPs:
    """``coupling`` has a row for each hinge, with its slopes in the inner variables."""
    grams: list[np.ndarray] = []
    copies: list[list[np.ndarray]] = []  # for each Gram matrix, the hinges of each QP that has it
    for hinges in _connected(coupling):
        own = coupling[hinges]
        own = own[:, np.unique(own.indices)].toarray()
        gram = np.eye(len(hinges)) + own @ own.T
        number = next((i for i, other in enumerate(grams) if _is_same(gram, other)), len(grams))
        if number == len(grams):
            grams.append(gram)
            copies.append([])
        copies[number].append(hinges)

    qps = [hinges for same in copies for hinges in same]
    sizes = np.array([len(hinges) for hinges in qps], dtype=int)
    gram_starts = _starts(np.array([gram.size for gram in grams], dtype=int))
    return InnerQPs(
        columns=columns[:, np.concatenate([np.zeros(0, int), *qps])],
        grams=np.concatenate([np.zeros(0), *(gram.ravel() for gram in grams)]),
        firsts=_starts(sizes),
        sizes=sizes,
        gram_starts=np.repeat(gram_starts, [len(same) for same in copies]),
        factor_starts=_starts(sizes * (sizes + 1) // 2),
    )


def _connected(coupling: sparse.csr_matrix) -> list[np.ndarray]:
    """The sets of hinges that inner variables join."""
    if not coupling.shape[0]:
        return []
    graph = sparse.bmat([[None, coupling], [coupling.T, None]])
    labels = connected_components(graph)[1][: coupling.shape[0]]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _is_same(gram: np.ndarray, other: np.ndarray) -> bool:
    sizes = np.sqrt(np.diag(gram))
    return gram.shape == other.shape and bool(
        np.all(np.abs(gram - other) <= _SAME_GRAM * np.outer(sizes, sizes))
    )


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes
