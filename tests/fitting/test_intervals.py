"""Intervals, and parameters that the data do not determine."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.stats import binom, t

import ftcopt
from ftcopt.fitting.covariance import variances
from tests.fitting.plants import (
    lag_log,
    lag_study,
    lagged,
    noise,
    steps,
    unstable_log,
    unstable_study,
)


def textbook(log):
    """K and tau by SciPy on the closed form, with the half widths that hold for white noise."""
    values, covariance = curve_fit(
        lambda u, gain, lag, start: lagged(u, gain, lag, start=start),
        log["u"],
        log["y"],
        [2, 10, 0],
    )
    return values[:2], 1.96 * np.sqrt(covariance.diagonal()[:2])


def half_widths(result):
    return np.array([(entry["high"] - entry["low"]) / 2 for entry in result.parameters.values()])


def test_the_values_are_those_of_least_squares():
    log = lag_log(0)
    result, (values, widths) = ftcopt.fit(lag_study(), log, "K,tau"), textbook(log)
    found = [entry["value"] for entry in result.parameters.values()]
    assert (np.abs(found - values) < 0.05 * widths).all()


@pytest.mark.parametrize("pole", [pytest.param(0, marks=pytest.mark.long), 0.9])
def test_intervals_of_a_linear_regression_cover_and_are_not_much_too_wide(pole):
    # Two sensors share most of their noise, whose covariance gives the exact variance.
    random, size = np.random.default_rng(0), 300
    columns = [np.ones(2 * size), lagged(steps(random, 2 * size, 25), 1, 10)]
    influence = np.linalg.pinv(slopes := np.column_stack(columns)).T
    apart = np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    exact = (influence.T @ np.kron([[1, 1], [1, 1.25]], pole**apart) @ influence).diagonal()
    rows, reaches, misses = np.arange(2 * size), [], []
    for _ in range(200):
        errors = (
            np.tile(noise(random, size, 1, pole), 2)
            + np.r_[0 * apart[0], noise(random, size, 0.5, pole)]
        )
        both = np.column_stack([errors, random.standard_normal((2 * size, 12))])
        left = both - slopes @ (influence.T @ both)
        probes = both[:, 1:], left[:, 1:]
        variance, freedom = variances(influence, left[:, 0], probes, np.split(rows, 2), rows % size)
        reaches.append(t.ppf(0.975, freedom) * np.sqrt(variance))
        misses.append(np.abs(influence.T @ errors))
    assert (np.less(misses, reaches).sum(axis=0) >= binom.ppf(0.001, 200, 0.95)).all()
    assert (np.median(reaches, axis=0) < 1.5 * 1.96 * np.sqrt(exact)).all()


def test_coloured_noise_widens_the_intervals():
    # At low frequencies this noise is 4.4 times as strong as white noise of its size.
    log = lag_log(0, pole=0.9)
    assert (half_widths(ftcopt.fit(lag_study(), log, "K,tau")) > 2 * textbook(log)[1]).all()


@pytest.mark.long
def test_a_second_column_of_the_same_sensor_adds_no_confidence():
    log = lag_log(0)
    once = ftcopt.fit(lag_study(), log, "K,tau")
    twice = ftcopt.fit(
        lag_study(outputs={"y": "x", "copy": "x"}), log | {"copy": log["y"]}, "K,tau"
    )
    # Taken as independent, it would narrow them to 0.71.
    assert half_widths(twice) == pytest.approx(half_widths(once), rel=0.1)


@pytest.mark.parametrize(
    ("equation", "output"),
    [
        ("(K * c * u - x) / tau", "x"),
        pytest.param("(K * u - x) / tau", "c * x", marks=pytest.mark.long),
    ],
)
def test_factors_of_one_product_get_no_interval(equation, output):
    study = lag_study(equation, {"y": output}, parameters={"c": 1, "idle": 3})
    result = ftcopt.fit(study, lag_log(0), "K,tau,c,idle")
    K, tau, c, idle = result.parameters.values()
    assert [(e["low"], e["high"], e["identified"]) for e in (K, c, idle)] == [
        (None, None, False)
    ] * 3
    assert (K["note"], idle["value"]) == ("c can make up for it", pytest.approx(3))
    assert K["value"] * c["value"] == pytest.approx(2, rel=0.01)
    assert tau["low"] < 10 < tau["high"]
    assert list(result.study.spec.assumptions.parameters) == ["tau"]
    assert "do not determine K, c, idle" in result.summary["warnings"][0]


def test_a_plant_at_rest_shows_its_gain_but_not_its_time_constant():
    readings = 2 + noise(np.random.default_rng(0), 200, 0.05)
    log = {"t": np.arange(200.0), "u": np.ones(200), "y": readings}
    K, tau = ftcopt.fit(lag_study(), log, "K,tau").parameters.values()
    assert K["low"] < 2 < K["high"] < 2.05
    assert not tau["identified"]


def test_an_offset_near_zero_is_identified_on_both_sides_of_it():
    study = lag_study("(K * u + b - x) / tau", parameters={"b": 0.5})
    b = ftcopt.fit(study, lag_log(0), "K,tau,b").parameters["b"]
    assert -0.02 < b["low"] < 0 < b["high"] < 0.02


def test_two_lags_that_can_swap_places_are_not_identified():
    random = np.random.default_rng(0)
    u = steps(random, 200, 30)
    y = (20 * lagged(u, 2, 20) - 5 * lagged(u, 2, 5)) / 15 + noise(random, 200, 0.02)
    second = {"states": {"w": {}}, "equations": {"w": "(x - w) / later"}}
    study = lag_study(outputs={"y": "w"}, fit={"starts": 6}, parameters={"later": 9}, **second)
    result = ftcopt.fit(study, {"t": np.arange(200.0), "u": u, "y": y}, "K,tau,later")
    K, *lags = result.parameters.values()
    assert K["identified"]
    assert sorted(lag["value"] for lag in lags) == pytest.approx([5, 20], rel=0.05)
    assert all(lag["low"] is None and "separate fit" in lag["note"] for lag in lags)


def test_feedback_of_the_noise_does_not_bias_an_unstable_plant():
    # The set point hardly moves, so noise drives the plant. Plain least squares gives a near 0.7.
    log = unstable_log(0, rows=1000, moves=0.1)
    a, b = ftcopt.fit(unstable_study(), log, "a,b").parameters.values()
    assert a["low"] < 0.5 < a["high"] < 0.6
    assert b["low"] < 2 < b["high"] < 2.3


@pytest.mark.long
@pytest.mark.parametrize("pole", [0, 0.9, 0.99])
def test_coverage(pole, record_property):
    truth = {"K": 2, "tau": 10}
    study, runs, covered, widths = lag_study(), 100, [], []
    for seed in range(runs):
        found = ftcopt.fit(study, lag_log(seed, pole=pole), list(truth)).parameters
        covered.append([found[n]["low"] <= true <= found[n]["high"] for n, true in truth.items()])
        widths.append([(found[n]["value"], found[n]["high"] - found[n]["low"]) for n in truth])
    values, widths = np.transpose(widths, (2, 0, 1))
    needed = 2 * 1.96 * np.sqrt(np.mean((values - list(truth.values())) ** 2, axis=0))
    record_property("coverage", np.mean(covered, axis=0).tolist())
    record_property(
        "width over that needed", (np.median(widths, axis=0) / needed).round(2).tolist()
    )
    assert (np.sum(covered, axis=0) >= binom.ppf(0.001, runs, 0.95)).all()
    assert (np.median(widths, axis=0) < 1.5 * needed).all()
