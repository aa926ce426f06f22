"""Evaluate a CasADi function from compiled code, with nothing to compile for each model.

The instructions are sorted so that like ones, of which none needs another, stand together. The
choice of operation is then made once per run, and each instruction takes about a nanosecond.
"""

# ruff: noqa: E701  # the table of operations reads best at one line each

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np

from pyomo_ctg.solvers.compiled.jit import called

# As a product or a sum, such an instruction joins a longer run.
_AS_BINARY = {casadi.OP_SQ: casadi.OP_MUL, casadi.OP_TWICE: casadi.OP_ADD}
_Node = tuple[int, int, int]  # an operation, and the places of its two operands


class Tape(NamedTuple):
    """``work`` holds the function's input, its constants and the result of each instruction."""

    work: np.ndarray
    left: np.ndarray  # the operands of each place in ``work``
    right: np.ndarray
    runs: np.ndarray  # rows: the operation, its first place, and the place after its last
    phases: np.ndarray  # the first run of each

    @property
    def constants(self) -> np.ndarray:
        """The start of ``work``, up to the first result."""
        return self.work[: self.runs[:, 1].min(initial=len(self.work))]


def record(
    function: casadi.Function, phases: Sequence[int], steady: range
) -> tuple[Tape, list[np.ndarray]]:
    """The tape of a function of one vector, and the places of its dense outputs in ``work``.

    ``phases`` gives that of each output. A phase computes what its outputs need beyond the earlier.
    Phase zero computes all that follows from the ``steady`` inputs alone.
    """
    nodes, constants, outputs = _single_assignment(function)
    phase = _phases(nodes, list(zip(phases, outputs)), {*steady, *constants})
    depth = [0] * len(nodes)  # within its phase; instructions of one depth do not need each other
    for place, (_, *operands) in enumerate(nodes):
        if phase[place] >= 0:
            depth[place] = 1 + max(depth[o] * (phase[o] == phase[place]) for o in operands)

    operations, left, right = np.array(nodes).reshape(-1, 3).T
    keys = np.column_stack([phase, depth, operations * (np.array(phase) >= 0)])
    order = np.lexsort(keys.T[::-1])
    moved, keys = np.argsort(order), keys[order]
    starts = 1 + np.flatnonzero(np.diff(keys, axis=0).any(axis=1))
    work = np.zeros(len(nodes))
    work[moved[list(constants)]] = list(constants.values())
    tape = Tape(
        work,
        moved[left[order]].astype(np.uint32),
        moved[right[order]].astype(np.uint32),
        np.column_stack([keys[starts, 2], starts, [*starts, len(nodes)][1:]]).astype(np.uint32),
        np.searchsorted(keys[starts, 0], np.arange(max(phases) + 2)),
    )
    return tape, [moved[places].astype(np.uint32) for places in outputs]


def _phases(
    nodes: list[_Node], outputs: list[tuple[int, list[int]]], steady: set[int]
) -> list[int]:
    """For each node, the first phase that needs it. It is -1 for an input or a constant."""
    phase = [len(outputs)] * len(nodes)
    for own, places in outputs:
        for place in places:
            phase[place] = min(phase[place], own)
    for place in reversed(range(len(nodes))):
        for operand in nodes[place][1:]:
            phase[operand] = min(phase[operand], phase[place])
    is_steady = [place in steady for place in range(len(nodes))]
    for place, (operation, first, second) in enumerate(nodes):
        if operation in (casadi.OP_INPUT, casadi.OP_CONST):
            phase[place] = -1
        elif is_steady[first] and is_steady[second]:
            is_steady[place], phase[place] = True, 0
    return phase


