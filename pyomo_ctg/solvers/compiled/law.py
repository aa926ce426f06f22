"""Where no limit binds the optimum is affine in the arguments: one product, and one check.

The check is that no row, hinge or cut rises above its floor. Its conditions are sorted by their
distance from the middle of that set, so only those nearer than the state need to be read.

A single input has two more such pieces, in which it rests on a bound. There only what would push
it off the bound has to stay below its floor.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pyomo_ctg.solvers.compiled.cut_tree import cuts_under
from pyomo_ctg.solvers.compiled.hinge_layout import parallel_groups
from pyomo_ctg.solvers.compiled.jit import compiled, heights
from pyomo_ctg.solvers.compiled.layout import BLOCK, HARD, NO_FLOOR, CondensedQP, packed
from pyomo_ctg.solvers.compiled.quadratics import all_hold
from pyomo_ctg.solvers.compiled.workspace import Scratch
from pyomo_ctg.types import Pair

_MOST_BLOCKS = 64  # of conditions that are kept; a state beyond the last takes the long way
_MOST_ENTRIES = 2e7  # of all the conditions; more take longer to sort than the law is worth
_ROUNDING = 1e-12  # relative
_LEAST_RADIUS = 1e-3  # of the set, in half widths of the region; a smaller one is never met
_BATCH, _MOST_BATCHES = 200, 20  # of the conditions that enter the search for its middle


class Law(NamedTuple):
    """The first four arrays have an entry for each piece."""

    gains: np.ndarray  # from [arguments, 1] to the unknowns
    centres: np.ndarray
    ends: np.ndarray  # the first of its blocks, and the one after its last
    radii: np.ndarray  # squared: the distance to the nearest condition that was left out
    checks: np.ndarray  # all pieces' blocks, as of cuts, that must not be above zero
    reach: np.ndarray  # the squared distance to each block


class _Piece(NamedTuple):
    gain: np.ndarray
    centre: np.ndarray
    radius: float
    checks: np.ndarray
    reach: np.ndarray


def no_law() -> Law:
    cube, line = np.zeros((0, 0, BLOCK)), np.zeros(0)
    return Law(cube, np.zeros((0, 0)), np.zeros((0, 2), np.int64), line, cube, line)


@compiled
def follow_law(law: Law, qp: CondensedQP, scratch: Scratch) -> bool:
    """Write the unknowns, if a piece of the law holds at the arguments in ``scratch.v``."""
    v, count = scratch.v, qp.unknowns
    for piece in range(len(law.gains)):
        if _is_inside(law, piece, v[count : len(v) - 1], scratch.law_checks):
            for i in range(count):
                total = 0.0
                for j in range(count, len(v)):
                    total += law.gains[piece, i, j - count] * v[j]
                v[i] = total
            return all_hold(qp.quadratics, v)
    return False


@compiled
def _is_inside(law: Law, piece: int, point: np.ndarray, lanes: np.ndarray) -> bool:
    distance = 0.0
    for j in range(len(point)):
        distance += (point[j] - law.centres[piece, j]) ** 2
    if not distance < law.radii[piece]:
        return False
    for block in range(law.ends[piece, 0], law.ends[piece, 1]):
        if distance < law.reach[block]:
            break
        if heights(law.checks, block, point, 0.0, lanes)[2]:
            return False
    return True


def find_law(qp: CondensedQP) -> Law:
    count, width = qp.unknowns, len(qp.cost)
    entries = width * len(qp.tables.weights) * qp.tables.cuts[:, 0].size
    lacks_floor = np.any(qp.tables.floors <= NO_FLOOR) or len(qp.networks.groups) + len(
        qp.risk.caps
    )
    if count == width - 1 or entries > _MOST_ENTRIES or lacks_floor:
        return no_law()
    required, costly = _rows(qp)
    candidates = [*_unconstrained(qp, required, costly), *_saturated(qp, required, costly)]
    if not (pieces := [piece for candidate in candidates if (piece := _piece(*candidate))]):
        return no_law()
    gains, centres, radii, checks, reach = zip(*pieces)
    ends = np.cumsum([0, *map(len, reach)])
    law = Law(
        gains=np.array(gains),
        centres=np.array(centres),
        ends=np.column_stack([ends[:-1], ends[1:]]),
        radii=np.array(radii),
        checks=np.vstack(checks),
        reach=np.hstack(reach),
    )
    return packed(law)


def _rows(qp: CondensedQP) -> Pair:
    """Over v: those that must not be above zero in any piece, and those that only add a cost."""
    rows, tables, is_hard = qp.rows.columns.T, qp.tables, qp.rows.groups == HARD
    hinges = qp.hinges.columns.T.copy()  # of each column, the copy that comes on first
    hinges[:, -1] += np.where(qp.hinges.weights > 0, qp.hinges.shifts, -np.inf).max(axis=0)
    costly = [rows[~is_hard], hinges]
    cuts = {root: cuts_under(tables, root) for root in set(tables.roots.tolist())}
    for root, to_point, floor in zip(tables.roots, tables.maps, tables.floors):
        costly.append(cuts[root][:, 1:] @ to_point)
        costly[-1][:, -1] += cuts[root][:, 0] - floor
    return np.vstack([rows[is_hard], qp.inner.columns.T]), np.vstack(costly)


def _unconstrained(qp: CondensedQP, required: np.ndarray, costly: np.ndarray) -> Iterator[Pair]:
    """The gain and its conditions. Along flat directions it stays at the kernel's start."""
    count = qp.unknowns
    hessian, slopes = qp.cost[:count, :count], qp.cost[:count, count:]
    gain = -np.linalg.solve(hessian + qp.flat, slopes)
    gain[:, -1] += qp.flat @ qp.start
    if np.abs(hessian @ gain + slopes).max(initial=0) <= _ROUNDING * (1 + np.abs(slopes).sum()):
        yield gain, np.vstack([required, costly])


