"""The physical limits of the two reactors, against searches with constant extreme inputs."""

import pytest


def test_the_feed_concentration_recovers_the_cstr_for_6_34_minutes(outcome):
    # There the drifting reactor meets the stable manifold of the saddle under the richest feed.
    found = outcome("cstr-switching", "delayed").summary["results"]["limit"]
    assert 60 * found["recovery"]["delay"] == pytest.approx(6.34, rel=0.02)
    assert found["limits"]["status"] == "no-limit"
    assert 60 * found["switch"]["delay"] == pytest.approx(8)


def test_the_t2_backup_starts_before_the_limit_which_precedes_the_crossing(outcome):
    found = outcome("t2-proved", "step-30").summary["results"]["limit"]
    crossing = outcome("t2-proved", "step-30-no-backup").summary["violations"][0]["time"]
    assert found["unaided"]["time"] == pytest.approx(crossing, abs=1e-3)
    assert found["switch"]["time"] < found["limits"]["time"] < crossing
