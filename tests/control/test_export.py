"""Exported controllers, compiled and run, against the Python controller."""

import itertools
import pkgutil
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from c_programs import (
    SANITIZED,
    UNTOUCHED,
    around_the_region,
    assert_same_moves,
    build,
    run_in_c,
)
from nonlinear_plants import draining_tank, pendulum, tank_problem
from plants import DATA, GAIN, cart, full, integrator, learn, read, short, small_problem
from stores import read_store, store

import pyomo_ctg as ctg
from pyomo_ctg.io.c.translation import translate
from pyomo_ctg.surrogates.icnn import ICNN, Layer

pytestmark = [
    pytest.mark.needs("cc"),
    pytest.mark.filterwarnings("ignore:.*is outside the region", "ignore:The tail is not provably"),
]


def with_limits_of_the_user(problem, cuts):
    model = ctg.one_step_model(problem, cuts)
    model.gentle = pyo.Constraint(expr=model.u[0] >= -0.4 + 0.01 * model.x[0, 0])
    model.round = pyo.Constraint(expr=model.u[0] ** 2 + 0.1 * model.x[0, 1] ** 2 <= 0.8)
    return ctg.Controller(model)


def with_a_parameter(_, cuts):
    m = cart()
    m.last = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr += (m.u[0] - m.last) ** 2
    return short(small_problem(m, parameters=[m.last], parameter_region=(-1, 1)), cuts)


def learned(problem, surrogate, budget):
    return short(problem, learn(problem, surrogate, budget=budget))


def with_a_network(widths, activation="relu", output="linear"):
    rng, layers = np.random.default_rng(0), []
    for width, own in [*((width, activation) for width in widths), (1, output)]:
        earlier = rng.random((width, sum(layer.width for layer in layers))) / 5
        layers.append(Layer(rng.normal(size=(width, 2)), earlier, rng.normal(size=width), own))
    return short(small_problem(), ctg.CostToGo(ICNN(layers)))


CONTROLLERS = {
    "cuts": short,
    "network": lambda problem, _: short(problem, ctg.load(DATA / "version-1-icnn.ctg")),
    "a deep network": lambda *_: with_a_network([40, 30, 20], "leaky_relu", "relu"),
    "qp": lambda problem, _: learned(problem, "qp", 40),
    "limits of the user": with_limits_of_the_user,
    "a parameter": with_a_parameter,
    "forecasts": lambda *_: learned(read_store(store()), "auto", 30),
    "a full tree": lambda *_: full(small_problem(robust_horizon=2)),
    "the tree solver": lambda problem, _: full(problem, solver="tree"),
    "nonlinear": lambda *_: learned(tank_problem(), "cuts", 40),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_c_makes_the_same_moves_under_the_sanitizers(name, problem, cuts, tmp_path):
    controller = CONTROLLERS[name](problem, cuts)
    assert_same_moves(controller, tmp_path, around_the_region(controller, 2000), SANITIZED)
    # The compiler warns of more when it optimises.
    build(tmp_path, tmp_path / "test" / "self_test.c", ["-O2"])


@pytest.mark.slow
@pytest.mark.needs("clang")
@pytest.mark.parametrize("name", CONTROLLERS)
def test_clang_warns_of_nothing_either(name, problem, cuts, tmp_path):
    controller, flags = CONTROLLERS[name](problem, cuts), ["-O2", "-march=native"]
    assert_same_moves(controller, tmp_path, around_the_region(controller, 500), flags, "clang")


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [([100],), ([40], "softplus"), ([100, 8],), ([8], "leaky_relu", "relu")], ids=str
)
def test_networks_are_exported(shape, tmp_path):
    controller = with_a_network(*shape)
    assert_same_moves(controller, tmp_path, around_the_region(controller, 100))


