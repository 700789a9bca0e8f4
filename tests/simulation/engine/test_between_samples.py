"""No crossing between samples is missed, whatever the sample time."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ftcopt import Study

SAMPLE_TIMES = pytest.mark.parametrize("sample_time", [0.07, 20])
# A second, very fast state sends the same plant through CVODES.
STIFF = pytest.mark.parametrize("stiff", [False, True], ids=["fast", "stiff"])


def study(sample_time, states, equations, stiff=False, **tables):
    if stiff:
        states = states | {"quick": {"guess": 0, "scale": 1}}
        equations = equations | {"quick": f"1e6 * ({next(iter(states))} - quick)"}
    return Study(dict(sample_time=sample_time, states=states, equations=equations, **tables))


def peak(result, name):
    return result.summary["peaks"][name]["max"]


PULSES = {
    "400 * exp(-((t - 5.6) / 0.02)^2)": lambda t: 400 * np.exp(-(((t - 5.6) / 0.02) ** 2)),
    "max(0, 100 - abs(t - 5.55) * 500)": lambda t: max(0, 100 - abs(t - 5.55) * 500),
    "2000 * (t >= 5.61) * (t < 5.62)": lambda t: 2000.0 * (5.61 <= t < 5.62),
    "where(abs(t - 5.64) < 0.005, 2000, 0)": lambda t: 2000.0 * (abs(t - 5.64) < 0.005),
    "500 * (tanh(900 * (t - 5.62)) - tanh(900 * (t - 5.64)))": (
        lambda t: 500 * (np.tanh(900 * (t - 5.62)) - np.tanh(900 * (t - 5.64)))
    ),
    "2000 / (1 + ((t - 5.65) / 0.003)^8)": lambda t: 2000 / (1 + ((t - 5.65) / 0.003) ** 8),
    "max(0, 1e8 * (t - 5.61) * (5.62 - t))": lambda t: max(0, 1e8 * (t - 5.61) * (5.62 - t)),
}


@pytest.fixture(scope="module", params=PULSES)
def pulse(request):
    """A signal, and the peak that it gives P' = (5 - P) / 10 + signal, from very short steps."""

    def rate(t, P):
        return (5 - P) / 10 + PULSES[request.param](t)

    path = solve_ivp(rate, (5.3, 5.8), [5.0], max_step=5e-4, rtol=1e-9, atol=1e-9)
    return request.param, path.y.max()


@STIFF
@SAMPLE_TIMES
def test_a_pulse_in_a_signal(pulse, sample_time, stiff):
    plant = ({"P": {"guess": 5, "min": 0, "max": 10}}, {"P": "(5 - P) / 10 + slug"}, stiff)
    tested = study(sample_time, *plant, disturbances={"slug": {"max": 400}})
    # A start off the steady state keeps the fast state busy.
    result = tested.simulate({"duration": 8, "signals": {"slug": pulse[0]}, "start": {"P": 5.0001}})
    assert result.verdict == "violated"
    assert peak(result, "P") == approx(pulse[1], rel=1e-4)


@STIFF
@pytest.mark.parametrize("box", ["(t > {0} - 1e-3) * (t < {0} + 1e-3)", "(abs(t - {0}) < 1e-3)"])
def test_a_pulse_across_a_point_at_which_the_sample_is_divided(box, stiff):
    plant = ({"x": {"max": 0.5}}, {"x": "w - 1e-9 * x"}, stiff)
    tested = study(1, *plant, disturbances={"w": {"max": 1}})
    middles = [1 + 5 / 8, 2 + 13 / 32, 3 + 7 / 16, 4 + 33 / 64, 5.5, 7]
    signal = " + ".join(f"500 * {box.format(middle)}" for middle in middles)
    result = tested.simulate({"duration": 8, "signals": {"w": signal}})
    assert result["x"] == approx([0, 0, 1, 2, 3, 4, 5, 5.5, 6], abs=1e-5)


@SAMPLE_TIMES
def test_a_pulse_in_a_fault_that_begins_at_zero(sample_time):
    tested = study(
        sample_time, {"x": {"max": 0.5}}, {"x": "f - 1e-9 * x"}, faults={"f": {"max": 1}}
    )
    fault = {"at": 2, "fault": "f", "value": "1e8 * age * exp(-1e4 * age)"}
    assert peak(tested.simulate({"duration": 4, "faults": [fault]}), "x") == approx(1, rel=1e-5)


def test_a_wave_that_every_sample_meets_at_zero():
    sample_time = 1
    tested = study(
        sample_time, {"x": {"max": 1}}, {"x": "w - 1e-9 * x"}, disturbances={"w": {"max": 1}}
    )
    # With 90 periods in a sample, each point of a Dormand-Prince step lies on a zero too.
    omega = 2 * np.pi * 90 / sample_time
    scenario = {"duration": sample_time, "signals": {"w": f"{omega} * sin({omega} * t)"}}
    assert peak(tested.simulate(scenario), "x") == approx(2, rel=1e-4)


