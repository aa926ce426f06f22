"""A step that starts from the grid's cuts, against one that does not and against PIQP."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_programs import TABLES, large_table

from pyomo_ctg.solvers.compiled.cut_grid import NO_CUT
from pyomo_ctg.solvers.compiled.solver import compile_program
from pyomo_ctg.solvers.convex.matrix import MatrixSolver

MANY = 1100


def with_shortcuts(program):
    solver = compile_program(program, 2)
    solver.add_shortcuts()
    return solver, solver.machine().records["qp"]


@settings(max_examples=20)
@given(st.sampled_from(TABLES), st.integers(1, 6), st.integers(0, 10**6))
def test_no_guess_changes_the_optimum(kind, size, seed):
    program, rng = large_table(kind, size, seed, MANY), np.random.default_rng(seed)
    points = rng.normal(size=(600, 2)) * np.logspace(-2, 3, 600)[:, None]
    plain, guessed = np.zeros((2, len(points), 2))
    is_solved = compile_program(program, 2).step_many(points, plain) == 0
    solver, data = with_shortcuts(program)
    shape = data.first_cuts.shape
    wrong = np.where(rng.random(shape) < 0.2, NO_CUT, rng.integers(MANY, size=shape))
    assert wrong.size and is_solved.any()
    for cuts in (data.first_cuts.copy(), wrong):
        data.first_cuts[:] = cuts
        assert not solver.step_many(points, guessed)[is_solved].any()
        assert guessed[is_solved] == pytest.approx(plain[is_solved], abs=1e-8)


def test_the_optimum_is_that_of_piqp():
    program = large_table("smooth", 3, 0, MANY)
    (solver, _), piqp = with_shortcuts(program), MatrixSolver(program, ["piqp"])
    for x in np.random.default_rng(0).normal(size=(10, 2)):
        found, expected = solver.solve(x), piqp.solve(x)
        assert found.status == "optimal"
        assert found.cost == pytest.approx(expected.cost, abs=1e-6)
        assert found.gradient == pytest.approx(expected.gradient, abs=1e-3)


def test_the_first_cuts_are_mostly_among_the_optimal_ones():
    solver, _ = with_shortcuts(large_table("smooth", 3, 0, MANY))
    pool, are_optimal = solver._own["pool"], []
    for x in np.random.default_rng(0).uniform(-1, 1, (200, 2)):
        solver.solve(x)
        rows = slice(pool.counts[0])
        are_optimal += [
            pool.sources[row] in pool.sources[rows][pool.duals[rows] > 0] for row in (0, 1)
        ]
    assert np.mean(are_optimal) > 0.7


def test_a_move_along_which_the_cost_is_flat_gets_no_grid():
    _, data = with_shortcuts(large_table("smooth", 3, 0, MANY, is_flat=True))
    assert not len(data.first_cuts)
