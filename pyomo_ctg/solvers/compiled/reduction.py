"""Reduce a Program to its true unknowns. Only its matrices are read, never who built them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.coupling import inner_variables, lay_out
from pyomo_ctg.solvers.compiled.cut_tree import CutTree, within_span
from pyomo_ctg.solvers.compiled.layout import HARD, NO_FLOOR, CondensedQP, packed
from pyomo_ctg.solvers.scaling import largest
from pyomo_ctg.tolerances import TINY

MOST_UNKNOWNS = 64
MOST_EQUATIONS = 3000  # they are factored as a dense matrix
_MOST_CURVES = 64
_SMALL_GROUP = 8  # rows; a level with more is a table of cuts
_SHRINK = 1e-3  # on the columns of the moves
_RANK = 1e-12  # a smaller pivot is rounding, in equations whose largest entry is one
_ROUNDING = 1e-14  # of the elimination; such entries would hide that a row is constant
_NO_CONDITION = 1e-10  # what is left of an equation that repeats another
_LEAST_UNIT = 1e-6  # of the cost, for a problem that has next to none
_LEAST_NORM = 1e-3  # of a hard row, so that one of rounding alone is not blown up
_FLAT = 1e-7  # a curvature below this, in units of the cost, counts as none


@dataclass(frozen=True)
class Reduction:
    data: CondensedQP
    groups: int
    cost_unit: float
    outputs: np.ndarray  # over v, then each group's maximum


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


def reduce(program: Program, moves: int) -> Reduction | None:
    """None if the program has too many true unknowns. Its first outputs are the moves."""
    equal = program.lower == program.upper
    if equal.sum() > MOST_EQUATIONS or len(set(program.owners.tolist())) > _MOST_CURVES:
        return None
    limits = Inequalities.of(program)
    is_level, is_hinge = epigraph_variables(program, limits, moves)
    is_inner = inner_variables(program, limits.matrix, is_hinge)
    is_core = np.append(~(is_level | is_hinge | is_inner), np.ones(program.arguments + 1, bool))
    if is_core[: program.unknowns].sum() - equal.sum() > MOST_UNKNOWNS:
        return None
    recover, conditions = eliminate(program, is_core, moves)
    count = recover.shape[1] - program.arguments - 1
    if count > MOST_UNKNOWNS:
        return None
    assembler = _Assembler(program, limits, recover, count)
    return assembler.assemble(is_level, is_hinge, np.flatnonzero(is_inner), conditions)


def over_features(
    program: Program,
    is_level: np.ndarray,
    is_hinge: np.ndarray,
    inner: np.ndarray,
    columns: np.ndarray,
    unit: float,
) -> Reduction:
    """A program without equations, over ``v = [these columns, 1]`` and with this unit of cost."""
    recover = np.zeros((len(program.linear) + 1, len(columns) + 1))
    recover[[*columns, -1], np.arange(len(columns) + 1)] = 1.0
    assembler = _Assembler(program, Inequalities.of(program), recover, 0)
    assembler.unit = unit
    return assembler.assemble(is_level, is_hinge, inner, np.zeros((0, len(columns) + 1)))


def epigraph_variables(
    program: Program, limits: Inequalities, moves: int, excluded: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns that only pay for exceeding some rows: linearly (levels) or squared (hinges)."""
    count = program.unknowns

    def appears(matrix: sparse.spmatrix) -> np.ndarray:
        return largest(matrix, axis=0)[:count] > 0

    own = limits.matrix[:, :count]
    cost, curvature = program.linear[:count], program.hessian.diagonal()[:count]
    rows = np.bincount(own[~limits.is_bound].indices, minlength=count)
    is_free = ~(
        excluded
        | appears(program.rows[program.lower == program.upper])
        | appears(program.factors)
        | appears(program.outputs[:moves])
        | appears(own.maximum(0))
        | appears(program.hessian - sparse.diags(program.hessian.diagonal()))
    )
    is_small = (rows <= _SMALL_GROUP) & np.isfinite(program.floor)
    is_curved = appears(own[limits.owners])
    is_level = is_free & (curvature == 0) & (cost > 0) & appears(own) & (is_small | ~is_curved)
    is_hinge = is_free & (curvature > 0) & (cost == 0) & (program.floor == 0) & (rows == 1)
    is_hinge &= ~is_curved & ~appears(program.outputs)
    # A row that holds two of them belongs to neither.
    crowded = (own != 0) @ (is_level | is_hinge).astype(int) > 1
    return is_level & ~appears(own[crowded]), is_hinge & ~appears(own[crowded])


