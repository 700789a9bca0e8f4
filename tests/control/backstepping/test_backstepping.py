import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.errors import DesignError, InputError


def chained(equations, sample_time=0.01, **settings):
    return Study(
        {
            "sample_time": sample_time,
            "states": {name: {"scale": 1} for name in equations},
            "inputs": {"u": {"scale": 1}},
            "equations": equations,
            "controllers": {"c": {"kind": "backstepping", **settings}},
        }
    )


UNSTABLE = {"a": "a + a**3 + (1 + a**2) * b", "b": "sin(a) + (2 + cos(b)) * u"}


def test_the_lyapunov_function_falls_at_the_rate_of_the_gains():
    study = chained(UNSTABLE, gains=2, weights=[1, 1], continuous=True)
    result = study.simulate({"duration": 2, "start": {"a": 1.5, "b": -1}})
    a, b = result["a"], result["b"]
    value = a**2 + ((3 * a + a**3) / (1 + a**2) + b) ** 2
    assert study.design().data["controllers"]["c"]["chain"] == ["a", "b"]
    assert value == approx(value[0] * np.exp(-4 * result["t"]), rel=1e-5)


def test_it_follows_the_filtered_set_point_through_a_known_weak_actuator():
    study = chained(UNSTABLE, reference_time=0.5, continuous=True)
    weak = {"actuator": "u", "gain": 0.5, "announced": True}
    result = study.simulate({"duration": 5, "setpoints": [{"at": 1, "a": 1}], "faults": [weak]})
    age = np.maximum(result["t"] - 1, 0) / 0.5
    assert result["a"] == approx(1 - (1 + age) * np.exp(-age), abs=1e-6)


def test_default_settings_do_not_depend_on_units():
    def run(size, pace):
        equations = {"a": f"{pace} * (a + a**3 + b / {size})", "b": f"{pace} * ({size} * u - b)"}
        study = chained(equations, 0.01 / pace)
        return study.simulate({"duration": 3 / pace, "start": {"a": 0.5}})["a"]

    assert run(1e3, 60) == approx(run(1, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("equations", "settings", "error", "message"),
    [
        ({"a": "b + b**3 - a", "b": "u - b"}, {"chain": ["a", "b"]}, InputError, "not linear in b"),
        ({"a": "b + u - a", "b": "u - b"}, {"chain": ["a", "b"]}, InputError, "u acts on a"),
        ({"a": "b - a", "b": "u - b"}, {"chain": ["a"]}, DesignError, "u has no effect on a"),
        ({"a": "u - a", "b": "a + b"}, {"chain": ["a"]}, DesignError, r"a pole at \+1"),
        ({"a": "u - a"}, {"gains": 500}, DesignError, "unstable when sampled"),
        ({"a": "u - a"}, {"gains": [1, 2]}, InputError, "gains: must have shape 1"),
    ],
)
def test_what_it_cannot_do_is_explained(equations, settings, error, message):
    with pytest.raises(error, match=message):
        chained(equations, **settings).design()