def _single_assignment(
    function: casadi.Function,
) -> tuple[list[_Node], dict[int, float], list[list[int]]]:
    """Each value once, as an operation on two earlier ones. CasADi reuses its registers."""
    nodes = [(casadi.OP_INPUT, place, place) for place in range(function.nnz_in(0))]
    outputs = [[0] * function.nnz_out(number) for number in range(function.n_out())]
    constants, registers = {}, dict[int, int]()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == casadi.OP_OUTPUT:
            outputs[writes[0]][writes[1]] = registers[reads[0]]
        elif operation == casadi.OP_INPUT:
            registers[writes[0]] = reads[1]
        elif operation == casadi.OP_CONST:
            place = registers[writes[0]] = len(nodes)
            constants[place] = function.instruction_constant(k)
            nodes.append((operation, place, place))
        else:
            operands = registers[reads[0]], registers[reads[-1]]
            registers[writes[0]] = len(nodes)
            nodes.append((_AS_BINARY.get(operation, operation), *operands))
    return nodes, constants, outputs


@called
def play(tape: Tape, phase: int) -> None:
    work, left, right = tape.work, tape.left, tape.right
    for run in range(tape.phases[phase], tape.phases[phase + 1]):
        operation = tape.runs[run, 0]
        # Unsigned, so that no index is checked for counting from the end.
        places = range(np.uint64(tape.runs[run, 1]), np.uint64(tape.runs[run, 2]))
        if operation == casadi.OP_MUL:
            for i in places:
                work[i] = work[left[i]] * work[right[i]]
        elif operation == casadi.OP_ADD:
            for i in places:
                work[i] = work[left[i]] + work[right[i]]
        elif operation == casadi.OP_SUB:
            for i in places:
                work[i] = work[left[i]] - work[right[i]]
        elif operation == casadi.OP_NEG:
            for i in places:
                work[i] = -work[left[i]]
        elif operation == casadi.OP_DIV:
            for i in places:
                work[i] = work[left[i]] / work[right[i]]
        else:
            for i in places:
                work[i] = _apply(operation, work[left[i]], work[right[i]])


@called
def _apply(operation: int, a: float, b: float) -> float:
    """An unknown operation gives NaN, so that the step hands over."""
    # fmt: off
    if operation == casadi.OP_INV: return 1 / a
    if operation == casadi.OP_EXP: return math.exp(a)
    if operation == casadi.OP_LOG: return math.log(a)
    if operation == casadi.OP_SQRT: return math.sqrt(a)
    if operation == casadi.OP_POW: return math.pow(a, b)
    if operation == casadi.OP_CONSTPOW: return math.pow(a, b)
    if operation == casadi.OP_SIN: return math.sin(a)
    if operation == casadi.OP_COS: return math.cos(a)
    if operation == casadi.OP_TAN: return math.tan(a)
    if operation == casadi.OP_ASIN: return math.asin(a)
    if operation == casadi.OP_ACOS: return math.acos(a)
    if operation == casadi.OP_ATAN: return math.atan(a)
    if operation == casadi.OP_SINH: return math.sinh(a)
    if operation == casadi.OP_COSH: return math.cosh(a)
    if operation == casadi.OP_TANH: return math.tanh(a)
    if operation == casadi.OP_ASINH: return math.asinh(a)
    if operation == casadi.OP_ACOSH: return math.acosh(a)
    if operation == casadi.OP_ATANH: return math.atanh(a)
    if operation == casadi.OP_FABS: return abs(a)
    if operation == casadi.OP_SIGN: return np.sign(a)
    if operation == casadi.OP_FLOOR: return np.floor(a)
    if operation == casadi.OP_CEIL: return np.ceil(a)
    if operation == casadi.OP_FMIN: return min(a, b)
    if operation == casadi.OP_FMAX: return max(a, b)
    if operation == casadi.OP_LT: return 1.0 * (a < b)
    if operation == casadi.OP_LE: return 1.0 * (a <= b)
    if operation == casadi.OP_EQ: return 1.0 * (a == b)
    if operation == casadi.OP_NE: return 1.0 * (a != b)
    if operation == casadi.OP_NOT: return 1.0 * (a == 0)
    if operation == casadi.OP_AND: return 1.0 * (a != 0 and b != 0)
    if operation == casadi.OP_OR: return 1.0 * (a != 0 or b != 0)
    if operation == casadi.OP_IF_ELSE_ZERO: return b if a != 0 else 0.0
    # fmt: on
    return np.nan
