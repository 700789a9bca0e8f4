"""Campaigns on a batch and on a plant with dead time."""

import pytest

from ftcopt import InputError, Study
from ftcopt.campaign import run_campaign
from tests.real_plants import BATCH, wood_berry


def test_a_batch_is_swept_from_its_start(tmp_path):
    tables = BATCH | {"constraints": {"full": {"value": "V", "max": 5}}}
    cases = {"open": {"actuator": "F", "effect": "stuck", "onset": 5, "size": [0.1, 0.6]}}
    with pytest.raises(InputError, match="a batch needs a duration"):
        run_campaign(Study(tables, campaign={"cases": cases}), tmp_path, workers=0)
    study = Study(tables, scenarios={"usual": {"duration": 15}}, campaign={"cases": cases})
    result = run_campaign(study, tmp_path, workers=0)
    assert list(result.frame()["class"]) == ["safe-unaided", "broken"]
    # V is 2 at the onset, and has 10 more units of time to reach 5.
    assert result.frame()["time_to_violation"].iloc[1] == pytest.approx(5)
    holds = result.summary["designs"]["as written"]["cases"]["open"]["holds"]
    assert holds["safe"] == pytest.approx([0.1, 0.3], abs=1e-3)


def test_derived_cases_behind_dead_times_include_sticky_valves(tmp_path):
    faults = [{"actuator": "S", "stiction": 0.1}, {"actuator": "R", "deadband": 0.2}]
    step = {"setpoints": [{"top": 1, "bottom": 0}], "duration": 25}
    study = Study(
        wood_berry(),
        observers={"watch": {"kind": "kalman"}},
        scenarios={"sticky": {"faults": faults}},
        campaign={"scenario": step, "runs": 8, "refine": False},
    )
    frame = run_campaign(study, tmp_path, workers=0).frame().set_index("case")
    assert (frame["status"] == "ok").all() and frame["iae"].notna().all()
    assert not frame["false_alarm"].any()
    for case, most in (("S actuator stiction", 0.1), ("R actuator deadband", 0.2)):
        assert 0 <= frame["size"][case] <= most and frame["detection"][case] == "detected"
