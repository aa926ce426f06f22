"""What can be known of a tail before sampling it: its quadratic and a floor under the rest."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.errors import ModelError, SolveError, listing, one_of
from pyomo_ctg.learning.riccati import riccati, stage_weight
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.multistage.expressions import is_semidefinite, value_range
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.stage import Role
from pyomo_ctg.multistage.tree import partial_model, spans_of
from pyomo_ctg.naming import square_by_name
from pyomo_ctg.programs.extraction import NoMatrixFormError, extract
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Samples
from pyomo_ctg.types import Expression, NamedValues, Solver

_LABEL_NOISE = 2e-8  # relative: how far an interior-point method leaves a cost above its optimum
_SAME_CURVATURE = 1e-6  # relative: a user's matrix that equals the Riccati one to this is that one
_HARDLY_DISCOUNTED = 0.95  # above this repeat, cuts would take too many laps to rise from a floor
_MARGIN = 10  # labels resolve a violation so many times finer than validation counts it


@dataclass(frozen=True)
class TailPrior:
    """What is known of a cost-to-go before any label."""

    names: tuple[str, ...]
    units: np.ndarray  # how far each argument moves
    steps: int
    penalty: float
    quadratic: Quadratic
    floor: float | None  # the cost is at least the quadratic plus this, everywhere
    tolerance: float  # a violation below this is the solver's rounding
    outcomes: Sequence[int]  # the arguments that are uncertain data from an earlier step
    is_convex: bool  # the tail, provably
    has_tangents: bool  # so is what is left of it beyond the quadratic
    is_priced: bool = False  # it is convex in all but a parameter of its cost
    is_riccati: bool = True  # the quadratic, and not one of the user's choice

    @property
    def size(self) -> int:
        return len(self.names)

    def remainders(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """The cost beyond the quadratic at each sample, and its gradient."""
        points, quadratic = samples.points, self.quadratic
        return samples.costs - quadratic(points), samples.gradients - quadratic.gradient(points)

    def in_lqr_region(self, samples: Samples) -> np.ndarray:
        """Where no inequality of the tail binds, so that the quadratic is the whole cost."""
        if self.floor is None or not len(samples):
            return np.zeros(len(samples), bool)
        noise = _LABEL_NOISE * (np.abs(samples.costs) + np.median(np.abs(samples.costs)))
        return self.remainders(samples)[0] - self.floor <= noise


def stage_priors(
    problem: StagedModel,
    starts: Starts,
    first: int,
    solver: Solver = None,
    *,
    is_recursive: bool = False,
) -> list[TailPrior]:
    """One TailPrior for what enters each stage. Floors are found from stage ``first`` on."""
    is_convex = not problem.convexity(first).offenders
    is_quadratic = is_convex or problem.convexity(first).is_priced
    if is_recursive and problem.convexity(first).name == "LP":  # which has no curvature to find
        quadratics = [(Quadratic.zero(len(stage.arguments)), False) for stage in problem.stages]
    else:
        quadratics = riccati(
            problem, None if is_quadratic else find_setpoint(problem, starts, solver)
        )
    least_cost = functools.cache(functools.partial(_least_cost, problem))
    priors, least = [], 0.0
    has_floor = is_convex and (problem.repeat or 0) <= _HARDLY_DISCOUNTED
    if problem.repeat is not None and has_floor and not quadratics[first][1]:
        lap = sum(map(least_cost, range(1, problem.horizon)))
        least = lap * problem.repeat / (1 - problem.repeat)  # of all the laps that follow
    for k in range(problem.horizon, -1, -1):
        quadratic, is_bound = quadratics[k]
        floor = 0.0 if is_bound and has_floor else None
        if is_convex and k >= first and not quadratics[first][1]:
            least += least_cost(k) if has_floor and least > -np.inf else 0.0
            if floor is None and not quadratic.matrix.any():
                quadratic = Quadratic.zero(quadratic.size)
                floor = least if np.isfinite(least) and has_floor else None
        outcomes = [
            i for i, s in enumerate(problem.stages[k].arguments) if s.role is Role.UNCERTAIN
        ]
        prior = TailPrior(
            names=problem.argument_names(k),
            units=problem.argument_units(k),
            steps=max(k, 1),
            penalty=problem.penalty or 0.0,
            quadratic=quadratic,
            floor=floor,
            tolerance=problem.tolerance() / _MARGIN,
            outcomes=outcomes,
            is_convex=is_convex,
            has_tangents=is_convex,
            is_priced=problem.convexity(first).is_priced,
        )
        priors.append(prior)
    return priors[::-1]


def with_quadratic(
    prior: TailPrior, problem: StagedModel, choice: NamedValues | Quadratic | None
) -> TailPrior:
    """The prior with the user's choice of quadratic: "riccati", "stage", a matrix or None."""
    size, states = len(prior.names), len(problem.state_names)
    if isinstance(choice, str):
        one_of(choice, "quadratic", ("riccati", "stage", "none"))
        if choice == "riccati":
            return prior
        chosen = stage_weight(problem, prior.steps) if choice == "stage" else Quadratic.zero(size)
    elif choice is None:
        chosen = Quadratic.zero(size)
    else:
        given = (
            choice
            if isinstance(choice, Quadratic)
            else Quadratic(square_by_name(choice, prior.names, "quadratic"))
        )
        if given.size not in (states, size):
            raise ModelError(
                f"The quadratic is {given.size} by {given.size}, but the cost-to-go takes "
                f"{size} values ({listing(prior.names, 20)}). Give a matrix of that size."
            )
        extra = size - given.size
        chosen = Quadratic(
            np.pad(given.matrix, (0, extra)), np.pad(given.linear, (0, extra)), given.constant
        )
    # With more curvature than the Riccati quadratic, what is left may not be convex.
    spare = prior.quadratic.matrix * (1 + _SAME_CURVATURE) - chosen.matrix
    has_tangents = prior.is_convex and is_semidefinite(spare)
    return dataclasses.replace(
        prior, quadratic=chosen, floor=None, has_tangents=has_tangents, is_riccati=False
    )


