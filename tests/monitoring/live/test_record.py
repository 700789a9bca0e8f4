"""Rotation, restarts and memory."""

import gc
import json
import sys

import numpy as np
import pytest

from ftcopt import InputError
from ftcopt.monitoring.live import record
from ftcopt.monitoring.live.journal import Journal
from ftcopt.monitoring.live.samples import Sample, Value
from ftcopt.simulation.loop import run as running
from tests.monitoring.live.rig import Fed, lag


def test_a_journal_rotates_and_goes_on_after_a_torn_line(tmp_path):
    def opened(header=b"n\n"):
        return Journal(tmp_path / "log.csv", 3, 2, header)

    (tmp_path / "log-mine.csv").write_text("not ours")
    journal = opened()
    for n in range(7):
        journal.add(b"%d\n" % n)
    with (tmp_path / "log-000003.csv").open("ab") as file:
        file.write(b"99")
    opened().add(b"7\n")
    files = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert files == {
        "log-000002.csv": "n\n3\n4\n5\n",
        "log-000003.csv": "n\n6\n7\n",
        "log-mine.csv": "not ours",
    }
    (other := opened(b"m\n")).add(b"8\n")
    assert list(other.backwards()) == [(True, b"8"), (False, b"7"), (False, b"6")]


def test_a_restart_keeps_events_samples_and_what_stands(tmp_path):
    study = lag(monitor={"file_rows": 10, "keep_files": 3})
    first = Fed(study, tmp_path)
    first.rest(0.1 * np.arange(40))
    first.feed(4, x=2, u=1)
    for k in range(41, 53):
        first.feed(0.1 * k, x=2 + 0.001 * k, u=Value(np.nan, "Bad") if k % 2 else 1)
    assert len(list(tmp_path.glob("history/samples-*"))) == 3
    assert len(list(tmp_path.glob("history/events-*"))) == 2
    with (tmp_path / "history/events-000002.jsonl").open("a") as file:
        file.write('[]\n{"time": 5, "ki')

    second = Fed(study, tmp_path)
    assert list(second.session.record.events)[1:-1] == first.events
    assert second.session.adviser.standing == [first.first("alarm")]
    second.rest([0, 0.1])
    assert second.kinds == ["restart"]
    times = second.session.record.columns(5)["t"]
    assert times == pytest.approx([5.0, 5.1, 5.2, 5.3, 5.4])
    lines = (tmp_path / "history/events-000002.jsonl").read_text().splitlines()
    assert json.loads(lines[-1]) == second.events[0]
    with pytest.raises(InputError, match="another study or unit of time"):
        Fed(lag(time_unit="min"), tmp_path)


def test_a_crossing_stays_in_the_verdict_when_its_samples_have_gone(tmp_path):
    fed = Fed(study := lag(monitor={"file_rows": 10}), tmp_path)
    fed.feed(0, x=3.5, u=1)
    fed.rest(0.1 * np.arange(1, 40))
    result = fed.session.record.result(study.design(), [])
    assert (result.verdict, result.violations[0]["worst"], len(result["t"])) == (
        "violated",
        3.5,
        10,
    )


def test_a_monitor_that_falls_behind_says_so_and_skips(tmp_path):
    fed = Fed(lag(), tmp_path)
    for seconds, now in ((1000, 1011), (1000.1, 1011), (1011, 1011)):
        fed.session.take(Sample({"x": Value(1), "u": Value(1)}, seconds, seconds), now)
    assert (fed.kinds, fed.session.samples, fed.session.behind) == (["behind"], 1, False)


@pytest.mark.long
def test_memory_and_disk_are_flat(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "HISTORY", 100)
    monkeypatch.setattr(record, "KEPT_EVENTS", 20)
    fed, sizes = Fed(lag(monitor={"file_rows": 20, "keep_files": 2}), tmp_path), []
    for k in range(1500):
        u = Value(np.nan, "Bad") if k % 2 and k % 500 < 40 else 1
        fed.feed(0.1 * k, x=1 + fed.noise.normal(0, 0.01) + (k % 500 == 50), u=u)
        if k % 500 == 499:
            fed.events.clear(), fed.status()
        if k in (499, 1499):
            gc.collect()
            sizes.append(sys.getallocatedblocks())
    # Even one object for each sample would take 1,000 blocks.
    assert sizes[1] - sizes[0] < 1000
    assert len(fed.session.adviser.watch._run.rows.kept) == 200
    assert len(list((tmp_path / "history").glob("*-*"))) == 4
