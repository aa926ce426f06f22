"""Arrange cuts as a tree with a cheap ceiling over each branch, so that a scan skips most."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.layout import BLOCK, Tables
from pyomo_ctg.types import Pair

_NOWHERE = -1e300  # the ceiling of a column that holds nothing
_FLAT = 1e-7  # relative: slopes that spread less along a direction give no tilt there
_LEAST_BEND = 1e-200  # so that it can be divided by
_ROUNDING = 1e-14  # added to each ceiling, so that none falls below its cuts


class CutTree:
    """Tables of cuts over ``size`` variables. A cut is a row: its intercept, then its slopes.

    A reference of zero or more is a block of ``cuts``. A negative one, ``~node``, is a node with a
    row of ``children`` and a block of ``envelopes``. Its children are all blocks or all nodes.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._cuts: list[np.ndarray] = []
        self._envelopes: list[np.ndarray] = []
        self._children: list[list[int]] = []
        self._known: dict[bytes, tuple[int, np.ndarray]] = {}

    def add(self, cuts: np.ndarray) -> tuple[int, np.ndarray]:
        """The root of a table, and the rotation to apply to its point. A copy is kept once."""
        if (key := cuts.tobytes()) not in self._known:
            # Boxes around the slopes are much tighter along their principal axes.
            slopes = cuts[:, 1:]
            spread = slopes - slopes.mean(axis=0)
            rotation = np.linalg.eigh(spread.T @ spread)[1].T
            room = BLOCK
            while room < len(cuts):
                room *= BLOCK
            root = self._grow(np.column_stack([cuts[:, 0], slopes @ rotation.T]), room)
            self._known[key] = root, rotation
        return self._known[key]

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "cuts": np.reshape(self._cuts, (-1, 1 + self.size, BLOCK)),
            "envelopes": np.reshape(self._envelopes, (-1, 1 + 4 * self.size, BLOCK)),
            "children": np.array(self._children, dtype=int).reshape(-1, BLOCK),
        }

    def _grow(self, cuts: np.ndarray, room: int) -> int:
        """A branch that is deep enough for ``room`` cuts."""
        if room == BLOCK:
            self._cuts.append(cuts[np.arange(BLOCK) % len(cuts)].T)
            return len(self._cuts) - 1
        most = room // BLOCK
        parts = _split(cuts, most)
        envelopes = np.zeros((1 + 4 * self.size, BLOCK))
        envelopes[0] = _NOWHERE
        envelopes[:, : len(parts)] = _envelopes(
            np.array([p[np.arange(most) % len(p)] for p in parts])
        )
        children = [self._grow(part, most) for part in parts]
        self._envelopes.append(envelopes)
        self._children.append(children + children[:1] * (BLOCK - len(parts)))
        return ~(len(self._children) - 1)


def within_span(cuts: np.ndarray) -> Pair:
    """A few cuts over only the directions in which they slope, and those directions as rows."""
    is_sloped = cuts[:, 1:].any(axis=1)
    if is_sloped.sum() >= cuts.shape[1] - 1:
        return cuts, np.eye(cuts.shape[1] - 1)
    basis = np.linalg.qr(cuts[is_sloped, 1:].T)[0].T
    return np.column_stack([cuts[:, 0], cuts[:, 1:] @ basis.T]), basis


def _split(cuts: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve along the widest slope until no part has more than ``most`` cuts."""
    if len(cuts) <= most:
        return [cuts]
    cuts = cuts[np.argsort(cuts[:, 1 + np.ptp(cuts[:, 1:], axis=0).argmax()], kind="stable")]
    half = most * -(-len(cuts) // (2 * most))
    return _split(cuts[:half], most) + _split(cuts[half:], most)


def _envelopes(parts: np.ndarray) -> np.ndarray:
    """A column per part: its height, then four numbers for each variable.

    Write a cut's slopes as ``middle + radius * u``, with u in the unit box. The intercepts of
    tangents are concave in their slopes, so a close bound on them is
    ``height + sum(tilt * u - bend * u**2 / 2)``. No cut at y is then above the largest value of
    that plus ``slopes @ y``. Each u reaches it at ``(radius * y + tilt) / bend``, clipped.
    """
    intercepts, slopes = parts[..., :1], parts[..., 1:]
    count, size = slopes.shape[1:]
    low, high = slopes.min(axis=1, keepdims=True), slopes.max(axis=1, keepdims=True)
    middle, radius = (high + low) / 2, (high - low) / 2
    u = np.clip((slopes - middle) / np.maximum(radius, _LEAST_BEND), -1, 1)

    def fitted(features: np.ndarray, values: np.ndarray) -> np.ndarray:
        features, values = (a - a.mean(axis=1, keepdims=True) for a in (features, values))
        return (np.linalg.pinv(features, rcond=_FLAT) @ values).transpose(0, 2, 1)

    bend = np.zeros_like(radius)
    if count > 2 * size + 1:  # fewer cuts say nothing of it
        bend = fitted(np.dstack([u, -(u**2) / 2]), intercepts)[..., size:].clip(min=0)
    tilt = fitted(u, intercepts + np.sum(bend * u**2 / 2, axis=2, keepdims=True))
    bend = np.maximum(bend, _ROUNDING * (radius + np.abs(tilt)) + _LEAST_BEND)
    heights = intercepts[..., 0] - np.sum(tilt * u - bend * u**2 / 2, axis=2)
    heights += _ROUNDING * (np.abs(parts).sum(axis=2) + np.sum(np.abs(tilt) + bend, axis=2))
    rest = np.stack([middle, radius / bend, tilt / bend, bend], axis=-1)
    return np.column_stack([heights.max(axis=1), rest.reshape(len(parts), -1)]).T


def cuts_under(tables: Tables, reference: int) -> np.ndarray:
    """As rows. Some stand twice."""
    if reference >= 0:
        return tables.cuts[reference].T
    children = tables.children[~reference][tables.envelopes[~reference, 0] > _NOWHERE]
    return np.vstack([cuts_under(tables, child) for child in children])
