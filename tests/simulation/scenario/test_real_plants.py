"""Dead times, analysers, rate limits, algebraic variables, sticky valves and batches."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ftcopt
from ftcopt import Plant, Study


def late_lag(time, **more):
    """x' = delay(u + w, time) - x, at rest at 0."""
    return {
        "sample_time": 0.1,
        "states": {"x": {"scale": 1}},
        "inputs": {"u": {"min": -5, "max": 5}},
        "disturbances": {"w": {"max": 1}},
        "equations": {"x": f"delay(u + w, {time}) - x"},
        **more,
    }


def step(t):
    return np.where(t > 0, 1 - np.exp(-np.maximum(t, 0)), 0)


@pytest.mark.parametrize("time", [0.03, 0.1, 1.0, 1.234])
@pytest.mark.parametrize("onset", [0, 0.5, 0.567])
def test_a_step_arrives_after_exactly_the_dead_time(time, onset):
    fault = {"at": onset, "until": onset + 0.05, "actuator": "u", "stuck": 1}
    result = Study(late_lag(time)).simulate({"duration": 3, "faults": [fault]})
    t = result["t"] - onset - time
    assert result["x"] == approx(step(t) - step(t - 0.05), abs=1e-8)
    assert not [name for name in result.columns if "delay" in name]


@pytest.mark.parametrize(
    "signal", ["sin(7 * t)", "where(t > 0.43, 1, 0)", "max(0, 50 - abs(t - 0.555) * 5000)"]
)
def test_a_signal_comes_out_as_it_went_in(signal):
    scenario = {"duration": 3, "signals": {"w": signal}}
    late = Study(late_lag(0.7)).simulate(scenario)
    prompt = Study(late_lag(0)).simulate(scenario)
    assert late["x"][7:] == approx(prompt["x"][:-7], abs=1e-6)


@pytest.mark.parametrize("sample_time", [0.25, 0.37, 3.0])
def test_a_delayed_state_by_the_method_of_steps(sample_time):
    # x' = -x(t - 1) with x = 1 before the run is a sum of (-1)^k (t - k + 1)^k / k!.
    tables = {"states": {"x": {"scale": 1}}, "equations": {"x": "-delay(x, 1)"}}
    result = Study(tables, sample_time=sample_time).simulate({"duration": 9, "start": [1]})
    t, k = result["t"][:, None], np.arange(1, 11)
    exact = 1 + ((-np.maximum(t - k + 1, 0)) ** k / np.cumprod(k)).sum(axis=1)
    assert result["x"] == approx(exact, abs=1e-7)


def test_dead_times_nest_and_follow_a_scenario_s_parameter():
    tables = late_lag(0, parameters={"lag": 1}, equations={"x": "delay(delay(u, lag), 0.25) - x"})
    study = Study(tables)
    for lag in (1, 0.4):
        result = study.simulate({"duration": 3, "signals": {"u": 1}, "parameters": {"lag": lag}})
        assert result["x"] == approx(step(result["t"] - lag - 0.25), abs=1e-8)
    with pytest.raises(ftcopt.InputError, match="cannot change the dead time"):
        study.simulate({"faults": [{"parameter": "lag", "value": 2}]})


def test_the_model_of_a_dead_time_has_its_phase_at_low_frequencies():
    linear = Plant(late_lag(2)).linearise()
    for s in (0.1j, 0.5j):
        found = linear.C @ np.linalg.solve(s * np.eye(4) - linear.A, linear.B)
        assert found[0, 0] == approx(np.exp(-2 * s) / (s + 1), abs=2e-4)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("delay(u, x)", "must be constant"),
        ("delay(u, -1)", "negative"),
        ("delay(u)", r"delay\(expression, time\)"),
        ("delay(v, 1)", "equations.x: unknown name 'v'"),
    ],
)
def test_a_wrong_dead_time(term, message):
    with pytest.raises(ftcopt.InputError, match=message):
        Plant(late_lag(0, equations={"x": term}))


def test_parameters_may_still_be_named_like_the_new_functions():
    parameters = {"delay": 2, "sum": 3, "atan": 4, "delay1": 5}
    plant = Plant(
        late_lag(0, parameters=parameters, equations={"x": "delay(sum + atan, delay) - delay1 * x"})
    )
    assert plant.operating_point.values["x"] == approx(7 / 5)


def test_an_analyser_gives_old_readings_now_and_then():
    outputs = {"x": {"value": "x", "every": 0.5, "delay": 0.73}}
    result = Study(late_lag(0, outputs=outputs)).simulate({"duration": 3, "signals": {"u": 1}})
    t = result["t"]
    assert result["x"] == approx(step(t), abs=1e-8)
    assert result["x.measured"] == approx(step(np.floor(t / 0.5 + 1e-9) * 0.5 - 0.73), abs=1e-7)


def test_an_input_moves_no_faster_than_its_rate():
    inputs = {"u": {"min": -5, "max": 1.03, "rate": 2}}
    tables = late_lag(0, inputs=inputs, equations={"x": "u - 1e-12 * x"})
    result = Study(tables).simulate({"duration": 2, "signals": {"u": "where(t < 1, 3, 0)"}})
    t, corners = result["t"], ([0, 0.515, 1, 1.515], [0, 1.03, 1.03, 0])
    assert result["u"] == approx(np.interp(t, *corners), abs=1e-9)
    assert result["x"][-1] == approx(np.trapezoid(corners[1], corners[0]))


