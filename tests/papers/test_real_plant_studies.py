"""The four plants of real size and kind, against published figures and SciPy's Radau method."""

import pytest

import ftcopt

ALONE = {"controllers": False, "observers": False, "supervisor": False}


def alone(name):
    return ftcopt.load_study(name, ALONE)


def test_column_a():
    study = alone("column-a")
    point = study.plant.operating_point.values
    assert (point["x[41]"], point["x[1]"]) == pytest.approx((0.99, 0.01), abs=1e-6)
    assert study.plant.scales.slowest == pytest.approx(193.969, abs=1e-3)
    result, at = study.simulate({"duration": 500, "signals": {"dz": 0.05}}), [20, 200, 1000]
    assert result["xD"][at] == pytest.approx([0.990530, 0.996146, 0.996331], abs=1e-6)
    assert result["xB"][at] == pytest.approx([0.011373, 0.080184, 0.103669], abs=1e-6)


def test_wood_berry_under_luybens_tuning():
    changes = {"controllers.by-feed": False, "observers": False, "supervisor": False}
    study = ftcopt.load_study("wood-berry", changes)
    result = study.simulate({"duration": 200, "setpoints": [{"top": 1, "bottom": 0}]})
    # The reference is a sum over the samples, which exceeds the integral by half of the first.
    sums = [0.1 * abs(error).sum() for error in (1 - result["top"], result["bottom"])]
    assert sums == pytest.approx((4.63, 16.5), rel=3e-3)


@pytest.mark.parametrize(
    ("signals", "values"),
    [({"base": 17.6}, [7.43678, 8.93472, 9.36294]), ({"buffer": 0}, [6.85173, 6.36773, 4.28003])],
)
def test_the_ph_loop(signals, values):
    result = alone("ph-loop").simulate({"duration": 300, "signals": signals})
    assert result["pH"][[0, 30, 100, 300]] == pytest.approx([7.02579, *values], abs=2e-5)


def test_tennessee_eastman_at_rest():
    plant = alone("tennessee-eastman").plant
    published = [44.5, 13.53297, 36.64788, 110, 60.95327, 25.02232, 39.25777, 47.03025]
    assert plant.operating_point.x[:8] == pytest.approx(published, rel=1e-5)
    assert plant.measure(plant.operating_point.x)[0] == pytest.approx(2700, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "time"),
    [
        ({"faults": [{"fault": "lean", "value": 0.035}]}, 1.823861),
        ({"signals": {"feed2": 0}}, 5.169224),
        ({"signals": {"purge": 0}}, 11.448547),
    ],
)
def test_tennessee_eastman_reaches_its_shutdown(change, time):
    scenario = {"duration": 12, "stop_at_limit": True, **change}
    (crossing,) = alone("tennessee-eastman").simulate(scenario).summary["violations"]
    assert (crossing["variable"], crossing["time"]) == ("P", pytest.approx(time, rel=1e-4))


@pytest.mark.parametrize(
    ("study", "scenario", "actuator", "fallback"),
    [
        ("column-a", "stuck-reflux", "L", "boilup"),
        ("wood-berry", "stuck-steam", "steam", "by-feed"),
        ("tennessee-eastman", "stuck-purge", "purge", "override"),
    ],
)
def test_the_stuck_valve_is_named_and_replaced(outcome, study, scenario, actuator, fallback):
    result = outcome(study, scenario)
    assert result.events("isolated")[0]["actuator"] == actuator
    assert [event["to"] for event in result.events("switch")] == [fallback]


def test_the_acid_is_cut_only_for_a_surge_that_the_base_cannot_meet(outcome):
    # The base has 2.4 mL/s to spare, and is about as strong as the acid.
    assert not outcome("ph-loop", "small-surge").events("switch")
    (switch,) = outcome("ph-loop", "surge").events("switch")
    assert 50 < switch["time"] < outcome("ph-loop", "no-backup").summary["violations"][0]["time"]
