from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from nonlinear_plants import draining_tank, tank_problem
from plants import cart, full, learn, short, small_problem, states
from scipy import linalg
from stores import read_store, store

import pyomo_ctg as ctg
from pyomo_ctg.learning.fit.qp import fitter, inner, pruning, start, training
from pyomo_ctg.learning.fit.targets import sample_weights, value_part
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.surrogates.record import Samples


def errors(problem, controller, count=40):
    tree, ranges = full(problem), np.diff(list(problem.staged.input_bounds), axis=0)
    steps = [(tree.solve(x), controller(x)) for x in states(problem, count)]
    return np.array([np.max(abs(u - own.u) / ranges) for own, u in steps if own.violation < 1e-6])


def test_tail_that_does_not_branch_is_taken_as_it_is():
    problem = small_problem(robust_horizon=1)
    learned, tail = learn(problem, "qp", budget=40), full(small_problem(cart(5), robust_horizon=0))
    assert (learned.surrogate, learned.is_lower_bound) == ("qp", False)
    assert errors(problem, short(problem, learned)).max() < 2e-3
    for x in states(problem, 20):
        assert learned(x) == pytest.approx(tail.solve(x).cost, rel=2e-3)


@pytest.mark.slow
def test_training_brings_it_far_closer_than_nominal_mpc():
    problem = ctg.cases.ring(2, horizon=6, robust_horizon=2)
    controller = short(problem, learn(problem, "qp", budget=1000))
    ours, nominal = (errors(problem, own).mean() for own in (controller, full(problem.nominal())))
    assert controller.solver == "compiled"
    assert ours < 0.005 and nominal > 10 * ours


@pytest.mark.slow
def test_quadratic_rows_are_taken_as_tangents():
    problem = ctg.cases.chemostat(robust_horizon=2)
    assert errors(problem, short(problem, learn(problem, "qp"))).mean() < 0.005


@pytest.mark.filterwarnings("ignore:The tail is not provably convex")
def test_nonlinear_tail_is_linearised():
    problem = tank_problem(draining_tank())
    assert errors(problem, short(problem, learn(problem, "qp", budget=100)), 10).mean() < 0.01


def test_it_refuses_another_quadratic(problem):
    with pytest.raises(ctg.ModelError, match="Leave out quadratic="):
        learn(problem, "qp", quadratic=None)


def in_parts(rng, *shapes):
    """A QP of three arguments whose rows fall into parts of these shapes, in a random order."""
    coupling = rng.permutation(linalg.block_diag(*(rng.normal(size=shape) for shape in shapes)))
    return QP(rng.normal(size=(len(coupling), 3)), coupling, rng.normal(size=len(coupling)))


def test_parts_give_the_duals_of_the_whole():
    qp = in_parts(rng := np.random.default_rng(0), (70, 9), (3, 1), (2, 5), (80, 6))
    points = rng.normal(size=(5, 3))
    assert sorted(len(part.rows) for part in inner.parts_of(qp.coupling, 1)) == [2, 3, 70, 80]
    duals = inner.duals_at(qp.coupling, points @ qp.slopes.T + qp.bias)
    assert duals @ qp.slopes == pytest.approx(qp.gradient(points))


def test_dropping_rows_keeps_the_parts_apart_and_the_rest_as_it_was():
    qp = in_parts(rng := np.random.default_rng(0), (9, 8), (12, 2), (10, 9))
    rows, points = np.arange(0, 31, 2), rng.normal(size=(5, 3))
    smaller = pruning._keeping(qp, rows)
    assert len(inner.parts_of(smaller.coupling, 1)) == 3
    assert smaller.coupling.shape[1] < qp.coupling.shape[1]
    expected = QP(qp.slopes[rows], qp.coupling[rows], qp.bias[rows])(points)
    assert smaller(points) == pytest.approx(expected)


def test_only_weak_links_between_parts_are_cut():
    own = np.array([[1, 0.5, 1e-4], [0.5, 1, 0], [0, 0.7, 1]])
    apart, links = linalg.block_diag(own, own), np.eye(6, k=3)
    assert np.array_equal(start.without_weak_links(apart + 0.02 * links), apart)
    assert np.array_equal(start.without_weak_links(apart + 0.2 * links), apart + 0.2 * links)
    # Many small entries are together no weak link.
    assert start.without_weak_links(np.eye(400) + 0.01).all()


@pytest.mark.slow
def test_plant_of_weakly_coupled_units_is_learned_in_parts(monkeypatch):
    monkeypatch.setattr(start, "_MOST_COUPLED", 0)
    problem = ctg.cases.ring(2, horizon=6, robust_horizon=2)
    cost_to_go = learn(problem, "qp", budget=400, validation=30)
    assert len(inner.parts_of(cost_to_go.contents.approximation.value.coupling, 1)) >= 2
    assert cost_to_go.validation.mean_error < min(0.01, cost_to_go.validation.nominal_error / 4)


