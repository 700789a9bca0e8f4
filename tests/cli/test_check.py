import json
import os

import numpy as np
import pytest

import ftcopt
from ftcopt.cli.inspection import inspect_study


def rows(found, title):
    return next(table["rows"] for table in found["exhibits"] if table["title"] == title)


def test_check_prints_the_point_and_poles_and_stores_nothing(cli):
    done = cli("check", "lag.toml", "--set", "parameters.k=0.25")
    assert done.status == 0 and os.listdir() == ["lag.toml"]
    assert "-0.25 stable 4" in " ".join(done.out.split())
    assert "Warning: x is 4 m at the operating point, above its max of 3 m" in done.out
    assert "What can be detected" in done.out
    found = json.loads(cli("check", "lag.toml", "--json").out)
    assert found["operating_point"] == pytest.approx({"x": 1, "u": 1})
    assert found["poles"] == [[-1, 0]] and found["warnings"] == []


@pytest.mark.parametrize("unit", [1, 1e9])
def test_what_can_be_controlled_and_observed_does_not_depend_on_units(unit):
    # An oscillator at -1 ± 2j that u drives and y shows, and a pole at +3 that only v drives.
    tables = {
        "states": {"a": {"scale": 1}, "b": {"scale": unit}, "c": {"scale": 1}},
        "inputs": {name: {"nominal": 0, "min": -1, "max": 1} for name in "uv"},
        "equations": {
            "a": f"-a + 2 * b / {unit}",
            "b": f"-b + (u - 2 * a) * {unit}",
            "c": "3 * c + v",
        },
        "outputs": {"y": "a"},
    }
    found = inspect_study(ftcopt.Study(tables))
    assert rows(found, "Poles of the open loop") == [
        ["3", "unstable", pytest.approx(1 / 3), None],
        ["-1 ± 2j", "stable", pytest.approx(1), pytest.approx(np.pi)],
    ]
    assert rows(found, "What can be controlled") == [
        ["all inputs", "3 of 3", None],
        ["u alone", "2 of 3", "not stable: 3"],
        ["v alone", "1 of 3", "stable"],
    ]
    assert rows(found, "What can be observed") == [["all outputs", "2 of 3", "not stable: 3"]]
    assert found["warnings"] == ["the pole at 3 is not stable and no output shows it"]


def test_a_plant_without_inputs_is_checked():
    tables = {"states": {"x": {"guess": 1}}, "equations": {"x": "1 - x"}}
    found = inspect_study(ftcopt.Study(tables))
    assert rows(found, "What can be controlled") == [["none", "0 of 1", "stable"]]
