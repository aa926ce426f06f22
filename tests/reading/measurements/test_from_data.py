"""What is found in histories whose process is known, and what the stages make of it."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, integrator, learn, read, short
from scipy import stats
from scipy.signal import lfilter

import pyomo_ctg as ctg

SEASON = np.array([0.3, 0.0, -0.3, 0.1])


def remembering(count, seed=0, memory=(0.7,), season=SEASON):
    shocks = np.random.default_rng(seed).normal(0, 0.05, count)
    return np.resize(season, count) + lfilter([1], [1, *-np.array(memory)], shocks)


def members(size):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(range(size), initialize=0.0, mutable=True)
    return m


def from_data(history, **options):
    m = integrator()
    return ctg.Uncertainty.from_data([m.d], history, **options)


def mixed(count, size, seed):
    rng = np.random.default_rng(seed)
    return rng.standard_t(5, (count, size)) @ np.random.default_rng(size).normal(size=(size, size))


@settings(max_examples=15)
@given(size=st.integers(1, 4), seed=st.integers(0, 10**6), coverage=st.sampled_from([None, 0.99]))
def test_branches_keep_the_mean_and_the_covariance_in_any_units(size, seed, coverage):
    units, m = 10.0 ** np.random.default_rng(seed).integers(-6, 7, size), members(size)
    rows = mixed(1000, size, seed) + 3
    found = ctg.Uncertainty.from_data([m.d], rows * units, lags=0, coverage=coverage)
    values = found.values / units
    assert found.weights @ values == pytest.approx(rows.mean(axis=0), abs=1e-4)
    assert np.cov(values.T, aweights=found.weights, bias=True) == pytest.approx(
        np.cov(rows.T, bias=True), abs=1e-3
    )
    assert np.all(values.max(axis=0) > np.quantile(rows, 0.97, axis=0))


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("coverage", [0.9, 0.99])
def test_coverage_holds_in_every_direction_and_not_far_beyond(size, coverage):
    m, normals = members(size), np.random.default_rng(2).normal(size=(size, 50))
    found = ctg.Uncertainty.from_data([m.d], mixed(20_000, size, 0), coverage=coverage)
    broken = np.mean(
        mixed(50_000, size, 1) @ normals > np.max(found.values @ normals, axis=0), axis=0
    )
    assert broken.min() / (1 - coverage) > 0.3 and broken.max() / (1 - coverage) < 1.3


@pytest.mark.parametrize("memory", [(), (0.7,), (0.5, 0.3)])
def test_season_and_memory_are_found_through_gaps(memory):
    history = remembering(4000, memory=memory)
    history[np.random.default_rng(1).random(4000) < 0.1] = np.nan
    process = from_data(history, period=4).fitted.process
    assert process.means.ravel() == pytest.approx(SEASON, abs=0.02)
    assert process.gains[0].ravel() == pytest.approx(memory, abs=0.05)
    assert process.weights[2] @ (process.branches[2] - process.means[2]) ** 2 == pytest.approx(
        [0.05**2], rel=0.1
    )


def test_a_step_that_never_varies_does_not_branch_and_few_values_stay_themselves():
    sun = np.random.default_rng(0).gamma(2, size=(200, 2)) * [0, 1]
    night, day = from_data(sun.ravel(), period=2).fitted.process.branches
    assert night.tolist() == [[0.0]] and len(day) == 7
    valve = from_data(np.random.default_rng(0).random(500) < 0.2, lags=0)
    assert valve.values.ravel() == pytest.approx([0, 1]) and valve.weights[1] == pytest.approx(
        0.2, abs=0.04
    )
    assert from_data(np.full(100, 3.0)).values.tolist() == [[3.0]]


def saved(series, path):
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    for name in ("d", "flow"):
        for options in ({}, german, {"header": False}, {"sep": "\t", "encoding": "utf-16"}):
            series.rename(name).to_csv(path / "history.csv", **options)
            yield path / "history.csv"
    series.asfreq("h").to_csv(path / "history.csv", index=False)
    yield str(path / "history.csv")
    pd.DataFrame({"other": 1.0, "D": series}).to_excel(path / "history.xlsx")
    yield path / "history.xlsx"


def test_every_form_gives_the_same(tmp_path):
    values = remembering(400).round(4)
    values[[5, 50, 51]] = np.nan
    whole = pd.Series(values, pd.date_range("2026-03-01", periods=400, freq="h", name="time"))
    series, expected = whole.drop(whole.index[[50, 51]]), from_data(values, period=4)
    zoned = series.tz_localize("UTC").tz_convert("Europe/Oslo")
    table = series.rename("d").reset_index()
    forms = [
        series,
        series[::-1],
        zoned,
        table.assign(wind=1.0),
        {"d": values},
        np.ma.masked_invalid(values),
    ]
    for form in (own for source in (forms, saved(series, tmp_path)) for own in source):
        assert from_data(form, period=4).values == pytest.approx(expected.values), form
    assert "400 rows of d, 3 with a gap" in repr(expected)


def test_columns_go_by_name():
    m = integrator(2)
    m.e = pyo.Param(initialize=0.0, mutable=True)
    m.motion[0] = m.x[1] == m.x[0] + m.u[0] + m.d[0] - m.e
    table = pd.DataFrame({"e": np.full(60, 0.1), "d": np.full(60, 0.4)})
    problem = read(m, ctg.Uncertainty.from_data([m.d, m.e], table))
    step = full(problem).solve([0.0])
    assert step.successors[0] - step.u == pytest.approx([0.3])


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (np.arange(12.0), {}, "has 12 rows without a gap, but needs at least 30"),
        (np.arange(100.0), {"period": 48}, "needs at least 192 for 4 periods of 48"),
        (np.arange(100.0), {"coverage": 0.99}, "needs at least 300 for a coverage"),
        (np.resize([1, np.nan], 200), {"period": 2}, "Step 1 of the period has 0 rows"),
        (np.arange(100.0), {"coverage": 99}, "such as 0.99"),
        ([1.0, np.inf], {}, "Row 1 of the history holds infinity"),
        (["a", "b"], {}, "not a table of numbers"),
    ],
)
def test_too_little_or_bad_data_is_refused(history, options, message):
    with pytest.raises(ctg.ModelError, match=message):
        from_data(history, **options)


def test_it_prints_and_plots_a_check_on_rows_that_were_held_back():
    found = from_data(remembering(5000), period=4, coverage=0.95)
    check = found.fitted.check
    assert np.std(check.rows - check.predicted) == pytest.approx(0.05, rel=0.1)
    assert check.broken == pytest.approx([0.05, 0.05], abs=0.02)
    assert "the last 1000 rows" in repr(found) and len(found.plot().axes) == 3


def by_hand(process, step, x, past, measured):
    """The nominal move of the integrator, with the disturbance that the memory predicts."""
    gains, m, known = process.gains[0].ravel(), integrator(), list(past)
    for k in range(4):
        deviations = [value - process.means[(k - 1 - j) % 4, 0] for j, value in enumerate(known)]
        is_told = measured and k == step
        if k >= step:
            m.d[k] = known[0] if is_told else process.means[k, 0] + gains @ deviations[: len(gains)]
            known = known if is_told else [m.d[k].value, *known]
        else:
            m.motion[k].deactivate()
    m.x[step].fix(x)
    pyo.SolverFactory("highs").solve(m)
    return m.u[step].value


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("step", [0, 2])
def test_the_controller_takes_the_last_values(measured, step):
    m = integrator()
    found = ctg.Uncertainty.from_data(
        [m.d], remembering(4000, memory=(0.5, 0.3)), period=4, measured=measured, branches=3
    )
    problem, past = read(m, found), [0.2, -0.1]
    problem.verify()
    assert problem.parameter_names == (
        ("d", "d (lag 1)") if measured else ("d (lag 1)", "d (lag 2)")
    )
    # Where no limit binds, the move under additive noise is the nominal one.
    expected = by_hand(found.fitted.process, step, 0.3, past, measured)
    for own in (problem, problem.nominal()):
        assert full(own)([0.3], past, step=step) == pytest.approx([expected], abs=1e-5)
    assert full(problem)([0.3, *past], step=step) == pytest.approx([expected], abs=1e-5)
    if not step:
        assert short(problem, learn(problem))([0.3], past) == pytest.approx([expected], abs=1e-4)


def test_a_price_loses_its_memory_with_a_warning():
    m = integrator()
    m.price = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr += sum(m.price * u for u in m.u.values())
    prices = ctg.Uncertainty.from_data([m.price], remembering(500, season=[0.0]), branches=3)
    with pytest.warns(ctg.ModelWarning, match="memory is left out"):
        problem = read(m, prices)
    assert (problem.parameter_names, problem.problem_class) == ((), "QP")


def test_a_limit_that_the_controller_rides_is_broken_as_the_coverage_says():
    m = integrator(4)
    m.floor = pyo.Constraint(m.k, rule=lambda m, k: m.x[k + 1] >= 0)
    before, after = (
        0.03 * lfilter([1], [1, -0.8], stats.t.rvs(5, size=4000, random_state=seed))
        for seed in (0, 1)
    )
    noise = ctg.Uncertainty.from_data([m.d], before, coverage=0.95)
    problem = read(m, noise, robust_horizon=2, region=(-1, 1))
    run = ctg.simulate(short(problem, learn(problem)), [0.1], outcomes=after)
    assert 0.025 < np.mean(run["violation"] > 1e-6) < 0.065
