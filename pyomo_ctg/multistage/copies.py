"""What a variable or a row of a stage becomes in a tree, whether of Pyomo objects or of numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import is_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import NO_LIMIT, Row, Symbol
from pyomo_ctg.types import Expression

_HOLDS = 1e-9  # by which a row without variables may be off
_INSIDE = 0.01  # of a state's unit, as Ipopt's bound_frac


class RowSide(NamedTuple):
    """The constraint ``lower <= body + slack * s <= upper``, where ``s`` is the row's slack."""

    lower: float | None
    body: Expression
    upper: float | None
    slack: int = 0
    label: tuple[str, ...] = ()  # tells the two sides of a soft row apart


def sides(row: Row, body: Expression, where: str, *, is_possible: bool) -> list[RowSide]:
    """The constraints that a row needs, once the data of a branch is filled into its ``body``.

    A branch that is not possible has no soft limits, since its slacks would cost nothing. A row is
    multiplied by its weight, so that all slacks have one price and add up to one violation.
    """
    weight, limits = row.weight, (row.lower, row.upper)
    lower, upper = (weight * side if abs(side) < NO_LIMIT else None for side in limits)
    body = body if weight == 1 else weight * body
    found = [RowSide(lower, body, upper)]
    if row.soft:
        found = [
            RowSide(lower, body, None, 0 if row.hard_lower else 1, ("lower",)),
            RowSide(None, body, upper, 0 if row.hard_upper else -1, ("upper",)),
        ]
    found = [
        s for s in found if (s.lower, s.upper) != (None, None) and (is_possible or not s.slack)
    ]
    if not is_number(body):
        return found
    broken = [side for side in found if not _holds(side, body)]
    if any(not side.slack for side in broken):
        raise ModelError(
            f"The constraint '{row.name}' has no variable left in {where} and does not hold. "
            "Check the values of that branch."
        )
    return broken


def _holds(side: RowSide, value: float) -> bool:
    is_above = side.lower is None or value >= side.lower - _HOLDS
    return is_above and (side.upper is None or value <= side.upper + _HOLDS)


class Initialiser:
    """Gives the copy of a symbol its bounds and its starting value."""

    def __init__(self, problem: StagedModel) -> None:
        names, (lower, upper) = problem.state_names, problem.state_bounds
        self._fallback = dict(zip(names, np.clip(0.0, *problem.region).tolist()))
        # A solver starts inside hard bounds, where a root or a logarithm has a slope. It would not
        # do so for a bound that has been made soft.
        margins = _INSIDE * np.array([problem.units.spans[name][1] for name in names])
        margins = np.minimum(margins, (upper - lower) / 2)
        self._interior = dict(zip(names, np.transpose([lower + margins, upper - margins]).tolist()))

    def __call__(self, variable: VarData, symbol: Symbol) -> VarData:
        if symbol.lower > -NO_LIMIT:
            variable.lower = symbol.lower
        if symbol.upper < NO_LIMIT:
            variable.upper = symbol.upper
        value = self._fallback.get(symbol.series) if symbol.value is None else symbol.value
        if symbol.step >= 0 and symbol.series in self._interior:
            low, high = self._interior[symbol.series]
            value = min(max(value or 0.0, low), high)
        variable.set_value(value, skip_validation=True)
        return variable
