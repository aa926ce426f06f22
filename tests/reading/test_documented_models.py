"""Twenty models that other tools document, each rewritten here in the way that its source has it.

Each is a function of the starting state. It gives the model, the arguments of Problem, and the
variables that are its first move. The controller is made at one state and asked at another, where
it must agree with a direct solve.
"""

import warnings

import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from plants import full
from pyomo import dae

import pyomo_ctg as ctg

POSITIVE, MODELS = pyo.NonNegativeReals, []
LOT_DEMAND = {1: 5.0, 2: 7.0, 3: 6.2, 4: 3.1, 5: 1.7}


def documented(own, other):
    def add(build):
        MODELS.append(pytest.param(build, own, other, id=build.__name__))
        return build

    return add


def dynamic(names, slopes, start, elements=8):
    m = pyo.ConcreteModel()
    m.t, m.rows = dae.ContinuousSet(bounds=(0, 1)), pyo.ConstraintList()
    m.u, m.duration = pyo.Var(m.t, initialize=0), pyo.Var(bounds=(1, None), initialize=20)
    m.x = pyo.Var(names, m.t, initialize=0.5)
    m.rate = dae.DerivativeVar(m.x, wrt=m.t)

    @m.Constraint(names, m.t)
    def motion(m, name, t):
        return m.rate[name, t] == slopes(m, t)[name] if t else pyo.Constraint.Skip

    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=elements)
    for name, value in zip(names, start):
        m.rows.add(m.x[name, 0] == value)
    return m, (m.t, [m.x], [m.u]), [m.u[m.t.at(2)]]


@documented([1, 0], [0.6, 0.1])
def pyomo_optimal_control(start):
    def slopes(m, t):
        return {"x": m.u[t], "spent": m.x["x", t] ** 2 + m.u[t] ** 2}

    m, *rest = dynamic(["x", "spent"], slopes, start)
    m.cost = pyo.Objective(expr=m.x["spent", 1])
    return m, *rest


@documented([0, -1, 0], [0.2, -0.6, 0])
def pyomo_path_constraint(start):
    def slopes(m, t):
        a, b, u = m.x["a", t], m.x["b", t], m.u[t]
        return {"a": b, "b": u - b, "spent": a**2 + b**2 + 0.005 * u**2}

    m, *rest = dynamic(["a", "b", "spent"], slopes, start)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x["b", t] <= 8 * (t - 0.5) ** 2 - 0.5)
    m.cost = pyo.Objective(expr=m.x["spent", 1])
    return m, *rest


@documented([0, 0], [20, 3])
def pyomo_car_in_least_time(start):
    def slopes(m, t):
        speed = m.x["speed", t]
        return {"way": m.duration * speed, "speed": m.duration * (m.u[t] - 0.001 * speed**2)}

    m, *rest = dynamic(["way", "speed"], slopes, start)
    m.u[:].setlb(-3), m.u[:].setub(1)
    m.rows.add(m.x["way", 1] == 100), m.rows.add(m.x["speed", 1] == 0)
    m.cost = pyo.Objective(expr=m.duration)
    return m, *rest


def lots(m, made, on, over, under):
    m.setup = pyo.Constraint(m.t, rule=lambda m, t: made(t) <= 5 * on(t))
    m.cost = pyo.Objective(expr=sum(4.6 * on(t) + 0.7 * over(t) + 1.2 * under(t) for t in m.t))


@documented([5], [2])
def pyomo_lot_sizing(start):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(5)
    m.on, m.stock = pyo.Var(m.t, within=pyo.Binary), pyo.Var(m.t)
    m.made, m.over, m.under = (pyo.Var(m.t, within=POSITIVE) for _ in range(3))

    @m.Constraint(m.t)
    def book(m, t):
        return m.stock[t] == (m.stock[t - 1] if t > 1 else start[0]) + m.made[t] - LOT_DEMAND[t]

    m.split = pyo.Constraint(m.t, rule=lambda m, t: m.stock[t] == m.over[t] - m.under[t])
    lots(m, *(v.__getitem__ for v in (m.made, m.on, m.over, m.under)))
    return m, (m.t, [m.stock], [m.made, m.on]), [m.made[1], m.on[1]]


