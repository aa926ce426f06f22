"""The short way where no limit binds, against the long one."""

import numpy as np
import pytest
from plants import DATA, GAIN, full, integrator, read, short, states

import pyomo_ctg as ctg
from pyomo_ctg.solvers.compiled.hinge_layout import shared_hinges


def takes_the_short_way(controller, x):
    controller(x)
    scratch = vars(controller.core.solver.step)["memory"][1][-1]
    return scratch.rounds[0] == 0


def test_it_is_the_lqr_law_and_then_the_bound():
    controller = full(read(integrator(), region=(-5, 5)))
    for x, move in ((0.3, 0.3 * GAIN), (-1.6, -1.6 * GAIN), (1.7, -1), (-5, 1)):
        assert controller([x]) == pytest.approx([move], abs=1e-12)
    assert takes_the_short_way(controller, [1.0])


@pytest.mark.parametrize("file", ["version-1-cuts.ctg", "version-1-icnn.ctg"])
def test_it_changes_no_move(file, problem):
    controller, starts = short(problem, ctg.load(DATA / file)), states(problem, 400)
    assert 0.2 < np.mean([takes_the_short_way(controller, x) for x in starts]) < 1
    long = [controller.solve(x).u for x in starts]
    assert np.abs(controller.batch(starts) - long).max() < 1e-9


def test_parallel_hinges_share_a_column_and_keep_their_sum():
    rng = np.random.default_rng(0)
    columns = np.tile(rng.normal(size=(9, 20)), 3)[:, :-1]
    columns[-1] = rng.normal(size=59)
    columns *= rng.uniform(0.5, 2, 59)
    own, v = shared_hinges(columns, may_share=True), np.append(rng.normal(size=8), 1)
    shared = own.weights * np.maximum(v @ own.columns + own.shifts, 0) ** 2
    assert [own.weights.any(axis=axis).sum() for axis in (1, 0)] == [3, 20]
    assert shared.sum() == pytest.approx(np.sum(np.maximum(v @ columns, 0) ** 2))
