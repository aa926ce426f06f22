"""Which surrogate the default takes, and what the result says of itself."""

import importlib.util
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from plants import NOISE, A, B, cart, full, integrator, learn, read, short, small_problem

import pyomo_ctg as ctg
from pyomo_ctg.learning.advice import advise
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.learning.validation.reference import Reference
from pyomo_ctg.learning.validation.validator import Validator


@pytest.fixture(scope="module")
def masses():
    return ctg.cases.masses(8, robust_horizon=1)


@pytest.fixture
def no_tensorflow(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *rest: None if name == "tensorflow" else find(name, *rest),
    )


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_cuts_that_are_close_are_kept_as_they_are(problem):
    auto, cuts = (learn(problem, kind, validation=20) for kind in ("auto", "cuts"))
    assert auto.is_lower_bound and repr(auto) == repr(cuts)


def test_cuts_that_pass_by_a_clear_margin_need_no_further_states(problem, monkeypatch):
    counts, reference = [], Validator.reference

    def counted(self, rng, count):
        counts.append(count)
        return reference(self, rng, count)

    monkeypatch.setattr(Validator, "reference", counted)
    learned = learn(problem, "auto", tolerance=0)
    assert (learned.surrogate, learned.training.stopped_by) == ("cuts", "budget")
    assert sum(counts) == 40


