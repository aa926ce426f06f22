"""The compiled step of one controller as C: its constants, tables, workspace and functions."""

from __future__ import annotations

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pyomo_ctg.io.c import values as c
from pyomo_ctg.io.c.expressions import Expressions, refusal
from pyomo_ctg.io.c.statements import Statements
from pyomo_ctg.io.c.values import Array, Record, Scalar, Value
from pyomo_ctg.solvers.compiled import jit, simd
from pyomo_ctg.solvers.compiled.binding import Machine

_WRITES = re.compile(r"\w\(work\b")  # a call that may change the workspace
_WIDTH = 100


@dataclass(frozen=True)
class Translation:
    """``entry`` is the call that reads ``work->arguments`` and writes ``work->move``."""

    constants: str
    tables: str
    members: str
    functions: str
    entry: str
    iterations: str  # an expression for their count, after that call
    table_bytes: int
    workspace_bytes: int


def translate(
    machine: Machine,
    workspace: str,
    taken: set[str],
    others: Sequence[Machine] = (),
    prefix: str = "",
) -> Translation:
    """``workspace`` is the name of its type, and ``taken`` holds the names to keep clear of.

    The code also serves ``others`` of the same shape, by ``work->place``, which counts from this
    one. The ``prefix`` begins the name of each table and function.
    """
    storage, machines = _Storage(machine, prefix), [machine, *others]
    records = [
        storage.place(path, [own.records[path] for own in machines]) for path in machine.records
    ]
    tables, members = storage.tables, storage.members
    unit = _Unit(workspace, taken | set(tables), prefix)
    ends = (_array(name, members[name], False) for name in ("arguments", "move"))
    entry = unit.call(inspect.unwrap(machine.step), [tuple(records), *ends]).code
    for key, start in machine.preset.items():
        source = storage.constant(f"{_name(key)}_start", [own.preset[key] for own in machines])
        entry = f"(copy(work->{_name(key)}, {source.base}, {len(start)}), {entry})"

    functions = unit.reached_from(entry)
    words = set(re.findall(r"\w+", functions + entry))
    tables = {name: array for name, array in tables.items() if name in words}
    # Doubles first, so that there is no padding between members.
    members = {
        name: members[name]
        for name in sorted(members, key=lambda name: _kind(members[name]))
        if name in words or name in ("arguments", "move")
    }
    return Translation(
        "\n".join(f"#define {k} {v}" for k, v in unit.constants.items() if k in words),
        "\n\n".join(table(name, array, " ALIGNED") for name, array in tables.items()),
        "\n".join(f"    {_declared(name, array)};" for name, array in members.items()),
        functions,
        entry,
        f"work->{_name(machine.counter)}[0]" if machine.counter else "0",
        sum(map(_bytes, tables.values())),
        -(-sum(map(_bytes, members.values())) // 8) * 8,
    )


class _Storage:
    """Each array becomes a constant table, or a member of the workspace if the step writes it."""

    def __init__(self, machine: Machine, prefix: str) -> None:
        self._written, self._prefix = machine.written, prefix
        self.tables: dict[str, np.ndarray] = {}
        self.members = {"arguments": np.zeros(machine.arguments), "move": np.zeros(machine.moves)}

    def place(self, path: str, values: Sequence) -> Value:
        """The same part of each machine."""
        if isinstance(values[0], tuple):
            fields = zip(vars(type(values[0]))["_fields"], zip(*values))
            return Record(tuple((key, self.place(f"{path}.{key}", own)) for key, own in fields))
        if not isinstance(values[0], np.ndarray):
            return c.literal(values[0])
        shape = np.max([own.shape for own in values], axis=0)
        arrays = [np.pad(own, [(0, room) for room in shape - own.shape]) for own in values]
        if not _is_under(path, self._written):
            return self.constant(_name(path), arrays)
        self.members[_name(path)] = arrays[0]
        return _array(_name(path), arrays[0], is_constant=False)

    def constant(self, name: str, arrays: Sequence[np.ndarray]) -> Array:
        name, whole = self._prefix + name, np.array(arrays)
        if all(np.array_equal(own, whole[0], equal_nan=True) for own in whole):
            self.tables[name] = whole[0]
            return _array(name, whole[0], is_constant=True)
        self.tables[name] = whole
        return _array(f"{name}[work->place]", whole.min(axis=0), is_constant=True)


def shape_of(machine: Machine) -> Hashable:
    """Machines that agree in this can be translated as one."""

    def sizes(path: str, value: tuple | np.ndarray | int) -> Hashable:
        if isinstance(value, tuple):
            return tuple(
                sizes(f"{path}.{key}", own) for key, own in zip(vars(type(value))["_fields"], value)
            )
        if not isinstance(value, np.ndarray):
            return value
        return None if _is_under(path, machine.elastic) else value.shape

    return machine.step, machine.arguments, *map(sizes, machine.records, machine.records.values())


def _is_under(path: str, paths: Collection[str]) -> bool:
    return any(f"{path}.".startswith(f"{own}.") for own in paths)


def _name(path: str) -> str:
    return path.replace(".", "_")


def table(name: str, array: np.ndarray, attribute: str = "") -> str:
    """The definition of a constant array."""
    padded = np.zeros(_extents(array), array.dtype) if array.size == 0 else array
    text = textwrap.fill(
        _braced(padded.tolist())[1:-1],
        _WIDTH,
        initial_indent="    ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return f"static const {_declared(name, array)}{attribute} = {{\n{text}\n}};"


def _braced(entries: list | float) -> str:
    if isinstance(entries, list):
        return f"{{{', '.join(map(_braced, entries))}}}"
    return c.number(entries)


def _kind(array: np.ndarray) -> str:
    return "double" if array.dtype.kind == "f" else "int"


def _extents(array: np.ndarray) -> list[int]:
    return [max(size, 1) for size in array.shape]  # C has no empty arrays


def _declared(name: str, array: np.ndarray) -> str:
    return f"{_kind(array)} {name}{''.join(f'[{size}]' for size in _extents(array))}"


def _bytes(array: np.ndarray) -> int:
    """With ints of the usual size."""
    return int(np.prod(_extents(array))) * (8 if _kind(array) == "double" else 4)


def _array(name: str, array: np.ndarray, is_constant: bool) -> Array:
    base = name if is_constant else f"work->{name}"
    # Testing each index that the step keeps in its workspace would take 5 % more instructions.
    is_natural = not is_constant or bool((array >= 0).all())
    shape = tuple(map(c.literal, array.shape))
    return Array(base, _kind(array), shape, is_constant, is_natural=is_natural)


class _Unit:
    """A function is translated once for each set of fixed arrays that it is called with."""

    def __init__(self, workspace: str, taken: set[str], prefix: str) -> None:
        self.workspace, self.taken, self._prefix = workspace, taken, prefix
        self.constants: dict[str, str] = {}
        self._functions: dict[str, str] = {}
        self._known: dict[tuple, tuple[str, str]] = {}

    def constant(self, name: str, value: float) -> Scalar:
        own = c.literal(value)
        name, text = name.lstrip("_"), own.within(c.ATOM)
        name = next(n for n in self._names(name) if self.constants.setdefault(n, text) == text)
        return replace(own, code=name, level=c.ATOM)

    def call(self, function: Callable, arguments: list[Value]) -> Scalar:
        names = inspect.signature(function).parameters
        passed: dict[str, str] = {f"{self.workspace} *work": "work"}
        scope = {k: _parameter(k, v, passed) for k, v in zip(names, arguments, strict=True)}
        if (key := (function, *scope.values())) not in self._known:
            self._known[key] = self._define(function, scope, list(passed))
        name, kind = self._known[key]
        return Scalar(f"{name}({', '.join(passed.values())})", kind)

    def reached_from(self, entry: str) -> str:
        """The definitions that a call needs, each after those that it calls."""
        kept = [entry]
        for name, text in reversed(self._functions.items()):
            if any(re.search(rf"\b{name}\(", other) for other in kept):
                kept.append(text)
        return "\n\n".join(kept[:0:-1])

    def _names(self, name: str) -> Iterator[str]:
        names = (name if serial == 1 else f"{name}_{serial}" for serial in range(1, 100))
        return (name for name in names if name not in self.taken)

    def _body(self, function: Callable, scope: dict[str, Value], signed: set[str]) -> _Function:
        """Begun again if a name turns out to be signed, since a loop may have used it before."""
        body = _Function(self, function, scope)
        body.signed |= signed
        for name in signed & scope.keys():
            body.scope[name] = replace(cast(Scalar, scope[name]), is_natural=False)
        body.run(_definition(function).body)
        return body if body.signed == signed else self._body(function, scope, body.signed)

    def _define(
        self, function: Callable, scope: dict[str, Value], parameters: list[str]
    ) -> tuple[str, str]:
        definition = _definition(function)
        body = self._body(function, scope, set())
        body.drop_unread(_WRITES)
        words = set(re.findall(r"(?<![\w.])(?<!->)\w+", "\n".join(body.lines)))
        opening = [
            f"    {kind} {', '.join(f'{name} = 0' for name in names)};"
            for kind in c.KINDS
            if (names := [n for n, own in body.numbers.items() if own == kind and n in words])
        ]
        given = (re.split(r"[ *]", parameter)[-1] for parameter in parameters)
        opening += [f"    (void){name};" for name in given if name not in words]

        module = function.__module__.rpartition(".")[2]
        name = next(self._names(f"{self._prefix}{module}_{definition.name.lstrip('_')}"))
        self.taken.add(name)
        kind = body.result.kind if isinstance(body.result, Scalar) else "void"
        summary = (ast.get_docstring(definition) or "").partition("\n")[0].replace("``", "")
        head = f"static inline {kind} {name}({', '.join(parameters)})"
        lines = [f"/* {summary} */"] * bool(summary) + [head, "{", *opening, *body.lines, "}"]
        self._functions[name] = "\n".join(lines)
        return name, kind


def _definition(function: Callable) -> ast.FunctionDef:
    (definition,) = ast.parse(inspect.getsource(function)).body
    assert isinstance(definition, ast.FunctionDef)
    return definition


def _parameter(name: str, value: Value, passed: dict[str, str]) -> Value:
    """How a function sees an argument. What is not fixed is added to those ``passed``."""
    match value:
        case Scalar():
            passed[f"{value.kind} {name}"] = value.code
            return Scalar(name, value.kind, is_natural=value.is_natural and value.kind == "int")
        case Array(is_fixed=False, shape=[size]):
            passed[value.declared(name)] = value.pointer
            own = size if size.known is not None else _parameter(f"{name}_size", size, passed)
            assert isinstance(own, Scalar)
            return replace(value, base=name, shape=(c.natural(own),), offset=c.ZERO)
        case Record(fields=fields):
            return Record(tuple((k, _field(f"{name}_{k}", v, passed)) for k, v in fields))
    return value


def _field(name: str, value: Value, passed: dict[str, str]) -> Value:
    """A size in a record stays a constant, so that code it rules out is left out."""
    is_size = isinstance(value, Scalar) and value.known is not None
    return value if is_size else _parameter(name, value, passed)


class _Function(Statements):
    def __init__(self, unit: _Unit, function: Callable, scope: dict[str, Value]) -> None:
        super().__init__(function.__globals__, _definition(function))
        self._unit, self.scope = unit, dict(scope)

    def constant(self, name: str, value: float) -> Scalar:
        return self._unit.constant(name, value)

    def invoke(self, function: object, arguments: list[Value]) -> Value | None:
        if function in (jit.heights, jit.ceilings):
            return _lanes("heights" if function is jit.heights else "ceilings", *arguments)
        if (source := getattr(function, "py_func", None)) is None:
            return None
        if source.__module__ == simd.__name__:
            return _along(source, arguments)
        result = source.__annotations__["return"].partition("[")[0]
        if result in ("None", "bool", "int", "float", "Lanes", "tuple"):
            return self._unit.call(source, arguments)
        return _substituted(_Function(self._unit, source, {}), source, arguments)


def _substituted(inner: Expressions, function: Callable, arguments: list[Value]) -> Value:
    """The result of a function that only gathers views, which C has no way to return."""
    inner.scope = dict(zip(inspect.signature(function).parameters, arguments))
    *assignments, last = _definition(function).body
    for node in assignments:
        if not isinstance(node, ast.Assign):
            raise refusal(node, "A function that returns views may only assign names.")
        target, value = node.targets[0], inner.value(node.value)
        pairs = (
            zip(target.elts, value)
            if isinstance(target, ast.Tuple) and isinstance(value, tuple)
            else [(target, value)]
        )
        inner.scope |= {ast.unparse(name): part for name, part in pairs}
    assert isinstance(last, ast.Return) and last.value
    return inner.value(last.value)


def _lanes(name: str, *arguments: Value) -> Scalar:
    """Numba has these two as LLVM vectors, and the template as plain loops."""
    blocks, block, point, level, out = arguments
    assert isinstance(blocks, Array) and isinstance(point, Array) and isinstance(out, Array)
    assert isinstance(block, Scalar) and isinstance(level, Scalar)
    given = f"{blocks.base}[{block.code}], {point.pointer}, {point.shape[0].code}, {level.code}"
    return Scalar(f"{name}({given}, {out.pointer})", "tuple_double_int_int")


def _along(function: Callable, arguments: list[Value]) -> Scalar:
    """A loop along vectors, which the template has with SIMD instructions."""
    first = arguments[0]
    assert isinstance(first, Array)
    given = [a.pointer if isinstance(a, Array) else cast(Scalar, a).code for a in arguments]
    kind = {"None": "void", "int": "int", "float": "double"}[function.__annotations__["return"]]
    return Scalar(f"{function.__name__}({', '.join(given)}, {first.shape[0].code})", kind)
