"""A limit on the mean of the worst outcomes, which a scenario tree reads as one on the worst."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ctg.multistage.stage import Role, Row, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.tolerances import SAME_VALUE


@reading_pass(needs=Found.UNTIMED_STEPS, before=Found.SOFT_LIMITS)
def warn_of_tail_means(flat: FlatModel) -> None:
    """CVaR, after Rockafellar and Uryasev, limits a threshold plus the mean excess over it."""
    limits = [row for row in flat.rows if not row.is_equality] if flat.request.branches else []
    uses = flat.uses()
    for row in limits:
        if len(row.unknowns) < 2 or any(s.role is Role.STATE for s in row.unknowns):
            continue
        own = flat.table.slopes(row.body)
        for excess in (s for s in own if s.role is Role.OTHER and s.lower == 0 and not s.shared):
            for other in (part for part in uses[excess] if isinstance(part, Row)):
                if other is not row and _defines_excess(flat, other, excess, row, own):
                    flat.account.warn_of(
                        f"'{row.family}' limits '{excess.family}' as if it were a mean over the "
                        "outcomes, as in CVaR. No mean is taken in a constraint: it holds in each "
                        "scenario, so it limits the worst one. To weigh the outcomes, move that "
                        "sum into the cost."
                    )


def _defines_excess(
    flat: FlatModel, row: Row, excess: Symbol, limit: Row, in_limit: Mapping[Symbol, float]
) -> bool:
    """Whether a row keeps the excess plus a threshold above a loss that the outcome decides."""
    slopes = flat.table.slopes(row.body)
    has_loss = any(s.role in (Role.STATE, Role.UNCERTAIN) for s in row.symbols)
    if row.is_equality or not has_loss or excess not in slopes:
        return False
    is_opposed = (slopes[excess] * in_limit[excess] < 0) == (
        np.isfinite(row.upper) == np.isfinite(limit.upper)
    )
    return is_opposed and any(
        0 < in_limit[s] / in_limit[excess] < slopes[s] / slopes[excess] * (1 - SAME_VALUE)
        for s in slopes.keys() & in_limit.keys() - {excess}
        if s.lower != 0 or s in flat.declared.here_and_now
    )
