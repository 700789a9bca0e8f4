"""Indexed names, sums, lookup tables and the further functions."""

import numpy as np
import pytest
from pytest import approx

import ftcopt
from ftcopt import Plant, Study

CHAIN = {
    "parameters": {"N": 4, "holdup": [0.5, 0.4, 0.3, 0.2]},
    "states": {"x[N]": {"min": 0.9}, "x[i=1:N]": {"guess": "i / N", "min": 0, "max": 2}},
    "inputs": {"feed": {"nominal": 1}},
    "definitions": {"total": "sum(holdup[i] * x[i], i=1:N)"},
    "equations": {"x[1]": "(feed - x[1]) / holdup[1]", "x[i=2:N]": "(x[i-1] - x[i]) / holdup[i]"},
    "outputs": {"total": "total", "y[i=3:4]": "x[i]"},
}


def test_members_are_in_order_and_one_is_laid_over_its_range():
    plant = Plant(CHAIN)
    assert plant.states == ("x[1]", "x[2]", "x[3]", "x[4]")
    assert (plant.state_min.tolist(), plant.state_max.tolist()) == ([0, 0, 0, 0.9], [2] * 4)
    assert plant.linearise().poles == approx([-2, -2.5, -1 / 0.3, -5])
    assert plant.measure(np.arange(4.0)) == approx([1.6, 2, 3])


def test_overrides_reach_members_and_sizes():
    study = Study(CHAIN, scenarios={"s": {"duration": 1, "start": {"x[i=1:2]": 0}}})
    changes = {"parameters.holdup[1]": 2, "states.x[2].max": 3, "scenarios.s.start.x[2]": 0.5}
    changed = study.with_overrides(changes)
    assert changed.plant.parameters["holdup[1]"] == 2 and changed.plant.state_max[1] == 3
    result = changed.simulate("s")
    assert (result["x[1]"][-1], result["x[2]"][0]) == approx((1 - np.exp(-0.5), 0.5))
    longer = study.with_overrides({"parameters.N": 6, "parameters.holdup": [1] * 6})
    assert len(longer.plant.states) == 6
    with pytest.raises(ftcopt.InputError, match=r"holdup\[9\]"):
        study.with_overrides({"parameters.holdup[9]": 1})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equations": {"x[i=1:N]": "x[i+1]"}}, r"equations.x\[4\]: there is no x\[5\]"),
        ({"equations": {"x[i=1:3]": "1"}}, r"x\[4\]' has no equation"),
        ({"equations": {"x[i=1:3]": "1", "x[j=3:4]": "2"}}, r"equations.x\[3\]: is given twice"),
        ({"definitions": {"total": "x[N / 3]"}}, "not a whole number"),
        ({"definitions": {"total": "x[j]"}}, "cannot use 'j'"),
        ({"definitions": {"total": "sum(x[i])"}}, r"sum\(x\[i\], i=1:4\)"),
        ({"definitions": {"total": "x"}}, r"the members are x\[1\] to x\[4\]"),
        ({"states": {"x[i=1:1e9]": {}}}, "more than 50,000 members"),
        ({"definitions": {"total": "sum(sum(sum(1, i=1:999), j=1:999), k=1:999)"}}, "longer|terms"),
    ],
)
def test_an_error_names_the_member(tables, message):
    with pytest.raises(ftcopt.InputError, match=message):
        Plant(CHAIN | tables)


def test_sums_nest_and_may_be_empty():
    plant = Plant(CHAIN, definitions={"total": "sum(sum(j, j=1:i), i=1:N) + sum(x[i], i=3:2)"})
    assert plant.measure(np.ones(4))[0] == 20


@pytest.mark.parametrize(
    ("text", "function"),
    [
        (
            "interp(x, [-0.5, 0, 0.5], [30, 27, 18])",
            lambda x: np.interp(x, [-0.5, 0, 0.5], [30, 27, 18]),
        ),
        ("interp(x, flows, heads)", lambda x: np.interp(x, [0, 0.4], [1, 3])),
        ("atan2(x, -1) + atan(x)", lambda x: np.arctan2(x, -1) + np.arctan(x)),
        ("asin(x) + 2 * acos(x)", lambda x: np.arcsin(x) + 2 * np.arccos(x)),
        ("sinh(x) + 2 * cosh(x)", lambda x: np.sinh(x) + 2 * np.cosh(x)),
        ("ln(x + 1) + log10(x + 2)", lambda x: np.log(x + 1) + np.log10(x + 2)),
    ],
)
def test_functions(text, function):
    parameters = {"flows": [0, 0.4], "heads": [1, 3]}
    plant = Plant(parameters=parameters, states={"x": {}}, equations={"x": text})
    for x in (-0.9, -0.2, 0.1, 0.8):
        assert plant.derivative([x], [])[0] == approx(function(x))


@pytest.mark.parametrize("lists", ["[0, 0], [1, 2]", "[0, 1], [1, 2, 3]", "[1], [1]", "0, 1"])
def test_a_wrong_table(lists):
    with pytest.raises(ftcopt.InputError, match="equations.x.*(interp|list)"):
        Plant(states={"x": {}}, equations={"x": f"interp(x, {lists})"})
