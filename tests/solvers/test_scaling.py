"""A coefficient too faint to matter changes no move, whichever solver scales the step."""

import numpy as np
import pytest
from nonlinear_plants import draining_tank, tank_problem
from plants import short, small_problem, states

import pyomo_ctg as ctg
from pyomo_ctg.surrogates.icnn import ICNN, Layer
from pyomo_ctg.surrogates.qp import QP
from pyomo_ctg.surrogates.quadratic import Quadratic

ROWS = 12


def triangle(rng, faint):
    return np.where(np.tri(ROWS), rng.random((ROWS, ROWS)), faint)


def qp(rng, size, faint):
    slopes = rng.normal(size=(ROWS, size)) * rng.choice([1.0, faint], (ROWS, 1))
    return QP(slopes, triangle(rng, faint), rng.normal(size=ROWS))


def network(activation):
    def build(rng, size, faint):
        hidden = np.zeros((ROWS, 0)), triangle(rng, faint) / ROWS
        on_input = rng.normal(size=(2, ROWS, size)) * rng.choice([1.0, faint], (2, ROWS, 1))
        layers = [
            Layer(first, second, rng.normal(size=ROWS), own)
            for first, second, own in zip(on_input, hidden, ["relu", activation])
        ]
        last = np.append(np.full(ROWS, faint), np.ones(ROWS))
        return ICNN([*layers, Layer(np.zeros((1, size)), last[None], [0.0], "linear")])

    return build


SURROGATES = {"qp": qp, "relu": network("relu"), "squared": network("squared_relu")}
PLANTS = {"linear": small_problem, "nonlinear": lambda: tank_problem(draining_tank())}


@pytest.mark.parametrize("faint", [1e-18, 1e-6])
@pytest.mark.parametrize("kind", SURROGATES)
@pytest.mark.parametrize(
    ("plant", "solver"),
    [("linear", None), ("linear", "clarabel"), ("nonlinear", None), ("nonlinear", "pounce")],
)
def test_faint_coefficients_act_as_zeros(plant, solver, kind, faint):
    problem = PLANTS[plant]()
    size = len(problem.state_names + problem.lifted_names)
    ours, exact = (
        short(problem, ctg.CostToGo(value, Quadratic(np.eye(size))), solver=solver)
        for value in (SURROGATES[kind](np.random.default_rng(0), size, own) for own in (faint, 0.0))
    )
    for x in states(problem, 3):
        assert ours(x) == pytest.approx(exact(x), abs=1e-4)
