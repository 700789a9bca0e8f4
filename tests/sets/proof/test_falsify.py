"""Each loop here has the linear set |x| <= 2, and a fate that its equation shows."""

import re

import pytest
from pytest import approx

import ftcopt

X = {"min": -2, "max": 2, "scale": 1}


def plant(rate, command="0", controller=None, **tables):
    law = {"kind": "expression", "command": command} | (controller or {})
    return {
        "sample_time": 0.1,
        "states": {"x": X},
        "inputs": {"u": {"nominal": 0}},
        "equations": {"x": rate},
        "controllers": {"c": law},
    } | tables


def designed(tables, **settings):
    sets = {"s": {"kind": "admissible", **settings}}
    return ftcopt.Study(tables | {"sets": sets}).design().sets["s"]


def counts(found):
    return tuple(found.details["spot_check"][key] for key in ("broke", "lost", "starts"))


def test_it_reports_the_side_that_runs_away_and_leaves_the_set_alone():
    tables = plant("-x + x^2 + u")
    found, unchecked = designed(tables), designed(tables, spot_check=False)
    finding = "1 of 2 starts broke a limit on the nonlinear plant (x max; sampled"
    assert finding in found.reason
    design = ftcopt.Study(tables | {"sets": {"s": {"kind": "admissible"}}}).design()
    assert finding in str(design.data["exhibits"])
    assert found.details["spot_check"]["example"]["state"] == approx({"x": 1.98})
    assert "spot_check" not in unchecked.details and "nonlinear" not in unchecked.reason
    assert (found.status, found.evidence) == (unchecked.status, unchecked.evidence)
    assert (found.A == unchecked.A).all() and (found.b == unchecked.b).all()


@pytest.mark.parametrize(("rate", "flagged"), [("-x + x^2 + u", True), ("-x + u", False)])
def test_the_report_flags_a_set_that_failed(tmp_path, rate, flagged):
    ftcopt.Study(plant(rate, sets={"s": {"kind": "admissible"}})).design().save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("fails on the nonlinear plant" in page) == flagged


def test_it_holds_the_commands():
    # One hold takes 1.98 to 1.98 - 0.1 (1.98 + 6 * 1.98^3) = -2.9.
    law = ("u", "-x - 6 * x^3")
    assert counts(designed(plant(*law))) == (2, 0, 2)
    assert counts(designed(plant(*law, {"continuous": True}))) == (0, 0, 2)
    # Only a command that is renewed stops at zero.
    assert counts(designed(plant("u", "-x"))) == (0, 0, 2)


def test_it_saturates_the_commands():
    tables = plant("x + u", "-2 * x", inputs={"u": {"nominal": 0, "min": -1, "max": 1}})
    assert counts(designed(tables, input_limits=False)) == (2, 0, 2)
    assert counts(designed(tables)) == (0, 0, 2)


def test_it_takes_the_faults_to_their_ends():
    found = designed(plant("-x + u + f * x^2", faults={"f": {"min": 0, "max": 1}}))
    assert counts(found) == (1, 0, 4)
    assert found.details["spot_check"]["example"]["faults"] == {"f": 1}


def test_a_run_that_is_undefined_is_not_counted_as_safe():
    found = designed(plant("u + 1 - sqrt(1 + x)"))
    assert counts(found) == (0, 1, 2) and "1 could not be simulated" in found.reason


def test_a_stiff_loop_is_cut_short_and_says_so():
    tables = plant("-x + u", states={"x": X, "y": X})
    tables["equations"]["y"] = "1e6 * (x - y)"
    found = designed(tables)
    duration = found.details["spot_check"]["duration"]
    assert counts(found) == (0, 0, 48)
    assert 0 < duration < 1 and f"each run for {duration:.3g}" in found.reason


@pytest.mark.parametrize(("rate", "noted"), [("-x + x^2 + u", True), ("-x + u", False)])
def test_the_supervisor_repeats_a_broken_limit(rate, noted):
    tables = plant(rate, controller={"active": False}, supervisor={"kind": "just-in-time"})
    tables["sets"] = {"asked": {"kind": "admissible"}}
    notes = ftcopt.Study(tables).design().data["supervisor"]["supervisor"]["notes"]
    assert ("broke a limit" in " ".join(notes)) == noted


def test_a_lost_margin_names_the_worst_state_and_those_without_limits():
    # The linear model lets y go far beyond 2, where its cube throws x out within a sample.
    tables = plant("-x + u + 0.1 * y + 50 * y^3", controller={"active": False})
    tables["states"]["y"] = {"guess": 0, "scale": 1}
    tables["equations"]["y"] = "-y + f"
    tables |= {"faults": {"f": {"min": 0, "max": 1}}, "supervisor": {"kind": "just-in-time"}}
    tables["sets"] = {"asked": {"kind": "admissible"}}
    advice = r"worst sampled state is x = \S+, y = \S+; give a min and a max to y, where"
    design = ftcopt.Study(tables).design().data
    assert design["supervisor"]["supervisor"]["evidence"] not in ("proved", "conditional")
    assert any(re.search(advice, warning["text"]) for warning in design["warnings"]), design[
        "warnings"
    ]
