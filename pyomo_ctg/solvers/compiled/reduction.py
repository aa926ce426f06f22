"""Reduce a Program to its degrees of freedom. Only its matrices are read, never who built them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.network_layout import find_units
from pyomo_ctg.solvers.scaling import largest
from pyomo_ctg.tolerances import TINY

MOST_DEGREES_OF_FREEDOM = 64
MOST_EQUATIONS = 3000  # they are factored as a dense matrix
MOST_QUADRATICS = 64
SMALL_GROUP = 8  # rows; an epigraph variable with more is a table of cuts
_SHRINK = 1e-3  # on the columns of the moves
_RANK = 1e-12  # a smaller pivot is rounding, in equations whose largest entry is one
_ROUNDING = 1e-14  # of the elimination; such entries would hide that a row is constant
_NO_CONDITION = 1e-10  # what is left of an equation that repeats another


@dataclass(frozen=True)
class Inequalities:
    """Every inequality and bound as ``matrix @ [variables, 1] + squares <= 0``."""

    matrix: sparse.csr_matrix
    owners: np.ndarray  # of the Program's squares
    is_bound: np.ndarray

    @classmethod
    def of(cls, program: Program) -> Inequalities:
        count, size = program.unknowns, len(program.linear)
        bounded = program.with_rows(sparse.eye(count, size), program.floor, program.ceiling)
        is_bound = np.arange(len(bounded.lower)) >= len(program.lower)
        unequal = (bounded.lower < bounded.upper) | is_bound
        above, below = (
            np.flatnonzero(unequal & np.isfinite(side)) for side in (bounded.upper, bounded.lower)
        )
        limits = np.append(-bounded.upper[above], bounded.lower[below])[:, None]
        rows = sparse.vstack([bounded.rows[above], -bounded.rows[below]])
        matrix = sparse.hstack([rows, sparse.csr_matrix(limits)], format="csr")
        return cls(matrix, np.searchsorted(above, program.owners), is_bound[np.r_[above, below]])


@dataclass(frozen=True)
class Roles:
    """The unknowns that the kernel does without, since their optimum follows from the others."""

    is_epigraph: np.ndarray  # it pays linearly for being above some rows, as a slack or cuts do
    is_hinge: np.ndarray  # it pays its square for being above one row, and above zero
    is_inner: np.ndarray  # it pays its square, and stands only in the rows of hinges
    is_unit: np.ndarray  # of a piecewise linear network

    @classmethod
    def of(
        cls, program: Program, limits: Inequalities, moves: int, excluded: np.ndarray | bool = False
    ) -> Roles:
        """The first outputs are the moves. Neither they nor the ``excluded`` get a role."""
        is_epigraph, is_hinge = _penalised(program, limits, moves, excluded)
        is_inner = _inner(program, limits, is_hinge) & np.logical_not(excluded)
        is_unit = _units(program, limits, is_epigraph, is_hinge, excluded)
        return cls(is_epigraph & ~is_unit, is_hinge, is_inner, is_unit)

    @property
    def has_none(self) -> np.ndarray:
        return ~(self.is_epigraph | self.is_hinge | self.is_inner | self.is_unit)


@dataclass(frozen=True)
class Reduction:
    """A Program in terms of ``v = [degrees of freedom, arguments, 1]``."""

    program: Program
    limits: Inequalities
    roles: Roles
    unknowns: int  # the degrees of freedom
    recover: np.ndarray  # from v to [variables, 1], with zero for those that have a role
    conditions: np.ndarray  # rows over v that the equations still need to be zero


def reduce(program: Program, moves: int) -> Reduction | None:
    """None if the program is too large for the kernel. Its first outputs are the moves."""
    equations = np.sum(program.lower == program.upper)
    if equations > MOST_EQUATIONS or len(set(program.owners.tolist())) > MOST_QUADRATICS:
        return None
    limits = Inequalities.of(program)
    roles = Roles.of(program, limits, moves)
    if roles.has_none.sum() - equations > MOST_DEGREES_OF_FREEDOM:
        return None
    is_kept = np.append(roles.has_none, np.ones(program.arguments + 1, bool))
    recover, conditions = eliminate(program, is_kept, moves)
    count = recover.shape[1] - program.arguments - 1
    if count > MOST_DEGREES_OF_FREEDOM:  # some equations repeated others
        return None
    return Reduction(program, limits, roles, count, recover, conditions)


def over_columns(program: Program, roles: Roles, columns: np.ndarray) -> Reduction:
    """A program without equations, in which these columns stand as the arguments."""
    width = len(columns) + 1
    recover = np.zeros((len(program.linear) + 1, width))
    recover[[*columns, -1], np.arange(width)] = 1.0
    return Reduction(program, Inequalities.of(program), roles, 0, recover, np.zeros((0, width)))


def _penalised(
    program: Program, limits: Inequalities, moves: int, excluded: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """The epigraph variables, and the hinges."""
    count = program.unknowns

    def appears(matrix: sparse.spmatrix) -> np.ndarray:
        return largest(matrix, axis=0)[:count] > 0

    own = limits.matrix[:, :count]
    cost, curvature = program.linear[:count], program.hessian.diagonal()[:count]
    rows = np.bincount(own[~limits.is_bound].indices, minlength=count)
    only_relaxes = ~(
        excluded
        | appears(program.rows[program.lower == program.upper])
        | appears(program.factors)
        | appears(program.outputs[:moves])
        | appears(own.maximum(0))
        | appears(program.hessian - sparse.diags(program.hessian.diagonal()))
    )
    is_slack = (rows <= SMALL_GROUP) & np.isfinite(program.floor)
    in_quadratic = appears(own[limits.owners])
    is_epigraph = only_relaxes & (curvature == 0) & (cost > 0) & appears(own)
    is_epigraph &= is_slack | ~in_quadratic  # a table holds only linear rows
    is_hinge = only_relaxes & (curvature > 0) & (cost == 0) & (program.floor == 0) & (rows == 1)
    is_hinge &= ~in_quadratic & ~appears(program.outputs)
    # A row that holds two of them belongs to neither.
    is_crowded = appears(own[(own != 0) @ (is_epigraph | is_hinge).astype(int) > 1])
    return is_epigraph & ~is_crowded, is_hinge & ~is_crowded


def _inner(program: Program, limits: Inequalities, is_hinge: np.ndarray) -> np.ndarray:
    count, hessian, rows = program.unknowns, program.hessian, limits.matrix[:, :-1]
    has_hinge = (rows[:, :count] != 0) @ is_hinge.astype(int) > 0
    elsewhere = [
        rows[~has_hinge],
        program.rows[program.lower == program.upper],
        program.factors,
        program.outputs,
        hessian - sparse.diags(hessian.diagonal()),
    ]
    is_inner = (largest(sparse.vstack(elsewhere), axis=0) == 0) & (hessian.diagonal() > 0)
    is_inner &= (program.linear == 0) & (largest(rows[has_hinge], axis=0) > 0)
    return is_inner[:count] & ~is_hinge


def _units(
    program: Program,
    limits: Inequalities,
    is_epigraph: np.ndarray,
    is_hinge: np.ndarray,
    excluded: np.ndarray | bool,
) -> np.ndarray:
    """An epigraph variable is a unit too if it reads one, as a network's last layer does."""
    count, rows = program.unknowns, limits.matrix[:, : program.unknowns]
    elsewhere = [
        limits.matrix[limits.owners, :-1],
        program.rows[program.lower == program.upper],
        program.factors,
        program.outputs,
        program.hessian,
    ]
    pieces = np.bincount(rows.indices[rows.data < 0], minlength=count)
    candidates = (largest(sparse.vstack(elsewhere), axis=0) == 0) & (program.linear >= 0)
    candidates = candidates[:count] & (pieces > 0) & (pieces <= SMALL_GROUP)
    candidates &= np.logical_not(excluded)
    if not np.any(candidates & ~is_epigraph):
        return np.zeros(count, bool)
    is_unit = find_units(rows, candidates, is_epigraph | is_hinge)
    reads_a_unit = largest(rows[rows.maximum(0) @ is_unit > 0], axis=0) > 0
    return is_unit & (reads_a_unit | ~is_epigraph)


