"""After installing, compile the two kernels that learning needs on a core each."""

from __future__ import annotations

import functools
import logging

from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.solver import CompiledSolver
from pyomo_ctg.solvers.parametric import Use
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.solvers.tree.solver import TreeSolver


def compile_side_by_side(lookahead: Lookahead, workers: Workers) -> None:
    if lookahead.program and jit.is_new(CompiledSolver.entry) and jit.is_new(TreeSolver.entry):
        with workers.meanwhile(functools.partial(_compile_tree, lookahead.problem.nominal())):
            _ = lookahead.effort  # which sets up a step


def _compile_tree(problem: StagedModel) -> None:
    """Every tree has the same machine code, so the smallest will do."""
    logging.getLogger(jit.COMPILATION_LOG).disabled = True  # the parent has said it
    TreeSolver.accept(ParametricTree(problem, 0, use=Use.REFERENCE))
