import numpy as np
import pyomo.environ as pyo
import pytest
from independent import solved_directly
from plants import cart, full, learn, short, small_problem
from pyomo.contrib import mpc

import pyomo_ctg as ctg


def moves_agree(m, problem, controller, parameters, values, tolerance):
    for x, p in zip([[0.5, 0.2], [-1.0, 0.4], [2.0, -0.5]], values):
        for component, value in zip([m.x[0, 0], m.x[0, 1], *parameters], [*x, *p]):
            component.set_value(value)
        move = solved_directly(m).u[0].value
        assert full(problem)(x, p) == pytest.approx([move], abs=1e-5)
        assert controller(x, p) == pytest.approx([move], abs=tolerance)


def test_parameters_of_the_first_step_need_no_retraining():
    m = cart()
    m.previous, m.limit, m.price = (pyo.Param(initialize=v, mutable=True) for v in (0, 1, 1))
    m.cost.expr += m.price * (m.u[0] - m.previous) ** 2
    m.tight = pyo.Constraint(expr=m.u[0] <= m.limit)
    parameters = [m.previous, m.limit, m.price]
    problem = small_problem(m, uncertainty=None, robust_horizon=None, parameters=parameters)
    cost_to_go = learn(small_problem(uncertainty=None, robust_horizon=None))
    controller = short(problem, cost_to_go)
    moves_agree(m, problem, controller, parameters, [[0.9, 1, 1], [0, 0.1, 2], [-1, 1, 0.5]], 1e-2)
    with pytest.raises(ValueError, match="'previous', 'limit', 'price' need values"):
        controller([0, 0])


def test_setpoint_and_measured_disturbance_become_arguments():
    m = cart()
    m.setpoint = pyo.Param(initialize=0.0, mutable=True)
    m.cost.expr += sum(5 * (m.x[t, 0] - m.setpoint) ** 2 for t in m.t)
    options = {"uncertainty": None, "robust_horizon": None}
    assert small_problem(m, parameters=[m.setpoint], **options).parameter_region.upper == [3]

    parameters = [m.setpoint, m.d[1]]
    with pytest.raises(ctg.ModelError, match=r"'d\[1\]' reaches the tail but has no range"):
        learn(small_problem(m, parameters=parameters, **options))
    problem = small_problem(
        m, parameters=parameters, parameter_region=([-1, -0.1], [1, 0.1]), **options
    )
    cost_to_go = learn(problem, budget=2000)
    controller = short(problem, cost_to_go)
    assert cost_to_go.names == ("x[0]", "x[1]", "setpoint", "d[1]")
    moves_agree(m, problem, controller, parameters, [[0.8, 0.1], [-0.7, 0], [1, -0.05]], 2e-2)
    assert not controller.solve([0, 0], [2, 0]).in_region


def test_tracking_costs_and_data_of_contrib_mpc():
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=range(6))
    m.x, m.u = pyo.Var(m.t, bounds=(0, 2)), pyo.Var(m.t, bounds=(0, 1))
    m.motion = pyo.Constraint(range(1, 6), rule=lambda m, t: m.x[t] == 0.5 * m.x[t - 1] + m.u[t])
    interface = mpc.DynamicModelInterface(m, m.t)
    targets = mpc.ScalarData({m.x[:]: 1.2, m.u[:]: 0.6})
    m.tracked, m.tracking = interface.get_penalty_from_target(
        targets, weight_data=mpc.ScalarData({m.x[:]: 10, m.u[:]: 1})
    )
    m.cost = pyo.Objective(expr=sum(m.tracking[i, t] for i in m.tracked for t in m.t if t))
    m.x[0].fix(1.0)
    problem = ctg.Problem(m, m.t, [m.x[:]], [m.u[:]])
    controller, move = short(problem, learn(problem)), solved_directly(m).u[1].value

    u = controller(interface.get_data_at_time(0))
    assert u == pytest.approx([move], abs=1e-6)
    interface.load_data(ctg.to_scalar_data(problem, u))
    assert m.u[1].value == u[0]
    series = ctg.to_time_series(problem, ctg.simulate(controller, steps=12))
    assert series.get_data_at_time(11).get_data_from_key(m.x[:]) == pytest.approx(1.2)
    assert np.array_equal(series.get_time_points(), range(12))
