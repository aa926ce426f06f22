"""Every step's cost-to-go, for horizons that end and that repeat, against dynamic programming."""

import json
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import periodic_plants as depots
import pyomo.environ as pyo
import pytest
from periodic_plants import DEMANDS, depot_costs, depot_problem, depot_values, reservoir
from plants import full, integrator, learn, read, short
from scipy.linalg import solve_discrete_are

import pyomo_ctg as ctg
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint
from pyomo_ctg.learning.recursion import linear, policy, sddp

STOCKS = range(depots.ROOM + 1)
RISKS = {
    "mean": (None, depots.mean),
    "cvar": (ctg.CVaR(0.4, weight=0.5), depots.half_cvar),
    "worst": (ctg.WorstCase(), depots.worst),
}


def recursion(problem, **options):
    return learn(problem, **{"method": "recursive", "budget": None, "tolerance": 1e-7} | options)


@pytest.fixture(scope="module")
def cycle():
    problem = depot_problem(measured=True, repeat=0.8)
    return problem, recursion(problem)


def test_infinite_hydro_thermal_of_sddp_jl():
    bounds = learn(reservoir(), budget=None).bounds
    assert (bounds.bound, bounds.simulated) == pytest.approx((119.167, 119.167), abs=0.02)


@pytest.mark.parametrize("repeat", [None, 0.8, 0.99])
@pytest.mark.parametrize("risk", RISKS)
def test_every_step_of_a_measured_depot_costs_what_dynamic_programming_says(repeat, risk):
    measure, by_hand = RISKS[risk]
    problem = depot_problem(measured=True, repeat=repeat, risk=measure)
    values = depot_values(3, measured=True, repeat=repeat, laps=2500, risk=by_hand)
    learned = recursion(problem)
    controller = short(problem, learned)
    assert learned.bounds.bound == pytest.approx(values[0][1], rel=1e-5)
    assert learned.is_lower_bound == (repeat != 0.99)
    for step in range(3):
        costs = [[controller.solve([x], [d], step=step).cost for d in DEMANDS] for x in STOCKS]
        assert costs == pytest.approx(
            depot_costs(step, values[step + 1]).min(axis=1), rel=1e-4, abs=1e-6
        )


@pytest.mark.parametrize("repeat", [None, 0.8])
def test_orders_before_the_demand_is_known(repeat):
    problem, values = depot_problem(repeat=repeat), depot_values(3, repeat=repeat, laps=200)
    controller = short(problem, recursion(problem))
    costs = [[controller.solve([x], step=step).cost for x in STOCKS] for step in range(3)]
    assert costs == pytest.approx(np.array(values[:3]), rel=1e-5, abs=1e-8)


def test_long_run_mean():
    problem = depot_problem(measured=True, repeat=1)
    long, longer = (depot_values(3, measured=True, repeat=1, laps=n)[0][1] for n in (200, 201))
    learned = recursion(problem)
    run = ctg.simulate(short(problem, learned), steps=3000)
    assert (learned.bounds.bound, learned.bounds.simulated) == pytest.approx(
        [longer - long] * 2, rel=1e-5
    )
    assert 3 * run["cost"].mean() == pytest.approx(longer - long, rel=0.08)
    assert run["step"].tolist()[:5] == [0, 1, 2, 0, 1] and not learned.is_lower_bound


@pytest.mark.parametrize("repeat", [0.9, 1])
def test_one_step_that_repeats_is_the_lqr_with_a_cost_on_moves(repeat):
    m = integrator(1)
    m.last = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr += 2 * (m.u[0] - m.last) ** 2
    options = {"parameters": [m.last], "region": (-0.5, 0.5), "repeat": repeat}
    problem = read(m, ctg.Uncertainty([m.d], [-0.05, 0.05]), **options)
    controller = short(problem, learn(problem, budget=None))
    # In z = (x, last), a step costs (x + u)^2 + u^2 + 2 (u - last)^2.
    a = np.diag([1.0, 0.0]) * repeat**0.5
    b = np.ones((2, 1)) * repeat**0.5
    cross = np.array([[1.0], [-2.0]])
    value = solve_discrete_are(a, b, np.diag([1.0, 2.0]), [[4.0]], s=cross)
    gain = -(b.T @ value @ a + cross.T) / (4 + b.T @ value @ b)
    assert controller([0.4], [-0.2]) == pytest.approx(gain @ [0.4, -0.2], abs=1e-5)
    run = ctg.simulate(controller, [0.4], 4)
    assert run["last"].tolist() == pytest.approx([0, *run["u"][:3]])


