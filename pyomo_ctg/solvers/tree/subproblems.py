"""A graph of stages as subproblems, each of which takes an affine map of the one before."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from pyomo_ctg.graph.assembly import joined
from pyomo_ctg.graph.stages import Edge
from pyomo_ctg.graph.unrolling import Tree
from pyomo_ctg.programs.products import times
from pyomo_ctg.solvers.scaling import spreads
from pyomo_ctg.solvers.tree.pieces import Limits, ReducedPiece, Spans, product, reduced


@dataclass(eq=False)
class Subproblem:
    """Over ``z``: its decisions, then what it takes, then one."""

    decisions: int
    cost: np.ndarray  # z @ cost @ z / 2
    limits: Limits
    links: list[Link] = field(default_factory=list)
    is_free: np.ndarray = field(init=False)  # which entries of z follow from any decision

    def __post_init__(self) -> None:
        self.is_free = np.arange(len(self.cost)) < self.decisions

    @classmethod
    def of(cls, piece: ReducedPiece) -> Subproblem:
        cost = product(piece.expansion.T, product(piece.cost, piece.expansion))
        return cls(piece.decisions, cost, piece.limits.over(piece.expansion))

    def link(self, to: Subproblem, transition: np.ndarray, chance: float) -> Link:
        nothing = Limits.hard(np.zeros((0, len(to.cost))))
        self.links.append(Link(to, transition, chance, nothing))
        to.is_free[to.decisions :] |= transition[:, self.is_free].any(axis=1)
        return self.links[-1]


@dataclass(eq=False)
class Link:
    to: Subproblem
    transition: np.ndarray  # from the z before it to all but the decisions of the next
    chance: float  # times the discount
    limits: Limits  # that hold for the next z on this branch only


@dataclass(frozen=True)
class Projection:
    """Some of the user's variables are ``matrix @ z`` of a subproblem in the first step."""

    subproblem: Subproblem
    matrix: np.ndarray

    def __getitem__(self, rows: list[int]) -> Projection:
        return Projection(self.subproblem, self.matrix[rows])


class CondensedTree:
    """``subproblems`` has each after those that lead to it, and ``entry`` leads to the first.

    ``decided`` reads the symbols of the first shared piece, and ``handed_on`` the outputs of each
    of its edges.
    """

    def __init__(self, tree: Tree, cost_unit: float) -> None:
        graph, self._spans, self.cost_unit = tree.graph, _spans(tree), cost_unit
        entry = reduced(graph.entry, self._spans, cost_unit)
        shared = [reduced(node.shared, self._spans, cost_unit) for node in graph.nodes]
        self._nodes = [Subproblem.of(piece) for piece in shared]
        self.subproblems = [root := Subproblem.of(entry)]
        root.link(self._nodes[0], entry.expansion[entry.onward], 1.0)
        given = slice(graph.entry.matrices.unknowns, -1)
        centres, units = entry.unscaling[given, -1], entry.unscaling[given, :-1].sum(axis=1)
        scaling = np.column_stack([np.diag(1 / units), -centres / units])
        transition = np.vstack([scaling, np.eye(len(units) + 1)[-1]])
        self.entry = Link(root, transition, 1.0, root.limits[:0])

        symbols = slice(graph.nodes[0].shared.slacks, -1)
        self.decided = Projection(
            self._nodes[0], (shared[0].unscaling @ shared[0].expansion)[symbols]
        )
        projections = []
        for node, piece, own in zip(graph.nodes, shared, self._nodes):
            self.subproblems.append(own)
            handed = piece.expansion[piece.onward]
            projections.append([self._branch(own, handed, edge) for edge in node.edges])
        self.handed_on: list[Projection] = projections[0]

    def __getstate__(self) -> dict[str, object]:
        # With the last first, pickle never follows a chain of links as long as the horizon.
        return {"_last_first": self.subproblems[::-1]} | vars(self)

    def _branch(self, parent: Subproblem, handed: np.ndarray, edge: Edge) -> Projection:
        # An impossible branch costs nothing, so any weight keeps its hard limits.
        piece, chance = reduced(edge.piece, self._spans, self.cost_unit), edge.probability or 1.0
        following = None if edge.successor is None else self._nodes[edge.successor]
        if piece.decisions:
            self.subproblems.append(owner := Subproblem.of(piece))
            parent.link(owner, handed, chance)
            expansion = piece.expansion
            if following is not None:
                owner.link(following, expansion[piece.onward], edge.discount)
        else:
            owner, expansion = parent, product(piece.expansion, handed)
            link = None
            if following is not None:
                link = parent.link(following, expansion[piece.onward], chance * edge.discount)
            _dissolve(piece, expansion, chance, parent, link)
        program = edge.piece.matrices
        outputs = np.column_stack([program.outputs.toarray(), program.offsets])
        return Projection(owner, times(outputs, piece.unscaling, expansion))


def _dissolve(
    piece: ReducedPiece, expansion: np.ndarray, chance: float, parent: Subproblem, link: Link | None
) -> None:
    """Share out a branch that decides nothing. Limits go where they are sparse, if they can."""
    parent.cost = parent.cost + chance * product(expansion.T, product(piece.cost, expansion))
    limits = piece.limits
    if link is not None:
        is_onward = np.count_nonzero(np.delete(limits.rows, piece.onward, axis=1), axis=1) == 0
        picks = np.zeros((len(expansion), len(link.to.cost)))
        picks[piece.onward, link.to.decisions + np.arange(len(piece.onward))] = 1.0
        link.limits = limits[is_onward].over(picks).weighted(chance / link.chance)
        limits = limits[~is_onward]
    parent.limits += limits.over(expansion).weighted(chance)


def _spans(tree: Tree) -> Spans:
    """From the whole tree, where the rows pass sizes on to the variables that have none."""
    program = joined(tree, [])
    both = np.column_stack([program.centre, spreads(program)])
    return {
        symbol: both[column]
        for copies in reversed(tree.copies)
        for symbol, column in zip(copies.piece.symbols, copies.columns[0, copies.piece.slacks :])
    }


def starting_gains(subproblems: list[Subproblem]) -> dict[Subproblem, np.ndarray]:
    """Feedback laws from what each takes to its decisions, which keep even an unstable plant near.

    They are optimal without limits, if every free variable is also drawn to its centre.
    """
    gains, values = {}, dict[Subproblem, np.ndarray]()
    for own in reversed(subproblems):
        cost, first, rest = own.cost + np.diag(own.is_free), *_halves(own)
        for link in own.links:
            cost = cost + link.chance * times(link.transition.T, values[link.to], link.transition)
        gains[own] = -linalg.lstsq(cost[first, first], cost[first, rest])[0]
        values[own] = cost[rest, rest] + cost[rest, first] @ gains[own]
    return gains


def _halves(own: Subproblem) -> tuple[slice, slice]:
    return slice(own.decisions), slice(own.decisions, None)