def eliminate(program: Program, is_kept: np.ndarray, moves: int) -> tuple[np.ndarray, np.ndarray]:
    """Solve the equations. Return the map from v to the variables, and what v must still obey."""
    own = np.flatnonzero(is_kept[: program.unknowns])
    equal = program.lower == program.upper
    system = np.column_stack(
        [program.rows[equal][:, is_kept[:-1]].toarray(), -program.upper[equal]]
    )
    system /= np.maximum(np.abs(system[:, :-1]).max(axis=1, initial=0), TINY)[:, None]
    # Shrunken columns are picked last, so the moves themselves remain as the unknowns.
    shrink = np.where(largest(program.outputs[:moves], axis=0)[own] > 0, _SHRINK, 1.0)
    rank, order = 0, np.arange(len(own))
    if len(system) and len(own):
        basis, triangle, order = linalg.qr(system[:, : len(own)] * shrink, pivoting=True)
        rank = int(np.sum(np.abs(np.diag(triangle)) > _RANK))
        system = basis.T @ system
    solved, free = order[:rank], np.r_[np.sort(order[rank:]), len(own) : system.shape[1]]
    places = np.flatnonzero(is_kept)
    recover = np.zeros((len(is_kept), len(free)))
    recover[places[free], np.arange(len(free))] = 1.0
    if rank:
        recover[places[solved]] = -linalg.solve_triangular(
            system[:rank, solved], system[:rank, free]
        )
    recover[np.abs(recover) < _ROUNDING] = 0.0
    conditions = system[rank:, free]
    conditions[np.abs(conditions) < _NO_CONDITION] = 0.0
    return recover, conditions
