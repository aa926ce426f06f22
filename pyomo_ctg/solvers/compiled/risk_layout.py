"""Find the rows of a risk measure in a Program, and write them as a Risk.

They are ``cost[b] <= level + excess[b]``, one for each branch. The level is free, and each excess,
if there is one, is above zero. So the duals sum to the level's price, and each is capped by the
price of its excess.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.programs.curvature import common_curvature
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.layout import Risk, Rows
from pyomo_ctg.solvers.compiled.reduction import Inequalities, Reduction, Roles
from pyomo_ctg.solvers.scaling import largest
from pyomo_ctg.tolerances import NEGLIGIBLE

_ROUNDING = 100 * NEGLIGIBLE  # relative: a branch's own curvature that is less counts as none


@dataclass(frozen=True)
class BranchCosts:
    """What the risk adds to the cost of ``rest``, in which each epigraph variable has a price."""

    rest: Program
    prices: np.ndarray  # the true ones, for the mean of the branches
    affine: sparse.csr_matrix  # by branch, over [variables, 1]
    factors: sparse.csr_matrix
    owners: np.ndarray
    caps: np.ndarray

    @classmethod
    def of(cls, program: Program, moves: int) -> BranchCosts | None:
        """None if there are no such rows, or if they read what the kernel cannot put in them."""
        sides = 1.0 * np.isfinite(program.upper) - np.isfinite(program.lower)
        signed = (sparse.diags(sides) @ program.rows).tocsc()
        is_plain = _is_plain(program, sides)
        if (level := _level(program, signed, is_plain)) is None:
            return None
        rows, price = signed[:, level].indices, program.linear[level]
        scales = price / -signed[:, level].data
        limits = np.where(sides[rows] > 0, program.upper[rows], -program.lower[rows])
        affine = sparse.diags(scales) @ sparse.hstack([signed[rows], -limits[:, None]])
        affine, caps = affine.tocsc(), np.ones(len(rows))

        is_kept = np.arange(len(program.linear)) != level
        is_excess = is_plain & (np.diff(signed.indptr) == 1) & (program.linear > 0)
        is_excess[: program.unknowns] &= program.floor == 0
        for column in np.flatnonzero(is_excess).tolist():
            if (own := affine[:, column]).nnz and own.data[0] < 0:
                caps[own.indices[0]] = program.linear[column] / -own.data[0]
                is_kept[column] = False
        affine = affine[:, np.append(is_kept, True)].tocsr()
        is_own = np.isin(program.owners, rows)
        owners = np.searchsorted(rows, program.owners[is_own])
        factors = sparse.diags(np.sqrt(scales[owners])) @ program.factors[is_own][:, is_kept]
        rest = dataclasses.replace(
            program, factors=program.factors[~is_own], owners=program.owners[~is_own]
        ).part(~np.isin(np.arange(len(sides)), rows), is_kept)
        priced = _priced(rest, affine[:, :-1], factors, moves)
        return None if priced is None else cls(priced, rest.linear, affine, factors, owners, caps)

    def record(
        self, reduction: Reduction, grouped: np.ndarray, tables: int, soft: Rows, unit: float
    ) -> Risk:
        """``grouped`` has the variable of each group, of which so many are ``tables``."""
        on_groups = self.affine[:, grouped].toarray()
        affine, factors, owners = self._remainders(reduction)
        # A slack's group counts from its floor.
        affine[:, -1] += on_groups[:, tables:] @ self.rest.floor[grouped[tables:]]
        return Risk(
            affine=affine / unit,
            caps=self.caps,
            factors=factors / np.sqrt(unit),
            owners=owners,
            rows=soft,
            branches=on_groups.argmax(axis=0),
            means=self.prices[grouped] / self.rest.linear[grouped],
            shares=on_groups.max(axis=0) / self.rest.linear[grouped],
        )

    def common_cost(self, reduction: Reduction) -> np.ndarray:
        """The Hessian over ``v`` that all branches share. Risk passes it on as it is."""
        return 2 * np.pad(_common(self._squares(reduction)), (0, 1))

    def _squares(self, reduction: Reduction) -> list[np.ndarray]:
        factors = self.factors @ reduction.recover[:-1]
        parts = (factors[self.owners == branch] for branch in range(len(self.caps)))
        return [own.T @ own for own in parts]

    def _remainders(self, reduction: Reduction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each branch's cost beyond the common part: its affine part, and its squares."""
        squares, affine = self._squares(reduction), self.affine @ reduction.recover
        common, factors, owners = _common(squares), [], []
        for branch, matrix in enumerate(squares):
            affine[branch] += np.append(2 * matrix[-1, :-1], matrix[-1, -1])
            values, directions = np.linalg.eigh(matrix[:-1, :-1] - common)
            is_left = values > _ROUNDING * np.abs(matrix[:-1, :-1]).max(initial=0)
            factors.append((directions[:, is_left] * np.sqrt(values[is_left])).T)
            owners += [branch] * int(is_left.sum())
        return affine, np.pad(np.vstack(factors), ((0, 0), (0, 1))), np.array(owners, int)


def _common(squares: list[np.ndarray]) -> np.ndarray:
    return common_curvature([own[:-1, :-1] for own in squares])


def _is_plain(program: Program, sides: np.ndarray) -> np.ndarray:
    """Marks the unknowns without an upper bound that stand only in one-sided rows, linearly."""
    elsewhere = sparse.vstack([program.rows[sides == 0], program.factors, program.hessian])
    is_open = np.pad(np.isinf(program.ceiling), (0, program.arguments))
    return is_open & (largest(elsewhere, axis=0) == 0)


def _level(program: Program, signed: sparse.csc_matrix, is_plain: np.ndarray) -> int | None:
    """The free variable that pays for being above the other free ones, which are cuts' values."""
    is_free = is_plain & np.pad(np.isinf(program.floor), (0, program.arguments))
    is_pushed, reads_one = largest(signed.maximum(0), axis=0) > 0, signed.maximum(0) @ is_free > 0
    is_level = is_free & ~is_pushed & (program.linear > 0) & (largest(program.outputs, 0) == 0)
    found = np.flatnonzero(is_level & (largest(signed[reads_one], axis=0) > 0))
    return int(found[0]) if len(found) == 1 else None


def _priced(
    rest: Program, affine: sparse.csr_matrix, factors: sparse.csr_matrix, moves: int
) -> Program | None:
    """The program in which each epigraph variable of a branch also has its price in that branch."""
    count, slopes = rest.unknowns, np.asarray(affine.sum(axis=0)).ravel()
    is_own = (np.diff(affine.tocsc().indptr) == 1) & (slopes > 0) & (largest(factors, axis=0) == 0)
    is_read = (largest(affine, axis=0) + largest(factors, axis=0) > 0)[:count]
    trial = dataclasses.replace(rest, linear=rest.linear + slopes * is_own)
    roles = Roles.of(trial, limits := Inequalities.of(trial), moves)
    in_quadratic = largest(limits.matrix[limits.owners], axis=0)[:count] > 0
    is_grouped = roles.is_epigraph & is_own[:count]
    if np.any(is_read & ~roles.has_none & ~is_grouped) or np.any(roles.is_epigraph & in_quadratic):
        return None
    added = slopes * np.pad(is_grouped, (0, rest.arguments))
    return dataclasses.replace(rest, linear=rest.linear + added)
