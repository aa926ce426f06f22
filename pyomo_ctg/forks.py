"""Have a fork wait until no other thread is in the middle of a solve.

A child has only the thread that forked. It would inherit the others' locks held, and their solvers
half updated, so new locks in the child would not be enough.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import weakref


class _Threads:
    """Each has a lock of its own, so that only a fork ever waits for it."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._local = threading.local()
        self._locks: weakref.WeakSet[threading.RLock] = weakref.WeakSet()
        self._entrance = threading.RLock()

    def own_lock(self) -> threading.RLock:
        if not self._is_busy():
            with self._entrance:  # or a thread that solves in a loop could keep a fork waiting
                if not hasattr(self._local, "lock"):
                    self._local.lock = threading.RLock()
                    self._locks.add(self._local.lock)
        return self._local.lock

    def _is_busy(self) -> bool:
        return hasattr(self._local, "lock") and self._local.lock._is_owned()  # noqa: SLF001

    def pause(self) -> None:
        self._local.paused = paused = contextlib.ExitStack()
        if self._is_busy():  # a solver starts a process, and the others may be waiting for it
            return
        paused.enter_context(self._entrance)
        for lock in list(self._locks):
            paused.enter_context(lock)
        # HiGHS would hand work to threads that the child lacks. Its next solve starts new ones.
        if highs := getattr(sys.modules.get("highspy"), "Highs", None):
            highs.resetGlobalScheduler(True)

    def resume(self) -> None:
        self._local.paused.close()


_THREADS = _Threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_THREADS.pause, after_in_parent=_THREADS.resume, after_in_child=_THREADS.forget
    )


def delay_forks() -> threading.RLock:
    """No other thread forks while this is held. Take it before any lock that a child may need."""
    return _THREADS.own_lock()
