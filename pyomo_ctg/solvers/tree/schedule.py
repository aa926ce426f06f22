"""Gather the nodes of a tree into blocks, and give each its rows and its memory."""

from __future__ import annotations

import heapq
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pyomo_ctg.solvers.compiled.layout import packed
from pyomo_ctg.solvers.tree import layout
from pyomo_ctg.solvers.tree.layout import Blocks, Sources, SparseRows, TreePlan, Workspace
from pyomo_ctg.solvers.tree.pieces import Limits
from pyomo_ctg.solvers.tree.subproblems import (
    CondensedTree,
    Link,
    Projection,
    Subproblem,
    starting_gains,
)

_HARD_PRICE = 1e8  # times the highest soft one, or one; an excess that pays it means infeasible

Slot = tuple["_Block", int]  # and a lane of it


@dataclass(eq=False)
class _Block:
    link: Link
    parents: list[Slot]  # one for each lane that is in use
    weights: list[float]
    children: dict[Link, list[Slot]] = field(default_factory=lambda: defaultdict(list))


class Schedule:
    """With ``states`` of one the lanes hold different nodes, and otherwise different states.

    Given a ``violation_unit``, the cost is the expected violation in that unit.
    """

    def __init__(
        self,
        problem: CondensedTree,
        moves: np.ndarray,
        violation_unit: float | None,
        lanes: int,
        states: int,
    ) -> None:
        order = _depth_first(_blocks(problem, lanes // states))
        self._numbers = {block: number for number, block in enumerate(order)}
        self._firsts = {block.link.to: block for block in reversed(order)}
        self._lanes, self._states = lanes, states
        self.fill = sum(len(block.weights) for block in order) * states / (lanes * len(order))
        tables, arguments = _Tables(problem, violation_unit), len(problem.entry.transition) - 1
        first_move = tables.add(moves, problem.decided.subproblem)
        rows = np.array([tables.rows[block.link] for block in order]).T
        decisions, free, sizes, counts = rows[:4]
        # An odd stride keeps the rows of a Hessian from sharing a set of the cache.
        stride = int(free.max() + layout.GROUP - 1) | 1
        blocks = Blocks(
            **dict(zip(Blocks._fields, rows.astype(np.uint32))),
            points=_offsets(sizes, sizes.max()),
            factors=_offsets(decisions * free + layout.GROUP - 1),
            hessians=np.uint32(stride**2) * _buffers(order),
            multipliers=_offsets(layout.FIELDS * counts),
            children=_offsets(np.array([len(block.children) for block in order]), len(order)),
            chances=np.array([block.link.chance for block in order]),
            weights=np.ravel([self._weights(block) for block in order]),
            mover=self._numbers[self._firsts[problem.decided.subproblem]],
        )
        matrices, sources = tables.finished(first_move), self._sources(order)
        self.plan = packed(TreePlan(matrices, blocks, sources, arguments, lanes, states, stride))

    def _weights(self, block: _Block) -> np.ndarray:
        own = np.repeat(block.weights, self._states)
        return np.pad(own, (0, self._lanes - len(own)))

    def _sources(self, order: list[_Block]) -> Sources:
        lists = [block.parents or [(block, 0)] for block in order]
        whole, table = [], []
        for slots in itertools.chain(lists, *(block.children.values() for block in order)):
            own = [(self._numbers[block], lane) for block, lane in slots]
            is_whole = own == [(own[0][0], lane) for lane in range(len(slots[0][0].weights))]
            whole.append(own[0][0] if is_whole else layout.SCATTERED)
            table.append(own + own[:1] * (self._lanes - len(own)))
        return Sources(np.array(whole), *np.array(table, np.uint32).transpose(2, 0, 1))

    def reader(self, projection: Projection) -> sparse.csr_matrix:
        """The same over all the points of one lane."""
        first = int(self.plan.blocks.points[self._numbers[self._firsts[projection.subproblem]]])
        own = sparse.csr_matrix(projection.matrix[:, _order(projection.subproblem)])
        shape = own.shape[0], int(self.plan.blocks.points[-1])
        return sparse.csr_matrix((own.data, own.indices + first, own.indptr), shape)


def new_workspace(plan: TreePlan) -> Workspace:
    blocks, square = plan.blocks, plan.stride**2
    points, hessians = blocks.points[-1], blocks.hessians.max() + square
    sizes = points, points, hessians, blocks.factors[-1], square, blocks.multipliers[-1]
    arrays = [np.zeros(plan.lanes * int(size)) for size in (*sizes, layout.TOTALS)]
    return packed(Workspace._make([*arrays, np.zeros(plan.lanes, int), np.zeros(1, int)]))


def _blocks(problem: CondensedTree, width: int) -> _Block:
    """The root, from which all are reached."""
    root = _Block(problem.entry, [], [1.0])
    reached = defaultdict(list, {problem.entry.to: [root]})
    for own in problem.subproblems:
        groups = [[(block, i) for i in range(len(block.weights))] for block in reached[own]]
        slots = [*itertools.chain(*groups)]
        if len(slots) <= width * (len(groups) - 1):  # then gathering them saves a block
            groups = [slots[first : first + width] for first in range(0, len(slots), width)]
        for link, parents in itertools.product(own.links, groups):
            child = _Block(link, parents, [link.chance * block.weights[i] for block, i in parents])
            reached[link.to].append(child)
            for lane, (block, _) in enumerate(parents):
                block.children[link].append((child, lane))
    return root


def _children(block: _Block) -> list[_Block]:
    return [*dict.fromkeys(child for slots in block.children.values() for child, _ in slots)]


def _depth_first(root: _Block) -> list[_Block]:
    """In this order a child's Hessian is still in the cache when its parent needs it."""
    order, stack, seen = [], [root], Counter[_Block]()
    while stack:
        order.append(stack.pop())
        for child in reversed(_children(order[-1])):
            seen[child] += 1
            if seen[child] == len(dict(child.parents)):
                stack.append(child)
    return order


def _buffers(order: list[_Block]) -> np.ndarray:
    """A number for each block's Hessian, which is used again once its parents have read it."""
    taken, spare, readers = dict[_Block, int](), list[int](), Counter[_Block]()
    fresh = itertools.count(1)  # the first is for gathering
    for block in reversed(order):
        taken[block] = heapq.heappop(spare) if spare else next(fresh)
        for child in _children(block):
            readers[child] += 1
            if readers[child] == len(dict(child.parents)):
                heapq.heappush(spare, taken[child])
    return np.array([taken[block] for block in order], np.uint32)


def _offsets(sizes: np.ndarray, first: int = 0) -> np.ndarray:
    return np.cumsum([first, *sizes]).astype(np.uint32)


def _order(own: Subproblem) -> np.ndarray:
    """Of its entries in the kernel's z, where the free ones come first."""
    return np.argsort(~own.is_free, kind="stable")


class _Tables:
    """``rows`` holds for each link the first nine fields of Blocks."""

    def __init__(self, problem: CondensedTree, violation_unit: float | None) -> None:
        self._violation_unit = violation_unit
        self._parts: list[tuple[sparse.csr_matrix, int, Limits]] = []
        self._count, self._known = 0, dict[tuple, int]()
        self._gains = starting_gains(problem.subproblems)
        self.rows = {problem.entry: self._rows_of(problem.entry, None)}
        for own in problem.subproblems:
            self.rows |= {link: self._rows_of(link, own) for link in own.links}

    def _rows_of(self, link: Link, parent: Subproblem | None) -> list[int]:
        own, order = link.to, _order(link.to)
        limits, given = own.limits + link.limits, order[own.decisions :] - own.decisions
        before = slice(None) if parent is None else _order(parent)
        no_decisions, cost = ((0, 0), (own.decisions, 0)), own.cost[order]
        if self._violation_unit is not None:
            limits, cost = limits.priced_by_violation(self._violation_unit), 0 * cost
        return [
            *(own.decisions, own.is_free.sum(), len(order), len(limits)),
            self.add(link.transition[given], parent),
            self.add(np.pad(link.transition.T[before], no_decisions), own),
            self.add(np.pad(self._gains[own], no_decisions), own),
            self.add(cost, own),
            self.add(limits.rows, own, limits),
        ]

    def add(self, matrix: np.ndarray, over: Subproblem | None, limits: Limits | None = None) -> int:
        """The first row of a matrix over a subproblem's z, or over the arguments and one."""
        free = 0 if over is None else int(over.is_free.sum())
        own = sparse.csr_matrix(matrix if over is None else matrix[:, _order(over)])
        if limits is None:
            limits = Limits(matrix, *np.zeros((2, len(matrix))))
        arrays = own.indptr, own.indices, own.data, limits.prices, limits.violations
        if (key := (free, *map(np.ndarray.tobytes, arrays))) not in self._known:
            self._known[key], self._count = self._count, self._count + len(matrix)
            self._parts.append((own, free, limits))
        return self._known[key]

    def finished(self, moves: int) -> SparseRows:
        def joined(parts: list[np.ndarray], kind: type) -> np.ndarray:
            return np.concatenate(parts).astype(kind)

        matrices, _, limits = zip(*self._parts)
        starts = _offsets(joined([np.diff(own.indptr) for own in matrices], int))
        free = joined([np.diff(own[:, :count].indptr) for own, count, _ in self._parts], np.uint32)
        prices = joined([own.prices for own in limits], float)
        highest = prices[np.isfinite(prices)].max(initial=1.0)
        return SparseRows(
            starts=starts[:-1],
            middles=starts[:-1] + free,
            ends=starts[1:],
            columns=joined([own.indices for own in matrices], np.uint32),
            values=joined([own.data for own in matrices], float),
            prices=np.minimum(prices, _HARD_PRICE * highest),
            violations=joined([own.violations for own in limits], float),
            highest_price=np.array([highest]),
            moves=moves,
        )
