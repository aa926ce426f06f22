"""What the compiled solvers share: their tie to the machine code."""

from __future__ import annotations

import dataclasses
import os
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, NamedTuple, cast

import numpy as np

from pyomo_ctg.errors import SolveError
from pyomo_ctg.solvers.base import ParametricSolver, Solution
from pyomo_ctg.solvers.compiled import jit, kernel
from pyomo_ctg.solvers.compiled.layout import Ranges
from pyomo_ctg.solvers.compiled.status import OUTSIDE_REGION, UnconfirmedError
from pyomo_ctg.solvers.parametric import Parametric, Use

HANDED_OVER = "optimal: general solver"
_LEAST_SHARE = 2000  # of work; less is not worth a thread
_LONGEST_RUN = 120_000  # of work, so that an interrupt is soon seen
_RUNS_PER_THREAD = 8  # so that the threads end together


class Machine(NamedTuple):
    """A compiled step as plain data, from which it can be written in another language.

    A path such as "qp.rows.columns" names a record, or a field at any depth.
    """

    step: Callable[..., int]
    records: dict[str, tuple]  # those that it unpins, in their order
    written: set[str]  # the paths that it writes to
    preset: dict[str, np.ndarray]  # what one of those must start with
    arguments: int
    moves: int
    counter: str | None = None  # the path of the array that counts its iterations
    elastic: frozenset[str] = frozenset()  # the paths whose arrays may be padded with zeros


class Bound(NamedTuple):
    """The machine code behind ``solve``, and its records."""

    step: Callable[[np.ndarray, np.ndarray], int]
    report: Callable[[np.ndarray], object]
    records: dict[str, tuple]
    iterations: np.ndarray


def ranges_of(problem: Parametric, arguments: int) -> Ranges:
    anywhere = np.full(arguments, -np.inf), np.full(arguments, np.inf)
    return Ranges(*(problem.region or anywhere), *problem.move_limits)


class KernelSolver(ParametricSolver):
    """``step(x, move)`` writes the move and returns one of ``status``; ``solve`` gives all.

    ``step`` holds the interpreter's lock throughout, so any thread may call it. ``solve`` has a
    workspace of its own, and is for one thread at a time. Unpickled where Numba does not work, the
    solver has no ``step``, and hands every solve over.
    """

    uses, work = frozenset({Use.STEP, Use.ROLLOUT}), 30
    entry: ClassVar[Callable[..., int]]
    counter: ClassVar[str]  # as for a Machine
    _arguments: int
    _moves: int

    @property
    @abstractmethod
    def _general(self) -> ParametricSolver:
        """The solver that takes over."""

    @abstractmethod
    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        """What ``entry`` unpins, with a new workspace. The last three are those of ``report``."""

    @abstractmethod
    def _read(self, own: Bound) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, the outputs and the gradient of the optimum that the step has just found."""

    def _bind(self) -> None:
        entry, records = type(self).entry, self._records(is_reported=True)
        own = tuple(records.values())
        step, report = jit.bind_step(entry, own), self._bind_report(own)
        self.step, self._own = jit.bind_step(entry, tuple(self._records().values())), None
        if step and report:
            record, field = self.counter.split(".")
            self._own = Bound(step, report, records, getattr(records[record], field))

    def _bind_report(self, records: tuple) -> Callable[[np.ndarray], object] | None:
        return jit.bind_report(kernel.report, records[-3:])

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in ("step", "_own")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._bind()

    def solve(self, arguments: np.ndarray) -> Solution:
        arguments = np.array(arguments, dtype=float).reshape(self._arguments)
        if self._own is None:
            return dataclasses.replace(self._general.solve(arguments), status=HANDED_OVER)
        status = self._own.step(arguments, np.empty(self._moves))
        iterations = int(self._own.iterations[0])
        if status > OUTSIDE_REGION:
            return self._hand_over(arguments, UnconfirmedError(status, iterations))
        return Solution(*self._read(self._own), iterations=iterations)

    def _hand_over(self, arguments: np.ndarray, failure: UnconfirmedError) -> Solution:
        try:
            found = self._general.solve(arguments)
        except SolveError as error:
            error.args = (f"{error} {failure}",)  # a new error would lose its feasibility cut
            raise error from failure
        return dataclasses.replace(
            found, status=HANDED_OVER, cause=failure.cause.name, iterations=failure.iterations
        )

    def step_many(self, arguments: np.ndarray, moves: np.ndarray) -> np.ndarray | None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        least, most = (max(own // self.work, 1) for own in (_LEAST_SHARE, _LONGEST_RUN))
        threads = max(min(cores or 1, len(arguments) // least), 1)
        entry = type(self).entry
        loops = [jit.bind_batch(entry, tuple(self._records().values())) for _ in range(threads)]
        if not all(loops):
            return None
        size = max(min(len(arguments) // (_RUNS_PER_THREAD * threads), most), least)
        runs = [slice(first, first + size) for first in range(0, len(arguments), size)]
        statuses = np.empty(len(arguments), np.int64)

        def work(loop: Callable[..., None]) -> None:
            while True:
                try:
                    run = runs.pop()
                except IndexError:
                    return
                loop(arguments[run], moves[run], statuses[run])

        with ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(work, cast(list, loops)))
            finally:
                runs.clear()
        return statuses