@pytest.mark.parametrize("parts", [[(7, 4)], [(70, 4), (66, 3)]], ids=["whole", "in parts"])
def test_slopes_of_the_loss_are_its_finite_differences(parts):
    rng, count = np.random.default_rng(0), 5
    rows = training._Rows(in_parts(rng, *parts), count)
    assert len(rows.parts) == len(parts)
    shapes = (count, 3), count, (count, 3), count, (count, 2, 3)
    batch = training.QPTargets(*(rng.random(shape) for shape in shapes), np.ones((count, 3)))

    def loss():
        qp = rows.qp()
        gradient_errors = qp.gradient(batch.points) - batch.gradients
        misses = qp(batch.points) - batch.values
        squares = np.sum((batch.steering @ gradient_errors[..., None]) ** 2, axis=(1, 2))
        squares += training._ISOTROPIC**2 * np.sum(gradient_errors**2, axis=1) + training._SMOOTH
        values = training._VALUE_WEIGHT * np.sqrt(misses**2 + training._SMOOTH_VALUE)
        return batch.weights @ (squares**training._POWER / (2 * training._POWER) + values)

    slopes = training._slopes(rows, batch, np.zeros((count, len(rows.bias))))
    for numbers, slope in zip(rows.numbers, slopes, strict=True):
        change, before = 1e-7 * rng.normal(size=numbers.shape), loss()
        numbers += change
        assert loss() - before == pytest.approx(np.sum(slope * change), rel=1e-4)


def test_decisions_after_an_outcome_get_a_kink_for_each():
    m = store()
    m.short = pyo.Var(m.k, bounds=(0, None))
    m.cover = pyo.Constraint(m.k, rule=lambda m, k: m.short[k] >= 0.8 + m.error - m.buy[k])
    m.cost.expr += sum(0.4 * m.short[k] for k in m.k)
    for k in m.k:
        m.balance[k] = m.level[k + 1] == m.level[k] + m.buy[k] - 0.7
    problem = read_store(m, ["price"], ctg.Uncertainty([m.error], [-0.4, 0.4]), robust_horizon=4)
    record = learn(problem, "qp", budget=10, validation=30).validation
    assert record.mean_error < 0.002 and record.nominal_error > 0.02


@pytest.mark.parametrize(
    "budget, seed", [(600, 0), (600, 4), pytest.param(2000, 2, marks=pytest.mark.slow)]
)
def test_slow_plant_comes_to_rest_near_its_limit_where_the_full_tree_does(budget, seed):
    """Most starts saturate the input, so only a long closed loop shows what branches add.

    They add it in a narrow band, just before the limit can no longer hold.
    """

    def step(x, u, d=0.0):
        return 0.93 * x[0] + 0.07 * x[1] + d, 0.7 * x[1] + 0.3 * u[0]

    m, steps = pyo.ConcreteModel(), range(6)
    m.t, m.d = pyo.RangeSet(0, 6), pyo.Param(initialize=0.0, mutable=True)
    m.x, m.y = pyo.Var(m.t, bounds=(0, 1.05)), pyo.Var(m.t, bounds=(0, 1.2))
    m.u, m.lags = pyo.Var(steps, bounds=(0, 1.04)), pyo.ConstraintList()
    for t in steps:
        for state, value in zip((m.x, m.y), step((m.x[t], m.y[t]), [m.u[t]], m.d)):
            m.lags.add(state[t + 1] == value)
    m.cost = pyo.Objective(expr=sum((m.x[t + 1] - 1) ** 2 + (m.u[t] - 1) ** 2 / 20 for t in steps))
    noise = ctg.Uncertainty([m.d], [-0.03, 0.03])
    problem = ctg.Problem(m, m.t, [m.x, m.y], [m.u], noise, robust_horizon=3)
    learned = short(problem, learn(problem, "qp", seed, budget=budget))
    ours, exact, nominal = (
        ctg.simulate(own, [0.8, 0.8], 80, plant=step)["x"].iloc[-1]
        for own in (learned, full(problem), full(problem.nominal()))
    )
    assert abs(ours - exact) < 0.04 * abs(nominal - exact)


@pytest.mark.slow
def test_a_draft_that_is_close_enough_is_still_pruned(monkeypatch):
    monkeypatch.setattr("pyomo_ctg.learning.defaults.LEAST_LABELS", 1000)
    learned = learn(ctg.cases.masses(8, robust_horizon=2), "qp", budget=2000, tolerance=0.05)
    *_, draft, last = learned.training.history
    assert (draft.labels, last.labels, learned.training.stopped_by) == (1000, 1000, "tolerance")
    drafted = learn(ctg.cases.masses(8, robust_horizon=2), "qp", budget=900, tolerance=0.05)
    assert learned.contents.approximation.value.work < drafted.contents.approximation.value.work


def test_rounding_where_the_cost_is_flat_is_not_the_usual_gradient():
    points, gradients = np.linspace(-1, 1, 10)[:, None], np.r_[np.full(7, 1e-16), 2, 2, 2][:, None]
    solved = Samples(points, np.zeros(10), gradients, np.zeros(10), 0 * gradients)
    assert fitter._Units.of(solved, 1).cost == pytest.approx(2 * points.std())
    prior = SimpleNamespace(
        remainders=lambda own: (own.costs.copy(), own.gradients.copy()),
        in_lqr_region=lambda own: np.zeros(len(own), bool),
        penalty=0.0,
        floor=None,
    )
    assert sample_weights(solved, value_part(prior, solved)[1]).tolist() == [1] * 10