@pytest.mark.slow
def test_local_quadratics_are_exported(tmp_path):
    controller = learned(pendulum(), "local", 100)
    assert_same_moves(controller, tmp_path, around_the_region(controller, 500, reach=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ctg.cases.CASES)
def test_shipped_plants_at_ten_thousand_states(name, tmp_path):
    controller = learned(ctg.cases.CASES[name](robust_horizon=2), "cuts", 150)
    assert_same_moves(controller, tmp_path, around_the_region(controller, 10_000), ["-O3"])


@pytest.mark.parametrize("flags", ["-O0 -DPLANT_NO_SIMD", "-Os", "-O3 -march=native"])
def test_every_form_of_the_vector_code(flags, problem, cuts, tmp_path):
    controller = short(problem, cuts)
    assert_same_moves(controller, tmp_path, around_the_region(controller, 2000), flags.split())


def test_the_move_is_the_one_found_by_hand(tmp_path):
    moves = run_in_c(full(read(integrator())), tmp_path, [[1.0], [-0.5], [4.0]]).moves
    assert moves[:, 0] == pytest.approx([GAIN, -0.5 * GAIN, -1], abs=1e-12)


def test_a_status_takes_the_place_of_a_doubtful_move(tmp_path):
    controller = full(read(integrator(limit=2), penalty=None, region=(-2, 2)), fallback=[0.0])
    states = [[np.nan], [np.inf], [-np.inf], [1e300], [3.5], [1.0]]
    run = run_in_c(controller, tmp_path, states, SANITIZED)
    assert run.statuses.tolist() == [1, 1, 1, 2, 2, 0]
    assert run.causes == ["NONE"] * 3 + ["TOO_FAR", "INFEASIBLE", "NONE"]
    assert run.iterations.tolist() == [0, 0, 0, 0, 1, 0]
    assert run.in_region.tolist() == [False] * 5 + [True]
    assert run.moves[:, 0] == pytest.approx([UNTOUCHED] * 5 + [GAIN])


def test_a_nonlinear_step_fails_for_the_cause_that_python_gives(tmp_path):
    controller, states = full(tank_problem(penalty=None), fallback=[0.0]), [[1.2], [6.0], [-9.0]]
    run, steps = run_in_c(controller, tmp_path, states), [controller.solve(x) for x in states]
    assert run.statuses.tolist() == [0, 2, 2] and len(set(run.causes)) == 3
    assert run.causes == [(step.cause or "none").upper().replace(" ", "_") for step in steps]
    assert run.iterations.tolist() == [step.iterations for step in steps]
    assert run.iterations[0] > 1


@pytest.mark.needs("cmake", "nm")
def test_the_folder_stands_alone(problem, cuts, tmp_path):
    folder = ctg.export_c(short(problem, cuts), tmp_path / "new" / "place", "Cart_2")
    for command in ("cmake -S . -B build", "cmake --build build", "build/Cart_2_self_test"):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    listed = subprocess.check_output(["nm", "-P", folder / "build" / "libCart_2.a"], text=True)
    symbols = dict(line.split()[:2] for line in listed.splitlines() if " " in line)
    assert not set(symbols.values()) & set("bBdDC")  # nothing that could change
    assert all(name.startswith("Cart_2_") for name, kind in symbols.items() if kind in "TR")
    needed = {name for name, kind in symbols.items() if kind == "U" and name[0] != "_"}
    assert needed <= {"sqrt", "memcpy", "memmove", "memset"}


def test_the_header_is_true_and_the_self_test_can_fail(problem, cuts, tmp_path):
    header = (ctg.export_c(short(problem, cuts), tmp_path) / "plant.h").read_text()
    assert 'state[1] is "x[1]", from -1 to 1' in header and 'move[0] is "u"' in header
    test = tmp_path / "test" / "self_test.c"
    text = test.read_text().replace("move[i] - stored", "move[i] + 1e-5 - stored")
    test.write_text(
        text.replace("int failures = 0;", 'int failures = 0 * printf("%zu\\n", sizeof work);')
    )
    done = subprocess.run([build(tmp_path, test, ["-O0"])], capture_output=True, text=True)
    assert done.returncode == 1 and "100 failures" in done.stdout
    assert f"Memory: {int(done.stdout.split()[0]):,} bytes of workspace" in header


@pytest.mark.parametrize(
    "name", ['*/ int x; /* "%s" \\', "a??/\n#error\r\x00b", "température $name ${x} 温度\u202e"]
)
def test_names_stay_text(name, tmp_path):
    m = integrator()
    level = m.x
    m.del_component(level)
    m.add_component(name, level)
    controller = full(ctg.Problem(m, m.t, [level], [m.u]))
    ctg.export_c(controller, tmp_path)
    (main := tmp_path / "test" / "names.c").write_text(
        '#include <stdio.h>\n#include "plant.h"\n'
        "int main(void)\n"
        "{ return !fwrite(plant_state_names, sizeof plant_state_names, 1, stdout); }\n"
    )
    printed = subprocess.check_output([build(tmp_path, main, ["-O0"])])
    assert printed == controller.problem.state_names[0].encode() + b"\0"


def test_two_controllers_link_into_one_program(tmp_path):
    for name in ("kernel", "scan"):  # which are also the names of modules that are translated
        ctg.export_c(full(read(integrator())), tmp_path / name, name)
    (main := tmp_path / "main.c").write_text(
        '#include "kernel/kernel.h"\n#include "scan/scan.h"\n'
        "static kernel_workspace a;\nstatic scan_workspace b;\n"
        "int main(void) { double x = 1, u, v;\n"
        "return kernel_step(&a, &x, 0, &u) || scan_step(&b, &x, 0, &v) || u != v; }\n"
    )
    subprocess.run([build(tmp_path / "scan", main, [tmp_path / "kernel" / "kernel.c"])], check=True)


def switched():
    m = integrator()
    m.on = pyo.Var(within=pyo.Binary)
    m.gate = pyo.Constraint(expr=m.u[0] >= -m.on)
    return full(read(m))


@pytest.mark.filterwarnings("ignore::pyomo_ctg.ModelWarning")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (switched, "integer variables"),
        (lambda: full(read(integrator(70))), "64 degrees of freedom"),
        (lambda: with_a_network([40, 8], "softplus"), "64 degrees of freedom"),
        (lambda: full(read(integrator()), solver="highs"), "'highs', through Pyomo"),
        (
            lambda: full(tank_problem(draining_tank(pyo.ExternalFunction(abs)))),
            "external functions",
        ),
        (lambda: ctg.tree_model(read(integrator())), "needs a Controller"),
    ],
)
def test_anything_else_is_refused_with_the_cause(make, cause, tmp_path):
    controller = make()
    with pytest.raises(ctg.ModelError, match=cause):
        ctg.export_c(controller, tmp_path / "plant")
    assert not any(tmp_path.iterdir())


