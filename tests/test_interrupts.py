"""Ctrl-C reaches the user, whichever library it lands in."""

import contextlib
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi
import pyomo.environ as pyo
import pytest
from nonlinear_plants import tank_problem
from plants import full, integrator, learn, read

import pyomo_ctg as ctg
from pyomo_ctg.interrupts import keep_interrupts
from pyomo_ctg.learning.riccati import riccati
from pyomo_ctg.multistage.translation import jacobian_at

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A test run that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def dropped(number=signal.SIGINT):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


def disguised():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as error:
        raise SystemError("returned a result with an exception set") from error


def too_wide_to_compile():
    m = integrator(40)
    m.cost.expr += m.x[40] ** 4
    return read(m)


def test_ipopt_is_interrupted_and_solves_again():
    controller = full(too_wide_to_compile(), fallback=[0.0])
    move, main = controller([5.0]), threading.main_thread().ident

    def press_inside_ipopt():
        while not is_over.wait(0.001):
            frame = sys._current_frames()[main]
            if frame.f_code.co_name == "call" and frame.f_globals["__name__"].startswith("casadi"):
                os.kill(os.getpid(), signal.SIGINT)
                return

    for _ in range(20):
        is_over, finger = threading.Event(), threading.Thread(target=press_inside_ipopt)
        try:
            with pytest.raises(KeyboardInterrupt):
                finger.start()
                for _ in range(200):
                    controller([5.0])
                    if not finger.is_alive():
                        break
        finally:
            is_over.set()
            finger.join()
    assert controller([5.0]) == move


@pytest.mark.parametrize("catch", [dropped, disguised])
@pytest.mark.parametrize("name", ["vertsplit", "Function", "nlpsol"])
@pytest.mark.parametrize("work", [full, learn])
def test_setting_up_in_casadi_is_interrupted(work, name, catch, monkeypatch):
    problem, real = tank_problem(), getattr(casadi, name)
    problem.verify()

    def once(*arguments):
        monkeypatch.undo()
        catch()
        return real(*arguments)

    # Only the solvers' own calls, since CasADi looks its classes up by name too.
    class Casadi:
        def __getattr__(self, asked):
            return once if asked == name else getattr(casadi, asked)

    for module in ("programs.nonlinear", "solvers.nonlinear.ipopt"):
        monkeypatch.setattr(f"pyomo_ctg.{module}.casadi", Casadi())
    with pytest.raises(KeyboardInterrupt):
        work(problem)


@pytest.mark.parametrize("catch", [dropped, disguised])
def test_a_pyomo_solver_is_interrupted_and_no_fallback_hides_it(catch, monkeypatch):
    solver = pyo.SolverFactory("piqp")
    controller = full(read(integrator()), solver=solver, fallback=[0.0])
    monkeypatch.setattr("pyomo_ctg.solvers.pyomo_route.calls._is_new", lambda _: catch())
    with pytest.raises(KeyboardInterrupt):
        controller([1.0])


@pytest.mark.parametrize(
    "derive",
    [
        lambda m: jacobian_at([m.cost.expr], [*m.x.values(), *m.u.values()]),
        lambda m: riccati(read(m).staged),
    ],
)
def test_derivatives_are_interrupted(derive, monkeypatch):
    function = casadi.Function

    def interrupted(name, *arguments):
        return dropped() if name == "at" else function(name, *arguments)

    m = integrator()
    m.x[:].value = m.u[:].value = 1.0
    monkeypatch.setattr(casadi, "Function", interrupted)
    with pytest.raises(KeyboardInterrupt):
        derive(m)


def test_the_handlers_of_the_program_decide():
    heard = []

    def stop(*_):
        raise SystemExit(3)

    interrupt = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    terminate = signal.signal(signal.SIGTERM, stop)
    try:
        with keep_interrupts():
            signal.raise_signal(signal.SIGINT)
        assert heard == [signal.SIGINT]
        with pytest.raises(SystemExit, match="3"), keep_interrupts(), keep_interrupts():
            dropped(signal.SIGTERM)
        assert signal.getsignal(signal.SIGTERM) is stop
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with keep_interrupts():
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGTERM, terminate)


def test_another_thread_needs_no_handler():
    model = ctg.tree_model(too_wide_to_compile())
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: ctg.Controller(model)([5.0])).result() == pytest.approx(-1)


def test_an_error_that_is_left_pending_is_the_interrupt_too(monkeypatch):
    def once(_):
        monkeypatch.undo()
        raise SystemError("returned a result with an exception set")

    with pytest.raises(KeyboardInterrupt), keep_interrupts():
        dropped()
        monkeypatch.setattr(signal, "getsignal", once)
