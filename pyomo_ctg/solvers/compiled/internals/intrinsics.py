"""Operations for which Numba has no Python. The C export has its own of each.

Numba leaves a loop over one block of cuts scalar, so ``heights`` and ``ceilings`` are written as
LLVM vectors, which LLVM splits to suit any processor. Both take ``(table, block, point, level,
out)``, where ``table[block]`` has one column per lane, and write the lanes to ``out``. They return
the highest value, a bit mask of the lanes that reach it, and one of the lanes above ``level``.

``trailing_zeros`` finds the first lane of such a mask in one instruction.

The tree solver does the same to many nodes, with too many arrays in each loop for LLVM to vectorise
it. So it computes with a type of its own that holds LANES numbers. ``in_lanes(array, first)`` reads
and writes an array in such groups, from group ``first`` on, and ``spread`` repeats one number.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import numba
from llvmlite import ir
from numba.core import cgutils, types, typing
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pyomo_ctg.solvers.compiled.layout import BLOCK, LANES

__all__ = ["ceilings", "heights", "in_lanes", "spread", "trailing_zeros"]

_BLOCK = ir.VectorType(ir.DoubleType(), BLOCK)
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
        rows = builder.gep(builder.bitcast(table.data, _BLOCK.as_pointer()), [first])
        total = cgutils.alloca_once_value(builder, builder.load(rows, align=_ALIGNMENT))
        with cgutils.for_range(builder, point.nitems) as loop:
            number = loop.index.type
            own = builder.gep(rows, [builder.mul(loop.index, number(rows_per_entry))])
            lanes = [
                builder.load(builder.gep(own, [number(1 + i)]), align=_ALIGNMENT)
                for i in range(rows_per_entry)
            ]
            x = _spread(builder, _BLOCK, builder.load(builder.gep(point.data, [loop.index])))
            builder.store(term(builder, builder.load(total), x, *lanes), total)
        result = builder.load(total)
        builder.store(result, builder.bitcast(out.data, _BLOCK.as_pointer()), align=_ALIGNMENT)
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


def _spread(builder: ir.IRBuilder, kind: ir.VectorType, value: ir.Value) -> ir.Value:
    """The same number in every lane."""
    single = builder.insert_element(kind(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), kind.count)(None))


def _summary(builder: ir.IRBuilder, lanes: ir.Value, level: ir.Value) -> list[ir.Value]:
    """The highest lane, and the masks of those that reach it and of those above the level."""
    kind, name = ir.FunctionType(ir.DoubleType(), [_BLOCK]), f"llvm.vector.reduce.fmax.v{BLOCK}f64"
    maximum = cgutils.get_or_insert_function(builder.module, kind, name)
    highest = builder.call(maximum, [lanes], fastmath=("nnan", "nsz"))

    def mask(test: str, value: ir.Value) -> ir.Value:
        # A lane that is NaN passes, so the first mask is never empty.
        passes = builder.fcmp_unordered(test, lanes, _spread(builder, _BLOCK, value))
        return builder.zext(builder.bitcast(passes, ir.IntType(BLOCK)), ir.IntType(64))

    return [highest, mask(">=", highest), mask(">", level)]


def _cut(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, slope: ir.Value) -> ir.Value:
    return builder.fadd(total, builder.fmul(slope, x, flags=_FUSED), flags=_FUSED)


def _ceiling(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, *lanes: ir.Value) -> ir.Value:
    """Add ``middle * x + bend * u * (free - u / 2)``, as ``cut_tree`` derives it."""
    middle, rate, shift, bend = lanes
    times, plus = (functools.partial(f, flags=_FUSED) for f in (builder.fmul, builder.fadd))
    u = free = plus(times(rate, x), shift)
    for test, end in ((">", _BLOCK([-1.0] * BLOCK)), ("<", _BLOCK([1.0] * BLOCK))):
        u = builder.select(builder.fcmp_ordered(test, u, end), u, end)
    gain = times(times(bend, u), plus(times(u, _BLOCK([-0.5] * BLOCK)), free))
    return plus(plus(total, times(middle, x)), gain)


heights = _over_lanes(1, _cut)
ceilings = _over_lanes(4, _ceiling)


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


class _InLanes(types.Type):
    pass


_LANES, _IN_LANES = _Lanes("lanes"), _InLanes("array in lanes")


@register_model(_Lanes)
@register_model(_InLanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _LANES else _VECTOR.as_pointer())


@intrinsic
def in_lanes(typing_context: typing.Context, array: types.Array, first: types.Integer) -> tuple:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, arguments: list) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), arguments[1:])

    return _IN_LANES(array, numba.intp), emit


@intrinsic
def spread(typing_context: typing.Context, value: types.Number) -> tuple:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, arguments: list) -> ir.Value:
        return _spread(builder, _VECTOR, arguments[0])

    return _LANES(numba.float64), emit


@type_callable(operator.getitem)
def _type_getitem(_: typing.Context) -> Callable:
    return lambda array, index: _LANES(array, numba.intp) if array == _IN_LANES else None


@type_callable(operator.setitem)
def _type_setitem(_: typing.Context) -> Callable:
    signature = types.void(_IN_LANES, numba.intp, _LANES)
    return lambda array, index, value: signature if array == _IN_LANES else None


@lower_builtin(operator.getitem, _InLanes, types.Integer)
def _getitem(context: BaseContext, builder: ir.IRBuilder, _: object, given: list) -> ir.Value:
    return builder.load(builder.gep(given[0], [given[1]]), align=_ALIGNMENT)


@lower_builtin(operator.setitem, _InLanes, types.Integer, _Lanes)
def _setitem(context: BaseContext, builder: ir.IRBuilder, _: object, given: list) -> None:
    builder.store(given[2], builder.gep(given[0], [given[1]]), align=_ALIGNMENT)


def _define(function: Callable, count: int, operation: Callable[..., ir.Value]) -> None:
    """Let a function of ``count`` numbers take lanes for any of them."""

    def typed(*kinds: types.Type) -> typing.Signature | None:
        own = (kind if kind == _LANES else numba.float64 for kind in kinds)
        return _LANES(*own) if _LANES in kinds else None

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, given: list) -> ir.Value:
        lanes = (x if x.type == _VECTOR else _spread(builder, _VECTOR, x) for x in given)
        return operation(builder, *lanes)

    typers = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b)}  # Numba reads the signature
    type_callable(function)(lambda _: typers[count])
    mixed = [(_Lanes, types.Float), (types.Float, _Lanes)] if count == 2 else []
    for kinds in [(_Lanes,) * count, *mixed]:
        lower_builtin(function, *kinds)(emit)


def _llvm(name: str, builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def _extreme(test: str, builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(test, b, a), b, a)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _form in (_name, f"i{_name}"):
        _fused = functools.partial(getattr(ir.IRBuilder, _method), flags=_FUSED)
        _define(getattr(operator, _form), 2, _fused)
_define(operator.neg, 1, ir.IRBuilder.fneg)
_define(abs, 1, functools.partial(_llvm, "fabs"))
_define(math.sqrt, 1, functools.partial(_llvm, "sqrt"))
_define(max, 2, functools.partial(_extreme, ">"))
_define(min, 2, functools.partial(_extreme, "<"))
