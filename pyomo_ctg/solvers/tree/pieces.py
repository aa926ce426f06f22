"""A piece of a step in units of order one, without its equations and slacks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ctg.columns import Columns
from pyomo_ctg.graph.stages import Piece
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.programs.products import times

_ROUNDING = 1e-13  # of the largest entry in its row: a smaller one is left by cancellation
_DEPENDENT = 1e-10  # a smaller pivot belongs to an equation that others imply

Spans = Mapping[Symbol, np.ndarray]  # the centre and the unit of each


@dataclass(frozen=True, eq=False)
class Limits(Columns):
    """Each of ``rows`` is at most zero, or else costs its price for each unit of the excess."""

    rows: np.ndarray
    prices: np.ndarray  # infinite for a hard one
    violations: np.ndarray  # what one unit of excess adds to the violation, in the user's units

    @classmethod
    def hard(cls, rows: np.ndarray) -> Limits:
        return cls(rows, np.full(len(rows), np.inf), np.zeros(len(rows)))

    def over(self, change: np.ndarray) -> Limits:
        """The same limits on ``w``, if the old variables are ``change @ w``."""
        return Limits(product(self.rows, change), self.prices, self.violations)

    def weighted(self, weight: float) -> Limits:
        return Limits(self.rows, weight * self.prices, weight * self.violations)

    def priced_by_violation(self, unit: float) -> Limits:
        prices = np.where(np.isinf(self.prices), np.inf, self.violations / unit)
        return Limits(self.rows, prices, self.violations)


@dataclass(frozen=True, eq=False)
class ReducedPiece:
    """Its cost and limits are over ``y``: its symbols less their centres, in their units, then one.

    The equations leave ``y = expansion @ z``, where ``z`` is the decisions, the arguments and one.
    """

    decisions: int
    expansion: np.ndarray
    cost: np.ndarray  # y @ cost @ y / 2
    limits: Limits
    unscaling: np.ndarray  # from y to the piece's own variables, slacks as zero, and one
    onward: np.ndarray  # the entries of y that it hands on, and the last


def reduced(piece: Piece, spans: Spans, cost_unit: float) -> ReducedPiece:
    program, slacks, count = piece.matrices, piece.slacks, len(piece.symbols)
    centres, units = np.reshape([spans[symbol] for symbol in piece.symbols], (-1, 2)).T
    unscaling = np.zeros((slacks + count + 1, count + 1))
    unscaling[slacks:] = np.diag(np.append(units, 1.0))
    unscaling[slacks:-1, -1] = centres

    linear = program.linear[:, None]
    cost = np.block([[program.hessian.toarray(), linear], [linear.T, 2 * program.constant]])
    equations, limits = _constraints(piece, unscaling, cost_unit)
    expansion, on_arguments = _eliminate(equations, program.unknowns - slacks)
    return ReducedPiece(
        decisions=expansion.shape[1] - program.arguments - 1,
        expansion=expansion,
        cost=times(unscaling.T, cost, unscaling) / cost_unit,
        limits=limits + Limits.hard(on_arguments) + Limits.hard(-on_arguments),
        unscaling=unscaling,
        onward=np.append(piece.onward - slacks, count),
    )


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Their product, with an exact zero where its terms cancel."""
    result = times(left, right)
    return np.where(np.abs(result) > _ROUNDING * times(np.abs(left), np.abs(right)), result, 0.0)


def _constraints(
    piece: Piece, unscaling: np.ndarray, cost_unit: float
) -> tuple[np.ndarray, Limits]:
    """The equations and the limits, from both the rows and the bounds."""
    program, slacks = piece.matrices, piece.slacks
    bounded = slice(slacks, program.unknowns)
    rows = np.vstack([program.rows.toarray(), np.eye(len(program.linear))[bounded]])
    lower = np.append(program.lower, program.floor[bounded])
    upper = np.append(program.upper, program.ceiling[bounded])
    eases = np.abs(rows[:, :slacks])
    is_soft = eases.sum(axis=1) > 0
    prices = np.where(is_soft, eases @ program.linear[:slacks] / cost_unit, np.inf)

    def at_most_zero(chosen: np.ndarray, sign: int, ends: np.ndarray) -> Limits:
        own = sign * np.column_stack([rows[chosen], -ends[chosen]]) @ unscaling
        sizes = np.abs(own[:, :-1]).max(axis=1, initial=0.0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        return Limits(own / sizes[:, None], prices[chosen] * sizes, is_soft[chosen] * sizes)

    is_equation = lower == upper
    above = at_most_zero(np.isfinite(upper) & ~is_equation, 1, upper)
    below = at_most_zero(np.isfinite(lower) & ~is_equation, -1, lower)
    return at_most_zero(is_equation, 1, upper).rows, above + below


def _eliminate(equations: np.ndarray, unknowns: int) -> tuple[np.ndarray, np.ndarray]:
    """The expansion, and the equations that are left on the arguments alone."""
    size, own = equations.shape[1], equations[:, :unknowns]
    rank, order, chosen = 0, np.arange(unknowns), np.arange(len(equations))
    if own.any():
        triangle, order = linalg.qr(own, mode="r", pivoting=True)
        rank = int(np.sum(np.abs(triangle.diagonal()) > _DEPENDENT))
        chosen = linalg.qr(own[:, order[:rank]].T, mode="r", pivoting=True)[1]
    basic, is_free = order[:rank], np.ones(size, bool)
    is_free[basic] = False
    expansion, solved = np.eye(size)[:, is_free], equations[chosen[:rank]]
    values = -np.linalg.solve(solved[:, basic], solved[:, is_free])
    largest = np.abs(values[:, :-1]).max(axis=1, initial=0.0, keepdims=True)
    expansion[basic] = np.where(np.abs(values) > _ROUNDING * largest, values, 0.0)
    left = np.zeros((len(equations) - rank, size))
    left[:, is_free] = equations[chosen[rank:]] @ expansion
    return expansion, left[np.abs(left).max(axis=1) > _DEPENDENT]