@documented([5], [2])
def pyomo_lot_sizing_in_blocks(start):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(5)

    @m.Block(m.t)
    def period(b, t):
        b.on, b.opening, b.stock = pyo.Var(within=pyo.Binary), pyo.Var(), pyo.Var()
        b.made, b.over, b.under = (pyo.Var(within=POSITIVE) for _ in range(3))
        b.book = pyo.Constraint(expr=b.stock == b.opening + b.made - LOT_DEMAND[t])
        b.split = pyo.Constraint(expr=b.stock == b.over - b.under)

    @m.Constraint(m.t)
    def link(m, t):
        return m.period[t].opening == (m.period[t - 1].stock if t > 1 else start[0])

    names = ("made", "on", "over", "under")
    lots(m, *(lambda t, name=name: m.period[t].component(name) for name in names))
    return m, (m.t, [m.period[:].opening], [m.period[:].made]), [m.period[1].made]


@documented([5], [2])
def pyomo_lot_sizing_in_blocks_by_closing_stock(start):
    m, _, move = pyomo_lot_sizing_in_blocks(start)
    return m, (m.t, [m.period[:].stock], [m.period[:].made]), move


@documented([3, 1], [0, 4])
def aarhus_master_schedule(start):
    m, demand = pyo.ConcreteModel(), {"a": [0, 2, 5, 1, 4], "b": [0, 3, 1, 6, 2]}
    m.t, m.k = pyo.RangeSet(4), pyo.Set(initialize=["a", "b"])
    m.made, m.stock = pyo.Var(m.t, m.k, within=POSITIVE), pyo.Var(range(5), m.k, within=POSITIVE)
    m.book = pyo.Constraint(
        m.t,
        m.k,
        rule=lambda m, t, k: m.stock[t - 1, k] + m.made[t, k] == demand[k][t] + m.stock[t, k],
    )
    m.plant = pyo.Constraint(m.t, rule=lambda m, t: sum(m.made[t, :]) <= 6)
    m.first = pyo.Constraint(m.k, rule=lambda m, k: m.stock[0, k] == start[k == "b"])
    m.cost = pyo.Objective(
        expr=sum((1 + t % 3) * m.made[t, k] + (0.3 + (k == "b")) * m.stock[t, k] for t, k in m.made)
    )
    return m, (m.t, [m.stock], [m.made]), list(m.made[1, :])


@documented([200], [500])
def pochet_and_wolsey_bicycles(start):
    m, demand = pyo.ConcreteModel(), [0, 400, 400, 800, 800, 1200, 1200]
    m.t, m.stock = pyo.RangeSet(6), pyo.Var(range(7), within=POSITIVE)
    m.made, m.on = pyo.Var(m.t, within=POSITIVE), pyo.Var(m.t, within=pyo.Binary)
    m.book = pyo.Constraint(
        m.t, rule=lambda m, t: m.stock[t - 1] + m.made[t] == demand[t] + m.stock[t]
    )
    m.setup = pyo.Constraint(m.t, rule=lambda m, t: m.made[t] <= sum(demand[t:]) * m.on[t])
    m.cost = pyo.Objective(expr=sum(100 * m.made[t] + 5000 * m.on[t] + 5 * m.stock[t] for t in m.t))
    m.stock[0].fix(start[0])
    return m, (m.t, [m.stock], [m.made]), [m.made[1]]


@documented([0], [3])
def abstract_inventory(start):
    a = pyo.AbstractModel()
    a.count, a.opening = pyo.Param(), pyo.Param(mutable=True)
    a.t = pyo.RangeSet(a.count)
    a.demand, a.price = pyo.Param(a.t), pyo.Param(a.t)
    a.made, a.stock = pyo.Var(a.t, within=POSITIVE), pyo.Var(a.t, within=POSITIVE)
    a.book = pyo.Constraint(
        a.t,
        rule=lambda m, t: (
            m.made[t] + (m.stock[t - 1] if t > 1 else m.opening) == m.demand[t] + m.stock[t]
        ),
    )
    a.cost = pyo.Objective(rule=lambda m: pyo.summation(m.price, m.made) + pyo.summation(m.stock))
    data = {"count": {None: 3}, "opening": {None: start[0]}, "demand": {1: 4, 2: 6, 3: 5}}
    m = a.create_instance({None: data | {"price": {1: 2, 2: 5, 3: 3}}})
    return m, (m.t, [m.stock], [m.made]), [m.made[1]]


