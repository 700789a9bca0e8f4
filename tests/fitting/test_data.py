"""Several logs, gaps, outliers, censored readings, and the readings that are left out."""

import numpy as np
import pytest

import ftcopt
from tests.fitting.plants import integrated, lag_log, lag_study, lagged, noise


def values(result):
    return [entry["value"] for entry in result.parameters.values()]


def test_each_log_and_each_stretch_after_a_gap_has_its_own_start():
    first, second = lag_log(1, size=0.01), lag_log(2, rows=100, size=0.01, start=-3)
    at_gap = lagged(first["u"], 2, 10, start=0.5)[180]
    first["u"][140:180] = first["y"][40:70] = first["u"][10:12] = np.nan
    result = ftcopt.fit(lag_study(), [first, second], "K,tau")
    assert values(result) == pytest.approx([2, 10], rel=0.005)
    parts = [part for log in result.summary["logs"] for part in log["stretches"]]
    assert [(part["from"], part["until"]) for part in parts] == [(0, 139), (180, 299), (0, 99)]
    assert [part["start"]["x"] for part in parts] == pytest.approx([0.5, at_gap, -3], abs=0.02)


def test_missing_rows_are_not_bridged():
    log = {name: np.delete(column, np.s_[90:160]) for name, column in lag_log(0).items()}
    result = ftcopt.fit(lag_study(), log, "K,tau")
    assert len(result.summary["logs"][0]["stretches"]) == 2
    assert result.summary["outputs"]["y"]["rms"] == pytest.approx(0.05, rel=0.1)


def test_outliers_change_no_more_than_gaps_would():
    wild, gapped = lag_log(1), lag_log(1)
    rows = np.r_[0, 20, 50, 51, 200, 230:245]
    wild["y"][rows], gapped["y"][rows] = np.r_[7, 99, -5, -5, 1e4, [8] * 15], np.nan
    result, clean = (ftcopt.fit(lag_study(), log, "K,tau") for log in (wild, gapped))
    assert values(result) == pytest.approx(values(clean), rel=1e-4)
    assert result.summary["outputs"]["y"]["outliers"] == len(rows)
    assert "does not explain y from t = 230 to 244" in result.summary["warnings"][0]
    assert any("leaves out the outliers" in words for words in result.summary["warnings"])


def test_a_misfit_that_builds_up_is_not_taken_for_outliers():
    times = np.arange(400.0)
    u = 1.0 * (times > 20)
    y = (10 * lagged(u, 2, 10) - 5 * lagged(u, 2, 5)) / 5 + noise(
        np.random.default_rng(0), 400, 0.002
    )
    found = ftcopt.fit(lag_study(), {"t": times, "u": u, "y": y}, "K,tau").summary["outputs"]["y"]
    assert (found["outliers"], found["worst"] > 0.1) == (0, True)


def test_signals_on_their_own_clocks_and_an_output_that_was_not_logged(tmp_path):
    log = lag_log(0, size=0.01)
    lines = [f"y,{t},{y}" for t, y in zip(log["t"][1::3], log["y"][1::3], strict=True)]
    lines += [f"u,{t},{u}" for t, u in zip(log["t"][::25], log["u"][::25], strict=True)]
    (path := tmp_path / "log.csv").write_text("\n".join(["tag,time,value", *lines]))
    study = lag_study(outputs={"y": "x", "lab": "x^2"}, fit={"outputs": "y"})
    result = ftcopt.fit(study, path, "K,tau")
    assert values(result) == pytest.approx([2, 10], rel=0.01)
    assert list(result.summary["outputs"]) == ["y"]
    assert result.summary["outputs"]["y"]["readings"] == 100


def test_guesses_that_give_no_steady_state_are_no_obstacle():
    study = lag_study("K * u + c - x / 10 + b * x^2", parameters={"c": 1, "b": 0.01})
    K, c, b = values(ftcopt.fit(study, lag_log(0, size=0.01), "K,c,b"))
    assert (K, c, b) == pytest.approx((0.2, 0, 0), abs=1e-3)


def test_a_sensor_with_two_readings_is_not_taken_for_a_perfect_one():
    log = lag_log(0)
    lab = np.where(np.isin(log["t"], [70, 170]), 1.5 * log["y"], np.nan)
    study = lag_study(outputs={"y": "x", "lab": "c * x + b"}, parameters={"c": 1, "b": 0})
    result = ftcopt.fit(study, log | {"lab": lab}, "K,tau,c,b")
    assert list(result.study.spec.assumptions.noise) == ["y"]
    assert result.parameters["c"]["high"] - result.parameters["c"]["low"] > 0.1
    assert any("too few readings of lab" in words for words in result.summary["warnings"])