def _saturated(qp: CondensedQP, required: np.ndarray, costly: np.ndarray) -> Iterator[Pair]:
    """The same for a single unknown that rests on its lower or its upper bound."""
    if qp.unknowns != 1:
        return
    hard = qp.rows.columns.T[qp.rows.groups == HARD]
    for outward in (-1.0, 1.0):
        bounds = hard[(outward * hard[:, 0] > 0) & ~hard[:, 1:-1].any(axis=1)]
        if len(bounds):
            gain = np.zeros((1, len(qp.cost) - 1))
            gain[0, -1] = outward * np.min(-bounds[:, -1] / np.abs(bounds[:, 0]))
            inward = costly[outward * costly[:, 0] > 0]
            yield gain, np.vstack([required, outward * qp.cost[:1], inward])


def _piece(gain: np.ndarray, conditions: np.ndarray) -> _Piece | None:
    """None if the conditions leave next to no room."""
    rows = np.roll(conditions[:, : len(gain)] @ gain + conditions[:, len(gain) :], 1, axis=1)
    lengths = np.linalg.norm(rows[:, 1:], axis=1)
    if np.any(rows[lengths == 0, 0] > _ROUNDING):
        return None
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    rows = rows[np.argsort(-rows[:, 0], kind="stable")]  # of parallel ones, the tightest first
    rows = rows[np.unique(parallel_groups(rows[:, 1:]), return_index=True)[1]]
    if (centre := _middle(rows)) is None:
        return None
    distances = -(rows[:, 0] + rows[:, 1:] @ centre)
    order = np.argsort(distances, kind="stable")
    kept = order[: _MOST_BLOCKS * BLOCK]
    blocks = rows[np.resize(kept, (-(-len(kept) // BLOCK), BLOCK))].transpose(0, 2, 1)
    reach = np.append(distances[order][::BLOCK], np.inf) ** 2
    return _Piece(gain, centre, reach[len(blocks)], blocks, reach[: len(blocks)])


def _middle(rows: np.ndarray) -> np.ndarray | None:
    """The centre of the largest ball that fits, within the region. None if there is no room."""
    size = rows.shape[1] - 1
    centre, radius, is_used = np.zeros(size), 1.0, np.zeros(len(rows), bool)
    for _ in range(_MOST_BATCHES):
        excess = rows[:, 0] + rows[:, 1:] @ centre
        if excess.max(initial=-np.inf) <= -radius / 2:
            return centre
        is_used[np.argsort(-excess)[:_BATCH]] = True
        own, cost = rows[is_used], np.append(np.zeros(size), -1.0)
        matrix = np.column_stack([own[:, 1:], np.ones(len(own))])
        found = linprog(cost, matrix, -own[:, 0], bounds=[(-1, 1)] * size + [(_LEAST_RADIUS, 1)])
        if not found.success:
            break
        centre, radius = found.x[:-1], found.x[-1]
    return None
