"""The two reactors of El-Farra, Gani and Christofides (2005), against a separate recomputation."""

import numpy as np
import pytest

STUDY, FAILURE = "cstr-series", 5 / 60
STEADY = {"T1": 388.57096, "CA1": 3.590804, "T2": 429.23896, "CA2": 2.545730}


def at(result, time, *names):
    return [np.interp(time, result["t"], result[name]) for name in names]


def region(result):
    decision = result.summary["results"]["supervisor"]["decisions"][-1]
    return decision["fallbacks"]["robust2"]["region"]


def test_the_steady_state(built_in):
    point = built_in(STUDY).design().operating_point
    assert {name: point[name] for name in STEADY} == pytest.approx(STEADY, rel=1e-6)


def test_the_state_at_the_failure(outcome):
    result = outcome(STUDY, "no-switch")
    assert at(result, FAILURE, "T1", "T2") == pytest.approx([331.68, 429.9], abs=0.2)
    assert at(result, FAILURE, "CA1", "CA2") == pytest.approx([3.991, 2.962], abs=0.002)
    assert result["T2"][-1] == pytest.approx(979.424, abs=0.5)


@pytest.mark.parametrize(("name", "radius"), [("delay-180s", 0.105), ("delay-180s-relaxed", 0.245)])
def test_the_bound_and_the_region(outcome, name, radius):
    found = region(outcome(STUDY, name))
    assert found["effect"] == pytest.approx(0.4304, abs=1e-4)
    assert 2 * found["level"] ** 0.5 == pytest.approx(radius, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "seconds", "inside", "peak"),
    [
        ("delay-0s", 0, False, None),
        ("delay-180s", 180, True, 452),
        ("delay-180s-relaxed", 180, True, 449),
        ("delay-246s-relaxed", 246, True, 492),
    ],
)
def test_the_second_reactor_recovers(outcome, name, seconds, inside, peak):
    result = outcome(STUDY, name)
    (event,) = result.events("switch")
    assert (event["to"], event["margin"] > 0) == ("robust2", inside)
    assert event["time"] == pytest.approx(FAILURE + seconds / 3600)
    assert result.recovered and result["T2"][-1] == pytest.approx(STEADY["T2"], abs=0.5)
    assert peak is None or result["T2"].max() == pytest.approx(peak, abs=4)
    assert result.summary["results"]["supervisor"]["message_counts"]["sent"] == 2


def test_after_246_seconds_it_ignites(outcome):
    result = outcome(STUDY, "delay-246s")
    (event,) = result.events("switch")
    assert "no guarantee" in event["reason"] and "forced" in event["reason"]
    temperature, concentration = at(result, event["time"], "T2", "CA2")
    assert abs(temperature - 492) < 4 and abs(concentration - 2.45) < 0.02
    assert result["T2"].max() > 700 and result["T2"][-1] == pytest.approx(620, abs=1)


@pytest.mark.parametrize(("minutes", "verdict"), [(3.96, "safe"), (4.06, "violated")])
def test_the_longest_delay_is_about_four_minutes(built_in, minutes, verdict):
    study = built_in(STUDY)
    changes = {"supervisor.force": "robust2", "supervisor.delays.detection": minutes / 60 - 0.025}
    scenario = study.scenarios["delay-246s"].model_copy(update={"set": changes, "duration": 0.4})
    assert study.simulate(scenario, detailed=False).verdict == verdict
