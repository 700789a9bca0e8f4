"""On x' = x / 2 + inputs + heat with |heat| <= 1, an input limited to c holds |x| < 2 (c - 1)."""

from math import exp, log

import pytest

from ftcopt import Study

LAWS = {"jacket": (8, 2), "coil": (2, 3), "quench": (9, 2)}
NARROW = {"kind": "lyapunov", "controllers": ["coil"], "disturbances": {"heat": 0}}


def vessel(changes=None, delay=0.0, continuous=True):
    tables = {
        "sample_time": 0.05,
        "parameters": {"top": 20},
        "states": {"x": {"guess": 0, "min": -20, "max": "top", "scale": 5}},
        "inputs": {name: {"min": -most, "max": most} for name, (most, _) in LAWS.items()},
        "disturbances": {"heat": {"min": -1, "max": 1}},
        "equations": {"x": "x / 2 + jacket + coil + quench + heat"},
        "controllers": {
            name: {"kind": "expression", "continuous": continuous, "command": {name: f"-{k} * x"}}
            for name, (_, k) in LAWS.items()
        },
        "supervisor": {"kind": "switching", "delay": delay},
    }
    return Study(tables).with_overrides(changes or {})


@pytest.fixture(scope="module")
def study():
    return vessel()


def trip(study, x=0.0, heat=0, faults=({"controller": "jacket"},), delay=None, **more):
    scenario = {"duration": 10, "start": {"x": x}, "signals": {"heat": heat}, "faults": faults}
    scenario["set"] = {} if delay is None else {"supervisor.delay": delay}
    return study.simulate(scenario | more)


def decision(result):
    return result.summary["results"]["supervisor"]["decisions"][0]


def warned(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def test_the_forecast_covers_the_declared_range(study):
    result = trip(study, heat=1, delay=1.5)
    (event,) = result.events("switch")
    assert (event["to"], event["guaranteed"], event["evidence"]) == ("quench", True, "proved")
    assert result.verdict == "safe" and not warned(result, "guaranteed")
    reach = 2 * (exp(0.75) - 1)
    assert decision(result)["predicted_range"]["x"] == pytest.approx([-reach, reach])
    # The coil holds at most 2, which is reached after 2 ln 2. Its region is a little smaller.
    ((start, end),) = decision(result)["fallbacks"]["coil"]["delays"]
    assert start == 0 and 2 * log(1.9) < end <= 2 * log(2)


def test_it_chooses_again_when_the_forecast_was_wrong(study):
    result = trip(study, heat="where(t < 0.5, 6, 0)", delay=0.5)
    assert (decision(result)["first_choice"], decision(result)["chosen"]) == ("coil", "quench")
    assert [event["to"] for event in result.events("switch")] == ["quench"] and result.recovered


def test_a_takeover_that_nothing_can_hold_is_warned_of(study):
    result = trip(study, heat="where(t < 0.5, 33, 0)", delay=0.5)
    (event,) = result.events("switch")
    assert not event["guaranteed"] and event["evidence"] == "none"
    assert warned(result, "no fallback is safe") and warned(result, "not guaranteed")


def test_a_fallback_that_holds_only_the_present_load_is_the_last_resort(study):
    """x reaches 17, which the quench holds without heat (18) but not with it (16)."""
    result = trip(study, heat="where(t < 0.5, 30, 0)", delay=0.5)
    (event,) = result.events("switch")
    assert (event["to"], event["guaranteed"], result.verdict) == ("quench", False, "safe")


def test_a_region_for_a_narrower_range_is_no_guarantee_and_comes_last():
    narrow = vessel({"sets.narrow": NARROW})
    result = trip(narrow, x=3, heat=1)
    assert decision(result)["chosen"] == "quench" and result.verdict == "safe"
    alone = trip(narrow, x=3, heat=1, faults=[{"controller": n} for n in ("jacket", "quench")])
    (event,) = alone.events("switch")
    assert (event["to"], event["guaranteed"], alone.verdict) == ("coil", False, "violated")
    assert "heat stays at 0" in event["conditions"] and warned(alone, "not guaranteed")


def test_a_guaranteed_fallback_comes_before_one_that_is_preferred():
    sampled = {"kind": "lyapunov", "controllers": ["coil"], "evidence": "sampled"}
    result = trip(vessel({"sets.rough": sampled}), x=0.5)
    assert decision(result)["fallbacks"]["coil"]["recovers"]
    assert decision(result)["chosen"] == "quench" and decision(result)["guaranteed"]


@pytest.mark.parametrize(
    ("more", "condition"),
    [
        ({"noise": {"x": 0.1}}, "without noise"),
        (
            {"faults": [{"controller": "jacket"}, {"controller": "coil", "announced": False}]},
            "coil keeps working",
        ),
        (
            {"faults": [{"actuator": "jacket", "stuck": "age", "announced": True}]},
            "goes on delivering",
        ),
    ],
)
def test_what_the_region_does_not_cover_is_a_condition(study, more, condition):
    (event,) = trip(study, **more).events("switch")
    assert (event["guaranteed"], event["evidence"]) == (False, "conditional")
    assert condition in event["reason"]


def test_a_takeover_between_the_samples_of_a_law_is_no_guarantee():
    (event,) = trip(vessel(continuous=False), delay=0.12).events("switch")
    assert not event["guaranteed"] and "the takeover falls on a sample" in event["conditions"]


def test_a_limit_that_was_crossed_during_the_delay_voids_the_guarantee(study):
    result = trip(study, heat="where(t < 0.1, 220, where(t < 0.2, -230, 0))", delay=0.3)
    (event,) = result.events("switch")
    assert event["margin"] > 0 and not event["guaranteed"] and not decision(result)["guaranteed"]
    assert warned(result, "had crossed its limit")


def test_the_forecast_takes_a_limit_that_an_announced_fault_has_moved(study):
    faults = [{"parameter": "top", "value": 4, "announced": True}, {"controller": "jacket"}]
    result = trip(study, x=3, faults=faults, delay=1)
    assert "a limit is crossed" in decision(result)["fallbacks"]["quench"]["reason"]


def test_a_controller_that_stays_on_acts_in_the_forecast():
    study = vessel({"supervisor.configurations": ["jacket", "quench"]}, delay=0.2)
    # Unsaturated, the coil makes x' = -2.5 x.
    assert decision(trip(study, x=0.3))["predicted"]["x"] == pytest.approx(0.3 * exp(-0.5))
