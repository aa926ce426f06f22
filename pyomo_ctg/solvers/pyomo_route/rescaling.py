"""Rewrite a Pyomo model in units that suit the absolute tolerances of any solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.multistage.translation import UntranslatableError
from pyomo_ctg.multistage.tree import Span
from pyomo_ctg.programs.extraction import sole_objective
from pyomo_ctg.programs.nonlinear import translate
from pyomo_ctg.solvers.nonlinear.units import choose_units
from pyomo_ctg.types import Expression

_STEP = 1024.0  # its powers add no rounding, and leave a model of ordinary numbers as it is


@dataclass(frozen=True)
class Rescaling:
    argument_units: np.ndarray
    cost_unit: float
    outputs: Sequence[Expression]  # in the user's units
    spans: Sequence[Span]  # in the new ones


@keep_interrupts()
def rescale(
    model: BlockData,
    arguments: Sequence[VarData],
    outputs: Sequence[Expression],
    spans: Sequence[Span],
) -> Rescaling:
    """Change the model in place. One with an external function has no slopes, and is left."""
    integers = [v for v in model.component_data_objects(pyo.Var) if not v.is_continuous()]
    try:
        program, found = translate(model, arguments, (), [*spans, *((v, 0, 1) for v in integers)])
    except UntranslatableError:
        return Rescaling(np.ones(len(arguments)), 1.0, outputs, spans)
    chosen = choose_units(program)
    of_variables = _nearest_power(chosen.variables)
    units = pyo.ComponentMap(zip([*found.variables, *arguments], of_variables.tolist()))
    replacements = {id(v): unit * v for v, unit in units.items() if unit != 1}
    replaced = ExpressionReplacementVisitor(replacements).walk_expression
    for variable, unit in units.items():
        if unit != 1:
            _divide(variable, unit)
    for row, unit in zip(found.constraints, _nearest_power(chosen.rows).tolist()):
        if replacements or unit != 1:
            parts = row.to_bounded_expression()
            lower, body, upper = (None if p is None else replaced(p) / unit for p in parts)
            row.set_value((body, upper) if row.equality else (lower, body, upper))
    # The cost stays above one, so that its small terms are resolved too.
    cost_unit = float(_nearest_power(np.array(chosen.cost / np.sqrt(_STEP))))
    objective = sole_objective(model)
    objective.expr = replaced(objective.expr) / cost_unit
    return Rescaling(
        of_variables[len(found.variables) :],
        cost_unit,
        [replaced(output) for output in outputs],
        [(v, centre / units.get(v, 1), width / units.get(v, 1)) for v, centre, width in spans],
    )


def _nearest_power(sizes: np.ndarray) -> np.ndarray:
    return _STEP ** np.round(np.log(sizes) / np.log(_STEP))


def _divide(variable: VarData, unit: float) -> None:
    lower, upper, value = (
        None if own is None else own / unit
        for own in (variable.lower, variable.upper, variable.value)
    )
    variable.domain, variable.bounds = pyo.Reals, (lower, upper)
    variable.set_value(value, skip_validation=True)
