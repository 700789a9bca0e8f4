"""A plant's variables may have the names of a detector's own signals."""

import numpy as np
import pytest
from pytest import approx

import ftcopt

CLASHES = [
    *((kind, word) for kind in ("kalman", "residuals", "qlpv") for word in ("level", "alarm")),
    *(("bank", word) for word in ("level", "alarm", "residual", "auxiliary")),
]
STEP = {"duration": 20, "faults": [{"at": 5, "fault": "f", "value": 0.5}]}


def lag(x="x", k="k", f="f", **tables):
    plant = {
        "sample_time": 0.1,
        "parameters": {k: 1},
        "states": {x: {"min": -10, "max": 10, "scale": 1}},
        "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
        "faults": {f: {"max": 1}},
        "equations": {x: f"-{k} * {x} + u + {f}"},
    }
    return ftcopt.Study(plant | tables)


@pytest.mark.parametrize(("kind", "word"), CLASHES)
def test_the_name_of_a_state_changes_nothing(kind, word):
    plain, named = (lag(x, observers={"o": {"kind": kind}}).simulate(STEP) for x in ("x", word))
    assert named[f"o.{word}"] == approx(plain["o.x"])
    assert named[f"o.detector.{word}"] == approx(plain[f"o.{word}"])
    assert [e["time"] for e in named.events()] == [e["time"] for e in plain.events()]
    assert named.events("alarm")


@pytest.mark.parametrize("kind", ["kalman", "residuals", "bank"])
def test_an_estimated_fault_keeps_its_name(kind):
    observer = {"kind": kind, "estimate" if kind == "kalman" else "suspects": ["level"]}
    faults = [{"at": 5, "fault": "level", "value": 0.5}]
    result = lag(f="level", observers={"o": observer}).simulate(STEP | {"faults": faults})
    assert result["o.level"][-1] == approx(0.5, rel=0.01)


def test_a_controller_does_not_take_the_alarm_for_an_estimate():
    law = {"kind": "expression", "command": "level", "observer": "o"}
    study = lag(k="level", observers={"o": {"kind": "kalman"}}, controllers={"c": law})
    result = study.simulate(STEP)
    assert result["o.level"].max() > 1
    assert result["u"] == approx(1)


def test_a_state_named_level_can_be_replayed():
    t = np.arange(100) / 10
    log = {"t": t, "level": 1.0 + (t > 5), "u": np.ones(100)}
    (result,) = ftcopt.replay(lag("level"), log).values()
    assert result.events("alarm")[0]["time"] == approx(5.1)
