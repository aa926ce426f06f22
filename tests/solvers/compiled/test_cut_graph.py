"""The walk over neighbouring cuts against the search through the tree, and against PIQP."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_programs import TABLES, large_table

from pyomo_ctg.solvers.compiled.solver import compile_program
from pyomo_ctg.solvers.convex.matrix import MatrixSolver


def walks(solver):
    return len(solver.machine().records["qp"].neighbours) > 0


@settings(max_examples=40)
@given(st.sampled_from(TABLES), st.integers(1, 4), st.integers(0, 10**6))
def test_the_walk_ends_where_the_search_does(kind, size, seed):
    solver = compile_program(large_table(kind, size, seed), 2)
    points = np.random.default_rng(seed).normal(size=(600, 2)) * np.logspace(-2, 3, 600)[:, None]
    searched, walked = np.zeros((2, len(points), 2))
    is_solved = solver.step_many(points, searched) == 0
    solver.add_shortcuts()
    assert not solver.step_many(points, walked)[is_solved].any()
    assert walked[is_solved] == pytest.approx(searched[is_solved], abs=1e-8)


@pytest.mark.parametrize("kind", TABLES)
def test_degenerate_tables_are_walked_to_the_optimum(kind):
    program = large_table(kind, 3, 0)
    solver, piqp = compile_program(program, 2), MatrixSolver(program, ["piqp"])
    solver.add_shortcuts()
    assert walks(solver)
    for x in np.random.default_rng(0).normal(size=(10, 2)):
        found = solver.solve(x)
        assert found.status == "optimal"
        assert found.cost == pytest.approx(piqp.solve(x).cost, abs=1e-6)


def test_many_variables_are_left_to_the_tree():
    solver = compile_program(large_table("smooth", 6, 0), 2)
    solver.add_shortcuts()
    assert not walks(solver)
