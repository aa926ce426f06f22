"""The loops along vectors that take most of a step's time. The C export has its own of each."""

from __future__ import annotations

import numpy as np

from pyomo_ctg.solvers.compiled.jit import vectorised, whole

SPAN = 24  # entries that one mask covers: whole SIMD vectors, whose bits fit an int of C


@vectorised
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Over the length of ``a``."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vectorised
def add_scaled(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """Over the length of ``target``."""
    for i in range(len(target)):
        target[i] += source[i] * factor


@vectorised
def add_three(
    target: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, x: float, y: float, z: float
) -> None:
    """Over the length of ``target``."""
    for i in range(len(target)):
        target[i] += a[i] * x + b[i] * y + c[i] * z


@vectorised
def entries_above(a: np.ndarray, level: float) -> int:
    """A bit mask of those among the first SPAN entries that are above ``level``, or NaN."""
    mask = 0
    for i in range(min(len(a), SPAN)):
        mask |= whole(not a[i] <= level) << i
    return mask


@vectorised
def entries_unequal(a: np.ndarray, b: np.ndarray) -> int:
    """A bit mask of those among the first SPAN entries of ``a`` that differ in ``b``."""
    mask = 0
    for i in range(min(len(a), SPAN)):
        mask |= whole(a[i] != b[i]) << i
    return mask
