"""What the supervisor does when no fallback can recover the set point, or none seems to."""

import pytest

import ftcopt
from ftcopt.simulation import Observer

NOISE = {"a": 0.005, "b": 0.005}
TANKS = {
    "sample_time": 0.5,
    "states": {"a": {"guess": 3, "min": 0, "max": 5}, "b": {"guess": 2, "min": 0, "max": 5}},
    "inputs": {
        "p1": {"nominal": 0.5, "min": 0, "max": 2.5},
        "p2": {"nominal": 0.914214, "min": 0, "max": 2.5},
    },
    "definitions": {"q": "0.5 * sign(a - b) * sqrt(abs(a - b))"},
    "equations": {"a": "(p1 - q) / 5", "b": "(p2 + q - sqrt(max(b, 0))) / 5"},
    "diagnosis": {"noise": NOISE},
    "controllers": {
        "left": {"kind": "pid", "inputs": ["p1"], "variable": "a"},
        "right": {"kind": "pid", "inputs": ["p2"], "variable": "b"},
        "spare": {"kind": "nmpc", "backend": "realtime", "active": False},
    },
    "supervisor": {"kind": "switching", "configurations": ["left", "spare"]},
}


def stuck(study, actuator, value, noise, duration):
    fault = {"at": duration / 15, "actuator": actuator, "stuck": value, "announced": True}
    return study.simulate({"duration": duration, "noise": noise, "faults": [fault]})


@pytest.mark.long
def test_an_mpc_that_keeps_the_limits_but_not_the_set_point_is_taken():
    result = stuck(ftcopt.Study(TANKS), "p1", 0.95, NOISE, 300)
    [event] = result.events("switch")
    assert (event["to"], event["guaranteed"], result.verdict) == ("spare", False, "safe")
    # With p2 shut, b = 0.95² and a = b + 1.9².
    assert result["a"][-1] == pytest.approx(4.5125, abs=0.03)


@pytest.fixture(scope="module")
def heater():
    """x rests at heat + cool, and the cooler can take away only 2."""
    return ftcopt.Study(
        {
            "sample_time": 0.1,
            "states": {"x": {"guess": 0, "min": -4, "max": 4, "scale": 1}},
            "inputs": {"heat": {"min": -8, "max": 8}, "cool": {"min": -2, "max": 2}},
            "equations": {"x": "heat + cool - x"},
            "controllers": {u: {"kind": "pid", "inputs": [u]} for u in ("heat", "cool")},
            "supervisor": {"kind": "switching", "regions": {"heat": False, "cool": False}},
        }
    )


@pytest.mark.parametrize(
    ("heat", "taken", "final"), [(3.5, False, 3.5), (5, True, 3), (7, False, 7)]
)
def test_a_law_is_the_last_resort_only_if_it_saves_a_limit(heater, heat, taken, final):
    result = stuck(heater, "heat", heat, {"x": 0.01}, 15)
    assert (bool(result.events("switch")), bool(result.events("no-fallback"))) == (taken, not taken)
    assert result["x"][-1] == pytest.approx(final, abs=0.01)


@pytest.mark.long
def test_a_refusal_from_a_rough_first_estimate_is_reconsidered():
    study = ftcopt.load_study("wood-berry", {"supervisor.delay": 0})
    result = study.simulate("stuck-steam")
    [refusal], [switch] = result.events("no-fallback"), result.events("switch")
    assert 0 < switch["time"] - refusal["time"] <= 1
    assert result.verdict == "safe" and result.recovered


class Hasty(Observer):
    """At t = 1 it names the heater, and takes its output for 7 until it knows better at 1.3."""

    def connect(self, context, loop):
        loop.write(f"{context.name}.heat.gain", loop.time < 1)
        loop.write(f"{context.name}.heat.bias", (loop.time >= 1) * (7 - 6 * (loop.time > 1.29)))
        named = loop.setting(0)
        details = {"observer": context.name, "actuator": "heat"}
        loop.transition((loop.time >= 1) * (1 - named), [(named, 1)], "isolated", "", **details)


def test_a_better_estimate_ends_a_refusal(heater):
    study = heater.with_overrides({"observers.eye": Hasty()})
    result = study.simulate({"duration": 15, "faults": [{"at": 1, "actuator": "heat", "stuck": 1}]})
    [refusal], [switch] = result.events("no-fallback"), result.events("switch")
    assert refusal["time"] == 1 and 1.29 < switch["time"] < 1.5 and result.recovered


def test_a_loop_that_the_default_switches_off_is_named():
    loops = {name: TANKS["controllers"][name] for name in ("left", "right")}
    supervisor = {"kind": "switching", "regions": {"left": False, "right": False}}
    study = ftcopt.Study(TANKS | {"controllers": loops, "supervisor": supervisor})
    [warning] = study.design().data["warnings"]
    assert "right is off from the start" in warning["text"]
