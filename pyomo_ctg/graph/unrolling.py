"""Unroll a graph into a scenario tree, and number the tree's variables."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.graph.stages import Piece, StageGraph


@dataclass(frozen=True, eq=False)
class Copies:
    """One piece at several nodes of the same depth."""

    piece: Piece
    nodes: np.ndarray  # of the tree, which bear its cost
    columns: np.ndarray  # node, variable of the piece: its place among the tree's variables
    depth: int
    is_branch: bool  # otherwise it is shared by the branches that leave its nodes

    def spread(self, matrix: sparse.csr_matrix, size: int) -> sparse.csr_matrix:
        """A matrix over the piece's variables, once for each copy, over all of the tree's."""
        count = len(self.nodes)
        starts = np.append(0, np.cumsum(np.tile(np.diff(matrix.indptr), count)))
        entries = np.tile(matrix.data, count), self.columns[:, matrix.indices].ravel() % size
        return sparse.csr_matrix((*entries, starts), (len(starts) - 1, size)).sorted_indices()


@dataclass(frozen=True, eq=False)
class Tree:
    """The root is node 0. Nodes are numbered by depth, then by their parent, then by branch.

    The tree's variables are its unknowns and then its arguments, which have negative places.
    """

    graph: StageGraph
    copies: Sequence[Copies]  # each after those that hand variables on to it
    unknowns: int
    parents: np.ndarray
    probabilities: np.ndarray  # given the parent
    discounts: np.ndarray  # of each node's cost

    @property
    def size(self) -> int:
        return self.unknowns + self.graph.entry.matrices.arguments

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The weight of each node's cost in the objective."""
        risk = self.graph.risk.over_tree(self.parents, self.probabilities)
        if len(risk.prices):
            raise NotImplementedError(f"{self.graph.risk} is no weighted sum of the costs.")
        return risk.shares * self.discounts


def unroll(graph: StageGraph, steps: int | None = None) -> Tree:
    """To the end of the graph, or for so many ``steps``, which a graph with a cycle needs."""
    placer, arguments = _Placer(), graph.entry.matrices.arguments
    root = np.zeros(1, int)
    given = placer.place(graph.entry, root, np.arange(-arguments, 0)[None], 0)
    parents, probabilities, discounts = [root], [np.ones(1)], [np.ones(1)]
    # By the graph's node: which of the tree's are there, what they are given, and their discount.
    level: dict[int, tuple[np.ndarray, ...]] = {0: (root, given, np.ones(1))}
    count, depth = 1, 0
    while level and depth != steps:
        branches = np.zeros(count, int)
        for number, (nodes, _, _) in level.items():
            branches[nodes] = len(graph.nodes[number].edges)
        first, added = count + np.cumsum(branches) - branches, branches.sum()
        parents.append(np.repeat(np.arange(count), branches))
        probabilities.append(np.zeros(added))
        discounts.append(np.zeros(added))
        reached = defaultdict(list)
        for number, (nodes, given, discount) in level.items():
            decided = placer.place(graph.nodes[number].shared, nodes, given, depth)
            for branch, edge in enumerate(graph.nodes[number].edges):
                children = first[nodes] + branch
                probabilities[-1][children - count] = edge.probability
                discounts[-1][children - count] = discount
                onward = placer.place(edge.piece, children, decided, depth + 1, is_branch=True)
                if edge.successor is not None:
                    reached[edge.successor].append((children, onward, edge.discount * discount))
        level = {n: tuple(map(np.concatenate, zip(*parts))) for n, parts in reached.items()}
        count, depth = count + added, depth + 1
    by_node = map(np.concatenate, (parents, probabilities, discounts))
    return Tree(graph, placer.copies, placer.unknowns, *by_node)


class _Placer:
    def __init__(self) -> None:
        self.copies: list[Copies] = []
        self.unknowns = 0

    def place(
        self,
        piece: Piece,
        nodes: np.ndarray,
        given: np.ndarray,
        depth: int,
        is_branch: bool = False,
    ) -> np.ndarray:
        """Give each copy new unknowns, and return the places of what it hands on."""
        shape = len(nodes), piece.matrices.unknowns
        own = self.unknowns + np.arange(np.prod(shape)).reshape(shape)
        self.unknowns += own.size
        self.copies.append(Copies(piece, nodes, np.hstack([own, given]), depth, is_branch))
        return self.copies[-1].columns[:, piece.onward]
