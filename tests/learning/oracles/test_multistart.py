"""Labels from a local solver."""

import numpy as np
import pytest
from nonlinear_plants import cstr_problem, sampled_cstr, tank_problem
from plants import learn

import pyomo_ctg as ctg
from pyomo_ctg.learning.oracles.multistart import Multistart
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.solvers.base import ParametricSolver, Solution

pytestmark = pytest.mark.filterwarnings("ignore:The tail is not provably convex")
POINTS = np.random.default_rng(0).uniform(-1, 1, (40, 1))


class Bowl(ParametricSolver):
    """The cost is x^2, but at some points the first ``stuck`` solves end on a plateau."""

    def __init__(self, stuck):
        self.stuck, self.starts = {POINTS[i, 0]: count for i, count in stuck.items()}, []

    def solve(self, x):
        return self.solve_from(x, None)

    def solve_from(self, x, start):
        self.starts.append(start)
        if self.stuck.get(x[0]):
            self.stuck[x[0]] -= 1
            return Solution(83.0, np.zeros(1), np.zeros(1), restart=np.array([5e4]))
        return Solution(x[0] ** 2, np.zeros(1), 2 * x, restart=x)


def costs(solver):
    spec = OracleSpec("bowl", lambda: solver, 100, restart_size=1)
    return Multistart(spec, Workers(1), 1e4).run(POINTS).costs


def test_each_label_starts_from_its_nearest_neighbour_and_good_ones_are_solved_once():
    assert costs(solver := Bowl({})) == pytest.approx(POINTS[:, 0] ** 2)
    assert len(solver.starts) == len(POINTS)
    nearest = POINTS[np.abs(POINTS[:32] - POINTS[39]).argmin()]
    assert solver.starts[39] == pytest.approx(nearest)


def test_suspects_are_solved_again_and_dropped_if_they_stay():
    expected = POINTS[:, 0] ** 2
    expected[20] = np.nan
    assert costs(Bowl({2: 1, 11: 3, 20: 99})) == pytest.approx(expected, nan_ok=True)


@pytest.mark.slow
def test_pyomos_own_example_has_no_label_on_a_plateau():
    learned = learn(cstr_problem(sampled_cstr()), budget=150, validation=20)
    assert learned.contents.samples.costs.max() < 3 and not learned.training.failed_labels
    assert learned.validation.mean_error < 0.002


@pytest.mark.slow
def test_labels_are_the_same_on_any_workers_and_after_resuming(tmp_path):
    problem, options = tank_problem(), {"sampling": ctg.Grid(20), "checkpoint": tmp_path / "labels"}
    alone = learn(problem, sampling=ctg.Grid(20)).contents.samples
    for workers in (2, 1):
        other = learn(problem, workers=workers, **options).contents.samples
        assert np.array_equal(other.gradients, alone.gradients)
