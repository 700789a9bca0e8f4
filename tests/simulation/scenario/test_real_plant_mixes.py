"""Dead times, rate limits and algebraic variables together with the rest of a loop."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from ftcopt import InputError, Monitor, Plant, Study
from tests.simulation.scenario.test_real_plants import late_lag, step

STEP = {"duration": 3, "signals": {"u": 1}}


def test_a_dead_time_in_a_sensor_and_in_a_constraint():
    limit = {"late": {"value": "delay(x, 0.77)", "max": 0.5}}
    tables = late_lag(0, outputs={"y": "2 * delay(x, 0.33)"}, constraints=limit)
    result = Study(tables).simulate(STEP)
    assert result["y.measured"] == approx(2 * step(result["t"] - 0.33), abs=1e-7)
    assert result.violations[0]["time"] == approx(0.77 + np.log(2), abs=1e-6)


def test_a_dead_time_in_a_continuous_loop():
    # By the method of steps, x' = 1 - x(t - 0.65) from the first dead time on.
    law = {"kind": "expression", "command": {"u": "1 - x"}, "continuous": True}
    tables = late_lag(0, equations={"x": "delay(u, 0.65)"}, controllers={"c": law})
    result = Study(tables).simulate({"duration": 2.6})
    a, b, c = (np.maximum(result["t"] - 0.65 * k, 0) for k in (1, 2, 3))
    assert result["x"] == approx(a - b**2 / 2 + c**3 / 6, abs=1e-7)


def test_noise_passes_through_a_dead_time():
    scenario = {"duration": 3, "noise": {"w": 0.3, "u": 0.2}}
    late, prompt = (Study(late_lag(time)).simulate(scenario) for time in (0.7, 0))
    assert np.ptp(prompt["x"]) > 0.05
    assert late["x"][7:] == approx(prompt["x"][:-7], abs=1e-8)


def test_another_plant_is_read_by_the_study_s_late_sensors():
    outputs = {"y": "delay(x, lag)", "z": {"value": "x", "delay": "old", "every": "period"}}
    tables = late_lag(1, outputs=outputs, parameters={"lag": 0.2, "old": 0.3, "period": 0.1})
    result = Study(tables).simulate(STEP | {"plant": late_lag(0.45)})
    assert result["y.measured"] == approx(step(result["t"] - 0.65), abs=1e-7)
    assert result["z.measured"] == approx(step(result["t"] - 0.75), abs=1e-7)


def test_names_that_only_look_like_dead_times():
    parameters = {"delay_time": 0.5, "delay1": 2, "no_delay": 0.5}
    equations = {"x": "no_delay * delay1 * delay (u, delay_time) - x"}
    tables = late_lag(0, parameters=parameters, equations=equations, description="delay(u, ")
    result = Study(tables).simulate(STEP)
    assert result["x"] == approx(step(result["t"] - 0.5), abs=1e-8)


@pytest.mark.parametrize("rate", ["delay(u, 1)[2] - x", "delay(u, 1)1", "-x # delay(u, 1)"])
def test_a_slip_beside_a_dead_time_is_refused(rate):
    with pytest.raises(InputError, match=r"equations.x: (expected|'#')"):
        Plant(late_lag(0, equations={"x": rate}))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"equations": {"x": "delay(u, k - 1) - x"}}, "a dead time that is 0"),
        ({"outputs": {"y": {"value": "x", "delay": "k - 1"}}}, "a dead time that is 0"),
        ({"equations": {"x": "delay(u, 2 - k) - x"}}, "positive, not 0"),
        ({"definitions": {"total": "sum(i * x, i=1:twice)"}}, "an index"),
        ({"inputs": {"u": {"rate": "twice"}}}, "inputs.u.rate"),
        ({"outputs": {"y": {"value": "x", "every": "k"}}}, "outputs.y.every"),
    ],
)
def test_a_change_that_the_run_would_ignore_is_refused(more, message):
    study = Study(late_lag(0, parameters={"k": 1, "twice": "2 * k"}) | more)
    with pytest.raises(InputError, match=message):
        study.simulate({"parameters": {"k": 2}})
    with pytest.raises(InputError, match="a fault cannot change"):
        study.simulate({"faults": [{"parameter": "k", "value": 2}]})


def test_a_table_of_parameters_must_rise():
    tables = late_lag(0, parameters={"at": [0, 2, 1]}, equations={"x": "interp(u, at, at) - x"})
    with pytest.raises(InputError, match="must rise"):
        Plant(tables)


@pytest.mark.parametrize(
    ("zero", "function"),
    [
        ("1e3 * (10^(z - 7) - 10^(-z - 7))", lambda z: 1e3 * (10 ** (z - 7) - 10 ** (-z - 7))),
        ("tanh(50 * z) + 1e-3 * z", lambda z: np.tanh(50 * z) + 1e-3 * z),
        (
            "tanh(30 * z) / 0.9 + atan(z) / 1e4",
            lambda z: np.tanh(30 * z) / 0.9 + np.arctan(z) / 1e4,
        ),
    ],
)
def test_a_steep_algebraic_equation_follows_a_jumping_input(zero, function):
    algebraic = {"z": {"guess": 0, "scale": 1, "zero": f"{zero} - u"}}
    study = Study(late_lag(0, algebraic=algebraic, equations={"x": "z - x"}))
    jumps = [(0.25, 1.05), (0.75, -1.02), (1.25, 0.0)]
    faults = [{"at": at, "until": at + 0.5, "actuator": "u", "stuck": u} for at, u in jumps]
    result = study.simulate({"duration": 1.7, "faults": faults})
    roots = [brentq(lambda z, u=u: function(z) - u, -99, 99, xtol=1e-14) for _, u in jumps]
    changes = zip(jumps, np.diff([0, *roots]), strict=True)
    expected = sum(size * step(result["t"] - at) for (at, _), size in changes)
    assert result["x"] == approx(expected, rel=1e-6, abs=1e-6)


def test_process_noise_cannot_go_on_an_algebraic_variable():
    study = Study(late_lag(1, algebraic={"z": {"zero": "z - x"}}))
    with pytest.raises(InputError, match="process noise goes on a state"):
        study.simulate({"noise": {"z": {"process": 0.1}}})
    with pytest.raises(InputError, match=r"choose from x, z$"):
        study.simulate({"start": {"level": 1}})


def test_a_monitor_follows_a_slow_valve_and_a_dead_time_over_uneven_steps():
    study = Study(late_lag(0.4, inputs={"u": {"min": -5, "max": 5, "rate": 2}}))
    monitor = Monitor(study)
    monitor.step(0, {"x": 0, "u": 1})
    for t in (0.1, 0.2, 1.3, 1.37, 3):
        now = monitor.step(t, {"x": None, "u": 1})
        # The valve's ramp from 0 to 0.5 is the difference of two endless ones.
        first, second = (max(t - start, 0) - step(t - start) for start in (0.4, 0.9))
        assert now["estimator.x"] == approx(2 * (first - second), abs=5e-3)