def test_no_file_of_the_user_is_lost(tmp_path):
    controller = full(read(integrator()))
    for name in ("2tanks", "my plant", "../up", "", "math", "é", 3):
        with pytest.raises(ctg.ModelError, match="The name"):
            ctg.export_c(controller, tmp_path, name)
    (tmp_path / "CMakeLists.txt").write_text("mine")
    with pytest.raises(ctg.ModelError, match=r"CMakeLists\.txt' exists"):
        ctg.export_c(controller, tmp_path)
    with pytest.raises(ctg.ModelError, match="a file is in the way"):
        ctg.export_c(controller, tmp_path / "CMakeLists.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

    first = (ctg.export_c(controller, tmp_path / "c") / "plant.c").read_text()
    assert (ctg.export_c(controller, tmp_path / "c") / "plant.c").read_text() == first


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "failing", ["pathlib.Path.mkdir", "os.fsync", "shutil.copy2", "os.replace"]
)
@pytest.mark.parametrize("has_earlier", [False, True])
def test_a_failed_export_changes_nothing(has_earlier, failing, error, tmp_path, monkeypatch):
    """It fails at the first call, then at the second, and so on until it gets through."""
    folder, real = tmp_path / "new" / "place", pkgutil.resolve_name(failing)
    if has_earlier:
        ctg.export_c(full(read(integrator(2))), folder)
        (folder / "notes.txt").write_text("mine")
        shutil.rmtree(folder / "test")
    before, controller = contents(tmp_path), full(read(integrator()))
    # Translating takes most of the time.
    step = translate(controller.core.solver.machine(), "plant_workspace", set())
    monkeypatch.setattr("pyomo_ctg.io.c.folder.translate", lambda *_: step)

    def fail(*arguments, **options):
        if next(calls) == fatal:
            raise error
        return real(*arguments, **options)

    monkeypatch.setattr(failing, fail)
    for fatal in itertools.count():  # noqa: B007
        calls = itertools.count()
        try:
            ctg.export_c(controller, folder)
            break
        except type(error):
            assert contents(tmp_path) == before
    assert fatal > 0 or (failing == "shutil.copy2" and not has_earlier)
    assert len(contents(folder)) == 7 + has_earlier and contents(tmp_path) != before


@pytest.mark.parametrize("flag", ["-ffast-math", "-D_M_FP_FAST=1"], ids=["GCC", "as MSVC"])
def test_fast_math_is_refused(flag, tmp_path):
    ctg.export_c(full(read(integrator())), tmp_path)
    done = subprocess.run(["cc", "-E", flag, tmp_path / "plant.c"], capture_output=True, text=True)
    assert done.returncode and "The step must see NaN" in done.stderr
