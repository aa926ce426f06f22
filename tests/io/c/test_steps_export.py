"""Every step of a horizon in C."""

import subprocess

import pyomo.environ as pyo
import pytest
from c_programs import SANITIZED, build
from periodic_plants import depot_problem, reservoir
from plants import integrator, learn, read, short

import pyomo_ctg as ctg

pytestmark = pytest.mark.needs("cc")


def batch():
    m = integrator(4)
    m.total = pyo.Constraint(expr=sum(m.u.values()) >= -0.6)
    return read(m, ctg.Uncertainty([m.d], [-0.1, 0.1]), region=(0.5, 1.5))


@pytest.mark.parametrize("make", [lambda: depot_problem(6, measured=True, repeat=0.9), batch])
def test_each_step_gives_the_moves_of_python(make, tmp_path):
    problem = make()
    ctg.export_c(short(problem, learn(problem, method="recursive", budget=600)), tmp_path)
    program = build(tmp_path, tmp_path / "test" / "steps_test.c", SANITIZED)
    done = subprocess.run([program], capture_output=True, text=True)
    assert done.returncode == 0 and f"over {problem.horizon} steps, 0 failures" in done.stdout, done
    assert (tmp_path / "plant_steps.h").read_text().count("int place;") < problem.horizon

    ctg.export_c(short(reservoir(), learn(reservoir(), budget=50)), tmp_path)
    assert not list(tmp_path.rglob("*steps*.[ch]"))
