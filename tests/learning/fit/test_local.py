import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from nonlinear_plants import pendulum
from plants import full, learn, short, states

import pyomo_ctg as ctg
from pyomo_ctg.learning.fit.local import training

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The tail is not provably convex"),
]


@pytest.fixture(scope="module")
def local():
    return learn(pendulum(), "auto", budget=400)


def test_it_is_chosen_and_follows_a_tail_that_cuts_cannot(local):
    problem, errors = pendulum(), local.training.candidates
    tree, controller = full(problem), short(problem, local)
    assert (local.surrogate, local.names[0], controller.solver) == ("local", "x", "newton")
    assert errors["local"] < errors["cuts"] / 3
    steps = [(controller.solve(x), tree.solve(x)) for x in states(problem, 30)]
    assert np.mean([abs(ours.u - exact.u) / 2 for ours, exact in steps]) < 0.005
    costs = np.array([(ours.cost, exact.cost) for ours, exact in steps])
    assert np.abs(np.diff(costs)).mean() < 0.02 * costs.mean()


def test_each_leaf_is_convex_whatever_is_measured(local):
    model = ctg.one_step_model(pendulum(), local)
    for measured in (-40.0, -0.7, 0.2, 3.0):
        model.x[0].fix(measured)
        for block in model.tail.values():
            costs = []
            for x in (-2, 0, 2):
                block.state[0].value = x
                costs.append(pyo.value(block.cost))
            assert costs[0] + costs[2] > 2 * costs[1]


@pytest.mark.parametrize(
    "solver", ["pounce", pytest.param("ipopt", marks=pytest.mark.needs("ipopt"))]
)
def test_any_solver_follows_the_state_in_the_model_itself(local, solver):
    problem = pendulum()
    model, controller = ctg.one_step_model(problem, local).clone(), short(problem, local)
    through_pyomo = pickle.loads(pickle.dumps(short(problem, local, solver=solver)))
    for x in (-1.2, 0.4):
        model.tree.nodes[0].state[0].fix(x)
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
        assert [model.u[0].value] == pytest.approx(controller([x]), abs=1e-5)
        assert through_pyomo([x]) == pytest.approx(controller([x]), abs=1e-5)


def test_saved_and_pickled(local, tmp_path):
    local.save(tmp_path / "a.ctg")
    controller, loaded = short(pendulum(), local), ctg.load(tmp_path / "a.ctg")
    assert repr(loaded) == repr(local)
    for other in (short(pendulum(), loaded), pickle.loads(pickle.dumps(controller))):
        assert other([0.9]) == controller([0.9])


def test_away_from_its_tree_it_is_one_convex_fit_and_says_so(local):
    m = pyo.ConcreteModel()
    m.tail = ctg.ConvexCostToGo()
    with pytest.warns(ctg.ModelWarning, match="not at a leaf of the tree"):
        m.tail.build(local, [0.5, 1.0])
    m.objective = pyo.Objective(expr=m.tail.cost)
    pyo.SolverFactory("piqp").solve(m)
    assert m.objective() == pytest.approx(local([0.5, 1.0]), abs=1e-6)


def test_a_new_quadratic_leaves_the_one_convex_fit(local):
    changed = copy.copy(local)
    changed.quadratic = local.quadratic
    assert (changed.surrogate, local.surrogate) == ("cuts", "local")
    assert changed([0.5, 1.0]) == local([0.5, 1.0])


def test_a_convex_tail_refuses_it(problem):
    with pytest.raises(ctg.ModelError, match="for a tail that is not convex"):
        learn(problem, "local")


def test_slopes_of_the_loss_are_its_finite_differences():
    rng = np.random.default_rng(0)
    net = training.Perceptron(*(part.astype(float) for part in training._initial(3, 1, rng)))
    metric, x, values, gradients, trust = (
        rng.random(s) for s in (3, (6, 3), (6, 1), (6, 3), (6, 1))
    )

    def loss():
        gradient_errors = net.gradient(*net.layers(x)) - gradients
        misses = training._VALUE_WEIGHT * np.sqrt((net(x) - values) ** 2 + training._SMOOTH_VALUE)
        return trust[:, 0] @ (
            np.sqrt(gradient_errors**2 @ metric + training._SMOOTH) + misses[:, 0]
        )

    for numbers, slope in zip(net, training._cost_slopes(net, metric, x, values, gradients, trust)):
        change, before = 1e-8 * rng.normal(size=numbers.shape), loss()
        numbers += change
        assert loss() - before == pytest.approx(np.sum(slope * change), rel=1e-3)