@pytest.mark.parametrize(("count", "expected"), [(36, 0.02 + 3 * 0.01 / 6), (20, np.inf)])
def test_the_margin_is_in_standard_errors_and_needs_enough_states(count, expected):
    zeros, moves = np.zeros((count, 1)), np.tile([[0.01], [-0.03]], (count // 2, 1))
    reference = Reference(zeros, zeros[:, 0], zeros, np.ones(count, bool), np.ones(1))
    plans = SimpleNamespace(costs=zeros[:, 0], moves=moves)
    assert reference.mean_error(plans) == pytest.approx(0.02)
    assert reference.mean_error(plans, standard_errors=3) == pytest.approx(expected)


def test_an_lp_keeps_its_cuts_however_rough():
    m = cart()
    m.cost.expr = sum(abs(x) for x in m.x.values()) + sum(0.1 * abs(u) for u in m.u.values())
    learned = learn(small_problem(m), "auto", budget=3)
    assert (learned.surrogate, learned.training.candidates) == ("cuts", {})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_many_states_get_the_qp_from_the_same_labels(masses, no_tensorflow):
    learned = learn(masses, "auto", budget=150, validation=30)
    assert (learned.surrogate, list(learned.training.candidates)) == ("qp", ["cuts", "qp"])
    assert (learned.training.labels, learned.training.stopped_by) == (150, "tolerance")
    assert learned.validation.mean_error < 0.003 < learned.training.candidates["cuts"]
    switches = [(own.surrogate, own.switch) for own in learned.training.history if own.switch]
    assert switches[-2:] == [("cuts", "try qp"), ("qp", "keep qp")]


@pytest.mark.slow
def test_the_fastest_within_the_tolerance_wins_or_else_the_most_accurate(masses, monkeypatch):
    monkeypatch.setattr("pyomo_ctg.learning.choice._NETWORK_GAIN", np.inf)
    strict = learn(masses, "auto", budget=150, tolerance=0)
    errors = strict.training.candidates
    assert strict.surrogate == "qp" and errors["qp"] < errors["icnn"] < errors["cuts"]
    loose = learn(masses, "auto", budget=150, tolerance=(errors["icnn"] + errors["cuts"]) / 2)
    assert loose.surrogate == "icnn"


def test_a_network_is_not_tried_where_the_qp_is_far_ahead(masses):
    errors = learn(masses, "auto", budget=150, tolerance=0).training.candidates
    assert list(errors) == ["cuts", "qp"] and errors["cuts"] > 5 * errors["qp"]


@pytest.mark.slow
def test_hopeless_cuts_give_way_before_their_budget_is_spent(masses, monkeypatch):
    monkeypatch.setattr("pyomo_ctg.learning.refinement._FIRST_LABELS", 100)
    monkeypatch.setattr("pyomo_ctg.learning.candidates.WORK", 1)  # so each budget is the least, 400
    learned = learn(masses, "auto", budget=None)
    last = [own for own in learned.training.history if own.surrogate == "cuts"][-1]
    assert (last.labels, last.switch) == (100, "try qp")
    assert (learned.surrogate, learned.training.labels) == ("qp", 400)


def test_cuts_that_gave_way_in_vain_get_their_budget_after_all(masses, monkeypatch):
    def refuse(*_):
        raise ctg.ModelError("It does not suit.")

    monkeypatch.setattr("pyomo_ctg.learning.refinement._FIRST_LABELS", 100)
    monkeypatch.setattr("pyomo_ctg.learning.candidates.WORK", 1)
    monkeypatch.setattr("pyomo_ctg.learning.fit.qp.fitter.nominal_tail", refuse)
    monkeypatch.setattr("pyomo_ctg.learning.candidates._MOST_FOR_A_NETWORK", 0)
    learned = learn(masses, "auto", budget=None)
    assert (learned.surrogate, learned.training.labels) == ("cuts", 400)


def test_it_says_when_a_network_could_not_be_tried(masses, no_tensorflow, monkeypatch):
    monkeypatch.setattr("pyomo_ctg.learning.choice._NETWORK_GAIN", np.inf)
    with pytest.warns(ctg.ModelWarning, match="install the icnn extra"):
        learn(masses, "auto", budget=50, tolerance=0)


def test_it_warns_when_nominal_mpc_is_better(masses):
    with pytest.warns(ctg.ModelWarning, match='nominal MPC is closer.*Try surrogate="auto"'):
        learned = learn(masses, "cuts", budget=50, validation=20)
    assert learned.validation.nominal_error < learned.validation.mean_error


@pytest.mark.filterwarnings("ignore:Here nominal MPC")
def test_record_is_what_the_controllers_give_at_its_states(problem):
    learned, count = learn(problem, budget=6, validation=25), 25
    record, tree = learned.validation, full(problem)
    rng = np.random.default_rng(np.random.SeedSequence([0, 0]).spawn(3)[2])
    points = [
        x for x in Starts(problem.staged, 1).draw(rng, count) if tree.solve(x).violation < 1e-6
    ]
    ours, alone = short(problem, learned), ctg.evaluation.quadratic_alone(problem, learned)
    for controller, mean, median in (
        (ours, record.mean_error, record.median_error),
        (full(problem.nominal()), record.nominal_error, record.nominal_median_error),
        (alone, record.quadratic_error, record.quadratic_median_error),
    ):
        errors = [abs(controller(x) - tree(x))[0] / 2 for x in points]
        assert (mean, median) == pytest.approx((np.mean(errors), np.median(errors)), abs=1e-5)
        assert f"mean {mean:.3%}, median {median:.3%}" in repr(learned)

    tail = full(small_problem(cart(5), robust_horizon=2))

    def cost(x, u):
        return x @ x + 2 * u**2 + np.mean([tail.solve(A @ x + B * u + d).cost for d in NOISE])

    exact = sum(tree.solve(x).cost for x in points)
    lost = sum(cost(x, ours(x)[0]) for x in points) / exact - 1
    assert record.cost_lost == pytest.approx(lost, rel=0.01) and lost > 1e-5


@pytest.mark.parametrize(("asked", "states"), [(None, 25), (30, 30)])
def test_a_costly_tree_is_solved_at_fewer_states_unless_asked(problem, monkeypatch, asked, states):
    for name in ("_COSTLY", "_BOUND_WORK", "_WORTH_SCREENING"):
        monkeypatch.setattr(f"pyomo_ctg.learning.validation.validator.{name}", 1)
    validation = ctg.learn(problem, budget=200, validation=asked, workers=1).validation
    assert validation.states == states
    assert validation.mean_error < 0.003


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_another_optimum_of_a_flat_tariff_draws_no_warning():
    m = integrator(4)
    m.x.setlb(0)
    m.u.setlb(0)
    m.u.setub(3)
    m.x.setub(4)
    m.cost.expr = sum(price * m.u[k] for k, price in enumerate([1, 1, 3, 3]))
    problem = read(m, ctg.Uncertainty([m.d], [-0.5, -1.5], measured=True), penalty=None)
    found = ctg.learn(problem, method="recursive", validation=30, workers=1).contents
    assert found.validation.cost_lost == pytest.approx(0, abs=1e-8)
    # Which of the optima a solver takes is chance, so nominal MPC is given the tree's.
    tied = replace(found.validation, mean_error=0.2, nominal_error=0.0)
    advise(replace(found, validation=tied), is_automatic=True, lacks_network=False)

    costly = replace(found, validation=replace(tied, cost_lost=0.1, nominal_cost_lost=0.0))
    with pytest.warns(ctg.ModelWarning, match="Try a narrower region"):
        advise(costly, is_automatic=True, lacks_network=False)
