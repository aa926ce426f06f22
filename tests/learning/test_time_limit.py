"""The time limit, on a clock that the test winds itself."""

import itertools
import types

import numpy as np
import pytest
from periodic_plants import depot_problem
from plants import full, learn, short, states

import pyomo_ctg as ctg
from pyomo_ctg.learning import clock


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes a hundredth of a second."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(time=lambda: next(ticks) / 100))


@pytest.mark.usefixtures("ticking")
@pytest.mark.parametrize(
    ("surrogate", "method"),
    [("cuts", "tree"), ("qp", "tree"), ("auto", "tree"), ("cuts", "recursive")],
)
def test_it_returns_the_best_so_far(problem, surrogate, method):
    options = {"budget": 100_000, "tolerance": 0.0, "validation": 20}
    learned = learn(problem, surrogate, method=method, time_limit=0.5, **options)
    controller, tree = short(problem, learned), full(problem)
    assert learned.training.stopped_by == "time limit" and 0 < learned.training.labels < 20_000
    assert np.mean([abs(controller(x) - tree(x)) / 2 for x in states(problem, 10)]) < 0.05


@pytest.mark.usefixtures("ticking")
@pytest.mark.parametrize("repeat", [0.9, 1])
def test_a_cycle_has_cuts_for_every_step_however_little_time_there_is(repeat):
    problem = depot_problem(measured=True, repeat=repeat)
    learned = learn(problem, budget=None, tolerance=0.0, time_limit=1e-3)
    assert learned.training.stopped_by == "time limit"
    assert np.isfinite(short(problem, learned)([1], [1], step=2)).all()


def test_ample_time_changes_nothing(problem):
    hurried, unhurried = (learn(problem, time_limit=limit) for limit in (1e6, None))
    assert hurried([1.0, 0.5]) == pytest.approx(unhurried([1.0, 0.5]), rel=1e-6)
    assert hurried.training.stopped_by == "budget"


@pytest.mark.parametrize("limit", [0, -1, "60", np.nan])
def test_a_limit_that_is_no_time_is_refused(problem, limit):
    with pytest.raises(ctg.ModelError, match="time_limit must be"):
        learn(problem, time_limit=limit)
