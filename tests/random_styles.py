"""Write a plant of random_plants as a Pyomo model, in a random mix of styles."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from random_plants import INPUT_LIMIT, PENALTY, SHORTAGE_PRICE, STATE_LIMIT, draw_plant

import pyomo_ctg as ctg

LABELS = {
    "count": list(range(9)),
    "from one": list(range(1, 10)),
    "quarters": [0.25 * k for k in range(9)],
    "past midnight": [(21 + k) % 24 for k in range(9)],
    "timestamps": list(pd.date_range("2026-03-01 22:00", periods=9, freq="h")),
    "names": [f"t{k}" for k in range(7, 16)],
    "pairs": list(itertools.product(("mon", "tue", "wed"), (0, 8, 16))),
}
CHOICES = {
    "labels": list(LABELS),
    "timing": [
        "forward",
        "backward",
        "periods",
        "opening param",
        "opening index",
        "opening number",
    ],
    "layout": ["first", "last", "block", "scalars"],
    "start": ["fix", "constraint", "free"],
    "noise": ["timed", "untimed", "fixed variable", "points"],
    "history": ["params", "constants", "index"],
    "limits": ["bounds", "rows"],
    "no limit": [None, 1e8, 1e20],
    "rows": ["list", "indexed"],
    "cost": ["plain", "expressions", "variables", "maximised"],
    "report": [None, "total", "mean", "peak"],
    "keys": ["components", "names"],
}


def draw_style(rng, plant):
    """Any mix that the plant can be written in."""
    style = {name: choices[rng.integers(len(choices))] for name, choices in CHOICES.items()}
    if plant.is_cyclic:
        style["timing"] = "forward" if style["timing"] in ("forward", "periods") else "backward"
    if style["timing"] == "opening number" and (plant.echo or plant.drift.any() or plant.delay):
        style["timing"] = "opening param"  # or the opening cannot be told from other constants
    if style["timing"] in ("periods", "opening index") and style["layout"] == "block":
        style["layout"] = "first"
    is_counted = style["labels"] in ("count", "from one") and style["layout"] != "block"
    if style["history"] == "index" and not (is_counted and style["timing"] == "forward"):
        style["history"] = "params"
    is_certain = not plant.branching and style["history"] == "constants"
    if style["timing"] == "opening param" and plant.delay and is_certain:
        style["timing"] = "backward"  # a first balance of constants alone is an initial condition
    is_unclear = (
        style["noise"] == "untimed" and plant.is_cyclic and plant.has_sales
    )  # and warned of
    is_unclear |= style["noise"] == "untimed" and plant.block > 1 and plant.has_shortage
    if is_unclear or (style["noise"] == "points" and not plant.branching):
        style["noise"] = "timed"
    return style


class Writer:
    """States are numbered from 0, the measured one. Step k leads from state k to state k + 1."""

    def __init__(self, plant, style):
        self.plant, self.style, self.m = plant, style, pyo.ConcreteModel()
        self.parameters, self.values, self.rows = [], [], {}
        m, timing, horizon = self.m, style["timing"], plant.horizon
        self.points = points = LABELS[style["labels"]][: horizon + 1]
        is_forward = timing in ("forward", "periods")
        self.steps = points[:-1] if is_forward else points[1:]
        has_all = timing in ("forward", "backward") and not plant.is_cyclic
        m.t = pyo.Set(initialize=points if has_all else self.steps)
        m.period = pyo.Block(m.t)
        self.states = self.declare_states(timing)
        self.inputs = self.declare_inputs()
        self.declare_noise()
        costs = [self.step(k) for k in range(horizon)]
        self.add_cost(costs)
        self.add_report()
        self.add_rows()

    def declare(self, name, size, labels, may_be_block=True):
        """The keys for a vector over time, and a function that gives its members."""
        m, layout = self.m, self.style["layout"]
        times = m.t if list(m.t) == list(labels) else labels
        if layout == "block" and may_be_block:
            for t in labels:
                m.period[t].add_component(name, pyo.Var(range(size)))
            members = [v for t in labels for v in m.period[t].component(name).values()]
            return members, lambda t: list(m.period[t].component(name).values())
        if layout == "scalars":
            for i in range(size):
                m.add_component(f"{name}{i}", pyo.Var(times))
            own = [m.component(f"{name}{i}") for i in range(size)]
            return own, lambda t: [variable[t] for variable in own]
        order = slice(None, None, -1 if layout == "last" else 1)
        m.add_component(name, variable := pyo.Var(*(times, range(size))[order]))
        return [variable], lambda t: [variable[(t, i)[order]] for i in range(size)]

    def earlier(self, count):
        """Labels before the first, which only counted time has."""
        is_indexed = self.style["history"] == "index"
        return (
            [self.points[0] - back for back in range(count, 0, -1)] * is_indexed
            if is_indexed
            else []
        )

    def past(self, name, values, members=None):
        """What stands for a vector from before the start."""
        if self.style["history"] == "constants":
            return values.tolist()
        if members is None:
            self.m.add_component(name, pyo.Param(range(len(values)), initialize=0.1, mutable=True))
            members = list(self.m.component(name).values())
        else:
            for member in members:
                member.fix(0.1)
        self.parameters += members
        self.values += values.tolist()
        return members

    def declare_states(self, timing):
        m, plant, size = self.m, self.plant, len(self.plant.A)
        before = self.earlier(int(bool(plant.echo)))
        labels = before + (self.points if timing in ("periods", "opening index") else list(m.t))
        self.state_keys, at = self.declare("x", size, labels)
        states = {k: at(t) for k, t in enumerate(self.points) if t in labels}
        if timing == "opening param":
            m.opening = pyo.Param(range(size), initialize=0.3, mutable=True)
            states[0] = list(m.opening.values())
        elif timing == "opening number":
            states[0] = [0.3, -0.2][:size]
        elif plant.is_cyclic:
            states[0] = states[plant.horizon] = states.get(0) or states[plant.horizon]
        for variable in states[0] if timing not in ("opening param", "opening number") else ():
            if self.style["start"] == "fix":
                variable.fix(0.3)
            elif self.style["start"] == "constraint":
                self.row("start", variable == 0.3)
        if plant.echo:
            states[-1] = self.past("x_before", plant.past_state, at(before[0]) if before else None)
        return states

    def declare_inputs(self):
        plant, size = self.plant, self.plant.B.shape[1]
        before, blocks = self.earlier(plant.memory), range(-(-plant.horizon // plant.block))
        labels = before + self.steps if plant.block == 1 else list(blocks)
        self.input_keys, at = self.declare("u", size, labels, plant.block == 1)
        inputs = {
            k: at(t if plant.block == 1 else k // plant.block) for k, t in enumerate(self.steps)
        }
        for k in range(0, plant.horizon, plant.block):
            for variable in inputs[k]:
                self.limit("reach", variable, 50 if plant.is_cyclic else INPUT_LIMIT)
        for back in range(1, plant.memory + 1):
            members = at(before[-back]) if before else None
            inputs[-back] = self.past(f"u_before{back}", plant.past_inputs[back - 1], members)
        return inputs

    def declare_noise(self):
        m = self.m
        plant = self.plant
        style = self.style["noise"]
        names = ["a", "b", "gain", "demand"]
        names = names[: len(plant.A)] + names[2:]
        sets = [names] if style == "untimed" else [names, self.steps]
        nominal = dict(zip(names, plant.nominal.tolist()))
        if style == "fixed variable":
            m.d = pyo.Var(*sets, initialize=lambda _, name, *t: nominal[name])
            m.d.fix()
        else:
            m.d = pyo.Param(*sets, initialize=lambda _, name, *t: nominal[name], mutable=True)
        self.noise = [[m.d[n if style == "untimed" else (n, t)] for n in names] for t in self.steps]
        if style == "points":
            members = [member for k in plant.branching for member in self.noise[k]]
            self.uncertainty = ctg.Uncertainty(members, plant.noise, plant.weights)
        else:
            table = pd.DataFrame(plant.noise, columns=[f"d[{name}]" for name in names])
            outcome = ctg.Uncertainty([m.d], table.iloc[:, ::-1], plant.weights)
            self.uncertainty = [
                outcome if k in plant.branching else None for k in range(plant.horizon)
            ]

    def row(self, name, relation):
        self.rows.setdefault(name, []).append(relation)

    def limit(self, name, variable, size):
        if size is not None and self.style["limits"] == "bounds":
            variable.bounds = -size, size
        elif size is not None:
            self.row(name, variable <= size)
            self.row(name, -variable <= size)

    def step(self, k):
        m, plant, t = self.m, self.plant, self.steps[k]
        (*noise, gain, demand), u, following = self.noise[k], self.inputs[k], self.states[k + 1]
        cost = sum(x**2 for x in following) + sum(0.5 * v**2 + plant.abs_weight * abs(v) for v in u)
        if plant.move_weight:
            cost += sum(plant.move_weight * (v - w) ** 2 for v, w in zip(u, self.inputs[k - 1]))
        if k == 0:
            m.sale, m.peak = pyo.Var(self.steps), pyo.Var()
            m.shortage = pyo.Var(self.steps, within=pyo.NonNegativeReals)
        for i, x in enumerate(following):
            value = sum(a * v for a, v in zip(plant.A[i].tolist(), self.states[k]))
            value += gain * sum(
                b * v for b, v in zip(plant.B[i].tolist(), self.inputs[k - plant.delay])
            )
            value += noise[i] + float(plant.drift[k, i])
            value += plant.echo * self.states[k - 1][i] if plant.echo else 0
            self.row(
                f"balance{i}", x == (value - m.sale[t] if plant.has_sales and not i else value)
            )
            self.limit("range", x, STATE_LIMIT if plant.has_limits else self.style["no limit"])
        if plant.has_sales:
            m.sale[t].setlb(0)
            if self.style["noise"] == "fixed variable":
                self.row("sell", m.sale[t] <= demand)
            else:
                m.sale[t].setub(demand)
            cost -= 0.4 * m.sale[t]
        if plant.has_shortage:
            self.row("serve", u[0] + m.shortage[t] == demand)
            cost += SHORTAGE_PRICE * m.shortage[t]
        if plant.peak:
            self.row("highest", m.peak >= following[0])
        return cost + demand * following[0] if plant.has_closing_price else cost

    def add_cost(self, costs):
        m, style = self.m, self.style["cost"]
        if style == "expressions":
            m.stage = pyo.Expression(self.steps, initialize=dict(zip(self.steps, costs)))
            costs = list(m.stage.values())
        elif style == "variables":
            m.stage = pyo.Var(self.steps)
            for variable, cost in zip(m.stage.values(), costs):
                self.row("define", variable == cost)
            costs = list(m.stage.values())
        self.sense = -1 if style == "maximised" else 1
        total = sum(costs) + (0.7 * m.peak if self.plant.peak else 0)
        m.cost = pyo.Objective(expr=self.sense * total, sense=self.sense)

    def add_report(self):
        m, style, steps = self.m, self.style["report"], range(self.plant.horizon)
        m.total, m.mean = pyo.Var(), pyo.Var()
        parts = [
            m.sale[self.steps[k]] if self.plant.has_sales else self.states[k + 1][0] for k in steps
        ]
        if style in ("total", "mean"):
            self.row("report", m.total == sum(parts))
        if style == "mean":
            self.row("average", m.mean * len(parts) == m.total)
        for part in parts if style == "peak" else ():
            self.row("report", m.total >= part)

    def add_rows(self):
        if self.style["rows"] == "list":
            self.m.rows = pyo.ConstraintList(rule=itertools.chain(*self.rows.values()))
            return
        for name, own in self.rows.items():
            self.m.add_component(name, pyo.Constraint(range(len(own)), rule=dict(enumerate(own))))

    def problem(self, **options):
        def spell(keys):
            is_spelled = self.style["keys"] == "names" and self.style["layout"] != "block"
            return [key.name for key in keys] if is_spelled else keys

        peak = {self.plant.peak: [self.m.peak]} if self.plant.peak else {}
        return ctg.Problem(
            *(self.m, self.m.t, spell(self.state_keys), spell(self.input_keys), self.uncertainty),
            penalty=PENALTY,
            parameters=self.parameters,
            **peak | options,
        )


def draw_written_plant(seed):
    """A random plant, and its Writer in a random style."""
    rng = np.random.default_rng(seed)
    plant = draw_plant(rng)
    return plant, Writer(plant, draw_style(rng, plant))
