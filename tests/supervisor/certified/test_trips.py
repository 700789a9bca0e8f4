import pytest

import ftcopt

# The surge can take the level to 1.9 and no further. A stuck feed takes it to 3 - 2 exp(-t).
TANK = {
    "sample_time": 0.05,
    "states": {"h": {"guess": 1, "max": 2.5}},
    "inputs": {
        "feed": {"nominal": 1, "min": 0, "max": 3},
        "drain": {"nominal": 0, "min": 0, "max": 2},
    },
    "faults": {"surge": {"max": 0.9}},
    "equations": {"h": "feed + surge - h - drain"},
    "assumptions": {"noise": {"h": 0.01}},
    "observers": {"bounds": {"kind": "bounds", "restart": False}},
    "controllers": {
        "cut": {"kind": "expression", "command": {"feed": "0"}, "active": False},
        "open": {"kind": "expression", "command": {"drain": "2"}},
    },
}


def switches(trips, **fault):
    study = ftcopt.Study(TANK, supervisor={"kind": "certified", "trips": trips})
    study = study.with_overrides({} if trips else {"controllers.open": False})
    assert study.design().data["supervisor"]["supervisor"]["evidence"] == "proved"
    result = study.simulate({"duration": 4, "faults": [{"at": 1, **fault}]})
    return result.verdict, [(event["to"], event["time"]) for event in result.events("switch")]


def test_trips_act_only_once_an_assumption_is_broken():
    trips = [{"variable": "h", "above": 1.5, "backup": "open"}]
    assert switches(trips, fault="surge", value=0.9) == ("safe", [])
    # It passes 1.5 after ln(4 / 3) = 0.288.
    assert switches(trips, actuator="feed", stuck=3) == ("safe", [("open", pytest.approx(1.3))])


def test_without_trips_a_broken_assumption_starts_the_backup():
    assert switches(None, sensor="h", bias=0.3) == ("safe", [("cut", pytest.approx(1))])
    assert switches([], sensor="h", bias=0.3) == ("safe", [])
