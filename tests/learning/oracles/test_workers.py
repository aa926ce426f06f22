import functools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest
from plants import learn

import pyomo_ctg as ctg
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.oracles.workers import Workers
from pyomo_ctg.learning.queries import Queries
from pyomo_ctg.solvers.base import Solutions

OPTIONS = {"budget": 400, "tolerance": 0}


@pytest.fixture(scope="module")
def serial(problem):
    return learn(problem, **OPTIONS)


def assert_same_labels(a, b):
    assert all(
        map(
            np.array_equal,
            a.contents.samples.columns(),
            b.contents.samples.columns(),
        )
    )


def test_any_executor_gives_the_serial_labels(problem, serial):
    with ThreadPoolExecutor(2) as threads:
        assert_same_labels(learn(problem, workers=threads, **OPTIONS), serial)


class Square:
    def solve_many(self, points):
        return Solutions(points[:, 0] ** 2, np.zeros_like(points), 2 * points)


def test_solver_is_sent_again_only_to_a_worker_that_lacks_it():
    class Counting:
        def submit(self, work, token, parcel, *rest):
            self.copies += parcel is not None
            return self.worker.submit(work, token, parcel, *rest)

    def copies_to(worker):
        executor.worker, executor.copies = worker, 0
        assert workers.run(spec, Queries.at(points)).costs.tolist() == [x * x for x in range(16)]
        return executor.copies

    executor, spec, points = Counting(), OracleSpec("square", Square, 1), np.arange(16.0)[:, None]
    with Workers(executor) as workers, ThreadPoolExecutor(1) as old, ThreadPoolExecutor(1) as new:
        assert [copies_to(worker) > 0 for worker in (old, old, new, new)] == [1, 0, 1, 0]


@pytest.mark.slow
def test_dask_cluster_with_a_worker_killed_midway(problem, serial, tmp_path, monkeypatch):
    add, batches = Checkpoint.add, []
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def kill_once(*arguments):
            batches.append(add(*arguments))
            if len(batches) == 20:
                os.kill(victim, signal.SIGKILL)

        monkeypatch.setattr(Checkpoint, "add", kill_once)
        assert_same_labels(
            learn(problem, workers=client, checkpoint=tmp_path / "labels", **OPTIONS), serial
        )
        assert len(batches) > 20 and victim not in client.run(os.getpid).values()
        assert_same_labels(learn(problem, workers=cluster.scheduler_address, **OPTIONS), serial)
        recursive = {"method": "recursive", "budget": 100}
        assert_same_labels(learn(problem, workers=client, **recursive), learn(problem, **recursive))


@pytest.mark.slow
def test_script_without_a_main_guard_is_killed_and_resumes(serial, tmp_path):
    script, labels = tmp_path / "script.py", tmp_path / "labels"
    script.write_text(
        "from plants import learn, small_problem\nprint('started', flush=True)\n"
        f"learn(small_problem(), workers=2, checkpoint='labels', **{OPTIONS}).save('a.ctg')"
    )
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}}
    first = subprocess.Popen([sys.executable, script], start_new_session=True, **place)
    while first.poll() is None and (not labels.exists() or labels.stat().st_size < 4000):
        time.sleep(0.005)
    os.killpg(first.pid, signal.SIGKILL)
    first.wait()
    assert not (tmp_path / "a.ctg").exists()
    kept = labels.read_bytes()[:-7]  # as if the last record had been cut short
    labels.write_bytes(kept)

    second = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, check=True, **place
    )
    assert second.stdout == "started\n"
    assert labels.read_bytes().startswith(kept[:-100])
    assert_same_labels(ctg.load(tmp_path / "a.ctg"), serial)


def test_finished_checkpoint_spares_every_solve(problem, serial, tmp_path):
    class Refusing:
        def submit(self, *_):
            raise AssertionError("a label was computed again")

    learn(problem, checkpoint=tmp_path / "labels", **OPTIONS)
    assert_same_labels(
        learn(problem, checkpoint=tmp_path / "labels", workers=Refusing(), **OPTIONS), serial
    )


def test_another_file_is_not_taken_for_a_checkpoint(problem, tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ctg.ModelError, match="not a checkpoint"):
        learn(problem, checkpoint=path)
    assert path.read_text() == "mine"


ADVICE = "A worker died .* pass checkpoint="


@pytest.mark.parametrize(
    "error",
    [BrokenExecutor(), CancelledError(), distributed.KilledWorker("task", None, 3)],
    ids=lambda error: type(error).__name__,
)
def test_lost_workers_get_advice(error, problem):
    class Losing:
        def submit(self, *_):
            (future := Future()).set_exception(error)
            return future

    with pytest.raises(ctg.SolveError, match=ADVICE) as raised:
        learn(problem, workers=Losing())
    assert raised.value.__cause__ is error


@pytest.mark.slow
def test_dask_cluster_that_loses_its_workers_and_then_its_client(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    fatal = OracleSpec("fatal", functools.partial(os._exit, 1), 1)
    with (
        distributed.LocalCluster(
            n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **local
        ) as cluster,
        distributed.Client(cluster) as client,
        Workers(client) as workers,
    ):
        with pytest.raises(ctg.SolveError, match=ADVICE) as raised:
            workers.run(fatal, Queries.at(np.zeros((1, 1)), 0))
        assert isinstance(raised.value.__cause__, distributed.KilledWorker)
        client.close()
        with pytest.raises(ctg.SolveError, match=ADVICE):
            workers.run(fatal, Queries.at(np.zeros((1, 1)), 0))
