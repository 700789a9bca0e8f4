"""Logs of plants with dead time, analysers, rate limits, equilibria and batches."""

import numpy as np
import pytest

from ftcopt import Monitor, Study, replay
from tests.real_plants import BATCH, PH, PIPE, wood_berry

WATCH = {"watch": {"kind": "kalman"}}
NOISE = {"top": 0.005, "bottom": 0.005}
STEP = {"duration": 36, "setpoints": [{"top": 1, "bottom": 0}]}


@pytest.fixture(scope="module")
def column():
    """A column with slow reflux and a late analyser, and a noisy run of it."""
    tables = wood_berry(0.1, every=3, delay=3)
    study = Study(tables, observers=WATCH, diagnosis={"noise": NOISE})
    return study, study.simulate(STEP | {"noise": NOISE})


def sparse(frame):
    frame = frame.copy()
    frame.loc[frame["t"] % 3 != 0, "bottom.measured"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("tables", "scenario"),
    [
        (wood_berry(0.1, every=3, delay=3), STEP),
        (PH, {"duration": 200, "setpoints": [{"at": 20, "pH": 8.5}]}),
        (PIPE | {"replay": {"hold": ["u"]}}, {"duration": 12, "signals": {"u": "1 + (t >= 2)"}}),
        (BATCH, {"duration": 15}),
    ],
)
def test_a_stored_run_fits_its_model_exactly(tables, scenario):
    study = Study(tables, observers=WATCH)
    again = replay(study, study.simulate(scenario).frame)["replay"]
    assert again.events() == []
    assert max(fit["worst"] for fit in again.summary["results"]["fit"].values()) < 1e-5


@pytest.mark.parametrize("form", [lambda frame: frame, sparse])
def test_each_reading_of_an_analyser_counts_once(column, form):
    study, stored = column
    again = replay(study, form(stored.frame))["replay"]
    assert again.events() == []
    for name in ("watch.c", "watch.bottom.residual"):
        assert again[name] == pytest.approx(stored[name], abs=1e-5, nan_ok=True)


def test_a_monitor_gives_the_estimates_of_the_simulation(column):
    study, stored = column
    monitor = Monitor(study)
    for row in sparse(stored.frame).to_dict("records"):
        values = {y: row[f"{y}.measured"] for y in NOISE} | {u: row[f"{u}.command"] for u in "RS"}
        assert monitor.step(row["t"], values)["watch.c"] == pytest.approx(row["watch.c"], abs=1e-5)
    assert monitor.events == []


def test_a_frozen_analyser_is_not_taken_for_a_held_one(column):
    study, stored = column
    frame = stored.frame.copy()
    frame.loc[frame["t"] >= 9, "bottom.measured"] = frame["bottom.measured"][18]
    (alarm,) = replay(study, frame)["replay"].events("alarm")
    assert 12 <= alarm["time"] <= 18 and "bottom" in alarm["reason"]


def test_a_log_may_begin_at_another_steady_state():
    study = Study(wood_berry(0.1), observers=WATCH, diagnosis={"noise": NOISE})
    noise = 0.005 * np.random.default_rng(0).normal(size=(2, 60))
    log = {"t": 0.5 * np.arange(60), "R": np.full(60, 0.5), "S": np.zeros(60)}
    again = replay(study, log | {"top": 6.4 + noise[0], "bottom": 3.3 + noise[1]})["replay"]
    assert again.events() == []
    assert again.summary["results"]["fit"]["bottom"]["rms"] < 0.015


def test_a_log_may_begin_in_the_middle_of_a_move(column):
    study, stored = column
    assert replay(study, stored.frame[12:])["replay"].events("alarm") == []
