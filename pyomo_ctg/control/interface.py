"""What goes into a built model and what comes out, and the solver that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_ctg.problem.expressions import Expression
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.solvers.extraction import NoMatrixFormError, extract
from pyomo_ctg.solvers.factory import nlp_solver
from pyomo_ctg.solvers.program import Parametric
from pyomo_ctg.solvers.pyomo_solver import PyomoSolver

Span = tuple[Any, float, float]  # a variable, its typical value and how far it typically moves


def first_moves(model: Any, problem: Problem) -> list[Any]:
    return [model.tree._copies[symbol.number][0] for symbol in problem._moves]


def spans_of(model: Any, problem: Problem) -> list[Span]:
    """The typical range of every copy of a state, an input or a parameter."""
    ranges = problem._typical()
    spans = [
        (variable, *ranges[symbol.series])
        for symbol in problem._table.symbols
        if symbol.series in ranges
        for variable in model.tree._copies.get(symbol.number, ())
    ]
    known = {id(variable): (centre, spread) for variable, centre, spread in spans}
    for leaf in model.tree.leaves if model.component("tail") is not None else ():
        for copy, original in zip(model.tail[leaf.number].state.values(), leaf.state):
            if id(original) in known:
                spans.append((copy, *known[id(original)]))
    return spans


def best_solver(
    model: Any,
    arguments: Sequence[Any],
    outputs: Sequence[Expression],
    spans: Sequence[Span],
    solver: Any = None,
    **options: Any,
) -> tuple[Parametric, str]:
    """A solver and its name: ``solver`` if given, else compiled where the model allows it."""
    if solver is None:
        try:
            found = extract(model, arguments, outputs, spans)
        except NoMatrixFormError:
            solver = _pyomo_choice(model)
        else:
            from pyomo_ctg.control.compiled.solver import CompiledSolver, compile_program

            chosen = compile_program(found.program, found.name, **options)
            return chosen, "compiled" if isinstance(chosen, CompiledSolver) else "matrices"
    name = solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)
    return PyomoSolver(model, arguments, outputs, solver, spans=spans), name


def _pyomo_choice(model: Any) -> str:
    if any(not (v.fixed or v.is_continuous()) for v in model.component_data_objects(pyo.Var)):
        return "highs"
    try:
        # With its arguments fixed it may be convex after all, as when one multiplies an input.
        return "clarabel" if len(extract(model).program.owners) else "piqp"
    except NoMatrixFormError:
        return nlp_solver()
