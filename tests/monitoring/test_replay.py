"""Replay of measured and simulated logs, and stepping from Python."""

import json

import numpy as np
import pandas as pd
import pytest

import ftcopt
from ftcopt import InputError, Monitor, Study, replay
from ftcopt.cli import main
from ftcopt.monitoring.preparation import lowpass, noise_level

# The published model of the TCLab heater, for the log of Dowling's pyomo-doe examples.
HEATER = {
    "time_unit": "s",
    "sample_time": 1,
    "parameters": {"Ua": 0.04170517, "Ub": 0.00944071, "Tamb": 22.2},
    "states": {"TH": {"guess": 30, "max": 100}, "TS": {"guess": 30, "max": 80}},
    "inputs": {"Q1": {"nominal": 50, "min": 0, "max": 100}},
    "equations": {
        "TH": "0.16590935 * (Ua * (Tamb - TH) + Ub * (TS - TH) + 0.032 * Q1)",
        "TS": "5.83575561 * Ub * (TH - TS)",
    },
    "outputs": {"T1": "TS"},
}
FILLING = {
    "time_unit": "s",
    "sample_time": 10,
    "states": {"h": {"unit": "cm", "guess": 30, "min": 5, "max": 60}},
    "inputs": {"pump": {"unit": "mL/s", "nominal": 70, "min": 0, "max": 150}},
    "equations": {"h": "(pump - 70 * sqrt(h / 30)) / 154"},
    "outputs": {"level": {"value": "h", "unit": "cm"}},
    "diagnosis": {"noise": {"level": 0.05}},
}


@pytest.mark.parametrize("kind", ["kalman", "residuals"])
def test_measured_heater_log(shared, kind):
    study = Study(HEATER | {"observers": {"watch": {"kind": kind}}})
    path = shared / "data" / "tclab_sine_test_5min_period.csv"
    result = replay(study, path)["replay"]
    fit = result.summary["results"]["fit"]["T1"]
    assert (fit["rms"], fit["worst"]) == pytest.approx((0.275, 0.79), abs=0.003)
    assert (result.verdict, result.events()) == ("safe", [])
    assert result.summary["results"]["log"]["unchecked"] == ["TH"]
    frame = pd.read_csv(path)
    frame.loc[frame["Time"] >= 450, "T1"] += 3
    assert 450 <= replay(study, frame)["replay"].events("alarm")[0]["time"] < 510


def test_a_simulated_run_gives_back_its_estimates_and_decision(built_in, outcome):
    simulated = outcome("t2-reactor", "step-20")
    again = replay(built_in("t2-reactor"), simulated.frame)["replay"]
    assert again["overheat.f"] == pytest.approx(simulated["overheat.f"], abs=0.05)
    assert again["sos.margin"] == pytest.approx(simulated["sos.margin"], abs=1e-9)
    assert [(e["time"], e["to"]) for e in again.events("switch")] == [(3.08, "feed")]


@pytest.fixture
def watched(tank):
    parts = {
        "controllers": {"main": {"kind": "pid"}},
        "observers": {"watch": {"kind": "residuals", "suspects": ["pump", "level"]}},
        "diagnosis": {"noise": {"level": 0.02}},
    }
    study = Study(tank | parts)
    fault = {"at": 100, "actuator": "pump", "gain": 0.6}
    return study, study.simulate({"duration": 300, "noise": {"level": 0.02}, "faults": [fault]})


def test_the_actuator_fault_of_a_simulated_run_is_found(watched):
    study, simulated = watched
    again = replay(study, simulated.frame)["replay"]
    assert again.events("isolated")[-1]["actuator"] == "pump"
    assert again.events("alarm")[0]["time"] == simulated.events("alarm")[0]["time"]
    assert again["watch.h"] == pytest.approx(simulated["watch.h"], abs=1e-4)


def test_stepping_gives_what_replay_gives(watched):
    study, simulated = watched
    frame = simulated.frame.reset_index()[["t", "level.measured", "pump.command"]].drop([7, 8, 70])
    frame.loc[30:33, "level.measured"] = np.nan
    whole, monitor = replay(study, frame)["replay"], Monitor(study)
    steps = [monitor.step(t, {"level": y, "pump": u}) for t, y, u in frame.to_numpy()]
    assert [step["watch.h"] for step in steps] == pytest.approx(whole["watch.h"], abs=1e-4)
    assert monitor.events[0]["time"] == whole.events("alarm")[0]["time"]
    with pytest.raises(InputError, match="must rise"):
        monitor.step(300, {"level": 1, "pump": 1})
    with pytest.raises(InputError, match="did you mean 'level'"):
        monitor.step(301, {"levle": 1, "pump": 1})


def test_gaps_are_reported_and_stay_empty(built_in):
    study = built_in("t2-reactor")
    frame = study.simulate({"duration": 3}).frame.reset_index().astype(object)
    frame.loc[50:54, "T.measured"] = "Bad"
    result = replay(study, frame.drop(range(101, 200)))["replay"]
    gaps = [(event["time"], event["until"], event["signals"][0]) for event in result.events()]
    assert gaps == [(0.5, 0.55, "T"), (1.0, 2.0, "CA")]
    assert np.isnan(result["T.measured"]).sum() == 6
    assert np.abs(result["overheat.f"]).max() < 1e-6


