"""Sets that look safe at a glance. Each true answer follows from a closed form."""

import numpy as np
import pytest

from ftcopt import Study

UNIT = {"A": [[1], [-1]], "b": [1, 1]}
SQUARE = {"A": [[1, 0], [-1, 0], [0, 1], [0, -1]], "b": [1] * 4}


def designed(equations, kind, tables=None, **settings):
    states = {name: {"guess": 0, "min": -2, "max": 2} for name in equations}
    sets = {"s": {"kind": kind, **settings}}
    study = Study({"states": states, "equations": equations, "sets": sets, **(tables or {})})
    return study.design().sets["s"]


def law(command, **more):
    return {"kind": "expression", "command": command, **more}


def test_a_hold_too_long_to_step_through_is_simulated():
    # Over a hold of 5, x is multiplied by 3 - 2 e^5.
    tables = {"sample_time": 5, "inputs": {"u": {}}, "controllers": {"c": law("-3 * x")}}
    assert designed({"x": "x + u"}, "lyapunov", tables).status == "undecided"
    found = designed({"x": "x + u"}, "lyapunov", tables, P=1, level=1)
    start, end = (found.counterexample[key]["x"] for key in ("state", "end"))
    assert found.status == "refuted"
    assert end == pytest.approx(start * (3 - 2 * np.exp(found.counterexample["time"])))


def test_a_level_is_lowered_until_the_hold_keeps_it():
    # The fast state rules out fixed steps. A hold takes x to x - x^3 - x / 2, so |x|^2 <= 1.5.
    tables = {"sample_time": 1, "inputs": {"u": {"nominal": "-x"}}}
    tables["controllers"] = {"c": law("-x^3 - x / 2")}
    found = designed({"x": "u", "y": "-100 * y"}, "lyapunov", tables, P=[1, 1])
    assert (found.status, found.details["hold_covered"]) == ("ok", False)
    assert 0.7 < found.level <= 1.5


@pytest.mark.parametrize(
    ("kind", "settings", "status"),
    [("polytope", SQUARE, "refuted"), ("lyapunov", {"P": [1, 1]}, "undecided")],
)
def test_the_slowest_of_two_holds_counts(kind, settings, status):
    # The slow hold takes y to -2 y.
    tables = {
        "sample_time": 0.1,
        "inputs": {"u": {"nominal": "-x"}, "v": {"nominal": "-y"}},
        "controllers": {"c": law({"u": "-x"}), "d": law({"v": "-y"}, sample_time=3)},
    }
    assert designed({"x": "u", "y": "v"}, kind, tables, **settings).status == status


@pytest.mark.parametrize("evidence", ["auto", "sampled"])
def test_a_level_that_a_disturbance_overruns_is_refuted(evidence):
    tables = {"disturbances": {"w": {"min": -0.1, "max": 0.1}}}
    found = designed({"x": "w - x"}, "lyapunov", tables, P=1, level=0.001, evidence=evidence)
    x, w = found.counterexample["state"]["x"], found.counterexample["disturbances"]["w"]
    assert found.status == "refuted" and x * (w - x) > 0 and 0.00099 < x**2 <= 0.001


def test_a_fault_that_is_worst_inside_its_range():
    # At f = 2 / 3 the state settles at 32 / 9, beyond its limit.
    plant, tables = {"x": "24 * f^2 * (1 - f) - x"}, {"faults": {"f": {"min": 0, "max": 1}}}
    assert designed(plant, "lyapunov", tables, evidence="sampled").status == "empty"
    said = designed(plant, "admissible", tables).assumptions
    assert "the linear model shows no effect of f, so none counts" in said


def test_a_fold_of_the_coordinates_is_no_counterexample():
    # V falls everywhere, though tanh is flat to a millionth at this level.
    tables, settings = {"states": {"x": {}}}, {"coordinates": ["tanh(x)"], "P": 1}
    found = designed({"x": "-x"}, "lyapunov", tables, **settings, level=1 - 1e-8)
    assert (found.status, found.counterexample) == ("undecided", None)


def test_a_state_inside_where_the_equations_have_no_value():
    plant = {"x": "-x * (1 + sqrt((x - 0.5)^2 - 1e-6))"}
    found = designed(plant, "polytope", **UNIT)
    assert found.status == "undecided" and "no value at x = 0.5" in found.reason
    assert designed(plant, "lyapunov", P=1, budget=5000).level <= 0.499**2
    found = designed(plant, "invariant", trials=20)
    assert found.status == "undecided" or found.halfspaces.bounds()[1][0] <= 0.499


def test_a_measured_disturbance_escapes_only_until_it_is_read():
    tables = {
        "sample_time": 0.01,
        "inputs": {"u": {"nominal": "-x"}},
        "disturbances": {"w": {"min": -2, "max": 2}},
        "outputs": {"x": "x", "m": "w"},
        "controllers": {"c": law("-x - m")},
    }
    example = designed({"x": "u + w"}, "polytope", tables, **UNIT).counterexample
    x, jump = example["state"]["x"], example["disturbances"]["w"] - example["last_read"]["w"]
    assert example["end"]["x"] == pytest.approx(x + 0.01 * (jump - x))


def test_a_basin_far_smaller_than_the_scale_is_found():
    tables = {"states": {"x": {"guess": 1e6}}}
    found = designed({"x": "(x - 1e6)^3 - (x - 1e6)"}, "lyapunov", tables, P=1)
    assert found.status == "ok" and 0.99 < found.level < 1


def test_a_candidate_taken_from_an_empty_set_is_empty():
    sets = {"linear": {"kind": "admissible"}, "s": {"kind": "polytope", "source": "linear"}}
    tables = {"faults": {"f": {"min": 0, "max": 3}}, "sets": sets}
    assert designed({"x": "f - x"}, "polytope", tables).status == "empty"
