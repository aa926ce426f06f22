"""Random plants, on which learning's settings are judged so that they suit no plant alone."""

import numpy as np
from scipy import linalg

from pyomo_ctg.cases.plants import problem_of

# States, inputs, and the states on either side that each one acts on.
SHAPES = {
    "a": (3, 1, 3),
    "b": (4, 2, 4),
    "c": (5, 2, 1),
    "d": (7, 3, 7),
    "e": (10, 4, 1),
    "f": (14, 5, 14),
    "g": (20, 8, 1),
}


def random_plant(name):
    """Slow and lightly damped, with saturating inputs and some limits near the setpoint."""
    (states, inputs, reach), rng = SHAPES[name], np.random.default_rng(ord(name))
    places = np.arange(states)
    A = rng.normal(size=(states, states)) * (abs(places[:, None] - places) <= reach)
    A = linalg.expm(0.35 * A / np.linalg.norm(A, 2))
    A *= rng.uniform(0.92, 1.0) / np.abs(np.linalg.eigvals(A)).max()
    driven = np.linspace(0, states - 1, inputs + 2)[1:-1].round().astype(int)
    B = rng.normal(size=(states, inputs)) * (abs(places[:, None] - driven) <= reach)
    B[driven, range(inputs)] = 2.0
    B *= 0.6 / np.linalg.norm(B, axis=0)
    Q, R = np.diag(rng.uniform(0.2, 1, states)), np.diag(rng.uniform(0.02, 0.3, inputs))
    count = int(rng.integers(3, 5))
    noise = rng.normal(0, 0.12, (count, states))
    gains = rng.uniform(0.75, 1.25, (count, inputs)) if rng.random() < 0.5 else np.ones((count, 1))
    upper = np.full(states, 4.0)
    upper[driven[::2]] = 0.3
    plant = {"A": A, "B": B, "Q": Q, "R": R, "P": linalg.solve_discrete_are(A, B, Q, R)}
    plant |= {
        "x_min": [-4.0] * states,
        "x_max": upper,
        "u_min": [-1.0] * inputs,
        "u_max": [1.0] * inputs,
        "region": [[-1.5] * states, np.minimum(upper, 1.5)],
        "horizon": int(rng.integers(10, 16)),
        "robust_horizon": 3,
        "penalty": 1e4,
        "branches": [
            {"weight": 1 / count, "d": d, "B": B * gain}
            for d, gain in zip(noise - noise.mean(axis=0), gains)
        ],
    }
    return problem_of(plant, None, {})
