"""The nominal tail, with its equations eliminated and its decisions whitened."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_ctg.errors import ModelError, SolveError
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.tree import merged_model, partial_model, spans_of
from pyomo_ctg.programs.extraction import NoMatrixFormError, extract
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.reduction import Inequalities, eliminate
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import ParametricModel
from pyomo_ctg.solvers.scaling import largest, scale, spreads
from pyomo_ctg.tolerances import SAME_VALUE, TINY

_LEAST_CURVATURE = 5e-4  # of the typical slope: more would shift the move, less be too stiff
_MOST_GROWTH = 3  # in the number of decisions, for giving each outcome its own
_TANGENTS = 24  # points at which a quadratic row is replaced by its tangent
_OPTIMA = 200  # among which those are chosen


@dataclass(frozen=True)
class NominalTail:
    """Over ``v = [x, 1]`` it costs ``v @ cost @ v / 2 + |z|^2 / 2``, where ``z`` is free to choose.

    Its limits are ``limits @ v + coupling @ z <= 0``, in units of about each one's range.
    """

    cost: np.ndarray
    limits: np.ndarray
    coupling: np.ndarray
    is_regularised: bool  # some decision had no curvature of its own, as in an LP


def nominal_tail(problem: StagedModel, cut: int, points: np.ndarray) -> NominalTail:
    """``points`` are typical arguments. What is not linear is expanded about their optima."""
    given = _without_squares(_program(problem, cut, points), points)
    scaled = scale(dataclasses.replace(given, spread=spreads(given)))
    program, own = scaled.program, slice(scaled.program.unknowns, None)
    recover, _ = eliminate(program, np.ones(len(program.linear) + 1, bool), 0)
    count = recover.shape[1] - program.arguments - 1
    # Each decision in units of its own range, so that a slight curvature is slight for all.
    recover[:, :count] /= np.abs(recover[:-1, :count] / program.spread[:, None]).max(axis=0)
    recover[:, count:-1] /= scaled.units[own]
    recover[:, -1] -= recover[:, count:-1] @ scaled.centre[own]
    variables, one = recover[:-1], recover[-1]
    affine = np.outer(program.linear @ variables + program.constant * one, one)
    cost = scaled.cost_unit * (variables.T @ (program.hessian @ variables) + affine + affine.T)

    curvatures, directions = np.linalg.eigh(cost[:count, :count])
    prices = scaled.cost_unit * _prices(program, (points - scaled.centre[own]) / scaled.units[own])
    slope = _typical(prices)
    is_flat = curvatures < SAME_VALUE * max(curvatures.max(initial=0), slope, TINY)
    curvatures = np.where(
        is_flat, _LEAST_CURVATURE * (slope or curvatures.max(initial=0) or 1.0), curvatures
    )
    if is_flat.any():
        # Curvature in step with each price keeps the free optimum near, and so the rows soft
        # enough to compute with. A costly slack would otherwise put it millions of ranges away.
        shares = (variables / program.spread[:, None])[: program.unknowns]
        dearer = np.maximum(prices - slope, 0) * (program.hessian.diagonal()[: len(prices)] == 0)
        cost[:count, :count] = directions * curvatures @ directions.T
        cost += _LEAST_CURVATURE * shares.T * dearer @ shares
        curvatures, directions = np.linalg.eigh(cost[:count, :count])
    # The symmetric root keeps each entry of z near one decision, so a sparse plant stays sparse.
    whiten = directions / np.sqrt(curvatures) @ directions.T
    limits, drift = Inequalities.of(program).matrix, whiten.T @ cost[:count, count:]
    rows = (
        limits
        @ recover
        / np.maximum(largest(limits[:, :-1].multiply(program.spread), axis=1), TINY)[:, None]
    )
    coupling = rows[:, :count] @ whiten
    return NominalTail(
        cost[count:, count:] - drift.T @ drift,
        rows[:, count:] - coupling @ drift,
        coupling,
        bool(is_flat.any()),
    )


def _prices(program: Program, points: np.ndarray) -> np.ndarray:
    """What moving each variable across its range changes in the cost."""
    own, arguments = slice(program.unknowns), slice(program.unknowns, None)
    slopes = program.hessian[own, arguments] @ points.T + program.linear[own, None]
    return np.abs(slopes).mean(axis=1) * program.spread[own]


def _typical(prices: np.ndarray) -> float:
    """A low one, since the price of a user's own slack says nothing of the costs that decide."""
    if not prices.any():
        return 0.0
    return float(np.quantile(prices[prices > SAME_VALUE * prices.max()], 0.25))


