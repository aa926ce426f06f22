"""Find limits that a controller gives up only because the penalty is too small."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from pyomo_ctg.errors import SolveError, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import partial_model, spans_of
from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.solvers.select import best_solver

_MOST_VARIABLES = 3000  # in the tree that is tried, so that this takes about a second
_NOTICEABLE = 100  # times a solver's rounding
_FACTORS = [10.0**power for power in range(1, 9)]
_MARGIN = 10  # the advised penalty leaves so many times less than is noticed
_NEARLY = 1.01  # times the least violation, which two solves give a little differently


def penalty_advice(problem: StagedModel, starts: np.ndarray) -> str | None:
    """A warning, if from one of these starts a higher penalty would keep a limit that is broken."""
    is_ranked = any(row.weight != 1 for stage in problem.stages for row in stage.rows)
    if problem.penalty is None or is_ranked:  # whoever ranks limits means some to give way
        return None
    tried, penalty = _affordable(problem), problem.penalty
    model = partial_model(tried)
    tree, spans = model.tree, spans_of(model, tried)
    names = [name for node in tree.nodes for name in node.limits]
    outputs = [node.probability * slack for node in tree.nodes for slack in node.slacks]

    @functools.cache
    def solver(factor: float) -> ParametricSolver:
        extra = (factor - 1) * penalty * tree.violation
        model.objective.expr = tree.violation if factor == np.inf else tree.cost + extra
        return best_solver(
            ParametricModel(model, tree.nodes[0].state, outputs, spans, use=Use.ONCE)
        )

    noticeable, needed, broken = _NOTICEABLE * problem.tolerance(), 1.0, []
    for start in starts if outputs else ():
        with contextlib.suppress(SolveError):
            slacks = solver(1.0).solve(start).outputs
            if slacks.sum() <= noticeable:
                continue
            least = solver(np.inf).solve(start).outputs
            # Where much must be broken anyway, a little more is no finding.
            if slacks.sum() <= noticeable + 2 * least.sum():
                continue
            enough = noticeable / _MARGIN + _NEARLY * least.sum()
            factor = next(
                (f for f in _FACTORS if solver(f).solve(start).outputs.sum() <= enough), None
            )
            if factor is not None:
                needed = max(needed, factor)
                broken += [
                    names[i]
                    for i in np.argsort(least - slacks)
                    if slacks[i] - least[i] > noticeable / len(slacks)
                ]
    if not broken:
        return None
    return (
        f"With penalty={penalty:g} it pays to break the limit {listing(broken, 4)}, although it "
        f"could be held. Pass penalty={needed * penalty:g} to Problem, which holds it, or "
        "penalty=None."
    )


def _affordable(problem: StagedModel) -> StagedModel:
    """The problem with as many of its branching steps as are quick to solve."""
    kind, found = problem.convexity(0), problem.nominal()
    for steps in () if kind.offenders or kind.integers else range(problem.horizon):
        if len(problem.stages[steps].branches) > 1:
            deeper = problem.branching_only(steps + 1)
            if deeper.count_variables(0, problem.horizon) > _MOST_VARIABLES:
                break
            found = deeper
    return found
