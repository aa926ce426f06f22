"""Compare the stages with a direct solve of the model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ctg.errors import ModelError, ModelWarning, SolveError, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.tree import partial_model, spans_of
from pyomo_ctg.reading.direct import DirectModel, Point, holders_of
from pyomo_ctg.reading.penalty import penalty_advice
from pyomo_ctg.reading.reader import Reading
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_SAME_COST = 1e-4  # of the cost's terms; two solvers agree far better
_OTHERS = 6  # starts from the region
_COMPARED = 2  # starts, since the model's own is often a rest, where all readings agree
_NEARBY = 0.1  # of a state's unit, where there is no region to draw from


@dataclass(frozen=True)
class Verification:
    """The nominal problem, solved as stages and directly as it was written.

    Costs are in the model's own sense. Where a solve found no optimum, its figures are NaN. The two
    moves may differ where several are equally good.

    Attributes
    ----------
    state
        Where both solves start.
    move, cost
        The answer of the stages.
    direct_move, direct_cost
        The answer of the model as it was written.
    """

    state: np.ndarray
    move: np.ndarray
    cost: float
    direct_move: np.ndarray
    direct_cost: float


def verify(reading: Reading) -> Verification:
    if (written := reading.written) is not None:
        reading = replace(reading, staged=replace(written, region=reading.staged.region))
    nominal, starts = reading.staged.nominal(), _starts(reading.staged)
    model = partial_model(nominal)
    symbols = [s for s in nominal.table.symbols if s.number in model.tree.copies]
    outputs = [model.tree.violation, *(model.tree.copies[s.number][0] for s in symbols)]
    root, spans = model.tree.nodes[0].state, spans_of(model, nominal)
    solver = best_solver(ParametricModel(model, root, outputs, spans, use=Use.ONCE))
    found: list[Verification] = []
    compared = 0
    for start in _comparable(reading, starts):
        try:
            solution = solver.solve(start)
        except SolveError as error:
            failure = error
            continue
        # The model has no slacks, so a plan that needs them says little.
        is_within = solution.outputs[0] <= nominal.tolerance()
        if is_within or not found:
            plan = dict(zip(symbols, solution.outputs[1:].tolist()))
            found.append(_compare(reading, plan, solution.cost, solution.outputs[0]))
        if (compared := compared + is_within) == _COMPARED:
            break
    if found:
        # At the mean, since a branch that bears no weight may break a limit for nothing.
        if advice := penalty_advice(replace(reading.staged, risk=EXPECTATION), starts):
            warnings.warn(advice, ModelWarning, stacklevel=3)
        return found[0]
    direct = DirectModel(reading, dict(zip(nominal.stages[0].incoming, starts[0].tolist())))
    if not nominal.convexity(0).offenders and direct.solve() is not None:
        raise ModelError(
            f"The model as written has an optimum, but its stages have none. {failure}"
        )
    warnings.warn(
        "The reading could not be verified, since the model has no optimum with uncertain data at "
        f"its own values. {failure}",
        ModelWarning,
        stacklevel=3,
    )
    nothing = np.full(len(nominal.moves), np.nan)
    return Verification(nominal.initial_state, nothing, np.nan, nothing, np.nan)


def _starts(problem: StagedModel) -> np.ndarray:
    """The model's own state and parameters, then some from the region, or else from nearby."""
    own, names = problem.start(), problem.state_names + problem.parameter_names
    reach = _NEARBY * np.array([problem.units.spans[name][1] for name in names])
    lower, upper = map(np.append, problem.region, problem.parameter_region)
    is_boxed = upper - lower < np.inf
    lower = np.where(is_boxed, lower, np.clip(own - reach, lower, upper))
    upper = np.where(is_boxed, upper, np.clip(own + reach, lower, upper))
    return np.vstack([own, np.random.default_rng(0).uniform(lower, upper, (_OTHERS, len(own)))])


def _comparable(reading: Reading, starts: np.ndarray) -> np.ndarray:
    """A state that was written as a plain number cannot be moved in the model."""
    incoming = reading.staged.stages[0].incoming
    return np.where([bool(holders_of(reading, s)) for s in incoming], starts, starts[0])


def _compare(reading: Reading, plan: Point, cost: float, violation: float) -> Verification:
    staged, model = reading.staged, DirectModel(reading, plan)
    own_cost, size = model.cost_of_plan()
    margin = _SAME_COST * size + SOLVER_ACCURACY * staged.units.cost
    if violation <= staged.tolerance():
        if broken := model.broken_by_plan():
            _refuse(f"the stages' best plan breaks {listing(broken)}")
        if abs(own_cost - cost + (staged.penalty or 0.0) * violation) > margin:
            _refuse(
                f"the objective is {staged.sense * own_cost:g} for a plan that the stages put at "
                f"{staged.sense * cost:g}"
            )
    direct, direct_cost = model.solve() or (dict.fromkeys(plan, np.nan), np.nan)
    if direct_cost < own_cost - margin and not staged.convexity(0).offenders:
        spans = staged.units.spans
        gaps = {s: abs(direct[s] - plan[s]) / spans[s.series][1] for s in plan if s.kind}
        furthest = sorted(gaps, key=lambda symbol: -gaps[symbol])[:3]
        _refuse(
            f"a direct solve reaches {staged.sense * direct_cost:g} and the stages only "
            f"{staged.sense * cost:g}, with other values of {listing(s.name for s in furthest)}"
        )
    return Verification(
        np.array([plan[s] for s in staged.stages[0].incoming[: len(staged.state_names)]]),
        np.array([plan[symbol] for symbol in staged.moves]),
        staged.sense * cost,
        np.array([direct[symbol] for symbol in staged.moves]),
        staged.sense * direct_cost,
    )


def _refuse(fault: str) -> None:
    raise ModelError(
        f"The stages do not behave as the model does: {fault}. See problem.explain() for how it "
        "was read. Say what holds the states with initial=, and index each variable by time."
    )
