"""The only way to Numba. If Numba fails, at whatever point, the general solvers take over.

The kernels decorate their functions with one of these:

``entry_point``
    Python calls it, and its machine code is kept on disk.
``compiled``
    LLVM copies it into its callers. This is the usual choice.
``called``
    It stays a function of its own, since it is long or has many callers.
``inlined``
    Numba copies it into its callers. Each level of calls has all beneath it compiled once more,
    so this suits a function high in the tree.
``vectorised``
    Its sums may be reordered, so that long loops use SIMD. On short loops that only costs.
"""

from __future__ import annotations

import functools
import logging
import multiprocessing
import types
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from pyomo_ctg.errors import warn
from pyomo_ctg.interrupts import keep_interrupts

_Function = TypeVar("_Function", bound=Callable)
_Result = TypeVar("_Result")
COMPILATION_LOG = "pyomo_ctg.compilation"
_COMPILING = (
    "pyomo_ctg is compiling its step for this machine, which takes about half a minute. "
    "The result is kept for later runs."
)

# A bare number would be typed as that very number, and what it is passed to compiled twice.
whole = cast(type[int], np.int64)

Lanes = float  # a number in each of several lanes, which is computed with as if it were one

_fault: Exception | None = None  # the first that Numba raised; after it nothing more is compiled
_has_warned = False


def _absent(*_: object) -> None:
    """Stands for an intrinsic, so that the kernels can be imported. They are then never run."""


try:
    from pyomo_ctg.solvers.compiled.internals import compiler, intrinsics, pinning

    heights, ceilings = intrinsics.heights, intrinsics.ceilings
    trailing_zeros, unpin = intrinsics.trailing_zeros, pinning.unpin
    in_lanes, spread = intrinsics.in_lanes, intrinsics.spread
except Exception as error:
    _fault = error
    heights = ceilings = trailing_zeros = unpin = in_lanes = spread = cast(Callable, _absent)


def obstacle() -> str | None:
    """What keeps Numba from compiling, and the way out. None if nothing does."""
    if _fault is not None:
        summary = f"{type(_fault).__name__}: {_fault}".splitlines()[0]
        return (
            f"the installed Numba does not work with this version of pyomo_ctg ({summary}). "
            "Upgrade pyomo_ctg, or install an earlier Numba."
        )
    if compiler.IS_TURNED_OFF:
        return (
            "NUMBA_DISABLE_JIT has turned Numba's compiler off. Unset that variable, and start "
            "Python again."
        )
    return None


def works() -> bool:
    """Whether a step can be compiled, as far as is known. A fault is warned of once."""
    global _has_warned
    if _fault is not None and not _has_warned and not _is_worker():
        _has_warned = True
        logging.getLogger(__name__).debug("Numba failed.", exc_info=_fault)
        warn(f"General solvers, which are far slower, replace the compiled step: {obstacle()}")
    return _fault is None and not compiler.IS_TURNED_OFF


def _is_worker() -> bool:
    """The workers of ``learn`` meet the same fault as their parent, which speaks for them all."""
    return type(multiprocessing.current_process()).__module__.startswith("loky.")


def _attempt(action: Callable[[], _Result]) -> _Result | None:
    """The result of something that may make Numba compile, or None if Numba does not work."""
    global _fault
    if not works():
        return None
    # LLVM calls back into Python, and drops what is raised there. And what a signal's handler
    # raises is no fault of Numba's, so it must leave this function before a fault is noted.
    with keep_interrupts():
        try:
            return action()
        except Exception as error:
            fault = error
    _fault = fault
    works()
    return None


def _decorator(kind: str) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        global _fault
        if _fault is None:
            try:
                if kind == "entry_point":
                    return compiler.entry_point(function)
                return compiler.inner_function(kind, function)
            except Exception as error:
                _fault = error
        return function

    return decorate


entry_point = _decorator("entry_point")
compiled = _decorator("compiled")
called = _decorator("called")
inlined = _decorator("inlined")
vectorised = _decorator("vectorised")


def is_new(entry: Callable) -> bool:
    """Whether its first use will compile it, and keep the result for other processes."""
    return bool(_attempt(lambda: compiler.is_new(entry)))


def run(entry: Callable[..., bool], *arguments: object) -> bool:
    """Call an entry point that returns True, and whose types never vary. False if Numba fails."""
    is_ready = getattr(entry, "signatures", None)  # then it needs no guard, which takes time
    return entry(*arguments) if is_ready else bool(_attempt(lambda: entry(*arguments)))


def bind_step(step: Callable, records: tuple) -> functools.partial[int] | None:
    """``step(address, x, move)`` as ``(x, move)``, where ``unpin(address)`` gives the records.

    It checks no types: pass only one-dimensional float64 arrays of the right length.
    """
    announce = functools.partial(logging.getLogger(COMPILATION_LOG).warning, _COMPILING)
    return _attempt(lambda: pinning.machine_code(step, records, 2, announce))


def interpreted(function: Callable) -> Callable:
    """A kernel as plain Python, for one that has no general solver to stand in for it.

    It takes the records in place of their address.
    """
    spaces: dict[str, dict] = {}

    def plain(own: Callable) -> Callable:
        own = getattr(own, "py_func", own)
        if own.__module__ not in spaces:
            space = spaces[own.__module__] = dict(own.__globals__)
            space |= {name: plain(v) for name, v in list(space.items()) if hasattr(v, "py_func")}
            space["unpin"] = tuple
        return types.FunctionType(own.__code__, spaces[own.__module__])

    return plain(function)


def bind_report(report: Callable, records: tuple) -> functools.partial[int] | None:
    """The same for ``report(address, out)``, which compiles too quickly to be announced."""
    return _attempt(lambda: pinning.machine_code(report, records, 1, None))


def bind_batch(step: Callable, records: tuple) -> functools.partial[None] | None:
    """The step as ``(arguments, moves, statuses)``. It does not hold the interpreter's lock."""
    single = bind_step(step, records)
    return None if single is None else _attempt(lambda: pinning.over_rows(single))