def _program(problem: StagedModel, cut: int, points: np.ndarray) -> Program:
    """With hard limits: what they cost where they cannot hold is the feasibility surrogate's."""
    nominal = problem.branching_only(cut)
    with contextlib.suppress(NoMatrixFormError):
        program = _hardened(partial_model(nominal, start=cut), nominal)
        # What is decided after an outcome has a kink for each, which no single path has.
        with contextlib.suppress(ModelError):
            merged = _hardened(merged_model(problem, cut), problem)
            if _decisions(program) < _decisions(merged) <= _MOST_GROWTH * _decisions(program):
                return merged
        return program
    model = partial_model(nominal, start=cut)
    arguments, spans = model.tree.nodes[0].state, spans_of(model, nominal)
    slacks = list(model.tree.slack.values())
    solver = IpoptSolver.of(ParametricModel(model, arguments, slacks, spans))
    if solver is None:
        raise ModelError(
            'surrogate="qp" starts from the equations of the tail, but these call external '
            'functions. Use surrogate="cuts".'
        )
    middle = np.median(points, axis=0)
    program = solver.program.expanded_at(solver.point(middle, solver.solve(middle).restart))
    is_slack = np.isin(np.arange(len(program.linear)), program.outputs.indices)
    return program.part(np.ones(len(program.lower), bool), ~is_slack)


def _hardened(model: pyo.ConcreteModel, problem: StagedModel) -> Program:
    for slack in model.tree.slack.values():
        slack.fix(0.0)
    return extract(model, model.tree.nodes[0].state, (), spans_of(model, problem)).program


def _decisions(program: Program) -> int:
    return program.unknowns - int(np.sum(program.lower == program.upper))


def _without_squares(program: Program, points: np.ndarray) -> Program:
    """Each quadratic row as its tangents, at the optima from some of the points."""
    if not len(program.owners):
        return program
    squares, is_flat = np.arange(len(program.owners)), np.ones(len(program.lower), bool)
    is_flat[program.owners] = False
    solver = MatrixSolver(
        dataclasses.replace(program, outputs=program.factors, offsets=0.0 * squares), diagnose=False
    )
    flat = dataclasses.replace(program, factors=program.factors[:0], owners=program.owners[:0])
    flat = flat.part(is_flat, np.ones(len(program.linear), bool))
    optima = []
    for point in points[:_OPTIMA]:
        with contextlib.suppress(SolveError):
            optima.append(solver.solve(point).outputs)
    for roots in _far_apart(np.reshape(optima, (-1, len(squares))), program.owners):
        twice = sparse.csr_matrix(
            (2 * roots, (program.owners, squares)), (len(is_flat), len(squares))
        )
        rows = (program.rows + twice @ program.factors)[~is_flat]
        upper = program.upper + np.bincount(program.owners, roots**2, len(is_flat))
        flat = flat.with_rows(rows, program.lower[~is_flat], upper[~is_flat])
    return flat


def _far_apart(roots: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each quadratic row, the optima that leave the least room between its tangents."""
    chosen = np.zeros((min(_TANGENTS, len(roots)), len(owners)))
    for is_own in (owners == owner for owner in np.unique(owners)):
        own, distances = roots[:, is_own], np.full(len(roots), np.inf)
        for tangent in chosen:
            tangent[is_own] = farthest = own[distances.argmax()]
            distances = np.minimum(distances, np.linalg.norm(own - farthest, axis=1))
    return chosen