@documented([0], [40])
def decock_stock_problem(start):
    m, price, times = pyo.ConcreteModel(), [0, 10, 30, 20, 50], list(range(5))
    m.sold, m.stock, m.rows = pyo.Var(times), pyo.Var(times), pyo.ConstraintList()
    m.rows.add(m.stock[0] == start[0])
    for t in times[1:]:
        m.rows.add(m.stock[t] == m.stock[t - 1] - m.sold[t])
        m.rows.add(m.sold[t] >= m.stock[t - 1] - 100), m.rows.add(m.sold[t] <= m.stock[t - 1])
    m.gain = pyo.Objective(expr=sum(price[t] * m.sold[t] for t in times[1:]), sense=pyo.maximize)
    return m, (times, [m.stock], [m.sold]), [m.sold[1]]


@documented([0], [12])
def decock_stock_problem_with_needs(start):
    m, price, needs = pyo.ConcreteModel(), [0, 10, 20, 12, 21], [0, 0, 30, 20, 50]
    m.stored, m.drawn, m.bought, m.stock = (pyo.Var(range(5), within=POSITIVE) for _ in range(4))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.stock[0] == start[0])
    for t in range(1, 5):
        m.rows.add(m.stock[t] == m.stock[t - 1] + m.stored[t] - m.drawn[t])
        m.rows.add(m.stored[t] <= 60 - m.stock[t - 1]), m.rows.add(m.drawn[t] <= m.stock[t - 1])
        m.rows.add(m.drawn[t] + m.bought[t] == needs[t])
    m.cost = pyo.Objective(expr=sum(price[t] * (m.stored[t] + m.bought[t]) for t in range(1, 5)))
    return m, (range(5), [m.stock], [m.stored, m.drawn]), [m.stored[1], m.drawn[1]]


@documented([2], [0.4])
def notre_dame_energy_storage(start):
    m, root = pyo.ConcreteModel(), 0.88**0.5
    m.t, m.opening = pyo.Set(initialize=range(6)), pyo.Param(initialize=start[0], mutable=True)
    m.price = pyo.Param(m.t, initialize=dict(enumerate([37, 25, 33, 60, 31, 45])), mutable=True)
    m.charge, m.discharge, m.energy = (pyo.Var(m.t, bounds=(0, top)) for top in (1, 1, 4))

    @m.Constraint(m.t)
    def book(m, t):
        before = m.energy[t - 1] if t else m.opening
        return m.energy[t] == before + m.charge[t] * root - m.discharge[t] / root

    m.periodic = pyo.Constraint(expr=m.opening == m.energy[5])
    m.gain = pyo.Objective(
        expr=sum((m.discharge[t] - m.charge[t]) * m.price[t] for t in m.t), sense=pyo.maximize
    )
    return m, (m.t, [m.energy], [m.charge, m.discharge]), [m.charge[0], m.discharge[0]]


@documented([0], [1])
def sddp_hydro_with_spill_as_an_inequality(start):
    m, rain = pyo.ConcreteModel(), [3, 2, 4]
    m.t, m.water = pyo.RangeSet(0, 3), pyo.Var(range(4), bounds=(0, 8))
    m.hydro, m.fuel = pyo.Var(range(3), within=POSITIVE), pyo.Var(range(3), within=POSITIVE)
    m.serve = pyo.Constraint(range(3), rule=lambda m, t: m.hydro[t] + m.fuel[t] >= 6)
    m.book = pyo.Constraint(
        range(3), rule=lambda m, t: m.water[t + 1] <= m.water[t] - m.hydro[t] + rain[t]
    )
    m.gain = pyo.Objective(expr=-sum((7 - t) * m.fuel[t] for t in range(3)), sense=pyo.maximize)
    m.water[0].fix(start[0])
    return m, (m.t, [m.water], [m.hydro]), [m.hydro[0]]