def test_a_tree_of_a_cycle_runs_for_one_lap_from_its_step():
    problem, values = depot_problem(repeat=0.5), np.zeros(len(STOCKS))
    for step, discount in ((1, 1.0), (0, 0.5), (2, 1.0)):  # backward from the next lap's step 1
        values = discount * depots.mean(depot_costs(step, values)).min(axis=1)
    assert [full(problem).solve([x], step=5).cost for x in STOCKS[::2]] == pytest.approx(
        values[::2]
    )


def test_a_batch_runs_to_its_end_and_keeps_its_budget():
    m = integrator(5)
    m.total = pyo.Constraint(expr=sum(m.u.values()) >= -0.6)
    problem = read(m, region=(0.5, 1.5))
    controller, whole = short(problem, recursion(problem, budget=3000)), full(problem).solve([1.0])
    run = ctg.simulate(controller, steps=5)
    assert run["u"].sum() == pytest.approx(-0.6, abs=1e-6)
    assert run["cost"].sum() == pytest.approx(whole.cost, rel=1e-4)
    assert ctg.simulate(full(problem), receding=False)["cost"].sum() == pytest.approx(
        whole.cost, rel=1e-5
    )
    (name,) = whole.carried
    with pytest.raises(ValueError, match=name):
        controller([1.0], step=2)
    assert "step" not in ctg.simulate(controller, steps=4)
    assert "step" not in ctg.simulate(controller, steps=5, receding=True)
    with pytest.raises(ctg.ModelError, match="ends after 5 steps"):
        ctg.simulate(controller, steps=6, receding=False)


ENDS = {
    "a limit": lambda m: m.add_component("end", pyo.Constraint(expr=m.x[3] >= 0.8)),
    "a bound": lambda m: m.x[3].setlb(0.8),
    "a fixed value": lambda m: m.x[3].fix(0.8),
    "a cost": lambda m: m.cost.set_value(sum(u**2 for u in m.u.values()) + (m.x[3] - 0.8) ** 2),
}


@pytest.mark.parametrize("end", ENDS)
def test_an_end_with_a_demand_of_its_own_is_run_to(end):
    ENDS[end](m := integrator(3))
    problem = read(m, region=(0.5, 1.5))
    run = ctg.simulate(short(problem, recursion(problem, budget=300)), steps=3)
    assert not run.attrs["receding"]
    # Without a limit, three equal moves and the miss share the distance of 0.2.
    assert run.attrs["final_state"] == pytest.approx([0.85 if end == "a cost" else 0.8], abs=1e-3)


def test_a_regulator_recedes_even_for_just_its_horizon_and_says_so():
    m = integrator(3)
    m.cost.expr += 5 * m.x[3] ** 2
    problem = read(m, region=(-1, 1))
    controller = short(problem, recursion(problem, budget=300))
    with pytest.warns(ctg.ModelWarning, match="receding=False"):
        run = ctg.simulate(controller, steps=3)
    assert run.attrs["receding"]
    assert run["u"].tolist() == pytest.approx([controller([x])[0] for x in run["x"]])


def test_a_price_that_is_seen_first_has_an_lp_for_each_outcome():
    m = depots.depot(4)
    m.price = pyo.Param(initialize=2.0, mutable=True)
    m.cost.expr += sum(m.price * order for order in m.order.values())
    prices = ctg.Uncertainty([m.price], [0.0, 1.0, 4.0], measured=True)
    problem = ctg.Problem(m, m.t, [m.stock], [m.order], prices, penalty=None)
    controller, tree = short(problem, recursion(problem)), full(problem)
    for x, price in ((0, 0.0), (2, 0.5), (1, 4.0)):
        assert controller.solve([x], [price]).cost == pytest.approx(tree.solve([x], [price]).cost)


def test_limits_that_later_steps_could_not_keep_become_cuts():
    m = depots.depot(4)
    m.rush[:].fix(0)
    m.stock[0].fix(4)
    demand = ctg.Uncertainty([m.demand], [1, 3], measured=True)
    problem = ctg.Problem(m, m.t, [m.stock], [m.order], demand, penalty=None)
    controller = short(problem, learned := recursion(problem))
    # Three more steps may each take one more than can be ordered.
    assert learned([2.9]) == np.inf > learned([3.01])
    assert controller([4], [3]) == pytest.approx([2])
    assert controller.solve([4], [1]).cost == pytest.approx(full(problem).solve([4], [1]).cost)


def test_highs_takes_a_stage_that_is_too_large(cycle, monkeypatch):
    monkeypatch.setattr(linear, "fits", lambda *_: False)
    problem = depot_problem(measured=True)
    assert recursion(problem).bounds.bound == pytest.approx(depot_values(3, measured=True)[0][1])


