"""Hand compiled code its records once, and after that only an address.

Numba unpacks every array of an argument at every call, which takes longer than a small step does.
So ``_pin`` stores the unpacked records in a buffer, and an entry point gets them back by ``unpin``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.base import BaseContext
from numba.core.boxing import unbox_integer
from numba.core.datamodel import DataModelManager
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from pyomo_ctg.forks import delay_forks
from pyomo_ctg.solvers.compiled.internals.compiler import entry_point

_Intrinsic = tuple[Signature, Callable[..., ir.Value]]


class Address(types.Integer):
    """Of a buffer. The type says what the buffer holds, so that ``unpin`` can be typed."""

    def __init__(self, records: types.Type) -> None:
        self.records = records
        super().__init__(f"address of {records}", bitwidth=64, signed=True)


register_model(Address)(models.IntegerModel)
unbox(Address)(unbox_integer)


class Pinned(types.Type):
    """A named tuple in the buffer, by its address. A field is read where it is used.

    Numba would pass the tuple itself as hundreds of numbers, which is slow to compile.
    """

    def __init__(self, record: types.BaseNamedTuple) -> None:
        self.record = record
        super().__init__(f"pinned {record.instance_class.__name__}")

    @property
    def key(self) -> types.Type:
        return self.record


@register_model(Pinned)
class _PinnedModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Pinned) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    """The type of ``record.field``. A record within a record stays pinned."""

    key = Pinned

    def generic_resolve(self, kind: Pinned, name: str) -> types.Type | None:
        field = dict(zip(kind.record.fields, kind.record)).get(name)
        return Pinned(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(Pinned)
def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: Pinned, record: ir.Value, name: str
) -> ir.Value:
    """The code for ``record.field``."""
    _keep_loops_rolled(context, builder.function)
    place = kind.record.fields.index(name)
    address = cgutils.gep_inbounds(builder, record, 0, place)
    if isinstance(kind.record[place], types.BaseNamedTuple):
        return address
    field = builder.load(address)
    # The buffer never changes. LLVM would otherwise read it again after each store to an array.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


def _keep_loops_rolled(context: BaseContext, function: ir.Function) -> None:
    """Optimise a function for size, unless it is ``vectorised``.

    Its loops are over a few unknowns. Unrolled, they are slower to compile and to run. Numba's
    decorators have no option for this, so it is set when the function reads a pinned record.
    """
    if "reassoc" not in context.fastmath.flags:
        function.attributes.add("optsize")


@intrinsic
def unpin(typing: object, address: Address) -> _Intrinsic:
    """The records in the buffer at this address."""
    result = types.Tuple([Pinned(record) for record in address.records])

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple) -> ir.Value:
        buffer = builder.inttoptr(args[0], context.get_value_type(address.records).as_pointer())
        records = [cgutils.gep_inbounds(builder, buffer, 0, i) for i in range(len(result))]
        return context.make_tuple(builder, result, records)

    return result(address), emit


@intrinsic
def _bytes_of(typing: object, records: types.Type) -> _Intrinsic:
    """Only LLVM knows how much room the unpacked records take."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple) -> ir.Value:
        return context.get_constant(types.int64, context.get_abi_sizeof(args[0].type))

    return types.int64(records), emit


@intrinsic
def _store(typing: object, address: types.Type, records: types.Type) -> _Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple) -> None:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()))

    return types.void(address, records), emit


@entry_point
def _pin(address: int, room: int, records: tuple) -> int:
    """Store the records if they fit in ``room`` bytes. Return how many they need."""
    needed = _bytes_of(records)
    if needed <= room:
        _store(address, records)
    return needed


def _buffer_with(records: tuple, kind: types.Type) -> np.ndarray:
    pin = _pin.compile((numba.int64, numba.int64, kind))
    buffer = np.zeros(-(-pin(0, 0, records) // 8), np.int64)
    if pin(buffer.ctypes.data, buffer.nbytes, records) > buffer.nbytes:
        raise RuntimeError("The records do not fit the buffer that was made for them.")
    return buffer


@intrinsic
def _call(
    typing: object, code: types.Type, address: types.Type, x: types.Type, move: types.Type
) -> _Intrinsic:
    """Call a step through a pointer. A call by name would compile the whole step once more."""

    def emit(context: BaseContext, builder: ir.IRBuilder, own: Signature, args: tuple) -> ir.Value:
        convention, kinds = context.call_conv, own.args[1:]
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        step = builder.inttoptr(args[0], pointer)
        _, status = convention.call_function(builder, step, types.int64, kinds, args[1:])
        return status

    return types.int64(code, address, x, move), emit


@functools.partial(entry_point, nogil=True)
def _each_row(
    code: int, address: int, arguments: np.ndarray, moves: np.ndarray, statuses: np.ndarray
) -> None:
    for n in range(len(statuses)):
        statuses[n] = _call(code, address, arguments[n], moves[n])


class _OnCompiling(event.Listener):
    """Numba starts to compile only what it has not found on disk."""

    def __init__(self, announce: Callable[[], None] | None) -> None:
        self._announce = announce

    def on_start(self, _: event.Event) -> None:
        announce, self._announce = self._announce, None  # it starts again for each inner function
        if announce:
            announce()

    def on_end(self, _: event.Event) -> None:
        pass


class _ForkDelay(event.Listener):
    """Numba has one lock for all compiling, which any first call of a function may take."""

    def on_start(self, _: event.Event) -> None:
        delay_forks().acquire()

    def on_end(self, _: event.Event) -> None:
        with suppress(RuntimeError):  # it began before this module was imported
            delay_forks().release()


event.register("numba:compiler_lock", _ForkDelay())


def machine_code(
    function: Dispatcher, records: tuple, vectors: int, announce: Callable[[], None] | None
) -> functools.partial[int]:
    """The machine code of ``function(address, *vectors)``, bound to the records.

    It goes round Numba's dispatcher, which would type the arguments at each call.
    """
    kind = numba.typeof(records)
    signature = (Address(kind), *[numba.float64[:]] * vectors)
    with event.install_listener("numba:compile", _OnCompiling(announce)):
        code = function.compile(signature)
    buffer = _buffer_with(records, kind)
    bound = functools.partial(code, buffer.ctypes.data)
    # The arrays must live as long as the code can be called.
    vars(bound).update(memory=(buffer, records), result=function.overloads[signature])
    return bound


def over_rows(step: functools.partial[int]) -> functools.partial[None]:
    """A bound step as ``(arguments, moves, statuses)``, with a row of each for a state."""
    result, rows = vars(step)["result"], numba.float64[:, ::1]
    with delay_forks():  # LLVM has a lock of its own
        code = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        loop = _each_row.compile((numba.int64, numba.int64, rows, rows, numba.int64[::1]))
    bound = functools.partial(loop, code, *step.args)
    vars(bound).update(vars(step))
    return bound
