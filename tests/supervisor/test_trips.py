import math

import pytest

import ftcopt

# With the surge, the level is 1 + 0.1 (t - 2) until the drain opens.
TANK = {
    "sample_time": 0.1,
    "states": {"h": {"guess": 1, "max": 3}},
    "inputs": {"drain": {"nominal": 0, "min": 0, "max": 1}},
    "faults": {"surge": {"max": 1}},
    "equations": {"h": "surge - drain * h + 1e-9 * (1 - h)"},
    "outputs": {"level": "h"},
    "controllers": {"open": {"kind": "expression", "command": "1"}},
}
SURGE = {"duration": 30, "faults": [{"at": 2, "fault": "surge", "value": 0.1}]}


def tank(delay=0, **trip):
    trips = [{"variable": "level", "backup": "open", **trip}]
    return ftcopt.Study(TANK, supervisor={"kind": "trips", "trips": trips, "delay": delay})


@pytest.mark.parametrize(
    ("trip", "time"),
    [
        ({"above": 1.995}, 12.0),
        ({"above": 1.995, "delay": 0.25}, 12.3),
        ({"variable": "2 - level", "below": 0.005}, 12.0),
        ({"above": 1.995, "ahead": 1.5}, 10.5),
        ({"above": 1.995, "provided": "t - 14.95"}, 15.0),
    ],
)
def test_it_trips_when_the_closed_form_says_and_stays_tripped(trip, time):
    result = tank(**trip).simulate(SURGE)
    (event,) = result.events("switch")
    assert event["time"] == pytest.approx(time) and event["to"] == "open"
    assert result["h"].max() == pytest.approx(1 + 0.1 * (time - 2), abs=1e-6)
    assert result["h"][-1] == pytest.approx(0.1, abs=1e-4)


def test_a_trip_without_a_backup_only_tells():
    study = tank(above=1.995, backup=[]).with_overrides({"controllers.open.active": False})
    result = study.simulate(SURGE)
    assert [e["kind"] for e in result.events()] == ["fault", "decision"]
    assert result.verdict == "violated"


@pytest.mark.parametrize("variable", ["level", "h"])
@pytest.mark.parametrize("fail_safe", [True, False])
def test_a_missing_reading_trips_it_unless_it_is_told_not_to(fail_safe, variable):
    monitor = ftcopt.Monitor(tank(variable=variable, above=2, ahead=1, fail_safe=fail_safe))
    for i, level in enumerate([1.9, 1.9, math.nan, 1.9]):
        monitor.step(0.1 * i, {"level": level, "drain": 0})
    assert [e["time"] for e in monitor.events if e["kind"] == "switch"] == [0.2] * fail_safe


@pytest.mark.parametrize(
    ("trip", "message"),
    [
        ({}, "exactly one of above and below"),
        ({"above": 2, "variable": "levl"}, r"trips\[0\].variable.*level"),
        ({"above": 2, "backup": "opn"}, r"trips\[0\].backup.*open"),
    ],
)
def test_a_faulty_trip_is_refused(trip, message):
    with pytest.raises(ftcopt.InputError, match=message):
        tank(**trip).check()
