"""The translated step against the one that Numba compiles from the same source."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from c_programs import SANITIZED, build
from hypothesis import given, settings
from hypothesis import strategies as st
from random_programs import FEATURES, large_table, random_program

from pyomo_ctg.io.c.folder import Library, write_folder
from pyomo_ctg.io.c.translation import translate
from pyomo_ctg.solvers.compiled.pinning import Machine
from pyomo_ctg.solvers.compiled.solver import compile_program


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


def agree(program, seed, flags):
    solver = compile_program(program, inputs := program.outputs.shape[0])
    solver.add_shortcuts()
    points, moves = np.random.default_rng(seed).normal(size=(200, 2)), np.zeros((200, inputs))
    solved = solver.step_many(points, moves) == 0
    if solved.any():
        assert passes_its_self_test(solver.machine(), points[solved], moves[solved], flags)


@pytest.mark.needs("cc")
@settings(max_examples=12)
@given(st.sets(st.sampled_from(FEATURES[1:])), st.integers(0, 10**6))
def test_random_problems_have_the_same_optimum(features, seed):
    """Not flat ones, where the optimum need not be unique."""
    agree(random_program(features, seed)[0], seed, ["-O2"])


@pytest.mark.needs("cc")
@pytest.mark.parametrize("kind", ["smooth", "kinked"])
def test_the_walk_over_many_cuts_has_the_same_optimum(kind):
    agree(large_table(kind, 3, 0), 0, SANITIZED)


@pytest.mark.needs("cc")
@pytest.mark.parametrize("size", [3, 6], ids=["walked", "searched"])
def test_a_start_from_the_grid_has_the_same_optimum(size):
    agree(large_table("smooth", size, 0, 1100), 0, SANITIZED)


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
