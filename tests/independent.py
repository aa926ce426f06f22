"""Answers found without pyomo_ctg."""

import io
import itertools

import clarabel
import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from pyomo.core.staleflag import StaleFlagManager
from scipy import sparse


def solved_directly(model):
    """A copy of the user's own model, solved by a solver that is not ours."""
    copy = model.clone()
    options = {"tol": 1e-10, "bound_relax_factor": 0.0}
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(copy, options=options))
    return copy


def picture(model):
    StaleFlagManager.mark_all_as_stale()  # a flag that any solve of any model flips
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def scenario_mpc(
    A,
    branches,
    weights,
    Q,
    R,
    P,
    horizon,
    robust,
    x0,
    *,
    nominal,
    u_max=None,
    x_max=None,
    penalty=None,
):
    """First move and cost of a condensed formulation with one copy per scenario, not per node.

    ``branches`` and ``nominal`` are pairs (B, d). Inputs are tied by non-anticipativity equations.
    """
    n, m = nominal[0].shape
    paths = list(itertools.product(range(len(branches)), repeat=robust))
    moves = len(paths) * horizon * m
    size = moves + (len(paths) * horizon * n if x_max is not None else 0)
    pick = np.eye(size + 1)
    cost, equal, below = np.zeros((size + 1, size + 1)), [], []
    linear, first = np.zeros(size + 1), {}
    for s, path in enumerate(paths):
        chance = np.prod([weights[b] for b in path])
        x = np.outer(x0, pick[-1])
        for k in range(horizon):
            u = pick[(s * horizon + k) * m :][:m]
            if (known := first.setdefault((k, path[:k]), u)) is not u:
                equal.append(u - known)
            cost += chance * (x.T @ Q @ x + u.T @ R @ u)
            B, d = branches[path[k]] if k < robust else nominal
            x = A @ x + B @ u + np.outer(d, pick[-1])
            if u_max is not None:
                below += [u - u_max * pick[-1], -u - u_max * pick[-1]]
            if x_max is not None:
                slack = pick[moves + (s * horizon + k) * n :][:n]
                below += [x - slack - x_max * pick[-1], -x - slack - x_max * pick[-1], -slack]
                linear += chance * penalty * slack.sum(axis=0)
        cost += chance * x.T @ P @ x
    rows = np.vstack([np.zeros((0, size + 1)), *equal, *below])
    cones = [
        clarabel.ZeroConeT(m * len(equal)),
        clarabel.NonnegativeConeT(len(rows) - m * len(equal)),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    result = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(2 * cost[:-1, :-1])),
        2 * cost[-1, :-1] + linear[:-1],
        sparse.csc_matrix(rows[:, :-1]),
        -rows[:, -1],
        cones,
        settings,
    ).solve()
    assert "Solved" in str(result.status)
    return np.array(result.x[:m]), result.obj_val + cost[-1, -1]
