"""The step of the horizon at which each row of a closed loop stands, and the plant there."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_ctg.control.outcomes import REPLAYED
from pyomo_ctg.control.plant import Plant, Transition
from pyomo_ctg.control.step import Step
from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.steps import closing_cost, from_step, handed_on, parameters_at
from pyomo_ctg.tolerances import SOLVER_ACCURACY


class Course:
    """Without a ``first`` step the horizon recedes, so that every row is at its first step.

    Otherwise the loop follows the horizon, and hands on from step to step what a tree would.
    """

    def __init__(
        self, own: StagedModel, plant: StagedModel, first: int | None, *, is_replay: bool
    ) -> None:
        self._own, self._plant, self._first, self._is_replay = own, plant, first, is_replay
        self._carried: dict[str, float] = {}
        self._from_step, self.plant = functools.cache(from_step), functools.cache(self._new_plant)

    @property
    def follows(self) -> bool:
        return self._first is not None

    def steps(self, number: int) -> tuple[int, int]:
        """The controller's and the plant's. A plant with another horizon stays at its first."""
        if self._first is None:
            return 0, 0
        step, own, plant = self._first + number, self._own, self._plant
        is_along = plant.repeat is not None or plant.horizon == own.horizon
        return step % own.horizon, step % plant.horizon * is_along

    def _new_plant(self, step: int) -> Plant:
        problem = self._from_step(self._plant, step)
        if self.follows:  # the steps' costs then add up to the objective
            stage, following = problem.stages[0].as_written, self._plant.stages[step + 1]
            handed = {s: own.placeholder for s, own in zip(following.incoming, stage.outgoing)}
            cost = stage.cost + problem.table.fill(closing_cost(self._plant, step + 1), handed)
            problem = dataclasses.replace(
                problem, loop=dataclasses.replace(problem.loop, cost=cost)
            )
        return Plant(problem, is_told=self.follows or self._is_replay, has_tail=self.follows)

    def parameters(self, number: int, listed: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The controller's and the plant's ``listed`` ones, with what earlier steps hand on."""
        if not self.follows:
            return list(listed)
        found = []
        for problem, step, values in zip((self._own, self._plant), self.steps(number), listed):
            names = self._from_step(problem, step).listed_names
            if lacking := [name for name in names[len(values) :] if name not in self._carried]:
                raise ModelError(
                    f"Step {step} takes {listing(lacking)} from the steps before it, which this "
                    "run does not know. Begin at step 0, with a Controller for the plant's Problem "
                    'that does not use the solver "tree".'
                )
            given = dict(zip(names, values.tolist())) | self._carried
            found.append(np.array([given[name] for name in names]))
        return found

    def record(self, number: int, result: Transition, plan: Step, branch: int) -> Transition:
        """The step as it was taken, with all that the plan hands on besides the move."""
        here, there = self.steps(number)[1], self.steps(number + 1)[1]
        if there == 0 and self._plant.repeat is None:
            return result
        outgoing = self._from_step(self._plant, here).stages[0].outgoing
        planned = _on_branch(plan.carried, branch)
        self._carried |= handed_on(self._plant, there, result.values, outgoing) | planned
        if not (planned and there):
            return result
        entering, holders = self._plant.stages[there].incoming, parameters_at(self._plant, there)
        names = {own: holders[s].name for s, own in zip(entering, outgoing) if s in holders}
        decided = {symbol: planned[name] for symbol, name in names.items() if name in planned}
        return self.plant(here).with_values(result, decided)


def _on_branch(planned: Mapping[str, np.ndarray], branch: int) -> dict[str, float]:
    """A measured step has one row, and a replayed one none of its own."""
    if branch == REPLAYED:
        sizes = {name: SOLVER_ACCURACY * (1 + np.abs(own).max()) for name, own in planned.items()}
        if open_ := [name for name, own in planned.items() if np.ptp(own) > sizes[name]]:
            raise ModelError(
                f"{listing(open_)} depends on the branch, so a replayed outcome does not settle "
                "it. Make it a state."
            )
    return {name: float(own[min(branch, len(own) - 1)]) for name, own in planned.items()}
