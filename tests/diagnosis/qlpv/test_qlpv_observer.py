import itertools

import numpy as np
import pytest

import ftcopt
from ftcopt import DesignError, InputError
from ftcopt.diagnosis.qlpv.alarm import Detector


def observed(plant, **settings):
    return ftcopt.Study(plant | {"observers": {"pio": {"kind": "qlpv"} | settings}})


def design_of(study):
    return study.design().data["observers"]["pio"]


def plant_of(equations, outputs):
    states = {name: {"guess": 1, "scale": 1} for name in equations}
    inputs = {"u": {"nominal": 1, "scale": 1}}
    return {"states": states, "inputs": inputs, "equations": equations, "outputs": outputs}


@pytest.mark.parametrize(
    ("settings", "fault", "signal", "size"),
    [
        ({"actuators": "pump"}, {"actuator": "pump", "bias": -10}, "pump.bias", -10),
        ({"effectiveness": "pump"}, {"actuator": "pump", "gain": 0.9}, "pump.gain", 0.9),
        ({"sensors": "level"}, {"sensor": "level", "bias": 3}, "level.bias", 3),
        ({"faults": "leak"}, {"fault": "leak", "value": 0.03}, "leak", 0.03),
        ({"faults": "outlet"}, {"parameter": "outlet", "value": 0.33}, "outlet", 0.33),
    ],
)
def test_each_kind_of_fault_is_estimated_and_named(tank, settings, fault, signal, size):
    result = observed(tank, **settings).simulate(
        {"duration": 4000, "faults": [{"at": 1000} | fault]}
    )
    assert result[f"pio.{signal}"][-1] == pytest.approx(size, rel=1e-4)
    assert result["pio.h"][-1] == pytest.approx(result["h"][-1], rel=1e-4)
    place, target = next(iter(fault.items()))
    assert [event[place] for event in result.events("isolated")] == [target]
    assert result.events("alarm")[0]["time"] >= 1000


def test_the_certificate_holds_on_the_nonlinear_plant_with_an_unmeasured_premise():
    plant = plant_of({"a": "u - a^3", "b": "a^2 - b * sqrt(b)"}, {"y": "log(b)"})
    study = observed(plant, box={"a": [0.7, 1.3], "b": [0.7, 1.3]})
    design = design_of(study)
    assert all(premise["unmeasured"] for premise in design["form"]["premises"])
    scenario = {
        "duration": 4,
        "start": {"a": 1.1, "b": 0.97},
        "signals": {"u": "1 + 0.3 * sin(3 * t)"},
    }
    result = study.simulate(scenario | {"faults": [{"actuator": "u", "bias": 0.1}]})
    assert not result.events("left-sector")
    error = np.array(
        [result["a"] - result["pio.a"], result["b"] - result["pio.b"], 0.1 - result["pio.u.bias"]]
    )
    energy = np.einsum("it,ij,jt->t", error, design["P"], error)
    assert (np.diff(energy * np.exp(2 * design["decay_rate"] * result["t"])) < 0).all()


def test_the_noise_gain_is_kept_and_sets_the_threshold(lag):
    lag |= {"disturbances": {}, "equations": {"x": "-k * x + u + f"}}
    free = design_of(observed(lag))["noise_gain"]
    study = observed(lag, noise_gain=free / 2)
    assert design_of(study)["noise_gain"] <= free / 2
    result = study.simulate({"duration": 2000, "noise": {"x": 0.05}})
    spread = [result["pio.x"].std(), result["pio.u.bias"].std()]
    assert 0.9 < np.hypot(spread[0], spread[1] / 5) / (0.05 * free / 2) < 1.05
    # 5.33 standard deviations are passed once in ten million samples.
    level = result.summary["results"]["pio"]["thresholds"]["u.bias"]
    assert level == pytest.approx(5.33 * spread[1], rel=0.05)
    assert not result.events("alarm")


