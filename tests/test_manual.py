"""The examples in the docstrings and in the how-to guides run, and give what they say."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ctg as ctg

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ctg, ctg.evaluation, ctg.cases)
    for name in module.__all__
    if callable(getattr(module, name))
}


def documented(public):
    """A Pyomo block keeps its docstrings on the class of its members."""
    return getattr(public, "_ComponentDataClass", public)


@pytest.fixture(scope="module")
def tank():
    """The names that every example may use. The reference says so."""
    names = {"ctg": ctg, "np": np, "pyo": pyo}
    for example in doctest.DocTestParser().get_examples(inspect.getdoc(ctg.Problem)):
        exec(example.source, names)
    problem, cost_to_go = names["problem"], ctg.learn(names["problem"], workers=1)
    return names | {
        "cost_to_go": cost_to_go,
        "controller": ctg.Controller(ctg.one_step_model(problem, cost_to_go)),
        "comparison": ctg.evaluation.compare(problem, cost_to_go, states=5, steps=5),
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_has_an_example_that_runs(name, tank, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = documented(PUBLIC[name]), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(public, globs=tank):
        runner.run(test)
    plt.close("all")
    is_result = inspect.isclass(public) and (
        issubclass(public, Exception) or public.__name__ in ("Step", "Comparison", "Replay")
    )
    assert runner.failures == 0 and (runner.tries > 0 or is_result)
    if inspect.isfunction(public):
        text = inspect.getdoc(public)
        arguments = re.search(r"Parameters\n-+\n(.*?)\n\n", text, re.DOTALL)[1]
        named = set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", arguments, re.MULTILINE))))
        assert named == set(inspect.signature(public).parameters)
        assert "Returns" in text or public.__annotations__["return"] == "None"


def test_reference_lists_every_public_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "reference").glob("*.md"))
    assert [name for name in PUBLIC if not re.search(rf":: {name}\b", pages)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "docs" / "how-to").glob("*.md")), ids=lambda p: p.stem
)
@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_code_in_a_guide_runs(path, tmp_path, monkeypatch):
    """Each guide starts from the heated room of examples/room.py."""
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples" / "room.py"))
    blocks = re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    for block in blocks:
        exec(block, names)
    assert blocks