def test_a_wide_pass_keeps_every_cut_that_could_raise_the_bound(monkeypatch):
    add_cuts, missed = policy.Policy.add_cuts, []

    def checked(self, visited, tolerance):
        added, points = add_cuts(self, visited, tolerance), visited[1]
        missed.append(self.excess(1, points, self.solve(self, 1, points, 0).costs).max())
        return added

    monkeypatch.setattr(policy, "_MANY_POINTS", 0)
    monkeypatch.setattr(policy.Policy, "add_cuts", checked)
    recursion(depot_problem(measured=True))
    assert max(missed) == pytest.approx(0, abs=1e-6)


def test_jobs_give_the_same_cuts_on_any_workers_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(sddp, "_JOB_WORK", 1)
    monkeypatch.setattr(sddp, "_PASS_WORK", 1)
    problem, options = depot_problem(measured=True, repeat=0.9), {"budget": 400, "tolerance": 0.0}
    here, added, add = recursion(problem, **options), [], Checkpoint.add_result
    monkeypatch.setattr(Checkpoint, "add_result", lambda *given: added.append(add(*given)))
    with ThreadPoolExecutor(2) as threads:
        there = recursion(problem, workers=threads, checkpoint=tmp_path / "kept", **options)
    jobs, resumed = len(added), recursion(problem, checkpoint=tmp_path / "kept", **options)
    assert here.bounds == there.bounds == resumed.bounds
    assert len(added) == jobs > len(here.training.history)


@pytest.mark.slow
def test_jobs_give_the_same_cuts_on_dask(tmp_path, monkeypatch):
    monkeypatch.setattr(sddp, "_JOB_WORK", 1)
    monkeypatch.setattr(sddp, "_PASS_WORK", 1)
    problem, options = depot_problem(measured=True, repeat=0.9), {"budget": 200, "tolerance": 0.0}
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        there = recursion(problem, workers=client, **options)
    assert there.bounds == recursion(problem, **options).bounds


def version_of(path):
    return json.loads(zipfile.ZipFile(path).read("header.json"))["version"]


def test_one_file_holds_every_step_in_the_lowest_version_that_can(cycle, tmp_path):
    batch = depot_problem(measured=True)
    for (problem, learned), version in ((cycle, 3), ((batch, recursion(batch)), 1)):
        learned.save(path := tmp_path / "depot.ctg")
        before = short(problem, learned)
        after = pickle.loads(pickle.dumps(short(problem, ctg.load(path))))
        assert version_of(path) == version and repr(ctg.load(path)) == repr(learned)
        assert [after.solve([1], [1], k).cost for k in range(3)] == [
            before.solve([1], [1], k).cost for k in range(3)
        ]


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"measured": True, "repeat": 0.7}, "the repetition"),
        ({"measured": True}, "the repetition"),
        ({"repeat": 0.8}, "what is measured"),
    ],
)
def test_another_cycle_is_not_taken_for_it(cycle, options, change):
    with pytest.raises(ctg.ModelError, match=change):
        ctg.one_step_model(depot_problem(**options), cycle[1])


def test_a_step_is_never_guessed_or_solved_without_its_changes(cycle):
    problem, learned = cycle
    controller, model = short(problem, learned), ctg.one_step_model(problem, learned)
    with pytest.warns(ctg.ModelWarning, match="step=k"):
        assert controller([0], [1]) == controller([0], [1], step=0)
    assert (
        controller([0], [1], step=7) == controller([0], [1], step=1) != controller([0], [1], step=0)
    )
    assert controller.batch([[0, 1]], step=1)[0] == controller([0, 1], step=1)
    model.order[0].setub(1)
    with pytest.raises(ctg.ModelError, match="changed after it was built"):
        ctg.Controller(model)([0], [1], step=1)
    later = ctg.one_step_model(problem, learned, step=2)
    later.order[2].setlb(1.5)
    assert ctg.Controller(later)([4], [0]) == pytest.approx([1.5])
    for step in (-1, 1.0):
        with pytest.raises(ctg.ModelError, match="step must be"):
            controller([0], [1], step=step)


def test_a_cost_to_go_from_the_tree_has_only_its_first_step(problem, cuts):
    with pytest.raises(ctg.ModelError, match='method="recursive"'):
        short(problem, cuts)([1, 0], step=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeat": 1.1}, "at most 1"),
        ({"repeat": 0}, "above 0"),
        ({"repeat": 0.9, "robust_horizon": 1}, "robust_horizon=1"),
    ],
)
def test_what_cannot_repeat_is_refused(options, message):
    with pytest.raises(ctg.ModelError, match=message):
        depot_problem(**options)


def test_a_cost_at_both_ends_of_a_lap_is_warned_of():
    m = integrator(3)
    m.cost.expr += m.x[0] ** 2
    with pytest.warns(ctg.ModelWarning, match="both the first and the last time"):
        problem = read(m, repeat=0.9)
    with pytest.raises(ctg.ModelError, match="Leave out method="):
        learn(problem, method="tree")
