"""The search through the tree of cuts, against PIQP."""

import numpy as np
import pytest
from random_programs import TABLES, compiled, large_table

from pyomo_ctg.solvers.convex.matrix import MatrixSolver


@pytest.mark.parametrize("kind", TABLES)
def test_degenerate_tables_are_searched_to_the_optimum(kind):
    program = large_table(kind, 3, 0)
    solver, piqp = compiled(program, 2), MatrixSolver(program, ["piqp"])
    for x in np.random.default_rng(0).normal(size=(10, 2)):
        found = solver.solve(x)
        assert found.status == "optimal"
        assert found.cost == pytest.approx(piqp.solve(x).cost, abs=1e-6)
