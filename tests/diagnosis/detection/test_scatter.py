"""Healthy plants far from their operating point keep the stated rate of false alarms."""

import numpy as np
import pytest

from ftcopt import Study

DETECTORS = {
    "kalman": {"kind": "kalman"},
    "constant": {"kind": "kalman", "constant_gain": True},
    "given": {"kind": "kalman", "gain": [[1.0]]},
    "residuals": {"kind": "residuals"},
    "bank": {"kind": "bank"},
    "functional": {"kind": "functional"},
    "qlpv": {"kind": "qlpv"},
}


def tank(equation):
    return Study(
        {
            "sample_time": 0.1,
            "states": {"h": {"guess": 1, "min": 0, "max": 4}},
            "inputs": {"pump": {"nominal": 1, "min": 0, "max": 30}},
            "faults": {"leak": {"max": 1}},
            "equations": {"h": equation},
            "observers": DETECTORS,
        }
    )


def alarmed(result):
    return {event["observer"] for event in result.events("alarm")}


@pytest.mark.parametrize(
    "noise",
    [
        {"relative": 0.01},
        {"relative": 0.02, "deviation": True},
        {"std": 0.002, "relative": {"min": -0.02, "max": 0.02}},
    ],
)
def test_relative_noise_raises_no_alarm_and_hides_no_large_fault(noise):
    study = tank("(pump - leak - h) / 2")
    signals = {"pump": "where(t > 5, 3.5, 1)"}
    faults = [{"at": 100, "fault": "leak", "value": 1}]
    result = study.simulate(
        {"duration": 120, "noise": {"h": noise}, "signals": signals, "faults": faults}
    )
    assert min(event["time"] for event in result.events("alarm")) > 100
    assert alarmed(result) == set(DETECTORS)


def test_a_threshold_follows_the_slope_that_carries_the_noise():
    study = tank("(pump - leak - h^3) / 2").with_overrides(
        {"observers": {"f": {"kind": "functional"}}}
    )
    result = study.simulate(
        {"duration": 400, "noise": {"h": 0.002}, "signals": {"pump": "min(1 + t, 27)"}}
    )
    # 5.33 standard deviations are passed once in ten million samples.
    spread = np.std(result["f.leak"][400:])
    assert result["f.leak.threshold"][-1] == pytest.approx(5.33 * spread, rel=0.1)
    assert not alarmed(result)


def test_steeper_slopes_raise_no_alarm():
    observers = DETECTORS | {"given": {"kind": "kalman", "gain": [[8.0]]}}
    observers["given-bank"] = {"kind": "bank", "gain": [[8.0]]}
    study = tank("(pump - leak - h^3) / 2").with_overrides({"observers": observers})
    signals = {"pump": "min(1 + t, 27)"}
    assert not alarmed(study.simulate({"duration": 100, "noise": {"h": 0.002}, "signals": signals}))