@documented([2, 1.5], [0.7, 1.2])
def sddp_newsvendor_with_a_drifting_price(start):
    m = pyo.ConcreteModel()
    m.t, m.sold = pyo.RangeSet(0, 3), pyo.Var(range(1, 4), bounds=(0, 1), initialize=0.5)
    m.stock, m.price = pyo.Var(m.t, within=POSITIVE, initialize=1), pyo.Var(m.t, initialize=1)
    m.book = pyo.Constraint(
        range(1, 4), rule=lambda m, t: m.stock[t] == m.stock[t - 1] - m.sold[t] + 0.25
    )
    m.drift = pyo.Constraint(range(1, 4), rule=lambda m, t: m.price[t] == m.price[t - 1] - 0.125)
    m.gain = pyo.Objective(expr=sum(m.price[t] * m.sold[t] for t in m.sold), sense=pyo.maximize)
    m.stock[0].fix(start[0]), m.price[0].fix(start[1])
    return m, (m.t, [m.stock, m.price], [m.sold]), [m.sold[1]]


@documented([0], [60])
def sddp_air_conditioning_by_month(start):
    m, demand = pyo.ConcreteModel(), {"May": 100, "June": 300, "July": 250}
    m.t, m.opening = pyo.Set(initialize=list(demand)), pyo.Param(initialize=start[0], mutable=True)
    m.stock, m.made, m.overtime = (pyo.Var(m.t, bounds=(0, top)) for top in (100, 200, None))

    @m.Constraint(m.t)
    def book(m, t):
        before = m.opening if t == m.t.first() else m.stock[m.t.prev(t)]
        return m.stock[t] == before + m.made[t] + m.overtime[t] - demand[t]

    m.cost = pyo.Objective(
        expr=sum(100 * m.made[t] + 300 * m.overtime[t] + 50 * m.stock[t] for t in m.t)
    )
    return m, (m.t, [m.stock], [m.made]), [m.made["May"]]


@documented([1], [4])
def sddp_orders_in_a_pipeline(start):
    m = pyo.ConcreteModel()
    m.t, m.stock = pyo.RangeSet(0, 5), pyo.Var(range(6))
    m.order = pyo.Var(range(-2, 5), bounds=(0, 5))
    m.book = pyo.Constraint(
        range(5), rule=lambda m, t: m.stock[t + 1] == m.stock[t] + m.order[t - 2] - 2
    )
    m.cost = pyo.Objective(expr=sum(m.stock[t + 1] ** 2 + 0.2 * m.order[t] for t in range(5)))
    m.stock[0].fix(start[0]), m.order[-2].fix(1), m.order[-1].fix(1.5)
    return m, (m.t, [m.stock], [m.order]), [m.order[0]]


@documented([2], [0.5])
def oemof_storage_with_a_point_after_the_last_step(start):
    m, price = pyo.ConcreteModel(), [2, 5, 1, 4]
    m.steps, m.points = pyo.Set(initialize=range(4)), pyo.Set(initialize=range(5))
    m.flow = pyo.Var([("bus", "store"), ("store", "bus")], m.steps, bounds=(0, 1.5))
    m.content = pyo.Var(["store"], m.points, bounds=(0, 3))

    @m.Constraint(m.steps)
    def book(m, t):
        net = 0.9 * m.flow["bus", "store", t] - m.flow["store", "bus", t]
        return -m.content["store", t + 1] + 0.99 * m.content["store", t] + net == 0

    m.balanced = pyo.Constraint(expr=m.content["store", 4] == m.content["store", 0])
    m.cost = pyo.Objective(
        expr=sum(
            price[t] * (m.flow["bus", "store", t] - m.flow["store", "bus", t]) for t in m.steps
        )
    )
    m.content["store", 0].fix(start[0])
    return m, (m.steps, [m.content], [m.flow]), list(m.flow[:, :, 0])


