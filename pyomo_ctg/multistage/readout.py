"""What is read from a solved tree: the move, and where it leads."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import first_moves
from pyomo_ctg.types import Expression


@dataclass(frozen=True)
class Plan:
    """Of one solve. For several, each field has one more axis in front."""

    move: np.ndarray
    violation: np.ndarray  # in the steps of the tree
    successors: np.ndarray  # branch, state
    leaves: np.ndarray  # leaf, argument of the cost-to-go


@dataclass(frozen=True)
class Readout:
    """Lays a Plan out as the outputs of a solver, and puts it together again from their values."""

    moves: int
    branches: int
    states: int
    probabilities: np.ndarray  # of the leaves that are read
    arguments: int

    @classmethod
    def of(cls, problem: StagedModel, start: int, stop: int | None) -> Readout:
        """For the tree over these stages. Its leaves are read only if it has a ``stop``."""
        weights = [np.array(stage.weights) for stage in problem.stages[start:stop]]
        return cls(
            moves=0 if start else len(problem.moves),
            branches=len(problem.stages[start].branches),
            states=len(problem.state_names),
            probabilities=np.zeros(0) if stop is None else functools.reduce(np.kron, weights),
            arguments=len(problem.stages[-1 if stop is None else stop].arguments),
        )

    @property
    def leaves(self) -> int:
        return len(self.probabilities)

    @property
    def size(self) -> int:
        return self.moves + 1 + self.branches * self.states + self.leaves * self.arguments

    def outputs(self, model: pyo.ConcreteModel, problem: StagedModel) -> list[Expression]:
        tree = model.tree
        return [
            *(first_moves(model, problem) if self.moves else ()),
            tree.violation,
            *(x for node in tree.nodes if node.parent == 0 for x in node.state[: self.states]),
            *(x for leaf in tree.leaves[: self.leaves] for x in leaf.state),
        ]

    def violation(
        self, own: np.ndarray, leaves: np.ndarray, later: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The expected violation of a Plan, given how much follows from the state of a leaf."""
        at_leaves = later(leaves.reshape(-1, self.arguments)).reshape(leaves.shape[:-1])
        return own + at_leaves @ self.probabilities

    def plan(self, values: np.ndarray) -> Plan:
        first, solves = self.moves + 1, values.shape[:-1]
        last = first + self.branches * self.states
        return Plan(
            values[..., : self.moves],
            values[..., self.moves],
            values[..., first:last].reshape(*solves, self.branches, self.states),
            values[..., last:].reshape(*solves, self.leaves, self.arguments),
        )
