"""A risk measure over the nodes of a tree, as rows of its program."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.graph.outputs import Outputs
from pyomo_ctg.graph.unrolling import Tree
from pyomo_ctg.multistage.expressions import is_semidefinite
from pyomo_ctg.multistage.risk import RiskEpigraph
from pyomo_ctg.programs.curvature import square_root
from pyomo_ctg.programs.extraction import NoMatrixFormError
from pyomo_ctg.programs.program import Program


@dataclass(frozen=True)
class NodeCosts:
    """Each node costs its row of ``affine``, plus the squares of the ``factors`` that it owns."""

    affine: Outputs
    factors: Outputs
    owners: np.ndarray

    @classmethod
    def of(cls, tree: Tree) -> NodeCosts:
        """Over the tree's variables."""
        count, size = len(tree.parents), tree.size
        linear = sparse.csr_matrix((count, size))
        constants = np.zeros(count)
        factors = []
        owners = []
        for copies in tree.copies:
            own, to_nodes = copies.piece.matrices, sparse.eye(count, format="csc")[:, copies.nodes]
            if not is_semidefinite(hessian := own.hessian.toarray()):
                raise NoMatrixFormError("A step's cost is not convex in its arguments.")
            linear += to_nodes @ copies.spread(sparse.csr_matrix(own.linear), size)
            constants[copies.nodes] += own.constant
            factors.append(copies.spread(root := sparse.csr_matrix(square_root(hessian / 2)), size))
            owners.append(np.repeat(copies.nodes, root.shape[0]))
        squares = sparse.vstack(factors, "csr")
        affine = Outputs(linear.tocsr(), constants)
        return cls(affine, Outputs(squares, np.zeros(squares.shape[0])), np.concatenate(owners))

    def with_leaves(
        self, linear: sparse.spmatrix, constants: np.ndarray, factors: Outputs
    ) -> NodeCosts:
        """With further costs of the last nodes, each of which has as many ``factors``."""
        count, leaves = len(self.affine.offsets), len(constants)
        to_nodes = sparse.eye(count, leaves, leaves - count)
        owners = np.repeat(np.arange(count - leaves, count), len(factors.offsets) // leaves)
        return NodeCosts(
            Outputs(
                self.affine.matrix + to_nodes @ linear, self.affine.offsets + to_nodes @ constants
            ),
            Outputs(
                sparse.vstack([self.factors.matrix, factors.matrix], "csr"),
                np.append(self.factors.offsets, factors.offsets),
            ),
            np.append(self.owners, owners),
        )

    def widened(self, before: Program, after: Program) -> NodeCosts:
        """For a program that has got further unknowns."""
        places = np.r_[: before.unknowns, after.unknowns : len(after.linear)]
        widen = sparse.eye(len(after.linear), format="csr")[places]
        affine, factors = (
            own._replace(matrix=own.matrix @ widen) for own in (self.affine, self.factors)
        )
        return NodeCosts(affine, factors, self.owners)


def with_risk(program: Program, costs: NodeCosts, risk: RiskEpigraph, unit: float) -> Program:
    """The program whose cost is the risk of the nodes'. ``unit`` is the size of such a cost."""
    wide = program.with_unknowns(risk.prices, risk.floor)
    costs, own = costs.widened(program, wide), np.arange(program.unknowns, wide.unknowns)
    squares, shifts = costs.factors
    by_node = sparse.eye(len(risk.shares), format="csc")[:, costs.owners]
    linear = costs.affine.matrix + by_node @ sparse.diags(2 * shifts) @ squares
    constants = costs.affine.offsets + by_node @ shifts**2
    on_own = sparse.eye(len(wide.linear), format="csr")[own]
    in_rows, spread = sparse.coo_matrix(risk.slopes @ by_node).tocsr().tocoo(), wide.spread.copy()
    # Slacks and the values of cuts move as far as makes one such cost, and not as their rows allow.
    prices, is_equal = abs(linear).max(axis=0).toarray().ravel(), wide.lower == wide.upper
    is_term = np.isnan(spread) & (prices > 0) & (wide.rows[is_equal].getnnz(axis=0) == 0)
    spread[is_term], spread[own] = unit / prices[is_term], unit
    wide = dataclasses.replace(
        wide,
        hessian=(2 * squares.T @ sparse.diags(risk.shares[costs.owners]) @ squares).tocsr(),
        linear=risk.shares @ linear + risk.prices @ on_own,
        constant=float(risk.shares @ constants),
        factors=sparse.vstack(
            [wide.factors, sparse.diags(np.sqrt(in_rows.data)) @ squares[in_rows.col]], "csr"
        ),
        owners=np.append(wide.owners, len(wide.lower) + in_rows.row),
        spread=spread,
    )
    upper = -(risk.slopes @ constants)
    rows = risk.slopes @ linear + risk.coupling @ on_own
    return wide.with_rows(rows, np.full(len(upper), -np.inf), upper)
