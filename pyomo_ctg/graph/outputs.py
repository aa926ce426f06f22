"""What can be read from a solved tree, as affine functions of its variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ctg.graph.unrolling import Tree
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.stage import Stage, Symbol


class Outputs(NamedTuple):
    matrix: sparse.csr_matrix
    offsets: np.ndarray


def violation(tree: Tree) -> Outputs:
    """The expected sum of the slacks."""
    chances = EXPECTATION.over_tree(tree.parents, tree.probabilities).shares
    row = np.zeros(tree.size)
    for copies in tree.copies:
        row[copies.columns[:, : copies.piece.slacks]] = chances[copies.nodes, None]
    return Outputs(sparse.csr_matrix(row), np.zeros(1))


def at_root(tree: Tree, symbols: Sequence[Symbol]) -> Outputs:
    """Variables that are known or decided before the first outcome."""
    copies = tree.copies[1]
    piece = copies.piece
    picks = sparse.eye(copies.columns.shape[1], format="csr")
    picks = picks[[piece.slacks + piece.symbols.index(symbol) for symbol in symbols]]
    return Outputs(copies.spread(picks, tree.size), np.zeros(len(symbols)))


def readout_outputs(tree: Tree, problem: StagedModel, start: int, stop: int) -> list[Outputs]:
    """Those of a Readout, for the tree over these stages."""
    following, last = problem.stages[start + 1], problem.stages[stop]
    return [
        at_root(tree, [] if start else problem.moves),
        violation(tree),
        _handed_on(tree, 1, _places(following)[: len(problem.state_names)]),
        _handed_on(tree, stop - start, _places(last)),
    ]


def _places(stage: Stage) -> list[int]:
    """Of its arguments, among all that comes in."""
    return [stage.incoming.index(symbol) for symbol in stage.arguments]


def _handed_on(tree: Tree, depth: int, chosen: Sequence[int]) -> Outputs:
    """The ``chosen`` ones of what the nodes at a depth hand on, node after node."""
    level = [copies for copies in tree.copies if copies.is_branch and copies.depth == depth]
    matrices = [c.spread(c.piece.matrices.outputs[list(chosen)], tree.size) for c in level]
    offsets = [np.tile(c.piece.matrices.offsets[list(chosen)], len(c.nodes)) for c in level]
    nodes = np.concatenate([np.repeat(copies.nodes, len(chosen)) for copies in level])
    order = np.argsort(nodes, kind="stable")
    return Outputs(sparse.vstack(matrices, "csr")[order], np.concatenate(offsets)[order])
