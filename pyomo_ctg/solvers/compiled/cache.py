"""Keep machine code on disk. A cache that is damaged or cannot be written costs only time."""

from __future__ import annotations

import contextlib
import hashlib
import pickle

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps


class _CheckedFiles:
    """Numba's index and data files, with a checksum, since damaged machine code would crash."""

    def __init__(self, files: IndexDataCacheFile) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: tuple) -> tuple | None:
        with contextlib.suppress(Exception):  # there is no entry, or one that does not unpickle
            checksum, payload = self._files.load(key)
            if checksum == hashlib.sha256(payload).digest():
                # Numba writes the index first, so after a failure it may name another entry's file.
                own_key, code = pickle.loads(payload)
                return code if own_key == key else None
        return None

    def save(self, key: tuple, code: tuple) -> None:
        try:
            self._files.load(None)  # reads only the index
        except Exception:
            self.flush()
        payload = dumps((key, code))
        self._files.save(key, (hashlib.sha256(payload).digest(), payload))


class _Cache(FunctionCache):
    def __init__(self, function: Dispatcher) -> None:
        super().__init__(function.py_func)
        self._cache_file: _CheckedFiles = _CheckedFiles(self._cache_file)

    def save_overload(self, signature: tuple, result: CompileResult) -> None:
        with contextlib.suppress(OSError):  # such as a full disk
            super().save_overload(signature, result)


def keep_on_disk(function: Dispatcher) -> None:
    """In place of ``cache=True``, which raises at every start once a file is damaged."""
    with contextlib.suppress(RuntimeError):  # a read-only installation without a home folder
        function._cache = _Cache(function)  # noqa: SLF001
