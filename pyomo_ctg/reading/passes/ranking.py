"""Give the soft limits that the user has named a penalty of their own."""

from __future__ import annotations

import dataclasses

import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.stage import Row
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.keys import scalars
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.source import LIMITS
from pyomo_ctg.types import Component


@reading_pass(needs=Found.SOFT_LIMITS | Found.RANGES, finds=Found.RANKS)
def rank_limits(flat: FlatModel) -> None:
    """Where keys overlap, a constraint overrules a variable, and a part overrules the whole."""
    request, ranked = flat.request, []
    if request.penalty is None or not request.prices:
        return
    for key, price in request.prices:
        members = scalars(request.model, key, "penalty", LIMITS)
        if not (rows := _soft_rows(flat, members)):
            names = listing(member.parent_component().name for member in members)
            raise ModelError(
                f"penalty names {names}, which has no soft limit. Equations and the limits of "
                "inputs are always hard, and problem.explain() lists the soft ones. Take it out."
            )
        ranked.append((members[0].ctype is pyo.Constraint, rows, price / request.penalty))
    for _, rows, weight in sorted(ranked, key=lambda own: (own[0], -len(own[1]))):
        for row in rows:
            row.weight = weight
    weights, units = [row.weight for row in flat.rows if row.soft], flat.ranges.units
    limits = units.limits[0] * min(weights), units.limits[1] * max(weights)
    flat.ranges = dataclasses.replace(flat.ranges, units=dataclasses.replace(units, limits=limits))


def _soft_rows(flat: FlatModel, members: list[Component]) -> list[Row]:
    """The constraints among the members, and the limits on any one of the variables alone."""
    names = {member.name for member in members if member.ctype is pyo.Constraint}
    symbols = {flat.copies.symbols[id(m)] for m in members if id(m) in flat.copies.symbols}
    return [
        row
        for row in flat.rows
        if row.soft
        if row.name in names
        or row.variable in symbols
        or (len(row.unknowns) == 1 and row.unknowns[0] in symbols)
    ]
