"""The set kind, on x' = x + u + v + f + w, whose set is known."""

import numpy as np
import pytest
from pytest import approx

from ftcopt import Study, load_study
from ftcopt.errors import InputError

PLANT = {
    "sample_time": 0.25,
    "parameters": {"a": 1},
    "states": {"x": {"guess": 0, "min": -10, "max": 10}},
    "inputs": {"u": {"nominal": 0, "min": -2, "max": 2}, "v": {"nominal": 0, "min": -1, "max": 1}},
    "faults": {"f": {"min": 0, "max": 0.3}},
    "disturbances": {"w": {"min": -0.1, "max": 0.1}},
    "equations": {"x": "a * x + u + v + f + w"},
    "outputs": {"x": "x"},
}
LAWS = {"main": {"kind": "lqr"}, "backup": {"kind": "lqr", "active": False}}


def study(tables=None, **settings):
    sets = {"best": {"kind": "control-invariant", **settings}}
    return Study(PLANT | {"sets": sets} | (tables or {}))


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({}, -2.9, 2.6),
        ({"inputs": ["v"]}, -0.9, 0.6),
        ({"inputs": ["u"], "stuck": {"v": 0.5}}, -2.4, 1.1),
        ({"inputs": ["u"], "stuck": {"v": [-1, 1]}, "faults": {"f": 0}}, -0.9, 0.9),
        ({"region": {"x": [-1, 5]}}, -1, 2.6),
    ],
)
def test_it_ends_where_the_remaining_inputs_just_balance_the_rest(settings, low, high):
    found = study(**settings).design().sets["best"]
    assert (found.status, found.evidence, list(found.controllers)) == ("ok", "linear", [])
    (least,), (most,) = found.halfspaces.bounds()
    assert low - 1e-9 <= least and most <= high and found.volume >= 0.999 * (high - low)


def test_an_uncertain_parameter_and_a_limit_that_moves_with_the_state():
    moving = {"inputs": PLANT["inputs"] | {"u": {"nominal": 0, "min": "-2 - x / 2", "max": 2}}}
    found = study(moving, parameters={"a": [1, 1.5]}, time_step=0.1).design().sets["best"]
    assert np.ravel(found.halfspaces.bounds()) == approx([-2.9 / 1.5, 2.6], abs=5e-3)


def test_each_loss_is_tabulated():
    exhibits = study(losses=2).design().data["exhibits"]
    rows = next(item for item in exhibits if item["title"].startswith("After"))["rows"]
    assert [row[:2] for row in rows] == [
        ["none", "ok"],
        ["u", "ok"],
        ["v", "ok"],
        ["u, v", "empty"],
    ]
    assert [row[2] for row in rows] == approx([5.5, 1.5, 3.5, 0], rel=1e-3)


def test_an_open_side_is_closed_and_said():
    tables = {"states": {"x": {"guess": 0, "max": 10, "scale": 1}}, "parameters": {"a": -1}}
    found = study(tables).design().sets["best"]
    assert found.volume == approx(40) and "it also keeps x ≥ -30" in found.reason


@pytest.mark.parametrize(
    "supervisor",
    [{"kind": "just-in-time", "set": "best"}, {"kind": "switching", "regions": {"backup": "best"}}],
)
def test_no_supervisor_may_be_given_it(supervisor):
    with pytest.raises(InputError, match="not those that a given controller does"):
        study({"controllers": LAWS, "supervisor": supervisor}).design()


def test_no_supervisor_picks_it_by_itself():
    laws = LAWS | {"main": {"kind": "lqr", "inputs": ["v"]}}
    design = study({"controllers": laws, "supervisor": {"kind": "just-in-time"}}).design()
    assert design.sets[design.data["supervisor"]["supervisor"]["set"]].kind != "control-invariant"


def test_as_a_terminal_set_it_saves_an_mpc_that_looks_one_step_ahead():
    lazy = {"kind": "nmpc", "backend": "realtime", "horizon": 1, "Q": 1e-6, "terminal_weight": 1e-6}
    scenario = {"duration": 5, "start": {"x": 2}}
    assert study({"controllers": {"mpc": lazy}}).simulate(scenario).summary["verdict"] == "violated"
    ended = {"controllers": {"mpc": lazy | {"terminal_set": "best"}}}
    assert 2.4 < study(ended).simulate(scenario)["x"].max() <= 2.6
    ended["controllers"]["mpc"]["inputs"] = ["u"]
    with pytest.raises(InputError, match="counts on 'v'"):
        study(ended).design()


@pytest.mark.parametrize(
    ("tables", "settings", "words"),
    [
        ({"controllers": LAWS}, {"controllers": ["main"]}, "belongs to no controller"),
        ({}, {"inputs": ["q"]}, "inputs: unknown input"),
        ({}, {"stuck": {"u": 1}}, "stuck.u: is not lost"),
        ({"inputs": PLANT["inputs"] | {"v": {"nominal": 0}}}, {}, "v needs a min and a max"),
        ({"equations": {"x": "x + delay(u, 1) + v"}}, {}, "cannot take a plant with dead time"),
    ],
)
def test_refusals(tables, settings, words):
    with pytest.raises(InputError, match=words):
        study(tables, **settings).design()


@pytest.mark.long
def test_the_built_in_study_draws_it_around_the_backups_set(tmp_path):
    design = load_study("t2-best-backup", {"sets.backup.spot_check": False}).design()
    best, backup = design.sets["best"], design.sets["backup"]
    assert best.halfspaces.margin(backup.halfspaces.vertices()).min() > -1e-9
    design.save(tmp_path)
    share = f"backup has {100 * backup.volume / best.volume:.3g} % of this volume"
    assert share in (tmp_path / "report.html").read_text()
