"""What learn records of its rounds."""

import logging

import numpy as np
import pytest
from plants import DATA, learn, small_problem

import pyomo_ctg as ctg
from pyomo_ctg.learning.history import History


def test_rounds_lead_to_the_result_and_are_logged(problem, caplog):
    with caplog.at_level(logging.INFO, "pyomo_ctg.learning"):
        learned = learn(problem, validation=100)
    rounds = learned.training.history
    labels, errors, seconds = np.transpose([(r.labels, r.error, r.seconds) for r in rounds])
    assert len(rounds) > 3 and labels[-1] == learned.training.labels
    assert (np.diff(labels) >= 0).all() and (np.diff(seconds) > 0).all()
    # Validation measures the last error again, at other states.
    assert errors[-1] == pytest.approx(learned.validation.mean_error, rel=2, abs=1e-4)
    assert errors[-1] < errors[0]
    assert caplog.messages == [str(own) for own in rounds]


def test_the_recursion_gives_its_gaps_and_says_why_it_ends(problem):
    learned = learn(problem, method="recursive", budget=None, tolerance=0.01)
    rounds = learned.training.history
    (last,) = (own for own in rounds if own.switch)
    assert "end the recursion" in last.switch and "within the tolerance" in last.reason
    assert last.gap <= 0.01 < rounds[0].gap and rounds[-1].gap is None
    assert rounds[-1].labels == learned.training.labels


def test_a_file_keeps_all_but_the_seconds(cuts, tmp_path):
    cuts.save(tmp_path / "a.ctg")
    rounds = ctg.load(tmp_path / "a.ctg").training.history
    assert rounds == cuts.training.history and {own.seconds for own in rounds} == {None}


def test_two_switches_after_one_round_are_both_kept():
    history = History()
    history.record("cuts", 10, 0.5)
    history.switch("try qp", "cuts are far off")
    history.switch("keep cuts", "nothing else suits")
    assert [(r.labels, r.switch) for r in history.rounds] == [(10, "try qp"), (10, "keep cuts")]


def test_the_plot_shows_each_round_and_switch():
    learned = learn(small_problem(), "qp")
    rounds, ax = learned.training.history, ctg.evaluation.plot_history(learned)
    lines = {line.get_label(): line for line in ax.lines}
    (switch,) = (own for own in rounds if own.switch)
    assert list(lines) == ["qp", f"1: {switch.switch}"]
    assert lines["qp"].get_xydata()[-1] == pytest.approx([300, 100 * rounds[-1].error], abs=1e-4)


def test_a_file_of_an_earlier_release_has_none_to_plot():
    with pytest.raises(ctg.ModelError, match="no measured rounds"):
        ctg.evaluation.plot_history(ctg.load(DATA / "version-1-cuts.ctg"))
