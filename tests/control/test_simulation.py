import numpy as np
import pyomo.environ as pyo
import pytest
from plants import NOISE, A, B, full, integrator, learn, read, short

import pyomo_ctg as ctg


def test_table_follows_the_plants_equations(problem, cuts):
    table = ctg.simulate(short(problem, cuts), [2.0, 0.5], 30, seed=3)
    x, u = table[["x[0]", "x[1]"]].to_numpy(), table["u"].to_numpy()
    following = x @ A.T + np.outer(u, B) + np.array(NOISE)[table["branch"]]
    assert np.vstack([x[1:], table.attrs["final_state"]]) == pytest.approx(following)
    assert table["cost"].to_numpy() == pytest.approx(np.sum(x**2, axis=1) + 2 * u**2)
    assert table["violation"].max() < 1e-8


def test_plant_breaks_limits_that_a_controller_ignores(problem, cuts):
    table = ctg.simulate(lambda x: [1.0], [0, 0.9], 2, plant=problem, seed=3)
    assert table["violation"].iloc[0] == pytest.approx(table["x[1]"].iloc[1] - 1)
    assert (
        table["branch"].tolist()
        == ctg.simulate(short(problem, cuts), steps=2, seed=3)["branch"].tolist()
    )


def test_plant_may_be_a_function(problem, cuts):
    table = ctg.simulate(short(problem, cuts), [1, 0], 40, plant=lambda x, u: A @ x + 0.8 * B * u)
    assert np.abs(table.attrs["final_state"]).max() < 0.1


@pytest.mark.slow
def test_stored_closed_loop_of_do_mpc():
    """The oscillating masses of do-mpc's regression tests."""
    a = [
        [0.763, 0.460, 0.115, 0.020],
        [-0.899, 0.763, 0.420, 0.115],
        [0.115, 0.020, 0.763, 0.460],
        [0.420, 0.115, -0.899, 0.763],
    ]
    b, limits = [0.014, 0.063, 0.221, 0.367], [4, 10, 4, 10]
    m = pyo.ConcreteModel()
    m.t, m.previous = pyo.RangeSet(0, 7), pyo.Param(initialize=0.0, mutable=True)
    m.x = pyo.Var(m.t, range(4), bounds=lambda m, t, i: (-limits[i], limits[i]))
    m.u = pyo.Var(range(7), bounds=(-0.5, 0.5))

    @m.Constraint(range(7), range(4))
    def motion(m, t, i):
        return m.x[t + 1, i] == sum(a[i][j] * m.x[t, j] for j in range(4)) + b[i] * m.u[t]

    changes = sum((m.u[t] - (m.u[t - 1] if t else m.previous)) ** 2 for t in range(7))
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()) + 1e-4 * changes)
    problem = ctg.Problem(m, m.t, [m.x], [m.u], parameters=[m.previous], region=(-0.7, 0.7))
    start = [0.17227856, -0.0119216, 0.32549517, -0.46855361]
    moves = [0.5, 0.5, 0.5, 0.03870955, 0.04963464]

    assert ctg.simulate(full(problem), start, 5)["u"].tolist() == pytest.approx(moves, abs=1e-6)
    one_step = short(problem, learn(problem, budget=None))
    assert ctg.simulate(one_step, start, 5)["u"].tolist() == pytest.approx(moves, abs=1e-2)


def second_order(earlier):
    """The next output follows from the last two, and from the input of two steps ago."""
    m = integrator(6)
    outputs, inputs = earlier(m)
    for t in m.k:
        y, u = m.x[t - 1] if t else outputs[0], m.u[t - 2] if t > 1 else inputs[t]
        m.motion[t] = m.x[t + 1] == 0.9 * m.x[t] - 0.3 * y + 0.5 * m.u[t] + 0.4 * u
    return m


def follows_its_equation(table):
    y, u = np.r_[0.2, table["x"]], np.r_[0.5, -0.1, table["u"]]
    following = 0.9 * y[1:] - 0.3 * y[:-1] + 0.5 * u[2:] + 0.4 * u[:-2]
    return [*y[2:], *table.attrs["final_state"]] == pytest.approx(following)


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_earlier_outputs_and_orders_in_transit_move_on():
    def earlier(m):
        m.before = pyo.Param(initialize=0.2, mutable=True)
        m.due = pyo.Param(["now", "next"], initialize={"now": 0.5, "next": -0.1}, mutable=True)
        return [m.before], list(m.due.values())

    m = second_order(earlier)
    table = ctg.simulate(full(read(m, parameters=[m.before, m.due])), steps=8)
    assert follows_its_equation(table)
    assert table["before"].tolist()[1:] == table["x"].tolist()[:-1]
    assert table["due[now]"].tolist()[2:] == pytest.approx(table["u"].tolist()[:-2])


def test_plant_remembers_what_the_model_has_as_constants():
    controller = full(read(second_order(lambda m: ([0.2], [0.5, -0.1]))))
    with pytest.warns(ctg.ModelWarning, match="constants for the earlier values of 'x', 'u'"):
        assert follows_its_equation(ctg.simulate(controller, steps=8))


def test_data_that_varies_with_time_is_said_to_stand_still():
    m = integrator()
    m.tariff = pyo.Param(m.k, initialize=dict(enumerate([1, 3, 3, 1])))
    m.cost.expr += sum(m.tariff[t] * m.u[t] for t in m.k)
    with pytest.warns(ctg.ModelWarning, match="'tariff'.*does not move on"):
        ctg.simulate(full(read(m)), steps=2)


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
def test_each_step_pays_its_own_fixed_charge():
    m = integrator(10)
    m.cost.expr += sum(2.5 for _ in m.k)
    assert ctg.simulate(full(read(m)), [0], 3)["cost"].tolist() == pytest.approx([2.5] * 3)


@pytest.mark.parametrize("name", ["x_carry", "x_bounds", "x_left", "x_fixed", "slack", "nodes"])
def test_name_of_a_constraint_means_nothing(name):
    m = integrator()
    m.del_component(rows := m.motion)
    m.add_component(name, rows)
    assert ctg.simulate(lambda x: [0.5], [1], 3, plant=read(m))["x"].tolist() == [1, 1.5, 2]


def test_step_is_charged_its_share_of_a_peak_that_is_billed_at_the_end():
    m = pyo.ConcreteModel()
    m.t, steps = pyo.RangeSet(0, 4), range(4)
    m.x, m.u, m.peak = pyo.Var(m.t), pyo.Var(steps, bounds=(-1, 1)), pyo.Var()
    m.motion = pyo.Constraint(steps, rule=lambda m, t: m.x[t + 1] == m.x[t] + m.u[t])
    m.top = pyo.Constraint(steps, rule=lambda m, t: m.x[t + 1] <= m.peak)
    m.cost = pyo.Objective(expr=2 * m.peak + sum(u**2 for u in m.u.values()))
    problem = ctg.Problem(m, m.t, [m.x], [m.u], wait_and_see=[m.peak])
    run = ctg.simulate(lambda x: [0.5], [1.0], 2, plant=problem)
    assert run["cost"].tolist() == pytest.approx([0.25 + 1.5 / 2, 0.25 + 2 / 2], abs=1e-6)
