"""The arrays on which the compiled step works."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.cpython.unsafe import numbers

from pyomo_ctg.solvers.compiled.cache import keep_on_disk

HAS_JIT = not numba.config.DISABLE_JIT  # else the decorators leave each function as Python
BLOCK = 16  # cuts, or ceilings over cuts, that are read at once
NO_FLOOR = -1e299  # of a table without a flat cut; finite, so that sums stay defined
_DEEPEST = 16  # levels in the tree over a table
MOST_ROUNDS = 80  # so that a step always ends; it then hands over
HARD = -1  # the group of a row that must hold

# Nothing here allocates, so references need no counting, which would cost more than the arithmetic.
_jit = functools.partial(
    numba.njit, _nrt=False, error_model="numpy", no_cfunc_wrapper=True, fastmath={"contract"}
)
compiled = _jit(no_cpython_wrapper=True, forceinline=True)
called = _jit(no_cpython_wrapper=True)
inlined = _jit(inline="always")  # each level of calls has all beneath it compiled once more
# Reordering sums lets long loops be vectorised. On loops over two or three unknowns it only costs.
vectorised = _jit(no_cpython_wrapper=True, fastmath={"contract", "reassoc", "nsz"})
# A bare number would be typed as that very number, and what it is passed to compiled twice.
whole = cast(type[int], np.int64)
# Numba's own cannot be called from Python, and training a QP surrogate needs it either way.
trailing_zeros = numbers.trailing_zeros if HAS_JIT else lambda n: int(n & -n).bit_length() - 1
CACHE_LINE = 64  # bytes
_ROOM = 600  # in the pool; a step that needs more hands over
_ROOM_PER_GROUP = 8  # a few cuts or limits at each leaf


def keep_loops_rolled(context: BaseContext, function: ir.Function) -> None:
    """For a function that reads a pinned record, unless it is ``vectorised``.

    Its loops are over a few unknowns. Unrolled, they are slower to compile and to run. Numba's
    decorators have no option for this, so it is set while the function is lowered.
    """
    if "reassoc" not in context.fastmath.flags:
        function.attributes.add("optsize")


@functools.cache
def _source_digest() -> str:
    """Of every file that goes into the machine code."""
    folder = Path(__file__).parents[1]
    files = sorted(
        path for kind in ("compiled", "newton") for path in (folder / kind).glob("*.py*")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def entry_point(function: Callable[..., int | None], *, nogil: bool = False) -> Dispatcher:
    """Compile a function that Python calls, and keep the result on disk if a folder allows."""
    # Numba looks only at the function's own file, but names its cache after the function.
    function.__qualname__ += f"_{_source_digest()}"
    entry = _jit(nogil=nogil)(function)
    if HAS_JIT:
        keep_on_disk(entry)
    return entry


class CondensedQP(NamedTuple):
    """Over ``v = [unknowns, arguments, 1]``::

        minimise  v @ cost @ v / 2  +  the largest row of each group  +  |max(0, v @ hinges)|^2 / 2

    while the rows of the group HARD stay at or below zero. A group is either a table of cuts, or
    a soft limit: zero and a few rows. Tables have the first group numbers. Each block of
    ``coupled`` hinges adds the least of ``|z|^2 / 2 + |max(0, v @ coupled + A z)|^2 / 2``.
    """

    cost: np.ndarray
    damping: np.ndarray  # the projection onto the directions in which the cost is flat
    start: np.ndarray  # the unknowns about which the first round expands
    rows: np.ndarray  # one column each, so that loops over rows are vectorised
    row_groups: np.ndarray
    hinges: np.ndarray  # one column each; parallel ones share it, as copies
    hinge_shifts: np.ndarray  # what each copy, a row, adds to the value of its column
    hinge_weights: np.ndarray  # and the factor on its square
    coupled: np.ndarray  # hinges that share further variables; one column each
    blocks: np.ndarray  # of those: first column, size, start in ``grams``, start of its factor
    grams: np.ndarray  # each block's I + A A', flat and end to end; copies are kept once
    curves: np.ndarray  # the affine part of each quadratic row
    curve_groups: np.ndarray
    factors: np.ndarray  # each adds its square to the curve that owns it
    owners: np.ndarray
    maps: np.ndarray  # from v to the point at which a table is read
    weights: np.ndarray  # of each table
    floors: np.ndarray  # its highest flat cut, which needs no row until another is above it
    roots: np.ndarray  # of each table; these four are described in CutTree
    cuts: np.ndarray
    envelopes: np.ndarray
    children: np.ndarray
    arguments: np.ndarray  # rows: centre, 1 / unit, lower and upper end of the region
    moves: np.ndarray  # over v, then the lower and upper limit


class Pool(NamedTuple):
    """The rows that matter in this step, and the active set among them."""

    rows: np.ndarray  # one column each, over v
    offsets: np.ndarray  # the part of each row that does not depend on the unknowns
    tolerances: np.ndarray
    groups: np.ndarray
    sources: np.ndarray  # the number of each among the rows or the cuts; -1 for a floor
    duals: np.ndarray
    keys: np.ndarray  # by group: the pooled row that stands for its maximum, or -1
    active: np.ndarray  # rows held level with their key, or at zero
    counts: np.ndarray  # of rows and of active rows
    whiten: np.ndarray  # the inverse of the Hessian's Cholesky factor
    basis: np.ndarray  # Q and R of the whitened active normals
    triangle: np.ndarray
    rates: np.ndarray


class Scratch(NamedTuple):
    v: np.ndarray
    previous: np.ndarray
    scanned: np.ndarray  # the unknowns at the last scan of the tables
    hessian: np.ndarray
    gradient: np.ndarray
    curvatures: np.ndarray  # the dual with which each curve entered the Hessian
    point: np.ndarray
    block: np.ndarray  # the values of one block of cuts
    stack: np.ndarray  # of a search through a table
    tops: np.ndarray  # the ceiling of each entry on it
    rows: np.ndarray  # offsets, values
    hinges: np.ndarray  # its rows are named in ``hinges``
    coupled: np.ndarray  # offsets, values, duals, the predicted gradient
    members: np.ndarray  # these two hold the ActiveSet of each block, the latter after room to work
    factors: np.ndarray
    model: np.ndarray  # of the blocks' sum: the Hessian, then the gradient at zero
    hinge_model: np.ndarray  # the same, of the other hinges


def workspace(data: CondensedQP, groups: int) -> tuple[Pool, Scratch]:
    count, width = len(data.damping), len(data.cost)
    rows = data.rows.shape[1] + len(data.weights) * data.cuts[:, 0].size
    # For the rows that one step may gather. A small problem does not have so many.
    room = min(
        _ROOM + _ROOM_PER_GROUP * groups, 2 * (1 + rows + groups) + len(data.curves) * MOST_ROUNDS
    )
    pool = Pool(
        rows=np.zeros((width, room)),
        offsets=np.zeros(room),
        tolerances=np.zeros(room),
        groups=np.zeros(room, np.int64),
        sources=np.zeros(room, np.int64),
        duals=np.zeros(room),
        keys=np.zeros(groups, np.int64),
        active=np.zeros(count + 1, np.int64),
        counts=np.zeros(2, np.int64),
        whiten=np.zeros((count, count)),
        basis=np.zeros((count + 1, count)),
        triangle=np.zeros((count + 1, count + 1)),
        rates=np.zeros(count + 1),
    )
    scratch = Scratch(
        v=np.zeros(width),
        previous=np.zeros(count),
        hessian=np.zeros((count, count)),
        gradient=np.zeros(count),
        curvatures=np.zeros(len(data.curves)),
        point=np.zeros(data.maps.shape[1]),
        block=np.zeros(BLOCK),
        stack=np.zeros(BLOCK * _DEEPEST, np.int64),
        tops=np.zeros(BLOCK * _DEEPEST),
        scanned=np.zeros(count),
        rows=np.zeros((2, data.rows.shape[1])),
        hinges=np.zeros((7, data.hinges.shape[1])),
        coupled=np.zeros((4, max(data.coupled.shape[1], count))),
        members=np.zeros(data.coupled.shape[1] + len(data.blocks), np.int64),
        factors=np.zeros(
            max((start + n * (n + 1) // 2 for _, n, _, start in data.blocks), default=0)
        ),
        model=np.zeros((count, count + 1)),
        hinge_model=np.zeros((count, count + 1)),
    )
    return pool, scratch


def packed(array: np.ndarray) -> np.ndarray:
    # One memory layout and fixed types, so the kernel is compiled only once.
    kind = np.dtype({"i": "int64", "u": array.dtype.name}.get(array.dtype.kind, "float64"))
    # Starting on a cache line, a SIMD vector is read in one piece.
    room = np.empty(array.size + CACHE_LINE // kind.itemsize, kind)
    first = -room.ctypes.data % CACHE_LINE // kind.itemsize
    packed = room[first : first + array.size].reshape(array.shape)
    packed[...] = array
    return packed
