"""Three operations for which Numba has no Python. The C export has its own of each.

Numba leaves a loop over one block of cuts scalar, so ``heights`` and ``ceilings`` are written as
LLVM vectors, which LLVM splits to suit any processor. Both take ``(table, block, point, level,
out)``, where ``table[block]`` has one column per lane, and write the lanes to ``out``. They return
the highest value, a bit mask of the lanes that reach it, and one of the lanes above ``level``.

``trailing_zeros`` finds the first lane of such a mask in one instruction.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numba
from llvmlite import ir
from numba.core import cgutils, types, typing
from numba.core.base import BaseContext
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from pyomo_ctg.solvers.compiled.layout import BLOCK

__all__ = ["ceilings", "heights", "trailing_zeros"]

_LANES = ir.VectorType(ir.DoubleType(), BLOCK)
_FUSED = ("contract",)
_ALIGNMENT = 8  # that of a double; LLVM would otherwise assume that of a whole vector


def _over_lanes(
    rows_per_entry: int, term: Callable[..., ir.Value]
) -> Callable[..., tuple[float, int, int]]:
    """An intrinsic for ``table[block, 0]``, to which ``term`` adds for each entry of ``point``."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: typing.Signature, arguments: list
    ) -> ir.Value:
        table, point, out = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4)
        )
        block, level = arguments[1], arguments[3]
        first = builder.mul(block, builder.extract_value(table.shape, 1))
        rows = builder.gep(builder.bitcast(table.data, _LANES.as_pointer()), [first])
        total = cgutils.alloca_once_value(builder, builder.load(rows, align=_ALIGNMENT))
        with cgutils.for_range(builder, point.nitems) as loop:
            number = loop.index.type
            own = builder.gep(rows, [builder.mul(loop.index, number(rows_per_entry))])
            lanes = [
                builder.load(builder.gep(own, [number(1 + i)]), align=_ALIGNMENT)
                for i in range(rows_per_entry)
            ]
            x = _spread(builder, builder.load(builder.gep(point.data, [loop.index])))
            builder.store(term(builder, builder.load(total), x, *lanes), total)
        result = builder.load(total)
        builder.store(result, builder.bitcast(out.data, _LANES.as_pointer()), align=_ALIGNMENT)
        return context.make_tuple(builder, signature.return_type, _summary(builder, result, level))

    def typed(
        typing_context: typing.Context,
        table: types.Type,
        block: types.Type,
        point: types.Type,
        level: types.Type,
        out: types.Type,
    ) -> tuple:
        result = types.Tuple([numba.float64, numba.int64, numba.int64])
        return result(table, numba.intp, point, numba.float64, out), emit

    typed.__name__ = typed.__qualname__ = term.__name__  # Numba tells intrinsics apart by name
    return intrinsic(typed)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """The same number in every lane."""
    single = builder.insert_element(_LANES(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), BLOCK)(None))


def _summary(builder: ir.IRBuilder, lanes: ir.Value, level: ir.Value) -> list[ir.Value]:
    """The highest lane, and the masks of those that reach it and of those above the level."""
    kind, name = ir.FunctionType(ir.DoubleType(), [_LANES]), f"llvm.vector.reduce.fmax.v{BLOCK}f64"
    maximum = cgutils.get_or_insert_function(builder.module, kind, name)
    highest = builder.call(maximum, [lanes], fastmath=("nnan", "nsz"))

    def mask(test: str, value: ir.Value) -> ir.Value:
        # A lane that is NaN passes, so the first mask is never empty.
        passes = builder.fcmp_unordered(test, lanes, _spread(builder, value))
        return builder.zext(builder.bitcast(passes, ir.IntType(BLOCK)), ir.IntType(64))

    return [highest, mask(">=", highest), mask(">", level)]


def _cut(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, slope: ir.Value) -> ir.Value:
    return builder.fadd(total, builder.fmul(slope, x, flags=_FUSED), flags=_FUSED)


def _ceiling(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, *lanes: ir.Value) -> ir.Value:
    """Add ``middle * x + bend * u * (free - u / 2)``, as ``cut_tree`` derives it."""
    middle, rate, shift, bend = lanes
    times, plus = (functools.partial(f, flags=_FUSED) for f in (builder.fmul, builder.fadd))
    u = free = plus(times(rate, x), shift)
    for test, end in ((">", _LANES([-1.0] * BLOCK)), ("<", _LANES([1.0] * BLOCK))):
        u = builder.select(builder.fcmp_ordered(test, u, end), u, end)
    gain = times(times(bend, u), plus(times(u, _LANES([-0.5] * BLOCK)), free))
    return plus(plus(total, times(middle, x)), gain)


heights = _over_lanes(1, _cut)
ceilings = _over_lanes(4, _ceiling)
