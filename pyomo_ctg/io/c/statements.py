"""The body of a Python function in C."""

from __future__ import annotations

import ast
import collections
import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from pyomo_ctg.io.c import values as c
from pyomo_ctg.io.c.expressions import SYMBOLS, Expressions, refusal, renamed
from pyomo_ctg.io.c.values import Array, Range, Record, Scalar, Value

_INDENT = "    "
_RESERVED = ("work",)


class Statements(Expressions):
    """Numbers are declared at the top. A view is a pointer that ends with its block.

    Branches and loops that this controller can never enter are left out.
    """

    def __init__(self, namespace: dict[str, object], definition: ast.FunctionDef) -> None:
        nodes = list(ast.walk(definition))
        self._stores = collections.Counter(
            [argument.arg for argument in definition.args.args]
            + [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        )
        self._loops = collections.Counter(
            ast.unparse(node.target) for node in nodes if isinstance(node, ast.For)
        )
        super().__init__(namespace, self._stores)
        self.lines: list[str] = []
        self.numbers: dict[str, str] = {}  # the kind of each local one
        self.result: Value | None = None
        self.signed: set[str] = set()  # names that were taken for natural, and may be negative
        self._depth, self._declared, self._serial = 1, [set[str]()], itertools.count(1)

    def run(self, body: list[ast.stmt]) -> None:
        for node in body:
            self._statement(node)
            if self.lines and self.lines[-1].startswith(_INDENT * self._depth + "return"):
                break

    def _emit(self, line: str) -> None:
        self.lines.append(_INDENT * self._depth + line)

    @contextlib.contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        self._emit(f"{opening} {{".lstrip())
        self._depth += 1
        self._declared.append(set())
        outer = dict(self.scope)
        yield
        self.scope = {k: v for k, v in self.scope.items() if isinstance(v, Scalar)} | outer
        self._declared.pop()
        self._depth -= 1
        self._emit("}")

    def _fresh(self, name: str) -> str:
        if (
            name in self.numbers
            or name in _RESERVED
            or any(name in names for names in self._declared)
        ):
            name = f"{name}_{next(self._serial)}"
        self._declared[-1].add(name)
        return name

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value=ast.Constant()):
                pass  # the docstring
            case ast.Expr(value=value):
                self._emit(f"{self.scalar(value).code};")
            case ast.Assign(targets=[first, *others], value=value):
                self._assign(first, self.value(value))
                for other in others:
                    self._assign(other, self.value(first))
            case ast.AugAssign(target=target, op=op, value=value) if type(op) in SYMBOLS:
                own, change = self.scalar(target), self.scalar(value)
                total = self.arithmetic(own, op, change)
                if total.kind != own.kind:
                    raise refusal(node)
                self._note_sign(ast.unparse(target), total)
                if total.code != own.code:
                    self._emit(f"{own.code} {total.code[len(own.code) + 1]}= {change.code};")
            case ast.If(test=test, body=yes, orelse=no):
                self._branch(self.condition(test), yes, no)
            case ast.While(test=test, body=body, orelse=[]):
                with self._block(f"while ({self.condition(test).code})"):
                    self.run(body)
            case ast.For(target=ast.Name(id=name), iter=values, body=body, orelse=[]):
                # C would keep the counter to its loop, and would let the body steer it.
                if name != "_" and (name in self.scope or self._stores[name] > self._loops[name]):
                    raise refusal(node.target, "Give a loop's counter no other use.")
                self._loop(name, self.expect(values, Range), body)
            case ast.Break() | ast.Continue():
                self._emit(f"{ast.unparse(node)};")
            case ast.Return(value=value):
                self._return(None if value is None else self.value(value))
            case _:
                raise refusal(node)

    def _branch(self, test: Scalar, yes: list[ast.stmt], no: list[ast.stmt]) -> None:
        if test.known is not None:
            self.run(yes if test.known else no)
            return
        with self._block(f"if ({test.code})"):
            self.run(yes)
        if no:
            self.lines.pop()
            with self._block("} else"):
                self.run(no)

    def _loop(self, name: str, values: Range, body: list[ast.stmt]) -> None:
        symbol = "<" if values.stride > 0 else ">"
        if c.binary(values.start, symbol, values.stop).known == 0:
            return
        start, stop = values.start.code, values.stop.code
        if values.stop.known is None:  # Python reads the end only once
            start, stop = f"{start}, {name}_end = {stop}", f"{name}_end"
        step = {1: "++", -1: "--"}.get(values.stride, f" += {values.stride}")
        least = values.start if values.stride > 0 else c.binary(values.stop, "+", c.literal(1))
        is_natural = least.is_natural and name not in self.signed
        with self._block(f"for (int {name} = {start}; {name} {symbol} {stop}; {name}{step})"):
            self.scope[name] = Scalar(name, "int", is_natural=is_natural)
            self.run(body)
        self.scope.pop(name, None)

    def _return(self, value: Value | None) -> None:
        if isinstance(value, tuple):
            kind = f"tuple_{'_'.join(part.kind for part in value)}"
            value = Scalar(f"({kind}){{{', '.join(part.code for part in value)}}}", kind)
        assert value is None or isinstance(value, Scalar)
        if isinstance(self.result, Scalar) and value and value.kind != self.result.kind:
            value = Scalar(value.code, c.widest(value, self.result))
        self.result = value
        self._emit(f"return {value.code};" if value else "return;")

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target, value:
            case ast.Tuple(), Scalar(kind=kind):
                name = self._fresh("result")
                self._emit(f"const {kind} {name} = {value.code};")
                places = range(len(target.elts))
                self._assign(target, tuple(c.member(Scalar(name, kind), i) for i in places))
            case ast.Tuple(elts=targets), tuple():
                for own, part in zip(targets, self._read_first(targets, value), strict=True):
                    self._assign(own, part)
            case ast.Name(id="_"), _:
                pass
            case ast.Name(id=name), Scalar():
                self._set_number(name, value)
            case ast.Name(id=name), _:
                if name in self.scope:  # the new pointer would end with its block
                    raise refusal(target, "Give each view a name of its own.")
                self.scope[name] = self._held(name, value)
            case ast.Subscript(), Scalar():
                self._emit(f"{self.scalar(target).code} = {value.code};")
            case _:
                raise refusal(target)

    def _read_first(self, targets: list[ast.expr], parts: tuple) -> list[Value]:
        """Python reads every value before it writes any. C needs a copy where that matters."""
        written, copies = set[str](), []
        for target, part in zip(targets, parts):
            if isinstance(part, Scalar) and written & set(re.findall(r"\w+|\[|\w\(", part.code)):
                name = self._fresh("next")
                self._emit(f"const {part.kind} {name} = {part.code};")
                part = renamed(part, name)
            copies.append(part)
            written |= {target.id} if isinstance(target, ast.Name) else {"[", "work"}
        return copies

    def _set_number(self, name: str, value: Scalar) -> None:
        if value.known is not None and self._stores[name] == 1:
            self.scope[name] = value
            return
        if not isinstance(own := self.scope.get(name), Scalar):
            kind = self.numbers.setdefault(name, value.kind)
            is_natural = value.is_natural and name not in self.signed
            own = self.scope[name] = Scalar(name, kind, is_natural=is_natural)
        if c.widest(own, value) != own.kind:
            raise NotImplementedError(f"'{name}' changes its type, which C does not allow.")
        self._note_sign(name, value)
        self._emit(f"{own.code} = {value.code};")

    def _note_sign(self, name: str, value: Scalar) -> None:
        own = self.scope.get(name)
        if isinstance(own, Scalar) and own.is_natural and not value.is_natural:
            self.signed.add(name)

    def _held(self, name: str, value: Value) -> Value:
        """The same value, safe from later changes to the numbers that it was made from."""
        match value:
            case Scalar(known=None):
                self._emit(f"const {value.kind} {(name := self._fresh(name))} = {value.code};")
                return renamed(value, name)
            case Array(is_fixed=False, shape=[size]):
                held = self._held(f"{name}_size", size)
                assert isinstance(held, Scalar)
                self._emit(f"{value.declared(name := self._fresh(name))} = {value.pointer};")
                return replace(value, base=name, shape=(held,), offset=c.ZERO)
            case Record(fields=fields):
                return Record(tuple((k, self._held(f"{name}_{k}", v)) for k, v in fields))
        return value

    def drop_unread(self, impure: re.Pattern) -> None:
        """Remove each local that only code that was left out would have read."""
        while True:
            setters = collections.defaultdict(list)
            for place, line in enumerate(self.lines):
                if found := re.fullmatch(r"( *)(?:[\w ]+ \*?)?(\w+) [-+*/|&]?= (.*);", line):
                    setters[found[2]].append((place, found[1], found[3]))
            words = [set(re.findall(r"(?<![\w.])(?<!->)\w+", line)) for line in self.lines]
            unread = [
                own
                for name, places in setters.items()
                if sum(name in line for line in words) == len(places)
                for own in places
            ]
            for place, indent, code in unread:
                self.lines[place] = f"{indent}(void)({code});" if impure.search(code) else ""
            self.lines = [line for line in self.lines if line]
            if not unread:
                return
