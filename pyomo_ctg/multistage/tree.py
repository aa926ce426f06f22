"""The scenario tree: a copy of stage k for each node at depth k + 1."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelError, count_text
from pyomo_ctg.multistage.expressions import is_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import NO_LIMIT, Row, Stage, Symbol, flat_index
from pyomo_ctg.types import Component, Expression

MAX_NODES = 100_000
VARIABLES_PER_NODE = 20  # so by default two million, which take about 4 GB in Pyomo
_HOLDS = 1e-9  # by which a row without variables may be off
_INSIDE = 0.01  # of a state's unit, as Ipopt's bound_frac

Span = tuple[VarData, float, float]  # a variable, its typical value and how far it typically moves


class Leaf(NamedTuple):
    """Which leaf a state belongs to, in a tree that starts from the measured state."""

    position: int
    among: int
    measured: list[VarData]


class NodeState(list):
    """What a cost-to-go at a node takes. ``whole`` also holds the variables that these imply."""

    def __init__(self, stage: Stage, values: dict[Symbol, Expression]) -> None:
        super().__init__(values[symbol] for symbol in stage.arguments)
        self.whole = [values[symbol] for symbol in stage.incoming]
        self.leaf: Leaf | None = None


@dataclass
class Node:
    """One outcome of the steps so far. The root is number 0."""

    number: int
    parent: int | None
    depth: int
    probability: float
    state: NodeState  # what enters the next stage: states, lifted quantities, parameters
    slacks: list[VarData] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)  # the name of each slack's limit


def partial_model(
    problem: StagedModel, start: int = 0, stop: int | None = None
) -> pyo.ConcreteModel:
    """A model that holds ``tree`` over these stages, and minimises its cost."""
    model = pyo.ConcreteModel()
    model.tree = pyo.Block()
    grow_tree(model.tree, problem, start, stop)
    model.objective = pyo.Objective(expr=model.tree.cost)
    return model


def merged_model(problem: StagedModel, start: int) -> pyo.ConcreteModel:
    """A tail in which each step branches, and the next goes on from the mean of the outcomes."""
    model = pyo.ConcreteModel()
    model.tree = tree = pyo.Block()
    grower = _Grower(tree, problem)
    node = grower.plant(problem.stages[start], start)
    for stage, following in itertools.pairwise(problem.stages[start:]):
        node = grower.merge(grower.branch(node, stage, following), following)
    grower.close(node, problem.stages[-1])
    model.objective = pyo.Objective(expr=pyo.quicksum(grower.costs))
    return model


def fits(problem: StagedModel, start: int, stop: int, max_nodes: int = MAX_NODES) -> bool:
    """Whether the tree over these stages is within the limits on nodes and on variables."""
    most = VARIABLES_PER_NODE * max(max_nodes, MAX_NODES)
    return (
        problem.count_nodes(start, stop) <= max_nodes
        and problem.count_variables(start, stop) <= most
    )


def grow_tree(
    tree: BlockData,
    problem: StagedModel,
    start: int = 0,
    stop: int | None = None,
    max_nodes: int = MAX_NODES,
) -> None:
    """Fill a block with the steps from ``start`` to ``stop``, or to the terminal cost."""
    end = problem.horizon if stop is None else stop
    if not fits(problem, start, end, max_nodes):
        _refuse(problem.count_nodes(start, end), problem.count_variables(start, end), max_nodes)
    grower = _Grower(tree, problem)
    level = [grower.plant(problem.stages[start], start)]
    with PauseGC():
        for stages in itertools.pairwise(problem.stages[start : end + 1]):
            level = [child for node in level for child in grower.branch(node, *stages)]
        for leaf in level if stop is None else ():
            grower.close(leaf, problem.stages[-1])
    tree.leaves = level
    for position, leaf in enumerate(level if start == 0 else ()):
        leaf.state.leaf = Leaf(position, len(level), list(tree.nodes[0].state))
    tree.violation = pyo.quicksum(n.probability * s for n in tree.nodes for s in n.slacks)
    tree.cost = pyo.quicksum(grower.costs) + (problem.penalty or 0.0) * tree.violation


def _refuse(nodes: int, variables: int, max_nodes: int) -> None:
    if nodes > max_nodes:
        size = (
            f"{nodes:,} nodes ({nodes})"
            if count_text(nodes).isdigit()
            else f"{count_text(nodes)} nodes"
        )
        limit = f"max_nodes={max_nodes}"
    else:
        size = f"{variables:,} variables in {nodes:,} nodes"
        most = VARIABLES_PER_NODE * max(max_nodes, MAX_NODES)
        limit = f"{most:,}, which is {VARIABLES_PER_NODE} times max_nodes"
    raise ModelError(
        f"The scenario tree would have {size}, more than {limit}. Lower robust_horizon, use fewer "
        'branches, or learn with method="recursive", which needs no tree.'
    )


def first_moves(model: BlockData, problem: StagedModel) -> list[VarData]:
    return [model.tree.copies[symbol.number][0] for symbol in problem.moves]


def spans_of(model: BlockData, problem: StagedModel) -> list[Span]:
    """The typical range of every copy of a state, an input or a parameter."""
    ranges = problem.typical()
    spans = [
        (variable, *ranges[symbol.series])
        for symbol in problem.table.symbols
        if symbol.series in ranges
        for variable in model.tree.copies.get(symbol.number, ())
    ]
    known = {id(variable): (centre, spread) for variable, centre, spread in spans}
    for leaf in model.tree.leaves if model.component("tail") is not None else ():
        for copy, original in zip(model.tail[leaf.number].state.values(), leaf.state):
            if id(original) in known:
                spans.append((copy, *known[id(original)]))
    return spans


def _interior(problem: StagedModel) -> dict[str, tuple[float, float]]:
    """Where a state's copies may start.

    A solver starts inside hard bounds, where a root or a logarithm has a slope. It would not do so
    for a bound that has been made soft.
    """
    margins = _INSIDE * np.array([problem.units.spans[name][1] for name in problem.state_names])
    lower, upper = problem.state_bounds
    margins = np.minimum(margins, (upper - lower) / 2)
    return dict(
        zip(problem.state_names, zip((lower + margins).tolist(), (upper - margins).tolist()))
    )


class _Grower:
    def __init__(self, tree: BlockData, problem: StagedModel) -> None:
        self.tree, self.table = tree, problem.table
        self.costs: list[Expression] = []
        self.components: dict[tuple[type, str], Component] = {}
        tree.nodes, tree.leaves = [], []
        tree.cost, tree.violation = pyo.Expression(), pyo.Expression()
        tree.slack = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)
        self.copies: dict[int, list] = {}  # the Vars of each symbol, by its number
        tree.copies = self.copies
        self.fallback = dict(zip(problem.state_names, np.clip(0.0, *problem.region).tolist()))
        self.interior = _interior(problem)

    def plant(self, stage: Stage, depth: int) -> Node:
        values = {s: self._variable(s, 0) for s in stage.arguments + stage.implied.variables}
        root = self._node(None, depth, 1.0, NodeState(stage, values))
        for variable in root.state:
            variable.domain, variable.bounds = pyo.Reals, (None, None)
            variable.fix(variable.value or 0.0)
        self._constrain(stage.implied.rows, values, root)
        return root

    def branch(self, parent: Node, stage: Stage, following: Stage) -> list[Node]:
        known = dict(zip(stage.incoming, parent.state.whole))
        known |= {s: self._variable(s, parent.number) for s in stage.variables if s.shared}
        self._constrain([row for row in stage.rows if row.shared], known, parent)
        own_rows = [row for row in stage.rows if not row.shared]
        children = []
        for outcome, weight in zip(stage.branches, stage.weights):
            number, values = len(self.tree.nodes), known | outcome
            values |= {s: self._variable(s, number) for s in stage.variables if not s.shared}
            state = NodeState(following, values)
            child = self._node(parent.number, parent.depth + 1, parent.probability * weight, state)
            self._constrain(own_rows, values, child)
            self._charge(stage, values, child)
            children.append(child)
        return children

    def merge(self, children: list[Node], following: Stage) -> Node:
        first, values = children[0], {}
        for symbol, *own in zip(following.incoming, *(child.state.whole for child in children)):
            mean = pyo.quicksum(child.probability * value for child, value in zip(children, own))
            values[symbol] = own[0] if all(value is own[0] for value in own) else mean
        return self._node(first.parent, first.depth, 1.0, NodeState(following, values))

    def close(self, leaf: Node, stage: Stage) -> None:
        self._charge(stage, dict(zip(stage.incoming, leaf.state.whole)), leaf)

    def _node(self, parent: int | None, depth: int, probability: float, state: NodeState) -> Node:
        self.tree.nodes.append(Node(len(self.tree.nodes), parent, depth, probability, state))
        return self.tree.nodes[-1]

    def _charge(self, stage: Stage, values: dict[Symbol, Expression], node: Node) -> None:
        if node.probability:
            self.costs.append(node.probability * self.table.fill(stage.cost, values))

    def _component(self, kind: type, family: str) -> Component:
        if (kind, family) not in self.components:
            name = family.replace(".", "_")
            while hasattr(self.tree, name):
                name += "_"
            component = pyo.Var(pyo.Any, dense=False) if kind is pyo.Var else kind(pyo.Any)
            self.tree.add_component(name, component)
            self.components[kind, family] = component
        return self.components[kind, family]

    def _variable(self, symbol: Symbol, node: int) -> VarData:
        variable = self._component(pyo.Var, symbol.family)[(node, *flat_index(symbol.path))]
        if symbol.lower > -NO_LIMIT:
            variable.lower = symbol.lower
        if symbol.upper < NO_LIMIT:
            variable.upper = symbol.upper
        if symbol.integer:
            variable.domain = pyo.Integers
        value = self.fallback.get(symbol.series) if symbol.value is None else symbol.value
        if symbol.step >= 0 and symbol.series in self.interior:
            low, high = self.interior[symbol.series]
            value = min(max(value or 0.0, low), high)
        variable.set_value(value, skip_validation=True)
        self.copies.setdefault(symbol.number, []).append(variable)
        return variable

    def _constrain(self, rows: list[Row], values: dict[Symbol, Expression], node: Node) -> None:
        for row in rows:
            body, index = self.table.fill(row.body, values), (node.number, *flat_index(row.path))
            lower, upper = (
                side if abs(side) < NO_LIMIT else None for side in (row.lower, row.upper)
            )
            if is_number(body) and row.lower - _HOLDS <= body <= row.upper + _HOLDS:
                continue
            if row.soft:
                self._soften(row, (lower, body, upper), index, node)
            elif is_number(body):
                _refuse_broken(row, node)
            elif lower is not None or upper is not None:
                constraint = self._component(pyo.Constraint, row.family)
                constraint[index] = (body, lower) if row.is_equality else (lower, body, upper)

    def _soften(self, row: Row, limits: tuple, index: tuple, node: Node) -> None:
        (lower, body, upper), slack = limits, None
        if row.has_slack and node.probability:  # or else the slack would be free
            slack = self.tree.slack[(node.number, row.family, *index[1:])]
            node.slacks.append(slack)
            node.limits.append(row.name)
        for side, sign, limit, is_hard in (
            ("lower", 1, lower, row.hard_lower),
            ("upper", -1, upper, row.hard_upper),
        ):
            if limit is None or (slack is None and not is_hard):
                continue
            if is_hard and is_number(body):
                if sign * (body - limit) < -_HOLDS:
                    _refuse_broken(row, node)
                continue
            eased = body if is_hard else body + slack if sign > 0 else body - slack
            constraint = self._component(pyo.Constraint, row.family)
            constraint[(*index, side)] = (limit, eased, None) if sign > 0 else (None, eased, limit)


def _refuse_broken(row: Row, node: Node) -> None:
    raise ModelError(
        f"The constraint '{row.name}' has no variable left in node {node.number} "
        "and does not hold. Check the values of that branch."
    )
