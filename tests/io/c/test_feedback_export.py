"""The exported estimator against Python's."""

import re
import subprocess

import numpy as np
import pytest
from c_programs import SANITIZED, STRICT, build
from plants import learn, short
from sensed_plants import linear_model, linear_problem, loop_of, tanks_problem

import pyomo_ctg as ctg

pytestmark = pytest.mark.needs("cc")
DRIVER = """
#include <stdio.h>
#include "plant_feedback.h"

int main(void)
{
    static plant_workspace work;
    plant_memory memory, saved;
    const double state[] = {0.5, 0.25};
    double call[4], out[6] = {0};
    plant_reset(&memory, state);
    while (fread(call, sizeof call, 1, stdin)) {
        saved = memory;
        out[0] = plant_feedback(&work, &saved, call, call[2] ? call + 2 : NULL, call + 3, out + 1);
        memory = saved;
        out[2] = plant_estimate(&memory)[1];
        out[3] = plant_biases(&memory)[0];
        out[4] = plant_innovations(&memory)[1];
        out[5] = plant_in_range(&memory);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


@pytest.fixture(scope="module")
def loop():
    m = linear_model()
    problem = linear_problem(m, outputs=[m.x])
    return ctg.Feedback(short(problem, learn(problem, budget=100)), 0.02)


def self_test(folder, **options):
    program = build(folder, folder / "test" / "feedback_test.c", **options)
    return subprocess.run([program], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has left the range")
def test_c_follows_python_through_lost_readings_manual_and_a_refused_call(loop, tmp_path):
    calls = np.random.default_rng(1).normal(0.0, 0.03, (300, 4))
    calls[:, :2] += np.linspace(0, 2.5, 300)[:, None]
    calls[[5, 200], 0], calls[201, :2], calls[20:, 3], calls[::2, 2] = np.nan, np.nan, np.nan, 0.0
    calls[51, 2] = np.inf
    ctg.export_c(loop, tmp_path)
    (main := tmp_path / "test" / "driver.c").write_text(DRIVER)
    done = subprocess.run(
        [build(tmp_path, main, SANITIZED)], input=calls.tobytes(), capture_output=True
    )
    found = np.frombuffer(done.stdout).reshape(300, 6)
    assert found[51, 0] == 1 and found[51, 1] == found[50, 1] and set(found[:, 5]) == {0, 1}
    loop.reset([0.5, 0.25])
    for (*y, target, applied), row in zip(*(np.delete(own, 51, 0) for own in (calls, found))):
        move = loop(y, [target] if target else None, [applied])
        rest = (
            loop.estimate[1],
            loop.biases["bias[u[0]]"],
            loop.innovations[1],
            int(not loop.out_of_range),
        )
        assert row == pytest.approx([0, *move, *rest], abs=1e-6, nan_ok=True)


@pytest.mark.slow
def test_self_test_passes_and_notices_a_spoilt_filter(loop, tmp_path):
    ctg.export_c(loop, tmp_path)
    assert "NAN" in (tmp_path / "test" / "feedback_test.c").read_text()
    assert self_test(tmp_path).stdout == "plant: 40 steps in closed loop, 0 failures\n"
    source = tmp_path / "plant_feedback.c"
    source.write_text(
        re.sub(r"(model_noise\[2\] ALIGNED = \{\s+)", r"\g<1>9 * ", source.read_text())
    )
    assert self_test(tmp_path).returncode == 1
    ctg.export_c(loop.controller, tmp_path)
    assert not list(tmp_path.rglob("*feedback*.[ch]"))


@pytest.mark.slow
@pytest.mark.needs("cmake")
def test_extended_filter_builds_with_cmake(tmp_path):
    ctg.export_c(loop_of(tanks_problem(), 20.0), tmp_path, "tanks")
    flags = f"-DCMAKE_C_FLAGS={' '.join(STRICT)}"
    for command in ["cmake", "-B", "build", flags], ["cmake", "--build", "build"]:
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    printed = subprocess.check_output([tmp_path / "build" / "tanks_feedback_test"], text=True)
    assert printed == "tanks: 40 steps in closed loop, 0 failures\n"


@pytest.mark.needs("arm-none-eabi-gcc")
def test_loop_links_for_a_cortex_m7_without_a_heap(loop, tmp_path):
    ctg.export_c(loop, tmp_path)
    target = ["-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-mthumb", "-Os"]
    bare = ["-nostartfiles", "-Wl,--gc-sections,-e,plant_feedback", "-Wstack-usage=1024"]
    sources = ["plant.c", "plant_feedback.c", "-lm", "-o", "plant.elf"]
    subprocess.run(
        ["arm-none-eabi-gcc", *STRICT, *target, *bare, *sources], cwd=tmp_path, check=True
    )
    symbols = subprocess.check_output(["arm-none-eabi-nm", "plant.elf"], cwd=tmp_path, text=True)
    assert "plant_step" in symbols and not re.search("malloc|sbrk", symbols)
