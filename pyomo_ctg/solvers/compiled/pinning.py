"""Hand compiled code its arrays once, and after that only an address.

Numba unpacks every array of an argument at every call, which takes longer than a small step does.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import NamedTuple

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
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.solvers.compiled.layout import entry_point, keep_loops_rolled

_WORDS_PER_ARRAY = 16  # more than Numba's record of an array with three axes takes
COMPILATION_LOG = "pyomo_ctg.compilation"
_COMPILING = (
    "pyomo_ctg is compiling its step for this machine, which takes about half a minute. "
    "The result is kept for later runs."
)


class Machine(NamedTuple):
    """A compiled step as plain data, from which it can be written in another language."""

    step: Callable[..., int]  # the Python function
    records: dict[str, tuple]  # the named tuples of arrays that it unpins, in their order
    written: set[str]  # the records, or "record.field", that it writes to
    preset: dict[str, np.ndarray]  # what one of those must start with
    arguments: int
    moves: int


class Address(types.Integer):
    """Of the unpacked records of a tuple, whose type is ``state``."""

    def __init__(self, state: types.Type) -> None:
        self.state = state
        super().__init__(f"address of {state}", bitwidth=64, signed=True)


register_model(Address)(models.IntegerModel)
unbox(Address)(unbox_integer)


class Pinned(types.Type):
    """A named tuple of arrays, by its address. A field is read where it is used.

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
    key = Pinned

    def generic_resolve(self, kind: Pinned, name: str) -> types.Type | None:
        return dict(zip(kind.record.fields, kind.record)).get(name)


@lower_getattr_generic(Pinned)
def _field(
    context: BaseContext, builder: ir.IRBuilder, kind: Pinned, record: ir.Value, name: str
) -> ir.Value:
    keep_loops_rolled(context, builder.function)
    field = builder.load(cgutils.gep_inbounds(builder, record, 0, kind.record.fields.index(name)))
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@intrinsic
def unpin(typing: object, address: Address) -> tuple[Signature, Callable[..., ir.Value]]:
    result = types.Tuple([Pinned(record) for record in address.state])

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple) -> ir.Value:
        state = builder.inttoptr(args[0], context.get_value_type(address.state).as_pointer())
        records = [cgutils.gep_inbounds(builder, state, 0, i) for i in range(len(result))]
        return context.make_tuple(builder, result, records)

    return result(address), emit


@intrinsic
def _store(
    typing: object, address: types.Type, state: types.Type
) -> tuple[Signature, Callable[..., None]]:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: tuple) -> None:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()))

    return types.void(address, state), emit


@entry_point
def _pin(address: int, state: tuple) -> None:
    _store(address, state)


@intrinsic
def _call(
    typing: object, code: types.Type, address: types.Type, x: types.Type, move: types.Type
) -> tuple[Signature, Callable[..., ir.Value]]:
    def emit(context: BaseContext, builder: ir.IRBuilder, own: Signature, args: tuple) -> ir.Value:
        kind = context.call_conv.get_function_type(types.int64, own.args[1:])
        step = builder.inttoptr(args[0], kind.as_pointer())
        return context.call_conv.call_function(builder, step, types.int64, own.args[1:], args[1:])[
            1
        ]

    return types.int64(code, address, x, move), emit


@functools.partial(entry_point, nogil=True)
def _each_row(
    code: int, address: int, arguments: np.ndarray, moves: np.ndarray, statuses: np.ndarray
) -> None:
    # Through a pointer, since a call by name would compile the whole step once more.
    for n in range(len(statuses)):
        statuses[n] = _call(code, address, arguments[n], moves[n])


class _Notice(event.Listener):
    """Numba starts to compile only what it has not found on disk."""

    is_given = False

    def on_start(self, _: event.Event) -> None:
        if not self.is_given:
            self.is_given = True
            logging.getLogger(COMPILATION_LOG).warning(_COMPILING)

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


def machine_code(function: Dispatcher, state: tuple, vectors: int) -> functools.partial[int]:
    """The machine code of ``function(address, *vectors)``, bound to tuples of arrays.

    It checks no types: pass only one-dimensional float64 arrays of the right length.
    """
    kind = numba.typeof(state)
    signature = (Address(kind), *[numba.float64[:]] * vectors)
    records = np.zeros(_WORDS_PER_ARRAY * sum(map(len, state)), np.int64)
    notice = event.install_listener("numba:compile", _Notice()) if vectors > 1 else nullcontext()
    with keep_interrupts():  # LLVM calls back into Python, and drops what is raised there
        with notice:
            compiled = function.compile(signature)
        _pin.compile((numba.int64, kind))(records.ctypes.data, state)
    bound = functools.partial(compiled, records.ctypes.data)
    # The arrays must live as long as the code can be called.
    vars(bound).update(memory=(records, state), result=function.overloads[signature])
    return bound


def over_rows(step: Dispatcher, state: tuple) -> functools.partial[None]:
    """As ``(arguments, moves, statuses)``, a row each. It does not hold the interpreter's lock."""
    single = machine_code(step, state, 2)
    result, rows = vars(single)["result"], numba.float64[:, ::1]
    with delay_forks(), keep_interrupts():  # LLVM has a lock of its own
        code = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        loop = _each_row.compile((numba.int64, numba.int64, rows, rows, numba.int64[::1]))
    bound = functools.partial(loop, code, *single.args)
    vars(bound).update(vars(single))
    return bound
