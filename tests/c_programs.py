"""Compile an exported folder with a real compiler, and run it as a program of its own."""

import re
import subprocess
from typing import NamedTuple

import numpy as np

import pyomo_ctg as ctg

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
UNTOUCHED = -77.0
_DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "plant.h"

int main(void)
{
    double x[PLANT_STATES + PLANT_PARAMETERS], out[4 + PLANT_INPUTS];
    plant_workspace *work = malloc(sizeof *work);
    for (int n = 0; fread(x, sizeof x, 1, stdin); n++) {
        memset(work, n % 2 ? 0xFF : 0x7F, sizeof *work); /* NaN and -1, or huge numbers */
        for (int i = 0; i < PLANT_INPUTS; i++) {
            out[4 + i] = -77.0;
        }
        out[0] = plant_step(work, x, PLANT_PARAMETERS ? x + PLANT_STATES : NULL, out + 4);
        out[1] = plant_in_region(x, x + PLANT_STATES);
        out[2] = work->cause;
        out[3] = work->iterations;
        fwrite(out, sizeof out, 1, stdout);
    }
    free(work);
    return 0;
}
"""


def build(folder, main, flags=("-O2",), compiler="cc"):
    program = main.with_suffix(".out")
    command = [compiler, *STRICT, *flags, f"-I{folder}", main, *folder.glob("*.c"), "-lm"]
    done = subprocess.run([*command, "-o", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return program


class Run(NamedTuple):
    """Each has an entry for each row of arguments."""

    statuses: np.ndarray
    in_region: np.ndarray
    causes: list  # as the header's macros name them
    iterations: np.ndarray
    moves: np.ndarray


def run_in_c(controller, folder, arguments, flags=("-O2",), compiler="cc"):
    ctg.export_c(controller, folder)
    (main := folder / "test" / "driver.c").write_text(_DRIVER)
    given = np.asarray(arguments, dtype=float).tobytes()
    done = subprocess.run([build(folder, main, flags, compiler)], input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    rows = np.frombuffer(done.stdout).reshape(len(arguments), -1)
    macros = re.findall(r"#define PLANT_CAUSE_(\w+) (\d+)", (folder / "plant.h").read_text())
    names = {int(number): name for name, number in macros}
    return Run(rows[:, 0], rows[:, 1] == 1, [names[n] for n in rows[:, 2]], rows[:, 3], rows[:, 4:])


def around_the_region(controller, count, reach=1.25, seed=5):
    lower, upper = np.nan_to_num(controller.core.region, neginf=-1, posinf=1)
    shares = np.random.default_rng(seed).uniform(-reach, reach, (count, len(lower)))
    return (lower + upper) / 2 + shares * (upper - lower) / 2


def assert_same_moves(controller, folder, arguments, flags=("-O2",), compiler="cc"):
    statuses, in_region, causes, _, moves = run_in_c(controller, folder, arguments, flags, compiler)
    x, p = np.hsplit(arguments, [len(controller.problem.state_names)])
    (lower, upper), (least, most) = controller.core.region, controller.core.limits
    assert not statuses.any() and set(causes) == {"NONE"}
    assert np.abs((moves - controller.batch(x, p)) / (most - least)).max() < 1e-6
    assert np.array_equal(in_region, np.all((lower <= arguments) & (arguments <= upper), axis=1))
