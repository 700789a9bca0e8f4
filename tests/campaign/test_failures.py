"""A run that failed for reasons of its own says nothing of the plant or of the controller."""

import pytest

from ftcopt import Study, run_campaign
from ftcopt.simulation import Method
from ftcopt.study.kinds import KINDS


@pytest.mark.parametrize("broken", [(0.5, 1.2), (9, 11), (-1, 11)])
def test_errors_form_no_border_and_are_made_again(bare, broken, tmp_path, monkeypatch):
    ranges = [broken]

    def fail(run):
        if any(low < float(run.scenario.faults[0].value) < high for low, high in ranges):
            raise OSError("the disk is full")

    class Flaky(Method):
        def connect(self, context, loop):
            loop.on_start(fail)

    monkeypatch.setitem(KINDS["analyses"], "flaky", Flaky)
    bare["analyses"] = {"a": {"kind": "flaky"}}
    bare["campaign"]["cases"]["step"]["size"] = [0, 1, 1.5, 4, 10]

    def campaign():
        result = run_campaign(Study(bare), tmp_path, workers=0)
        case = result.summary["designs"]["as written"]["cases"]["step"]
        return result.summary["statuses"]["error"], case, result.exhibits[1]["rows"][0][2]

    errors, case, cell = campaign()
    assert errors and "‡" in cell
    assert "no-verdict" not in [border["failed_class"] for border in case["borders"]]
    if broken[0] < 0:
        assert case["holds"]["safe"] is None and cell == "unknown ‡"
    else:
        assert case["holds"]["safe"] == pytest.approx([0, 2], abs=0.1)
    ranges.clear()
    errors, case, cell = campaign()
    assert not errors and "‡" not in cell
    assert case["holds"]["safe"] == pytest.approx([0, 2], abs=0.1)


@pytest.mark.parametrize(
    "mpc",
    [
        {"kind": "nmpc", "horizon": 3},
        {"kind": "flmpc", "solver": "feasible-directions", "control_horizon": 5},
    ],
)
def test_a_controller_on_its_fallback_is_warned_of(bare, mpc, tmp_path, rows):
    bare["campaign"] |= {"duration": 2, "refine": False}
    bare["campaign"]["cases"]["step"] |= {"size": [4, 8], "onset": 0}
    scenario = {"duration": 2, "faults": [{"fault": "f", "value": 8}]}
    sound = Study(bare | {"controllers": {"c": mpc}})
    assert "fallback" not in str(sound.simulate(scenario).summary["warnings"])
    study = sound.with_overrides({"controllers.c.iterations": 1})
    assert "c ran mostly on its fallback" in study.simulate(scenario).summary["warnings"][0]
    result = run_campaign(study, tmp_path, workers=0)
    assert rows(tmp_path / "campaign.csv")[1]["note"] == "c ran mostly on its fallback"
    assert result.summary["warnings"][0] in result.exhibits[0]["caption"]
