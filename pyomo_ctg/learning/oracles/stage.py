"""Solves of one stage against the cuts of the next."""

from __future__ import annotations

import dataclasses
import hashlib

import numpy as np

from pyomo_ctg.blocks.models import with_tail
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import spans_of
from pyomo_ctg.solvers.parametric import Parametric, ParametricModel, Use
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.types import Solver


def stage_spec(
    lookahead: Lookahead, tail: Approximation, solver: Solver, *, only_violation: bool = False
) -> OracleSpec:
    """Its name holds a digest of the cuts, so that a checkpoint finds only their own labels."""
    problem, start, digest = lookahead.problem, lookahead.stop - 1, hashlib.blake2b()
    for part in (tail.value, tail.domain):
        for array in part.to_dict().values():
            digest.update(np.ascontiguousarray(array).tobytes())
    name = f"{'violation' if only_violation else 'cost'} of stage {start}, {digest.hexdigest()}"
    stage: Parametric | None
    if solver is None:
        stage = lookahead.as_matrices(tail, only_violation=only_violation)
    else:
        stage = _in_pyomo(problem, start, tail, only_violation)
    assert stage is not None  # SDDP takes only convex stages, and makes only cuts
    return dataclasses.replace(OracleSpec.of(name, stage, solver), is_one_stage=True)


def _in_pyomo(
    problem: StagedModel, start: int, tail: Approximation, only_violation: bool
) -> ParametricModel:
    model = with_tail(problem, tail, start + 1, start)
    tree = model.tree
    if only_violation:
        tree.cost.expr = tree.violation
    root, spans = tree.nodes[0].state, spans_of(model, problem)
    return ParametricModel(model, root, [tree.violation], spans, use=Use.LABEL)
