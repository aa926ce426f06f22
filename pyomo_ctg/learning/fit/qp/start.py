"""The QP before any training: the limits of the nominal tail that come near to binding."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.learning.fit.qp.inner import duals_at, parts_of
from pyomo_ctg.learning.fit.qp.nominal import NominalTail
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_STIFF = 30.0  # a hinge of this weight gives way by a thousandth of the gradient on it
_SOFT = 1.5
_MARGIN = 0.3  # of a limit's usual distance: the soft row stands for the spread of the branches
_MOST_LIMITS = 1000  # the work of a training step grows with their square
_MOST_COUPLED = 800  # rows; a larger QP is cut where its rows are weakly coupled
_WEAK = 5e-3  # the share of a row's squared length that such a cut may take


def untrained(
    tail: NominalTail, points: np.ndarray, *, is_branched: bool, keeps_all: bool
) -> tuple[QP, QP]:
    """Stiff rows at the limits, then soft ones inside them; and the stiff ones alone.

    Unless it ``keeps_all``, limits that come near to binding at none of the points are left out.
    """
    lengths = np.linalg.norm(tail.coupling, axis=1)
    # A limit that no decision can relieve is left to the feasibility surrogate.
    is_free = lengths > SOLVER_ACCURACY * lengths.max(initial=0)
    limits, coupling, lengths = tail.limits[is_free], tail.coupling[is_free], lengths[is_free, None]
    values = points @ limits[:, :-1].T + limits[:, -1]
    stiffness = _STIFF * np.sqrt(max(values.max(initial=0), 1.0)) / lengths
    duals = duals_at(stiffness * coupling, stiffness.T * values)
    room = duals @ (stiffness * coupling) @ coupling.T - values
    margins = _MARGIN * np.maximum(np.median(room, axis=0), room.std(axis=0) / 2)

    counts = np.sum(room < margins, axis=0) + 2 * np.sum(duals > 0, axis=0)
    near = np.sort(
        np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LIMITS)]
    )
    stiff = np.hstack([coupling, limits])
    soft = np.column_stack([stiff[:, :-1], stiff[:, -1] + margins])
    stiff = (stiffness * stiff)[slice(None) if keeps_all else near]
    rows = np.vstack([stiff, (_SOFT * soft / lengths)[near if is_branched else []]])
    inner = coupling.shape[1]
    if not len(rows):
        nothing = QP(np.zeros((1, points.shape[1])), np.ones((1, 1)), [-1.0])
        return nothing, nothing
    is_cut = is_branched and len(rows) > _MOST_COUPLED
    coupling = without_weak_links(rows[:, :inner]) if is_cut else rows[:, :inner]
    # Only training makes up for a cut, so the stiff rows by themselves stay whole.
    whole = QP(stiff[:, inner:-1], stiff[:, :inner], stiff[:, -1])
    return QP(rows[:, inner:-1], coupling, rows[:, -1]), whole


def without_weak_links(coupling: np.ndarray) -> np.ndarray:
    """Zero between the parts of a plant that hardly act on each other, and the same within them.

    Each part is then solved by itself, in training and in the step. All still read every state.
    """
    order = np.argsort(coupling**2, axis=1)
    so_far = np.cumsum(np.take_along_axis(coupling**2, order, axis=1), axis=1)
    is_strong, kept = np.zeros(coupling.shape, bool), np.zeros_like(coupling)
    np.put_along_axis(is_strong, order, so_far > _WEAK * so_far[:, -1:], axis=1)
    for part in parts_of(is_strong, least=1):
        kept[np.ix_(*part)] = part.of(coupling)
    return kept
