"""Ctrl-C leaves every entry point as KeyboardInterrupt, whatever a solver makes of it."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import pytest

from ftcopt import Study, run_campaign
from ftcopt.interrupts import interruptible
from ftcopt.simulation import Method
from ftcopt.solvers.integrate.cvodes import attempt, integrator
from ftcopt.solvers.optimise.nlp import Nlp, ipopt_options
from ftcopt.study.kinds import KINDS


@pytest.fixture(autouse=True)
def _default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


class Pressed(ca.Callback):
    """The identity. Ctrl-C is pressed when a solver evaluates it."""

    def __init__(self):
        super().__init__()
        self.construct("pressed", {"enable_fd": True})

    def eval(self, arguments):
        signal.raise_signal(signal.SIGINT)
        return arguments


def test_inside_ipopt():
    pressed, x = Pressed(), ca.MX.sym("x")
    solver = ca.nlpsol("s", "ipopt", {"x": x, "f": pressed(x) ** 2}, ipopt_options())
    with pytest.raises(KeyboardInterrupt):
        Nlp(solver, "test").solve(x0=1)


def test_inside_cvodes():
    pressed, x = Pressed(), ca.MX.sym("x")
    solve = integrator({"x": x, "ode": -pressed(x)}, [1.0])
    with pytest.raises(KeyboardInterrupt):
        attempt(lambda: solve(x0=1))
    assert attempt(lambda: 3) == 3


@pytest.mark.parametrize("becomes", [None, SystemError, RuntimeError])
def test_no_result_and_no_row_comes_of_an_interrupted_run(lag, becomes, tmp_path, monkeypatch):
    def swallow(run):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if becomes:
            raise becomes

    class Swallower(Method):
        def connect(self, context, loop):
            loop.on_start(swallow)

    monkeypatch.setitem(KINDS["analyses"], "swallower", Swallower)
    more = {"analyses": {"a": {"kind": "swallower"}}, "faults": {"f": {"max": 1}}}
    study = Study(lag | more | {"campaign": {"duration": 2, "runs": 2}})
    with pytest.raises(KeyboardInterrupt):
        study.simulate({"duration": 1})
    with pytest.raises(KeyboardInterrupt):
        run_campaign(study, tmp_path, workers=0)
    assert len((tmp_path / "campaign.csv").read_text().splitlines()) == 1


def test_the_callers_own_handler_decides_and_threads_are_left_alone():
    seen = []
    before = signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    with interruptible():
        signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(attempt, lambda: seen).result() == [1]
