"""Every kind of surrogate, through evaluate, embed, compile and save."""

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_network
from plants import NOISE, A, B, cart, small_problem, states
from scipy.optimize import minimize_scalar

import pyomo_ctg as ctg
from pyomo_ctg.solvers.pyomo_route.factory import open_solver
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.kinds import KINDS
from pyomo_ctg.surrogates.local import LocalQuadratics
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.surrogates.quadratic import Quadratic

rng = np.random.default_rng(0)
# Each with a solver for its epigraph, and the route that a controller takes.
EXAMPLES = {
    "cuts": (Cuts(rng.normal(size=(40, 2)), rng.normal(size=40)), "highs", "compiled"),
    "qp": (QP(*(rng.normal(size=shape) for shape in ((9, 2), (9, 3), 9))), "piqp", "compiled"),
    "affine": (random_network(["linear"]), "highs", "compiled"),
    "squared": (random_network(["squared_relu", "linear"]), "piqp", "compiled"),
    "relu": (random_network(["relu", "relu", "linear"]), "highs", "compiled"),
    "leaky, maxout": (random_network(["leaky_relu", "maxout", "relu"]), "highs", "compiled"),
    "deep, squared": (random_network(["relu", "squared_relu", "linear"]), "piqp", "compiled"),
    "squared inside": (random_network(["squared_relu", "relu", "linear"]), "clarabel", "compiled"),
    "softplus": (random_network(["softplus", "softplus", "linear"]), "pounce", "newton"),
}
POINTS = np.array([[0.3, -0.2], [2.5, 0.9], [-40.0, 25.0]])  # the last is far outside any region
every_example = pytest.mark.parametrize(
    ("surrogate", "solver", "route"), EXAMPLES.values(), ids=EXAMPLES
)


def test_every_kind_has_an_example():
    # Local quadratics need a tree, and are tested where they are learned.
    assert {type(surrogate) for surrogate, *_ in EXAMPLES.values()} == set(KINDS) - {
        LocalQuadratics
    }


@every_example
def test_gradient_is_the_slope_and_its_tangent_lies_below(surrogate, solver, route):
    points = np.random.default_rng(1).normal(0, 2, (30, 2))
    values, gradients = surrogate(points), surrogate.gradient(points)
    slopes = [(surrogate(points + h) - surrogate(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert gradients == pytest.approx(np.transpose(slopes), abs=1e-5)
    assert np.all(
        values + np.sum((points[:, None] - points) * gradients, 2) <= values[:, None] + 1e-9
    )
    assert surrogate(points[3]) == pytest.approx(values[3])
    assert surrogate.gradient(points[3]) == pytest.approx(gradients[3])


@every_example
@pytest.mark.parametrize("form", ["epigraph", "expression"])
def test_minimised_block_is_the_function(surrogate, solver, route, form):
    for x in POINTS:
        m = pyo.ConcreteModel()
        m.tail = ctg.ConvexCostToGo()
        m.tail.build(ctg.CostToGo(surrogate), x.tolist(), form=form)
        m.objective = pyo.Objective(expr=m.tail.cost)
        pyo.assert_optimal_termination(
            open_solver(solver if form == "epigraph" else "pounce").solve(m)
        )
        assert all(variable.is_continuous() for variable in m.component_data_objects(pyo.Var))
        assert m.objective() == pytest.approx(surrogate(x), rel=1e-6, abs=1e-6)


@every_example
def test_compiled_move_is_that_of_a_line_search(surrogate, solver, route):
    problem = small_problem(cart(top_speed=9))
    cost_to_go = ctg.CostToGo(surrogate, Quadratic(np.eye(2)))
    controller = ctg.Controller(ctg.one_step_model(problem, cost_to_go))
    assert controller.solver == route
    for x in states(problem, 5):
        best = minimize_scalar(
            lambda u, x=x: 2 * u**2 + cost_to_go(A @ x + B * u + np.array(NOISE)).mean(),
            bounds=(-1, 1),
            options={"xatol": 1e-9},
        )
        assert controller(x) == pytest.approx([best.x], abs=1e-5)


@every_example
def test_saved_as_value_and_as_feasibility(surrogate, solver, route, tmp_path):
    ctg.CostToGo(surrogate, feasibility=surrogate, penalty=2).save(tmp_path / "a.ctg")
    loaded = ctg.load(tmp_path / "a.ctg")
    assert loaded.surrogate == surrogate.kind
    assert loaded(POINTS) == pytest.approx(3 * surrogate(POINTS), rel=1e-14)
