"""The scenario tree: a copy of stage k for each node at depth k + 1."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_ctg.errors import ModelError, count_text
from pyomo_ctg.multistage.copies import Initialiser, sides
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION, RiskEpigraph, RiskMeasure
from pyomo_ctg.multistage.stage import Row, Stage, Symbol, flat_index
from pyomo_ctg.types import Component, Expression

MAX_NODES = 100_000
VARIABLES_PER_NODE = 20  # so by default two million, which take about 4 GB in Pyomo

Span = tuple[VarData, float, float]  # a variable, its typical value and how far it typically moves


class Leaf(NamedTuple):
    """Which leaf a state belongs to, in a tree that starts from the measured state."""

    position: int
    among: int
    measured: list[VarData]


class NodeState(list):
    """What a cost-to-go at a node takes. ``whole`` also holds the variables that these imply."""

    def __init__(self, stage: Stage, whole: list[Expression]) -> None:
        implied = set(stage.implied.variables)
        super().__init__(value for s, value in zip(stage.incoming, whole) if s not in implied)
        self.whole = whole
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
    model.objective = pyo.Objective(expr=_weighted(grower.nested(EXPECTATION).shares, grower.costs))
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
    tails: Callable[[list[Node]], Sequence[Expression]] | None = None,
) -> Expression:
    """Fill a block with the steps from ``start`` to ``stop``, or to the terminal cost.

    ``tails`` gives the cost of what follows each leaf. The result is the whole cost, with them.
    """
    end = problem.horizon if stop is None else stop
    refuse_if_too_large(problem, start, end, max_nodes)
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
    slacks = [pyo.quicksum(node.slacks) for node in tree.nodes]
    tree.violation = _weighted(grower.nested(EXPECTATION).shares, slacks)
    risk, costs = grower.nested(problem.risk), grower.costs
    if sparse.csc_matrix(risk.slopes).getnnz(axis=0).max() > 1:
        costs = _linear_stand_ins(tree, costs)
    costs = [cost + (problem.penalty or 0.0) * own for cost, own in zip(costs, slacks)]
    later: list[Expression] = [0.0] * len(costs)
    if tails is not None:
        later[-len(level) :] = tails(level)
    tree.cost = _weighted(risk.shares, costs) + _add_epigraph(tree, risk, costs, later)
    return tree.cost + _weighted(risk.shares, later)


def _linear_stand_ins(tree: BlockData, costs: list[Expression]) -> list[Expression]:
    """A variable above each cost that is curved.

    A risk measure with a share of the mean has each cost in the rows of all earlier nodes. So many
    squares would make cones that no solver resolves.
    """
    curved = [number for number, cost in enumerate(costs) if degree(cost) > 1]
    above = pyo.Var(curved, initialize=0.0)
    tree.add_component(unique_component_name(tree, "node_cost"), above)
    rows = pyo.Constraint(curved, rule=lambda _, number: costs[number] <= above[number])
    tree.add_component(unique_component_name(tree, "node_cost_rows"), rows)
    tree.risk_variables += above.values()
    return [
        above[number] if number in above.index_set() else cost for number, cost in enumerate(costs)
    ]


def _add_epigraph(
    tree: BlockData, risk: RiskEpigraph, costs: list[Expression], later: list[Expression]
) -> Expression:
    """Add the variables and rows of a risk measure, if it has any, and return their cost."""
    if not len(risk.prices):
        return 0.0
    floors = [floor if floor > -np.inf else None for floor in risk.floor.tolist()]
    z = pyo.Var(range(len(floors)), bounds=lambda _, j: (floors[j], None), initialize=0.0)
    rows = pyo.ConstraintList()
    tree.add_component(unique_component_name(tree, "risk"), z)
    tree.add_component(unique_component_name(tree, "risk_rows"), rows)
    tree.risk_variables += z.values()
    terms = [cost + own for cost, own in zip(costs, later)] + list(z.values())
    for row in sparse.hstack([risk.slopes, risk.coupling], format="csr"):
        rows.add(_weighted(row.data, [terms[j] for j in row.indices]) <= 0)
    return _weighted(risk.prices, list(z.values()))


def _weighted(weights: np.ndarray, terms: Sequence[Expression]) -> Expression:
    return pyo.quicksum(weight * term for weight, term in zip(weights.tolist(), terms) if weight)


def refuse_if_too_large(
    problem: StagedModel, start: int, stop: int, max_nodes: int = MAX_NODES
) -> None:
    if fits(problem, start, stop, max_nodes):
        return
    nodes, variables = problem.count_nodes(start, stop), problem.count_variables(start, stop)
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
    if model.tree.risk_variables:
        spans += _sizes_under_risk(model, problem)
    known = {id(variable): (centre, spread) for variable, centre, spread in spans}
    for leaf in model.tree.leaves if model.component("tail") is not None else ():
        for copy, original in zip(model.tail[leaf.number].state.values(), leaf.state):
            if id(original) in known:
                spans.append((copy, *known[id(original)]))
    return spans


def _sizes_under_risk(model: BlockData, problem: StagedModel) -> list[Span]:
    """Each term in a row of the risk measure is about one step's cost.

    Balanced against the penalty or the steepest cut, it would drown the costs that decide.
    """
    tails = model.tail.values() if model.component("tail") is not None else ()
    values = [own.value for own in tails if isinstance(own.component("value"), VarData)]
    cost, slack = problem.units.cost, problem.units.cost / (problem.penalty or 1.0)
    spans = [(variable, 0.0, cost) for variable in (*model.tree.risk_variables, *values)]
    return spans + [(variable, 0.0, slack) for variable in model.tree.slack.values()]


class _Grower:
    def __init__(self, tree: BlockData, problem: StagedModel) -> None:
        self.tree, self.table, self.initialise = tree, problem.table, Initialiser(problem)
        self.costs: list[Expression] = []  # of each node, without the penalty
        self.chances: list[float] = []  # of each node, given its parent
        self.components: dict[tuple[type, str], Component] = {}
        tree.nodes, tree.leaves, tree.risk_variables = [], [], []
        tree.cost, tree.violation = pyo.Expression(), pyo.Expression()
        tree.slack = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)
        self.copies: dict[int, list] = {}  # the Vars of each symbol, by its number
        tree.copies = self.copies

    def plant(self, stage: Stage, depth: int) -> Node:
        values = {s: self._variable(s, 0) for s in stage.arguments + stage.implied.variables}
        state = NodeState(stage, [values[symbol] for symbol in stage.incoming])
        root = self._add(Node(0, None, depth, 1.0, state), 1.0)
        for variable in root.state:
            variable.domain, variable.bounds = pyo.Reals, (None, None)
            variable.fix(variable.value or 0.0)
        self._constrain(stage.implied.rows, values, root)
        return root

    def branch(self, parent: Node, stage: Stage, following: Stage) -> list[Node]:
        known = dict(zip(stage.incoming, parent.state.whole))
        known |= {
            s: self._variable(s, parent.number) for s in stage.variables if stage.is_shared(s)
        }
        self._constrain([row for row in stage.rows if stage.is_shared(row)], known, parent)
        own_rows = [row for row in stage.rows if not stage.is_shared(row)]
        children = []
        for outcome, weight in zip(stage.branches, stage.weights):
            number, values = len(self.tree.nodes), known | outcome
            values |= {
                s: self._variable(s, number) for s in stage.variables if not stage.is_shared(s)
            }
            state = NodeState(following, [values[symbol] for symbol in stage.outgoing])
            child = self._node(parent, weight, state)
            self._constrain(own_rows, values, child)
            self._charge(stage, values, child)
            children.append(child)
        return children

    def merge(self, children: list[Node], following: Stage) -> Node:
        first, values = children[0], []
        for own in zip(*(child.state.whole for child in children)):
            mean = pyo.quicksum(child.probability * value for child, value in zip(children, own))
            values.append(own[0] if all(value is own[0] for value in own) else mean)
        state = NodeState(following, values)
        return self._add(Node(len(self.costs), first.parent, first.depth, 1.0, state), 1.0)

    def close(self, leaf: Node, stage: Stage) -> None:
        self._charge(stage, dict(zip(stage.incoming, leaf.state.whole)), leaf)

    def _node(self, parent: Node, chance: float, state: NodeState) -> Node:
        number, probability = len(self.costs), parent.probability * chance
        return self._add(Node(number, parent.number, parent.depth + 1, probability, state), chance)

    def _add(self, node: Node, chance: float) -> Node:
        self.tree.nodes.append(node)
        self.costs.append(0.0)
        self.chances.append(chance)
        return node

    def _charge(self, stage: Stage, values: dict[Symbol, Expression], node: Node) -> None:
        if node.probability:
            self.costs[node.number] += self.table.fill(stage.cost, values)

    def nested(self, risk: RiskMeasure) -> RiskEpigraph:
        parents = [node.parent or 0 for node in self.tree.nodes]
        return risk.over_tree(np.array(parents), np.array(self.chances))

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
        self.initialise(variable, symbol)
        if symbol.integer:
            variable.domain = pyo.Integers
        self.copies.setdefault(symbol.number, []).append(variable)
        return variable

    def _constrain(self, rows: list[Row], values: dict[Symbol, Expression], node: Node) -> None:
        for row in rows:
            body, index = self.table.fill(row.body, values), flat_index(row.path)
            own = sides(row, body, f"node {node.number}", is_possible=node.probability > 0)
            if any(side.slack for side in own):
                node.slacks.append(self.tree.slack[(node.number, row.family, *index)])
                node.limits.append(row.name)
            for lower, weighted, upper, sign, side in own:
                eased = weighted + sign * node.slacks[-1] if sign else weighted
                relation = (eased, lower) if lower == upper else (lower, eased, upper)
                self._component(pyo.Constraint, row.family)[(node.number, *index, *side)] = relation
