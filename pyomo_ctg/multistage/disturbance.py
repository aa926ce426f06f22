"""Uncertain data that has seasons or a memory, or that is known before the move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_ctg.multistage.stage import Symbol


@dataclass(frozen=True, eq=False)
class Autoregression:
    """Each array has an entry for each step of the season.

    A value is the branch's, plus ``gains[step, j]`` times how far the value of ``j + 1`` steps
    before was from its mean.
    """

    means: np.ndarray  # step, member
    gains: np.ndarray  # step, lag, member, earlier member
    branches: Sequence[np.ndarray]  # branch, member
    weights: Sequence[np.ndarray]
    lower: np.ndarray  # of nearly all the history
    upper: np.ndarray

    @property
    def period(self) -> int:
        return len(self.means)

    @property
    def lags(self) -> int:
        return self.gains.shape[1]

    def usual_past(self, step: int) -> np.ndarray:
        """By lag and member."""
        return self.means[(step - 1 - np.arange(self.lags)) % self.period]

    def remembered(self, step: int, past: np.ndarray) -> np.ndarray:
        """What the ``past`` adds to every branch. Its last two axes are the lag and the member."""
        gains = self.gains[step % self.period]
        return np.einsum("lij,...lj->...i", gains, past - self.usual_past(step))

    def of_members(self, order: Sequence[int]) -> Autoregression:
        order = list(order)
        return Autoregression(
            self.means[:, order],
            self.gains[:, :, order][..., order],
            [own[:, order] for own in self.branches],
            self.weights,
            self.lower[order],
            self.upper[order],
        )


@dataclass(frozen=True, eq=False)
class Disturbance:
    """What a controller is told of the uncertain data. Each list goes by member, within a lag."""

    series: tuple[str, ...] = ()
    measured: Sequence[Symbol] = ()  # the parameters for this step's values
    process: Autoregression | None = None
    past: Sequence[Sequence[Symbol]] = ((),)  # by step: what enters it of the earlier values
    values: Mapping[Symbol, Symbol] = field(default_factory=dict)  # the variable of each outcome

    @property
    def told_past(self) -> Sequence[Symbol]:
        """With this step's value at hand, the oldest one has nothing more to tell."""
        return self.past[0][: max(len(self.past[0]) - len(self.measured), 0)]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(symbol.name for symbol in (*self.measured, *self.told_past))

    @property
    def lags(self) -> int:
        return 0 if self.process is None else self.process.lags

    def usual_past(self, step: int) -> np.ndarray:
        no_past = np.zeros((0, len(self.series)))
        return no_past if self.process is None else self.process.usual_past(step)

    def outcome(self, step: int, branch: np.ndarray, past: np.ndarray) -> np.ndarray:
        """The value that a branch's row stands for, after this ``past``."""
        return branch if self.process is None else branch + self.process.remembered(step, past)

    @staticmethod
    def after(value: np.ndarray, earlier: np.ndarray, count: int) -> np.ndarray:
        """The ``count`` latest values, by lag and member, once this one is known too."""
        return np.concatenate([value[..., None, :], earlier], axis=-2)[..., :count, :]
