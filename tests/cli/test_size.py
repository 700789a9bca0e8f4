"""On a plant of many stages, the commands say what matters."""

import json

import numpy as np
import pytest
from pytest import approx

from ftcopt import InputError, Plant, Study
from ftcopt.cli.inspection import inspect_study
from ftcopt.errors import listed
from ftcopt.plant import find_steady_state
from ftcopt.report.data.text import outside_band
from tests.benchmarks.size import chain

# Column A of Skogestad and Postlethwaite.
COLUMN = {
    "sample_time": 1,
    "states": {"x[i=1:41]": {"guess": "i / 42", "min": 0, "max": 1}},
    "inputs": {"L": {"nominal": 2.70629}, "V": {"nominal": 3.20629}},
    "disturbances": {"dz": {"max": 0.05}},
    "definitions": {"y[i=1:40]": "1.5 * x[i] / (1 + 0.5 * x[i])"},
    "equations": {
        "x[1]": "2 * ((L + 1) * (x[2] - x[1]) - V * (y[1] - x[1]))",
        "x[i=2:40]": "2 * ((L + (i < 21)) * (x[i+1] - x[i]) + V * (y[i-1] - y[i])"
        " + (i == 21) * (0.5 + dz - x[i]))",
        "x[41]": "2 * V * (y[40] - x[41])",
    },
    "controllers": {
        "top": {"kind": "pid", "inputs": "L", "variable": "x[41]", "gain": 20, "integral_time": 10},
        "end": {"kind": "pid", "inputs": "V", "variable": "x[1]", "gain": -20, "integral_time": 10},
    },
    "scenarios": {"richer": {"duration": 300, "signals": {"dz": 0.05}}},
}


def tables_of(found):
    return {exhibit["title"]: exhibit["rows"] for exhibit in found["exhibits"]}


def test_members_are_folded_in_messages():
    assert (
        listed(["a", "x[1]", "x[2]", "x[3]", "x[5]", "y[6]", "y[7]"])
        == "a, x[1..3], x[5], y[6], y[7]"
    )
    with pytest.raises(InputError, match=r"the members are x\[1..41\]$"):
        Study(COLUMN).simulate({"start": {"x[42]": 0}})


def test_check_summarises_a_column():
    found = inspect_study(Study(COLUMN))
    tables = tables_of(found)
    assert sum(map(len, tables.values())) < 25 and len(found["poles"]) == 41
    assert tables["Operating point"][0][:2] == ["x[1..41]", "0.01 to 0.99"]
    assert tables["Poles of the open loop"][0][2] == approx(193.969, abs=1e-3)
    assert tables["What can be controlled"][1] == ["L alone", "11 of 41", "stable"]


def test_check_shows_only_the_poles_of_the_user_s_states():
    # With z = x / 2, the one pole is at -1.5.
    tables = {"states": {"x": {}}, "algebraic": {"z": {"zero": "2 * z - x"}}, "inputs": {"u": {}}}
    tables |= {"equations": {"x": "delay(u, 2) - x - z"}, "outputs": {"y": "delay(z, 1)"}}
    found = inspect_study(Study(tables))
    assert found["poles"] == [approx([-1.5, 0])] and "delay1" not in json.dumps(found)
    assert tables_of(found)["What can be observed"] == [["all outputs", "1 of 1", None]]


def test_a_run_names_the_states_that_do_not_recover():
    summary = Study(COLUMN).simulate("richer").summary
    assert not summary["recovered"] and summary["outside_band"]
    assert not {"x[1]", "x[41]"} & set(summary["outside_band"])
    assert "set recovery.band" in outside_band(summary)
    purities = {"recovery": {"band": {"x[1]": 1e-3, "x[41]": 1e-3}}}
    summary = Study(COLUMN | purities).simulate("richer").summary
    assert summary["recovered"] and summary["outside_band"] == []


@pytest.mark.parametrize("free", [["inlet"], ["inlet", "dose"]])
def test_the_steady_state_of_a_long_chain_needs_no_dense_inverse(free, monkeypatch):
    plant = Plant({k: v for k, v in chain(80).items() if k not in ("controllers", "scenarios")})
    monkeypatch.delattr(np.linalg, "pinv")
    point = find_steady_state(plant, wanted={"c[80]": 1.1}, free=free)
    assert point.x[-1] == approx(1.1) and np.abs(plant.derivative(point.x, point.u)).max() < 1e-12
