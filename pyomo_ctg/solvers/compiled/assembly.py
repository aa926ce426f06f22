"""Write a reduced Program as a CondensedQP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ctg.solvers.compiled.cut_tree import CutTree, within_span
from pyomo_ctg.solvers.compiled.hinge_layout import inner_qps, shared_hinges
from pyomo_ctg.solvers.compiled.layout import (
    HARD,
    NO_FLOOR,
    CondensedQP,
    Hinges,
    InnerQPs,
    Networks,
    Quadratics,
    Risk,
    Rows,
    Tables,
    packed,
)
from pyomo_ctg.solvers.compiled.network_layout import networks
from pyomo_ctg.solvers.compiled.reduction import SMALL_GROUP, Reduction
from pyomo_ctg.solvers.compiled.risk_layout import BranchCosts
from pyomo_ctg.solvers.compiled.settings import MOST, TOLERANCE
from pyomo_ctg.types import Pair

_LEAST_UNIT = 1e-6  # of the cost, for a problem that has next to none
_LEAST_NORM = 1e-3  # of a hard row, so that one of rounding alone is not blown up


@dataclass(frozen=True)
class Assembly:
    qp: CondensedQP
    cost_unit: float
    outputs: np.ndarray  # over v, then each group's maximum


def assemble(
    reduction: Reduction, cost_unit: float | None = None, branches: BranchCosts | None = None
) -> Assembly:
    """By default the unit is the cost's largest slope or curvature in the unknowns."""
    program, count = reduction.program, reduction.unknowns
    variables, one = reduction.recover[:-1], reduction.recover[-1]
    affine = np.outer(program.linear @ variables + program.constant * one, one)
    cost = variables.T @ (program.hessian @ variables) + affine + affine.T
    sizes = np.abs(cost[:count][:, [*range(count), -1]])
    if branches is not None:
        cost += branches.common_cost(reduction)
        slopes = (branches.affine @ reduction.recover)[:, :count]
        sizes = np.abs(np.r_[sizes.ravel(), cost[:count, :count].ravel(), slopes.ravel()])
    if cost_unit is None:
        cost_unit = float(sizes.max(initial=_LEAST_UNIT))

    sorter = _RowSorter(reduction, cost_unit)
    slacks, grouped = sorter.slacks, np.append(sorter.tables, sorter.slacks)
    # A slack's group counts from its floor.
    prices = program.linear if branches is None else branches.prices
    cost[-1, -1] += 2 * prices[slacks] @ program.floor[slacks]
    on_v = program.outputs @ variables
    on_v[:, -1] += program.offsets + program.outputs[:, slacks] @ program.floor[slacks]
    on_groups = program.outputs[:, grouped].toarray() * cost_unit / program.linear[grouped]

    curvatures, directions = np.linalg.eigh(cost[:count, :count] / cost_unit)
    flat = directions[:, curvatures < TOLERANCE.flat]
    rows, risk, groups = sorter.linear_rows(), Risk.neutral(len(cost)), len(grouped)
    if branches is not None:
        masks = rows.groups == HARD, rows.groups != HARD
        rows, soft = (Rows(rows.columns[:, mask], rows.groups[mask]) for mask in masks)
        risk = branches.record(reduction, grouped, len(sorter.tables), soft, cost_unit)
        groups += 1
    (hinges, inner), own_networks = sorter.hinges(), sorter.networks(groups)
    qp = CondensedQP(
        unknowns=count,
        groups=groups + len(own_networks.groups),
        rounds=most_rounds(count, len(own_networks.groups) + len(risk.caps)),
        cost=cost / cost_unit,
        flat=flat @ flat.T,
        start=np.zeros(count),
        rows=rows,
        quadratics=sorter.quadratics(),
        tables=sorter.cut_tables(),
        hinges=hinges,
        inner=inner,
        networks=own_networks,
        risk=risk,
    )
    on_tangents = np.zeros((len(on_v), qp.groups - len(grouped)))
    return Assembly(packed(qp), cost_unit, np.hstack([on_v, on_groups, on_tangents]))


def most_rounds(unknowns: int, tangents: int) -> int:
    """There are more if a network or a risk is found by its ``tangents``."""
    return MOST.rounds + (MOST.network_rounds * unknowns if tangents else 0)