def test_censored_readings_are_evidence(tmp_path):
    # Those below the top of the range are low draws of the noise, and alone give too low a gain.
    log, top = lag_log(0, rows=600, size=0.3), 1.7
    log["u"] = 1.0 * (log["t"] % 150 < 100)
    y = lagged(log["u"], 2, 10) + noise(np.random.default_rng(0), 600, 0.3)
    cells = [f">{top}" if value > top else value for value in y]
    lines = [f"{t},{u},{cell}" for t, u, cell in zip(log["t"], log["u"], cells, strict=True)]
    (path := tmp_path / "log.csv").write_text("\n".join(["t,u,y", *lines]))
    result = ftcopt.fit(lag_study(), path, "K,tau")
    assert result.summary["outputs"]["y"]["censored"] == (y > top).sum()
    assert result.parameters["K"]["low"] < 2 < result.parameters["K"]["high"] < 2.2
    dropped = ftcopt.fit(lag_study(), log | {"y": np.where(y > top, np.nan, y)}, "K,tau")
    assert dropped.parameters["K"]["high"] < 1.8


@pytest.mark.parametrize("held", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_fit_finds_out_whether_an_input_was_held(held):
    times = np.arange(150.0)
    u = np.sin(times / 3) + np.sin(times / 11)
    # The third state is a clock, for the smooth input.
    x, _ = integrated(
        lambda x, now: ((2 * (now if held else np.interp(x[1], times, u)) - x[0]) / 10, 1),
        [0, 0],
        times,
        lambda k, x: u[k],
    )
    log = {"t": times, "u": u, "y": x[:, 0] + noise(np.random.default_rng(0), 150, 0.01)}
    result = ftcopt.fit(lag_study(), log, "K,tau")
    assert result.summary["logs"][0]["stretches"][0]["held"] == ["u"] * held
    assert values(result) == pytest.approx([2, 10], rel=0.01)


def test_a_plant_that_changes_late_shows_in_the_error_that_was_not_fitted():
    log = lag_log(0, size=0.02)
    log["y"][225:] += 0.1
    result = ftcopt.fit(lag_study(fit={"held_out": 0.25}), log, "K,tau")
    assert result.summary["outputs"]["y"]["held_out_rms"] == pytest.approx(0.1, rel=0.1)
    assert any("were not fitted" in words for words in result.summary["warnings"])


def test_a_wrong_model_is_called_so():
    result = ftcopt.fit(lag_study(), lag_log(0, dead=15), "K,tau")
    assert any("follows y poorly" in words for words in result.summary["warnings"])


def test_bounds_hold_even_against_the_data():
    result = ftcopt.fit(lag_study(fit={"bounds": {"K": [2.1, 4]}}), lag_log(0), "K,tau")
    K = result.parameters["K"]
    assert K["value"] == K["low"] == 2.1
    assert "K rests on its bound" in result.summary["warnings"][0]


def test_further_starts_leave_a_false_minimum():
    # Under a periodic input, a dead time that is off by a period fits all but the pauses.
    times = np.arange(240.0)
    u = np.sign(np.sin(times * np.pi / 8 + 0.1)) * (times % 120 > 40)
    log = {"t": times, "u": u, "y": lagged(u, 2, 3, 5) + noise(np.random.default_rng(0), 240, 0.05)}

    def dead_time(starts):
        more = {"parameters": {"K": 2, "dead": 20}, "fit": {"starts": starts}}
        study = lag_study("(K * delay(u, dead) - x) / tau", **more)
        return ftcopt.fit(study, log, "dead,tau").parameters["dead"]["value"]

    assert dead_time(1) > 15
    assert dead_time(4) == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(
    ("free", "more", "message"),
    [
        ("Tau", {}, "did you mean 'tau'"),
        ("", {}, "names no parameter"),
        ("x", {}, "starting states are estimated without"),
        ("K", {"fit": {"bounds": {"k": [0, 1]}}}, "fit.bounds: unknown parameter 'k'"),
        ("K", {"fit": {"bounds": {"K": [2, 1]}}}, "needs a min below its max"),
        ("tau", {"fit": {"bounds": {"tau": {"max": -1}}}}, "same sign as the guess"),
        ("K", {"inputs": {"u": {"rate": "2 * K"}}}, "sets inputs.u.rate"),
    ],
)
def test_what_cannot_be_fitted_is_refused(free, more, message):
    with pytest.raises(ftcopt.InputError, match=message):
        ftcopt.fit(lag_study(**more), lag_log(0, rows=30), free)


def test_logs_that_cannot_carry_a_fit_are_refused():
    with pytest.raises(ftcopt.InputError, match="same data as log 1"):
        ftcopt.fit(lag_study(), [lag_log(0, rows=30)] * 2, "K")
    with pytest.raises(ftcopt.InputError, match="hold 4 readings"):
        ftcopt.fit(lag_study(), lag_log(0, rows=4), "K,tau")
    study = lag_study(outputs={"y": "sqrt(-1 - x^2)"})
    with pytest.raises(ftcopt.ConvergenceError, match="no path of the model"):
        ftcopt.fit(study, lag_log(0, rows=30), "K")


def test_a_long_log_is_searched_in_part_but_fitted_whole():
    rows = 4000
    result = ftcopt.fit(lag_study(), lag_log(0, rows=rows), "K,tau")
    assert result.summary["outputs"]["y"]["readings"] == rows
    assert values(result) == pytest.approx([2, 10], rel=0.3 / rows**0.5)
