"""Fit a periodic autoregression to a history, and reduce what it leaves to branches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pyomo_ctg.multistage.disturbance import Autoregression
from pyomo_ctg.reading.measurements.reduction import branches_of
from pyomo_ctg.tolerances import SAME_VALUE, TINY

MOST_LAGS = 3  # that are tried; each is one more argument of the cost-to-go for each member
_WORTH_A_LAG = 0.03  # of the variance that is left, which a further lag must explain
_SIGNIFICANT = 0.01  # the chance that seasons in the spread are seen where there are none
_POOLED = 200  # rows behind the branches of one step, from as many neighbours as that takes
_LEAST_SPREAD = 0.05  # of the whole history's; a quieter step would magnify its noise
_RARE = 0.001  # of the history, which may lie outside the region on either side


@dataclass(frozen=True)
class Settings:
    period: int
    lags: int | None
    branches: int | None
    coverage: float | None


def fit(rows: np.ndarray, settings: Settings) -> Autoregression:
    """Each row's deviation from its step's mean, in its step's spread, follows the earlier ones."""
    period, size = settings.period, rows.shape[1]
    phases = np.arange(len(rows)) % period
    means = np.nanmean(_by_phase(rows, period), axis=0)
    deviations = rows - means[phases]
    deviations[np.abs(deviations) <= SAME_VALUE * np.abs(means[phases])] = 0.0
    spreads = _spreads(deviations, period)
    standard = deviations / _divisor(spreads)[phases]
    coefficients = _memory(standard, settings.lags)
    lags = len(coefficients)

    earlier = _divisor(spreads)[(np.arange(period)[:, None] - 1 - np.arange(lags)) % period]
    gains = coefficients * spreads[:, None, :, None] / earlier[:, :, None, :]
    shocks = deviations - np.einsum("tlij,tlj->ti", gains[phases], lagged(deviations, lags))
    values, weights = _branches(shocks, settings)
    lower, upper = np.nanquantile(rows, [_RARE, 1 - _RARE], axis=0)
    branches = [means[phase] + own for phase, own in enumerate(values)]
    every = np.vstack(branches)
    lower, upper = np.minimum(lower, every.min(axis=0)), np.maximum(upper, every.max(axis=0))
    return Autoregression(
        means, gains.reshape(period, lags, size, size), branches, weights, lower, upper
    )


def lagged(rows: np.ndarray, lags: int) -> np.ndarray:
    """By row, lag and member: the rows before. They are NaN before the first."""
    padded = np.vstack([np.full((lags, rows.shape[1]), np.nan), rows])
    return padded[lags - 1 + np.arange(len(rows))[:, None] - np.arange(lags)]


def _by_phase(rows: np.ndarray, period: int) -> np.ndarray:
    """By season, step and member."""
    padded = np.pad(rows, ((0, -len(rows) % period), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, period, rows.shape[1])


def _divisor(spreads: np.ndarray) -> np.ndarray:
    """A step that never deviates says nothing."""
    least = _LEAST_SPREAD * np.sqrt(np.mean(spreads**2, axis=0))
    return np.where(spreads > 0, np.maximum(spreads, least), np.inf)


def _spreads(deviations: np.ndarray, period: int) -> np.ndarray:
    """By step and member. They differ by step only if Levene's test says that they do."""
    table = _by_phase(deviations, period)
    own = np.sqrt(np.nansum(table**2, axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1))
    for member, columns in enumerate(table.transpose(2, 1, 0) if period > 1 else ()):
        groups = [column[np.isfinite(column)] for column in columns if np.isfinite(column).any()]
        if own[:, member].all() and not stats.levene(*groups).pvalue < _SIGNIFICANT:
            own[:, member] = np.sqrt(np.mean(own[:, member] ** 2))
    return own


def _memory(standard: np.ndarray, lags: int | None) -> np.ndarray:
    """By lag, member and earlier member. Without ``lags``, as many are taken as pay."""
    if lags is not None:
        return _regress(standard, lags, lags)[0]
    fits = [_regress(standard, count, MOST_LAGS) for count in range(MOST_LAGS + 1)]
    scores = [np.log(np.maximum(left, SAME_VALUE)) for _, left in fits]
    best = 0
    for count in range(1, MOST_LAGS + 1):
        if np.max(scores[best] - scores[count]) > _WORTH_A_LAG * (count - best):
            best = count
    return _regress(standard, best, best)[0]


def _regress(standard: np.ndarray, lags: int, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and each member's variance that is left, with Schwarz's penalty.

    A member follows the others' past only where that penalty allows. Only rows with ``skipped``
    known ones before them count, so that fits with different lags can be compared.
    """
    size, past = standard.shape[1], lagged(standard, skipped)
    is_known = np.isfinite(standard).all(axis=1) & np.isfinite(past).all(axis=(1, 2))
    now, count = standard[is_known], int(is_known.sum())
    past = past[is_known, :lags].reshape(count, lags * size)
    coefficients, left = np.zeros((size, lags * size)), np.full(size, np.inf)
    for member in range(size if count > 4 * skipped * size else 0):
        for columns in (np.arange(member, lags * size, size), np.arange(lags * size)):
            own = np.linalg.lstsq(past[:, columns], now[:, member])[0]
            variance = np.mean((now[:, member] - past[:, columns] @ own) ** 2)
            if (variance := variance * count ** (len(columns) / count)) < left[member]:
                coefficients[member], left[member] = 0.0, variance
                coefficients[member, columns] = own
    return coefficients.reshape(size, lags, size).transpose(1, 0, 2), np.minimum(left, 1 / TINY)


def _branches(shocks: np.ndarray, settings: Settings) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """With a mean of zero and each step's own spread. Neighbouring steps share their shape."""
    period, is_known = settings.period, np.isfinite(shocks).all(axis=1)
    spreads = _spreads(np.where(is_known[:, None], shocks, np.nan), period)
    phases = np.arange(len(shocks))[is_known] % period
    standard = shocks[is_known] / np.where(spreads > 0, spreads, np.inf)[phases]
    # A quantile far out in the tail needs all the rows that there are.
    reach = np.inf if settings.coverage else (_POOLED * period / len(phases) - 1) / 2
    found: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    values, weights = [], []
    for phase in range(period):
        is_near = np.abs((phases - phase + period // 2) % period - period // 2) <= max(reach, 0)
        is_alike = np.all((spreads > 0) >= (spreads[phase] > 0), axis=1)
        is_used = is_near & is_alike[phases]
        if (key := is_used.tobytes() + (spreads[phase] > 0).tobytes()) not in found:
            rows = standard[is_used] * (spreads[phase] > 0)
            rows = rows if len(rows) else np.zeros((1, shocks.shape[1]))
            found[key] = branches_of(rows - rows.mean(axis=0), settings.branches, settings.coverage)
        values.append(found[key][0] * spreads[phase])
        weights.append(found[key][1])
    return values, weights
