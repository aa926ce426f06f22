import copy
import dataclasses

import numpy as np
import pytest
from plants import cart, full, learn, references, short, small_problem, states

import pyomo_ctg as ctg
from pyomo_ctg.learning.fit.network.scaling import NetworkTargets, fit_network
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.solvers.tree.solver import TreeSolver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.icnn import ICNN, Layer
from pyomo_ctg.surrogates.qp import QP


def tail_tree(**options):
    """The tail of the small problem is the same problem, one step shorter."""
    return full(small_problem(cart(5), robust_horizon=2, **options))


def errors(problem, cost_to_go, count=60):
    tree, one_step = full(problem), short(problem, cost_to_go)
    return np.array([abs(one_step(x) - tree(x))[0] / 2 for x in states(problem, count)])


@pytest.mark.parametrize(("kind", "mean", "worst"), [("cuts", 1e-3, 2e-2), ("icnn", 3e-3, 4e-2)])
def test_move_is_close_and_the_record_says_how_close(problem, kind, mean, worst, request):
    cost_to_go = request.getfixturevalue(kind)
    found, record = errors(problem, cost_to_go), cost_to_go.validation
    assert found.mean() < mean and found.max() < worst
    assert record.mean_error < mean and record.p95_error <= record.max_error < worst
    assert record.feasible_states >= 459 and record.failures == 0
    assert 0 <= record.bound_gap < 0.01


def test_cuts_are_a_lower_bound_also_far_away(problem, cuts, icnn):
    tail = tail_tree()
    for x in np.vstack([states(problem, 30), 4 * states(problem, 30)]):
        assert cuts(x) <= tail.solve(x).cost * (1 + 1e-7)
        assert cuts.feasibility(x) <= tail.solve(x).violation + 1e-6
    assert cuts.is_lower_bound and not icnn.is_lower_bound


@pytest.mark.parametrize("kind", ["cuts", "icnn"])
def test_move_is_the_lqrs_where_no_limit_binds(problem, kind, request):
    m = cart()
    for variable in (*m.x.values(), *m.u.values()):
        variable.bounds = None, None
    lqr, tree = full(small_problem(m)), full(problem)
    one_step = short(problem, request.getfixturevalue(kind))
    calm = [x for x in states(problem, 300) / 2 if tree.solve(x).cost < lqr.solve(x).cost + 1e-12]
    assert len(calm) > 30
    assert max(abs(one_step(x) - lqr(x))[0] for x in calm) < 1e-6


@pytest.mark.parametrize("penalty", [1e3, 1e5])
def test_penalty_can_change_after_training(penalty):
    problem = small_problem(region=([-5, -1], [5, 1]))
    learned = learn(problem, budget=1500)
    changed, tail, x = copy.copy(learned), tail_tree(penalty=penalty), [5.0, 1.0]
    changed.penalty = penalty
    assert changed(x) == pytest.approx(tail.solve(x).cost, rel=0.05)
    assert changed([1.0, 0.0]) == pytest.approx(learned([1.0, 0.0]))
    assert changed.is_lower_bound == (penalty > 1e4)


@pytest.mark.slow
def test_hard_limits_give_feasibility_cuts():
    problem = small_problem(penalty=None, region=([-5, -1], [5, 1]))
    learned = learn(problem, budget=600, validation=150)
    assert learned([5.0, 1.0]) == np.inf
    assert learned.validation.feasible_states < 150
    assert (learned.validation.wrongly_admitted, learned.validation.failures) == (0, 0)


@pytest.mark.slow
def test_tolerance_or_budget_stops_it_and_training_goes_on(problem, tmp_path):
    loose = learn(problem, tolerance=0.05, budget=2000)
    assert loose.training.stopped_by == "tolerance" and loose.training.labels < 300
    brief = learn(problem, tolerance=0, budget=20)
    assert (brief.training.stopped_by, brief.training.labels) == ("budget", 20)

    brief.save(tmp_path / "brief.ctg")
    longer = learn(problem, tolerance=0, budget=300, start_from=ctg.load(tmp_path / "brief.ctg"))
    assert longer.training.labels == 320
    assert errors(problem, longer).mean() < errors(problem, brief).mean() / 3
    with pytest.raises(ctg.ModelError, match="'weight'"):
        learn(small_problem(cart(input_weight=1)), start_from=brief)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["cuts", ctg.Network((8,), iterations=300)])
