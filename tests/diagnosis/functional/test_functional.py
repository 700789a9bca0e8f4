import numpy as np
import pytest
from pytest import approx

import ftcopt


def observed(plant, **settings):
    return ftcopt.Study(plant | {"observers": {"o": {"kind": "functional", **settings}}})


def design(study, fault="f"):
    return study.design().data["observers"]["o"]["faults"][fault]


def step(value, **more):
    return {"duration": 12, "faults": [{"at": 1, "fault": "f", "value": value}], **more}


@pytest.fixture
def chain():
    """The fault reaches a sensor only through the hidden state b."""
    box = {"min": -5, "max": 5}
    return {
        "sample_time": 0.05,
        "states": {"a": box, "b": box, "c": box},
        "inputs": {"u": {"min": -1, "max": 1}},
        "faults": {"f": {"min": -1, "max": 1}},
        "disturbances": {"w": {"min": -1, "max": 1}},
        "equations": {
            "a": "-a + b + 0.3 * sin(a) + w * cos(c)",
            "b": "-2 * b - a^3 + u * (1 + c) + f",
            "c": "-c - 2 * w * cos(c)",
        },
        "outputs": {"ya": "a", "yc": "3 * c + 1"},
    }


BUSY = {"signals": {"u": "2 * sin(t)", "w": "cos(3 * t)"}}


def test_second_order_with_a_hidden_state_has_the_designed_error(chain):
    study = observed(chain, rate=[1, 3], filter_time=0)
    result = study.simulate(step(0.5, **BUSY))
    age = np.maximum(result["t"] - 1, 0)
    assert design(study)["residual"] < 1e-10 and design(study)["lag"] == approx(4 / 3)
    # An undriven input is commanded beyond its limit here, so this also covers saturation.
    assert result["o.f"] == approx(
        0.5 * (1 - 1.5 * np.exp(-age) + 0.5 * np.exp(-3 * age)), abs=1e-5
    )


def test_a_ramp_is_followed_without_lag(chain):
    study = observed(chain, fault_model="ramp", rate=3, filter_time=0)
    assert len(design(study)["rates"]) == 3
    assert study.simulate(step("0.05 * age", **BUSY))["o.f"][-1] == approx(0.55, abs=1e-5)


def test_the_stated_lag_is_that_of_a_ramp(chain):
    study = observed(chain, order=3, rate=3, filter_time=0.2)
    estimate = study.simulate(step("0.05 * age"))["o.f"][-1]
    assert estimate == approx(0.05 * (11 - 0.2 - design(study)["lag"]), abs=1e-5)


def test_a_start_away_from_the_operating_point_raises_no_alarm(chain):
    study = observed(chain | {"outputs": {"a": "a", "b": "b", "c": "c"}}, order=2)
    result = study.simulate({"duration": 5, "start": {"a": 1, "b": -1, "c": 0.5}, **BUSY})
    assert np.abs(result["o.f"]).max() < 1e-5 and not result.events("alarm")


def test_each_of_two_faults_is_estimated_apart_from_the_other(chain):
    chain["faults"]["g"] = chain.pop("disturbances")["w"]
    chain["equations"] = {k: v.replace("w", "g") for k, v in chain["equations"].items()}
    study = observed(chain, rate=2)
    result = study.simulate({"duration": 12, "faults": [{"at": 1, "fault": "g", "value": 0.4}]})
    assert result["o.g"][-1] == approx(0.4, abs=1e-4) and np.abs(result["o.f"]).max() < 1e-5
    assert [event["fault"] for event in result.events("alarm")] == ["g"]


def test_a_fault_of_a_sensor(lag):
    study = observed(lag | {"outputs": {"y": "x + f", "z": "x"}})
    assert study.simulate(step(0.3, signals={"w": "sin(t)"}))["o.f"][-1] == approx(0.3, abs=1e-6)


def test_a_fault_that_multiplies_the_state_in_any_units(tank):
    scenario = {"duration": 600, "faults": [{"at": 10, "fault": "leak", "value": 0.05}]}
    estimate = observed(tank, ignore="inflow").simulate(scenario)["o.leak"]
    assert estimate[-1] == approx(0.05, abs=1e-5)
    tank["states"]["h"] = {"guess": 3e-4, "min": 5e-5, "max": 6e-4, "scale": 1e-4}
    tank["definitions"]["speed"] = "sqrt(2 * 981e5 * h)"
    tank["equations"]["h"] += " / 1e5"
    assert observed(tank, ignore="inflow").simulate(scenario)["o.leak"] == approx(
        estimate, abs=1e-7
    )


def test_the_alarm_allows_for_an_ignored_disturbance(tank):
    study = observed(tank, ignore="inflow")
    result = study.simulate({"duration": 600, "signals": {"inflow": "2 * sign(sin(t / 60))"}})
    assert np.abs(result["o.leak"]).max() > 0.007 and not result.events("alarm")


def test_the_threshold_fits_the_noise_from_the_first_sample(lag):
    del lag["disturbances"]
    lag["equations"]["x"] = "-k * x + u + f"
    study = observed(lag | {"diagnosis": {"false_alarm_rate": 0.455}}, rate=0.5)
    runs = [
        study.simulate({"duration": 20, "noise": {"x": 0.2}, "seed": seed}, detailed=False)
        for seed in range(200)
    ]
    # A chance of 4.55 % a sample is two standard deviations.
    ratio = np.std([run["o.f"] for run in runs], axis=0) / (runs[0]["o.f.threshold"] / 2)
    assert ratio[100:].mean() == approx(1, abs=0.05)
    assert 0.75 < ratio[10:40].mean() < 1.05 and ratio.max() < 1.2


@pytest.mark.parametrize(
    "changes, settings, reason",
    [
        ({"outputs": {"ya": "a"}}, {}, "cannot tell it from w; list that under ignore"),
        ({"outputs": {"yc": "c"}}, {}, "no effect on any output"),
        ({}, {"order": 1}, "one of order 2 exists"),
        ({"equations": {"b": "-2 * b - b^3 + f"}}, {}, 'no sensor reads b.*"kalman" or "qlpv"'),
    ],
)
def test_where_none_exists_it_says_why(chain, changes, settings, reason):
    if "ya" in changes.get("outputs", {}):
        chain["equations"] |= {"a": "-a + b + w", "b": "-2 * b + f"}
    chain["equations"] |= changes.get("equations", {})
    chain["outputs"] = changes.get("outputs", chain["outputs"])
    with pytest.raises(ftcopt.DesignError, match=reason):
        observed(chain, **settings).design()


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"faults": "ff"}, "did you mean 'f'"),
        ({"ignore": "v"}, "unknown disturbance or fault"),
        ({"ignore": "f"}, "no fault to estimate"),
        ({"rate": [1, 2], "order": 3}, "rate: needs 3 numbers"),
        ({"controllers": []}, "only for form"),
    ],
)
def test_bad_settings(lag, settings, message):
    with pytest.raises(ftcopt.InputError, match=message):
        observed(lag, **settings).check()
