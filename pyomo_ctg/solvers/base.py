"""What every solver can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pyomo_ctg.solvers.parametric import Parametric, Use

if TYPE_CHECKING:
    from pyomo_ctg.solvers.compiled.binding import Machine


@dataclass(frozen=True)
class Solution:
    cost: float  # as minimised
    outputs: np.ndarray
    gradient: np.ndarray  # of the optimal cost, in the arguments
    status: str = "optimal"
    restart: np.ndarray | None = None  # from which a local solver can start its next solve
    cause: str | None = None  # why a compiled step handed this solve over
    iterations: int | None = None  # that a compiled step took, whether or not it handed over


@dataclass(frozen=True)
class Solutions:
    """A row for each set of arguments. It is NaN where only ``solve`` can give the answer."""

    costs: np.ndarray
    outputs: np.ndarray
    gradients: np.ndarray


class ParametricSolver(ABC):
    """Solves one problem for many values of its arguments, and can be pickled.

    Attributes
    ----------
    name
        What ``controller.solver`` shows.
    uses
        What it suits.
    work
        What one solve costs. The unit is what an interior-point method spends on one entry of its
        matrices, which is one or two microseconds. Learning's budgets follow from it.
    restart_size
        The length of a Solution's ``restart``. It is zero if every optimum found is the best.
    step
        A shorter way to the move, if there is one. ``step(arguments, move)`` writes the move and
        returns a status of ``compiled.status``. Unlike ``solve``, any thread may call it.
    """

    name: str
    uses: ClassVar[frozenset[Use]] = frozenset(Use)
    work: int
    restart_size: int = 0
    step: Callable[[np.ndarray, np.ndarray], int] | None = None

    @classmethod
    def accept(cls, problem: Parametric) -> ParametricSolver | None:
        """A solver that is set up for this problem, or None if it is not one for this kind."""
        return None

    @abstractmethod
    def solve(self, arguments: np.ndarray) -> Solution:
        """The optimum. Without one it raises SolveError, or InfeasibleError if that is why."""

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        """A quicker way than ``solve`` for row after row, if there is one."""
        return None

    def responses(self, arguments: np.ndarray, prices: np.ndarray) -> np.ndarray | None:
        """The slope of each move in the weight of a further cost, ``prices[k] @ outputs``.

        It is by row of ``arguments``, move and ``k``, and NaN where there is no optimum. A solver
        that cannot tell returns None.
        """
        return None

    def step_many(self, arguments: np.ndarray, moves: np.ndarray) -> np.ndarray | None:
        """The status of ``step`` for each row, found on all cores. None if there is no ``step``."""
        return None

    def machine(self) -> Machine | None:
        """What ``step`` runs, for export."""
        return None

    def solve_from(self, arguments: np.ndarray, restart: np.ndarray) -> Solution:
        """The same from the ``restart`` of an earlier Solution, which only a local solver needs."""
        return self.solve(arguments)

    def minimising_output(self) -> ParametricSolver:
        """One like it, whose cost is the first output. Only a solver of trees needs it."""
        raise NotImplementedError(f"{type(self).__name__} keeps to its own cost.")
