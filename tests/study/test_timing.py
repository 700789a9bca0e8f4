import math

import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.report.data.findings import findings
from ftcopt.report.data.text import span, verdict_cells
from ftcopt.study import timing

# After the fault x = f (e^t - 1), and the input can hold x only below 1 - f.
DRIFT = {
    "sample_time": 0.1,
    "time_unit": "s",
    "states": {"x": {"min": -10, "max": 10, "scale": 1}},
    "inputs": {"u": {"nominal": 0, "min": -1, "max": 1}},
    "faults": {"f": {"max": 1}},
    "equations": {"x": "x + u + f"},
}


def outcome(duration, size=0.5, **more):
    scenario = {"duration": duration, "faults": [{"at": 1, "fault": "f", "value": size}]}
    result = Study(DRIFT, scenarios={"s": scenario}, **more).run()["s"]
    plant = result.design.data["plant"]
    entry = result.summary
    return entry, verdict_cells(entry, plant), " ".join(findings(entry, plant))


def test_a_run_that_crosses_a_limit_gives_both_times_unasked():
    entry, cells, words = outcome(5)
    assert entry["time_to_limit"] == approx(math.log(21), rel=1e-5)
    assert 0.98 * math.log(2) < entry["time_to_act"] < math.log(2)
    assert cells["time to limit"] == "3.04 s after the fault"
    assert cells["time to act"].startswith("0.6")
    assert "3.04 s after the fault" in words and f"within {cells['time to act']} of" in words


def test_a_safe_run_makes_no_search_but_tells_of_a_crossing_after_its_end(monkeypatch):
    monkeypatch.setattr("ftcopt.study.study.last_chance", None)
    entry, cells, words = outcome(3.5)
    assert entry["verdict"] == "safe" and entry["time_to_act"] is None and not words
    assert cells["time to limit"] == "3.04 s after the fault, past the run's end"


@pytest.mark.long
def test_a_fault_that_no_input_can_hold_leaves_no_time():
    _, cells, words = outcome(3, size=12)
    assert cells["time to act"] == "no action found" and "no steady state" in words


@pytest.mark.parametrize("bound", ["MOST_STATES", "MOST_ITERATIONS"])
@pytest.mark.long
def test_a_search_that_would_cost_too_much_gives_no_figure(monkeypatch, bound):
    monkeypatch.setattr(timing, bound, 0)
    entry, cells, words = outcome(5)
    assert entry["time_to_act"] is None and cells["time to act"] == "not known"
    assert "physical-limit" in words


@pytest.mark.long
def test_a_fault_that_goes_on_growing_qualifies_the_time():
    assert "if it grows no worse" in outcome(9, "0.02 * age")[1]["time to act"]


@pytest.mark.long
def test_an_analysis_that_was_asked_for_gives_the_time_of_a_safe_run_too():
    entry = outcome(2, analyses={"limit": {"kind": "physical-limit"}})[0]
    assert entry["time_to_act"] == entry["results"]["limit"]["limits"]["delay"] > 0.68


def test_times_are_rounded_down():
    times = [span(time, "") for time in (0.6999, 0.3 - 1e-16, 12399.0, 0.0)]
    assert times == ["0.699", "0.3", "12300", "0"]
