"""The scenario tree from some stage on, assembled from its graph."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

from pyomo_ctg.graph.assembly import assemble, assemble_nonlinear
from pyomo_ctg.graph.building import stage_graph
from pyomo_ctg.graph.outputs import Outputs, at_root, violation
from pyomo_ctg.graph.unrolling import Tree, unroll
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.multistage.tree import first_moves, partial_model, spans_of
from pyomo_ctg.programs.extraction import NoMatrixFormError, is_convex
from pyomo_ctg.solvers.parametric import Matrices, Parametric, ParametricModel, Smooth


@dataclass(frozen=True)
class ParametricTree(Parametric):
    """Its outputs are the expected violation and, from stage 0, the move.

    A Pyomo model is grown only for integers, a risk measure, external functions and solvers that a
    user names.
    """

    problem: StagedModel
    start: int
    minimises_violation: bool = False  # in its Pyomo form; other solvers change their own matrices

    @property
    def moves(self) -> list[Symbol]:
        return [] if self.start else list(self.problem.moves)

    @property
    def _has_integers(self) -> bool:
        return bool(self.problem.convexity(self.start).integers)

    @property
    def _needs_pyomo(self) -> bool:
        return self._has_integers or not self.problem.risk.is_neutral

    @property
    def is_milp(self) -> bool:
        return self._has_integers and self.in_pyomo.is_milp

    @functools.cached_property
    def tree(self) -> Tree | None:
        """With its structure, if every step has matrices, none has integers, and costs add up."""
        try:
            return None if self._needs_pyomo else unroll(stage_graph(self.problem, self.start))
        except NoMatrixFormError:
            return None

    @functools.cached_property
    def matrices(self) -> Matrices | None:
        if self.tree is None:
            return self.in_pyomo.matrices if self._needs_pyomo else None
        program = assemble(self.tree, self._outputs(self.tree))
        return Matrices(program) if is_convex(program) else None

    def _translate(self) -> Smooth | None:
        if not self.problem.risk.is_neutral:
            return self.in_pyomo.nonlinear
        tree = unroll(stage_graph(self.problem, self.start, nonlinear=True))
        return Smooth(assemble_nonlinear(tree, self._outputs(tree)))

    def _outputs(self, tree: Tree) -> list[Outputs]:
        return [violation(tree), at_root(tree, self.moves)]

    @functools.cached_property
    def in_pyomo(self) -> ParametricModel:
        model = partial_model(self.problem, start=self.start)
        if self.minimises_violation:
            model.objective.expr = model.tree.violation
        moves = first_moves(model, self.problem) if self.moves else []
        root, spans = model.tree.nodes[0].state, spans_of(model, self.problem)
        return ParametricModel(model, root, [model.tree.violation, *moves], spans, use=self.use)

    def minimising_output(self) -> ParametricTree:
        return dataclasses.replace(self, minimises_violation=True)
