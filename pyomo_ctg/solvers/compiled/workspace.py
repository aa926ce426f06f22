"""The memory that a step writes to. It is allocated once, and carries nothing to the next step.

A record cannot be assigned to, so a count that changes is an array of one entry.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_ctg.solvers.compiled.layout import BLOCK, CondensedQP
from pyomo_ctg.solvers.compiled.settings import MOST


class WorkingSet(NamedTuple):
    """The pooled rows that are held equal to their key, or at zero if they are hard.

    The normal of such a row is its slope in the unknowns, less that of its key.
    """

    size: np.ndarray
    rows: np.ndarray  # their places in the pool; after them, that of the row being brought in
    cholesky: np.ndarray  # the Hessian's factor, below its diagonal
    whiten: np.ndarray  # the inverse of that factor
    basis: np.ndarray  # Q, by rows, and
    triangle: np.ndarray  # R of the whitened normals
    rates: np.ndarray  # at which their duals change, as the dual of the entering row rises
    drifts: np.ndarray  # by which rounding has moved them


class Pool(NamedTuple):
    """The few rows and cuts that this step has found violated."""

    unknowns: int
    size: np.ndarray
    columns: np.ndarray  # one for each row, over v
    offsets: np.ndarray  # the part of each row that does not depend on the unknowns
    tolerances: np.ndarray
    groups: np.ndarray
    sources: np.ndarray  # the number of each among the linear rows or the cuts, or else -1
    duals: np.ndarray
    keys: np.ndarray  # by group: the pooled row that stands for its maximum, or -1
    slope: np.ndarray  # at zero, of the quadratic plus all keys
    working: WorkingSet


class Model(NamedTuple):
    """A quadratic in the unknowns."""

    hessian: np.ndarray
    gradient: np.ndarray  # at zero


class SearchState(NamedTuple):
    point: np.ndarray  # at which a table is read
    lanes: np.ndarray  # the values there of one block of cuts or ceilings
    stack: np.ndarray  # the nodes that are still to be opened
    ceilings: np.ndarray  # and the ceiling of each


class HingeState(NamedTuple):
    """By column. The copies that are on have the slope ``curvatures * values + intercepts``."""

    offsets: np.ndarray  # the part of the value that does not depend on the unknowns
    values: np.ndarray
    curvatures: np.ndarray
    intercepts: np.ndarray
    modelled_curvatures: np.ndarray  # those that ``model`` was made from
    modelled_intercepts: np.ndarray
    terms: np.ndarray  # one factor of each term, while an entry of ``model`` is summed
    model: Model


class DualRoom(NamedTuple):
    """What ``dual_qp`` works in. Each is as long as the largest QP."""

    halfway: np.ndarray  # the members' values, divided by the Cholesky factor
    target: np.ndarray  # and by its transpose: the best duals, if they could be negative
    excess: np.ndarray  # by row: the slope of the objective in its dual
    waiting: np.ndarray  # the rows with a positive excess
    gains: np.ndarray  # and what each would add to the objective, if it were alone
    cosines: np.ndarray  # of the rotations that mend the factor when a member leaves
    sines: np.ndarray

    @classmethod
    def of(cls, size: int) -> DualRoom:
        return cls(*(np.zeros(size, np.int64 if f == "waiting" else float) for f in cls._fields))


class InnerState(NamedTuple):
    offsets: np.ndarray  # by column, as for the hinges
    values: np.ndarray
    counts: np.ndarray  # these four hold the Support of each QP, end to end
    members: np.ndarray
    duals: np.ndarray
    factors: np.ndarray
    whitened: np.ndarray  # all members over ``[unknowns, 1]``, each QP's divided by its factor
    direction: np.ndarray  # in which the last round moved the unknowns
    predicted: np.ndarray  # the gradient that ``model`` gave for the end of that move
    model: Model  # of the sum of the QPs
    room: DualRoom


class NetworkState(NamedTuple):
    offsets: np.ndarray  # by piece, as for the hinges
    values: np.ndarray
    heights: np.ndarray  # by unit
    pieces: np.ndarray  # its highest
    slopes: np.ndarray  # of the cost in it


class RiskState(NamedTuple):
    offsets: np.ndarray  # by soft row, as for the hinges
    values: np.ndarray
    heights: np.ndarray  # by group
    pieces: np.ndarray  # its highest cut or row, or -1
    roots: np.ndarray  # of each square
    costs: np.ndarray  # by branch
    weights: np.ndarray
    tangent: np.ndarray


class Scratch(NamedTuple):
    v: np.ndarray
    rounds: np.ndarray  # that have been begun
    previous: np.ndarray  # the unknowns about which ``model`` was expanded
    searched: np.ndarray  # the unknowns at the last search of the tables
    multipliers: np.ndarray  # the dual with which each quadratic constraint entered ``model``
    row_offsets: np.ndarray  # by linear row, as for the hinges
    row_values: np.ndarray
    law_checks: np.ndarray  # the values of one block of the law's conditions
    model: Model  # of all but the groups
    search: SearchState
    hinges: HingeState
    inner: InnerState
    networks: NetworkState
    risk: RiskState


def new_pool(qp: CondensedQP) -> Pool:
    count, tables = qp.unknowns, qp.tables
    rows = len(qp.rows.groups) + len(tables.weights) * tables.cuts[:, 0].size
    all_there_are = 2 * (1 + rows + qp.groups) + len(qp.quadratics.groups) * qp.rounds
    room = min(MOST.pooled_rows + MOST.pooled_rows_per_group * qp.groups, all_there_are)
    room += (len(qp.networks.groups) + bool(len(qp.risk.caps))) * qp.rounds
    working = WorkingSet(
        size=_integers(1),
        rows=_integers(count + 1),
        cholesky=np.zeros((count, count)),
        whiten=np.zeros((count, count)),
        basis=np.zeros((count + 1, count)),
        triangle=np.zeros((count + 1, count + 1)),
        rates=np.zeros(count + 1),
        drifts=np.zeros(count),
    )
    return Pool(
        unknowns=count,
        size=_integers(1),
        columns=np.zeros((len(qp.cost), room)),
        offsets=np.zeros(room),
        tolerances=np.zeros(room),
        groups=_integers(room),
        sources=_integers(room),
        duals=np.zeros(room),
        keys=_integers(qp.groups),
        slope=np.zeros(count),
        working=working,
    )


def new_scratch(qp: CondensedQP) -> Scratch:
    count, deepest = qp.unknowns, BLOCK * MOST.tree_depth
    search = SearchState(
        np.zeros(qp.tables.maps.shape[1]), np.zeros(BLOCK), _integers(deepest), np.zeros(deepest)
    )
    by_hinge = {name: np.zeros(qp.hinges.columns.shape[1]) for name in HingeState._fields[:-1]}
    return Scratch(
        v=np.zeros(len(qp.cost)),
        rounds=_integers(1),
        previous=np.zeros(count),
        searched=np.zeros(count),
        multipliers=np.zeros(len(qp.quadratics.groups)),
        row_offsets=np.zeros(len(qp.rows.groups)),
        row_values=np.zeros(len(qp.rows.groups)),
        law_checks=np.zeros(BLOCK),
        model=_model(count),
        search=search,
        hinges=HingeState(**by_hinge, model=_model(count)),
        inner=_inner_state(qp),
        networks=_network_state(qp),
        risk=_risk_state(qp),
    )


def _risk_state(qp: CondensedQP) -> RiskState:
    risk = qp.risk
    rows, groups, branches = len(risk.rows.groups), len(risk.branches), len(risk.caps)
    return RiskState(
        offsets=np.zeros(rows),
        values=np.zeros(rows),
        heights=np.zeros(groups),
        pieces=_integers(groups),
        roots=np.zeros(len(risk.owners)),
        costs=np.zeros(branches),
        weights=np.zeros(branches),
        tangent=np.zeros(len(qp.cost)),
    )


def _network_state(qp: CondensedQP) -> NetworkState:
    pieces, units = len(qp.networks.reads), len(qp.networks.prices)
    return NetworkState(
        np.zeros(pieces), np.zeros(pieces), np.zeros(units), _integers(units), np.zeros(units)
    )


def _inner_state(qp: CondensedQP) -> InnerState:
    count, sizes = qp.unknowns, qp.inner.sizes
    columns, largest = sizes.sum(), sizes.max(initial=0)
    return InnerState(
        offsets=np.zeros(columns),
        values=np.zeros(columns),
        counts=_integers(len(sizes)),
        members=_integers(columns),
        duals=np.zeros(columns),
        factors=np.zeros(np.sum(sizes * (sizes + 1) // 2)),
        whitened=np.zeros((count + 1) * columns),
        direction=np.zeros(count),
        predicted=np.zeros(count),
        model=_model(count),
        room=DualRoom.of(largest),
    )


def _model(count: int) -> Model:
    return Model(np.zeros((count, count)), np.zeros(count))


def _integers(count: int) -> np.ndarray:
    return np.zeros(count, np.int64)
