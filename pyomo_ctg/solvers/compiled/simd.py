"""The loops that take most of a step's time, as SIMD instructions. The C export has its own.

Numba leaves loops over one block scalar, so ``heights`` and ``ceilings`` are written as LLVM
vectors, which LLVM splits to suit any processor. Both take ``(table, block, point, level, out)``,
where ``table[block]`` has one column per lane, and write the lanes to ``out``. They return the
highest value, a bit mask of the lanes that reach it, and one of the lanes above ``level``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.extending import intrinsic

from pyomo_ctg.solvers.compiled.layout import BLOCK, vectorised, whole

SPAN = 24  # entries that one mask covers: whole SIMD vectors, whose bits fit an int of C
_LANES = ir.VectorType(ir.DoubleType(), BLOCK)
_FUSED = ("contract",)


def _summing(
    rows_per_entry: int, term: Callable[..., ir.Value]
) -> Callable[..., tuple[float, int, int]]:
    """An intrinsic for ``table[block, 0]``, to which ``term`` adds for each entry of ``point``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: typing.Signature, arguments: list
    ) -> ir.Value:
        table, point, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4)
        )
        first = builder.mul(arguments[1], builder.extract_value(table.shape, 1))
        rows = builder.gep(builder.bitcast(table.data, _LANES.as_pointer()), [first])
        total = cgutils.alloca_once_value(builder, builder.load(rows, align=8))
        with cgutils.for_range(builder, point.nitems) as loop:
            number = loop.index.type
            own = builder.gep(rows, [builder.mul(loop.index, number(rows_per_entry))])
            lanes = [
                builder.load(builder.gep(own, [number(1 + i)]), align=8)
                for i in range(rows_per_entry)
            ]
            x = _spread(builder, builder.load(builder.gep(point.data, [loop.index])))
            builder.store(term(builder, builder.load(total), x, *lanes), total)
        result = builder.load(total)
        builder.store(result, builder.bitcast(out.data, _LANES.as_pointer()), align=8)
        highest = _call(builder, "vector.reduce.fmax", ir.DoubleType(), result)
        masks = [
            builder.fcmp_unordered(test, result, _spread(builder, value))
            for test, value in ((">=", highest), (">", arguments[3]))
        ]
        bits = [builder.zext(builder.bitcast(m, ir.IntType(BLOCK)), ir.IntType(64)) for m in masks]
        return context.make_tuple(builder, signature.return_type, [highest, *bits])

    def typed(
        typing_context: typing.Context,
        table: numba.types.Type,
        block: numba.types.Type,
        point: numba.types.Type,
        level: numba.types.Type,
        out: numba.types.Type,
    ) -> tuple:
        result = numba.types.Tuple([numba.float64, numba.int64, numba.int64])
        return result(table, numba.intp, point, numba.float64, out), generate

    typed.__name__ = typed.__qualname__ = term.__name__  # Numba tells intrinsics apart by name
    return intrinsic(typed)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    single = builder.insert_element(_LANES(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), BLOCK)(None))


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, lanes: ir.Value) -> ir.Value:
    kind = ir.FunctionType(returns, [_LANES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{BLOCK}f64")
    return builder.call(function, [lanes], fastmath=("nnan", "nsz"))


def _cut(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, slope: ir.Value) -> ir.Value:
    return builder.fadd(total, builder.fmul(slope, x, flags=_FUSED), flags=_FUSED)


def _ceiling(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, *lanes: ir.Value) -> ir.Value:
    """As ``cut_tree`` derives it."""
    middle, rate, shift, bend = lanes
    times, plus = (functools.partial(f, flags=_FUSED) for f in (builder.fmul, builder.fadd))
    u = free = plus(times(rate, x), shift)
    for test, end in ((">", _LANES([-1.0] * BLOCK)), ("<", _LANES([1.0] * BLOCK))):
        u = builder.select(builder.fcmp_ordered(test, u, end), u, end)
    gain = times(times(bend, u), plus(times(u, _LANES([-0.5] * BLOCK)), free))
    return plus(plus(total, times(middle, x)), gain)


heights = _summing(1, _cut)
ceilings = _summing(4, _ceiling)


@vectorised
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Over the length of ``a``."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vectorised
def add_scaled(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    """Over the length of ``target``."""
    for i in range(len(target)):
        target[i] += source[i] * factor


@vectorised
def add_three(
    target: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, x: float, y: float, z: float
) -> None:
    """Over the length of ``target``."""
    for i in range(len(target)):
        target[i] += a[i] * x + b[i] * y + c[i] * z


@vectorised
def entries_above(a: np.ndarray, level: float) -> int:
    """A bit mask of those among the first SPAN entries that are above ``level``, or NaN."""
    mask = 0
    for i in range(min(len(a), SPAN)):
        mask |= whole(not a[i] <= level) << i
    return mask


@vectorised
def entries_unequal(a: np.ndarray, b: np.ndarray) -> int:
    """A bit mask of those among the first SPAN entries of ``a`` that differ in ``b``."""
    mask = 0
    for i in range(min(len(a), SPAN)):
        mask |= whole(a[i] != b[i]) << i
    return mask