@pytest.mark.parametrize("effect", ["stiction", "deadband"])
def test_a_sticky_valve(effect):
    scenario = {
        "duration": 12,
        "signals": {"u": "sin(t)"},
        "faults": [{"actuator": "u", effect: 0.5}],
    }
    result, position = Study(late_lag(0)).simulate(scenario), 0.0
    for command, found in zip(np.sin(result["t"]), result["u"], strict=True):
        if effect == "deadband":
            position = np.clip(position, command - 0.25, command + 0.25)
        elif abs(command - position) > 0.5:
            position = command
        assert found == approx(position, abs=1e-12)


def cubic(zero, **more):
    return {
        "sample_time": 0.2,
        "states": {"x": {"guess": 2}},
        "algebraic": {"z": {"guess": 1, "zero": zero, "max": 1.5}},
        "inputs": {"u": {"nominal": 2}},
        "equations": {"x": "u - 2 * z"},
        "outputs": {"z": "z"},
        **more,
    }


@pytest.mark.parametrize("through", [0, 1], ids=["of states", "of an input too"])
def test_an_algebraic_variable_against_a_root_finder(through):
    def root(x, u):
        return brentq(lambda z: z**3 + z - x - through * (u - 2), -9, 9, xtol=1e-14)

    study = Study(cubic(f"z^3 + z - x - {through} * (u - 2)"))
    fault = {"at": 0.5, "actuator": "u", "stuck": 4}
    result = study.simulate({"duration": 8, "start": {"x": 1}, "faults": [fault]})
    options = {"rtol": 1e-11, "atol": 1e-12, "dense_output": True}
    first = solve_ivp(lambda t, x: [2 - 2 * root(x[0], 2)], (0, 0.5), [1.0], **options)
    path = solve_ivp(lambda t, x: [4 - 2 * root(x[0], 4)], (0.5, 8), first.y[:, -1], **options).sol
    assert result["z"][0] == approx(root(1, 2))
    assert result["z"][3:] == approx([root(x, 4) for x in path(result["t"][3:])[0]], abs=1e-6)
    crossing = brentq(lambda t: root(path(t)[0], 4) - 1.5, 0.5, 8)
    assert result.violations[0]["time"] == approx(crossing, abs=1e-5)
    # x' = -2 dz/dx x = -x / 2 at rest.
    assert study.plant.scales.slowest == approx(2)


@pytest.mark.parametrize(
    ("algebraic", "message"),
    [
        ({"z": {"zero": "x - 2"}}, "algebraic.z.zero.*index above 1"),
        ({"z": {"zero": "z + y - x"}, "y": {"zero": "2 * (z + y - x)"}}, "algebraic.*singular"),
        ({"z": {"guess": 1, "zero": "z^2 + 1 + x^2"}}, "no value of z|no steady state"),
    ],
)
def test_an_equation_that_does_not_fix_its_variable(algebraic, message):
    with pytest.raises(ftcopt.FtcoptError, match=message):
        Study(cubic("", algebraic=algebraic)).check()


FED_BATCH = {
    "time_unit": "s",
    "sample_time": 1.0,
    "states": {"V": {"unit": "L", "guess": 1, "max": 5}, "c": {"guess": 1}},
    "inputs": {"F": {"nominal": 0.01, "min": 0, "max": 1}},
    "equations": {"V": "F", "c": "F / V * (2 - c) - 0.1 * c"},
}
FILL = {"fill": {"duration": 20, "start": {"V": 1, "c": 1}}}


def test_a_batch_runs_from_its_start():
    results = Study(FED_BATCH, scenarios=FILL).run()
    # The amount c V obeys (c V)' = 0.02 - 0.1 c V.
    final = results["fill"].summary["final"]
    assert final == approx({"V": 1.2, "c": (0.2 + 0.8 * np.exp(-2)) / 1.2})
    assert "batch" in results.design.data["warnings"][0]["text"]


def test_a_kind_that_needs_a_steady_state_names_those_that_do_not():
    with pytest.raises(ftcopt.InputError, match="lqr cannot take.*no steady state; use pid or"):
        Study(FED_BATCH, scenarios=FILL, controllers={"c": {"kind": "lqr"}})


def test_a_missing_steady_state_names_the_drift_and_the_remedy():
    rounded = {
        "time_unit": "min",
        "states": {"level": {"unit": "m", "guess": 1, "min": 0.2, "max": 2}, "c": {"guess": 0.5}},
        "inputs": {"draw": {"nominal": 3.333}},
        "equations": {"level": "(10 / 3 - draw) / 20", "c": "(1 - c) / (6 * level) - c / 6"},
    }
    with pytest.raises(ftcopt.DesignError, match="level drifts by 1.67e-05 m/min.*draw = 3.333333"):
        Study(rounded).check()
    wanted = {"plant": "four-tanks", "operating_point": {"wanted": {"h1": 12, "h2": 13, "h3": 5}}}
    with pytest.raises(
        ftcopt.DesignError, match="3 values are wanted of 2 free inputs. The nearest"
    ):
        Study(wanted).check()
