"""The Pyomo route against real solver programs."""

import shutil
import subprocess
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from nonlinear_plants import cstr_problem, draining_tank, sampled_cstr, tank_problem
from plants import DATA, full, learn, short, states
from pyomo.contrib.solver.solvers.ipopt import Ipopt

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("ignore:The tail is not provably convex")
IPOPTS = {
    "name": lambda: "ipopt",
    "newer name": lambda: "ipopt_v2",
    "object": lambda: pyo.SolverFactory("ipopt"),
    "newer object": lambda: pyo.SolverFactory("ipopt_v2"),
    "contrib object": Ipopt,
}


@pytest.fixture
def labels_alone(monkeypatch):
    """Judging the fit would take most of the solves, and these tests do not look at it."""
    monkeypatch.setattr("pyomo_ctg.learning.validation.validator._MONITORED_IF_SLOW", 0)


@pytest.mark.slow
@pytest.mark.needs("ipopt")
@pytest.mark.parametrize("form", IPOPTS)
@pytest.mark.usefixtures("labels_alone")
def test_every_form_of_ipopt_gives_the_same(form):
    problem, solver = tank_problem(), IPOPTS[form]()
    points = np.linspace(0.4, 3.6, 5)[:, None]  # the last is past a limit
    workers = 2 if form == "object" else 1
    own = learn(problem, sampling=points).contents.samples
    other = learn(problem, sampling=points, solver=solver, workers=workers).contents.samples
    assert other.costs == pytest.approx(own.costs, rel=1e-6)
    assert other.gradients == pytest.approx(own.gradients, rel=1e-5, abs=1e-6)

    reactor = ctg.cases.reactor(6, uncertainty=None, robust_horizon=None)
    start = reactor.initial_state, [20.0, -2000.0]
    exact, step = full(reactor).solve(*start), full(reactor, solver=solver).solve(*start)
    assert step.u / [95, 8500] == pytest.approx(exact.u / [95, 8500], abs=1e-6)
    assert step.cost == pytest.approx(exact.cost, rel=1e-5)


@pytest.mark.needs("ipopt")
@pytest.mark.parametrize("form", ["object", "newer object", "contrib object"])
def test_options_on_a_solver_object_are_kept_and_not_added_to(form):
    solver = IPOPTS[form]()
    options = solver.config.solver_options if form == "contrib object" else solver.options
    options["max_iter"] = 1
    with pytest.raises(ctg.SolveError):
        full(tank_problem(), solver=solver)([1.5])
    assert dict(options) == {"max_iter": 1}


@pytest.mark.slow
@pytest.mark.needs("ipopt")
@pytest.mark.usefixtures("labels_alone")
def test_labels_through_pyomo_stay_off_the_plateau():
    problem = cstr_problem(sampled_cstr())
    points = states(problem, 24)
    own, other = (
        learn(problem, sampling=points, solver=s).contents.samples for s in (None, "ipopt")
    )
    assert other.costs == pytest.approx(own.costs, rel=1e-5)


def inventory(whole=False):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.stock, m.order = pyo.Var(m.t, bounds=(0, 9)), pyo.Var(range(3), bounds=(0, 5))
    m.demand = pyo.Param(initialize=2.0, mutable=True)
    m.order[0].domain = pyo.Integers if whole else pyo.Reals
    m.balance = pyo.Constraint(
        range(3), rule=lambda m, t: m.stock[t + 1] == m.stock[t] + m.order[t] - m.demand
    )
    m.cost = pyo.Objective(expr=m.order[0] + 3 * m.order[1] + 4 * m.order[2])
    demand = ctg.Uncertainty([m.demand], [1.0, 2.0])
    return ctg.Problem(m, m.t, [m.stock], [m.order], demand, robust_horizon=1, region=(0, 3))


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param("glpk", marks=pytest.mark.needs("glpsol")),
        pytest.param("cbc", marks=pytest.mark.needs("cbc")),
    ],
)
def test_linear_and_integer_solvers(solver):
    points = np.arange(0.25, 8)[:, None]
    learned = learn(inventory(), sampling=points, solver=solver)
    # Whatever the stock lacks of the 4 still to come is ordered next, at 3.
    assert learned(points) == pytest.approx(3 * np.maximum(4 - points[:, 0], 0), abs=1e-6)
    # A unit now costs 1, and saves 3 with even odds until the stock covers the larger demand too.
    assert short(inventory(), learned, solver=solver)([1.5]) == pytest.approx([4.5])
    # In whole units, 4 cost 4.75 in all, and 5 cost 5.
    assert full(inventory(whole=True), solver=solver)([1.5]) == pytest.approx([4])


@pytest.mark.slow
@pytest.mark.needs("ipopt", "cc")
def test_external_function_keeps_the_pyomo_route_and_says_why(tmp_path):
    library = tmp_path / "root.so"
    command = [shutil.which("cc"), "-shared", "-fPIC", "-o", library, DATA / "root.c", "-lm"]
    subprocess.run(command, check=True)
    model = draining_tank(pyo.ExternalFunction(library=str(library), function="root"))
    problem = tank_problem(model)
    points, said = np.linspace(0.4, 2, 9)[:, None], "calls the external function 'outflow'"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        learned = learn(problem, sampling=points, workers=2)
    assert sum(said in str(warning.message) for warning in caught) == 1
    with pytest.warns(ctg.ModelWarning, match=said):
        controller = short(problem, learned)

    twin = learn(tank_problem(), sampling=points)
    assert controller.solver == "ipopt"
    assert learned.quadratic.matrix == pytest.approx(twin.quadratic.matrix, rel=1e-5)
    assert controller([1.3]) == pytest.approx(short(tank_problem(), twin)([1.3]), abs=1e-5)
