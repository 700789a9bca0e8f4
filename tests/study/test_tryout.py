import pytest

from ftcopt import Study
from ftcopt.simulation.engine.engine import Engine

NOISY = {"duration": 1, "noise": {"x": 0.3}}


def warnings(tables, scenario, **settings):
    study = Study(tables, controllers={"main": {"kind": "pid", **settings}})
    return study.simulate(scenario).summary["warnings"]


@pytest.fixture
def narrow(lag):
    return lag | {"inputs": {"u": {"nominal": 1, "min": 0, "max": 2}}}


def test_a_default_that_noise_shakes_is_reported_even_where_the_run_does_not_show_it(narrow):
    [said] = warnings(narrow | {"diagnosis": {"noise": NOISY["noise"]}}, {"duration": 1})
    assert "default tuning of main is poor" in said and "swings u from 0 to 2" in said
    assert "Set gain" in said and "[diagnosis]" not in said


def test_a_quiet_default_and_a_tuning_of_the_user_pass(narrow):
    assert not warnings(narrow, {"duration": 1, "noise": {"x": 0.001}})
    assert not [w for w in warnings(narrow, NOISY, gain=5) if "tuning" in w]


@pytest.mark.long
def test_a_move_away_from_a_limit_is_not_laid_to_the_noise(lag):
    mpc = {"kind": "flmpc", "limits": [{"name": "u", "max": 0.8}]}
    scenario = {"duration": 1, "noise": {"x": 1e-3}}
    assert not Study(lag, controllers={"mpc": mpc}).simulate(scenario).summary["warnings"]


@pytest.mark.long
def test_a_backup_is_tried_once_it_has_acted(narrow):
    controllers = {"first": {"kind": "pid", "gain": 0.1}, "spare": {"kind": "pid"}}
    study = Study(narrow, controllers=controllers)
    for faults, expected in (([], False), ([{"at": 0.5, "controller": "first"}], True)):
        said = study.simulate(NOISY | {"faults": faults}).summary["warnings"]
        assert any("tuning of spare is poor" in sentence for sentence in said) == expected


def test_the_trial_builds_no_loop_and_is_made_once(narrow, monkeypatch):
    engines, simulate = [], Engine.simulate

    def counted(engine, *given, **more):
        engines.append(engine)
        return simulate(engine, *given, **more)

    monkeypatch.setattr(Engine, "simulate", counted)
    study = Study(narrow, controllers={"main": {"kind": "pid"}}, recovery={"band": 1})
    scenario = {"duration": 9, "noise": {"x": 1e-3}, "faults": [{"fault": "f", "value": 0.1}]}
    study.simulate(scenario), study.simulate(scenario)
    assert len(engines) == 3 and len(set(engines)) == 1


def test_doing_worse_than_no_control_is_reported_with_both_figures():
    # The PID holds a against w, and so drives b to -2 w. Left alone, b stays at 0.
    tables = {
        "sample_time": 0.1,
        "states": {"a": {"scale": 1}, "b": {"min": -1, "max": 1}},
        "inputs": {"u": {"nominal": 0, "scale": 1}},
        "faults": {"w": {"max": 1}},
        "equations": {"a": "u + w - a", "b": "2 * u - b"},
    }
    load = {"duration": 30, "faults": [{"at": 1, "fault": "w", "value": 0.7}]}
    [said] = warnings(tables, load)
    assert "main does worse here than no control: b reaches -1.4" in said and "only 0." in said
    assert not warnings(tables, load, gain=1)
    assert not warnings(tables, {"duration": 30, "faults": [{"sensor": "a", "bias": 0.7}]})
    mild = load | {"faults": [{"at": 1, "fault": "w", "value": 0.2}]}
    assert "b stays nearer" in warnings(tables | {"recovery": {"band": {"b": 0.1}}}, mild)[0]