@pytest.mark.parametrize(("settings", "signal"), [({}, "pio.u.bias"), ({"faults": "w"}, "pio.w")])
def test_a_declared_disturbance_raises_no_alarm(lag, settings, signal):
    result = observed(lag, **settings).simulate({"duration": 60, "signals": {"w": "sign(sin(t))"}})
    assert abs(result[signal]).max() > 0.9
    assert not result.events("alarm")


def test_a_wrong_first_estimate_is_masked_but_an_early_fault_is_not(tank):
    tank |= {"disturbances": {}, "definitions": tank["definitions"] | {"inflow": "0"}}
    study = observed(tank, start={"h": 31})
    healthy = study.simulate({"duration": 1500, "start": {"h": 24}})
    figures = healthy.summary["results"]["pio"]
    assert abs(healthy["pio.pump.bias"]).max() > 10 * figures["thresholds"]["pump.bias"]
    assert not healthy.events("alarm")
    fault = {"at": 100, "until": 1000, "actuator": "pump", "bias": 10}
    faulty = study.simulate({"duration": 3000, "start": {"h": 24}, "faults": [fault]})
    assert 100 < faulty.events("alarm")[0]["time"] < figures["start_up_ends"]
    assert faulty.events("alarm-over")[0]["time"] > 1000


def lags(count, time):
    names = ["u", *(f"x{i}" for i in range(count))]
    equations = {x: f"({before} - {x}) / {time}" for before, x in itertools.pairwise(names)}
    return plant_of(equations, {"y": names[-1]}) | {"sample_time": 0.05 * time}


def test_the_start_up_threshold_does_not_hang_on_rounding(monkeypatch):
    seen, limits = {}, Detector.limits
    monkeypatch.setattr(Detector, "limits", lambda *given: seen.setdefault(time, limits(*given)))
    for time in (1, 1 + 4e-16, 0.1, 3, 7, 3600):
        # The poles are -1 and -4, so each time at which the transient is worked out is a sample.
        study = observed(lags(1, time), H=[[4 / time], [4 / time]], start={"u.bias": 1})
        study.simulate({"duration": 8 * time})
    first, *others = seen.values()
    assert np.array(others) == pytest.approx(np.array([first] * 5), rel=1e-9)
    # Twice the response to a unit error in the bias, which alone was not read at the start.
    t = 0.05 * np.arange(len(first))
    exact = 2 * (4 * np.exp(-t) - np.exp(-4 * t)) / 3
    assert first[:, 0] - first[-1, 0] == pytest.approx(exact - exact[-1], abs=0.02)


def test_the_default_bandwidth_of_equal_lags_does_not_hang_on_rounding():
    for time in (1, 0.1, 17, 3600):
        assert design_of(observed(lags(4, time)))["bandwidth"] == pytest.approx(3 / time)


def test_an_announced_fault_is_passed_on_and_raises_no_alarm(tank):
    fault = {"at": 100, "actuator": "pump", "bias": 30, "announced": True}
    result = observed(tank).simulate({"duration": 1000, "faults": [fault]})
    assert result["pio.pump.bias"][101:] == pytest.approx(30)
    assert not result.events("alarm")


def test_leaving_the_sector_is_an_event_and_the_estimate_stays_right():
    study = observed(plant_of({"x": "u - x^2"}, {"x": "x"}), box={"x": [0.5, 1.5]})
    result = study.simulate(
        {"duration": 30, "faults": [{"at": 5, "until": 20, "actuator": "u", "bias": 8}]}
    )
    left, back = result.events("left-sector"), result.events("in-sector")
    assert [event["time"] for event in left] == [result["t"][(result["x"] > 1.5).argmax()]]
    assert len(back) == 1 and back[0]["time"] > 20
    assert np.interp(19.9, result["t"], result["pio.u.bias"]) == pytest.approx(8, rel=1e-5)


