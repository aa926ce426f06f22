"""Arrange cuts in blocks, each under one cheap ceiling, so that a scan can skip most of them."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.control.compiled.layout import BLOCK


def arrange(cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``cuts`` has slopes, then an intercept, in each row. Return them in blocks, and envelopes.

    For any anchor a, a block's cuts at y are at most their largest value at a, plus the largest
    that a slope in their bounding box can add along y - a. The bound is tightest where the cuts
    are all about equal, which is where their intercepts fall with their slopes.
    """
    blocks = cuts[np.array(_split(np.arange(len(cuts)), cuts[:, :-1]))]
    slopes, intercepts = blocks[..., :-1], blocks[..., -1:]
    spread = slopes - slopes.mean(axis=1, keepdims=True)
    drop = intercepts - intercepts.mean(axis=1, keepdims=True)
    anchors = -np.linalg.pinv(spread, rcond=1e-7) @ drop
    rises = np.abs(slopes) @ np.abs(anchors) + np.abs(intercepts)
    heights = (slopes @ anchors + intercepts + 1e-14 * rises).max(axis=1)
    low, high = slopes.min(axis=1), slopes.max(axis=1)
    envelopes = np.hstack([anchors[..., 0], (high + low) / 2, (high - low) / 2, heights])
    return blocks.reshape(-1, cuts.shape[1]), envelopes.T


def _split(members: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
    """Halve along the widest slope until each part is one block. A short one repeats cuts."""
    if len(members) <= BLOCK:
        return [np.resize(members, BLOCK)]
    own = slopes[members]
    members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    half = BLOCK * -(-len(members) // (2 * BLOCK))
    return _split(members[:half], slopes) + _split(members[half:], slopes)
