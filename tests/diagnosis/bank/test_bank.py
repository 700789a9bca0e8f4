import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.errors import InputError

NOISE = {"y1": 0.025, "y2": 0.025}


@pytest.fixture(scope="module")
def tanks():
    bank = {"kind": "bank", "suspects": ["leak", "v1"]}
    tables = {"plant": "four-tanks", "controllers": {"main": {"kind": "lqr"}}}
    return Study(tables | {"observers": {"b": bank}})


@pytest.mark.parametrize(
    ("fault", "diagnosis", "estimate"),
    [
        ({"fault": "leak", "value": 0.0142}, "fault leak", {"leak": 0.0142}),
        ({"actuator": "v1", "gain": 0.7}, "actuator v1", {"v1.gain": 0.7}),
    ],
)
def test_it_tells_a_leak_from_a_weak_pump(tanks, fault, diagnosis, estimate):
    for seed in range(3):
        table = {"duration": 600, "noise": NOISE, "seed": seed, "faults": [{"at": 100, **fault}]}
        result = tanks.simulate(table)
        found = result.summary["results"]["b"]
        assert (found["diagnosis"], len(result.events("isolated"))) == (diagnosis, 1)
        assert found["estimates"] == approx(estimate, rel=0.03)
        assert result["b.h4"][-1] == approx(result["h4"][-1], abs=0.05)


@pytest.mark.parametrize(
    ("settings", "named"), [({}, None), ({"isolation": "sign"}, None), ({"suspects": "u"}, "u")]
)
def test_a_sensor_that_explains_the_readings_as_well_is_a_candidate(settings, named):
    study = Study(
        {
            "sample_time": 0.1,
            "states": {"h": {"guess": 1, "min": 0, "max": 2}},
            "inputs": {"u": {"nominal": 1, "min": 0, "max": 2}},
            "equations": {"h": "(u - sqrt(h)) / 2"},
            "observers": {"b": {"kind": "bank"} | settings},
        }
    )
    fault = {"at": 10, "sensor": "h", "bias": -0.2}
    result = study.simulate({"duration": 60, "noise": {"h": 0.01}, "faults": [fault]})
    (event,) = result.events("isolated")
    assert (event["candidates"], event.get("actuator")) == (["u", "h"], named)


def test_a_sensor_is_named_with_no_setting():
    study = Study({"plant": "four-tanks", "observers": {"b": {"kind": "bank"}}})
    fault = {"at": 50, "sensor": "y2", "bias": 0.5}
    found = study.simulate({"duration": 600, "faults": [fault]}).summary["results"]["b"]
    assert (found["diagnosis"], found["estimates"]) == (
        "sensor y2",
        approx({"y2.bias": 0.5}, rel=0.03),
    )


def test_a_repair_ends_the_estimate(tanks):
    fault = {"at": 50, "until": 300, "fault": "leak", "value": 0.0142}
    result = tanks.simulate({"duration": 800, "noise": NOISE, "faults": [fault]})
    assert result["b.leak"][290] == approx(0.0142, rel=0.1)
    assert result.events("alarm-over")
    assert result["b.leak"][-1] == 0


def test_a_cause_that_is_no_suspect_is_detected_but_not_isolated(tanks):
    result = tanks.simulate({"duration": 600, "faults": [{"at": 50, "sensor": "y2", "bias": 0.5}]})
    assert result.summary["results"]["b"]["diagnosis"] == "detected, not isolated"


def test_suspects_that_look_alike_are_both_named_and_neither_is_estimated(tank):
    study = Study(tank | {"observers": {"b": {"kind": "bank"}}})
    result = study.simulate(
        {"duration": 1500, "faults": [{"at": 50, "fault": "leak", "value": 0.05}]}
    )
    assert result.events("isolated")[-1]["candidates"] == ["leak", "pump", "level"]
    assert result.summary["results"]["b"]["estimates"] == {}
    assert study.check()["observers.b"][0].rows[0][-1] == "not at rest"


@pytest.mark.parametrize(
    ("suspects", "message"),
    [
        (["k9"], "unknown"),
        ({"a1": [2, 1]}, r"suspects.a1: min \(2\) is above max"),
        ({"a1": [1, 1, 2]}, "no width"),
        ({"a1": {"bounds": [1, 2, 3], "min": 0}}, "either bounds"),
        (["v1", "v1.gain"], "twice"),
        ([], "needs 1 to"),
    ],
)
def test_bad_suspects_are_named(suspects, message):
    tables = {"plant": "four-tanks", "observers": {"b": {"kind": "bank", "suspects": suspects}}}
    with pytest.raises(InputError, match=message):
        Study(tables).check()
