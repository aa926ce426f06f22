"""The problem that the convex kernel solves, as records of arrays.

Everything is affine in ``v = [unknowns, arguments, 1]``. The unknowns are the degrees of freedom:
what is left once the equations, the slacks and the epigraph variables are gone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import numpy as np

_Record = TypeVar("_Record", bound=tuple)
BLOCK = 16  # cuts, or ceilings over cuts, that are read at once
NO_FLOOR = -1e299  # of a table without a flat cut; finite, so that sums stay defined
HARD = -1  # the group of a row that must hold
LANES = 8  # nodes or states that the tree solver works on at once
CACHE_LINE = 64  # bytes


class Rows(NamedTuple):
    """Linear rows, ``v @ columns``."""

    columns: np.ndarray  # one for each row, so that loops over the rows are vectorised
    groups: np.ndarray


class Quadratics(NamedTuple):
    """Quadratic constraints: row ``i`` is ``affine[i] @ v + |factors[owners == i] @ v|^2``."""

    affine: np.ndarray
    groups: np.ndarray
    factors: np.ndarray
    owners: np.ndarray


class Tables(NamedTuple):
    """Table ``t`` is group ``t``. It costs ``weights[t]`` times its highest cut at ``maps[t] @ v``.

    The last four fields are those of a CutTree, in which equal tables share their cuts.
    """

    maps: np.ndarray
    weights: np.ndarray
    floors: np.ndarray  # the highest flat cut, which needs no row until another is above it
    roots: np.ndarray
    cuts: np.ndarray
    envelopes: np.ndarray
    children: np.ndarray


class Hinges(NamedTuple):
    """They cost ``sum(weights * max(0, v @ columns + shifts)^2) / 2``.

    Parallel hinges share a column. Each is a copy of it, with a row in the other two fields.
    """

    columns: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray


class InnerQPs(NamedTuple):
    """Each has some columns, and costs ``min |z|^2 / 2 + |max(0, v @ columns + A z)|^2 / 2``.

    The last four fields have an entry for each QP.
    """

    columns: np.ndarray
    grams: np.ndarray  # each ``I + A A'``, flat and end to end; equal ones are kept once
    firsts: np.ndarray  # its first column
    sizes: np.ndarray  # its number of columns
    gram_starts: np.ndarray
    factor_starts: np.ndarray  # in the workspace


class Networks(NamedTuple):
    """Each costs ``prices @ units`` over its own units, and a unit is the highest of its pieces.

    A piece is ``v @ columns``, plus non-negative weights on a run of earlier units. An array that
    says where each thing begins has one more entry, which ends the last.
    """

    columns: np.ndarray
    groups: np.ndarray  # for each network
    units: np.ndarray  # and where its units begin
    prices: np.ndarray  # for each unit
    pieces: np.ndarray  # and where its pieces begin
    reads: np.ndarray  # for each piece, the first unit of its run
    rows: np.ndarray  # and where its weights begin
    weights: np.ndarray


class Risk(NamedTuple):
    """The highest mean of the branches' costs, under weights that sum to one within their ``caps``.

    A branch costs ``affine[b] @ v + |factors[owners == b] @ v|^2``, plus shares of the maxima of
    some groups. If there are branches, all tables and soft limits are such groups. The next group
    is then the only one to enter the pool: it holds the tangents of the whole.
    """

    affine: np.ndarray
    caps: np.ndarray
    factors: np.ndarray
    owners: np.ndarray
    rows: Rows  # of the soft limits
    branches: np.ndarray  # by group: the one that it belongs to,
    shares: np.ndarray  # its share in that branch's cost,
    means: np.ndarray  # and its share that is paid whatever the weights

    @classmethod
    def neutral(cls, width: int) -> Risk:
        table, line, numbers = np.zeros((0, width)), np.zeros(0), np.zeros(0, int)
        return cls(table, line, table, numbers, Rows(table.T, numbers), numbers, line, line)


class CondensedQP(NamedTuple):
    """Over the unknowns::

        minimise  v @ cost @ v / 2  +  the largest row of each group  +  hinges  +  inner QPs

    while the rows of the group HARD stay at or below zero. Any other group is a table of cuts, the
    tangents of a network or of a risk, or a soft limit: zero, and a few linear or quadratic rows.
    """

    unknowns: int
    groups: int  # how many there are, besides HARD
    rounds: int  # the most that a step may take
    cost: np.ndarray
    flat: np.ndarray  # the projection onto the unknowns' directions in which ``cost`` is flat
    start: np.ndarray  # the unknowns about which the first round expands
    rows: Rows
    quadratics: Quadratics
    tables: Tables
    hinges: Hinges
    inner: InnerQPs
    networks: Networks
    risk: Risk


class Ranges(NamedTuple):
    """In the user's units."""

    lower_arguments: np.ndarray  # the region
    upper_arguments: np.ndarray
    lower_moves: np.ndarray
    upper_moves: np.ndarray


class Scaling(NamedTuple):
    """Between ``v`` and the user's units."""

    centres: np.ndarray  # ``v`` holds ``(arguments - centres) * factors``
    factors: np.ndarray
    moves: np.ndarray  # the move is ``moves @ v``


def packed(record: _Record) -> _Record:
    """A writable copy of a record, in the one memory layout for which the kernels are compiled."""

    def copy(field: tuple | np.ndarray | int) -> tuple | np.ndarray | int:
        if isinstance(field, tuple):
            return packed(field)
        return _aligned(field) if isinstance(field, np.ndarray) else int(field)

    return cast(Callable[..., _Record], type(record))(*map(copy, record))


def _aligned(array: np.ndarray) -> np.ndarray:
    kind = np.dtype({"i": "int64", "u": "uint32"}.get(array.dtype.kind, "float64"))
    # Starting on a cache line, a SIMD vector is read in one piece.
    room = np.empty(array.size + CACHE_LINE // kind.itemsize, kind)
    first = -room.ctypes.data % CACHE_LINE // kind.itemsize
    aligned = room[first : first + array.size].reshape(array.shape)
    aligned[...] = array
    return aligned
