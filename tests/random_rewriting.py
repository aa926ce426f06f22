"""Write a model of random_styles again in other units, in another order and with other names."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.core.expr.visitor import replace_expressions
from random_plants import PENALTY

import pyomo_ctg as ctg

DECADES = 9


@dataclass
class Rewritten:
    """Each quantity is its old value times its factor."""

    problem: ctg.Problem
    states: np.ndarray
    inputs: np.ndarray
    parameters: np.ndarray
    cost: float


def rewrite(writer, rng, is_soft, **options):
    """One penalty prices all soft limits, so with it these share a factor. The model is changed."""
    m, plant = writer.m, writer.plant

    def factor():
        return float(10 ** rng.uniform(-DECADES, DECADES))

    cost, common = factor(), factor()

    def limit_factor():
        return common if is_soft else factor()

    states = np.array([limit_factor() for _ in plant.A])
    inputs = np.array([factor() for _ in plant.B.T])
    data = np.array([factor() for _ in writer.noise[0]])
    factors = pyo.ComponentMap()
    for own, vectors in ((states, writer.states), (inputs, writer.inputs)):
        for vector in vectors.values():
            factors.update((v, f) for v, f in zip(vector, own.tolist()) if not isinstance(v, float))
    for vector in writer.noise:
        factors.update(zip(vector, data.tolist()))
    for name in ("sale", "shortage", "peak", "stage", "total", "mean"):
        if (component := m.component(name)) is not None and component.ctype is pyo.Var:
            size = limit_factor() if name in ("sale", "shortage") else factor()
            factors.update((member, size) for member in component.values())
    _change_units(m, factors, rng)

    own_inputs = {id(v) for vector in writer.inputs.values() for v in vector}
    for row in m.component_data_objects(pyo.Constraint):
        is_hard = row.equality or all(id(v) in own_inputs for v in _variables(row))
        size, sides = factor() if is_hard else limit_factor(), row.expr.args
        left, right = (size * _in_old_units(side, factors, rng) for side in sides)
        if row.equality and rng.random() < 0.5:
            left, right = right, left
        row.set_value(left == right if row.equality else left <= right)
    m.cost.expr = cost * _in_old_units(m.cost.expr, factors, rng)

    time, peak = m.t, {plant.peak: [m.peak]} if plant.peak else {}
    steps = [k in plant.branching for k in range(plant.horizon)]
    members = [d for k in plant.branching for d in writer.noise[k]] or writer.noise[0]
    is_by_point = writer.style["noise"] == "points"
    outcome = ctg.Uncertainty(members if is_by_point else [m.d], plant.noise * data, plant.weights)
    _declare_again(m, rng)
    problem = ctg.Problem(
        *(m, time, writer.state_keys, writer.input_keys),
        outcome if is_by_point else [outcome if is_branching else None for is_branching in steps],
        penalty=PENALTY * cost / common if is_soft else None,
        parameters=writer.parameters,
        **peak,
        **{name: [side * states for side in box] for name, box in options.items()},
    )
    parameters = np.array([factors[member] for member in writer.parameters])
    return Rewritten(problem, states, inputs, parameters, cost)


def _variables(row):
    return pyo.expr.identify_variables(row.body)


def _change_units(m, factors, rng):
    for member, size in factors.items():
        if member.value is not None:
            value = size * member.value
            member.set_value(
                value, **({"skip_validation": True} if member.ctype is pyo.Var else {})
            )
        for side in ("lower", "upper") if member.ctype is pyo.Var else ():
            limit = getattr(member, side)
            # From 1e19 on a bound is infinity, which has no units.
            if limit is not None and abs(pyo.value(limit)) < 1e19:
                setattr(member, side, size * _in_old_units(limit, factors, rng))


def _in_old_units(expression, factors, rng):
    """With the terms of each sum shuffled."""
    plain = replace_expressions(expression, {id(v): v / size for v, size in factors.items()})
    return _shuffled(plain, rng)


def _shuffled(node, rng):
    if not getattr(node, "is_expression_type", bool)():
        return node
    args = [_shuffled(arg, rng) for arg in node.args]
    if isinstance(node, SumExpression):
        return sum(args[i] for i in rng.permutation(len(args)))
    return node.create_node_with_local_data(tuple(args))


def _declare_again(m, rng):
    components = list(m.component_objects((pyo.Var, pyo.Param, pyo.Constraint), descend_into=False))
    for number in rng.permutation(len(components)):
        m.del_component(components[number])
        m.add_component(f"{'abcdefgh'[rng.integers(8)]}_{number}", components[number])
