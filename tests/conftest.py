import contextlib
import gc
import importlib
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from plants import small_problem

import pyomo_ctg as ctg

gc.set_threshold(50_000, 20, 20)  # Pyomo makes so many objects that collecting is slow
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """IDAES makes its folder when first imported, and fails if another worker is quicker."""
    if not hasattr(config, "workerinput") and not (Path.home() / ".idaes").exists():
        with contextlib.suppress(ImportError):
            importlib.import_module("idaes")


@pytest.fixture(scope="session")
def problem():
    return small_problem()


@pytest.fixture(scope="session")
def cuts(problem):
    return ctg.learn(problem, "cuts", budget=600, workers=1, progress=False)


@pytest.fixture(scope="session")
def icnn(problem):
    return ctg.learn(problem, "icnn", budget=600, workers=1, progress=False)


def pytest_runtest_setup(item):
    """Programs that pip cannot install. CI has them all, and there a missing one is a failure."""
    for mark in item.iter_markers("needs"):
        if missing := [program for program in mark.args if shutil.which(program) is None]:
            stop = pytest.fail if os.environ.get("PYOMO_CTG_NO_SKIPS") else pytest.skip
            stop(f"{', '.join(missing)} is not on the PATH")
