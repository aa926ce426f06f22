"""Local quadratics in place of one convex function."""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np

from pyomo_ctg.errors import ModelError, SolveError, listing
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.dataset import Labels
from pyomo_ctg.learning.defaults import CHEAP_SOLVE, LEAST_BUDGET
from pyomo_ctg.learning.fit.base import FitContext
from pyomo_ctg.learning.fit.cuts import REGRESSED, GuidedByCuts, best_regression
from pyomo_ctg.learning.fit.local.expansion import SmoothCost, expand
from pyomo_ctg.learning.fit.tangents import domain_cuts
from pyomo_ctg.learning.fit.targets import lowered_feasibility_cuts
from pyomo_ctg.learning.metrics import move_errors, move_ranges
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.record import Samples

_MINUTES, _MOST_LABELS = 3, 4000  # of labelling on one core
_STEPS_PER_LABEL, _LEAST_STEPS, _MOST_STEPS = 6, 3000, 30_000  # of Adam, on the cost
_STARTS_PER_LABEL, _LEAST_STARTS, _STARTS_IF_SLOW = 2, 1000, 300  # to learn successors from
_MAP_STEPS = 12_000  # of Adam, on the successor states
_MOST_ROUNDS = 5
_SETTLED = 1.5e-3  # of the input's range: the median change in the move from one round to the next
_MOST_COEFFICIENTS = 600  # leaves times arguments; a step with more is no longer fast


class LocalFitter(GuidedByCuts):
    """Each round learns the successor states of the last one, which are a Newton step closer."""

    guided_parts, labels_more = 10, True

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        lookahead = context.rollouts.lookahead
        if self.prior.has_tangents:
            raise ModelError(
                'surrogate="local" is for a tail that is not convex, but this one is. Use "auto".'
            )
        if (count := lookahead.readout.leaves) * lookahead.size > _MOST_COEFFICIENTS:
            raise ModelError(
                f'surrogate="local" learns a function for each of {count} leaves, which is too '
                f'many with {lookahead.size} arguments. Use fewer branches or steps, or "cuts".'
            )
        if integers := lookahead.problem.convexity(0).integers:
            raise ModelError(
                f'surrogate="local" makes the first step nonlinear, so it cannot hold the integer '
                f'variables {listing(integers)}. Use "cuts".'
            )
        arguments = lookahead.problem.stages[lookahead.stop].arguments
        self._is_decided = np.array([not symbol.is_data for symbol in arguments])

    def budget(self, affordable: float) -> int:
        return int(np.clip(_MINUTES * affordable, LEAST_BUDGET, _MOST_LABELS))

    def draft(self, labels: Labels) -> Approximation:
        whole = best_regression(self.context, labels.samples[:REGRESSED])
        return self._improved(whole, labels.samples, rounds=1)

    def fit(self, labels: Labels, draft: Approximation | None = None) -> Approximation:
        start = draft or best_regression(self.context, labels.samples[:REGRESSED])
        return self._improved(start, labels.samples, rounds=_MOST_ROUNDS)

    def _improved(self, fit: Approximation, samples: Samples, rounds: int) -> Approximation:
        rollouts, solved = self.context.rollouts, samples.solved
        steps = int(np.clip(_STEPS_PER_LABEL * len(solved), _LEAST_STEPS, _MOST_STEPS))
        cost = SmoothCost.fitted(self.prior, solved, steps, rollouts.rng)
        least, domain = lowered_feasibility_cuts(self.prior, solved), domain_cuts(samples)
        lookahead, count = rollouts.lookahead, max(_STARTS_PER_LABEL * len(solved), _LEAST_STARTS)
        solver = lookahead.solver_for(fit)
        count = count if solver.work <= CHEAP_SOLVE else _STARTS_IF_SLOW
        starts = rollouts.trial_starts(solver, count)
        plans, overall = lookahead.plan(solver, starts), cast(Cuts, fit.value.for_any_quadratic())
        for left in reversed(range(rounds)):
            if not (is_found := np.isfinite(plans.costs)).any():
                raise SolveError(
                    "The first step could be solved from no state in the region. Solve "
                    "Controller(tree_model(problem)) at one of them to see why."
                )
            pairs = (starts[is_found], plans.leaves[is_found])
            map_steps = min(steps * 2, _MAP_STEPS)
            local = expand(overall, cost, *pairs, self._is_decided, map_steps, rollouts.rng)
            fit = dataclasses.replace(fit, value=local, feasibility=least, domain=domain)
            if left:
                before, plans = plans.moves, lookahead.plan_with(fit, starts)
                changes = move_errors(plans.moves, before, move_ranges(lookahead.problem, before))
                if np.median(np.nan_to_num(changes)) <= _SETTLED or clock.is_late():
                    break
        return fit
