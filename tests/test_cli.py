import io
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import pyomo_ctg as ctg
from pyomo_ctg.cli import main
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint

QUICK = ["--budget", "200", "--workers", "1", "--quiet"]


@pytest.fixture(autouse=True)
def folder_with_a_model(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "examples" / "room.py", tmp_path)
    monkeypatch.chdir(tmp_path)


def test_run_prints_a_table_and_writes_its_files(capsys):
    assert main(["run", "room.py", "--states", "10", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert all(
        row in printed for row in ("full tree", "one step", "quadratic alone", "nominal MPC")
    )
    endings = ("-closed-loop.png", "-comparison.csv", "-report.html", ".ctg")
    assert sorted(path.name for path in Path("results").iterdir()) == [f"room{e}" for e in endings]
    assert pd.read_csv("results/room-comparison.csv", index_col=0)["max_error"]["one step"] < 0.05


@pytest.mark.slow
def test_learn_info_check_bench_and_export(capsys):
    assert main(["learn", "room.py", "--out", "a.ctg", *QUICK]) == 0
    assert main(["info", "a.ctg"]) == main(["check", "a.ctg", "room.py"]) == 0
    assert (
        main(["bench", "room.py", "--load", "a.ctg", "--solvers", "compiled", "--states", "3"]) == 0
    )
    assert set(pd.read_csv("results/room-solvers.csv")["model"]) == {"full tree", "one step, cuts"}
    assert "move error" in capsys.readouterr().out

    assert main(["export", "a.ctg", "room.py"]) == 0
    assert 'state[1] is "floor"' in Path("results/room/room.h").read_text()
    assert main(["export", "a.ctg", "room.py", "--out", "c", "--name", "heater"]) == 0
    assert "int heater_step(" in Path("c/heater.c").read_text()

    Path("room.py").write_text(Path("room.py").read_text().replace("(0, 3)", "(0, 4)"))
    assert main(["check", "a.ctg", "room.py"]) == 1
    assert "the bounds of 'heat'" in capsys.readouterr().out
    assert main(["export", "a.ctg", "room.py", "--out", "stale"]) == 2
    assert not Path("stale").exists()


@pytest.mark.slow
def test_interrupted_run_resumes_to_the_same_file(monkeypatch):
    main(["learn", "room.py", "--out", "whole.ctg", *QUICK])
    add, batches = Checkpoint.add, []

    def interrupt(*arguments):
        batches.append(add(*arguments))
        if len(batches) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "add", interrupt)
    assert main(["learn", "room.py", "--out", "a.ctg", *QUICK]) == 130
    assert Path("a.ctg.checkpoint").exists() and not Path("a.ctg").exists()
    assert main(["learn", "room.py", "--out", "a.ctg", *QUICK]) == 0
    assert Path("a.ctg").read_bytes() == Path("whole.ctg").read_bytes()
    assert ctg.load("a.ctg").names == ("air", "floor")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "tank"], "neither a Python file nor a shipped plant"),
        (["run", "broken.py"], "'broken.py', line 2: NameError"),
        (["run", "empty.py"], "must define `problem`"),
        (["info", "missing.ctg"], "missing.ctg"),
        (["info", "room.py"], "not a pyomo-ctg file"),
        (["learn", "room.py", "--out", "room.py"], "is not a .ctg file"),
        (["learn", "room.py", "--budget", "0"], "budget must be at least 1"),
        (["learn", "room.py", "--time-limit", "0"], "time_limit"),
        (["bench", "room.py", "--solvers", "no_such"], "'no_such' is not available"),
    ],
)
def test_a_mistake_gets_a_message(arguments, cause, capsys):
    Path("broken.py").write_text("import math\nmodel = unknown\n")
    Path("empty.py").write_text("")
    assert main(arguments) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("out", "written"), [("new/", "new/room.ctg"), (".", "room.ctg"), ("winter", "winter")]
)
def test_out_may_be_a_folder_or_lack_a_suffix(out, written):
    for _ in range(2):  # a second run replaces the first
        assert main(["learn", "room.py", "--out", out, *QUICK, "--budget", "10"]) == 0
    assert ctg.load(written).names == ("air", "floor")


def test_any_name_prints_on_any_console(monkeypatch):
    Path("room.py").write_text(Path("room.py").read_text().replace("m.air", "m.θ"), "utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["learn", "room.py", *QUICK, "--budget", "10"]) == 0
    assert rb"\u03b8, floor" in console.buffer.getvalue()
