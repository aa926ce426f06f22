"""The rounds of one call of learn, which are logged as they happen."""

from __future__ import annotations

import dataclasses
import logging
import math
import time

from pyomo_ctg.surrogates.record import Round

_LOG = logging.getLogger("pyomo_ctg.learning")


class History:
    def __init__(self) -> None:
        self.rounds: list[Round] = []
        self.recursion_labels = 0  # which came before those that a fit counts
        self._began = time.perf_counter()

    def record(
        self, surrogate: str, labels: int, error: float = math.inf, gap: float = math.inf
    ) -> None:
        """Infinity stands for a figure that was not measured."""
        error_, gap_ = (float(x) if math.isfinite(x) else None for x in (error, gap))
        labels, seconds = int(self.recursion_labels + labels), time.perf_counter() - self._began
        self.rounds.append(Round(surrogate, labels, error_, gap_, seconds=seconds))
        _LOG.info("%s", self.rounds[-1])

    def switch(self, change: str, reason: str) -> None:
        """Note what changes after the last round."""
        last = self.rounds[-1] if self.rounds[-1].switch else self.rounds.pop()
        self.rounds.append(dataclasses.replace(last, switch=change, reason=reason))
        _LOG.info("%s, since %s", change, reason)
