"""Find the hinges that share inner variables, as those of a QP surrogate do, and lay them out."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.hinges import share
from pyomo_ctg.solvers.scaling import largest

_SAME_GRAM = 1e-13  # relative: copies at different leaves differ by the rounding of their weights
_WORK_VECTORS = 3  # that the inner solver needs, as long as a block


def inner_variables(program: Program, rows: sparse.csr_matrix, is_hinge: np.ndarray) -> np.ndarray:
    """The unknowns that cost only their square, and stand in no row but those of hinges."""
    count, hessian = program.unknowns, program.hessian
    has_hinge = (rows[:, :count] != 0) @ is_hinge.astype(int) > 0
    elsewhere = [
        rows[~has_hinge][:, :-1],
        program.rows[program.lower == program.upper],
        program.factors,
        program.outputs,
        hessian - sparse.diags(hessian.diagonal()),
    ]
    is_inner = (largest(sparse.vstack(elsewhere), axis=0) == 0) & (hessian.diagonal() > 0)
    is_inner &= (program.linear == 0) & (largest(rows[has_hinge][:, :-1], axis=0) > 0)
    return is_inner[:count] & ~is_hinge


def lay_out(
    hinges: np.ndarray, coupling: sparse.csr_matrix, unknowns: int
) -> dict[str, np.ndarray]:
    """The fields of a CondensedQP for these hinges. ``coupling`` has their inner variables."""
    is_coupled = np.diff(coupling.indptr) > 0
    both = sparse.bmat([[None, coupling], [coupling.T, None]]) if is_coupled.any() else None
    labels = (
        np.zeros(len(hinges), int) if both is None else connected_components(both)[1][: len(hinges)]
    )
    grams: list[np.ndarray] = []
    copies: list[list[np.ndarray]] = []  # the rows of each block, by its Gram matrix
    for label in np.unique(labels[is_coupled]):
        rows = np.flatnonzero(labels == label)
        own = coupling[rows]
        own = own[:, np.unique(own.indices)].toarray()
        gram = np.eye(len(rows)) + own @ own.T
        number = next((i for i, other in enumerate(grams) if _is_same(gram, other)), len(grams))
        if number == len(grams):
            grams.append(gram)
            copies.append([])
        copies[number].append(rows)

    blocks, first, start = [], 0, 0
    factor = max(_WORK_VECTORS, unknowns + 1) * max(map(len, grams), default=0)
    for gram, members in zip(grams, copies):
        for size in map(len, members):
            blocks.append((first, size, start, factor))
            first, factor = first + size, factor + size * (size + 1) // 2
        start += gram.size
    order = np.concatenate([np.zeros(0, int), *(rows for members in copies for rows in members)])
    return {
        # The Newton step has no unknowns yet, and writes each column anew.
        **share(hinges[~is_coupled].T, is_allowed=unknowns > 0),
        "coupled": hinges[order].T,
        "blocks": np.array(blocks, dtype=int).reshape(-1, 4),
        "grams": np.concatenate([np.zeros(0), *(gram.ravel() for gram in grams)]),
    }


def _is_same(gram: np.ndarray, other: np.ndarray) -> bool:
    sizes = np.sqrt(np.diag(gram))
    return gram.shape == other.shape and bool(
        np.all(np.abs(gram - other) <= _SAME_GRAM * np.outer(sizes, sizes))
    )
