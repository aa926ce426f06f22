"""The filter against textbook ones, whose matrices are written by hand."""

import dataclasses
import os

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_plants import draw_plant
from random_styles import Writer, draw_style
from scipy import optimize
from sensed_plants import (
    A,
    B,
    G,
    linear_model,
    linear_problem,
    loop_of,
    tank_rates,
    tanks_model,
    tanks_problem,
)

import pyomo_ctg as ctg
from pyomo_ctg.estimation.tuning import tune
from pyomo_ctg.solvers.compiled import jit


def tuning_of(loop):
    """Without the row of the last move, which is known."""
    own, kept = tune(loop.core.dynamics, loop.noise, 1.0), np.r_[:2, 3 : 3 + len(loop.biases)]
    return own.first[np.ix_(kept, kept)], own.wander[np.ix_(kept, kept)]


def corrected(z, P, C, errors, noise):
    """With all readings that are there at once, in Joseph's form."""
    there = np.isfinite(errors)
    C, R = C[there], np.diag(noise[there] ** 2)
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    rest = np.eye(len(z)) - gain @ C
    return z + gain @ errors[there], rest @ P @ rest.T + gain @ R @ gain.T


@pytest.mark.parametrize("is_compiled", [True, False])
def test_linear_filter_is_the_kalman_filter(is_compiled, monkeypatch):
    """Readings are lost after the gains have settled, and some moves are not made as told."""
    m = linear_model(C=[[1.0, 0.5], [0.0, 1.0]])
    loop = loop_of(linear_problem(m, biases=[m.u, m.x[1, :]]), [0.05, 0.02])
    if not is_compiled:
        monkeypatch.setattr(jit, "bind_step", lambda *_: None)
        loop = loop.around(loop.controller)
    F = np.block([[A, B, np.array([[0], [1]])], [np.zeros((2, 2)), np.eye(2)]])
    C, rng = np.array([[1, 0.5, 0, 0], [0, 1, 0, 0]]), np.random.default_rng(0)
    z, (P, Q), applied = np.zeros(4), tuning_of(loop), None
    Q[:2, :2] += 0.2**2 * np.outer(G, G)
    steady, settled = P, []
    for _ in range(2000):
        steady = corrected(z, F @ steady @ F.T + Q, C, np.zeros(2), loop.noise)[1]
    for k in range(200):
        y = np.sin(k / 9) + 0.1 * rng.normal(size=2)
        y[{3: [0], 150: [1], 151: [0, 1]}.get(k, [])] = np.nan
        move, errors = loop(y, applied=applied), y - C @ z
        z, P = corrected(z, P, C, errors, loop.noise)
        assert [*loop.estimate, *loop.biases.values()] == pytest.approx(z, abs=1e-9)
        assert loop.innovations == pytest.approx(errors, abs=1e-9, nan_ok=True)
        if loop.save()["progress"] == [2]:
            assert pytest.approx(C @ steady @ C.T, rel=0.1) == C @ P @ C.T
            P, settled = steady, [*settled, k]
        applied = [0.3] if k % 7 == 0 else None
        z, P = F @ z + np.append(B @ (applied or move), [0, 0]), F @ P @ F.T + Q
    assert {60, 149, 199} < set(settled) and 150 not in settled


def test_nonlinear_filter_is_the_extended_one_on_the_mean_of_the_branches():
    loop = loop_of(tanks_problem(tanks_model("dae.finite_difference")), 30.0)

    def step(z, flow, valve):
        def residual(h):
            return h - [0, z[2]] - z[:2] - tank_rates(h, flow, valve)

        return np.append(optimize.fsolve(residual, z[:2], xtol=1e-13), z[2])

    z, (P, Q), C = np.array([1.0, 1.0, 0.0]), tuning_of(loop), np.array([[0, 9810.0, 0]])
    for k in range(15):
        y = np.array([np.nan if k == 5 else 1e5 + 9810 * (1 + 0.3 * np.sin(k / 3))])
        (flow,) = loop(y)
        z, P = corrected(z, P, C, y - 1e5 - C @ z, loop.noise)
        assert [*loop.estimate, *loop.biases.values()] == pytest.approx(z, abs=1e-6)
        low, high = step(z, flow, 0.48), step(z, flow, 0.52)
        F = (
            sum(
                np.transpose(
                    [step(z + e, flow, v) - step(z - e, flow, v) for e in 1e-5 * np.eye(3)]
                )
                for v in (0.48, 0.52)
            )
            / 4e-5
        )
        z, P = (low + high) / 2, F @ P @ F.T + Q + np.outer(high - low, high - low) / 4


def found_share(loop, steps):
    """Of a step in the bias, in a plant at rest whose valve stays shut."""
    x = np.zeros(2)
    for k in range(100 + steps):
        loop([x[1]], applied=[0.0])
        x = A @ x + B[:, 0] * 0.2 * (k >= 100)
    return loop.biases["bias[u[0]]"] / 0.2


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_default_tuning_finds_a_bias_in_some_tens_of_steps_and_speed_changes_that(noise):
    problem = linear_problem()
    calm, usual, fast = (found_share(loop_of(problem, noise, speed=s), 12) for s in (0.3, 1, 3))
    assert calm < 0.8 * usual and 0.4 < usual < fast < 1.2
    assert found_share(loop_of(problem, noise), 60) == pytest.approx(1, abs=0.02)


def test_noise_does_not_take_the_estimate_out_of_the_models_domain():
    loop = loop_of(tanks_problem(), 10.0)
    moves = [loop([1e5 - 500]) for _ in range(3)]  # a level of minus five centimetres
    assert np.isfinite(moves).all() and loop.estimate.min() > 0


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 12)))
@given(seed=st.integers(0, 10**9))
@pytest.mark.filterwarnings("ignore::pyomo_ctg.ModelWarning")
def test_loop_on_its_own_model_makes_the_controllers_moves_in_any_style(seed):
    """Dead times, past outputs and the rest must move on just as ``simulate`` moves them."""
    rng = np.random.default_rng(seed)
    plant = draw_plant(rng)
    plant = dataclasses.replace(plant, has_sales=False, drift=0 * plant.drift)
    writer = Writer(plant, draw_style(rng, plant))
    assume(writer.parameters or not (plant.delay or plant.echo))
    problem = writer.problem(outputs=writer.state_keys).nominal()
    loop, moves = loop_of(problem), list(problem.input_names)
    loop.reset(plant.start)
    ours = ctg.simulate(loop, plant.start, 6, noise=0)[moves].to_numpy()
    assert ours == pytest.approx(
        ctg.simulate(loop.controller, plant.start, 6)[moves].to_numpy(), abs=1e-4
    )