@documented([2], [0.5])
def pypsa_cyclic_storage_with_ramps(start):
    m, hours = pyo.ConcreteModel(), list(pd.date_range("2026-01-01", periods=4, freq="h"))
    need = dict(zip(hours, [3, 6, 2, 5]))
    m.t = pyo.Set(initialize=hours)
    m.power, m.dispatch = pyo.Var(m.t, bounds=(0, 8)), pyo.Var(m.t, bounds=(-2, 2))
    m.charge = pyo.Var(m.t, bounds=(0, 3))
    m.book = pyo.Constraint(
        m.t, rule=lambda m, t: m.charge[t] == m.charge[m.t.prevw(t)] - m.dispatch[t]
    )
    m.serve = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] + m.dispatch[t] == need[t])
    m.ramp = pyo.Constraint(hours[1:], rule=lambda m, t: (-2, m.power[t] - m.power[m.t.prev(t)], 2))
    m.cost = pyo.Objective(expr=sum(m.power[t] ** 2 for t in m.t))
    m.charge[hours[-1]].fix(start[0])
    return m, (m.t, [m.charge], [m.dispatch]), [m.dispatch[hours[0]]]


@documented([0], [0.6])
def gekko_arx_with_a_dead_band(start):
    m = pyo.ConcreteModel()
    m.t, m.y, m.u = pyo.RangeSet(0, 6), pyo.Var(range(-1, 7)), pyo.Var(range(-1, 6), bounds=(0, 2))
    m.high, m.low = pyo.Var(m.t, within=POSITIVE), pyo.Var(m.t, within=POSITIVE)
    m.arx = pyo.Constraint(
        range(6),
        rule=lambda m, t: (
            m.y[t + 1] == 1.1 * m.y[t] - 0.3 * m.y[t - 1] + 0.2 * m.u[t] + 0.1 * m.u[t - 1]
        ),
    )
    m.band = pyo.Constraint(m.t, rule=lambda m, t: (0.9, m.y[t] + m.low[t] - m.high[t], 1.1))
    moves = sum((m.u[t] - m.u[t - 1]) ** 2 for t in range(6))
    m.cost = pyo.Objective(expr=sum(m.high[t] + m.low[t] for t in m.t) + moves)
    m.y[0].fix(start[0]), m.y[-1].fix(0.1), m.u[-1].fix(0.2)
    return m, (m.t, [m.y], [m.u]), [m.u[0]]


@documented([0, 0], [0.4, -0.3])
def osqp_tracking_with_infinite_limits(start):
    m, limits = pyo.ConcreteModel(), [(-1, float("inf")), (-float("inf"), 0.4)]
    m.x = pyo.Var(range(2), range(7))
    m.u = pyo.Var(range(1), range(6))
    m.rows = pyo.ConstraintList()
    for i in range(2):
        m.rows.add(m.x[i, 0] == start[i])
    for k in range(6):
        m.rows.add(m.x[0, k + 1] == m.x[0, k] + 0.5 * m.x[1, k])
        m.rows.add(m.x[1, k + 1] == m.x[1, k] + 0.5 * m.u[0, k])
        m.rows.add((-2, m.u[0, k], 2))
        for i, (lower, upper) in enumerate(limits):
            m.rows.add((lower, m.x[i, k], upper))
    m.cost = pyo.Objective(
        expr=sum((x - 1) ** 2 for x in m.x[0, :]) + 0.1 * sum(u**2 for u in m.u[0, :])
    )
    return m, (range(7), [m.x], [m.u]), [m.u[0, 0]]


@pytest.mark.parametrize(("build", "own", "other"), MODELS)
def test_move_and_cost_are_those_of_a_direct_solve(build, own, other):
    m, arguments, _ = build(own)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctg.ModelWarning)
        problem = ctg.Problem(m, *arguments)
        problem.verify()
    assert problem.initial_state == pytest.approx(own)

    direct, _, move = build(other)
    solver = "highs" if problem.problem_class.startswith("LP") else "pounce"
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(direct))
    step = full(problem).solve(other)
    cost = next(direct.component_data_objects(pyo.Objective))()
    assert step.cost == pytest.approx(cost, rel=1e-5, abs=1e-6)
    assert step.u == pytest.approx([variable.value for variable in move], abs=2e-3)
