"""A store whose data change over time, for the tests of forecasts."""

import pyomo.environ as pyo

import pyomo_ctg as ctg

RANGES = {"price": (0.1, 0.6), "demand": (0.0, 1.0), "target": (1.0, 3.0), "top": (3.0, 5.0)}
N = 6


def store(first=0, curvature=0.05):
    """A store with a price, a disturbance, a setpoint and a bound that change over time."""
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(first, first + N - 1)
    m.t = pyo.RangeSet(first, N)
    for name, (low, high) in RANGES.items():
        m.add_component(name, pyo.Param(m.k, initialize=(low + high) / 2, mutable=True))
    m.error, m.opening = (pyo.Param(initialize=value, mutable=True) for value in (0.0, 2.0))
    m.level, m.buy = pyo.Var(m.t, bounds=(0, 5)), pyo.Var(m.k, bounds=(0, 1.5))
    if not first:
        m.level[0].fix(2.0)
    m.balance, m.full, cost = pyo.Constraint(m.k), pyo.Constraint(m.k), 0
    for k in m.k:
        before = m.opening if k - first < first else m.level[k - first]
        after = m.level[k + 1 - first]
        m.balance[k] = after == 0.98 * before + m.buy[k] - m.demand[k] - m.error
        m.full[k] = after <= m.top[k]
        cost += m.price[k] * m.buy[k]
        cost += curvature * (m.buy[k] ** 2 + (after - m.target[k]) ** 2) if curvature else 0
    m.cost = pyo.Objective(expr=cost)
    return m


def read_store(m, names=("price", "demand", "target", "top"), *arguments, **options):
    forecasts = [ctg.Forecast(m.component(name), *RANGES[name]) for name in names]
    defaults = {"region": (0.5, 3), "parameters": forecasts}
    return ctg.Problem(m, m.t, [m.level], [m.buy], *arguments, **defaults | options)


def buyer(times=range(5), names=("price",), zones=(), ranges=(0, 50)):
    """Nothing binds and the level is free of cost, so the move is minus the first price.

    ``seen`` gives all that a controller reads. With ``zones``, the draw has a second index.
    """
    times, m = list(times), pyo.ConcreteModel()
    m.t, m.k = pyo.Set(initialize=times), pyo.Set(initialize=times[:-1])
    m.price = pyo.Param(m.k, initialize=1.0, mutable=True)
    m.draw = pyo.Param(m.k, *[list(zones)] * bool(zones), initialize=0.0, mutable=True)
    m.level, m.buy, m.book = pyo.Var(m.t), pyo.Var(m.k), pyo.Constraint(m.k)
    for now, following in zip(times, times[1:]):
        draw = sum(m.draw[now, zone] for zone in zones) if zones else m.draw[now]
        m.book[now] = m.level[following] == m.level[now] + m.buy[now] - draw
    m.cost = pyo.Objective(expr=sum(m.price[k] * m.buy[k] + m.buy[k] ** 2 / 2 for k in m.k))
    m.level[times[0]].fix(0)
    forecasts = [ctg.Forecast(m.component(name), *ranges) for name in names]
    return ctg.Problem(m, m.t, [m.level], [m.buy], parameters=forecasts)


def seen(problem, given, steps=1):
    """The parameter vector that a controller is called with at each step, and the steps' times."""
    vectors = []

    def controller(x, p):
        vectors.append(p.tolist())
        return [0.0]

    run = ctg.simulate(controller, steps=steps, plant=problem, parameters=given)
    return vectors, list(run.index)
