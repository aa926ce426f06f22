"""Every solver on every class of problem, against optima that are worked out by hand."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ctg as ctg
from pyomo_ctg.learning.defaults import CHEAP_SOLVE
from pyomo_ctg.solvers.parametric import ParametricModel, Use
from pyomo_ctg.solvers.select import SOLVERS, best_solver

CONVEX, INTEGER, NONLINEAR = ["compiled", "matrices"], ["branch and bound"], ["newton", "casadi"]
# What each adds to y >= x with y <= 3; its optimal y, cost and slope in x; and who must accept it.
CLASSES = {
    "LP": (lambda m: 2 * m.y, lambda x: (x, 2 * x, 2), CONVEX),
    "QP": (lambda m: m.y**2, lambda x: (x, x**2, 2 * x), CONVEX),
    "QCQP": (lambda m: limited(m, m.z >= m.y**2), lambda x: (x, x**2, 2 * x), CONVEX),
    "MILP": (lambda m: 2 * whole(m), lambda x: (np.ceil(x), 2 * np.ceil(x), None), []),
    "MIQP": (lambda m: whole(m) ** 2, lambda x: (np.ceil(x), np.ceil(x) ** 2, None), INTEGER),
    "NLP": (
        lambda m: limited(m, m.z == pyo.exp(m.y)),
        lambda x: (x, np.exp(x), np.exp(x)),
        NONLINEAR,
    ),
}
POINTS = 0.4, 1.7


def limited(m, relation):
    m.extra = pyo.Constraint(expr=relation)
    return m.z


def whole(m):
    m.y.domain = pyo.Integers
    return m.y


def parametric(name, use=Use.STEP):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(0, 3), initialize=1.0), pyo.Var(initialize=1.0)
    m.x.fix(1.0)
    m.above = pyo.Constraint(expr=m.y >= m.x)
    m.cost = pyo.Objective(expr=CLASSES[name][0](m))
    return ParametricModel(m, [m.x], [m.y], use=use, move_limits=(np.zeros(1), np.full(1, 3.0)))


def check(solver, name):
    for own in (solver, pickle.loads(pickle.dumps(solver))):
        for x in POINTS:
            (y, cost, slope), found = CLASSES[name][1](x), own.solve(np.array([x]))
            assert (*found.outputs, found.cost) == pytest.approx((y, cost), abs=1e-5)
            if own.name in ("compiled", "matrices", "casadi"):
                assert found.gradient == pytest.approx([slope], rel=1e-4)
            if own.step is not None:
                assert own.step(np.array([x]), move := np.zeros(1)) == 0
                assert move == pytest.approx([y], abs=1e-6)
    with pytest.raises(ctg.InfeasibleError):
        solver.solve(np.array([3.5]))


@pytest.mark.parametrize("kind", SOLVERS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("name", CLASSES)
def test_each_kind_solves_what_it_accepts(name, kind):
    solver = kind.accept(parametric(name))
    if kind is SOLVERS[-1] and name == "MIQP":  # it is never asked, and must not round
        with pytest.raises(ctg.SolveError, match="integer"):
            solver.solve(np.array([0.4]))
    elif kind is SOLVERS[-1] or kind.name in CLASSES[name][2]:
        check(solver, name)
    else:
        assert solver is None


@pytest.mark.parametrize("name", CLASSES)
def test_the_fastest_is_chosen_unless_the_model_is_solved_once(name):
    able = CLASSES[name][2] or ["highs"]
    assert best_solver(parametric(name)).name == able[0]
    assert best_solver(parametric(name, Use.ONCE)).name == able[-1]


@pytest.mark.parametrize("name", ["LP", "QP", "QCQP", "NLP"])
def test_labels_have_gradients_and_cost_more_than_a_step(name):
    uses = (Use.STEP, None), (Use.LABEL, None), (Use.LABEL, "pounce")
    step, *labelling = (best_solver(parametric(name, use), solver) for use, solver in uses)
    assert 0 < step.work <= CHEAP_SOLVE < labelling[0].work < labelling[1].work
    for solver in pickle.loads(pickle.dumps(labelling)):
        assert solver.solve(np.array([0.4])).gradient == pytest.approx(
            [CLASSES[name][1](0.4)[2]], rel=1e-4
        )
        assert (solver.restart_size > 0) == (name == "NLP")


def needing(program, solver, *names):
    return [pytest.param(solver, name, marks=pytest.mark.needs(program)) for name in names]


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *((solver, name) for solver in ("piqp", "daqp", "highs") for name in ("LP", "QP")),
        *(("clarabel", name) for name in ("LP", "QP", "QCQP")),
        *(("pounce", name) for name in ("LP", "QP", "QCQP", "NLP")),
        ("highs", "MILP"),
        *needing("ipopt", "ipopt", "LP", "QP", "QCQP", "NLP"),
        *needing("glpsol", "glpk", "LP", "MILP"),
        *needing("cbc", "cbc", "LP", "MILP"),
    ],
)
def test_named_solver(solver, name):
    check(best_solver(parametric(name), solver), name)