class _RowSorter:
    """Sends each inequality to one record, by the role of the variable that relaxes it."""

    def __init__(self, reduction: Reduction, unit: float) -> None:
        self._reduction, self._unit = reduction, unit
        program, limits, roles = reduction.program, reduction.limits, reduction.roles
        self._by_column = limits.matrix.tocsc()
        epigraph = np.flatnonzero(roles.is_epigraph)
        rows = np.diff(self._by_column.indptr)[epigraph] - 1  # not counting the floor
        is_table = (rows > SMALL_GROUP) | ~np.isfinite(program.floor[epigraph])
        self.tables, self.slacks = epigraph[is_table], epigraph[~is_table]

        # For each row: its group, that group's floor, and the factor that makes the row a cost.
        count = limits.matrix.shape[0]
        self._groups, self._floors = np.full(count, HARD), np.zeros(count)
        self._scales = np.ones(count)
        self._is_linear = np.ones(count, bool)
        self._hinge_rows: list[int] = []
        for column in self.tables:
            self._is_linear[self._rows_of(column)[0]] = False
        for group, column in enumerate(self.slacks, len(self.tables)):
            own, slopes = self._rows_of(column)
            self._groups[own], self._floors[own] = group, slopes * program.floor[column]
            self._scales[own] = program.linear[column] / unit / slopes
            self._is_linear[own] = ~limits.is_bound[own]
        curvatures = program.hessian.diagonal()
        for column in np.flatnonzero(roles.is_hinge).tolist():
            own, slopes = self._rows_of(column)
            self._scales[own] = np.sqrt(curvatures[column] / unit) / slopes
            self._is_linear[own] = False
            self._hinge_rows += own[~limits.is_bound[own]].tolist()
        self._is_linear[limits.owners] = False
        self._units = np.flatnonzero(roles.is_unit)
        self._pieces = np.unique(self._by_column[:, self._units].indices)
        self._is_linear[self._pieces] = False

    def _rows_of(self, column: int) -> Pair:
        """Those that a variable relaxes, and how fast."""
        entries = slice(*self._by_column.indptr[column : column + 2])
        return self._by_column.indices[entries], -self._by_column.data[entries]

    def _over_v(self, rows: np.ndarray | list[int]) -> np.ndarray:
        dense = self._reduction.limits.matrix[rows] @ self._reduction.recover
        dense[:, -1] -= self._floors[rows]
        return dense

    def linear_rows(self) -> Rows:
        rows, conditions = np.flatnonzero(self._is_linear), self._reduction.conditions
        dense, groups = self._over_v(rows), self._groups[rows]
        norms = np.abs(dense[:, :-1]).max(axis=1, initial=_LEAST_NORM)
        dense *= np.where(groups == HARD, 1 / norms, self._scales[rows])[:, None]
        return Rows(
            np.vstack([dense, conditions, -conditions]).T,
            np.append(groups, np.full(2 * len(conditions), HARD)),
        )

    def quadratics(self) -> Quadratics:
        reduction, owning_rows = self._reduction, self._reduction.limits.owners
        rows, owners = np.unique(owning_rows, return_inverse=True)
        factors = reduction.program.factors @ reduction.recover[:-1]
        return Quadratics(
            affine=self._over_v(rows) * self._scales[rows, None],
            groups=self._groups[rows],
            factors=factors * np.sqrt(self._scales[owning_rows, None]),
            owners=owners,
        )

    def hinges(self) -> tuple[Hinges, InnerQPs]:
        reduction, rows = self._reduction, self._hinge_rows
        scales, inner = self._scales[rows, None], np.flatnonzero(reduction.roles.is_inner)
        columns = (self._over_v(rows) * scales).T
        inner_units = np.sqrt(self._unit / reduction.program.hessian.diagonal()[inner])
        coupling = reduction.limits.matrix[rows][:, inner].multiply(scales)
        coupling = coupling.multiply(inner_units).tocsr()
        is_coupled = np.diff(coupling.indptr) > 0
        return (
            # The Newton step has no unknowns yet, and writes each column anew.
            shared_hinges(columns[:, ~is_coupled], may_share=reduction.unknowns > 0),
            inner_qps(columns[:, is_coupled], coupling[is_coupled]),
        )

    def networks(self, first_group: int) -> Networks:
        on_units = self._by_column[:, self._units].tocsr()[self._pieces]
        prices = self._reduction.program.linear[self._units] / self._unit
        return networks(on_units, self._over_v(self._pieces), prices, first_group)

    def cut_tables(self) -> Tables:
        """Copies of a table at other leaves are kept once."""
        found = [self._table(column) for column in self.tables]
        tree = CutTree(max([1, *(len(to_point) for _, to_point in found)]))
        maps = np.zeros((len(found), tree.size, self._reduction.recover.shape[1]))
        roots, floors = np.zeros(len(found), int), np.zeros(len(found))
        for table, (cuts, to_point) in enumerate(found):
            size = len(to_point)
            roots[table], rotation = tree.add(np.pad(cuts, ((0, 0), (0, tree.size - size))))
            maps[table] = rotation[:, :size] @ to_point
            floors[table] = cuts[~cuts[:, 1:].any(axis=1), 0].max(initial=NO_FLOOR)
        weights = self._reduction.program.linear[self.tables] / self._unit
        return Tables(maps, weights, floors, roots, **tree.arrays())

    def _table(self, column: int) -> Pair:
        """An epigraph variable's cuts over the few coordinates that they read, and those over v."""
        recover, (rows, slopes) = self._reduction.recover, self._rows_of(column)
        own, one = self._reduction.limits.matrix[rows], len(recover) - 1
        inputs = np.setdiff1d(own.indices, [column, one])
        cuts, basis = within_span(own[:, [one, *inputs]].toarray() / slopes[:, None])
        return cuts, basis @ recover[inputs]
