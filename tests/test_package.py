"""What is imported when, and that the README and the examples do what they say."""

import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient
from plants import DATA

ROOT = Path(__file__).parents[1]


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_is_light_and_registers_the_solvers():
    printed = python(
        "-c",
        "import sys, pyomo.environ as pyo, pyomo_ctg\n"
        "print({'scipy', 'numba', 'pandas', 'omlt', 'matplotlib'} & set(sys.modules))\n"
        "print(pyo.SolverFactory('piqp').available())",
    )
    assert printed.split() == ["set()", "True"]


def test_network_runs_without_the_extras_and_training_names_the_missing_one():
    script = f"""
        import sys
        sys.modules.update(dict.fromkeys(["tensorflow", "keras", "idaes"]))
        import plants, pyomo_ctg as ctg
        problem = plants.small_problem()
        network = ctg.load({str(DATA / "version-1-icnn.ctg")!r})
        print(plants.short(problem, network).solve([1, 0]).status)
        try:
            ctg.learn(problem, "icnn")
        except ImportError as error:
            print(error)
    """
    printed = python("-c", textwrap.dedent(script))
    assert printed.startswith("optimal\n") and 'pip install "pyomo-ctg[icnn]"' in printed


def test_readme_example(tmp_path):
    block = re.search(
        r"code-block:: python\n\n((?:    .*\n|\n)+)", (ROOT / "README.rst").read_text()
    )
    (tmp_path / "example.py").write_text(textwrap.dedent(block[1]))
    # The level of 0.9 must not pass 1 if 0.3 flows in, so 0.2 is drained and no more.
    assert float(python("example.py", cwd=tmp_path).strip("[]\n")) == pytest.approx(0.2, abs=1e-3)


def study(name, folder, *index):
    python(ROOT / "examples" / f"paper_{name}.py", "--quick", "--out", folder)
    (table,), (figure,) = folder.glob("*.csv"), folder.glob("*.png")
    assert figure.read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(table, index_col=index).sort_index()


@pytest.mark.slow
def test_study_of_errors(tmp_path):
    errors = study("errors", tmp_path, "surrogate", "plant", "starts")["mean error %"]
    assert len(errors) == 16
    assert errors["our cuts"].max() < 0.5 and errors["interpolation"].max() < 3
    hard = errors[:, "chemostat", "infeasible"]
    assert max(hard["our cuts"], hard["icnn"]) < 0.1 and hard["quadratic alone"] > 10


@pytest.mark.slow
def test_study_of_closed_loops(tmp_path):
    table = study("closed_loop", tmp_path, "controller", "start")
    costs, broken = table["cost"], table["steps past a limit"]
    assert costs["one step"].tolist() == pytest.approx(costs["full tree"].tolist(), rel=0.02)
    assert broken["one step"].tolist() == broken["full tree"].tolist()
    start = "where a limit must break"
    assert 0 < broken["full tree", start] < broken["quadratic alone", start]
    assert table["largest gap in u"]["quadratic alone", "near the origin"] < 1e-5


@pytest.mark.slow
def test_study_of_data_efficiency(tmp_path):
    table = study("data_efficiency", tmp_path, "plant", "method", "samples")
    errors = table["mean error %"]
    assert len(table) == 12 and not table["failures"].any() and errors.max() < 30
    assert errors["cstr", "ICNN", 40] < min(1, errors["cstr", "imitation", 40])


@pytest.mark.slow
def test_idaes_flowsheet_from_problem_to_closed_loop():
    comparison = runpy.run_path(str(ROOT / "examples" / "flowsheet.py"))["main"](quick=True)
    table = comparison.table
    assert table.loc["one step", "mean_error"] < 0.002
    assert table.loc[["quadratic alone", "nominal MPC"], "mean_error"].min() > 0.1
    assert table.loc["one step", "failures"] == 0
    costs = table["closed_loop_cost"]
    assert costs["one step"] == pytest.approx(costs["full tree"], rel=0.02)


@pytest.mark.slow
@pytest.mark.needs("cc")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs_and_asserts_its_result(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert any("assert " in cell.source for cell in code)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
