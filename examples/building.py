"""Heat a building under a tariff, with forecasts of the price and of the weather.

The walls store heat, so it pays to heat early when power is cheap. The controller is learned once,
and is then given a new day-ahead price and outside temperature every hour.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ctg as ctg

# Heat capacities in kWh/K, and conductances in kW/K.
AIR, WALLS, AIR_TO_WALLS, AIR_TO_OUTSIDE, WALLS_TO_OUTSIDE = 3.0, 20.0, 1.0, 0.1, 0.15
COP = 3.0  # heat per unit of power


def build_model(hours=24):
    m = pyo.ConcreteModel()
    m.t, m.hours = pyo.RangeSet(0, hours), pyo.RangeSet(0, hours - 1)
    m.price = pyo.Param(m.hours, initialize=0.3, mutable=True)  # per kWh
    m.outside = pyo.Param(m.hours, initialize=4.0, mutable=True)
    m.gain = pyo.Param(m.hours, initialize=0.0, mutable=True)  # from sun and people, in kW
    m.air, m.walls = pyo.Var(m.t, bounds=(19, 24), initialize=21), pyo.Var(m.t, initialize=19)
    m.power = pyo.Var(m.hours, bounds=(0, 4))

    @m.Constraint(m.hours)
    def air_balance(m, t):
        loss = AIR_TO_WALLS * (m.air[t] - m.walls[t]) + AIR_TO_OUTSIDE * (m.air[t] - m.outside[t])
        return AIR * (m.air[t + 1] - m.air[t]) == COP * m.power[t] + m.gain[t] - loss

    @m.Constraint(m.hours)
    def wall_balance(m, t):
        flow = AIR_TO_WALLS * (m.air[t] - m.walls[t]) - WALLS_TO_OUTSIDE * (
            m.walls[t] - m.outside[t]
        )
        return WALLS * (m.walls[t + 1] - m.walls[t]) == flow

    bill = sum(m.price[t] * m.power[t] + 0.01 * m.power[t] ** 2 for t in m.hours)
    m.cost = pyo.Objective(expr=bill + 0.005 * sum((m.air[t + 1] - 21) ** 2 for t in m.hours))
    return m


def problem(hours=24, robust_horizon=4):
    m = build_model(hours)
    return ctg.Problem(
        m,
        m.t,
        states=[m.air, m.walls],
        inputs=[m.power],
        uncertainty=ctg.Uncertainty([m.gain], [-1.5, 0.0, 1.5]),
        robust_horizon=robust_horizon,
        region=([19, 16], [24, 21]),
        parameters=[ctg.Forecast(m.price, 0.1, 0.6), ctg.Forecast(m.outside, -4, 12)],
    )


def winter_days(days):
    """Power is costly in the morning and in the evening, and nights are cold."""
    hours = np.arange(24 * days)
    peaks = np.exp(-((hours % 24 - 8) ** 2) / 4) + 1.4 * np.exp(-((hours % 24 - 18) ** 2) / 6)
    return {"price": 0.15 + 0.3 * peaks, "outside": 3 - 5 * np.cos((hours - 3) * np.pi / 12)}


if __name__ == "__main__":
    building = problem()
    cost_to_go = ctg.learn(building)
    print(cost_to_go)
    controller = ctg.Controller(ctg.one_step_model(building, cost_to_go))
    run = ctg.simulate(controller, steps=48, parameters=winter_days(3))
    print(run[["price", "outside", "air", "walls", "power"]].round(2).to_string())
    paid = (run.price * run.power).sum() / run.power.sum()
    print(f"Mean price paid: {paid:.3f}, against {run.price.mean():.3f} over all hours")