def test_an_estimate_outside_the_equations_domain_comes_back():
    plant = plant_of({"a": "u - sqrt(a)", "b": "sqrt(a) - b"}, {"b": "b"})
    result = observed(plant, start={"a": -1}).simulate({"duration": 60})
    assert result["pio.a"][-1] == pytest.approx(1, abs=1e-4)


def test_by_default_only_inputs_that_can_be_told_apart_are_estimated(lag):
    lag |= {"inputs": {"u": {"nominal": 1}, "v": {"nominal": 1}}, "equations": {"x": "u + v - x"}}
    lag["controllers"] = {"main": {"kind": "lqr", "inputs": "v"}}
    result = observed(lag).simulate(
        {"duration": 10, "faults": [{"at": 1, "actuator": "u", "bias": 1}]}
    )
    assert result.design.data["observers"]["pio"]["estimates"] == ["x", "v.bias"]
    (event,) = result.events("isolated")
    assert event["candidates"] == ["v", "u", "x"] and "actuator" not in event


def test_a_gap_in_the_readings_is_bridged(lag):
    gap = {"at": 10, "until": 15, "sensor": "x", "bias": "sqrt(-1 - age)"}
    result = observed(lag).simulate({"duration": 20, "signals": {"u": "sin(t)"}, "faults": [gap]})
    assert np.isnan(result["x.measured"][120])
    assert result["pio.x"] == pytest.approx(result["x"], abs=1e-6)


HIDDEN = {"x": "u - x", "z": "0.3 * (1 - z)"}


@pytest.mark.parametrize(
    ("equations", "settings", "message"),
    [
        (HIDDEN | {"z": "0.3 * (z - 1)"}, {}, "mode at 0.3, in z, is not observable and does not"),
        (HIDDEN, {"decay_rate": 0.5}, "decay_rate: is out of reach: .* ask for under 0.3"),
        (HIDDEN, {"pole_radius": 0.2}, "pole_radius: is too small"),
        ({"x": "u - 1"}, {"sensors": "x"}, "mode at 0, in x, x.bias, is not observable"),
        ({"x": "u - x"}, {"decay_rate": 5, "pole_radius": 3}, "decay_rate: 5 is out of reach"),
        ({"x": "u - x"}, {"decay_rate": 2, "noise_gain": 0.01}, "noise_gain: is out of reach"),
        ({"x": "u - x"}, {"H": [[1], [-1]]}, "H: leaves a pole with real part 0.4142"),
        (
            # The two vertices are stable, but have no common Lyapunov matrix.
            {"x": "u - x", "p": "-0.1 * p + (10 - 9 * x) * q", "q": "-(1 + 9 * x) * p - 0.1 * q"},
            {"box": {"x": [0, 1]}},
            "no Lyapunov matrix common to all 2 vertices",
        ),
    ],
)
def test_an_impossible_design_names_its_cause(equations, settings, message):
    with pytest.raises(DesignError, match=message) as failure:
        observed(plant_of(equations, {"x": "x"}), **settings).design()
    assert failure.value.exit_status == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"actuators": "pmup"}, "did you mean 'pump'"),
        ({"faults": "h"}, "unknown fault, disturbance or parameter"),
        ({"actuators": "pump", "sensors": "level"}, "2 faults cannot be told apart by 1 sensors"),
        ({"start": {"pump": 1}}, "start: unknown estimate 'pump'"),
        ({"threshold": {"h": 1}}, "threshold: unknown estimate"),
        ({"H": [[1]]}, "H: must have shape 2 x 1"),
        ({"H": []}, "H: must have shape 2 x 1"),
        ({"multiplier": 2}, "multiplier: applies only with"),
        ({"synthesis": "joint", "sensors": "level"}, "synthesis: needs additive actuator faults"),
    ],
)
def test_bad_settings_are_named(tank, settings, message):
    with pytest.raises(InputError, match=message):
        observed(tank, **settings).check()
