"""The physical limits of the two reactors, against figures found by other methods."""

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


def test_the_best_input_may_come_later_than_the_published_backup_law(built_in):
    # With an exact rate, that law may start 19.67 h after the step, and 480 K comes at 20.42 h.
    study = built_in("t2-proved")
    exact = study.scenarios["step-30"].model_copy(update={"signals": {"w": "0"}})
    assert 19.67 <= study.simulate(exact).summary["results"]["limit"]["limits"]["delay"] < 20.42
