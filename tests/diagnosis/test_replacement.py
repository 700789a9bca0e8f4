"""A sensor that is known to have failed is replaced by an estimate."""

import numpy as np
import pytest

from ftcopt import Study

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
    },
    "observers": {"mon": {"kind": "residuals"}},
}
REACTOR = {
    "sample_time": 0.05,
    "states": {"c": {"guess": 0.1, "max": 0.35}, "T": {"guess": 380, "min": 355, "max": 395}},
    "inputs": {"q": {"nominal": 0.95, "min": 0.1, "max": 1.6}},
    "definitions": {"r": "9 * exp(9000 * (1 / 380 - 1 / T)) * c"},
    "equations": {"c": "1 - c - r", "T": "130 * r - (1 + q) * (T - 320)"},
    "diagnosis": {"noise": {"c": 0.001, "T": 0.05}},
    "controllers": {"main": {"kind": "pid", "variable": "T"}},
    "observers": {"mon": {"kind": "residuals"}},
}


@pytest.fixture(scope="module")
def tanks():
    return Study(TANKS)


def failing(study, duration, sensor, at=20, **fault):
    faults = [{"at": at, "sensor": sensor, **fault}]
    noise = study.tables["diagnosis"]["noise"]
    return study.simulate({"duration": duration, "noise": noise, "faults": faults})


def times(result, kind):
    return [event["time"] for event in result.events(kind)]


def test_a_biased_level_sensor_overflows_the_tank_only_if_it_is_trusted(tanks):
    result = failing(tanks, 80, "a", bias=-2.1)
    assert times(result, "replaced") == times(result, "isolated")[:1] == [20.5]
    assert result["a"][-40:] == pytest.approx(3, abs=0.02)
    assert result["a.estimate"] == pytest.approx(result["a"], abs=0.02)
    trusting = tanks.with_overrides({"diagnosis.replace_sensors": False})
    assert failing(trusting, 80, "a", bias=-2.1)["a"][-1] == pytest.approx(5.1, abs=0.02)


def test_a_repaired_sensor_is_restored_but_a_frozen_one_is_not(tanks):
    repaired = failing(tanks, 200, "a", bias=-1, until=40)
    [back] = times(repaired, "restored")
    assert back > 40 and repaired["a.replaced"][-1] == 0
    frozen = failing(tanks, 200, "a", stuck=2.99)
    assert times(frozen, "replaced") and not times(frozen, "restored")
    assert frozen["a"][-1] == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize(
    "controllers",
    [
        {"law": {"kind": "expression", "command": {"p1": "0.5 + (3 - a)"}}},
        {"law": {"kind": "lqr", "observer": "plain"}},
    ],
)
def test_no_law_rests_on_a_drifting_sensor_not_even_through_an_observer(controllers):
    observers = {**TANKS["observers"], "plain": {"kind": "kalman"}}
    study = Study(TANKS | {"controllers": controllers, "observers": observers})
    assert failing(study, 150, "a", bias="-0.02 * age")["a"][-1] == pytest.approx(3, abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("fault", [{"bias": -10}, {"bias": "-2 * age"}])
def test_a_reactor_is_held_by_its_concentration(fault):
    result = failing(Study(REACTOR), 20, "T", at=5, **fault)
    assert result.summary["verdict"] == "safe"
    assert result["T"][-100:] == pytest.approx(380, abs=0.5)


def test_an_announced_failure_under_load_moves_no_valve(lag):
    pid = {"kind": "pid", "gain": 2, "integral_time": 1}
    fault = {"at": 20, "until": 30, "sensor": "x", "stuck": 0, "announced": True}
    scenario = {"duration": 35, "signals": {"w": 0.5}, "faults": [fault]}
    result = Study(lag | {"controllers": {"c": pid}}).simulate(scenario)
    assert (times(result, "replaced"), times(result, "restored")) == ([20], [30])
    # x = 1 needs u = 1 - w.
    assert result["u"][190:] == pytest.approx(0.5, abs=1e-3)


def test_a_level_that_no_other_sensor_sees_gets_a_warning(lag):
    pid = {"kind": "pid", "gain": 1, "integral_time": False}
    tables = lag | {"equations": {"x": "u - 1"}, "operating_point": {"wanted": {"x": 1}}}
    fault = {"at": 1, "sensor": "x", "stuck": 1, "announced": True}
    result = Study(tables | {"controllers": {"c": pid}}).simulate(
        {"duration": 3, "faults": [fault]}
    )
    assert not result.events("replaced")
    assert any("cannot give an estimate" in text for text in result.summary["warnings"])


@pytest.mark.long
def test_one_filter_serves_many_sensors():
    noise = {f"x{i}": 0.01 for i in range(5)}
    chain = {
        "sample_time": 0.1,
        "states": {name: {"guess": 1, "scale": 1} for name in noise},
        "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
        "equations": {"x0": "u - x0"} | {f"x{i}": f"x{i - 1} - x{i}" for i in range(1, 5)},
        "diagnosis": {"noise": noise},
        "controllers": {"c": {"kind": "pid", "variable": "x1"}},
        "observers": {"mon": {"kind": "residuals"}},
    }
    result = failing(Study(chain), 30, "x1", at=8, bias=1)
    assert np.abs(result["x1"][-50:] - 1).max() < 0.03


def test_a_proof_does_not_cover_a_wrong_verdict(lag):
    law = {"kind": "expression", "command": "2 - x", "continuous": True}
    tables = lag | {"controllers": {"c": law}, "sets": {"s": {"kind": "invariant"}}}
    study = Study(tables | {"observers": {"mon": {"kind": "residuals"}}})
    condition = "no observer lays a fault on x"
    assert condition in study.design_part("s").conditions
    trusting = study.with_overrides({"diagnosis.replace_sensors": False})
    assert condition not in trusting.design_part("s").conditions
