"""The just-in-time supervisor on estimated states and faults."""

import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.simulation import Context

# The sensor sees z only through a slope, so the filter's first estimates of z scatter widely.
HIDDEN = {
    "sample_time": 0.02,
    "states": {"x": {"min": -10, "max": 10}, "z": {"min": -1, "max": 19}},
    "inputs": {"u": {"min": -50, "max": 50}},
    "faults": {"f": {"min": -3, "max": 0}},
    "equations": {"x": "z - x", "z": "u + f - z"},
    "outputs": {"y": "x"},
    "controllers": {"spare": {"kind": "expression", "command": "-9 * z", "active": False}},
    "supervisor": {"kind": "just-in-time"},
}
NOISE = {"noise": {"y": 0.02}}
LAG = {
    "sample_time": 0.01,
    "states": {"x": {"min": -20, "max": 20, "scale": 1}},
    "inputs": {"u": {"min": -90, "max": 90}},
    "faults": {"f": {"min": -4, "max": 5}},
    "disturbances": {"w": {"min": -0.5, "max": 0.25}},
    "equations": {"x": "-x + u + f + w"},
    "supervisor": {"kind": "just-in-time", "prediction_horizon": 0},
}


@pytest.fixture(scope="module", params=[{}, {"observers.r": {"kind": "residuals"}}])
def hidden(request):
    return Study(HIDDEN, request.param)


def test_the_first_samples_of_a_filter_do_not_start_the_backup(hidden):
    lowest = 0
    for seed in range(20):
        result = hidden.simulate({"duration": 1, "seed": seed, **NOISE}, detailed=False)
        assert not result.events()
        room = hidden.design().data["supervisor"]["supervisor"]["operating_point_margin"]
        assert result.summary["results"]["supervisor"]["least_margin"] > room / 2
        lowest = min(lowest, result[f"{next(iter(result.summary['results']))}.z"].min())
    assert lowest < -1


def test_a_fault_in_those_samples_is_met_no_later_than_one_after_them():
    study, delays = Study(HIDDEN), []
    for at in (0, 3):
        faults = [{"at": at, "fault": "f", "value": -3}]
        result = study.simulate({"duration": at + 1, "faults": faults, **NOISE})
        delays.append(result.events("switch")[0]["time"] - at)
    assert 0 < delays[0] <= delays[1]


def test_the_chart_shows_the_estimate_of_residuals():
    study = Study(HIDDEN, {"observers.r": {"kind": "residuals", "suspects": "f"}})
    result = study.simulate({"duration": 6, "faults": [{"at": 3, "fault": "f", "value": -0.5}]})
    assert result["r.f"][0] == 0
    assert result["r.f"][-1] == result.summary["results"]["r"]["estimates"]["f"] < 0
    chart = next(e for e in result.details["exhibits"] if e["title"] == "Just-in-time supervisor")
    assert "estimate" in [series["label"] for series in chart["panels"][0]["series"]]


@pytest.mark.parametrize(
    "observer",
    [
        {"kind": "kalman", "estimate": "f"},
        {"kind": "kalman", "estimate": "f", "gain": [[3], [4]]},
        {"kind": "qlpv", "faults": "f"},
    ],
)
def test_the_prediction_makes_up_for_the_lag(observer):
    study = Study(LAG, {"observers.o": observer})
    ramp = [{"at": 1, "fault": "f", "value": "0.2 * age"}]
    result = study.simulate({"duration": 21, "faults": ramp})
    behind = 4 - result["o.f"][-1]
    assert behind > 0.004
    assert result["supervisor.f.predicted"][-1] == approx(4, abs=0.01 * behind)


def test_the_lag_and_the_bias_of_a_given_gain():
    # The estimate is 4 / (s + 2)² times f + w, which never overshoots.
    study = Study(LAG, {"observers.o": {"kind": "kalman", "estimate": "f", "gain": [[3], [4]]}})
    context = Context(study.parts, "observers", "o")
    assert context.observers["o"].accuracy(context, "f") == approx((1, 0.5))


def test_an_estimate_that_jumps_takes_its_onset_from_the_isolation():
    # With so mild a backup the set is |x| <= 20, and the whole range of f is tolerated.
    spare = {"kind": "expression", "command": "-x", "active": False}
    observer = {"kind": "residuals", "suspects": "f"}
    study = Study(LAG, {"observers.r": observer, "controllers.spare": spare})
    faults = [{"at": 1, "fault": "f", "value": 9}]
    result = study.simulate({"duration": 3, "faults": faults, "noise": {"x": 0.3}})
    (onset,), (armed,) = result.events("onset"), result.events("armed")
    assert onset["onset"] == result.events("isolated")[0]["onset"] == approx(1, abs=0.1)
    assert "beyond the end of its range, 5" in armed["reason"]


@pytest.mark.parametrize("observers", [{}, {"plain": {"kind": "kalman"}}])
def test_the_switch_comes_in_time_on_an_estimate(observers):
    # Only the wall is measured, and it shows late what the fault does to the core.
    tables = {
        "sample_time": 0.05,
        "states": {"core": {"guess": 60, "max": 80}, "wall": {"guess": 40, "max": 100}},
        "inputs": {"heat": {"nominal": 20, "min": 0, "max": 40}},
        "faults": {"hot": {"min": 0, "max": 18}},
        "equations": {
            "core": "(heat + hot - (core - wall)) / 2",
            "wall": "((core - wall) - (wall - 20)) / 10",
        },
        "outputs": {"wall": "wall"},
        "controllers": {"cut": {"kind": "expression", "command": "0", "active": False}},
        "sets.box": {"A": [[1, 0], [-1, 0], [0, 1], [0, -1]], "b": [80, -10, 58, -12]},
        "supervisor": {"kind": "just-in-time", "critical_horizon": 1},
    }
    sets = {"box": {"kind": "polytope", **tables.pop("sets.box")}}
    study = Study(tables, sets=sets, observers=observers)
    for first in (0, 4, 9):
        steps = [(1, first), (40, 18 - first)]
        faults = [{"at": at, "fault": "hot", "value": size} for at, size in steps]
        result = study.simulate({"duration": 55, "faults": faults}, detailed=False)
        assert result.verdict == "safe" and result.events("switch")
        assert first == 9 or result.events("switch")[0]["time"] > 40
