"""Solves that idle workers begin before they are asked for."""

import os
import threading
import time
from concurrent.futures import Future

import numpy as np
import pytest
from plants import learn

from pyomo_ctg.learning.oracles.backlog import Backlog
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Queries
from pyomo_ctg.solvers.base import ParametricSolver, Solution

PATIENCE = 120  # seconds; only a test that fails waits so long


class Job:
    def __init__(self):
        self.started, self.future = threading.Event(), Future()

    def __call__(self):
        self.started.set()
        return self.future


@pytest.fixture
def queued():
    """A backlog of width one, with its first job under way."""
    backlog, jobs = Backlog(1), [Job() for _ in range(3)]
    for key, job in enumerate(jobs):
        backlog.add(key, job)
    assert jobs[0].started.wait(PATIENCE)
    yield backlog, jobs
    backlog.close()
    for job in jobs:
        job.future.cancel()


def test_a_finished_job_is_handed_over_once(queued):
    backlog, jobs = queued
    jobs[0].future.set_result("answers")
    assert jobs[1].started.wait(PATIENCE)
    assert (backlog.take(0), backlog.take(0)) == ("answers", None)


def test_a_job_that_failed_or_is_not_done_is_left_to_the_caller(queued):
    backlog, jobs = queued
    assert backlog.take(1) is None
    jobs[0].future.set_exception(MemoryError())
    assert jobs[2].started.wait(PATIENCE) and not jobs[1].started.is_set()
    assert backlog.take(0) is None and backlog.take(2) is None


def test_no_job_starts_while_the_workers_are_needed(queued):
    backlog, jobs = queued
    with backlog.paused():
        jobs[0].future.set_result("answers")
        assert not jobs[1].started.wait(0.1)
    assert jobs[1].started.wait(PATIENCE)


def test_closing_drops_the_jobs_that_wait(queued):
    backlog, jobs = queued
    backlog.close()
    jobs[0].future.set_result("answers")
    assert not jobs[1].started.wait(0.1)


def test_expected_points_are_solved_once_and_in_another_process(tmp_path):
    class Square(ParametricSolver):
        def solve(self, x):
            (tmp_path / f"{x[0]:g} {os.getpid()} {time.time_ns()}").touch()
            return Solution(x[0] ** 2, np.zeros(1), 2 * x)

    def solved():
        return sorted(path.name.split()[:2] for path in tmp_path.iterdir())

    spec, queries = OracleSpec("square", Square, 10**6), Queries.at(np.arange(9.0)[:, None])
    with Workers(2) as workers:
        workers.expect(spec, queries)
        deadline = time.monotonic() + PATIENCE
        while len(solved()) < 9 and time.monotonic() < deadline:
            time.sleep(0.01)
        assert len(solved()) == 9
        # The last answer may still be on its way.
        assert workers.run(spec, queries[:8]).costs.tolist() == [x**2 for x in range(8)]
    assert [x for x, _ in solved()] == list("012345678")
    assert str(os.getpid()) not in {process for _, process in solved()}


@pytest.mark.slow
def test_validation_is_found_ahead_and_is_the_serial_one(problem, monkeypatch):
    taken, take = [], Backlog.take

    def patient(self, key):
        if key in self._jobs:
            taken.append(self._jobs[key].result(PATIENCE))
        return take(self, key)

    monkeypatch.setattr(Backlog, "take", patient)
    monkeypatch.setattr("pyomo_ctg.learning.oracles.workers._WORTH_A_BACKLOG", 1)
    ahead, serial = (learn(problem, workers=count, validation=24) for count in (2, 1))
    assert sum(map(len, taken)) == 40 + 24
    assert ahead.validation == serial.validation
