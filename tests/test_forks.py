"""A forked child can solve, whatever the other threads of its parent were doing."""

import contextlib
import multiprocessing
import threading

import highspy
import numba
import numpy as np
import pyomo.environ as pyo
import pytest
from nonlinear_plants import tank_problem
from plants import GAIN, full, integrator, read

import pyomo_ctg as ctg
from pyomo_ctg.forks import delay_forks
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import ParametricModel

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="Windows"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]
_HUNG = 120  # seconds


def in_a_child(work):
    context = multiprocessing.get_context("fork")
    results, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work()))
    child.start()
    sender.close()
    try:
        assert results.poll(_HUNG), "the child hangs"
        return results.recv()
    finally:
        child.kill()
        child.join()


@contextlib.contextmanager
def again_and_again(work):
    """In two other threads, so that one may be waiting for a lock that the other holds."""
    has_begun, is_over = threading.Event(), threading.Event()

    def repeat():
        while not is_over.is_set():
            has_begun.set()
            work()

    threads = [threading.Thread(target=repeat) for _ in range(2)]
    for thread in threads:
        thread.start()
    try:
        has_begun.wait()
        yield
    finally:
        is_over.set()
        for thread in threads:
            thread.join()


def ipopt():
    model = ctg.tree_model(tank_problem())
    solver = IpoptSolver.of(ParametricModel(model, model.tree.nodes[0].state, [], []))
    return lambda: solver.solve(np.array([1.5])).cost


def new_controller():
    model = ctg.tree_model(read(integrator()))
    models = threading.local()

    def work():
        own = vars(models).setdefault("own", model.clone())
        return ctg.Controller(own)([1.0])

    return work


def batch():
    controller = full(read(integrator()))
    return lambda: controller.batch(np.linspace(-1, 1, 200))


def shared_controller():
    controller = full(read(integrator(70)))
    return lambda: controller([1.0])


def through_pyomo():
    controller = full(read(integrator()), solver="highs")
    return lambda: controller([1.0])


def compiling():
    return lambda: numba.njit(lambda x: x + 1)(1)


@pytest.mark.parametrize(
    "make", [ipopt, new_controller, batch, shared_controller, through_pyomo, compiling]
)
def test_child_does_what_other_threads_are_doing(make):
    full(read(integrator()))
    work = make()
    expected = work()
    with again_and_again(work):
        for _ in range(3):
            assert in_a_child(work) == pytest.approx(expected)


def test_child_can_fork_in_turn_and_a_solver_may_fork():
    controller = full(read(integrator()))
    with delay_forks():
        assert in_a_child(lambda: in_a_child(lambda: controller([1.0]))) == pytest.approx(GAIN)


def knapsack():
    """HiGHS has threads of its own only on a machine with many cores, or if it is told to."""
    weights = np.random.default_rng(0).integers(1, 99, (4, 15)).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(15), within=pyo.Binary)
    totals = [sum(w * x for w, x in zip(row, m.x.values())) for row in weights]
    m.room = pyo.Constraint(range(3), rule=lambda m, i: totals[i] <= 350)
    m.worth = pyo.Objective(expr=-totals[3])
    pyo.SolverFactory("highs").solve(m, options={"threads": 4})
    return m.worth()


def test_child_does_not_wait_for_the_threads_of_highs():
    highspy.Highs.resetGlobalScheduler(True)  # or it would refuse another number of threads
    try:
        expected = knapsack()
        assert in_a_child(knapsack) == expected
    finally:
        highspy.Highs.resetGlobalScheduler(True)
