"""Two reactors and a flash with recycle, controlled from their three levels and temperatures.

The model is linear, and the plant is not. Its valve, its kinetics and its feed differ from the
model's too, and no composition is measured. The data are those of Kumar, Rawlings and Wright,
"Industrial, large-scale model predictive control with structured neural networks" (2021).

    python examples/two_reactors.py
"""

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, linalg, optimize

import pyomo_ctg as ctg

SAMPLE_TIME = 10.0  # s
# How far each may move from the steady state: metres, mass fractions and kelvins.
SPANS = {
    **{"H1": 5.0, "A1": 0.1, "B1": 0.1, "T1": 10.0},
    **{"H2": 5.0, "A2": 0.1, "B2": 0.1, "T2": 3.0},
    **{"H3": 1.0, "A3": 0.1, "B3": 0.1, "T3": 10.0},
}
SENSORS = ("H1", "T1", "H2", "T2", "H3", "T3")
# The steady value of each, and how far it can move: kg/s and kW.
INPUTS = {
    **{"feed1": (2.0, 0.5), "heat1": (0.0, 500.0), "feed2": (1.0, 0.5), "heat2": (0.0, 500.0)},
    **{"recycle": (30.0, 0.5), "heat3": (0.0, 500.0)},
}
AMBIENT, HEAT_CAPACITY = 313.0, 3.0  # K, of the feed and the recycle; kJ/(kg K)
MASS_PER_METRE, VOLATILITY = np.array([15.0, 100.0, 200.0]), np.array([3.5, 1.1, 0.5])
MISMATCH = {"valve": 1.001, "kinetics": 1.2, "purity": 0.75}


def rates(x, u, warmer=0.0, purity=0.8, valve=1.0, kinetics=1.0):
    """The derivative of each state. A becomes B, and B becomes C."""
    feed1, heat1, feed2, heat2, recycle, heat3 = u
    levels, (first, second, flash) = x[::4], x.reshape(3, 4)[:, 1:]
    out1, out2, out3 = np.sqrt(levels) * [2.5, 2.5 * valve, 1.5]
    boiled = 1.01 * recycle  # the hundredth more is purged
    shares = VOLATILITY * [flash[0], flash[1], 1 - flash[0] - flash[1]]
    vapour, fresh = shares[:2] / shares.sum(), np.array([purity, 0.1, AMBIENT + warmer])
    mixing = np.array(
        [
            feed1 * (fresh - first) + recycle * ([*vapour, AMBIENT] - first),
            feed2 * (fresh - second) + out1 * (first - second),
            out2 * (second - flash) - boiled * ([*vapour, flash[2]] - flash),
        ]
    )
    mixing[:, 2] += np.array([heat1, heat2, heat3]) / HEAT_CAPACITY
    changes = mixing / (MASS_PER_METRE * levels)[:, None]
    for row, (a, b, temperature) in zip(changes, (first, second)):
        to_b, to_c = kinetics * np.exp(-150 / temperature) * np.array([4e-4 * a, 1.8e-6 * b])
        row += [-to_b, to_b - to_c, (40 * to_b + 50 * to_c) / HEAT_CAPACITY]
    net = [feed1 + recycle - out1, out1 + feed2 - out2, out2 - boiled - out3]
    return np.column_stack([net / MASS_PER_METRE, changes]).ravel()


def plant(x, u, warmer=0.0):
    """The real one, a sample time later."""
    solved = integrate.solve_ivp(
        lambda _, z: rates(z, u, warmer, **MISMATCH), (0, SAMPLE_TIME), x, rtol=1e-10, atol=1e-10
    )
    return solved.y[:, -1]


def linearised():
    """The steady state, and the slopes of the next state in the state, the move and the feed."""
    move, reach = np.transpose(list(INPUTS.values()))
    guess = [160, 0.5, 0.4, AMBIENT, 170, 0.5, 0.4, AMBIENT, 3, 0.2, 0.6, AMBIENT]
    steady = optimize.fsolve(rates, guess, move, xtol=1e-12)
    point, units = np.r_[steady, move, 0.0], np.r_[list(SPANS.values()), reach, 1.0]
    slopes = np.zeros((len(point), len(point)))
    for column, nudge in enumerate(np.diag(1e-5 * units)):
        above, below = (rates(v[:12], v[12:18], v[18]) for v in (point + nudge, point - nudge))
        slopes[:12, column] = (above - below) / (2 * nudge[column])
    step = linalg.expm(SAMPLE_TIME * slopes)[:12]
    return steady, np.where(np.abs(step) * units / units[:12, None] > 1e-10, step, 0.0)


def build_model(horizon=20):
    """Only what is measured has limits, and the cost reads only that and the moves."""
    steady, slopes = linearised()
    rest = dict(zip(SPANS, steady.tolist()))
    ranges = {name: (rest[name] - SPANS[name], rest[name] + SPANS[name]) for name in SENSORS}
    ranges |= {name: (usual - reach, usual + reach) for name, (usual, reach) in INPUTS.items()}

    m = pyo.ConcreteModel()
    m.t, m.steps = pyo.RangeSet(0, horizon), pyo.RangeSet(0, horizon - 1)
    for name in SPANS:
        m.add_component(name, pyo.Var(m.t, initialize=rest[name], bounds=ranges.get(name)))
    for name, (usual, _) in INPUTS.items():
        m.add_component(name, pyo.Var(m.steps, initialize=usual, bounds=ranges[name]))
    m.setpoint = pyo.Param(SENSORS, initialize=lambda _, name: rest[name], mutable=True)
    m.last = pyo.Param(list(INPUTS), initialize=lambda _, name: INPUTS[name][0], mutable=True)
    m.warmer = pyo.Param(initialize=0.0, mutable=True)

    @m.Constraint(list(SPANS), m.steps)
    def motion(m, name, t):
        causes = [m.component(own)[t] - rest[own] for own in SPANS]
        causes += [m.component(own)[t] - usual for own, (usual, _) in INPUTS.items()]
        row = slopes[list(SPANS).index(name)].tolist()
        change = sum(slope * cause for slope, cause in zip(row, [*causes, m.warmer]) if slope)
        return m.component(name)[t + 1] == rest[name] + change

    cost = 0.0
    for t in m.steps:
        for name in SENSORS:
            cost += 1e3 * ((m.component(name)[t + 1] - m.setpoint[name]) / SPANS[name]) ** 2
        for name, (_, reach) in INPUTS.items():
            before = m.component(name)[t - 1] if t else m.last[name]
            cost += 0.1 * ((m.component(name)[t] - before) / reach) ** 2
    m.cost = pyo.Objective(expr=cost)
    return m


def build_problem():
    m = build_model()
    return ctg.Problem(
        m,
        time=m.t,
        states=list(SPANS),
        inputs=list(INPUTS),
        uncertainty=ctg.Uncertainty([m.warmer], [-1.0, 1.0]),
        robust_horizon=3,
        parameters=[m.setpoint, m.last],
        outputs=list(SENSORS),
    )


def main():
    problem = build_problem()
    controller = ctg.Controller(ctg.one_step_model(problem, ctg.learn(problem)))
    loop = ctg.Feedback(controller, noise=[0.01 * SPANS[name] for name in SENSORS])
    end = ctg.simulate(loop, steps=400, plant=plant, noise=0).iloc[-1]
    for name in SENSORS:
        print(f"{name} ends at {end[name]:.4f}, for a setpoint of {end[f'{name} setpoint']:.4f}")


if __name__ == "__main__":
    main()
