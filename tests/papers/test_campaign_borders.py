"""The borders of the built-in campaigns, against the physical limits of their plants."""

import pytest

from ftcopt.campaign import run_campaign


def border(study, case, criterion, folder, **changes):
    others = {f"campaign.cases.{name}": False for name in study.spec.campaign["cases"]}
    del others[f"campaign.cases.{case}"]
    result = run_campaign(study.with_overrides(others | changes), folder, runs=4, workers=0)
    found = result.summary["designs"]["as written"]["cases"][case]
    return found, next(entry for entry in found["borders"] if entry["criterion"] == criterion)


def test_cooling_alone_holds_steps_up_to_23_kelvin(built_in, tmp_path):
    cheap = {"campaign.search": 0, "campaign.tolerance": 0.002}
    found, unaided = border(built_in("t2-runaway"), "step", "unaided", tmp_path, **cheap)
    assert [unaided["held"], unaided["failed"]] == pytest.approx([23.2, 23.2], abs=0.2)
    assert found["holds"]["safe"] == [0, 40]


def test_the_feed_concentration_recovers_from_delays_up_to_6_minutes(built_in, outcome, tmp_path):
    study = built_in("cstr-switching")
    # The campaign starts where `delayed` is when its heater fails.
    delayed = outcome("cstr-switching", "delayed")
    (failure,) = delayed.events("fault")
    for name, value in study.spec.campaign["scenario"]["start"].items():
        assert delayed[name][delayed["t"] == failure["time"]] == pytest.approx(value, rel=2e-5)
    cheap = {"campaign.search": 0, "campaign.tolerance": 0.005}
    _, recovered = border(study, "delay-feed-concentration", "recovered", tmp_path, **cheap)
    minutes = [60 * recovered["held"], 60 * recovered["failed"]]
    assert minutes == pytest.approx([6.34, 6.34], rel=0.02)
    assert not recovered["holds_again"] and not recovered["cut_short"]
