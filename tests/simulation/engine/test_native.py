"""When a loop is compiled, and that compiling changes no number."""

import os

import casadi as ca
import numpy as np
import pytest

from ftcopt import Study
from ftcopt.solvers.graphs.native import Native, NativeKernel, compiler

pytestmark = pytest.mark.skipif(compiler() is None, reason="no C compiler")


@pytest.fixture
def libraries(monkeypatch, tmp_path):
    """Counts the libraries in an empty cache."""
    monkeypatch.setenv("FTCOPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("FTCOPT_COMPILE", "auto")
    return lambda: len(list(tmp_path.glob("cache/*.so")))


def wave():
    x = ca.SX.sym("x", 2)
    return ca.Function("wave", [x], [ca.sin(x[0]) * x, x[1] / 3])


def test_one_library_serves_any_number_of_steps(libraries, monkeypatch):
    # The rate of decay grows a hundredfold and falls back, and the steps in a sample follow it.
    tables = {
        "format": 1,
        "sample_time": 0.1,
        "states": {"x": {"guess": 1, "scale": 1}},
        "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
        "disturbances": {"k": {"min": 0, "max": 100}, "w": {"min": -1, "max": 1}},
        "equations": {"x": "(1 + k) * (u + w - x)"},
        "controllers": {"c": {"kind": "lqr"}},
    }
    scenario = {
        "duration": 100,
        "signals": {"k": "100 * exp(-((t - 40) / 10)^2)", "w": "sin(t)"},
        "faults": [{"at": 20.03, "actuator": "u", "gain": 0.5}],
    }
    runs = []
    for mode in ("never", "always"):
        monkeypatch.setenv("FTCOPT_COMPILE", mode)
        runs.append(Study(tables).simulate(scenario))
    assert libraries() == 1
    assert runs[0].frame.equals(runs[1].frame)
    assert runs[0].summary == runs[1].summary


def test_a_loop_that_calls_a_solver_is_the_same_compiled(libraries, monkeypatch, tank):
    mpc = {"kind": "nmpc", "backend": "realtime", "horizon": 3}
    faults = [{"at": 10.5, "actuator": "pump", "gain": 0.9, "announced": True}]
    scenario = {"duration": 30, "start": {"h": 10}, "faults": faults}
    runs = []
    for mode in ("never", "always"):
        monkeypatch.setenv("FTCOPT_COMPILE", mode)
        runs.append(Study(tank | {"controllers": {"c": mpc}}).simulate(scenario, detailed=False))
    assert libraries() == 1
    assert runs[0].frame.equals(runs[1].frame)


def test_past_work_repays_compiling_only_where_runs_are_repeated(libraries):
    native = Native([wave()])
    native.spent = 1.0
    native.consider(repeated=False)
    assert native.library is None and libraries() == 0
    native.consider(repeated=True)
    assert native.library is not None and libraries() == 1

    cached = Native([wave()])
    cached.spent = 0.05
    cached.consider(repeated=False)
    assert cached.library is not None


def test_a_compiled_kernel_does_not_interpret(libraries, monkeypatch):
    monkeypatch.setenv("FTCOPT_COMPILE", "always")
    function = wave()
    kernel = NativeKernel(function, [np.array([0.5, 6.0])], Native([function]))
    kernel.native.consider()
    kernel._evaluate = None
    assert np.allclose(np.concatenate(kernel()), [0.5 * np.sin(0.5), 6 * np.sin(0.5), 2])


def test_only_abandoned_build_folders_are_removed(libraries, tmp_path):
    (tmp_path / "cache").mkdir(mode=0o700)
    left, busy, foreign = (
        tmp_path / "cache" / n for n in ("ftcopt-build-a", "ftcopt-build-b", "c")
    )
    for folder in (left, busy, foreign):
        folder.mkdir()
    for folder in (left, foreign):
        os.utime(folder, (0, 0))
    Native([wave()]).consider(ahead=100.0)
    assert libraries() == 1
    assert not left.exists() and busy.exists() and foreign.exists()


@pytest.mark.parametrize("damage", [lambda b: b[:3000], lambda b: b[:-1] + bytes([b[-1] ^ 1])])
def test_a_damaged_library_is_built_again(libraries, tmp_path, damage):
    Native([wave()]).consider(ahead=100.0)
    [path] = tmp_path.glob("cache/*.so")
    bad = damage(path.read_bytes())
    # This process has the file mapped, so it must not be changed in place.
    path.unlink()
    path.write_bytes(bad)
    native = Native([wave()])
    native.consider(ahead=100.0)
    [path] = tmp_path.glob("cache/*.so")
    assert native.library is not None and path.read_bytes() != bad


@pytest.mark.parametrize(
    ("command", "complaint"),
    [("{} -O2", ""), ("{} --no-such-flag", "no-such-flag"), ("absent-cc -O2", "'absent-cc'")],
)
def test_cc_takes_options_and_its_failure_is_shown(
    libraries, monkeypatch, caplog, command, complaint
):
    monkeypatch.setenv("CC", command.format(compiler()[0]))
    native = Native([wave()])
    native.consider(ahead=100.0)
    assert (native.library is None) == bool(caplog.text) == bool(complaint)
    assert complaint in caplog.text


def test_a_short_trial_after_a_long_scenario_does_not_compile(libraries, monkeypatch, tank):
    from ftcopt.simulation.engine.engine import Engine
    from ftcopt.simulation.tables import Scenario

    engines, march = [], Engine._march

    def costly(self, run, progress):
        march(self, run, progress)
        engines.append(self)
        self._stepper.native.spent += 2 * self._stepper.native._cost

    monkeypatch.setattr(Engine, "_march", costly)
    Study(tank).simulate({"duration": 5})
    engines[-1].simulate(np.arange(3.0), Scenario(), detailed=False)
    assert libraries() == 0
    engines[-1].simulate(np.arange(3.0), Scenario(), detailed=False)
    assert libraries() == 1
