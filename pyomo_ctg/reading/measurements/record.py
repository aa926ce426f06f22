"""What was found in a history, with a check on rows that the fit has not seen."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.disturbance import Autoregression
from pyomo_ctg.programs.curvature import square_root
from pyomo_ctg.reading.measurements.fitting import Settings, fit, lagged
from pyomo_ctg.reading.measurements.reduction import directions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_SEASONS, _LEAST_ROWS, _ROWS_PER_MEMBER = 4, 20, 10
_BEYOND = 3  # rows that must lie beyond the quantile of a coverage
_HELD_BACK = 0.2  # of the rows, at the end
_PLOTTED = 200  # of those
_CHECKED_DIRECTIONS = 200


@dataclass(frozen=True)
class Check:
    """Each row that was held back, as the other rows predict it from the steps before."""

    rows: np.ndarray
    steps: np.ndarray
    means: np.ndarray
    predicted: np.ndarray
    lowest: np.ndarray  # of the branches
    highest: np.ndarray
    broken: np.ndarray  # by direction: the share of the rows beyond every branch


@dataclass(frozen=True, eq=False)
class FittedHistory:
    """A history that is too short for its ``settings`` raises ModelError."""

    rows: np.ndarray
    names: Sequence[str]
    settings: Settings

    def __post_init__(self) -> None:
        period, coverage, size = self.settings.period, self.settings.coverage, self.rows.shape[1]
        lags, is_whole = self.settings.lags or 0, np.isfinite(self.rows).all(axis=1)
        is_whole &= np.isfinite(lagged(self.rows, lags)).all(axis=(1, 2)) | (
            np.arange(len(is_whole)) < lags
        )
        needs = {
            f"{size} member{'s' * (size > 1)}": _LEAST_ROWS
            + _ROWS_PER_MEMBER * size * max(lags, 1),
            f"{_LEAST_SEASONS} periods of {period}": _LEAST_SEASONS * period,
            f"a coverage of {coverage}": math.ceil(round(_BEYOND / (1 - (coverage or 0)), 6)),
        }
        reason, needed = max(needs.items(), key=lambda pair: pair[1])
        if is_whole.sum() < needed:
            raise ModelError(
                f"The history has {is_whole.sum()} rows without a gap, but needs at least {needed} "
                f"for {reason}. Give more rows, or list the branches in Uncertainty itself."
            )
        seen = np.bincount(np.flatnonzero(is_whole) % period, minlength=period)
        if seen.min() < 2:
            raise ModelError(
                f"Step {seen.argmin()} of the period has {seen.min()} rows without a gap, but "
                "needs at least 2. Fill those gaps, or give more rows."
            )

    @functools.cached_property
    def process(self) -> Autoregression:
        return fit(self.rows, self.settings)

    @functools.cached_property
    def forgetful(self) -> Autoregression:
        """Its branches hold all of the variance."""
        return fit(self.rows, dataclasses.replace(self.settings, lags=0))

    @functools.cached_property
    def check(self) -> Check | None:
        """None if the earlier rows alone leave a step of the period unseen."""
        lags, period = self.process.lags, self.settings.period
        cut = int((1 - _HELD_BACK) * len(self.rows))
        is_whole = np.isfinite(self.rows).all(axis=1)
        past = lagged(self.rows, lags)
        steps = np.flatnonzero(is_whole & np.isfinite(past).all(axis=(1, 2)))
        if np.bincount(steps[steps < cut] % period, minlength=period).min() < 1 or steps[-1] < cut:
            return None
        process = fit(self.rows[:cut], dataclasses.replace(self.settings, lags=lags))
        steps = steps[steps >= cut]
        rows, means = self.rows[steps], process.means[steps % period]
        memory = np.array([process.remembered(step, past[step]) for step in steps.tolist()])
        inverse = np.linalg.pinv(square_root(np.atleast_2d(np.cov((rows - means - memory).T))))
        normals = np.zeros((0, len(inverse)))
        if inverse.shape[1]:
            own = directions(inverse.shape[1])
            normals = own[:: 1 + len(own) // _CHECKED_DIRECTIONS] @ inverse.T

        def furthest(along: np.ndarray) -> np.ndarray:
            return np.array([np.max(own @ along.T, axis=0) for own in process.branches])[
                steps % period
            ]

        axes = np.eye(rows.shape[1])
        lowest, highest = memory - furthest(-axes), memory + furthest(axes)
        broken = np.mean((rows - memory) @ normals.T > furthest(normals) + 1e-9, axis=0)
        return Check(rows, steps, means, means + memory, lowest, highest, broken)

    def summary(self) -> dict[str, str]:
        process, gaps = self.process, int(np.isnan(self.rows).any(axis=1).sum())
        counts = sorted({len(own) for own in process.branches})
        spans = np.column_stack([process.means.min(axis=0), process.means.max(axis=0)])
        lines = {
            "history": f"{len(self.rows)} rows of {', '.join(self.names)}"
            + f", {gaps} with a gap" * bool(gaps),
            "mean": ", ".join(
                f"{low:.4g}" + f" to {high:.4g}" * (process.period > 1) for low, high in spans
            )
            + f" over a period of {process.period}" * (process.period > 1),
            "memory": self._memory(),
            "branches": " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
            + " at each step"
            + f", for a coverage of {self.settings.coverage}" * bool(self.settings.coverage),
        }
        if (check := self.check) is not None:
            errors = (
                np.sqrt(np.mean((check.rows - own) ** 2, axis=0))
                for own in (check.predicted, check.means)
            )
            ours, alone = (", ".join(f"{error:.3g}" for error in own) for own in errors)
            lines["held back"] = f"the last {len(check.rows)} rows, from a fit to the others"
            lines["  error"] = f"{ours} a step ahead" + f"; {alone} by the mean alone" * bool(
                process.lags
            )
            if len(check.broken):
                least, most = f"{check.broken.min():.1%}", f"{check.broken.max():.1%}"
                lines["  limits"] = "one that every branch keeps is broken in " + (
                    f"{most} of them"
                    if least == most
                    else f"{least} to {most} of them, by its direction"
                )
        return lines

    def _memory(self) -> str:
        if not (lags := self.process.lags):
            return "none"
        kept = np.median(np.einsum("tlii->ti", self.process.gains), axis=0)
        shares = ", ".join(f"{share:.2f}" for share in kept)
        return f"{lags} step{'s' * (lags > 1)}; the next keeps {shares} of a deviation"

    def figure(self) -> Figure:
        """A row for each member: its season, its branches, and the rows that were held back."""
        import matplotlib.pyplot as plt

        process, size = self.process, self.rows.shape[1]
        figure, grid = plt.subplots(
            size, 3, figsize=(13, 3 * size), squeeze=False, layout="constrained"
        )
        phases, past = np.arange(len(self.rows)) % process.period, lagged(self.rows, process.lags)
        memory = np.array([process.remembered(step, own) for step, own in enumerate(past)])
        shocks = self.rows - process.means[phases] - memory
        offsets = np.vstack([own - mean for own, mean in zip(process.branches, process.means)])
        for member, (season, spread, ahead) in enumerate(grid):
            steps = phases if process.period > 1 else np.arange(len(phases))
            season.plot(
                steps, self.rows[:, member], ".", color="0.7", markersize=2, label="history"
            )
            order = np.unique(steps)
            season.plot(order, process.means[order % process.period, member], label="mean")
            season.set(xlabel="step", ylabel=self.names[member], title="History and mean")
            own = shocks[np.isfinite(shocks[:, member]), member]
            edges = spread.hist(
                own, 40, weights=np.full(len(own), 1 / len(own)), color="0.7", label="history"
            )[1]
            chances = np.concatenate(process.weights) / process.period
            spread.hist(
                offsets[:, member], edges, weights=chances, histtype="step", label="branches"
            )
            spread.set(xlabel="what mean and memory leave", yscale="log", title="Branches")
            if (check := self.check) is not None:
                shown = check.steps[:_PLOTTED]
                band = (side[:_PLOTTED, member] for side in (check.lowest, check.highest))
                ahead.fill_between(shown, *band, alpha=0.3, label="branches, a step ahead")
                ahead.plot(
                    shown, check.rows[:_PLOTTED, member], color="0.2", linewidth=1, label="history"
                )
                ahead.set(xlabel="row", title="Rows that were held back")
        for axes in grid[0][: 2 + (self.check is not None)]:
            axes.legend()
        return figure
