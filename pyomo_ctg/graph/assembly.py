"""Join the pieces of a tree into one program, for solvers that know nothing of trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import casadi
import numpy as np
from scipy import sparse

from pyomo_ctg.graph.outputs import Outputs
from pyomo_ctg.graph.unrolling import Copies, Tree
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.programs.nonlinear import NonlinearProgram
from pyomo_ctg.programs.program import Program


def assemble(tree: Tree, outputs: Sequence[Outputs]) -> Program:
    """The tree of a graph whose pieces are all matrices."""
    program = joined(tree, outputs)
    return program.part(np.ones(len(program.lower), bool), _in_use(program))


@keep_interrupts()
def assemble_nonlinear(tree: Tree, outputs: Sequence[Outputs]) -> NonlinearProgram:
    """The tree of a graph whose pieces are all NonlinearPrograms."""
    matrices, v = joined(tree, outputs), casadi.SX.sym("v", tree.size)
    cost, terms, curved, first = casadi.SX(0.0), [], [], 0
    start, in_use = np.zeros(tree.size), _in_use(matrices)
    for copies in reversed(tree.copies):  # so that a variable starts where its own piece has it
        start[copies.columns] = cast(NonlinearProgram, copies.piece.program).start
    for copies in tree.copies:
        own, columns = cast(NonlinearProgram, copies.piece.program), copies.columns % tree.size
        count, rows = len(columns), len(own.matrices.lower)
        if (in_terms := own.in_terms()).any():
            costs, values = own.terms(v[columns.ravel().tolist()].reshape((-1, count)))
            cost += costs @ tree.shares[copies.nodes]
            terms.append(casadi.vec(values))
            curved.append((first + rows * np.arange(count)[:, None] + own.curved).ravel())
            in_use[columns[:, in_terms]] = True
        first += count * rows
    results = [casadi.densify(cost), casadi.vertcat(casadi.SX(0, 1), *terms)]
    return NonlinearProgram(
        matrices.part(np.ones(first, bool), in_use),
        casadi.Function("terms", [v[np.flatnonzero(in_use).tolist()]], results),
        np.concatenate([np.zeros(0, int), *curved]),
        start[in_use],
    )


def joined(tree: Tree, outputs: Sequence[Outputs]) -> Program:
    """The matrices of all pieces, with a column for each of the tree's variables."""
    size, parts = tree.size, [(copies, copies.piece.matrices) for copies in tree.copies]
    linear, constant, owners, first = np.zeros(size), 0.0, [], 0
    centre, spread = np.zeros(size), np.zeros(size)
    for copies, own in parts:
        shares, count, rows = tree.shares[copies.nodes], len(copies.nodes), len(own.lower)
        np.add.at(linear, copies.columns, np.outer(shares, own.linear))
        constant += shares.sum() * own.constant
        centre[copies.columns], spread[copies.columns] = own.centre, own.spread
        owners.append((first + rows * np.arange(count)[:, None] + own.owners).ravel())
        first += count * rows

    def tiled(field: str) -> np.ndarray:
        return np.concatenate([np.tile(getattr(own, field), len(c.nodes)) for c, own in parts])

    def stacked(field: str) -> sparse.csr_matrix:
        return sparse.vstack([c.spread(getattr(own, field), size) for c, own in parts], "csr")

    entries = zip(*(_curvatures(tree, copies) for copies in tree.copies))
    values, left, right = map(np.concatenate, entries)
    hessian = sparse.csr_matrix((values, (left % size, right % size)), (size, size))
    hessian.eliminate_zeros()
    return Program(
        hessian=hessian,
        linear=linear,
        constant=float(constant),
        rows=stacked("rows"),
        lower=tiled("lower"),
        upper=tiled("upper"),
        factors=stacked("factors"),
        owners=np.concatenate(owners),
        floor=tiled("floor"),
        ceiling=tiled("ceiling"),
        outputs=sparse.vstack(
            [sparse.csr_matrix((0, size)), *(part.matrix for part in outputs)], "csr"
        ),
        offsets=np.concatenate([[], *(part.offsets for part in outputs)]),
        centre=centre,
        spread=spread,
    )


def _curvatures(tree: Tree, copies: Copies) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries that the copies add to the Hessian, with their rows and columns."""
    own, columns = copies.piece.matrices.hessian.tocoo(), copies.columns
    values = np.outer(tree.shares[copies.nodes], own.data)
    return values.ravel(), columns[:, own.row].ravel(), columns[:, own.col].ravel()


def _in_use(program: Program) -> np.ndarray:
    """An unknown that stands nowhere would only make the program singular."""
    in_use = program.linear != 0
    for matrix in (program.hessian, program.rows, program.factors, program.outputs):
        in_use[matrix.indices] = True
    in_use[program.unknowns :] = True
    return in_use
