"""The simplex kernel against SciPy's HiGHS, on random LPs that end in cuts."""

import numpy as np
import pyomo.environ as pyo
import pytest
from c_programs import assert_same_moves
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, learn, short, states
from scipy import sparse
from scipy.optimize import linprog

import pyomo_ctg as ctg
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.simplex.batches import OpenEndedLP


def random_lp(rng):
    """With small whole numbers, so that ties and degenerate corners are common."""
    count, rows = rng.integers(3, 12), rng.integers(1, 6)
    floor = np.append(rng.choice([0, -2, -np.inf], count, p=[0.6, 0.3, 0.1]), -np.inf)
    ceiling = np.append(rng.choice([0, 3, np.inf], count, p=[0.1, 0.7, 0.2]), np.inf)
    size, upper = count + 3, rng.integers(0, 4, rows).astype(float)
    matrix = rng.integers(-2, 3, (rows, size)) * (np.arange(size) != count)
    return Program(
        hessian=sparse.csr_matrix((size, size)),
        linear=np.r_[rng.integers(-2, 3, count), 1.0, 0.0, 1.0],
        constant=0.5,
        rows=sparse.csr_matrix(matrix, dtype=float),
        lower=upper - rng.choice([0, 2, np.inf], rows),
        upper=upper,
        factors=sparse.csr_matrix((0, size)),
        owners=np.zeros(0, int),
        floor=floor,
        ceiling=ceiling,
        outputs=sparse.eye(1, size, format="csr"),
        offsets=np.zeros(1),
        centre=np.zeros(size),
        spread=np.full(size, np.nan),
    )


@settings(max_examples=150)
@given(seed=st.integers(0, 10**9))
def test_costs_gradients_and_conflicts(seed):
    rng = np.random.default_rng(seed)
    program = random_lp(rng)
    count = program.unknowns
    maps = np.eye(len(program.linear) + 1)[[0, 1, count - 1]]
    slopes, intercepts = np.c_[rng.integers(-3, 4, (40, 2)), -np.ones(40)], rng.integers(-6, 2, 40)
    lp, arguments = OpenEndedLP(program, maps[None]), rng.integers(-2, 3, (8, 2)).astype(float)
    found = lp.solve(lp.tables(slopes, intercepts), arguments)

    rows = np.vstack([program.rows.toarray(), -program.rows.toarray(), slopes @ maps[:, :-1]])
    limits = np.r_[program.upper, -program.lower, -intercepts]
    rows, limits, exact = rows[limits < np.inf], limits[limits < np.inf], []
    for x in arguments:
        bounds = np.c_[program.floor, program.ceiling]
        own = linprog(
            program.linear[:count],
            rows[:, :count],
            limits - rows[:, count:] @ x,
            bounds=bounds,
            options={"presolve": False},
        )
        exact.append({0: (own.fun or 0) + 0.5 + x[1], 2: np.inf}.get(own.status, np.nan))
    exact, is_known = np.array(exact), ~np.isnan(found.costs)
    assert found.costs[is_known] == pytest.approx(exact[is_known], abs=1e-6)
    if np.isfinite([program.floor[:-1], program.ceiling[:-1]]).all():
        assert is_known.all()
    for x, cost, conflict, gradient in zip(
        arguments[is_known], *(own[is_known] for own in found[:3])
    ):
        tangent = (arguments - x) @ gradient + (conflict if cost == np.inf else cost)
        assert np.all((tangent <= (0 if cost == np.inf else exact) + 1e-6)[np.isfinite(exact)])


@pytest.fixture(scope="module")
def dispatch():
    """Two reservoirs and 70 plants, which are too many for the compiled step."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    prices, m.t = rng.uniform(1, 9, 70), pyo.RangeSet(0, 3)
    m.rain = pyo.Param([0, 1], initialize=5.0, mutable=True)
    m.water = pyo.Var(m.t, [0, 1], bounds=(0, 30))
    m.release = pyo.Var(range(3), [0, 1], bounds=(0, 25))
    m.fuel, m.rows = pyo.Var(range(3), range(70), bounds=(0, 1)), pyo.ConstraintList()
    for t, i in m.release:
        m.rows.add(m.water[t + 1, i] == m.water[t, i] + m.rain[i] - m.release[t, i])
        m.rows.add(m.release[t, i] + sum(m.fuel[t, j] for j in range(i, 70, 2)) >= 20 + 3 * t)
    m.cost = pyo.Objective(expr=sum(prices[j] * fuel for (_, j), fuel in m.fuel.items()))
    rain = ctg.Uncertainty([m.rain], rng.uniform(0, 12, (4, 2)), measured=True)
    problem = ctg.Problem(m, m.t, [m.water], [m.release], rain, penalty=None)
    return problem, short(problem, learn(problem, method="recursive", budget=1000))


def test_a_wide_lp_gets_the_simplex_step(dispatch):
    (problem, controller), tree = dispatch, full(dispatch[0])
    assert controller.solver == "simplex"
    for x in states(problem, 10):
        ours, exact = controller.solve(x, [3, 8]), tree.solve(x, [3, 8])
        assert ours.status == "optimal" and ours.cost == pytest.approx(exact.cost, rel=2e-3)
        assert controller(x, [3, 8]) == pytest.approx(ours.u)
    with pytest.raises(ctg.InfeasibleError, match="infeasible"):
        controller([0, 0], [-5, 0])


@pytest.mark.needs("cc")
@pytest.mark.filterwarnings("ignore:Only the first step is exported")
def test_the_c_gives_the_same_moves(dispatch, tmp_path):
    problem, controller = dispatch
    assert_same_moves(controller, tmp_path, np.c_[states(problem, 50), np.tile([3, 8], (50, 1))])
