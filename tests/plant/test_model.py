import numpy as np
import pytest
from scipy.signal import cont2discrete

from ftcopt import DesignError, InputError, Plant, Study
from ftcopt.plant.linear import discretise, unreachable_poles
from ftcopt.settings import merged

LEVEL = (70 / 0.3) ** 2 / 1962


def test_steady_state_and_slopes_of_the_tank(tank):
    plant = Plant(tank)
    assert plant.operating_point.values == pytest.approx({"h": LEVEL, "pump": 70}, rel=1e-12)
    linear = plant.linearise()
    assert linear.A[0, 0] == pytest.approx(-70 / (2 * LEVEL * 154))
    assert linear.Bf[0, 0] == pytest.approx(-70 / 0.3 / 154)


def test_quadruple_tank():
    point = Study({"plant": "four-tanks"}).plant.operating_point
    assert point.x == pytest.approx([12.262968, 12.783158, 1.633941, 1.409045], abs=1e-6)


@pytest.mark.parametrize(("guess", "root"), [(1.1, 1), (1.9, 2), (3.2, 3)])
def test_the_guess_picks_among_steady_states_stable_or_not(guess, root):
    plant = Plant({"states": {"x": {"guess": guess}}, "equations": {"x": "(x-2)^3 - (x-2)"}})
    assert plant.operating_point.x == pytest.approx([root])
    assert plant.linearise().poles == pytest.approx([3 * (root - 2) ** 2 - 1])


def test_wanted_state_frees_the_input(tank):
    plant = Plant(tank | {"operating_point": {"wanted": {"level": 40}}})
    assert plant.operating_point.u == pytest.approx([0.3 * (1962 * 40) ** 0.5])


def test_wanted_state_beyond_the_actuator(tank):
    with pytest.raises(DesignError, match="inputs.pump: is 187.9.* outside its limits"):
        _ = Plant(tank | {"operating_point": {"wanted": {"h": 200}}}).operating_point


@pytest.mark.parametrize("guess", [1e-25, 0])
def test_a_spent_reactant_does_not_hide_a_wrong_temperature(guess):
    tables = {
        "states": {"c": {"guess": guess, "scale": 1}, "T": {"guess": 700.3}},
        "definitions": {"r": "1e29 * exp(T / 700 - 1) * c"},
        "equations": {"c": "2 - c - r", "T": "500 - T + 100 * r"},
    }
    assert Plant(tables).operating_point.x == pytest.approx([2e-29, 700], rel=1e-9, abs=0)


def test_an_integrator_rests_at_its_guess():
    tables = {"states": {"x": {"guess": 3}}, "inputs": {"u": {}}, "equations": {"x": "u"}}
    assert Plant(tables).operating_point.x == [3]


@pytest.mark.parametrize("rate", ["1 + x^2", "1", "exp(-x)", "1e-30 + 0 * x", "1 / (1 + x^2)"])
def test_no_steady_state(rate):
    with pytest.raises(DesignError, match="no steady state"):
        _ = Plant({"states": {"x": {"guess": 1}}, "equations": {"x": rate}}).operating_point


def test_a_change_reaches_derived_parameters():
    tables = {"parameters": {"b": "2 * a", "a": 1}, "states": {"x": {}}, "equations": {"x": "b-x"}}
    assert Plant(tables).derivative([0], parameters={"a": 3}) == [6]


@pytest.mark.parametrize("factor", [1e-6, 1e5])
def test_scales_follow_the_units(factor):
    def plant(c):
        return Plant(
            {
                "states": {"p": {"guess": 2 * c, "max": 5 * c}, "v": {}},
                "inputs": {"u": {"nominal": 4}},
                "equations": {"p": f"{c} * u - p^2 / {c} + v", "v": f"p - {2 * c} - 3 * v"},
            }
        )

    assert plant(factor).scales.x == pytest.approx(factor * plant(1).scales.x)
    assert plant(factor).sample_time == pytest.approx(plant(1).sample_time)


def test_discretisation_is_exact_whatever_the_units():
    rng = np.random.default_rng(0)
    A, B, units = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), np.array([1e-7, 1, 1e3, 1e8])
    expected = cont2discrete((A, B, np.eye(4), 0), 0.3)
    found = discretise(A * units[:, None] / units, B * units[:, None] * 1e9, 0.3)
    assert found[0] / units[:, None] * units == pytest.approx(expected[0], rel=1e-10)
    assert found[1] / units[:, None] / 1e9 == pytest.approx(expected[1], rel=1e-10)


def test_unreachable_poles():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A = turn @ np.array([[-1.0, 1, 1], [0, -2, 1], [0, 0, 3]]) @ turn.T
    assert unreachable_poles(A, turn[:, [1]]) == pytest.approx([3])
    assert unreachable_poles(A, turn[:, [2]]).size == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": {"h": {"gues": 1}}}, "states.h.gues: unknown key 'gues'; did you mean 'guess'"),
        ({"equations": {"h": "pmp"}}, "equations.h: unknown name 'pmp'; did you mean 'pump'"),
        ({"states": {"v": {}}}, "'v' has no equation"),
        ({"definitions": {"speed": "a", "a": "speed"}}, "is circular"),
        ({"parameters": {"area": "area"}}, r"is circular \(area -> area\)"),
        ({"states": {"h": {"min": 70}}}, r"states.h: min \(70\) is above max \(60\)"),
        ({"inputs": {"pump": {"max": -1}}}, r"inputs.pump: min \(0\) is above"),
        ({"parameters": {"area": float("nan")}}, "parameters.area: must be a finite number"),
        ({"sample_time": float("nan")}, "sample_time: must be"),
        ({"sample_time": True}, "not true or false"),
        ({"parameters": {"h": 1}}, "is also in"),
        ({"parameters": {"exp": 1}}, "is reserved"),
        ({"outputs": {"h": "2 * h"}}, "another meaning"),
        ({"inputs": {"pump": {"max": "leak"}}}, "states and parameters only"),
        ({"states": {"h": 30}}, "states.h: must be a table"),
    ],
)
def test_refusal(tank, change, message):
    with pytest.raises(InputError, match=message):
        Plant(merged(tank, change))
