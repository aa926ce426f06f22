"""Numba's internals stay in one place, and the package outlives a release that breaks them."""

import ast
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from nonlinear_plants import tank_problem
from plants import DATA, full, short, states

import pyomo_ctg as ctg
from pyomo_ctg.solvers.compiled.internals import pinning
from pyomo_ctg.solvers.compiled.layout import Rows

PACKAGE = Path(ctg.__file__).parent


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers_of(*packages):
    return {
        path.relative_to(PACKAGE).as_posix().removeprefix("solvers/compiled/")
        for path in PACKAGE.rglob("*.py")
        if any(set(packages) & set(name.split(".")) for name in imported_by(path))
    }


def test_three_files_know_numba_and_one_knows_them():
    internals = {f"internals/{name}.py" for name in ("compiler", "intrinsics", "pinning")}
    assert importers_of("numba", "llvmlite") == internals
    assert importers_of("internals") - internals == {"jit.py"}


def test_records_are_pinned_only_where_they_fit():
    records = (Rows(np.zeros((2, 3)), np.zeros(3, np.int64)),)
    pin = pinning._pin.compile((numba.int64, numba.int64, numba.typeof(records)))
    needed, memory = pin(0, 0, records), np.full(100, -1)
    assert pin(memory.ctypes.data, needed - 1, records) == needed and np.all(memory == -1)
    pin(memory.ctypes.data, needed, records)
    assert np.flatnonzero(memory != -1)[-1] == needed // memory.itemsize - 1
    assert {array.ctypes.data for array in records[0]} <= set(memory.tolist())


FAULTS = {
    "turned off": "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "at its import": "import sys; sys.modules['numba'] = None",
    "a module has moved": "import numba, sys; sys.modules['numba.core.boxing'] = None",
    "at decorating": "import numba; numba.njit = lambda function: function",
    "at compiling": "from numba.core import cgutils; del cgutils.gep_inbounds",
}
CONTROLS = """
import pickle
import pytest
import pyomo_ctg as ctg
from nonlinear_plants import tank_problem
from plants import full, learn, short, small_problem

problem = small_problem()
fresh = short(problem, ctg.load("cuts.ctg")), full(tank_problem())
assert [controller.solver for controller in fresh] == ["matrices", "casadi"]
with open("made.pickle", "rb") as file:
    made = pickle.load(file)
for new, (compiled, starts, moves) in zip(fresh, made, strict=True):
    for controller in (new, compiled):
        assert controller(starts[0]) == pytest.approx(moves[0], abs=1e-4)
        assert controller.batch(starts) == pytest.approx(moves, abs=1e-4)
        with pytest.raises(ctg.ModelError, match="NUMBA_DISABLE_JIT|install an earlier Numba"):
            ctg.export_c(controller, "plant")
"""
LEARNS = """
_, starts, moves = made[0]
for options in ({"workers": 2}, {"method": "recursive"}, {"surrogate": "qp"}):
    learned = short(problem, learn(problem, budget=40, **options))
    assert abs(learned.batch(starts) - moves).mean() < 0.02, options
"""


def notices(script, problem, cuts, folder):
    """How often the script says that general solvers take over. It finds no machine code."""
    made = []
    for controller in (short(problem, cuts), full(tank_problem())):
        assert controller.solver in ("compiled", "newton")
        starts = states(controller.problem, 5)
        made.append((controller, starts, controller.batch(starts)))
    cuts.save(folder / "cuts.ctg")
    (folder / "made.pickle").write_bytes(pickle.dumps(made))
    paths = os.pathsep.join(map(str, (PACKAGE.parent, DATA.parent)))
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr.count("ModelWarning: General solvers")


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_general_solvers_take_over_with_one_notice(fault, problem, cuts, tmp_path):
    assert notices(FAULTS[fault] + CONTROLS, problem, cuts, tmp_path) == (fault != "turned off")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["turned off", "a module has moved", "at compiling"])
def test_learning_goes_on_too(fault, problem, cuts, tmp_path):
    script = FAULTS[fault] + CONTROLS + LEARNS
    assert notices(script, problem, cuts, tmp_path) == (fault != "turned off")
