"""A Monitor that forgets gives what one that remembers gives."""

import numpy as np
import pytest

from ftcopt import Monitor, Study
from ftcopt.monitoring import monitor as stepping
from ftcopt.simulation.loop import run as running
from ftcopt.simulation.loop.window import Window


def watched(lag, kind, **more):
    tables = {"observers": {"watch": {"kind": kind}}, "diagnosis": {"noise": {"x": 0.01}}}
    return Study(lag | tables | {"disturbances": {}, "equations": {"x": "-x + u + f"}} | more)


def stepped(study, frame):
    monitor = Monitor(study)
    rows = frame[["t", "x.measured", "u.command"]].to_numpy()
    return [list(monitor.step(t, {"x": x, "u": u}).values()) for t, x, u in rows], monitor


@pytest.mark.parametrize(
    ("kind", "rate"),
    [
        ("functional", "-x + u + f"),
        pytest.param("bank", "-x + u + f", marks=pytest.mark.long),
        pytest.param("residuals", "-x + delay(u, 0.25) + f", marks=pytest.mark.long),
    ],
)
def test_forgetting_changes_nothing(lag, monkeypatch, kind, rate):
    study = watched(lag, kind, equations={"x": rate})
    late = 115 if kind == "residuals" else 20
    fault = {"at": late, "fault": "f", "value": 0.5}
    frame = study.simulate({"duration": late + 5, "noise": {"x": 0.01}, "faults": [fault]}).frame
    whole, remembering = stepped(study, frame)
    monkeypatch.setattr(running, "HISTORY", 40)
    part, forgetting = stepped(study, frame)
    assert forgetting._run.rows.start > 0
    np.testing.assert_array_equal(part, whole)
    assert forgetting.events == remembering.events
    assert late <= forgetting.events[0]["time"] < late + 2


def test_old_events_are_forgotten(lag, monkeypatch):
    monkeypatch.setattr(stepping, "KEPT_EVENTS", 1)
    monitor = Monitor(watched(lag, "kalman", sample_time=1))
    for k in range(500):
        monitor.step(k, {"x": 1 + (k % 250 == 30), "u": 1})
    kept = [(event["kind"], event["time"] > 250) for event in monitor.events]
    assert kept == [("alarm", True), ("alarm-over", True)]


def test_a_window_is_indexed_as_the_whole_array_and_refuses_what_it_has_lost():
    whole = np.arange(60.0).reshape(20, 3)
    window = Window(whole[12:], 12, whole[0])
    for key in (0, 13, -1, slice(14, 17), slice(-3, None), (15, 1), np.array([12, 19])):
        np.testing.assert_array_equal(window[key], whole[key])
    column = window[:18, 1]
    assert (len(column), column[0], column[17], column.max()) == (18, 1, 52, 52)
    assert column[column > 47].tolist() == [49, 52]
    for key in (11, slice(3, 15), np.array([5, 15])):
        with pytest.raises(IndexError, match="forgotten"):
            window[key]