def eliminate(program: Program, is_core: np.ndarray, moves: int) -> tuple[np.ndarray, np.ndarray]:
    """Solve the equations. Return the map from v to the variables, and what v must still obey."""
    core = np.flatnonzero(is_core[: program.unknowns])
    equal = program.lower == program.upper
    whole = np.column_stack([program.rows[equal][:, is_core[:-1]].toarray(), -program.upper[equal]])
    whole /= np.maximum(np.abs(whole[:, :-1]).max(axis=1, initial=0), TINY)[:, None]
    # Shrunken columns are picked last, so the moves themselves remain as the unknowns.
    shrink = np.where(largest(program.outputs[:moves], axis=0)[core] > 0, _SHRINK, 1.0)
    rank, order = 0, np.arange(len(core))
    if len(whole) and len(core):
        basis, triangle, order = linalg.qr(whole[:, : len(core)] * shrink, pivoting=True)
        rank = int(np.sum(np.abs(np.diag(triangle)) > _RANK))
        whole = basis.T @ whole
    solved, kept = order[:rank], np.r_[np.sort(order[rank:]), len(core) : whole.shape[1]]
    places = np.flatnonzero(is_core)
    recover = np.zeros((len(is_core), len(kept)))
    recover[places[kept], np.arange(len(kept))] = 1.0
    if rank:
        recover[places[solved]] = -linalg.solve_triangular(whole[:rank, solved], whole[:rank, kept])
    recover[np.abs(recover) < _ROUNDING] = 0.0
    conditions = whole[rank:, kept]
    conditions[np.abs(conditions) < _NO_CONDITION] = 0.0
    return recover, conditions