def test_the_seed_fixes_the_result(problem, surrogate):
    points = 2 * states(problem, 30)
    a, b, c = (learn(problem, surrogate, seed, budget=100)(points) for seed in (1, 1, 2))
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_failed_solves_are_never_labels(problem, monkeypatch):
    solve = TreeSolver.solve

    def flaky(self, point):
        if point[0] > 1:
            raise ctg.SolveError("no luck")
        return solve(self, point)

    monkeypatch.setattr(TreeSolver, "solve", flaky)
    monkeypatch.setattr(TreeSolver, "solve_many", lambda *_: None)
    with pytest.warns(ctg.ModelWarning, match="solver failed at"):
        learned = learn(problem, tolerance=0)
    assert learned.training.failed_labels > 0
    assert learned.region[1][0] <= 1


@pytest.mark.parametrize(
    ("quadratic", "matrix"),
    [("stage", np.eye(2)), (None, np.zeros((2, 2))), ([[1.5, 0], [0, 0.5]], np.diag([1.5, 0.5]))],
)
def test_choice_of_quadratic(problem, quadratic, matrix):
    learned, tail = learn(problem, quadratic=quadratic, budget=200), tail_tree()
    assert learned.quadratic.matrix == pytest.approx(matrix)
    assert learned.is_lower_bound
    assert all(learned(x) <= tail.solve(x).cost * (1 + 1e-7) for x in states(problem, 20))
    assert errors(problem, learned).mean() < 0.02


def test_too_curved_a_quadratic_gives_no_bound_and_the_record_owns_up_to_it(problem):
    learned = learn(problem, quadratic=[[30, 0], [0, 30]], budget=200, validation=200)
    assert learned.quadratic.matrix == pytest.approx(30 * np.eye(2))
    assert not learned.is_lower_bound and learned.validation.bound_gap is None
    found = errors(problem, learned, 200).mean()
    assert found > 0.02 and learned.validation.mean_error == pytest.approx(found, rel=0.35)


def percent_errors(controller, name, ranges):
    answers = [answer for answer in references(name) if answer["violation"] < 1e-6]
    return np.array([100 * np.max(np.abs(controller(a["x"]) - a["u"]) / ranges) for a in answers])


@pytest.mark.slow
def test_accuracy_where_limits_bind():
    problem, plant = ctg.cases.tanks(), ctg.cases.data("tanks")
    learned = learn(problem, method="recursive", budget=None)
    ours, plain = (
        percent_errors(controller, "tanks", np.subtract(plant["u_max"], plant["u_min"]))
        for controller in (
            short(problem, learned),
            ctg.evaluation.quadratic_alone(problem, learned),
        )
    )
    assert ours.mean() < 0.4 and ours.max() < 4
    assert plain.mean() > 10 * ours.mean()


