import dataclasses
import re

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from plants import cart, full, learn, short, small_problem, states

import pyomo_ctg as ctg
from pyomo_ctg import evaluation
from pyomo_ctg.evaluation.comparison import fresh_starts

AWKWARD = "<script>$x^$</script>"


@pytest.fixture(scope="module")
def comparison(problem, cuts):
    return evaluation.compare(problem, cuts, states=20, steps=15)


def test_comparison_ranks_the_controllers(comparison):
    table = comparison.table
    learned = ["one step", "quadratic alone", "nominal MPC"]
    assert list(table.index) == ["full tree", "tree solver", *learned]
    assert table.loc["tree solver", "max_error"] < 1e-4
    assert table.loc["one step", "mean_error"] < table.loc["nominal MPC", "mean_error"]
    costs = table["closed_loop_cost"]
    assert costs["one step"] == pytest.approx(costs["full tree"], rel=1e-3)
    assert "can stand in for the full tree" in comparison.verdict


def test_verdict_gives_the_sample_time_from_which_learning_is_needless(comparison):
    seconds = comparison.seconds.assign(**{"tree solver": np.linspace(0.001, 0.02, 20)})
    verdict = dataclasses.replace(comparison, seconds=seconds).verdict
    assert "If a step may take 40 ms on a computer like this one, learning is needless" in verdict


def test_a_tree_with_quadratic_constraints_has_no_row_for_the_tree_solver():
    m = cart()
    m.energy = pyo.Constraint(expr=m.x[6, 0] ** 2 + m.x[6, 1] ** 2 <= 4)
    problem = small_problem(m)
    result = evaluation.compare(problem, learn(problem, budget=50), states=3, steps=2)
    assert "full tree" in result.table.index and "tree solver" not in result.table.index
    assert "tree solver" not in result.verdict


def test_verdict_says_when_something_simpler_would_do():
    problem = small_problem(region=(-0.2, 0.2), uncertainty=None, robust_horizon=None)
    verdict = evaluation.compare(problem, learn(problem), states=5, steps=3).verdict
    assert "Nominal MPC would do as well" in verdict


def test_verdict_warns_of_a_poor_controller(problem):
    poor = learn(problem, quadratic=None, budget=1)
    assert "Do not deploy" in evaluation.compare(problem, poor, states=10, steps=5).verdict


@pytest.mark.slow
def test_report_is_self_contained_and_names_stay_text(tmp_path):
    m = cart()
    m.add_component(AWKWARD, pyo.Var(m.t, bounds=(-1, 1)))
    extra = m.component(AWKWARD)
    m.decay = pyo.Constraint(range(6), rule=lambda m, t: extra[t + 1] == 0.5 * extra[t])
    problem = ctg.Problem(m, m.t, [extra, m.x], [m.u])
    result = evaluation.compare(problem, learn(problem, budget=50), states=5, steps=3)
    evaluation.write_report(result, tmp_path / "page.html", title=AWKWARD)
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 4


def test_plots_draw_on_the_given_axes(problem, cuts, comparison):
    axes = Figure().subplots(1, 5)
    drawn = [
        evaluation.plot_slice(cuts, axes[0]),
        evaluation.plot_slice(cuts, axes[1], along=["x[1]"], at=[0, 0]),
        evaluation.plot_errors(comparison, axes[2]),
        evaluation.plot_step_times(comparison, axes[3]),
        evaluation.plot_closed_loop(problem, comparison.runs[0], "u", axes[4]),
    ]
    assert drawn == list(axes) and all(ax.has_data() for ax in axes)
    x, y = axes[1].lines[0].get_xydata()[60]
    assert y == pytest.approx(cuts([0, x]))


def test_exported_names_are_not_formulas(tmp_path):
    table = pd.DataFrame({"=SUM(A1)": [-1.5]}, index=["@valve"])
    evaluation.write_table(table, tmp_path / "a.csv")
    evaluation.write_table(table, tmp_path / "a.xlsx")
    assert (tmp_path / "a.csv").read_text().split() == ["name,'=SUM(A1)", "'@valve,-1.5"]
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx").active["B1"]
    assert (cell.value, cell.data_type) == ("=SUM(A1)", "s")


@pytest.mark.slow
def test_benchmark_covers_models_solvers_and_starts(icnn, cuts):
    problem = small_problem(region=([-5, -2], [5, 2]))
    table = evaluation.benchmark_solvers(problem, [cuts, icnn], states=8, seconds=60)
    assert {"compiled", "piqp", "clarabel", "daqp", "highs", "pounce"} <= set(table["solver"])
    assert set(table["model"]) == {"full tree", "one step, cuts", "one step, icnn"}
    assert set(table["starts"]) == {"feasible", "infeasible"}
    is_linear = table["solver"].isin(["glpk", "cbc"])  # if installed; they take no QP
    assert table[is_linear]["failures"].equals(table[is_linear]["states"])
    table = table[~is_linear]
    assert table[["median_seconds", "mean_error"]].notna().all(axis=None)
    assert not table["failures"].any() and (table["median_seconds"] > 0).all()
    assert table.query("model == 'full tree'")["max_error"].max() < 1e-3
    # Every solver must find the error that a direct comparison finds.
    starts, tree = fresh_starts(problem, 8, 0), full(problem)
    for name, tail in (("cuts", cuts), ("icnn", icnn)):
        one_step = short(problem, tail)
        worst = max(abs(one_step.solve(x).u - tree(x))[0] / 2 for x in starts)
        found = table[table["model"] == f"one step, {name}"].groupby("solver")["max_error"].max()
        assert found.tolist() == pytest.approx([worst] * len(found), abs=1e-4)
    ax = evaluation.plot_benchmark(table, Figure().subplots())
    assert len(ax.get_yticklabels()) == 3 * table["solver"].nunique()


@pytest.mark.slow
def test_learned_baselines_come_close_to_the_tree(problem, cuts):
    tree, (known, fresh) = full(problem), np.split(states(problem, 208), [200])
    policy = evaluation.imitation_policy(problem, known, [tree(x) for x in known], iterations=5000)
    ordinary = evaluation.ordinary_network(problem, cuts, iterations=500)
    for controller in (policy, ordinary):
        assert np.mean([abs(controller(x) - tree(x)) / 2 for x in fresh]) < 0.03


@pytest.mark.parametrize("name", ["steps", "states"])
@pytest.mark.parametrize("count", [0, 1_000_001, 2.5])
def test_comparison_refuses_a_bad_count_before_any_work(name, count, problem, cuts, monkeypatch):
    monkeypatch.delattr("pyomo_ctg.evaluation.comparison.Controller")
    with pytest.raises(ctg.ModelError, match=f"{name} must be"):
        ctg.evaluation.compare(problem, cuts, **{name: count})
