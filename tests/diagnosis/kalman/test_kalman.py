import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.errors import DesignError, InputError
from ftcopt.simulation import Scenario
from ftcopt.simulation.protocol.assembly import assemble

TANKS = {"plant": "four-tanks", "controllers": {"main": {"kind": "lqr"}}}
NOISE = {"y1": 0.025, "y2": 0.025}


def with_filter(tables, **settings):
    return Study(tables | {"observers": {"k": {"kind": "kalman", **settings}}})


def over_log(study, times, columns):
    def source(loop):
        for name, values in columns.items():
            loop.write(name, loop.feed(1, lambda _, values=values: values))
        for name in study.plant.inputs:
            loop.write(f"{name}.idle", 0)

    study.design()
    return assemble(study.parts, Scenario(), source)[0].simulate(times, Scenario())


def test_the_steady_gain_solves_the_scalar_riccati_equation(lag):
    tables = lag | {"disturbances": {"w": {}}, "diagnosis": {"noise": {"x": 0.2}}}
    found = with_filter(tables, process_noise={"x": 0.5}).design().data["observers"]["k"]
    a2, r = np.exp(-0.2), 0.04
    q = 0.25 * (1 - a2) / 2
    prior = np.roots([1, r - a2 * r - q, -q * r]).max()
    assert found["gain"][0][0] == approx(prior / (prior + r), rel=2e-3)


def test_a_controller_gets_its_unmeasured_states_from_any_start():
    study = Study(TANKS)
    for start in ({"h3": 8}, {"h1": 0, "h2": 0, "h3": 0, "h4": 0}, {}):
        for seed in range(10):
            result = study.simulate({"duration": 150, "start": start, "noise": NOISE, "seed": seed})
            assert not result.events()
            assert result["estimator.h3"][-1] == approx(result["h3"][-1], abs=0.05)
    assert np.std((result["estimator.h1"] - result["h1"])[50:]) < 0.6 * 0.05


@pytest.mark.parametrize("constant", [False, True])
def test_it_estimates_what_is_listed(constant):
    study = with_filter(TANKS, estimate=["v1.gain", "y2"], constant_gain=constant)
    faults = [{"at": 50, "actuator": "v1", "gain": 0.7}, {"at": 50, "sensor": "y2", "bias": 0.3}]
    found = study.simulate({"duration": 1500, "faults": faults}).summary["results"]["k"]
    assert found["estimates"] == approx({"v1.gain": 0.7, "y2.bias": 0.3}, abs=1e-3)


def test_it_follows_an_ignition_from_the_temperature_alone():
    study = with_filter({"plant": "cstr", "outputs": {"T": "T"}})
    result = study.simulate({"duration": 1.5, "start": {"T": 395, "CA": 3.5}})
    assert result["T"][-1] > 1100
    assert result["k.CA"][-1] == approx(result["CA"][-1], rel=0.01)


def test_a_fermenter_started_far_off_raises_no_alarm():
    tables = {
        "states": {"X": {"guess": 3.8, "min": 0}, "S": {"guess": 0.3, "min": 0}},
        "definitions": {"growth": "0.5 * S / (0.2 + S) * X"},
        "equations": {"X": "growth - 0.3 * X", "S": "0.3 * (10 - S) - growth / 0.4"},
        "outputs": {"density": "log(1 + X)"},
    }
    table = {"duration": 30, "start": {"X": 2, "S": 2}, "noise": {"density": 0.002}}
    result = with_filter(tables).simulate(table)
    assert not result.events()
    assert result["k.S"][-1] == approx(result["S"][-1], rel=0.05)


def test_units_do_not_matter(lag):
    def run(size, pace):
        tables = {
            "sample_time": 0.1 / pace,
            "states": {"x": {"guess": size, "scale": size}, "z": {"guess": 1, "scale": 1}},
            "equations": {"x": f"{pace} * ({size} * z**2 - x)", "z": f"{pace} * (1 - z) / 2"},
            "outputs": {"y": "x"},
        }
        table = {"duration": 5 / pace, "start": {"z": 1.3}, "noise": {"y": 0.01 * size}}
        return with_filter(tables).simulate(table)["k.z"]

    assert run(1e5, 3600) == approx(run(1, 1), abs=1e-6)


