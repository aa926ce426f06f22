"""Labels from the tail's whole tree, and reference moves from the full tree."""

from __future__ import annotations

import dataclasses

import numpy as np

from pyomo_ctg.learning.oracles.spec import OracleSpec, TailSpecs
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import refuse_if_too_large
from pyomo_ctg.solvers.parametric import Use
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.types import Solver


def tree_specs(
    problem: StagedModel, start: int, typical: np.ndarray, solver: Solver, name: str = ""
) -> TailSpecs:
    """For the tree that begins at stage ``start``, and will be solved at points like ``typical``.

    A ``name`` tells it from another tree that begins there.
    """
    refuse_if_too_large(problem, start, problem.horizon)
    use = Use.LABEL if start else Use.REFERENCE
    tree = ParametricTree(problem, start, use=use, typical=typical, warns=start > 0)
    spec = OracleSpec.of(f"{name}cost from stage {start}", tree, solver)
    spec = dataclasses.replace(spec, moves=len(tree.moves))
    least = spec.open().minimising_output  # which is set up only where it is needed
    found = tree.convex if solver is None else None
    return TailSpecs(
        dataclasses.replace(spec, program=None if found is None else found.program),
        dataclasses.replace(spec, name=f"{name}violation from stage {start}", build=least),
    )
