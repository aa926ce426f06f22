"""The shape of an input-convex network, and how it is to be trained."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_ctg.errors import ModelError, one_of, whole_number
from pyomo_ctg.surrogates.icnn import ACTIVATIONS

_WIDEST = 4096  # two such layers already take 128 MB, half of what a file may hold
_MOST_WEIGHTS = 30_000_000
_MOST_ITERATIONS = 10_000_000


@dataclass(frozen=True)
class Network:
    """An input-convex network, to pass to :func:`learn` as its ``surrogate``.

    Every layer also reads the input. The default, one layer of squared ReLUs, suits a piecewise
    quadratic remainder. The compiled step takes it, and ReLU, leaky ReLU and max-out networks of
    any depth.

    Parameters
    ----------
    widths
        The units in each hidden layer. Default: one layer, sized by the number of states.
    activation
        "squared_relu", "relu", "leaky_relu", "softplus" or "maxout". In a deep network only the
        last hidden layer is squared, so that the model stays a QP.
    output
        "linear" or "relu".
    gradients
        Whether to fit gradients as well as values.
    optimiser
        "adam", or "lbfgs" for L-BFGS with bounds on the weights.
    iterations
        Of the optimiser. Default: by the amount of data.
    origin_weight
        The weight of a penalty on the network's magnitude at the origin, if that lies among the
        samples.
    feasibility
        "cuts", or "network" for a second network of this shape.

    Raises
    ------
    ModelError
        If an option is not one of these, or the network is too large to save.

    Examples
    --------
    >>> learned = ctg.learn(problem, ctg.Network([8], iterations=200), budget=50)
    >>> learned.surrogate
    'icnn'
    """

    widths: Sequence[int] | None = None
    activation: str = "squared_relu"
    output: str = "linear"
    gradients: bool = True
    optimiser: str = "adam"
    iterations: int | None = None
    origin_weight: float = 0.0
    feasibility: str = "cuts"

    def __post_init__(self) -> None:
        one_of(self.activation, "activation", ACTIVATIONS[1:])
        one_of(self.output, "output", ("linear", "relu"))
        one_of(self.optimiser, "optimiser", ("adam", "lbfgs"))
        one_of(self.feasibility, "feasibility", ("cuts", "network"))
        if self.widths is not None and not (isinstance(self.widths, Sequence) and self.widths):
            raise ModelError(f"widths must be a list such as [64, 64], not {self.widths!r}.")
        for width in self.widths or ():
            whole_number(width, "A width", 1, _WIDEST)
        widths = list(self.widths or ())
        if (weights := (sum(widths) ** 2 - sum(w * w for w in widths)) // 2) > _MOST_WEIGHTS:
            raise ModelError(
                f"These widths make {weights:,} weights between layers, more than the "
                f"{_MOST_WEIGHTS:,} that a file holds. Use fewer or narrower layers."
            )
        if self.iterations is not None:
            whole_number(self.iterations, "iterations", 1, _MOST_ITERATIONS)
        if not self.origin_weight >= 0:
            raise ModelError(f"origin_weight must be zero or more, not {self.origin_weight}.")

    @classmethod
    def paper(cls, iterations: int | None = None) -> Network:
        """The network of Turan, Mdoe and Jäschke: 20 leaky ReLUs, fitted to values by L-BFGS."""
        return cls((20,), "leaky_relu", "relu", False, "lbfgs", iterations, 1.0, "network")
