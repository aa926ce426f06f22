import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import cart, full, learn, short, small_problem, states

import pyomo_ctg as ctg
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint
from pyomo_ctg.solvers.pyomo_route.solver import PyomoSolver


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*changes over the horizon")
def test_stock_problem_of_sddp_jl():
    m = pyo.ConcreteModel()
    m.t, steps = pyo.RangeSet(0, 5), range(5)
    m.x, m.u = pyo.Var(m.t, bounds=(0, 1)), pyo.Var(steps, bounds=(0, 0.5))
    m.inflow = pyo.Param(steps, initialize=0.15, mutable=True)
    m.balance = pyo.Constraint(steps, rule=lambda m, t: m.x[t + 1] == m.x[t] - m.u[t] + m.inflow[t])
    m.cost = pyo.Objective(expr=sum((np.sin(3 * (t + 1)) - 1) * m.u[t] for t in steps))
    m.x[0].fix(0.5)
    problem = ctg.Problem(
        m, m.t, [m.x], [], ctg.Uncertainty([m.inflow], np.linspace(0, 0.3, 10)), penalty=None
    )

    learned = learn(problem, budget=None)
    bounds, controller = learned.bounds, short(problem, learned)
    assert (learned.training.method, learned.training.stopped_by) == ("recursive", "tolerance")
    assert bounds.bound == pytest.approx(-1.471, abs=1e-3)
    assert bounds.simulated == pytest.approx(-1.471, abs=1e-3)
    assert controller.solve([0.5]).cost == pytest.approx(-1.471, abs=1e-3)
    assert ctg.simulate(controller, steps=20)["x"].between(-1e-9, 1 + 1e-9).all()


@pytest.mark.slow
def test_capacity_expansion_of_sddp_jl():
    build, burn, hours = [16, 5, 32, 2], [25, 80, 6.5, 160], np.array([8760, 7000, 1500]) / 8760
    m, steps, plants, loads = pyo.ConcreteModel(), range(3), range(4), range(3)
    m.t = pyo.RangeSet(0, 3)
    m.x, m.v = (pyo.Var(time, plants, within=pyo.NonNegativeReals) for time in (m.t, steps))
    m.y, m.s = pyo.Var(steps, plants, loads, bounds=(0, None)), pyo.Var(steps, bounds=(0, None))
    m.demand = pyo.Param(steps, loads, initialize=0.0, mutable=True)
    m.grow = pyo.Constraint(
        steps, plants, rule=lambda m, t, i: m.x[t + 1, i] == m.x[t, i] + m.v[t, i]
    )
    m.capacity = pyo.Constraint(steps, plants, rule=lambda m, t, i: sum(m.y[t, i, :]) <= m.x[t, i])
    m.serve = pyo.Constraint(
        steps, loads, rule=lambda m, t, j: sum(m.y[t, :, j]) + m.s[t] >= m.demand[t, j]
    )
    m.v[2, :].fix(0)
    m.x[0, :].fix(0)
    running = sum(burn[i] * hours[j] * y for (_, i, j), y in m.y.items())
    m.cost = pyo.Objective(
        expr=sum(build[i] * v for (_, i), v in m.v.items()) + running + 1e5 * sum(m.s.values())
    )
    demand = ctg.Uncertainty([m.demand], [[3919, 3410, 2986], [7086, 1918, 2165]], [0.9, 0.1])
    problem = ctg.Problem(m, m.t, [m.x], [], [None, demand, demand], penalty=None)

    learned = learn(problem, method="recursive", budget=None)
    assert full(problem).solve(np.zeros(4)).cost == pytest.approx(406712.49, abs=0.1)
    assert learned.bounds.bound == pytest.approx(406712.49, abs=0.1)
    assert short(problem, learned).solve(np.zeros(4)).cost == pytest.approx(406712.49, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["cuts", "icnn"])
def test_bounds_bracket_the_tree_and_the_moves_agree(problem, surrogate):
    learned, tree = learn(problem, surrogate, method="recursive", budget=None), full(problem)
    optimum = tree.solve(problem.initial_state).cost
    bounds = learned.bounds
    controller = short(problem, learned)
    assert bounds.bound - 1e-6 <= optimum <= bounds.simulated + bounds.half_width + 1e-6
    assert bounds.gap < 0.005
    assert np.mean([abs(controller(x) - tree(x)) / 2 for x in states(problem, 50)]) < 3e-3


@pytest.mark.slow
def test_tree_too_large_to_build_is_learned_by_itself():
    problem = small_problem(cart(25), robust_horizon=25)
    learned = learn(problem, budget=None, validation=100)
    table = ctg.simulate(short(problem, learned), steps=500)
    assert learned.training.method == "recursive"
    assert learned.validation.mean_error is None and learned.validation.bound_gap < 0.02
    assert table["violation"].max() < 1e-7


RECURSIVE = {"method": "recursive", "budget": 600}


def test_labels_go_to_the_workers_and_are_the_same_there(problem):
    class Counting(ThreadPoolExecutor):
        names = set()  # noqa: RUF012

        def submit(self, work, token, parcel, *rest):
            if parcel is not None:
                self.names.add(pickle.loads(parcel).name.split(",")[0].removeprefix("plan and "))
            return super().submit(work, token, parcel, *rest)

    with Counting(2) as threads:
        there = learn(problem, workers=threads, **RECURSIVE)
    assert {f"cost of stage {k}" for k in range(1, 6)} <= Counting.names
    assert repr(there) == repr(learn(problem, **RECURSIVE))


@pytest.mark.slow
def test_it_resumes_from_a_checkpoint(problem, tmp_path, monkeypatch):
    path, add, batches = tmp_path / "labels", Checkpoint.add, []

    def interrupt(*arguments):
        batches.append(add(*arguments))
        if len(batches) == 300:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        learn(problem, checkpoint=path, **RECURSIVE)
    resumed, total = learn(problem, checkpoint=path, **RECURSIVE), len(batches)
    assert repr(resumed) == repr(learn(problem, checkpoint=path, **RECURSIVE))
    assert len(batches) == total
    unbroken = learn(problem, checkpoint=tmp_path / "other", **RECURSIVE)
    assert len(batches) == 2 * total and resumed([1.0, 0.5]) == unbroken([1.0, 0.5])


@pytest.mark.slow
def test_labels_come_from_the_solver_that_is_given(monkeypatch):
    problem, solve, gradients = small_problem(cart(3)), PyomoSolver.solve, []

    def spy(self, point):
        gradients.append((found := solve(self, point)).gradient)
        return found

    monkeypatch.setattr(PyomoSolver, "solve", spy)
    learned = learn(problem, method="recursive", solver="clarabel", budget=120)
    optimum = full(problem).solve(problem.initial_state).cost
    assert np.isfinite(gradients).all(axis=1).sum() >= learned.training.labels
    assert learned.bounds.bound == pytest.approx(optimum, rel=1e-3)
