"""Solves that will be needed later, for workers that would otherwise be idle."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from pyomo_ctg.learning.queries import Answers


class Backlog:
    """Has up to ``width`` jobs under way. A job that is unfinished or has failed is forgotten."""

    def __init__(self, width: int) -> None:
        self._threads = ThreadPoolExecutor(width)  # each only waits for a worker
        self._jobs: dict[Hashable, Future[Answers]] = {}
        self._may_start = threading.Event()
        self._may_start.set()

    def add(self, key: Hashable, submit: Callable[[], Future[Answers]]) -> None:
        def job() -> Answers:
            self._may_start.wait()
            return submit().result()

        self._jobs[key] = self._threads.submit(job)

    def take(self, key: Hashable) -> Answers | None:
        """None if the answers are not ready, so that the caller finds them in the usual way."""
        job = self._jobs.pop(key, None)
        if job is None or job.cancel() or not job.done() or job.exception():
            return None
        return job.result()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._may_start.clear()
        try:
            yield
        finally:
            self._may_start.set()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._may_start.set()
