"""A problem that is to be solved many times, and the forms in which solvers take it."""

from __future__ import annotations

import enum
import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelError, ModelWarning, listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.translation import UntranslatableError
from pyomo_ctg.multistage.tree import Span
from pyomo_ctg.programs.extraction import NoMatrixFormError, RowNames, extract
from pyomo_ctg.programs.nonlinear import NonlinearProgram, translate
from pyomo_ctg.programs.program import Program
from pyomo_ctg.types import Expression, Pair

NO_MOVES = np.zeros(0), np.zeros(0)


class Use(enum.Enum):
    """What the solves are for, which decides how much setting up pays and what they must give."""

    STEP = enum.auto()  # a controller's, without end
    ROLLOUT = enum.auto()  # a few steps that end in a fit, until the next fit
    REFERENCE = enum.auto()  # a large tree, whose answers must not depend on their order
    LABEL = enum.auto()  # likewise, with the gradient of the cost
    ONCE = enum.auto()


class Matrices(NamedTuple):
    program: Program  # with any integers relaxed
    name: RowNames | None = None
    integers: np.ndarray = np.zeros(0, int)


class Smooth(NamedTuple):
    program: NonlinearProgram
    name: RowNames | None = None


@dataclass(frozen=True, kw_only=True)
class Parametric:
    """Each form is worked out when a solver first asks for it, and is None if there is none."""

    use: Use = Use.STEP
    move_limits: Pair = NO_MOVES  # of the first outputs
    region: Pair | None = None  # of the arguments; a compiled step reports one outside it
    typical: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # rows of arguments
    warns: bool = False  # if it can only be solved through Pyomo
    has_risk: bool = False  # so some of its rows may be those of a risk measure

    @property
    def matrices(self) -> Matrices | None:
        """An LP, a convex QP or a convex QCQP."""
        return None

    @property
    def convex(self) -> Matrices | None:
        """The matrices, if there are no integers."""
        found = self.matrices
        return None if found is None or len(found.integers) else found

    @property
    def is_milp(self) -> bool:
        """Whether it has integers, and is linear once its arguments, such as prices, are given."""
        return False

    @functools.cached_property
    def nonlinear(self) -> Smooth | None:
        """The problem in CasADi."""
        try:
            return None if self.is_milp else self._translate()
        except UntranslatableError as error:
            if self.warns:
                warnings.warn(
                    f"The model {error}, so it is solved through Pyomo, which is far slower.",
                    ModelWarning,
                    stacklevel=6,  # the caller of Controller
                )
            return None

    def _translate(self) -> Smooth | None:
        return None

    @property
    def in_pyomo(self) -> ParametricModel:
        raise NotImplementedError(f"A {type(self).__name__} has no Pyomo model.")

    def minimising_output(self) -> Parametric | None:
        """The problem whose cost is the first output, if it can be made without copying a model."""
        return None


@dataclass(frozen=True)
class ParametricProgram(Parametric):
    """Convex matrices alone."""

    program: Program

    @property
    def matrices(self) -> Matrices:
        return Matrices(self.program)


@dataclass(frozen=True)
class ParametricModel(Parametric):
    """A Pyomo model, with whatever a user has added to it."""

    model: pyo.ConcreteModel
    arguments: Sequence[VarData]  # fixed, and set anew for each solve
    outputs: Sequence[Expression]  # affine
    spans: Sequence[Span] = ()

    @functools.cached_property
    def _integers(self) -> list[str]:
        variables = self.model.component_data_objects(pyo.Var)
        return [v.name for v in variables if not (v.fixed or v.is_continuous())]

    @functools.cached_property
    def is_milp(self) -> bool:
        parts = self.model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
        return bool(self._integers) and all(
            degree(part.body if part.ctype is pyo.Constraint else part.expr) <= 1 for part in parts
        )

    @functools.cached_property
    def matrices(self) -> Matrices | None:
        try:
            found = extract(self.model, self.arguments, self.outputs, self.spans, relax=True)
        except NoMatrixFormError as error:
            if self._integers and not self.is_milp:
                raise ModelError(
                    f"The integer variables {listing(self._integers)} need a convex model, but "
                    f"{error} Pass a solver for mixed-integer nonlinear problems as solver=, or "
                    "relax them."
                ) from None
            return None
        return Matrices(found.program, found.name, found.integers)

    def _translate(self) -> Smooth:
        program, found = translate(self.model, self.arguments, self.outputs, self.spans)
        return Smooth(program, found.name)

    @property
    def in_pyomo(self) -> ParametricModel:
        return self
