"""Pickles, threads, logs, and installations that cannot be written to."""

import contextlib
import copy
import io
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import full, integrator, learn, read, short, states

import pyomo_ctg as ctg


def curved():
    m = integrator(2)
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + pyo.tanh(m.u[t]) + m.d[t]
    return m, ctg.Uncertainty([m.d], [-0.1, 0.1])


def switched():
    m = integrator()
    m.on = pyo.Var(within=pyo.Binary)
    m.gate = pyo.Constraint(expr=m.u[0] >= -m.on)
    return m


def edited(problem, cost_to_go):
    model = ctg.one_step_model(problem, cost_to_go)
    model.gentle = pyo.Constraint(rule=lambda m: m.u[0] >= -0.4)
    return model


def wide_nonlinear():
    m = integrator(40)
    m.cost.expr += m.x[40] ** 4
    return m


CONTROLLERS = {
    "compiled": lambda problem, cuts, icnn: short(problem, cuts),
    "compiled, network": lambda problem, cuts, icnn: short(problem, icnn),
    "matrices": lambda *_: full(read(integrator(70))),
    "branch and bound": lambda *_: full(read(switched())),
    "newton": lambda *_: full(read(*curved())),
    "casadi": lambda *_: full(read(wide_nonlinear())),
    "highs": lambda problem, cuts, icnn: ctg.Controller(edited(problem, cuts), "highs"),
    "highs, an object": lambda problem, *_: full(problem, solver=pyo.SolverFactory("highs")),
    "pounce, network": lambda problem, cuts, icnn: ctg.Controller(edited(problem, icnn), "pounce"),
}


@pytest.fixture(params=CONTROLLERS)
def controller(request, problem, cuts, icnn):
    made = CONTROLLERS[request.param](problem, cuts, icnn)
    assert made.solver == request.param.partition(",")[0]
    return made


def test_controller_pickles(controller):
    starts = states(controller.problem, 3) / 4
    moves = np.array([controller(x) for x in starts])
    for twin in (pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)):
        assert np.array([twin(x) for x in starts]) == pytest.approx(moves, abs=1e-5)
        assert len(ctg.simulate(twin, starts[0], 2)) == 2


def test_controller_is_shared_between_threads(controller):
    starts = states(controller.problem, 4) / 4
    expected = [(*controller(x), controller.solve(x).cost) for x in starts]
    repeats = 1000 if controller.solver in ("compiled", "newton") else 3
    own = [controller, controller, *(copy.deepcopy(controller) for _ in range(2))]

    def work(controller, x):
        return [(*controller(x), controller.solve(x).cost) for _ in range(repeats)]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = np.array(list(pool.map(work, own, starts)))
    finally:
        sys.setswitchinterval(interval)
    assert np.abs(found - np.array(expected)[:, None]).max() < 1e-4


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_shown_to_people_only(problem):
    for stream, is_shown in ((io.StringIO(), False), (Terminal(), True)):
        with contextlib.redirect_stderr(stream):
            learn(problem, budget=10, progress=True)
        assert bool(stream.getvalue()) == is_shown


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_learning_needs_no_stderr(problem, workers):
    with contextlib.redirect_stderr(None), contextlib.redirect_stdout(None):
        assert learn(problem, budget=10, progress=True, workers=workers).training.labels == 10


@pytest.mark.slow
def test_machine_code_is_named_by_all_its_source_and_needs_no_folder(tmp_path):
    package = tmp_path / "pyomo_ctg"
    shutil.copytree(Path(ctg.__file__).parent, package, ignore=shutil.ignore_patterns("__py*__"))
    # A file in the way blocks a folder even for a user whom permissions do not stop.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    script = "from pyomo_ctg.solvers.compiled.kernel import step; print(step.__qualname__)"

    def name():
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    before = name()
    with open(package / "solvers" / "compiled" / "scan.py", "a") as file:
        file.write("# upgraded\n")
    assert before.startswith("step_") and name() != before
