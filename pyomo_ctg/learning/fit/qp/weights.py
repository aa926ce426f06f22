"""A parameter that weighs a square, as a price on a variable that stands above the square.

The QP takes any price exactly. It has no other way to let a parameter change a curvature.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.util import quicksum

from pyomo_ctg.multistage.absolute import Ranges, data_ranges
from pyomo_ctg.multistage.expressions import additive_terms, degree, is_number, value_range
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Role, Row, Stage, Symbol, SymbolTable
from pyomo_ctg.types import Expression


def with_weights_as_prices(problem: StagedModel, cut: int) -> StagedModel | None:
    """The same problem with a priced tail, or None unless weights alone keep it from being one."""
    own = problem.convexity(cut)
    if own.is_priced or set(own.offenders) != {"the objective"}:
        return None
    data, stages = data_ranges(problem.stages, problem.parameter_region), list(problem.stages)
    # The terminal cost has no variables of its own, so the last step takes it over.
    last, end = stages[-2:]
    if cut < problem.horizon:
        stages[-2] = dataclasses.replace(last, cost=last.cost + end.cost)
        stages[-1] = dataclasses.replace(end, cost=0.0)
    for step in range(cut, problem.horizon):
        stages[step] = _priced(stages[step], step, problem.table, data)
    priced = problem.with_stages(stages)
    return priced if priced.convexity(cut).is_priced else None


def _priced(stage: Stage, step: int, table: SymbolTable, data: Ranges) -> Stage:
    terms, variables, rows = [], list(stage.variables), list(stage.rows)
    known_first = {*stage.incoming, *filter(stage.is_shared, variables)}

    def range_of(leaf: Expression) -> tuple[float, float]:
        return data.get(table.symbols[leaf.index()], (-math.inf, math.inf))

    for term in additive_terms(stage.cost):
        factors = list(_factors(term))
        weight = math.prod(factor for factor in factors if not degree(factor))
        square = math.prod(factor for factor in factors if degree(factor))
        is_weighted = any(symbol.role is Role.PARAMETER for symbol in table.inside(weight))
        if not (is_weighted and degree(square) == 2 and value_range(weight, range_of)[0] >= 0):
            terms.append(term)
            continue
        index, is_shared = (step, len(rows)), known_first.issuperset(table.inside(square))
        above = Symbol("square", (("square", index),), Role.OTHER, "", step=step, shared=is_shared)
        variables.append(table.add(above))
        body, path = square - above.placeholder, (("square_above", index),)
        rows.append(Row("square", path, body, table.inside(body), upper=0.0, shared=is_shared))
        terms.append(weight * above.placeholder)
    return dataclasses.replace(stage, variables=variables, rows=rows, cost=quicksum(terms))


def _factors(term: Expression) -> Iterator[Expression]:
    if not is_number(term) and isinstance(term, nodes.ProductExpression):
        for part in term.args:
            yield from _factors(part)
    else:
        yield term