class _Assembler:
    def __init__(self, program: Program, limits: Inequalities, recover: np.ndarray, count: int):
        self.program, self.limits, self.recover, self.count = program, limits, recover, count
        self.by_column = limits.matrix.tocsc()
        variables, one = recover[:-1], recover[-1]
        affine = np.outer(program.linear @ variables + program.constant * one, one)
        self.cost = variables.T @ (program.hessian @ variables) + affine + affine.T
        own = self.cost[:count]
        self.unit = float(max(np.abs(own[:, [*range(count), -1]]).max(initial=0), _LEAST_UNIT))

    def assemble(
        self, is_level: np.ndarray, is_hinge: np.ndarray, inner: np.ndarray, conditions: np.ndarray
    ) -> Reduction:
        program, matrix, recover, unit = self.program, self.limits.matrix, self.recover, self.unit
        levels, width = np.flatnonzero(is_level), recover.shape[1]
        sizes = np.diff(self.by_column.indptr)[levels]
        is_table = (sizes > _SMALL_GROUP + 1) | ~np.isfinite(program.floor[levels])
        tables, soft = levels[is_table], levels[~is_table]

        # For each row: the scale that makes it a cost, its group, and that group's floor.
        scales, groups = np.zeros(matrix.shape[0]), np.full(matrix.shape[0], HARD)
        floors = np.zeros(matrix.shape[0])
        is_flat = np.ones(matrix.shape[0], bool)
        for group, column in enumerate([*tables, *soft]):
            rows, slopes = self._rows_of(column)
            groups[rows], scales[rows] = group, program.linear[column] / unit / slopes
            is_flat[rows] = (group >= len(tables)) & ~self.limits.is_bound[rows]
            floors[rows] = slopes * program.floor[column] if group >= len(tables) else 0.0
        hinge_rows, curvatures = [], program.hessian.diagonal()
        for column in np.flatnonzero(is_hinge).tolist():
            rows, slopes = self._rows_of(column)
            is_flat[rows], scales[rows] = False, np.sqrt(curvatures[column] / unit) / slopes
            hinge_rows += rows[~self.limits.is_bound[rows]].tolist()

        def over_v(rows: np.ndarray | list[int]) -> np.ndarray:
            dense = matrix[rows] @ recover
            dense[:, -1] -= floors[rows]
            return dense

        curves, owners = np.unique(self.limits.owners, return_inverse=True)
        is_flat[curves] = False
        flat = np.flatnonzero(is_flat)
        scales[curves] = np.where(groups[curves] == HARD, 1.0, scales[curves])
        dense = over_v(flat)
        norms = np.maximum(np.abs(dense[:, :-1]).max(axis=1, initial=0), _LEAST_NORM)
        dense *= np.where(groups[flat] == HARD, 1 / norms, scales[flat])[:, None]
        self.cost[-1, -1] += 2 * program.linear[soft] @ program.floor[soft]

        values, directions = np.linalg.eigh(self.cost[: self.count, : self.count] / unit)
        flat_directions = directions[:, values < _FLAT]
        coupling = matrix[hinge_rows][:, inner].multiply(scales[hinge_rows, None])
        coupling = coupling.multiply(np.sqrt(unit / curvatures[inner]))
        arrays = {
            "cost": self.cost / unit,
            "damping": flat_directions @ flat_directions.T,
            "start": np.zeros(self.count),
            "rows": np.vstack([dense, conditions, -conditions]).T,
            "row_groups": np.append(groups[flat], np.full(2 * len(conditions), HARD)),
            **lay_out(over_v(hinge_rows) * scales[hinge_rows, None], coupling.tocsr(), self.count),
            "curves": over_v(curves) * scales[curves, None],
            "curve_groups": groups[curves],
            "factors": program.factors @ recover[:-1] * np.sqrt(scales[self.limits.owners, None]),
            "owners": owners,
            "weights": program.linear[tables] / unit,
            **self._tables(tables),
            "arguments": np.zeros((4, 0)),
            "moves": np.zeros((0, width + 2)),
        }
        data = CondensedQP(**{name: packed(array) for name, array in arrays.items()})
        ordered = np.append(tables, soft)
        on_v = program.outputs @ recover[:-1]
        on_v[:, -1] += program.offsets + program.outputs[:, soft] @ program.floor[soft]
        on_groups = program.outputs[:, ordered].toarray() * unit / program.linear[ordered]
        return Reduction(data, len(ordered), unit, np.hstack([on_v, on_groups]))

    def _rows_of(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        entries = slice(*self.by_column.indptr[column : column + 2])
        return self.by_column.indices[entries], -self.by_column.data[entries]

    def _tables(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """Each table over the few variables that it reads. Copies at other leaves are kept once."""
        one, read = len(self.recover) - 1, []
        for column in columns:
            rows, slopes = self._rows_of(column)
            own = self.limits.matrix[rows]
            inputs = np.setdiff1d(own.indices, [column, one])
            cuts, basis = within_span(own[:, [one, *inputs]].toarray() / slopes[:, None])
            read.append((basis @ self.recover[inputs], cuts))
        tree = CutTree(max([1, *(len(reading) for reading, _ in read)]))
        maps, roots = (
            np.zeros((len(read), tree.size, self.recover.shape[1])),
            np.zeros(len(read), int),
        )
        for table, (reading, cuts) in enumerate(read):
            roots[table], rotation = tree.add(np.pad(cuts, ((0, 0), (0, tree.size - len(reading)))))
            maps[table] = rotation[:, : len(reading)] @ reading
        floors = [cuts[~cuts[:, 1:].any(axis=1), 0].max(initial=NO_FLOOR) for _, cuts in read]
        return {"maps": maps, "floors": np.array(floors), "roots": roots, **tree.arrays()}
