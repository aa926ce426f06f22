"""Let Ctrl-C through libraries that catch it.

CasADi ends an interrupted solve as a failure, and elsewhere drops the interrupt or turns it into a
SystemError. So it is noted in the signal's handler, and raised again afterwards.
"""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Callable, Iterator
from types import FrameType

# A program may also raise from its own handlers, to shut down or to keep a deadline.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)
]


class _Witness:
    """A signal's handler, which remembers what it raised."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler = handler
        self.raised: BaseException | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            self.raised = error
            raise


@contextlib.contextmanager
def keep_interrupts() -> Iterator[None]:
    """If a signal's handler raises within the block, the block ends with that exception."""
    witnesses: dict[int, _Witness] = {}
    try:
        with contextlib.suppress(ValueError):  # not the main thread, which alone runs handlers
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    witnesses[number] = _Witness(handler)
                    signal.signal(number, witnesses[number])
        yield
    finally:
        try:
            _restore(witnesses)
        finally:
            # The signal may land in that call. So may an exception that CasADi has left pending.
            _restore(witnesses)
            for witness in witnesses.values():
                if witness.raised is not None:
                    raise witness.raised from None


def _restore(witnesses: dict[int, _Witness]) -> None:
    for number, witness in witnesses.items():
        is_unchanged = signal.getsignal(number) is witness  # a handler may install another
        if is_unchanged:
            signal.signal(number, witness.handler)
