"""The options with which Numba compiles the step, and the cache of its machine code."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

IS_TURNED_OFF = bool(numba.config.DISABLE_JIT)

_SHARED = {
    # Nothing allocates, and counting references would cost more than the arithmetic.
    "_nrt": False,
    "error_model": "numpy",  # a division by zero gives infinity, as in the exported C
    "no_cfunc_wrapper": True,  # no C calls these, and each wrapper takes time to compile
    "fastmath": {"contract"},  # fused multiply-adds; the rest of fast math would hide NaN
}
_INNER = _SHARED | {"no_cpython_wrapper": True}  # nor does Python call these
_OPTIONS = {  # for each decorator of ``jit``
    "compiled": _INNER | {"forceinline": True},
    "called": _INNER,
    "inlined": _SHARED | {"inline": "always"},
    "vectorised": _INNER | {"fastmath": {"contract", "reassoc", "nsz"}},
}


def inner_function(kind: str, function: Callable) -> Dispatcher:
    return numba.njit(**_OPTIONS[kind])(function)


def entry_point(function: Callable, *, nogil: bool = False) -> Dispatcher:
    # Numba's cache watches only the function's own file, and not those of what it calls. But it
    # is named after the function, so a new name makes it stale.
    function.__qualname__ += f"_{_source_digest()}"
    entry = numba.njit(**_SHARED, nogil=nogil)(function)
    if not IS_TURNED_OFF:
        # In place of ``cache=True``, which raises at every start once a file is damaged.
        with contextlib.suppress(RuntimeError):  # a read-only installation without a home folder
            entry._cache = _Cache(entry)  # noqa: SLF001
    return entry


def is_new(entry: Dispatcher) -> bool:
    """Whether it has a place on disk, but nothing in it yet."""
    cache = entry._cache  # noqa: SLF001
    return isinstance(cache, _Cache) and not (entry.signatures or cache.index.exists())


@functools.cache
def _source_digest() -> str:
    """Of every file that goes into the machine code."""
    solvers = Path(__file__).parents[2]
    folders = "compiled", "compiled/internals", "newton", "simplex", "tree"
    files = sorted(path for folder in folders for path in (solvers / folder).glob("*.py*"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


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
    """A cache that costs only time if it is damaged, or cannot be written."""

    def __init__(self, function: Dispatcher) -> None:
        super().__init__(function.py_func)
        self.index = Path(self.cache_path, f"{self._impl.filename_base}.nbi")
        self._cache_file: _CheckedFiles = _CheckedFiles(self._cache_file)

    def save_overload(self, signature: tuple, result: CompileResult) -> None:
        with contextlib.suppress(OSError):  # such as a full disk
            super().save_overload(signature, result)