@pytest.mark.slow
def test_rough_cuts_get_more_labels_by_default(monkeypatch):
    monkeypatch.setattr("pyomo_ctg.learning.refinement._USUAL_LABELS", 100)
    monkeypatch.setattr("pyomo_ctg.learning.candidates.WORK", 3e5)
    problem = ctg.cases.tanks(8, robust_horizon=2)
    more, few = (learn(problem, budget=budget) for budget in (None, 100))
    (switch,) = (own for own in more.training.history if own.switch)
    assert switch.switch == "take more labels" and f"{switch.error:.2%}" in switch.reason
    tree, tail = full(problem), full(ctg.cases.tanks(7, robust_horizon=1))
    exact = tree.batch(points := states(problem, 60))
    ours, rough = (abs(short(problem, own).batch(points) - exact).mean() for own in (more, few))
    assert ours < rough / 2
    assert all(more(x) <= tail.solve(x).cost * (1 + 1e-6) for x in points[:20])


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate",
    [
        "interpolation",
        ctg.Network.paper(1000),
        dataclasses.replace(ctg.Network.paper(500), activation="softplus"),
        ctg.Network((8,), "maxout", gradients=False, optimiser="lbfgs", iterations=1000),
        ctg.Network((12, 12), iterations=2000),
    ],
    ids=["interpolation", "paper", "softplus", "maxout", "deep"],
)
def test_grid_with_each_fitted_surrogate(surrogate):
    m = cart()
    for u in m.u.values():
        u.bounds = -0.3, 0.3
    problem = small_problem(m, region=([-1.5, -0.8], [1.5, 0.8]))
    learned = learn(problem, surrogate, sampling=ctg.Grid(15, margin=0.25))
    assert learned.training.labels == 225
    assert learned.region[1] == pytest.approx([1.75, 1.05])
    assert errors(problem, learned).mean() < 0.005
    samples = learned.contents.samples[learned.contents.samples.violations == 0]
    remainders = samples.costs - learned.quadratic(samples.points)
    assert np.std(learned.value(samples.points) - remainders) < 0.2 * np.std(remainders)


@pytest.mark.slow
def test_a_network_for_several_inputs_is_trained_after_its_draft():
    problem = ctg.cases.tanks(8, robust_horizon=2)
    check = learn(problem, "icnn", budget=1000, validation=40).validation
    assert check.mean_error < min(0.01, 0.25 * check.nominal_error)


def test_moves_respond_to_a_network_as_to_the_same_function_in_another_form():
    problem, rng = ctg.cases.tanks(4, robust_horizon=1), np.random.default_rng(0)
    slopes, bias = rng.normal(size=(5, 4)), rng.normal(size=5)
    hidden = Layer(slopes, np.zeros((5, 0)), bias, "squared_relu")
    network = ICNN([hidden, Layer(np.zeros((1, 4)), np.full((1, 5), 0.5), [0.0], "linear")])
    lookahead, points = Lookahead(problem.staged, 0, 1), states(problem, 10)
    found, expected = (
        lookahead.responses(lookahead.solver_for(Approximation.of(value)), points)
        for value in (network, QP(slopes, np.zeros((5, 0)), bias))
    )
    assert found.shape == (10, 2, 4) and expected.any()
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-8)


def test_the_papers_network_far_from_the_origin():
    points = np.linspace(20, 22, 41)[:, None]
    values = np.maximum(20.5 - points[:, 0], 0)
    fitted = fit_network(
        ctg.Network.paper(300), NetworkTargets(points, values), np.random.default_rng(0)
    )
    assert fitted(points) == pytest.approx(values, abs=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"surrogate": "forest"}, "one of 'cuts'"),
        ({"budget": 0}, "at least 1"),
        ({"steps": 9}, "between 1 and 6"),
        ({"workers": 1.5}, "workers must be"),
        ({"sampling": [[1]]}, "shape"),
    ],
)
def test_bad_options(problem, options, cause):
    with pytest.raises(ctg.ModelError, match=cause):
        learn(problem, **options)


def test_grid_spans_what_can_be_left_of_a_budget():
    learned = learn(ctg.cases.chemostat(robust_horizon=1), sampling=ctg.Grid(2))
    # The first move spends nothing near the origin, and elsewhere rests on its limit of -0.3.
    assert learned.region[1][2] == pytest.approx(0.2, abs=1e-2)
    assert 0.2 - 0.7**2 <= learned.region[0][2] <= 0.2 - 0.3**2


@pytest.mark.slow
def test_chemostat_with_its_budget_on_the_compiled_path():
    problem = ctg.cases.chemostat()
    controller = short(problem, learn(problem, budget=400, workers=None))
    steps = [(controller.solve(answer["x"]), answer) for answer in references("chemostat")]
    assert (controller.solver, {step.status for step, _ in steps}) == ("compiled", {"optimal"})
    assert np.mean([abs(s.u[0] - a["u"][0]) for s, a in steps if a["violation"] < 1e-6]) < 1e-3
