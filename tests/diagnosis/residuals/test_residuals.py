from statistics import NormalDist

import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.errors import InputError

DETECTOR = {"controllers": {"main": {"kind": "lqr"}}, "observers": {"r": {"kind": "residuals"}}}
NOISE = {"y1": 0.025, "y2": 0.025}


@pytest.fixture(scope="module")
def tanks():
    return Study({"plant": "four-tanks", **DETECTOR})


@pytest.mark.parametrize(
    ("place", "name", "size"),
    [
        ("actuator", "v1", {"gain": 0.7}),
        ("actuator", "v1", {"gain": 0}),
        ("actuator", "v2", {"stuck": 2}),
        ("fault", "leak", {"value": 0.0142}),
        ("fault", "leak", {"value": "0.014 * (1 + sin(age / 10))"}),
        ("sensor", "y1", {"bias": 0.5}),
        ("sensor", "y2", {"stuck": 6}),
    ],
)
def test_it_names_the_cause_and_its_onset(tanks, place, name, size):
    table = {"duration": 300, "noise": NOISE, "faults": [{"at": 100.3, place: name, **size}]}
    for seed in range(3):
        result = tanks.simulate(table | {"seed": seed})
        assert 100.3 < result.events("alarm")[0]["time"] < 112
        verdicts = result.events("isolated")
        assert all(name in event.get("candidates", [event.get(place)]) for event in verdicts)
        assert verdicts[-1][place] == name
        assert verdicts[-1]["onset"] == approx(100.3, abs=5)


def test_a_second_fault_is_found_after_the_first(tanks):
    faults = [{"at": 100, "actuator": "v2", "bias": 1}, {"at": 400, "sensor": "y1", "bias": 0.5}]
    result = tanks.simulate({"duration": 500, "noise": NOISE, "faults": faults})
    found = result.summary["results"]["r"]
    assert (found["alarms"], found["diagnosis"], found["time_to_detect"]) == (2, "sensor y1", 0)
    assert found["estimates"] == approx({"v2.bias": 1, "y1.bias": 0.5}, rel=0.1)


def test_an_announced_fault_raises_no_alarm(tanks):
    fault = {"at": 50, "actuator": "v1", "gain": 0.5, "announced": True}
    assert not tanks.simulate({"duration": 300, "noise": NOISE, "faults": [fault]}).events("alarm")


def test_declared_disturbances_pass_and_suspects_that_look_alike_are_listed(tank):
    study = Study(tank | DETECTOR)
    table = {
        "duration": 600,
        "noise": {"level": 0.05},
        "signals": {"inflow": "2 * sign(sin(t / 90))"},
    }
    assert not study.simulate(table).events()
    result = study.simulate(table | {"faults": [{"at": 100, "actuator": "pump", "gain": 0.7}]})
    assert set(result.events("isolated")[-1]["candidates"]) == {"pump", "leak"}


def test_the_false_alarm_rate_is_kept(lag):
    tables = lag | {"disturbances": {"w": {}}, "observers": {"r": {"kind": "kalman"}}}
    study = Study(tables | {"diagnosis": {"false_alarm_rate": 0.1}})
    level = study.simulate({"duration": 3000, "noise": {"x": 0.1}})["r.level"]
    # Single samples get a quarter of the 1 % allowed. With an exact model they also spread less
    # than the filter expects, by this factor, and the longer means hardly ever count.
    gain, normal = study.design().data["observers"]["r"]["gain"][0][0], NormalDist()
    narrower = np.sqrt((1 - gain) * 2 / (2 - gain))
    expected = 2 * normal.cdf(normal.inv_cdf(0.01 / 8) / narrower)
    assert np.mean(level > 1) == approx(expected, rel=0.5)


def test_the_supervisor_acts_on_a_failure_that_nobody_announces(outcome):
    result = outcome("cstr-switching", "unannounced")
    (fault,), (verdict,), (switch,) = map(result.events, ("fault", "isolated", "switch"))
    assert not fault["announced"]
    assert (verdict["actuator"], switch["to"]) == ("Q", "feed-temperature")
    assert verdict["onset"] == approx(fault["time"], abs=0.02)
    assert fault["time"] < verdict["time"] <= switch["time"] < fault["time"] + 0.2
    assert result.recovered


def test_bad_suspects_are_named(tanks):
    for names, message in ((["v3"], "unknown"), (["v1.gain"], "cannot be one"), ([], "is empty")):
        with pytest.raises(InputError, match=f"observers.r.suspects: .*{message}"):
            tanks.with_overrides({"observers.r.suspects": names}).check()
