"""The reading of format version 1 is made only for what does not fit today's."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import DATA, full, integrator, learn, read, short, small_problem, with_total

import pyomo_ctg as ctg
from pyomo_ctg.reading import version1


@pytest.fixture
def old_readings(monkeypatch):
    """One entry for each time that the old passes are run."""
    calls = []

    def counted(*arguments, honest=version1.run_passes):
        calls.append(arguments)
        return honest(*arguments)

    monkeypatch.setattr(version1, "run_passes", counted)
    return calls


@pytest.fixture(scope="module")
def old_file():
    return ctg.load(DATA / "version-1-total.ctg")


def test_it_is_not_made_for_what_fits_today(old_readings):
    problem = with_total()
    ctg.one_step_model(problem, learn(problem, sampling=[[-1.0], [0.0], [1.0]]))
    ctg.one_step_model(small_problem(), ctg.load(DATA / "version-1-cuts.ctg"))
    assert old_readings == []


def test_it_is_made_once_for_a_file_that_needs_it(old_readings, old_file):
    problem = with_total()
    models = [ctg.one_step_model(problem, old_file) for _ in range(2)]
    assert len(old_readings) == 1
    assert [len(model.tree.leaves[0].state) for model in models] == [len(old_file.names)] * 2


def test_samples_with_the_old_columns_are_learned_in_the_old_reading(old_file):
    samples = np.random.default_rng(0).uniform(0, 0.3, (20, len(old_file.names)))
    assert learn(with_total(), sampling=samples).names == old_file.names


def test_file_fits_after_pickling_and_after_a_new_penalty(old_file):
    problem = pickle.loads(pickle.dumps(with_total()))
    expected = full(problem)([1.0])
    assert short(problem, old_file)([1.0]) == pytest.approx(expected, abs=1e-2)
    problem.penalty = 50.0
    with pytest.raises(ctg.ModelError, match=r"Changed since: the penalty\.|the penalty;"):
        ctg.one_step_model(problem, old_file)
    problem.penalty = 1e4
    assert short(problem, old_file)([1.0]) == pytest.approx(expected, abs=1e-2)


def test_later_edits_to_the_model_and_the_region_are_not_seen():
    m, region = integrator(), np.array([[-2.0], [2.0]])
    m.total = pyo.Var()
    m.report = pyo.Constraint(expr=m.total == sum(m.u.values()))
    problem = read(m, region=region)
    m.report.deactivate()
    region *= 3
    _, old = problem.staged.readings()
    assert "report" in {row.name for stage in old.stages for row in stage.rows}
    assert np.array_equal([*old.region], [[-2.0], [2.0]])