def find_setpoint(problem: StagedModel, starts: Starts, solver: Solver) -> dict[int, float]:
    """Each symbol's value, by number, on the cheapest nominal path from within the region."""
    model = partial_model(problem.nominal())
    root, count = model.tree.nodes[0].state, len(problem.state_names)
    for i, variable in enumerate(root[:count]):
        variable.bounds = starts.lower[i], starts.upper[i]
        variable.unfix()
    known = {number: copies[0] for number, copies in model.tree.copies.items()}
    for variable in known.values():
        variable.domain = pyo.Reals
        variable.set_value(variable.value or 0.0, skip_validation=True)
    try:
        spans = spans_of(model, problem)
        nominal = ParametricModel(model, [], list(known.values()), spans, use=Use.ONCE)
        values = best_solver(nominal, solver).solve(np.zeros(0)).outputs
    except SolveError as error:
        raise SolveError(
            f"The nominal problem, which gives the setpoint, has no optimum. {error}"
        ) from error
    data = {s.number: s.value for s in problem.table.symbols if s.is_data and s.value is not None}
    return data | dict(zip(known, values.tolist()))


def _by_bounds(problem: StagedModel, k: int) -> float:
    """The least that a linear stage can cost within its variables' bounds, whatever its rows."""
    stage = problem.stages[k]
    ranges = {
        s: (own.min(), own.max()) for s, own in zip(stage.branches.symbols, stage.branches.values.T)
    }

    def range_of(leaf: Expression) -> tuple[float, float]:
        (symbol,) = problem.table.inside(leaf)
        return ranges.get(
            symbol, (-np.inf, np.inf) if symbol.is_data else (symbol.lower, symbol.upper)
        )

    return value_range(stage.cost, range_of)[0]


def _least_cost(problem: StagedModel, k: int) -> float:
    """The least that one stage can cost, whatever enters it."""
    stop = None if k == problem.horizon else k + 1
    if not problem.risk.is_neutral:  # the risk is at least the mean
        problem = dataclasses.replace(problem, risk=EXPECTATION)
    if stop and problem.convexity(0).name == "LP" and (least := _by_bounds(problem, k)) > -np.inf:
        return least  # a stage with many outcomes is slow to build
    model = partial_model(problem, start=k, stop=stop)
    for variable, symbol in zip(model.tree.nodes[0].state, problem.stages[k].arguments):
        variable.unfix()
        variable.bounds = symbol.lower, symbol.upper
    try:
        return MatrixSolver(extract(model).program, diagnose=False).solve(np.zeros(0)).cost
    except (SolveError, NoMatrixFormError):
        return -np.inf
