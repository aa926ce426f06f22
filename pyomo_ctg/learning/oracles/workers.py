"""Solve at many points: here, in local processes, on any executor, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import io
import pickle
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from pyomo_ctg.errors import ModelError, SolveError, import_extra, whole_number
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.learning import clock
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.queries import Answers, Queries, answer
from pyomo_ctg.solvers.base import ParametricSolver

if TYPE_CHECKING:
    import distributed

_WORTH_A_PROCESS = 2.0  # seconds of work; starting processes takes about as long
_WORTH_SENDING = 0.5  # seconds of work on one stage, whose solver each worker must set up anew
_CHUNK = 150_000  # in units of ParametricSolver.work: roughly a quarter of a second
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# loky would take the solvers that a worker keeps for a leak, restart it and warn.
_NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_MOST_PROCESSES = 1024
_LEAST_CHUNKS = 8  # so that no worker is left alone with the last long one
_KEPT_SOLVERS = 4  # the tail and the full tree, each for its cost and its violation
_opened = threading.local()

Where: TypeAlias = "int | Executor | distributed.Client | str | None"
_Chunks: TypeAlias = dict[int, np.ndarray]  # each is taken out once it is solved
_Results: TypeAlias = Iterator[tuple[np.ndarray, Answers]]
_Result = TypeVar("_Result")
_IDLE = 60  # seconds


def _ignore(count: int) -> None:
    pass


class Workers:
    """``where`` is None (all cores), a count, an executor, a Dask client or its address."""

    def __init__(
        self,
        where: Where = None,
        checkpoint: Checkpoint | None = None,
        on_progress: Callable[[int], object] = _ignore,
    ) -> None:
        self.checkpoint, self._on_progress = checkpoint, on_progress
        self._cleanup = contextlib.ExitStack()
        # Weakly, since SDDP makes a new solver for each stage in each pass.
        self._parcels = WeakKeyDictionary[object, tuple[str, bytes]]()
        self._here = WeakKeyDictionary[object, ParametricSolver]()
        self._is_automatic = where is None
        self._patience = _WORTH_A_PROCESS if where is None else 0.0
        self._given: Executor | None = None
        self._pool: Executor | None = None
        self._processes = 0
        if isinstance(where, str):
            dask = import_extra("distributed", "dask", "Labelling on a cluster")
            where = self._cleanup.enter_context(dask.Client(where, set_as_default=False))
        if (get_executor := getattr(where, "get_executor", None)) is not None:
            self._given = get_executor(pure=False)
        elif hasattr(where, "submit"):
            self._given = cast(Executor, where)
        elif where is None:
            import loky

            self._processes = loky.cpu_count()
        elif isinstance(where, int | np.integer):
            self._processes = whole_number(where, "workers", 1, _MOST_PROCESSES)
        else:
            raise ModelError(
                "workers must be a number, a concurrent.futures executor, a Dask client or the "
                f"address of a Dask scheduler, not {where!r}."
            )

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def run(self, spec: OracleSpec, queries: Queries, *, counted: bool = False) -> Answers:
        """The same answers wherever each was computed. Only ``counted`` ones are progress."""
        report = self._on_progress if counted else _ignore
        found, chunks = self._recall(spec, queries)
        report(len(queries) - sum(map(len, chunks.values())))
        for chunk, answers in self._results(spec, queries, chunks):
            for column, values in zip(found.columns(), answers.columns()):
                column[chunk] = values
            if self.checkpoint is not None:
                self.checkpoint.add(spec, queries[chunk], answers)
            report(len(chunk))
        return found

    def map(
        self, name: str, job: Callable[[int], np.ndarray], seeds: Sequence[int]
    ) -> list[np.ndarray]:
        """The result for each seed. ``name`` tells the job apart in a checkpoint."""
        kept, found = self.checkpoint, dict[int, np.ndarray]()
        for seed in seeds:
            if kept is not None and (result := kept.result(f"{name}, {seed}")) is not None:
                found[seed] = result

        def results() -> Iterator[tuple[int, np.ndarray]]:
            waiting = [seed for seed in seeds if seed not in found]
            if self._processes == 1 or (len(seeds) == 1 and self._given is None):
                yield from ((seed, job(seed)) for seed in waiting)
                return
            parcel = cloudpickle.dumps(job)
            futures = {self._executor().submit(_run, parcel, seed): seed for seed in waiting}
            try:
                yield from ((futures[own], own.result()) for own in as_completed(futures))
            finally:
                for future in futures:
                    future.cancel()

        for seed, result in self._retried(results):
            found[seed] = result
            if kept is not None and not clock.is_late():  # or it may have been cut short
                kept.add_result(f"{name}, {seed}", result)
        return [found[seed] for seed in seeds]

    @contextlib.contextmanager
    def meanwhile(self, task: Callable[[], object]) -> Iterator[None]:
        """A local process does a task that only saves time, so it may be skipped or fail."""
        future = self._executor().submit(task) if self._processes > 1 else None
        yield
        if future is not None and isinstance(future.exception(), BrokenExecutor):
            self._pool = None

    def _recall(self, spec: OracleSpec, queries: Queries) -> tuple[Answers, _Chunks]:
        """The answers in the checkpoint, and the numbers of the other queries."""
        found, waiting = Answers.failed(queries, spec.moves), np.arange(len(queries))
        if self.checkpoint is not None:
            found, waiting = self.checkpoint.recall(spec, queries)
        length = int(np.clip(_CHUNK // spec.work, 1, max(len(waiting) // _LEAST_CHUNKS, 1)))
        return found, {i: waiting[i : i + length] for i in range(0, len(waiting), length)}

    def _results(self, spec: OracleSpec, queries: Queries, chunks: _Chunks) -> _Results:
        yield from self._solve_here(spec, queries, chunks)
        if chunks:
            yield from self._retried(lambda: self._send(spec, queries, chunks))

    def _solve_here(self, spec: OracleSpec, queries: Queries, chunks: _Chunks) -> _Results:
        """Until it is clear that the rest are worth sending."""
        is_alone = not spec.travels or self._processes == 1
        least = _WORTH_SENDING if spec.is_one_stage and self._is_automatic else 0.0
        spent = 0.0
        while chunks and (is_alone or spent < (least or self._patience)):
            chunk, began = chunks.pop(next(iter(chunks))), time.perf_counter()
            if spec.build not in self._here:
                self._here[spec.build] = spec.open()
            yield chunk, answer(self._here[spec.build], queries[chunk], spec.moves)
            spent += time.perf_counter() - began
        self._patience -= 0.0 if least else spent

    def _send(self, spec: OracleSpec, queries: Queries, chunks: _Chunks) -> _Results:
        # A solver can take longer to send than to use, so at first each worker gets one.
        copies = 0 if spec.build in self._parcels else self._processes or len(chunks)
        yield from self._submit(spec, queries, chunks, copies)
        # Any chunk that is left reached a worker without the solver.
        yield from self._submit(spec, queries, chunks, len(chunks))

    def _retried(self, results: Callable[[], Iterator[_Result]]) -> Iterator[_Result]:
        """``results`` goes on from where it was, with new local workers if one is lost."""
        for attempts_left in (2, 1, 0):
            try:
                yield from results()
                return
            except _losses() as error:
                if self._given is not None or not attempts_left:
                    raise SolveError(
                        "A worker died while labelling, perhaps for lack of memory, or its cluster "
                        "was lost. Use fewer workers, and pass checkpoint= to keep the labels that "
                        "are done."
                    ) from error
                self._pool = None

    def _submit(self, spec: OracleSpec, queries: Queries, chunks: _Chunks, copies: int) -> _Results:
        """The first ``copies`` chunks bring the solver. One that finds none stays in ``chunks``."""
        (token, parcel), futures = self._parcel(spec), {}
        try:
            for place, (key, chunk) in enumerate(chunks.items()):
                job = token, parcel if place < copies else None, queries[chunk], spec.moves
                futures[self._executor().submit(_work, *job)] = key
            for future in as_completed(futures):
                if (results := future.result()) is not None:
                    yield chunks.pop(futures[future]), results
        finally:
            for future in futures:
                future.cancel()

    def _executor(self) -> Executor:
        if self._given is not None:
            return self._given
        if self._pool is None:
            import loky

            for stream, redirect in (
                (sys.stdout, contextlib.redirect_stdout),
                (sys.stderr, contextlib.redirect_stderr),
            ):
                if stream is None:  # as under pythonw; loky flushes both
                    self._cleanup.enter_context(redirect(io.StringIO()))
            # loky, unlike multiprocessing, does not run the user's script again in each worker.
            self._pool = pool = loky.ProcessPoolExecutor(
                self._processes,
                timeout=_IDLE,  # so that workers do not outlive a parent that was killed
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),  # Ctrl-C is for the parent to report
                env=_ONE_THREAD | _NO_RESTARTS,
            )
            self._cleanup.callback(pool.shutdown)
        return self._pool

    def _parcel(self, spec: OracleSpec) -> tuple[str, bytes]:
        if spec.build not in self._parcels:
            # An external function brings its model along, whose rules may be lambdas.
            with keep_interrupts():  # CasADi pickles its own functions
                self._parcels[spec.build] = uuid.uuid4().hex, cloudpickle.dumps(spec)
        return self._parcels[spec.build]


def _losses() -> tuple[type[BaseException], ...]:
    """How executors report lost workers. Dask cancels its tasks when the scheduler goes."""
    # Dask is slow to import, and can have raised nothing unless it is in use.
    names = {"distributed": "KilledWorker", "distributed.client": "ClosedClientError"}
    of_dask = (getattr(sys.modules.get(module), name, None) for module, name in names.items())
    return BrokenExecutor, CancelledError, *filter(None, of_dask)


def _run(parcel: bytes, seed: int) -> np.ndarray:
    return pickle.loads(parcel)(seed)


def _work(token: str, parcel: bytes | None, queries: Queries, moves: int) -> Answers | None:
    """Runs in a worker, which keeps its last few solvers so that each is set up only once."""
    solvers = vars(_opened)
    if token not in solvers:
        if parcel is None:
            return None
        if len(solvers) >= _KEPT_SOLVERS:
            del solvers[next(iter(solvers))]
        solvers[token] = pickle.loads(parcel).open()
    return answer(solvers[token], queries, moves)
