"""The closed loop against SciPy's Radau and against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ftcopt import Study
from ftcopt.solvers.graphs.native import compiler

REACTOR = {
    "sample_time": 0.05,
    "states": {"T": {"guess": 388, "max": 500, "scale": 10}, "C": {"guess": 3.6, "min": 0}},
    "inputs": {"u": {"min": -100, "max": 100}},
    "definitions": {"r": "3e6 * exp(-5e4 / (8.314 * T)) * C"},
    "equations": {"T": "4.998 * (300 + u - T) + 5e4 / 231 * r", "C": "4.998 * (4 - C) - r"},
}


def reactor(_, x, u=0.0):
    r = 3e6 * np.exp(-5e4 / (8.314 * x[0])) * x[1]
    return [4.998 * (300 + u - x[0]) + 5e4 / 231 * r, 4.998 * (4 - x[1]) - r]


def radau(rate, times, start, **options):
    span = (times[0], times[-1])
    return solve_ivp(rate, span, start, "Radau", times, rtol=1e-11, atol=1e-14, **options)


def test_runaway_agrees_with_radau_in_path_crossing_and_peak():
    result = Study(REACTOR).simulate({"duration": 1.0, "start": {"T": 395, "C": 4.5}})
    events = [lambda _, x: x[0] - 500, lambda t, x: reactor(t, x)[0]]
    exact = radau(reactor, result["t"], [395, 4.5], events=events)
    assert result["T"] == pytest.approx(exact.y[0], rel=1e-6)
    assert result["C"] == pytest.approx(exact.y[1], rel=1e-6)
    (violation,) = result.violations
    assert (result.verdict, violation["variable"], violation["limit"]) == ("violated", "T", 500)
    assert violation["time"] == pytest.approx(exact.t_events[0][0], rel=1e-6)
    assert violation["worst"] == pytest.approx(exact.y_events[1][:, 0].max(), rel=1e-6)
    assert violation["worst"] > result["T"].max() + 0.1


def test_sampled_saturated_feedback_agrees_with_radau():
    law = {"kind": "expression", "command": "-8 * (T - T.setpoint)"}
    study = Study(REACTOR | {"controllers": {"cool": law}}, {"sample_time": 0.02})
    result = study.simulate({"duration": 1.0, "start": {"T": 360, "C": 3.8}})
    x, steady = [360, 3.8], study.plant.operating_point.x[0]
    for k in range(50):
        u = np.clip(-8 * (x[0] - steady), -100, 100)
        assert [result["T"][k], result["C"][k]] == pytest.approx(x, rel=1e-6)
        assert result["u"][k] == pytest.approx(u, abs=1e-3)
        x = radau(reactor, [0, 0.02], x, args=(u,)).y[:, -1]
    assert result["u.command"][0] > 200


def test_stiff_plant_under_continuous_feedback():
    tables = {
        "sample_time": 0.1,
        "states": {"a": {"guess": 1}, "b": {"guess": 1}},
        "inputs": {"u": {"nominal": 1}},
        "equations": {"a": "-1e5 * (a - b^2)", "b": "u - a + 0 * b"},
        "controllers": {"c": {"kind": "expression", "command": "2 - b", "continuous": True}},
    }
    result = Study(tables).simulate({"duration": 3, "start": {"a": 5, "b": 2}})
    exact = radau(lambda _, x: [-1e5 * (x[0] - x[1] ** 2), 2 - x[1] - x[0]], result["t"], [5, 2])
    assert np.array([result["a"], result["b"]]) == pytest.approx(exact.y, rel=1e-6)


@pytest.mark.parametrize("sample_time", [0.01, 0.9, 2 * np.pi, 40.0])
@pytest.mark.parametrize("limit", [0.99999, 1.00001])
def test_a_limit_grazed_between_samples(sample_time, limit):
    tables = {
        "sample_time": sample_time,
        "states": {"x": {"max": limit}, "v": {"scale": 1}},
        "equations": {"x": "v", "v": "-x"},
    }
    result = Study(tables).simulate({"duration": max(3.0, sample_time), "start": {"v": 1}})
    assert result.summary["peaks"]["x"]["max"] == pytest.approx(1, abs=2e-6)
    times = [violation["time"] for violation in result.violations]
    assert times == ([pytest.approx(np.arcsin(limit), rel=1e-4)] if limit < 1 else [])


def test_a_fault_of_one_sample_after_a_thousand_quiet_ones(lag):
    fault = {"at": 100, "until": 100.1, "fault": "f", "value": 1}
    result = Study(lag).simulate({"duration": 110, "faults": [fault]})
    assert result["x"][1000] == 1
    assert result["x"][1001] == pytest.approx(2 - np.exp(-0.1), rel=1e-8)
    assert result.summary["iae"]["x"] == pytest.approx(0.1, rel=1e-3)


def test_a_fault_wholly_between_two_samples(lag):
    fault = {"at": 5.031, "until": 5.034, "fault": "f", "value": 5000}
    result = Study(lag).simulate({"duration": 6.05, "faults": [fault]})
    peak = 5000 * (1 - np.exp(-0.003))
    assert result["t"][-1] == 6.05
    assert result["x"][-1] == pytest.approx(1 + peak * np.exp(5.034 - 6.05), rel=1e-7)
    assert result.violations[0]["time"] == pytest.approx(5.031 - np.log(1 - 9 / 5000), abs=1e-8)


def test_a_tank_may_run_empty_and_fill_again():
    tables = {
        "sample_time": 0.3,
        "states": {"h": {"guess": 1, "min": 0}},
        "inputs": {"u": {"nominal": 1}},
        "equations": {"h": "u - sqrt(max(h, 0))"},
    }
    fault = {"until": 5, "actuator": "u", "gain": 0}
    result = Study(tables).simulate({"duration": 45, "faults": [fault]})
    assert result["h"][:16] == pytest.approx(np.maximum(1 - result["t"][:16] / 2, 0) ** 2, abs=1e-8)
    assert (result.verdict, result["h"][-1]) == ("safe", pytest.approx(1))
    assert 0 <= result.summary["margins"]["h"] < 1e-8


def test_a_heated_tank_that_runs_dry_ends_the_run():
    tables = {
        "sample_time": 3.2,
        "states": {"h": {"guess": 1}, "T": {"guess": 50}},
        "inputs": {"u": {"nominal": 0.04}},
        "equations": {"h": "(u - 0.05 * sqrt(h)) / 2", "T": "(u * (40 - T) + 0.5) / (2 * h)"},
    }
    result = Study(tables).simulate({"duration": 600, "signals": {"u": 0}})
    assert result.verdict == "diverged"
    assert result.summary["stopped"]["time"] == pytest.approx(64, rel=1e-4)


def test_a_blow_up_is_reported_with_its_time():
    tables = {"sample_time": 0.03, "states": {"x": {"guess": -1}}, "equations": {"x": "x^2 - 1"}}
    result = Study(tables).simulate({"duration": 5, "start": {"x": 2}})
    assert (result.verdict, result.recovered) == ("diverged", False)
    assert result.summary["stopped"]["time"] == pytest.approx(np.log(3) / 2, rel=1e-4)
    assert len(result["t"]) == 19


@pytest.mark.parametrize("continuous", [False, True])
def test_an_undefined_command_is_not_clipped_into_a_good_one(lag, continuous):
    law = {"kind": "expression", "command": "sqrt(2 - t)", "continuous": continuous}
    result = Study(lag | {"controllers": {"c": law}}).simulate({"duration": 5})
    assert result.verdict == "diverged"
    assert 1.99 < result.summary["stopped"]["time"] < 2.11


def test_a_start_beyond_a_limit_is_a_violation_even_if_the_run_cannot_begin(tank):
    result = Study(tank).simulate({"duration": 5, "start": {"h": -1}})
    assert result.verdict == "violated"
    assert [(v["variable"], v["time"], v["worst"]) for v in result.violations] == [("h", 0, -1)]


def test_an_undefined_constraint_is_not_safe(lag):
    study = Study(lag | {"constraints": {"root": {"value": "sqrt(x)", "max": 3}}})
    assert study.simulate({"duration": 5, "signals": {"u": -1}}).verdict == "diverged"


def test_a_run_does_not_depend_on_those_before_it():
    study = Study(REACTOR)
    calm = {"duration": 2.0, "start": {"T": 380}}
    first = study.simulate(calm)
    study.simulate({"duration": 1.0, "start": {"T": 420}})
    assert np.array_equal(study.simulate(calm)["T"], first["T"])


@pytest.mark.skipif(compiler() is None, reason="no C compiler")
def test_compiled_and_interpreted_runs_are_identical(tank, monkeypatch, tmp_path):
    tables = tank | {"controllers": {"c": {"kind": "lqr"}}}
    scenario = {"duration": 500, "signals": {"inflow": "sin(t / 20)"}, "noise": {"level": 0.1}}
    monkeypatch.setenv("FTCOPT_CACHE", str(tmp_path))
    monkeypatch.setenv("FTCOPT_COMPILE", "always")
    monkeypatch.setenv("CC", "no-such-compiler")
    plain = Study(tables).simulate(scenario)
    assert not list(tmp_path.glob("*.so"))
    monkeypatch.delenv("CC")
    compiled = Study(tables).simulate(scenario)
    assert list(tmp_path.glob("*.so"))
    assert np.array_equal(compiled["h"], plain["h"])


COUPLED = {
    "sample_time": 0.5,
    "states": {"a": {"guess": 3, "min": 0, "max": 5}, "b": {"guess": 2, "min": 0, "max": 5}},
    "inputs": {
        "p": {"nominal": 0.5, "min": 0, "max": 1},
        "v": {"nominal": 0.5, "min": 0, "max": 1},
    },
    "disturbances": {"shut": {"min": 0, "max": 1}},
    "definitions": {"q": "0.5 * sign(a - b) * sqrt(abs(a - b))"},
    "equations": {"a": "((1 - shut) * p - q) / 5", "b": "(q - (1 - shut) * v * b / 2) / 5"},
}


@pytest.mark.parametrize("observers", [{}, {"mon": {"kind": "kalman"}}])
def test_two_levels_even_out_and_rest_on_the_fast_path(observers, monkeypatch):
    from ftcopt.simulation.engine.stepper import Stepper

    noise = {"a": 0.005, "b": 0.005}
    study = Study(COUPLED | {"diagnosis": {"noise": noise}, "observers": observers})
    study.design()
    taken, march = [], Stepper.march

    def counted(self, run, steps, *rest):
        good = march(self, run, steps, *rest)
        taken.extend([steps] * good)
        return good

    monkeypatch.setattr(Stepper, "march", counted)
    result = study.simulate({"duration": 300, "signals": {"shut": "1"}, "noise": noise})
    # The root of the gap falls at the rate 0.1, and the volume stays.
    gap = np.maximum(1 - 0.1 * result["t"], 0) ** 2
    errors = np.abs([result["a"] - 2.5 - gap / 2, result["b"] - 2.5 + gap / 2])
    assert errors.max() < 1e-6
    assert errors[:, result["t"] > 10].max() < 2.5e-8
    assert sum(steps <= 32 for steps in taken) > 400


def test_even_levels_part_again_as_radau_says():
    signals = {"shut": "1 - max(t - 30, 0)^2 / 1000"}
    result = Study(COUPLED).simulate({"duration": 60, "signals": signals})

    def rate(t, x):
        (gap, b), share = x, (t - 30) ** 2 / 1000
        q = 0.5 * np.sign(gap) * abs(gap) ** 0.5
        return [(share * (0.5 + b / 4) - 2 * q) / 5, (q - share * b / 4) / 5]

    # After a minute the gap still follows its forcing at once, and the volume has a closed form.
    later, gap = result["t"] >= 31, 1.125e-3**2
    start = [gap, 2.5 - 0.0125 / 3000 - gap / 2]
    gap, b = solve_ivp(rate, (31, 60), start, "Radau", result["t"][later], rtol=1e-9, atol=1e-11).y
    assert result["a"][later] == pytest.approx(b + gap, abs=1e-6)
    assert result["b"][later] == pytest.approx(b, abs=1e-6)
