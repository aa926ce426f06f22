"""The class of a run of stages, and what keeps it from being provably convex."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_ctg.multistage.expressions import degree, hessian, is_semidefinite, substitute
from pyomo_ctg.multistage.stage import Role, Stage, Symbol, SymbolTable
from pyomo_ctg.types import Expression


@dataclass
class Convexity:
    quadratic_cost: bool = False
    quadratic_rows: bool = False
    offenders: list[str] = field(default_factory=list)
    integers: list[str] = field(default_factory=list)
    is_priced: bool = False  # only a parameter that multiplies a variable in the cost offends

    @property
    def name(self) -> str:
        if self.offenders:
            kind = "NLP"
        else:
            kind = "convex QCQP" if self.quadratic_rows else "QP" if self.quadratic_cost else "LP"
        return f"{kind} with integers" if self.integers else kind


def classify(stages: Sequence[Stage], table: SymbolTable, start: int) -> Convexity:
    """Classify the stages from ``start`` on, jointly in their variables and in what enters them."""
    found = Convexity()
    # Data that enters a tail is an argument of its cost-to-go, so it counts as a variable.
    arguments = {
        symbol: table.spare(i)
        for i, symbol in enumerate(stages[start].incoming)
        if symbol.is_data and start > 0
    }

    owners = {symbol: stage.branches for stage in stages for symbol in stage.branches.symbols}

    def cases(expression: Expression, symbols: list[Symbol]) -> Iterator[Expression]:
        data = [symbol for symbol in symbols if symbol.is_data and symbol not in arguments]
        outcomes = [symbol for symbol in data if symbol in owners]
        general = table.fill(expression, arguments) if arguments else expression
        if degree(general) <= 1 or not data:
            yield general
            return
        for branch in range(max((len(owners[s]) for s in outcomes), default=1)):
            values: dict[Symbol, Expression] = {symbol: symbol.value for symbol in data}
            for symbol in outcomes:
                values[symbol] = owners[symbol][branch % len(owners[symbol])][symbol]
            yield table.fill(expression, values | arguments)

    fixed = {id(spare): s.placeholder for s, spare in arguments.items() if s.role is Role.PARAMETER}
    prices = 0
    for stage in stages[start:]:
        found.integers += [symbol.name for symbol in stage.variables if symbol.integer]
        for cost in cases(stage.cost, table.inside(stage.cost)):
            found.quadratic_cost |= degree(cost) == 2
            if not _is_convex(cost):
                found.offenders.append("the objective")
                prices += degree(cost) == 2 and _is_convex(
                    substitute(cost, lambda v: fixed.get(id(v), v))
                )
        for row in stage.rows + (stage.implied.rows if stage is stages[start] else []):
            for body in cases(row.body, row.symbols):
                found.quadratic_rows |= degree(body) == 2
                if (np.isfinite(row.upper) and not _is_convex(body)) or (
                    np.isfinite(row.lower) and not _is_convex(-body)
                ):
                    found.offenders.append(row.name)
    found.is_priced = 0 < prices == len(found.offenders)
    return found


def _is_convex(expression: Expression) -> bool:
    order = degree(expression)
    return order <= 1 or (order == 2 and is_semidefinite(hessian(expression)[1]))
