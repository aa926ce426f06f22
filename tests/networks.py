import numpy as np

from pyomo_ctg.surrogates.icnn import ICNN, Layer


def random_network(activations, seed=0, size=2):
    rng, layers, earlier = np.random.default_rng(seed), [], 0
    for depth, activation in enumerate(activations, 1):
        pieces = 2 if activation == "maxout" else 1
        rows = pieces * (1 if depth == len(activations) else 3)
        weights = rng.normal(size=(rows, size)), rng.random((rows, earlier)), rng.normal(size=rows)
        layers.append(Layer(*weights, activation, leak=0.1, pieces=pieces))
        earlier += layers[-1].width
    return ICNN(layers)
