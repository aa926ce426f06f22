"""A record of a tail, from which a later change can be named."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Mapping

from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.repn import generate_standard_repn

from pyomo_ctg.multistage.expressions import degree, is_number
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.stage import Row, RowKind, SymbolTable
from pyomo_ctg.types import Expression

_VALUE = "the value of "  # a saved file has only this to tell the digests of data from the others
_ZERO = 1e-14  # what is left of a sum that cancels; like all here, it is part of the file format


def fingerprint(problem: StagedModel, start: int) -> dict[str, str]:
    """A short digest of each named part of the stages from ``start`` on."""
    table, parts = problem.table, defaultdict(list)
    owners = ["the cost"]
    # A cycle comes back to its first step, so that is part of every tail.
    steps = range(start if problem.repeat is None else 0, problem.horizon + 1)
    for stage in (problem.unseen(step).as_written for step in steps):
        if stage.is_measured:
            parts["what is measured"] = ["the outcome, before the move"]
        parts["the objective"].append(_spell(stage.cost, table))
        outcomes = [sorted((s.name, _number(v)) for s, v in b.items()) for b in stage.branches]
        if stage.branches.symbols:
            parts["the uncertainty"].append(f"{outcomes}{list(map(_number, stage.weights))}")
        for symbol in stage.variables:
            limits = f"{symbol.name}{_number(symbol.lower)}{_number(symbol.upper)}"
            parts[f"the bounds of '{symbol.family}'"].append(limits)
            owners.append(symbol.bounds_name)
        for row in stage.rows:
            text = f"{_number(row.lower)} {_spell(row.body, table)} {_number(row.upper)}"
            parts[_label(row)].append(text)
            owners.append(row.name)
            if row.weight != 1:
                parts[f"the penalty on {_label(row)}"].append(f"{row.name} {_number(row.weight)}")
            if row.name in problem.costly_signs:
                parts[f"the hard limit on '{problem.costly_signs[row.name]}'"] = ["hard"]
    for owner in owners:
        for series, value in problem.constants.get(owner, {}).items():
            parts[f"{_VALUE}'{series}'"].append(_number(value))
    parts["the horizon"] = [str(problem.horizon - start)]
    parts["the penalty"] = [str(problem.penalty)]
    if problem.repeat is not None:
        parts["the repetition"] = [_number(problem.repeat)]
    if problem.risk != EXPECTATION:
        parts["the risk measure"] = [repr(problem.risk)]
    return {
        label: hashlib.sha256("\n".join(sorted(texts)).encode()).hexdigest()[:16]
        for label, texts in parts.items()
    }


def changes(learned: Mapping[str, str], current: Mapping[str, str]) -> list[str]:
    """The labels that differ, data first. Data that changes no other part is not a change."""
    differing = [
        label for label in {**learned, **current} if learned.get(label) != current.get(label)
    ]
    if all(label.startswith(_VALUE) for label in differing):
        return []
    return sorted(differing, key=lambda label: not label.startswith(_VALUE))


def _label(row: Row) -> str:
    # Saved files count a cost variable's row as bounds if the user's name for it ends that way.
    is_namesake = row.kind is RowKind.COST_BOUNDS and row.family.endswith("_bounds")
    if row.kind is RowKind.SOFT_BOUNDS or is_namesake:
        return f"the bounds of '{row.symbols[0].family}'"
    return f"the constraint '{row.family}'"


def _number(value: float) -> str:
    # Nine digits, so that data computed on another machine still match.
    return f"{value + 0.0:.9g}" if abs(value) > _ZERO else "0"


def _spell(expression: Expression, table: SymbolTable) -> str:
    """The expression as text that does not depend on how Pyomo arranged it."""
    if is_number(expression):
        return expression if isinstance(expression, str) else _number(expression)
    if not expression.is_expression_type():
        return table.inside(expression)[0].name
    if isinstance(expression, RelationalExpression):  # the condition of an Expr_if has no name
        sides = ",".join(_spell(side, table) for side in expression.args)
        return f"{type(expression).__name__}{getattr(expression, 'strict', '')}({sides})"
    if degree(expression) <= 2 and not any(s.is_data for s in table.inside(expression)):
        form = generate_standard_repn(expression)
        products = [(), *((variable,) for variable in form.linear_vars), *form.quadratic_vars]
        terms = [
            "*".join([_number(a), *sorted(_spell(variable, table) for variable in product)])
            for a, product in zip(
                [form.constant, *form.linear_coefs, *form.quadratic_coefs], products
            )
            if _number(a) != "0"
        ]
        return "+".join(sorted(terms))
    arguments = [_spell(argument, table) for argument in expression.args]
    name = expression.getname()
    return f"{name}({','.join(sorted(arguments) if name == 'sum' else arguments)})"