def test_limits_are_judged_on_the_readings(tank):
    log = {"time (min)": [0, 1, 2, 3], "level": [50, 58, 62, 70], "pump": [70] * 4}
    result = replay(Study(tank), log)["replay"]
    found = [(v["variable"], v["worst"]) for v in result.violations]
    assert found == [("h", 70), ("drain", pytest.approx(0.3 * (1962 * 70) ** 0.5))]
    assert (result.verdict, result.violations[0]["time"]) == ("violated", pytest.approx(90))
    assert "usual step of 60" in result.summary["results"]["log"]["notes"][0]


def test_lowpass_keeps_slow_waves_in_phase_and_drops_fast_ones():
    t = np.cumsum(np.random.default_rng(0).uniform(0.9, 1.1, 2000))
    slow = 0.01 * t + np.sin(2 * np.pi * t / 200)
    filtered = lowpass(t, slow + np.sin(2 * np.pi * t / 7), 30)
    assert filtered[100:-100] == pytest.approx(slow[100:-100], abs=0.02)


def test_noise_is_sized_whatever_the_steps_in_the_signal():
    k = np.arange(50_000)
    signal = np.sin(k / 300) + 5 * (k > 999) + np.random.default_rng(0).normal(0, 0.1, k.size)
    assert noise_level(signal) == pytest.approx(0.1, rel=0.02)


def test_the_command_stores_the_replay_beside_the_scenarios(tmp_path, capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([*arguments, "--out", str(tmp_path), "--json"])
        return ended.value.code, capsys.readouterr()

    assert command("run", "t2-reactor", "--scenario", "step-20")[0] == 0
    frame = pd.read_csv(tmp_path / "step-20.csv").rename(columns={"T.measured": "TI 7"})
    frame.drop(columns="T").to_csv(log := tmp_path / "log.txt", sep=";", decimal=",", index=False)
    status, printed = command("replay", "t2-reactor", str(log))
    assert status == 2 and "log.txt: has no column for T; name it with --column T=" in printed.err
    status, printed = command("replay", "t2-reactor", str(log), "--column", "T=TI 7")
    assert (status, json.loads(printed.out)["scenarios"]["replay"]["verdict"]) == (0, "safe")
    assert list(ftcopt.load_results(tmp_path)) == ["step-20", "replay"]


@pytest.mark.parametrize(
    ("cell", "verdict"), [(">60", "violated"), (">50", "safe"), ("<70", "safe"), ("<5", "violated")]
)
def test_a_censored_reading_violates_a_limit_only_if_it_must(cell, verdict):
    log = {"t": [0, 10, 20, 900, 910], "level": [30, 30, 30, cell, 30], "pump": [70] * 5}
    summary = replay(Study(FILLING), log)["replay"].summary
    assert summary["verdict"] == verdict and "says only that level was" in summary["warnings"][0]


def test_a_pump_logged_on_change_stops_when_it_did():
    """At rest until the pump stops at 105 s; then the root of the level falls at a fixed rate."""
    t = np.arange(0.0, 160, 10)
    level = (30**0.5 - 70 / 30**0.5 / (2 * 154) * (t - 105).clip(0)) ** 2
    log = {"tag": ["level"] * 16 + ["pump"] * 2, "t": [*t, 0, 105], "value": [*level, 70, 0]}
    result = replay(Study(FILLING), log)["replay"]
    assert result["level.model"][result["t"] != 105] == pytest.approx(level, abs=1e-4)
    assert result.summary["results"]["fit"]["level"]["rms"] < 1e-4
    assert result.events() == []


@pytest.mark.parametrize(("pump", "where"), [(900, "warnings"), (150.5, "notes")])
def test_an_input_beyond_its_limit_is_told(pump, where):
    log = {"t": [0, 10, 20], "level": [30] * 3, "pump": [70, pump, 70]}
    summary = replay(Study(FILLING), log)["replay"].summary
    (told,) = (summary | summary["results"]["log"])[where]
    assert f"1 row(s) the input pump is outside its limits: it reaches {pump}" in told


@pytest.mark.parametrize("outage", [0, 9000])
def test_a_long_log_shares_its_memory_with_no_change_to_the_results(monkeypatch, outage):
    rng = np.random.default_rng(0)
    log = {
        "t": 10.0 * np.arange(60),
        "level": rng.normal(30, 0.05, 60),
        "pump": rng.normal(70, 1, 60),
    }
    log["t"][40:] += outage
    plain = replay(Study(FILLING), log)["replay"]
    monkeypatch.setattr("ftcopt.monitoring.recording.LONG", 10)
    shared = replay(Study(FILLING), log)["replay"]
    assert shared.summary == plain.summary and shared.frame.equals(plain.frame)