def test_a_gap_leaves_it_predicting(lag):
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, 60))
    truth = 3 - 2 * np.exp(-(times - times[0]))
    readings = np.where((times > 1) & (times < 4), np.nan, truth)
    run = over_log(with_filter(lag), times, {"x.measured": readings, "u.command": 3 + 0 * times})
    assert run.column("k.x") == approx(truth, abs=1e-6)
    assert np.array_equal(np.isnan(run.column("k.x.residual")), np.isnan(readings))
    assert not run.events


@pytest.mark.parametrize("kind", ["kalman", "residuals"])
@pytest.mark.parametrize("noise", [0.1, 0.275])
def test_the_measured_heater_log(shared, kind, noise):
    log = np.loadtxt(shared / "data/tclab_sine_test_5min_period.csv", delimiter=",", skiprows=1)
    tables = {
        "sample_time": 1,
        "states": {"TH": {"guess": 22}, "TS": {"guess": 22}},
        "inputs": {"Q1": {"min": 0, "max": 100}},
        "parameters": {"Ua": 0.04170517, "Ub": 0.00944071},
        "equations": {
            "TH": "0.16590935 * (Ua * (22.2 - TH) + Ub * (TS - TH) + 0.032 * Q1)",
            "TS": "5.83575561 * Ub * (TH - TS)",
        },
        "outputs": {"T1": "TS"},
        "diagnosis": {"noise": {"T1": noise}},
        "observers": {"k": {"kind": kind}},
    }
    times, study = log[:, 0], Study(tables)
    assert not over_log(study, times, {"T1.measured": log[:, 1], "Q1.command": log[:, 3]}).events
    biased = {"T1.measured": log[:, 1] + 3 * (times > 450), "Q1.command": log[:, 3]}
    first, *later = over_log(study, times, biased).events
    assert first["kind"] == "alarm"
    assert 450 < first["time"] < 510
    assert kind == "kalman" or later[0]["sensor"] == "T1"


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"estimate": ["lek"]}, InputError, "estimate: unknown .* did you mean 'leak'"),
        ({"estimate": ["leak", "a1"]}, DesignError, "cannot tell constant values of leak, a1"),
        ({"gain": [[1, 0]]}, InputError, "gain: must have shape 4 x 2"),
        ({"gain": [[-1, 0], [0, -1], [0, 0], [0, 0]]}, DesignError, "check its sign"),
        ({"observer": "k"}, InputError, "must be listed before"),
        ({"start": {"h9": 1}}, InputError, "start.h9"),
    ],
)
def test_bad_settings_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        with_filter(TANKS, **settings).check()


def test_an_unseen_mode_must_be_stable():
    tables = {"states": {"x": {}, "z": {}}, "outputs": {"y": "x"}}
    assert with_filter(tables | {"equations": {"x": "-x", "z": "x - z"}}).design()
    with pytest.raises(DesignError, match="no sensor sees it"):
        with_filter(tables | {"equations": {"x": "-x", "z": "x + z"}}).design()


def test_a_step_of_a_fault_is_not_laid_on_a_state_that_is_barely_seen():
    command = {"Q": "Q.setpoint + 1e6 * (CA - CA.setpoint) + 7e6 * (T - T.setpoint)"}
    controllers = {"main": {"kind": "expression", "command": command}}
    study = with_filter({"plant": "t2-three-state", "controllers": controllers}, estimate="f")
    faults = [{"at": 2, "fault": "f", "value": 30}]
    result = study.simulate({"duration": 12, "signals": {"w": 0.05}, "faults": faults})
    assert result["k.CS"] == approx(result["CS"], abs=0.1)
    assert result["k.f"][result["t"] > 4] == approx(30, abs=0.5)
