"""Turn symbolic stages into a graph. This is done once for each branch, not for each path."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.var import VarData

from pyomo_ctg.graph.stages import Edge, Piece, StageGraph, StageNode
from pyomo_ctg.multistage.copies import Initialiser, sides
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Row, Symbol
from pyomo_ctg.programs.extraction import Reader
from pyomo_ctg.programs.nonlinear import NonlinearReader
from pyomo_ctg.types import Expression

Outcomes = Mapping[Symbol, float]


class _Situation(NamedTuple):
    """All by which two nodes can differ."""

    stage: int
    outcomes: tuple[tuple[Symbol, float], ...] = ()  # the earlier ones that the stage takes
    is_possible: bool = True


class _Cost:
    name = "objective"


def stage_graph(
    problem: StagedModel, start: int = 0, stop: int | None = None, *, nonlinear: bool = False
) -> StageGraph:
    """The steps from ``start`` to ``stop``, or to the terminal cost. Integers are relaxed.

    It raises NoMatrixFormError for a step that is no LP, QP or convex QCQP, unless the pieces may
    be ``nonlinear``. Then it raises UntranslatableError for one that CasADi cannot take.
    """
    with PauseGC():
        return _Builder(problem, nonlinear=nonlinear).graph(start, stop)


def step_near(problem: StagedModel, stage: int, point: Mapping[Symbol, float]) -> StageGraph:
    """One step alone, in which an external function is its Taylor polynomial about a point."""
    return _Builder(problem, nonlinear=True, about=point).graph(stage, stage + 1)


class _Builder:
    def __init__(
        self, problem: StagedModel, *, nonlinear: bool, about: Mapping[Symbol, float] | None = None
    ) -> None:
        self.problem, self.is_nonlinear, self.about = problem, nonlinear, about
        self.initialise, self.spans = Initialiser(problem), problem.typical()
        self.scratch = pyo.ConcreteModel()
        self.scratch.copy = pyo.Var(pyo.Any, dense=False)
        self.scratch.slack = pyo.Var(pyo.Any, dense=False, bounds=(0, None), initialize=0.0)

    def graph(self, start: int, stop: int | None) -> StageGraph:
        first, end = self.problem.stages[start], self.problem.horizon + 1 if stop is None else stop
        implied = first.implied
        entry = self._piece(
            _Situation(start), implied.variables, first.arguments, implied.rows, first.incoming
        )
        situations, nodes = [_Situation(start)], []
        for situation in situations:  # which grows as successors are found
            nodes.append(self._node(situation, situations, end))
        return StageGraph(entry, nodes, self.problem.risk)

    def _node(self, situation: _Situation, situations: list[_Situation], end: int) -> StageNode:
        number, earlier = situation.stage, dict(situation.outcomes)
        stage = self.problem.stages[number]
        incoming = [symbol for symbol in stage.incoming if symbol not in earlier]
        decided = [symbol for symbol in stage.variables if stage.is_shared(symbol)]
        rows = [row for row in stage.rows if stage.is_shared(row)]
        shared = self._piece(situation, decided, incoming, rows, decided + incoming)

        own = [symbol for symbol in stage.variables if not stage.is_shared(symbol)]
        rows, edges = [row for row in stage.rows if not stage.is_shared(row)], []
        for branch, probability in zip(stage.branches, stage.weights):
            known, is_possible = earlier | branch, situation.is_possible and probability > 0
            inside = _Situation(number, tuple(known.items()), is_possible)
            piece = self._piece(inside, own, decided + incoming, rows, stage.outgoing, stage.cost)
            successor = None
            if number + 1 < end:
                pairs = zip(self.problem.stages[number + 1].incoming, stage.outgoing)
                taken = tuple((there, known[here]) for there, here in pairs if here in known)
                if (following := _Situation(number + 1, taken, is_possible)) not in situations:
                    situations.append(following)
                successor = situations.index(following)
            edges.append(Edge(piece, successor, probability))
        return StageNode(shared, edges)

    def _piece(
        self,
        situation: _Situation,
        unknowns: Sequence[Symbol],
        arguments: Sequence[Symbol],
        rows: Sequence[Row],
        outputs: Sequence[Symbol],
        cost: Expression = 0.0,
    ) -> Piece:
        symbols, fill = [*unknowns, *arguments], self.problem.table.fill
        values = {symbol: self._variable(symbol) for symbol in symbols} | dict(situation.outcomes)
        constraints, slacks, where = [], list[VarData](), f"step {situation.stage}"
        for row in rows:
            body = fill(row.body, values)
            own = sides(row, body, where, is_possible=situation.is_possible)
            if any(side.slack for side in own):
                slacks.append(self.scratch.slack[len(slacks)])
            for lower, weighted, upper, sign, _ in own:
                eased = weighted + sign * slacks[-1] if sign else weighted
                constraints.append(((lower, eased, upper), row))

        given = [values[symbol] for symbol in arguments]
        reader = NonlinearReader(given) if self.is_nonlinear else Reader(given)
        reader.columns([*slacks, *(values[symbol] for symbol in unknowns)])
        penalty = (self.problem.penalty or 0.0) * pyo.quicksum(slacks)
        reader.set_cost(fill(cost, values) + penalty if situation.is_possible else 0.0, 1, _Cost)
        for constraint in constraints:
            reader.add_row(*constraint)
        for symbol in outputs:
            reader.add_output(values[symbol], symbol)
        spans = [(values[s], *self.spans[s.series]) for s in symbols if s.series in self.spans]
        matrices = reader.matrices(spans)
        if isinstance(reader, NonlinearReader):
            return Piece(reader.with_terms(matrices, locally=self.about is not None), symbols)
        return Piece(matrices, symbols)

    def _variable(self, symbol: Symbol) -> VarData:
        variable = self.initialise(self.scratch.copy[symbol.number], symbol)
        if self.about is not None:
            variable.set_value(self.about[symbol], skip_validation=True)
        return variable
