"""Forecasts, against direct solves of the user's own model with those values."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from plants import full, learn, short
from pyomo.contrib.mpc import TimeSeriesData
from stores import RANGES, N, read_store, store

import pyomo_ctg as ctg
from pyomo_ctg.learning.sampling import Starts
from pyomo_ctg.multistage.fingerprint import fingerprint


def draws(count, names=RANGES, length=N):
    rng = np.random.default_rng(3)
    for _ in range(count):
        yield rng.uniform(0.5, 3), {name: rng.uniform(*RANGES[name], length) for name in names}


def direct_move(m, level, forecasts):
    (m.level[0] if 0 in m.t else m.opening).set_value(level)
    for name, values in forecasts.items():
        m.component(name).store_values(dict(zip(m.k, values)))
    pyo.assert_optimal_termination(pyo.SolverFactory("piqp").solve(m))
    return m.buy[m.k.first()].value


@pytest.fixture(scope="module")
def priced():
    problem = read_store(store())
    return problem, learn(problem, "auto", budget=60)


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
@pytest.mark.parametrize(
    ("first", "curvature", "names"),
    [
        (0, 0.05, RANGES),
        (1, 0.05, RANGES),
        (0, 0, ["price", "demand"]),
        (0, 0.05, ["target", "demand"]),
    ],
    ids=["all four", "periods from one", "an LP", "no price"],
)
def test_new_values_need_no_new_learning(first, curvature, names):
    m = store(first, curvature)
    problem = read_store(m, names)
    controller = short(problem, learn(problem, "auto" if "price" in names else "qp", budget=60))
    assert controller.solver == "compiled"
    for level, forecasts in draws(15, names):
        exact = direct_move(m, level, forecasts)
        assert controller([level], forecasts) == pytest.approx([exact], abs=0.005)


def test_an_lp_is_followed_in_any_units():
    m = store(curvature=0)
    m.watts, m.meter = pyo.Var(m.k, bounds=(0, None)), pyo.Constraint(m.k)
    for k in m.k:
        m.meter[k] = m.watts[k] >= 1e4 * (m.buy[k] - 0.4)
    m.cost.expr = sum(m.price[k] * m.watts[k] + 500 * m.buy[k] for k in m.k)
    problem = read_store(m, ["price", "demand"])
    controller = short(problem, learn(problem, "auto", budget=20))
    for level, forecasts in draws(15, ["price", "demand"]):
        exact = direct_move(m, level, forecasts)
        assert controller([level], forecasts) == pytest.approx([exact], abs=0.005)


@pytest.mark.parametrize("price", [1e2, 1e4])
def test_a_costly_slack_that_is_not_needed_changes_no_move(price):
    m = store(curvature=0)
    m.rush = pyo.Var(m.k, within=pyo.NonNegativeReals)
    for k in m.k:
        m.balance[k] = m.level[k + 1] == 0.98 * m.level[k] + m.buy[k] + m.rush[k] - m.demand[k]
    m.cost.expr += price * sum(m.rush.values())
    problem = read_store(m, ["price", "demand"], penalty=None)
    controller = short(problem, learn(problem, "auto", budget=20))
    for level, forecasts in draws(15, ["price", "demand"]):
        step = controller.solve([level], forecasts)
        assert step.cause is None
        assert step.u == pytest.approx([direct_move(m, level, forecasts)], abs=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_an_lp_with_ties_is_judged_by_its_cost(tmp_path):
    m = store(curvature=0)
    m.spill = pyo.Var(m.k, within=pyo.NonNegativeReals)
    for k in m.k:
        change = m.buy[k] - m.spill[k] - m.demand[k] - m.error
        m.balance[k] = m.level[k + 1] == m.level[k] + change
    forecasts = [ctg.Forecast(m.price, 0.1, 0.6), ctg.Forecast(m.demand, -2, 1.2)]
    options = {"robust_horizon": 2, "penalty": 10, "parameters": forecasts}
    error = ctg.Uncertainty([m.error], [-0.2, 0.2])
    problem = ctg.Problem(m, m.t, [m.level], [m.buy, m.spill], error, **options)
    learn(problem, "auto", budget=400, validation=40).save(tmp_path / "store.ctg")
    learned = ctg.load(tmp_path / "store.ctg")
    record = learned.validation
    assert record.nominal_error < record.mean_error
    assert record.cost_lost < record.nominal_cost_lost / 5
    assert "by that of nominal MPC" in repr(learned)


def test_a_tree_is_followed_more_closely_than_nominal_mpc_does():
    m = store()
    problem = read_store(
        m, ["price", "demand"], ctg.Uncertainty([m.error], [-0.3, 0.3]), robust_horizon=3
    )
    ours = short(problem, learn(problem, "auto", budget=600))
    tree, nominal = full(problem), full(problem.nominal())
    own, theirs = (
        np.mean([abs(c([x], p) - tree([x], p)) for x, p in draws(60, ["price", "demand"])]) / 1.5
        for c in (ours, nominal)
    )
    assert own < 0.005 and own < theirs / 3


def test_the_cost_is_concave_in_the_price_and_convex_in_the_state(priced, tmp_path):
    priced[1].save(tmp_path / "a.ctg")
    loaded = ctg.load(tmp_path / "a.ctg")
    middle, level, price = np.mean(loaded.region, axis=0), *np.eye(len(loaded.names))[:2]
    assert loaded.names[:2] == ("level", "price[1]") and loaded(middle) == priced[1](middle)
    assert loaded(middle + level) + loaded(middle - level) > 2 * loaded(middle)
    assert loaded(middle + 0.2 * price) + loaded(middle - 0.2 * price) < 2 * loaded(middle)


def test_every_way_to_give_them_is_the_same(priced):
    controller, (level, forecasts) = short(*priced), next(draws(1))
    flat = np.concatenate(list(forecasts.values()))
    for given in (
        dict(reversed(forecasts.items())),
        list(forecasts.values()),
        pd.DataFrame(forecasts),
        dict(zip(priced[0].parameter_names, flat)),
        pd.Series(flat, priced[0].parameter_names)[::-1],
    ):
        assert controller([level], given) == controller([level], flat)
    general = short(*priced, solver="piqp")
    assert general([level], flat) == pytest.approx(controller([level], flat), abs=1e-5)
    with pytest.raises(ValueError, match="'demand' takes 6 values, not 5"):
        controller([level], forecasts | {"demand": forecasts["demand"][1:]})
    with pytest.raises(ValueError, match="under the names 'price', 'demand', 'target', 'top'"):
        controller([level], {"price": forecasts["price"]})


def test_members_come_one_after_another_each_in_time_order():
    m = store()
    m.fee = pyo.Param(m.k, ["grid", "tax"], initialize=0.1, mutable=True)
    m.last = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr += sum((m.fee[k, "grid"] + 2 * m.fee[k, "tax"]) * m.buy[k] for k in m.k)
    m.cost.expr += (m.buy[0] - m.last) ** 2
    problem = read_store(
        m, parameters=[m.last, ctg.Forecast(m.fee, 0, 0.3)], parameter_region=(0, 1)
    )
    names = [f"fee[{k},{kind}]" for kind in ("grid", "tax") for k in range(N)]
    assert problem.parameter_names == ("last", *names)
    assert problem.parameter_region.upper.tolist() == [1] + [0.3] * 12
    assert "fee[tax]: a forecast of 6 values, from 0 to 5" in problem.explain()
    fees, tree = np.random.default_rng(0).uniform(0, 0.3, (2, N)), full(problem)
    m.fee.store_values(
        {(k, kind): fees[i, k] for i, kind in enumerate(("grid", "tax")) for k in m.k}
    )
    m.last = 0.7
    for given in (
        [0.7, fees],
        {"fee": fees, "last": 0.7},
        {"last": 0.7, "fee[tax]": fees[1], "fee[grid]": fees[0]},
    ):
        assert tree([1.0], given) == pytest.approx([direct_move(m, 1.0, {})], abs=1e-5)


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("form", ["dict", "table", "time series"])
def test_simulate_rolls_a_longer_series_through_the_horizon(first, form):
    m, (level, series) = store(first), next(draws(1, length=N + 3))
    given = {
        "dict": series,
        "table": pd.DataFrame(series),
        "time series": TimeSeriesData(
            {f"{name}[*]": list(values) for name, values in series.items()},
            [*range(first, first + N + 3)],
        ),
    }[form]
    run = ctg.simulate(full(read_store(m)), [level], 4, parameters=given)
    assert run["price"].tolist() == series["price"][:4].tolist()
    for k, (_, row) in enumerate(run.iterrows()):
        move = direct_move(m, level, {name: values[k : k + N] for name, values in series.items()})
        assert (row.level, row.buy) == pytest.approx((level, move), abs=1e-4)
        level = 0.98 * level + move - series["demand"][k]
        cost = row.price * move + 0.05 * (move**2 + (level - row.target) ** 2)
        assert row.cost == pytest.approx(cost, abs=1e-4)


def test_simulate_says_when_the_series_is_too_short(priced):
    with pytest.raises(ValueError, match="'price' needs 10 values, not 8"):
        ctg.simulate(short(*priced), steps=5, parameters=next(draws(1, length=8))[1])
    with pytest.warns(ctg.ModelWarning, match="stands still"):
        ctg.simulate(short(*priced), steps=5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: [ctg.Forecast(m.price, 1, 0)], "lower at most upper"),
        (lambda m: [ctg.Forecast(m.price, 0, np.inf)], "finite range"),
        (lambda m: [ctg.Forecast(m.price, [0, 0], 1)], "has 6 entries, but its range has 2"),
        (lambda m: [ctg.Forecast(m.error, 0, 1)], "no index that is clearly time"),
        (lambda m: [ctg.Forecast(m.price, 0, 1), m.price[2]], "both as a Forecast and as param"),
        (
            lambda m: [ctg.Forecast(m.level, 0, 1)],
            "is a free Var",
        ),
    ],
)
def test_bad_forecasts(make, cause):
    m = store()
    with pytest.raises(ctg.ModelError, match=cause):
        read_store(m, parameters=make(m))


def test_switch_on_a_forecast_is_part_of_the_fingerprint():
    def prints(condition):
        m = store()
        m.cost.expr += sum(pyo.Expr_if(condition(m.demand[k]), 1, 0) * m.buy[k] for k in m.k)
        return fingerprint(read_store(m, ["demand"]).staged, 1)["the objective"]

    conditions = [
        lambda d: d >= 0.5,
        lambda d: d > 0.5,
        lambda d: d <= 0.5,
        lambda d: d == 0.5,
        lambda d: d >= 0.6,
        lambda d: pyo.inequality(0.2, d, 0.5),
    ]
    assert len(set(map(prints, conditions))) == len(conditions)
    assert prints(lambda d: d >= 0.5) == prints(conditions[0])


def test_samples_switch_hold_blocks_and_rest_at_the_ends_of_their_range():
    starts = Starts(read_store(store(), ["target"]).staged, 1)
    values = starts.draw(np.random.default_rng(0), 1000)[:, 1:]
    at_an_end, changes = np.isin(values, RANGES["target"]), np.diff(values) != 0
    assert (values.min(), values.max()) == RANGES["target"]
    for kind in (
        at_an_end.all(axis=1) & changes.any(axis=1),
        at_an_end.any(axis=1) & ~at_an_end.all(axis=1),
        ~at_an_end.any(axis=1) & ~changes.all(axis=1),
        ~at_an_end.any(axis=1) & changes.all(axis=1),
    ):
        assert kind.mean() > 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*nominal MPC", "ignore:.*not provably convex")
def test_weight_that_is_switched_on_and_off():
    m = store(curvature=0)
    m.busy = pyo.Param(m.k, initialize=1.0, mutable=True)
    m.cost.expr += sum(0.5 * m.busy[k] * (m.level[k + 1] - 2) ** 2 for k in m.k)
    m.cost.expr += sum(0.02 * m.buy[k] ** 2 for k in m.k)
    problem = read_store(m, parameters=[ctg.Forecast(m.busy, 0, 1)])
    controllers = [short(problem, learn(problem, "qp", seed, budget=40)) for seed in range(3)]
    days = [*np.tri(N), *(1 - np.tri(N)), np.full(N, 0.3)]
    moves = [direct_move(m, 0.7, {"busy": day}) for day in days]
    errors = [own([0.7], day)[0] - move for own in controllers for day, move in zip(days, moves)]
    assert np.abs(errors).mean() / 1.5 < 0.01


@pytest.mark.parametrize("names", [["price"], ["price", "size"]])
def test_milp_with_forecasts_goes_to_highs(names, capfd):
    m = store(curvature=0)
    m.size, m.on = pyo.Param(m.k, initialize=1.0, mutable=True), pyo.Var(m.k, domain=pyo.Binary)
    m.lot = pyo.Constraint(m.k, rule=lambda m, k: m.buy[k] == m.size[k] * m.on[k])
    forecasts = [ctg.Forecast(m.component(name), 0, 1.5) for name in names]
    controller = full(ctg.Problem(m, m.t, [m.level], [m.on], parameters=forecasts, penalty=None))
    assert controller.solver == "highs"
    for level, data in draws(2, ["price"]):
        data |= {"size": np.linspace(1.4, 0.7, N) if "size" in names else np.ones(N)}
        costs = []
        for on in itertools.product((0, 1), repeat=N):
            bought = data["size"] * on
            levels = [*itertools.accumulate(bought - 0.5, lambda x, d: 0.98 * x + d, initial=level)]
            costs += [data["price"] @ bought] * bool(min(levels) >= 0 and max(levels) <= 4)
        assert controller.solve([level], data).cost == pytest.approx(min(costs))
    assert capfd.readouterr().out == ""
