"""What the convex and the nonlinear compiled solver share: their tie to the machine code."""

from __future__ import annotations

import os
from abc import abstractmethod
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, TypeVar

import numpy as np
from numba.core.dispatcher import Dispatcher

from pyomo_ctg.solvers.base import ParametricSolver
from pyomo_ctg.solvers.compiled import kernel
from pyomo_ctg.solvers.compiled.layout import HAS_JIT, packed
from pyomo_ctg.solvers.compiled.pinning import machine_code, over_rows
from pyomo_ctg.solvers.parametric import Use

HANDED_OVER = "optimal: general solver"
_Arrays = TypeVar("_Arrays", bound=tuple)
_LEAST_SHARE = 64  # states; fewer are not worth a thread


class KernelSolver(ParametricSolver):
    """``step(x, move)`` writes the move and returns a status of ``kernel``; ``solve`` gives all.

    ``step`` holds the interpreter's lock throughout, so any thread may call it. ``solve`` has a
    workspace of its own, and is for one thread at a time. Unpickled where Numba's compiler is
    off, it has no ``step``, and hands every solve over.
    """

    uses, work = frozenset({Use.STEP, Use.ROLLOUT}), 30
    entry: ClassVar[Dispatcher]

    @abstractmethod
    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        """What ``entry`` unpins, with a new workspace. The last three are those of ``report``."""

    def _bind(self) -> None:
        if not HAS_JIT:
            return
        self._own = self._records(is_reported=True)
        shared, own = tuple(self._records().values()), tuple(self._own.values())
        self.step, self._step = (machine_code(type(self).entry, s, 2) for s in (shared, own))
        self._report = machine_code(kernel.report, own[-3:], 1)

    def _is_solved(self, arguments: np.ndarray, move: np.ndarray) -> bool:
        """Whether the step finds the optimum, which ``_report`` can then read."""
        return HAS_JIT and self._step(arguments, move) <= kernel.OUTSIDE_REGION

    def __getstate__(self) -> dict[str, object]:
        return {
            k: v for k, v in vars(self).items() if k not in ("step", "_step", "_report", "_own")
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._bind()

    def step_many(self, arguments: np.ndarray, moves: np.ndarray) -> np.ndarray | None:
        if not HAS_JIT:
            return None
        statuses = np.empty(len(arguments), np.int64)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max(min(cores or 1, len(arguments) // _LEAST_SHARE), 1)
        loops = [
            over_rows(type(self).entry, tuple(self._records().values())) for _ in range(threads)
        ]
        # Many short runs, so that the threads end together and an interrupt is soon seen.
        size = max(min(len(arguments) // (8 * threads), 4096), _LEAST_SHARE)
        parts = [slice(first, first + size) for first in range(0, len(arguments), size)]

        def work(thread: int) -> None:
            while True:
                try:
                    part = parts.pop()
                except IndexError:
                    return
                loops[thread](arguments[part], moves[part], statuses[part])

        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, range(threads)))
            finally:
                parts.clear()
        return statuses


def writable(arrays: _Arrays) -> _Arrays:
    """A copy of a named tuple of arrays. Dask and joblib hand over ones that are read-only."""
    return type(arrays)(*map(packed, arrays))
