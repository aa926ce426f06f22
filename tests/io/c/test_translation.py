"""The translated step against the one that Numba compiles from the same source."""

import subprocess
import tempfile
from pathlib import Path

import numba
import numpy as np
import pytest
from c_programs import SANITIZED, build
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_programs import FEATURES, compiled, large_table, random_program

from pyomo_ctg.io.c.folder import Library, write_folder
from pyomo_ctg.io.c.translation import translate
from pyomo_ctg.solvers.compiled.binding import Machine


def passes_its_self_test(machine, points, moves, flags):
    inputs = machine.moves
    library = Library(
        *("plant", "a test.", machine, ("a", "b"), (), tuple("uvwx"[:inputs])),
        *((-np.ones(2), np.ones(2)), (np.zeros(inputs), np.ones(inputs))),
        *(points, moves, np.full(inputs, 1e-6)),
    )
    with tempfile.TemporaryDirectory() as name:
        write_folder(library, folder := Path(name))
        done = subprocess.run([build(folder, folder / "test" / "self_test.c", flags)])
    return done.returncode == 0


def solved_cases(program, seed):
    """The step, the points at which it finds an optimum, and its moves there."""
    solver = compiled(program, inputs := program.outputs.shape[0], has_law=True)
    points, moves = np.random.default_rng(seed).normal(size=(200, 2)), np.zeros((200, inputs))
    solved = solver.step_many(points, moves) == 0
    return solver.machine(), points[solved], moves[solved]


@pytest.mark.slow
@pytest.mark.needs("cc")
@settings(max_examples=12)
@given(st.sets(st.sampled_from(FEATURES[1:])), st.integers(0, 10**6))
def test_random_problems_have_the_same_optimum(features, seed):
    """Not flat ones, where the optimum need not be unique."""
    machine, points, moves = solved_cases(random_program(features, seed)[0], seed)
    assume(len(points) >= 20)  # else another is drawn, and if none will do the test fails
    assert passes_its_self_test(machine, points, moves, ["-O2"])


@pytest.mark.slow
@pytest.mark.needs("cc")
@pytest.mark.parametrize("kind", ["smooth", "kinked"])
def test_the_search_over_many_cuts_has_the_same_optimum(kind):
    machine, points, moves = solved_cases(large_table(kind, 3, 0), 0)
    assert len(points) == 200 and passes_its_self_test(machine, points, moves, SANITIZED)


def subtle(address, x, move):
    """Each line would mean something else if it were copied into C as it stands."""
    for i in range(len(x)):
        if not abs(x[i]) < np.inf:
            return 2
    a, b, count = x[0], x[1], 3
    a, b = b, a - (b - a)
    for _ in range(count):
        count += 1
    move[0], move[1] = a, b
    move[0], move[1] = move[1], move[0]
    move[2] = count / 4 + -(-(x[-1])) + np.int64(x[0] + 0.7) / 2  # noqa: B002
    move[3] = 1.0 if 0 < a < 2 else 0.0
    return 0


@pytest.mark.needs("cc")
def test_python_keeps_its_meaning():
    points, moves = np.array([[1.0, 3.0], [2.0, 0.5]]), np.zeros((2, 4))
    for x, move in zip(points, moves):
        subtle(None, x, move)
    assert passes_its_self_test(Machine(subtle, {}, set(), {}, 2, 4), points, moves, ["-O0"])


def unknown(address, x, move):
    move[0] = [entry for entry in x][0]  # noqa: C416, RUF015
    return 0


def test_what_has_no_translation_is_refused():
    with pytest.raises(NotImplementedError, match="for entry in x"):
        translate(Machine(unknown, {}, set(), {}, 2, 1), "workspace", set())


def divides(address, x, move):
    if not abs(x[1]) < np.inf:
        return 2
    n = np.int64(x[0])
    move[0], move[1] = n // 4 + 100 * (n // 3), n % 4 + 100 * (n % 3)
    move[2], move[3] = -7 // 2 + 100 * (-7 % 5), 3 * n // 2 * 5 - (n - 1) % 8 * 2
    return 0


@numba.njit
def entry(x: np.ndarray, i: int) -> "float":
    return x[i]


def counts_from_the_end(address, x, move):
    if not abs(x[1]) < np.inf:
        return 2
    move[0], place = 0.0, 0
    for i in range(2):
        move[0] += (1 + i) * x[i - 1] + 10 * x[place] * i
        place -= 1
    for i in range(1, -3, -1):
        move[0] += 100 * i * x[i]
    n = np.int64(x[0]) % 2 - 2
    move[n] = x[n] + len(x[n:]) + 10 * len(x[:n])
    move[-3 - n] = entry(x, n) + 10 * entry(x, 0)
    move[1] = x[-1:][0] + 10 * x[:-1][-1]
    return 0


def joins(address, x, move):
    if not abs(x[1]) < np.inf:
        return 2
    n = np.int64(x[0])
    move[0] = n > 0 or (n < -3 and x[1] > 1)
    move[1] = 1.0 if n and (n % 2 or x[1] - 0.5) else 0.0
    move[2], move[3] = not (n or x[1] - 0.5), 0.0
    if n % 3 or n % 2:
        move[3] = 1.0
    return 0


@pytest.mark.needs("cc")
@pytest.mark.parametrize("step", [divides, counts_from_the_end, joins])
def test_negative_numbers_and_logic_keep_their_meaning(step):
    points = np.array([[n, y] for n in range(-9, 10) for y in (0.5, 2.25)])
    moves = np.zeros((len(points), 4))
    for x, move in zip(points, moves):
        step(None, x, move)
    assert passes_its_self_test(Machine(step, {}, set(), {}, 2, 4), points, moves, SANITIZED)


@pytest.mark.parametrize(
    "line",
    [
        *("x[0] // 2", "x[0] % 2", "n // 2.0", "n // -2", "n % -2", "n // 0", "7 // n", "7 % n"),
        *("x[0] or x[1]", "n and 3", "n > 0 and x[0]", "2 or n", "x[n or 1]"),
        *("x[0] //= 2", "n //= 2", "n %= 2"),
    ],
)
def test_what_c_would_do_otherwise_is_refused(line, tmp_path):
    statement = line if "= " in line else f"move[0] = {line}"
    (path := tmp_path / "step.py").write_text(
        f"def step(address, x, move):\n    n = np.int64(x[0])\n    {statement}\n    return 0\n"
    )
    names = {"np": np, "__name__": "step"}
    exec(compile(path.read_text(), path, "exec"), names)
    with pytest.raises(NotImplementedError, match="has no translation to C") as refusal:
        translate(Machine(names["step"], {}, set(), {}, 2, 1), "workspace", set())
    assert str(refusal.value).split("`")[1] in line
