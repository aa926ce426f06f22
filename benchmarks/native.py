"""Controllers in C, ours and cvxpygen's, built with the same flags and timed inside C."""

import contextlib
import ctypes
import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import pyomo_ctg as ctg

FLAGS = ["-O3", "-march=native", "-fPIC"]
_CLOCK = """
#include <time.h>
double timed(const double *x, double *u)
{
    struct timespec a, b;
    clock_gettime(CLOCK_MONOTONIC, &a);
    step(x, u);
    clock_gettime(CLOCK_MONOTONIC, &b);
    return (b.tv_sec - a.tv_sec) + 1e-9 * (b.tv_nsec - a.tv_nsec);
}
"""
_OURS = """
#include "plant.h"
static plant_workspace work;
static void step(const double *x, double *u) { plant_step(&work, x, x + PLANT_STATES, u); }
"""
# Its state is the readings and then the settings.
_LOOP = """
#include "plant_feedback.h"
static plant_workspace work;
static plant_memory memory;
static void step(const double *y, double *u)
{
    static int has_begun;
    if (!has_begun++) plant_reset(&memory, 0);
    plant_feedback(&work, &memory, y, y + PLANT_OUTPUTS, 0, u);
}
"""
_THEIRS = """
#include "cpg_workspace.h"
#include "cpg_solve.h"
static void step(const double *x, double *u)
{
    for (int i = 0; i < STATES; i++) cpg_update_start(i, x[i]);
    cpg_solve();
    for (int i = 0; i < INPUTS; i++) u[i] = CPG_Result.prim->u[i];
}
"""


class Native:
    """A function from state to move that keeps its own time, without Python's call around it."""

    def __init__(self, folder, step, sources, flags, inputs):
        (main := folder / "timed.c").write_text(step + _CLOCK)
        command = ["cc", *FLAGS, *flags, "-shared", main, *sources, "-lm", "-o", folder / "a.so"]
        subprocess.run(command, check=True)
        sizes = subprocess.check_output(["size", folder / "a.so"], text=True).splitlines()[1]
        self.bytes = int(sizes.split()[3])  # code, tables and workspace
        self._timed, self._inputs = ctypes.CDLL(folder / "a.so").timed, inputs
        self._timed.restype = ctypes.c_double

    def __call__(self, state):
        move = np.full(self._inputs, np.nan)
        self._timed(np.ascontiguousarray(state).ctypes, move.ctypes)
        return move

    def seconds(self, state):
        return self._timed(np.ascontiguousarray(state).ctypes, np.empty(self._inputs).ctypes)


def exported(controller):
    with tempfile.TemporaryDirectory() as name:
        folder, inputs = ctg.export_c(controller, name), len(controller.problem.input_names)
        step = _LOOP if isinstance(controller, ctg.Feedback) else _OURS
        return Native(folder, step, [*folder.glob("*.c")], [], inputs)


def generated(plant):
    """Nominal MPC from cvxpygen, with OSQP at its defaults and warm-started.

    Its limits are hard, so it is for feasible states. It omits quadratic constraints, as DAQP does.
    """
    import cvxpy as cp
    from cvxpygen import cpg

    A, B, Q, R, P = (np.array(plant[key]) for key in "ABQRP")
    (n, m), N = B.shape, plant["horizon"]
    start, x, u = cp.Parameter(n, "start"), cp.Variable((n, N + 1)), cp.Variable((m, N), "u")
    cost = sum(
        cp.quad_form(u[:, k], R) + cp.quad_form(x[:, k + 1], Q if k < N - 1 else P)
        for k in range(N)
    )
    rows = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u]
    for kind, values in (("x", x[:, 1:]), ("u", u)):
        lower, upper = (np.array(plant[f"{kind}_{side}"])[:, None] for side in ("min", "max"))
        rows += [lower <= values, values <= upper]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "code"
        with contextlib.redirect_stdout(io.StringIO()):
            problem = cp.Problem(cp.Minimize(cost), rows)
            cpg.generate_code(problem, str(folder), "OSQP", wrapper=False)
        sources = [path for path in folder.rglob("*.c") if "int main" not in path.read_text()]
        includes = {f"-I{path.parent}" for path in folder.rglob("*.h")}
        return Native(folder, _THEIRS, sources, [*includes, f"-DSTATES={n}", f"-DINPUTS={m}"], m)
