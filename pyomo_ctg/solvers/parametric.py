"""A Pyomo model that is to be solved many times, and the forms in which solvers take it."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelError, ModelWarning, listing
from pyomo_ctg.multistage.expressions import degree
from pyomo_ctg.multistage.translation import UntranslatableError
from pyomo_ctg.multistage.tree import Span
from pyomo_ctg.programs.extraction import Extraction, NoMatrixFormError, extract
from pyomo_ctg.programs.nonlinear import NonlinearProgram, translate
from pyomo_ctg.types import Expression, Pair

NO_MOVES = np.zeros(0), np.zeros(0)


@dataclass(frozen=True)
class ParametricModel:
    """Each form is worked out when a solver first asks for it."""

    model: pyo.ConcreteModel
    arguments: Sequence[VarData]  # fixed, and set anew for each solve
    outputs: Sequence[Expression]  # affine; the moves come first
    spans: Sequence[Span] = ()
    move_limits: Pair = NO_MOVES
    region: Pair | None = None  # of the arguments; a compiled step reports one outside it
    warns: bool = False  # if the model can only be solved through Pyomo

    @functools.cached_property
    def _integers(self) -> list[str]:
        variables = self.model.component_data_objects(pyo.Var)
        return [v.name for v in variables if not (v.fixed or v.is_continuous())]

    @functools.cached_property
    def is_milp(self) -> bool:
        """Whether it has integers, and is linear once its arguments, such as prices, are given."""
        parts = self.model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
        return bool(self._integers) and all(
            degree(part.body if part.ctype is pyo.Constraint else part.expr) <= 1 for part in parts
        )

    @functools.cached_property
    def matrices(self) -> Extraction | None:
        """An LP, a convex QP or a convex QCQP, with any integers relaxed. Otherwise None."""
        try:
            return extract(self.model, self.arguments, self.outputs, self.spans, relax=True)
        except NoMatrixFormError as error:
            if self._integers and not self.is_milp:
                raise ModelError(
                    f"The integer variables {listing(self._integers)} need a convex model, but "
                    f"{error} Pass a solver for mixed-integer nonlinear problems as solver=, or "
                    "relax them."
                ) from None
            return None

    @property
    def convex(self) -> Extraction | None:
        """The matrices, if there are no integers."""
        found = self.matrices
        return None if found is None or len(found.integers) else found

    @functools.cached_property
    def nonlinear(self) -> tuple[NonlinearProgram, Extraction] | None:
        """The model in CasADi, or None if it cannot be translated."""
        if self.is_milp:
            return None
        try:
            return translate(self.model, self.arguments, self.outputs, self.spans)
        except UntranslatableError as error:
            if self.warns:
                warnings.warn(
                    f"The model {error}, so it is solved through Pyomo, which is far slower.",
                    ModelWarning,
                    stacklevel=6,  # the caller of Controller
                )
            return None
