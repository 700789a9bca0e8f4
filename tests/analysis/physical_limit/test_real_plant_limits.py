"""The physical limit of x' = x + u + 0.5 with |u| <= 1, where u is late, slow or sticky."""

import numpy as np
import pytest

import ftcopt


def limit(equation="x + u + f", u=None, faults=(), signals=None, **tables):
    study = ftcopt.Study(
        {
            "sample_time": 0.1,
            "states": {"x": {"min": -10, "max": 10, "scale": 1}},
            "inputs": {"u": {"nominal": 0, "min": -1, "max": 1, **(u or {})}},
            "faults": {"f": {"max": 1}},
            "equations": {"x": equation},
            "recovery": {"band": {"x": 5}},
            "analyses": {"limit": {"kind": "physical-limit", "elements": 24}},
            **tables,
        }
    )
    faults = [{"at": 1, "fault": "f", "value": 0.5}, *faults]
    scenario = {"duration": 3, "faults": faults, "signals": signals or {}}
    return study.simulate(scenario).summary["results"]["limit"]["limits"]


def check(found, exact):
    assert found["status"] == "found"
    assert exact - 0.03 < found["delay"] <= exact


def test_what_is_already_within_a_dead_time_counts():
    # The idle input is 0.4 from the fault on, and x passes 0.5 when eᵗ (0.5 + 0.4 e⁻⁰·²) = 1.4.
    found = limit("x + delay(u, 0.2) + f", signals={"u": "0.4 * (t >= 1)"})
    check(found, np.log(1.4 / (0.5 + 0.4 * np.exp(-0.2))) - 0.2)


def test_a_rate_limit_costs_time():
    # A ramp to -1 over T saves x + 0.5 <= (1 - e⁻ᵀ) / T, and x + 0.5 = eᵗ / 2.
    check(limit(u={"rate": 2}), np.log(2 * (1 - np.exp(-0.5)) / 0.5))


def test_an_algebraic_variable_changes_nothing():
    found = limit("z + u + f", algebraic={"z": {"guess": 0, "zero": "z + z^3 - x - x^3"}})
    check(found, np.log(2))


def test_a_slow_valve_behind_a_dead_time_comes_to_rest():
    # The two costs of time add up.
    found = limit("x + delay(u, 0.2) + f", u={"rate": 2})
    check(found, np.log(2 * (1 - np.exp(-0.5)) / 0.5) - 0.2)


@pytest.mark.parametrize("effect", ["stiction", "deadband"])
def test_a_sticky_valve_is_refused_by_name(effect):
    found = limit(faults=[{"at": 1, "actuator": "u", effect: 0.1}])
    assert found["status"] == "unconfirmed" and f"{effect} of u" in found["reason"]
