"""A cost-to-go from the user's own table of states and values."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import ModelError, ModelWarning, listing, one_of
from pyomo_ctg.io.tables import Table, read_columns
from pyomo_ctg.learning.fit.network.scaling import NetworkTargets, fit_network
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.fit.regression import fit_convex
from pyomo_ctg.learning.fit.tangents import thinned
from pyomo_ctg.naming import square_by_name
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Training
from pyomo_ctg.types import NamedValues

_ITERATIONS = 1000  # of L-BFGS, by default
_INTERPOLATED = 1e-4  # of the values' range: a larger miss shows that they are not convex
_POOR_FIT = 0.05  # and this one is worth a warning


def fit_table(
    table: Table,
    states: Sequence[str],
    value: str = "value",
    *,
    feasibility: str | None = None,
    penalty: float = 1e4,
    quadratic: NamedValues | None = None,
    surrogate: str | Network = "interpolation",
    seed: int = 0,
) -> CostToGo:
    """Fit the closest convex function to a table of your own.

    Parameters
    ----------
    table
        A DataFrame, or the path of a CSV or .xlsx file.
    states, value
        The names of the columns with the arguments and with the cost, in any letter case.
    feasibility
        The name of a column with the violation, if there is one.
    penalty
        The result approximates ``value + penalty * feasibility``.
    quadratic
        A matrix that is taken out before the fit and put back after it.
    surrogate
        "interpolation", "icnn" or a :class:`Network`.
    seed
        For training a network.

    Returns
    -------
    CostToGo

    Raises
    ------
    ModelError
        If a column is missing, or a cell is not clearly a finite number. The row is named.

    Warns
    -----
    ModelWarning
        If the values are far from convex.

    Examples
    --------
    >>> table = {"level": [0.0, 0.5, 1.0], "cost": [1.0, 0.25, 0.0]}
    >>> round(ctg.fit_table(table, states=["level"], value="cost")([0.5]), 6)
    0.25
    """
    if not isinstance(surrogate, Network):
        one_of(surrogate, "surrogate", ("interpolation", "icnn"))
    states = [states] if isinstance(states, str) else list(states)
    names = [*states, value, *([feasibility] if feasibility else [])]
    if not states or len(set(names)) < len(names):
        raise ModelError(f"Name at least one state, and each column once, not {names}.")
    columns, size = read_columns(table, names), len(states)
    points = columns[:, :size]
    if len(points) <= size:
        raise ModelError(
            f"{len(points)} rows cannot give the slopes in {size} states. Give at least {size + 1}."
        )
    known = (
        Quadratic.zero(size)
        if quadratic is None
        else Quadratic(square_by_name(quadratic, states, "quadratic"))
    )
    if known.size != size:
        raise ModelError(f"The quadratic must be {size} by {size}, for {listing(states)}.")

    network = (
        surrogate
        if isinstance(surrogate, Network)
        else Network(optimiser="lbfgs", iterations=_ITERATIONS)
    )

    def as_cuts(values: np.ndarray) -> Cuts:
        return thinned(fit_convex(points, values), points)

    def as_network(values: np.ndarray) -> Surrogate:
        return fit_network(network, NetworkTargets(points, values), np.random.default_rng(seed))

    least = None
    if feasibility and network.feasibility == "network":
        least = as_network(columns[:, -1])
    elif feasibility:
        least = Cuts.zero(size) | as_cuts(columns[:, -1])
    values = columns[:, size]
    fitted = CostToGo(
        (as_cuts if surrogate == "interpolation" else as_network)(values - known(points)),
        known,
        least,
        penalty=penalty if feasibility else 0.0,
        names=states,
    )
    miss = float(
        np.abs(known(points) + fitted.value(points) - values).max() / (np.ptp(values) or 1)
    )
    fitted.region = points.min(axis=0), points.max(axis=0)
    is_off = miss > _INTERPOLATED and surrogate == "interpolation"
    fitted.training = Training(
        "table", labels=len(points), seed=seed, nonconvexity=miss if is_off else None
    )
    if miss > _POOR_FIT:
        warnings.warn(
            f"The fit misses column '{value}' by up to {miss:.0%} of its range. "
            "Check that the values are convex in the states.",
            ModelWarning,
            stacklevel=2,
        )
    return fitted
