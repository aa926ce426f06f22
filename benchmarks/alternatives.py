"""Two controllers from outside: nominal MPC condensed in DAQP, and do-mpc's multistage MPC."""

import warnings

import daqp
import numpy as np
from scipy.linalg import block_diag

_SOFT = 8  # DAQP's flag for a constraint that may be broken at a price


def nominal_mpc(plant):
    """Warm-started, and without the chemostat's quadratic constraints, which DAQP cannot take."""
    A, B, Q, R, P = (np.array(plant[key]) for key in "ABQRP")
    (n, m), N = B.shape, plant["horizon"]
    powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
    free = np.vstack(powers[1:])
    forced = np.block(
        [[powers[k - j] @ B if j <= k else 0 * B for j in range(N)] for k in range(N)]
    )
    weights = block_diag(*[Q] * (N - 1), P)
    hessian, slopes = forced.T @ weights @ forced + block_diag(*[R] * N), forced.T @ weights @ free
    lower, upper = (
        np.append(np.tile(plant[f"u_{s}"], N), np.tile(plant[f"x_{s}"], N)) for s in ("min", "max")
    )
    shift = np.vstack([np.zeros((N * m, n)), free])
    solver = daqp.Model()
    solver.setup(
        hessian,
        np.zeros(N * m),
        forced,
        upper,
        lower,
        np.repeat([0, _SOFT], [N * m, N * n]).astype(np.intc),
    )

    def move(x):
        drift = shift @ x
        solver.update(f=slopes @ x, bupper=upper - drift, blower=lower - drift)
        return solver.solve()[0][:m]

    return move


def multistage_mpc(plant):
    """The same tree in do-mpc, with hard limits, so only for feasible states.

    do-mpc keeps a branch's values past the robust horizon, and reads its terminal cost at the wrong
    node when the last step branches. Switches that vary along the horizon get round both.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional parts
        import casadi
        import do_mpc

    A, B, Q, R, P = (np.array(plant[key]) for key in "ABQRP")
    (n, m), N, branches = B.shape, plant["horizon"], plant["branches"]
    model = do_mpc.model.Model("discrete")
    model.set_variable("_x", "x", n), model.set_variable("_u", "u", m)
    model.set_variable("_p", "d", n), model.set_variable("_p", "change", (n, m))
    model.set_variable("_tvp", "branching"), model.set_variable("_tvp", "last")

    def following():
        x, u, p = model.x["x"], model.u["u"], model.p
        return A @ x + B @ u + model.tvp["branching"] * (p["d"] + p["change"] @ u)

    if has_budget := "input_budget" in plant:
        spent = model.set_variable("_x", "spent")
        model.set_rhs("spent", spent + casadi.sumsqr(model.u["u"]))
    model.set_rhs("x", following())
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=N, n_robust=plant["robust_horizon"], t_step=1, use_terminal_bounds=True)
    mpc.settings.supress_ipopt_output()
    x, u, last, end = model.x["x"], model.u["u"], model.tvp["last"], following()
    mpc.set_objective(
        lterm=x.T @ Q @ x + u.T @ R @ u + last * (end.T @ P @ end), mterm=casadi.DM(0)
    )
    mpc.set_rterm(u=np.zeros(m))
    for kind in "xu":
        mpc.bounds["lower", f"_{kind}", kind] = plant[f"{kind}_min"]
        mpc.bounds["upper", f"_{kind}", kind] = plant[f"{kind}_max"]
    if has_budget:
        shape = plant["terminal_set"]
        size = casadi.dot(casadi.DM(shape["diagonal"]) * end + casadi.DM(shape["linear"]), end)
        mpc.set_nl_cons("terminal", last * size, ub=shape["bound"])
        mpc.set_nl_cons(
            "budget", last * (model.x["spent"] + casadi.sumsqr(u)), ub=plant["input_budget"]
        )
    outcomes, switches = mpc.get_p_template(len(branches)), mpc.get_tvp_template()
    for i, branch in enumerate(branches):
        outcomes["_p", i, "d"], outcomes["_p", i, "change"] = branch["d"], branch.get("B", B) - B
    for k in range(N):
        switches["_tvp", k, "branching"] = float(k < plant["robust_horizon"])
        switches["_tvp", k, "last"] = float(k == N - 1)
    mpc.set_p_fun(lambda _: outcomes)
    mpc.set_tvp_fun(lambda _: switches)
    mpc.setup()
    mpc.set_initial_guess()
    return lambda state: mpc.make_step(np.append(state, [0.0] * has_budget)).ravel()
