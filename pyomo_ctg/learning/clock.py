"""The time limit of one call of learn. Each phase takes a share of what is left when it begins."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_LEAST_TRAINING = 0.3  # seconds, however late it is; a fit without any would be noise
# On the wall clock, which workers on other machines can read too.
_DEADLINE = ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def now() -> float:
    return time.time()


def after(seconds: float | None) -> float:
    """The deadline that is so far ahead."""
    return now() + (math.inf if seconds is None else seconds)


def share(part: float) -> contextlib.AbstractContextManager[None]:
    return until(after(part * left()))


def deadline() -> float:
    return _DEADLINE.get()


def left() -> float:
    """In seconds."""
    return max(_DEADLINE.get() - now(), 0.0)


def is_late() -> bool:
    return not left()


def paced(steps: int, part: float = 1.0) -> Iterator[float]:
    """How far some training has come after each step. It is hurried so that it ends in time."""
    began, allowed = now(), max(part * left(), _LEAST_TRAINING)
    for step in range(steps):
        progress = max((step + 1) / steps, (now() - began) / allowed)
        yield min(progress, 1.0)
        if progress >= 1:
            return


def waves(count: int, first: int) -> Iterator[slice]:
    """Parts of so many tasks, for as long as there is time. Without a limit, one part has all."""
    began, done = now(), 0
    size = count if left() == math.inf else first
    while size and done < count:
        yield slice(done, done := min(done + size, count))
        size = min(2 * done, int(left() / max(now() - began, 1e-9) * done)) if done < count else 0
