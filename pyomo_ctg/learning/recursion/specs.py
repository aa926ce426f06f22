"""The solves of the recursion, in the form that workers and checkpoints take."""

from __future__ import annotations

import dataclasses
import hashlib
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_ctg.blocks.models import with_tail
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.fit.tangents import feasibility_cuts
from pyomo_ctg.learning.oracles.spec import OracleSpec, TailSpecs
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Answers, Queries
from pyomo_ctg.learning.recursion.policy import Policy, samples_of
from pyomo_ctg.learning.recursion.stage import StageProblem
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.tree import spans_of
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.types import Solver

_FEASIBILITY_POINTS = 300  # per stage


class StageSpecs:
    """Labels come from the user's ``solver``, if there is one. A forward pass makes none."""

    def __init__(self, problem: StagedModel, workers: Workers, solver: Solver) -> None:
        self._problem, self._workers, self._solver = problem, workers, solver
        self._plain = WeakKeyDictionary[object, OracleSpec]()

    def solve(self, policy: Policy, stage: int, points: np.ndarray, outputs: int) -> Answers:
        spec = self._own(policy, stage) if outputs else self.cost(policy, stage)
        if outputs:
            spec = dataclasses.replace(spec, name=f"plan and {spec.name}", moves=outputs)
        return self._workers.run(spec, Queries.at(points))

    def _own(self, policy: Policy, stage: int) -> OracleSpec:
        """One for each tail, so that a worker that has its solver is not sent it again."""
        tail = policy.tail(stage + 1)
        if tail not in self._plain:
            self._plain[tail] = OracleSpec.of_stage(
                _name("cost", stage, tail), policy.solver(stage)
            )
        return self._plain[tail]

    def cost(self, policy: Policy, stage: int) -> OracleSpec:
        if self._solver is None:
            return self._own(policy, stage)
        return self._in_pyomo(stage, policy.tail(stage + 1), only_violation=False)

    def of_tail(self, policy: Policy, cut: int) -> TailSpecs:
        """They label stage ``cut`` against the cuts of the next: a lower bound on its tail.

        The least violation of the later stages is learned first, for as long as there is time.
        """
        last = len(policy.stages)
        is_soft = self._problem.has_soft_limits(cut)
        least = Cuts.zero(policy.stages[-1].size)
        for stage in range(last - 1, cut, -1):
            pool = policy.pools[stage]
            if not is_soft or clock.is_late():
                least = Cuts.zero(pool.prior.size)
                continue
            points = pool.solved.points[-_FEASIBILITY_POINTS:]
            answers = self._workers.run(self._violation(policy, stage, least), Queries.at(points))
            own = samples_of(points, answers).solved
            own = dataclasses.replace(own, violations=own.costs, violation_gradients=own.gradients)
            least = feasibility_cuts(pool.prior, own)
        return TailSpecs(self.cost(policy, cut), self._violation(policy, cut, least))

    def _violation(self, policy: Policy, stage: int, later: Cuts) -> OracleSpec:
        tail = dataclasses.replace(Approximation.of(later), domain=policy.tail(stage + 1).domain)
        if self._solver is not None:
            return self._in_pyomo(stage, tail, only_violation=True)
        solver = StageProblem(self._problem, stage, only_violation=True).solver(tail)
        return OracleSpec.of_stage(_name("violation", stage, tail), solver)

    def _in_pyomo(self, stage: int, tail: Approximation, *, only_violation: bool) -> OracleSpec:
        problem = (
            dataclasses.replace(self._problem, risk=EXPECTATION)
            if only_violation
            else self._problem
        )
        model = with_tail(problem, tail, stage + 1, stage)
        tree = model.tree
        if only_violation:
            tree.cost.expr = tree.violation
        root, spans = tree.nodes[0].state, spans_of(model, problem)
        own = ParametricModel(model, root, [tree.violation], spans, use=Use.LABEL)
        name = _name("violation" if only_violation else "cost", stage, tail)
        return dataclasses.replace(OracleSpec.of(name, own, self._solver), is_one_stage=True)


def _name(what: str, stage: int, tail: Approximation) -> str:
    """With a digest of the cuts, so that a checkpoint finds only their own labels."""
    digest = hashlib.blake2b()
    for part in (tail.value, tail.domain):
        for array in part.to_dict().values():
            digest.update(np.ascontiguousarray(array).tobytes())
    return f"{what} of stage {stage}, {digest.hexdigest()}"