@STIFF
@SAMPLE_TIMES
@pytest.mark.parametrize(
    "shape",
    [
        "1 / (1 + ((speed - 1900) / 5)^2)",
        "exp(-((speed - 1900) / 5)^2 * log(2))",
        "max(0, 1 - abs(speed - 1900) / 10)",
    ],
)
def test_a_narrow_resonance(shape, sample_time, stiff):
    tested = study(
        sample_time,
        {"speed": {"guess": 3000, "min": 0, "max": 3600}},
        {"speed": "(drive - speed) / 20"},
        stiff,
        inputs={"drive": {"nominal": 3000, "min": 0, "max": 3500}},
        constraints={"vibration": {"value": f"1 + 19 * {shape}", "max": 10.5}},
    )
    stuck = {"at": 10, "actuator": "drive", "stuck": 600}
    result = tested.simulate({"duration": 30, "faults": [stuck]})
    # Each shape is at half its height 5 above 1900, and speed = 600 + 2400 exp(-(t - 10) / 20).
    assert result.violations[0]["time"] == approx(10 + 20 * np.log(2400 / 1305), abs=1e-5)
    assert peak(result, "vibration") == approx(20, abs=1e-3)
    assert result.summary["peaks"]["vibration"]["min"] >= 1 - 1e-3


@SAMPLE_TIMES
def test_a_narrow_band_of_one_state_that_drives_another(sample_time):
    states = {"x": {"max": 1}, "front": {"scale": 1}}
    equations = {
        "x": "1000 * exp(-((front - 3.3) / 0.001)^2) - 1e-9 * x",
        "front": "u - 1e-9 * front",
    }
    tested = study(sample_time, states, equations, inputs={"u": {}})
    result = tested.simulate({"duration": 5, "signals": {"u": 1}})
    assert peak(result, "x") == approx(np.sqrt(np.pi), rel=1e-5)


@pytest.mark.parametrize("sample_time", [0.001, 0.01, 0.1, 0.5])
def test_growth_from_a_trace(sample_time):
    equations = {"radical": "1e-18 + 200 * (oxygen - 0.5) * radical"}
    tested = study(sample_time, {"radical": {"max": 1}}, equations, faults={"oxygen": {"max": 1}})
    ingress = {"until": 0.5, "fault": "oxygen", "value": 1}
    result = tested.simulate({"duration": 1, "faults": [ingress]})
    assert peak(result, "radical") == approx(1e-20 * (2 * np.exp(50) - 1), rel=1e-3)


@pytest.mark.parametrize("sample_time", [0.05, 1])
def test_growth_of_two_traces_that_feed_each_other(sample_time):
    equations = {"a": "200 * f * b - 50 * a", "b": "50 * a - 50 * b"}
    states = {"a": {"max": 1}, "b": {"max": 1}}
    tested = study(sample_time, states, equations, faults={"f": {"max": 1}})
    fault = {"until": 1, "fault": "f", "value": 1}
    result = tested.simulate({"duration": 2, "start": {"a": 1e-20}, "faults": [fault]})
    assert result["a"][result["t"] == 1] == approx(
        1e-20 * expm([[-50, 200], [50, -50]])[0, 0], rel=1e-3
    )


@pytest.mark.parametrize("sample_time", [0.05, 1])
def test_a_state_that_is_washed_out_and_grows_back(sample_time):
    tested = study(
        sample_time, {"x": {"max": 2}}, {"x": "(f - 60) * x"}, faults={"f": {"max": 121}}
    )
    fault = {"at": 1, "until": 2, "fault": "f", "value": 121}
    result = tested.simulate({"duration": 3, "start": {"x": 1}, "faults": [fault]})
    assert peak(result, "x") == approx(np.e, rel=1e-3)


def test_a_term_too_wild_to_follow_gets_a_warning():
    tested = study(1, {"x": {"max": 1}}, {"x": "w - x"}, disturbances={"w": {"max": 1}})
    result = tested.simulate({"duration": 3, "signals": {"w": "1e-20 * sin(1e7 * t)"}})
    assert "may be missed" in result.summary["warnings"][0]


def test_a_smooth_plant_far_from_its_limits_stays_on_the_fast_path(tank, monkeypatch):
    from ftcopt.simulation.engine.engine import Engine

    monkeypatch.setattr(Engine, "_advance_in_pieces", None)
    scenario = {"duration": 500, "signals": {"inflow": "sin(t / 20)"}, "noise": {"level": 0.1}}
    scenario["faults"] = [{"at": 100, "fault": "leak", "value": "min(0.001 * age, 0.05)"}]
    assert Study(tank, controllers={"c": {"kind": "pid"}}).simulate(scenario).verdict == "safe"
