"""A progress bar for people, which stays out of logs."""

from __future__ import annotations

import io
import logging
import sys
from typing import TextIO

from tqdm import tqdm

from pyomo_ctg.learning.history import History
from pyomo_ctg.solvers.compiled.jit import COMPILATION_LOG


class Progress:
    """Counts the labels of one phase after another, and holds the ``history`` of their rounds."""

    def __init__(self, is_wanted: bool) -> None:
        self.history = History()
        is_shown = is_wanted and _is_watched(sys.stderr)
        stream = sys.stderr if is_shown else io.StringIO()
        self._bar = tqdm(
            desc="Setting up", unit=" labels", disable=not is_shown, leave=False, file=stream
        )
        logging.getLogger(COMPILATION_LOG).addFilter(self._take_notice)

    def _take_notice(self, _: logging.LogRecord) -> bool:
        """Learning pays for the compilation, so that no controller waits for it later."""
        self._bar.set_postfix_str("compiling the step, once for this installation")
        return False

    def begin(self, phase: str, labels: int | None) -> None:
        self._bar.set_postfix_str("", refresh=False)
        self._bar.total = labels
        self._bar.reset()
        self.show(phase)

    def show(self, phase: str) -> None:
        self._bar.set_description(phase)

    def count(self, labels: int) -> None:
        self._bar.update(labels)

    def close(self) -> None:
        logging.getLogger(COMPILATION_LOG).removeFilter(self._take_notice)
        self._bar.close()


def _is_watched(stream: TextIO) -> bool:
    """Whether a stream is a terminal or a notebook. Under pythonw or a service there is none."""
    try:
        return type(stream).__module__.startswith("ipykernel") or stream.isatty()
    except (AttributeError, ValueError, OSError):
        return False
