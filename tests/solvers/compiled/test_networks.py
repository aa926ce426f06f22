"""Piecewise linear networks in the step, against a search along the one input."""

import keras
import numpy as np
import pytest
from networks import random_network
from plants import NOISE, A, B, learn, short, small_problem, states
from scipy import optimize

import pyomo_ctg as ctg


def from_keras():
    keras.utils.set_random_seed(0)
    positive = {"kernel_initializer": keras.initializers.RandomUniform(0, 0.05, seed=0)}
    hidden = [keras.layers.Dense(64, "leaky_relu", **positive) for _ in range(3)]
    first, last = keras.layers.Dense(64, "relu"), keras.layers.Dense(1, **positive)
    return ctg.from_keras(keras.Sequential([keras.Input((2,)), first, *hidden, last]))


TAILS = {
    "six layers": lambda: ctg.CostToGo(random_network([*["relu", "leaky_relu"] * 3, "linear"])),
    "maxout": lambda: ctg.CostToGo(random_network(["maxout", "maxout", "relu"])),
    "256 units from Keras": from_keras,
    "the paper's": lambda: learn(small_problem(), ctg.Network.paper(100), sampling=ctg.Grid(8, 1)),
}


@pytest.mark.parametrize("name", TAILS)
def test_the_step_finds_the_least_cost(name, problem):
    tail = TAILS[name]()
    controller = short(problem, tail)

    def cost(u, x):
        successors = A @ x + B * u + NOISE
        excess = np.maximum(abs(successors) - [5, 1], 0).sum(axis=1)
        return x @ x + 2 * u**2 + np.mean(tail(successors) + problem.penalty * excess)

    for x in states(problem, 25):
        step, options = controller.solve(x), {"xatol": 1e-10}
        best = optimize.minimize_scalar(cost, bounds=(-1, 1), args=(x,), options=options)
        assert (controller.solver, step.status) == ("compiled", "optimal")
        assert step.u[0] == pytest.approx(best.x, abs=1e-4)
        assert step.cost == pytest.approx(cost(step.u[0], x), rel=1e-7)
