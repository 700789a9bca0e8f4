"""Each kind of plant is recovered from a log that ftcopt had no part in making."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq

import ftcopt
from tests.fitting.plants import (
    heater_error,
    heater_study,
    integrated,
    lag_log,
    lag_study,
    lagged,
    noise,
    steps,
    unstable_log,
    unstable_study,
)
from tests.real_plants import PH, column_a, wood_berry

QUICK = {"starts": 1, "held_out": 0}


def assert_recovers(result, truth, within):
    """Every value is near the truth, and no further from it than twice its interval reaches."""
    for name, true in truth.items():
        entry = result.parameters[name]
        assert entry["value"] == pytest.approx(true, rel=within), name
        assert abs(entry["value"] - true) < entry["high"] - entry["low"], name


def test_the_measured_heater_fits_as_well_as_published(shared):
    path = shared / "data" / "tclab_sine_test_5min_period.csv"
    published = np.array([0.04170517, 0.00944071, 1 / 0.16590935, 1 / 5.83575561])
    result = ftcopt.fit(heater_study(*published * [3, 1 / 3, 3, 1 / 3]), path, "Ua,Ub,CpH,CpS")
    values = [entry["value"] for entry in result.parameters.values()]
    assert heater_error(np.genfromtxt(path, delimiter=",", names=True), *values) < 0.275
    # The transfer function has three coefficients, of which the gain alone fixes one parameter.
    assert [name for name, entry in result.parameters.items() if entry["identified"]] == ["Ua"]
    assert result.parameters["Ua"]["low"] < published[0] < result.parameters["Ua"]["high"]


def test_a_log_without_noise_gives_the_exact_values_and_start():
    result = ftcopt.fit(lag_study(), lag_log(0, rows=100, size=0), "K,tau")
    assert_recovers(result, {"K": 2, "tau": 10}, 1e-5)
    assert result.summary["logs"][0]["stretches"][0]["start"]["x"] == pytest.approx(0.5, abs=1e-4)
    assert len(result.summary["warnings"]) == 1


def test_the_mesh_is_refined_where_the_rows_are_further_apart_than_the_lag():
    random = np.random.default_rng(0)
    u = steps(random, 120, 1)
    log = {
        "t": 25.0 * np.arange(120),
        "u": u,
        "y": lagged(u, 2, 10, step=25) + noise(random, 120, 1e-4),
    }
    assert_recovers(ftcopt.fit(lag_study(), log, "K,tau"), {"K": 2, "tau": 10}, 1e-3)


@pytest.mark.parametrize("guess", [0, pytest.param(20, marks=pytest.mark.long)])
def test_a_dead_time_between_two_rows(guess):
    study = lag_study(
        "(K * delay(u, dead) - x) / tau", parameters={"dead": guess}, fit={"starts": 2}
    )
    result = ftcopt.fit(study, lag_log(0, rows=200, size=0.005, dead=6.4), "K,tau,dead")
    assert_recovers(result, {"K": 2, "tau": 10, "dead": 6.4}, 0.01)
    assert set(result.study.spec.assumptions.parameters) == {"K", "tau"}
    assert any("no range for dead" in words for words in result.summary["warnings"])


def test_a_dead_time_in_the_feedback_of_a_state():
    # x' = -k x(t - dead) with x = 1 before, by the method of steps.
    times, k, dead = np.arange(0, 12, 0.1), 0.8, 1.37
    factorials = np.cumprod([1, *range(1, 11)])
    x = sum((-k * np.maximum(times - (j - 1) * dead, 0)) ** j / factorials[j] for j in range(11))
    study = lag_study("-K * delay(x, tau)", parameters={"K": 0.4, "tau": 2})
    readings = x + noise(np.random.default_rng(0), len(x), 0.002)
    result = ftcopt.fit(study, {"t": times, "u": 0 * times, "y": readings}, "K,tau")
    assert_recovers(result, {"K": k, "tau": dead}, 0.01)


@pytest.mark.parametrize("held", [True, pytest.param(False, marks=pytest.mark.long)])
def test_an_analyser_counts_each_late_reading_once(held):
    log = lag_log(0, rows=400, size=0.01, dead=3.5, start=0)
    fresh = np.where(np.arange(400) % 8 == 0, log["y"], np.nan)
    log["y"] = np.repeat(log["y"][::8], 8) if held else fresh
    study = lag_study(outputs={"y": {"value": "x", "every": 8, "delay": 3.5}})
    result = ftcopt.fit(study, log, "K,tau")
    assert_recovers(result, {"K": 2, "tau": 10}, 0.02)
    assert result.summary["outputs"]["y"]["readings"] == 50 - held


def test_an_algebraic_variable_that_jumps_with_its_valve():
    random, times = np.random.default_rng(0), np.arange(150.0)
    u = steps(random, 150, 15, 0.5, 2)
    flow = np.array([brentq(lambda f, u=value: f + 0.2 * f**3 - 1.2 * u, 0, 5) for value in u])
    study = lag_study(
        "(flow - x) / tau",
        {"y": "x", "F": "flow"},
        parameters={"K": 0.4, "c": 0.6},
        algebraic={"flow": {"guess": 1, "zero": "flow + c * flow^3 - K * u"}},
    )
    readings = {"y": lagged(flow, 1, 10, start=1), "F": np.append(0.3, flow[:-1])}
    log = {name: values + noise(random, 150, 0.005) for name, values in readings.items()}
    result = ftcopt.fit(study, log | {"t": times, "u": u}, "K,tau,c")
    assert_recovers(result, {"K": 1.2, "tau": 10, "c": 0.2}, 0.03)
    assert result.summary["outputs"]["F"]["outliers"] == 0


def test_commands_reach_the_plant_within_the_limits_and_the_rate_of_the_actuator():
    random, fine = np.random.default_rng(0), 50
    commands, position = steps(random, 150, 25, -2, 2), []
    for target in np.repeat(np.clip(commands, -1, 1), fine):
        last = position[-1] if position else target
        position.append(last + np.clip(target - last, -0.1 / fine, 0.1 / fine))
    y = lagged(np.array(position), 2, 10, step=1 / fine)[::fine] + noise(random, 150, 0.01)
    study = lag_study(inputs={"u": {"min": -1, "max": 1, "rate": 0.1}})
    result = ftcopt.fit(study, {"t": np.arange(150.0), "u.command": commands, "y": y}, "K,tau")
    assert_recovers(result, {"K": 2, "tau": 10}, 0.01)


def test_an_unstable_plant_in_closed_loop():
    result = ftcopt.fit(unstable_study(held_out=0.25), unstable_log(0), "a,b")
    assert_recovers(result, {"a": 0.5, "b": 2}, 0.02)
    assert result.summary["unstable"]
    assert result.summary["outputs"]["y"]["held_out_rms"] == pytest.approx(0.05, rel=0.3)
    assert not any("feedback" in words for words in result.summary["warnings"])


def test_a_disturbance_under_feedback_is_warned_of():
    result = ftcopt.fit(unstable_study(), unstable_log(0, jolts=0.05), "a,b")
    assert any("as under feedback" in words for words in result.summary["warnings"])


def test_a_batch_with_a_dozen_samples_and_no_input():
    times = np.array([0, 1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60.0])
    tables = {
        "parameters": {"k": [0.6, 0.02]},
        "states": {"A": {"guess": 1}, "B": {}},
        "equations": {"A": "-k[1] * A", "B": "k[1] * A - k[2] * B"},
        "operating_point": {"start": {"A": 1, "B": 0}},
        "outputs": {"B": "B"},
        "replay": {"start": {"A": 1, "B": 0}},
    }
    B = 0.2 / 0.15 * (np.exp(-0.05 * times) - np.exp(-0.2 * times))
    log = {"t": times, "B": B + noise(np.random.default_rng(0), 12, 0.003)}
    result = ftcopt.fit(ftcopt.Study(tables, fit=QUICK), log, "k")
    assert_recovers(result, {"k[1]": 0.2, "k[2]": 0.05}, 0.02)
    assert result.study.tables["parameters"]["k"] == pytest.approx([0.2, 0.05], rel=0.02)


@pytest.mark.long
def test_units_do_not_matter():
    log = lag_log(0)
    plain = ftcopt.fit(lag_study(), log, "K,tau").parameters
    other = {"t": 3600 * log["t"], "u": 1e3 * log["u"], "y": 1e-6 * log["y"]}
    study = lag_study(parameters={"K": 6e-9, "tau": 3.3 * 3600}, sample_time=3600)
    found = ftcopt.fit(study, other, "K,tau").parameters
    for name, unit in (("K", 1e-9), ("tau", 3600)):
        for key in ("value", "low", "high"):
            assert found[name][key] / unit == pytest.approx(plain[name][key], rel=1e-4)


@pytest.mark.long
def test_a_reactor_held_at_its_unstable_steady_state():
    def rates(x, coolant):
        r = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return 1 - x[0] - r, 350 - x[1] + 209.2 * r + 2.092 * (coolant - x[1])

    random, times = np.random.default_rng(0), 0.02 * np.arange(400)
    wanted, errors = 350 + steps(random, 400, 50, -4, 4), noise(random, 400, 0.1)
    x, u = integrated(rates, [0.5, 350], times, lambda k, x: 300 + 8 * (wanted - errors - x[1])[k])
    tables = {
        "sample_time": 0.02,
        "parameters": {"k0": 2.4e10, "UA": 6, "heat": 70},
        "states": {"C": {"guess": 0.5}, "T": {"guess": 350}},
        "inputs": {"Tc": {"nominal": 300}},
        "definitions": {"r": "k0 * exp(-8750 / T) * C"},
        "equations": {"C": "1 - C - r", "T": "350 - T + heat * r + UA * (Tc - T)"},
        "outputs": {"T": "T"},
    }
    log = {"t": times, "Tc": u, "T": x[:, 1] + errors}
    result = ftcopt.fit(ftcopt.Study(tables), log, "k0,UA,heat")
    assert_recovers(result, {"k0": 7.2e10, "UA": 2.092, "heat": 209.2}, 0.02)


@pytest.mark.long
def test_the_neutralisation_of_henson_and_seborg():
    def rates(x, base):
        flows, volume = np.array([16.6, 0.55, base]), 207 * x[2]
        Wa, Wb = flows @ ([3e-3, -3e-2, -3.05e-3] - x[0]), flows @ ([0, 3e-2, 5e-5] - x[1])
        return Wa / volume, Wb / volume, (flows.sum() - 4.586078 * (x[2] + 11.5) ** 0.607) / 207

    def charge(pH, Wa, Wb):
        buffer = (1 + 2 * 10 ** (pH - 10.25)) / (1 + 10 ** (6.35 - pH) + 10 ** (pH - 10.25))
        return Wa + 10 ** (pH - 14) - 10**-pH + Wb * buffer

    random, times = np.random.default_rng(0), 5.0 * np.arange(400)
    base = steps(random, 400, 40, 13, 18)
    x, _ = integrated(rates, [-4.3e-4, 5.3e-4, 14], times, lambda k, x: base[k])
    pH = [brentq(charge, 0, 14, (Wa, Wb)) for Wa, Wb, _ in x] + noise(random, 400, 0.02)
    tables = json.loads(json.dumps(PH).replace("0.55", "buffer").replace("207", "area"))
    study = ftcopt.Study(tables, parameters={"buffer": 1.6, "area": 70})
    log = {"t": times, "base": base, "pH": pH, "h": x[:, 2] + noise(random, 400, 0.05)}
    assert_recovers(ftcopt.fit(study, log, "buffer,area"), {"buffer": 0.55, "area": 207}, 0.02)


@pytest.mark.long
def test_all_twelve_numbers_of_wood_and_berry():
    random, true = np.random.default_rng(0), {"K": [12.8, -18.9, 6.6, -19.4]}
    true |= {"tau": [16.7, 21, 10.9, 14.4], "dead": [1, 3, 7, 3]}
    inputs = {"R": steps(random, 800, 60), "S": steps(random, 800, 47)}
    a, b, c, d = (
        lagged(inputs[u], K, tau, dead + late, step=0.5)
        for u, K, tau, dead, late in zip("RSRS", *true.values(), [0, 0, 6, 6], strict=True)
    )
    bottom = np.repeat((c + d + noise(random, 800, 0.1))[::12], 12)[:800]
    log = {"t": 0.5 * np.arange(800), "top": a + b + noise(random, 800, 0.1), "bottom": bottom}
    study = ftcopt.Study(
        wood_berry(every=6, delay=6),
        parameters={"K": [4, -50, 20, -7], "tau": [50, 7, 30, 5], "dead": [3, 1, 20, 1]},
        equations={
            x: f"(K[{i}] * delay({u}, dead[{i}]) - {x}) / tau[{i}]"
            for i, (x, u) in enumerate(zip("abcd", "RSRS", strict=True), 1)
        },
    )
    truth = {f"{n}[{i}]": value for n, values in true.items() for i, value in enumerate(values, 1)}
    assert_recovers(ftcopt.fit(study, log | inputs, list(true)), truth, 0.1)


@pytest.mark.long
def test_a_column_of_41_stages_with_four_read():
    def rates(x, u):
        vapour, liquid = u[1] * 1.5 * x[:40] / (1 + 0.5 * x[:40]), (u[0] + (np.arange(40) < 20))
        change = np.diff(np.r_[0, liquid * x[1:] - vapour, 0])
        change[[0, 20, 40]] += -(u[0] + 1 - u[1]) * x[0], 0.5, -(u[1] - u[0]) * x[40]
        return 2 * change

    random, times, tables = np.random.default_rng(0), np.arange(300.0), column_a()
    u = [2.70629, 3.20629] + 0.03 * np.column_stack([steps(random, 300, n) for n in (40, 55)])
    x, _ = integrated(rates, ftcopt.Plant(tables).operating_point.x, times, lambda k, x: u[k])
    log = {f"tray{i}": x[:, i - 1] + noise(random, 300, 0.002) for i in (8, 16, 26, 34)}
    study = ftcopt.Study(
        tables,
        parameters={"alpha": 1.4, "M": 1.5},
        fit=QUICK,
        definitions={"y[i=1:40]": "alpha * x[i] / (1 + (alpha - 1) * x[i])"},
        equations={key: f"({text}) / (2 * M)" for key, text in tables["equations"].items()},
    )
    result = ftcopt.fit(study, log | {"t": times, "L": u[:, 0], "V": u[:, 1]}, "alpha,M")
    assert_recovers(result, {"alpha": 1.5, "M": 0.5}, 0.02)
