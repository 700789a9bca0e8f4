"""The certified supervisor and its observer, against closed forms and SciPy."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ftcopt
from ftcopt.cli import main
from ftcopt.simulation import Controller
from ftcopt.study.kinds import KINDS
from tests.supervisor.certified.plants import core_and_wall, law

NOISE = {"wall": {"uniform": 0.1}}
HOT = [{"at": 2, "fault": "hot", "value": 18}]


@pytest.fixture(scope="module")
def study():
    return core_and_wall()


def enclosed(result, *states):
    return all(
        ((result[f"bounds.{x}.low"] <= result[x]) & (result[x] <= result[f"bounds.{x}.high"])).all()
        for x in states
    )


def test_the_backup_waits_for_most_of_the_time_that_there_is(study):
    result = study.simulate({"duration": 10, "noise": NOISE, "faults": HOT})
    assert result.design.part("supervisor").evidence == "proved"
    assert (result.verdict, result.summary["within_assumptions"]) == ("safe", True)
    assert enclosed(result, "core", "wall")

    # With the heat off the core cools at once, so the last moment is when it reaches 80.
    def rate(t, x):
        return [(38 - x[0] + x[1]) / 2, (x[0] - 2 * x[1] + 20) / 10]

    last = solve_ivp(rate, (0, 20), [60, 40], events=lambda t, x: x[0] - 80, rtol=1e-9).t_events[0][
        0
    ]
    [decision], [switch] = result.events("decision"), result.events("switch")
    assert switch["time"] - decision["time"] == pytest.approx(0.1)
    assert 0.75 < (switch["time"] - 2) / last < 1
    assert 2 < result.events("alarm")[0]["time"] < 3


@pytest.mark.parametrize("bias", [-0.1, 0.1])
def test_a_healthy_plant_gets_no_switch_and_no_alarm_at_the_largest_error(study, bias):
    faults = [{"sensor": "wall", "bias": f"{bias} * sign(sin(3 * t))"}]
    result = study.simulate({"duration": 8, "start": {"core": 65}, "faults": faults})
    assert [event["kind"] for event in result.events()] == ["fault"]
    assert enclosed(result, "core", "wall") and result.summary["within_assumptions"]


class Hostile(Controller):
    """Python code that heats at full power, and at times gives no number at all."""

    def needed_states(self, plant):
        return []

    def connect(self, context, loop):
        command = loop.setting(0, f"{context.name}.heat")
        loop.wake_when(1, lambda run: run.set(command, np.nan if run.count % 7 == 3 else 1e9))


@pytest.mark.parametrize("delay", [0, 0.12])
def test_a_broken_nominal_controller_cannot_cross_a_limit(study, delay, monkeypatch):
    monkeypatch.setitem(KINDS, "controllers", dict(KINDS["controllers"]))
    hostile = study.with_overrides({"controllers.main": Hostile(), "supervisor.delay": delay})
    result = hostile.simulate({"duration": 6, "noise": NOISE, "faults": HOT})
    assert result.verdict == "safe" and result.events("switch")[0]["guaranteed"]
    # Full heat is let through until the backup acts. By itself it would settle the core at 136.
    assert result["heat"].max() == 40 and result["heat"][-1] == 0


def test_readings_that_no_state_explains_start_the_backup(study):
    result = study.simulate({"duration": 3, "faults": [{"at": 1, "sensor": "wall", "bias": -3}]})
    [broken], [switch] = result.events("assumption-broken"), result.events("switch")
    assert (broken["time"], switch["time"], switch["guaranteed"]) == (1, pytest.approx(1.1), False)
    assert not result.summary["within_assumptions"]
    assert "wall is off by 3" in " ".join(result.summary["warnings"])


def surge_tank(**more):
    """h' = (feed + surge - drain - sqrt(h)) / 2, at rest at 1."""
    tables = {
        "sample_time": 0.05,
        "states": {"h": {"guess": 1, "min": 0.05, "max": 2}},
        "inputs": {"feed": {"nominal": 1, "min": 0, "max": 2}, "drain": {"min": 0, "max": 2}},
        "faults": {"surge": {"max": 0.8}},
        "equations": {"h": "(feed + surge - drain - sqrt(h)) / 2"},
        "controllers": {"cut": law({"feed": "0.5"})},
        "assumptions": {"noise": {"h": 0.02}},
        "supervisor": {"kind": "certified", "backup": "cut"},
    }
    return ftcopt.Study(tables, **more)


SURGE = [{"at": 0.5, "fault": "surge", "value": 0.8}]


def test_a_lost_actuator_is_covered_by_another():
    more = {"controllers": {"cut": False, "dump": law({"drain": "4 * (h - 1)"})}}
    more |= {"assumptions": {"lost": ["feed"]}, "supervisor": {"backup": "dump"}}
    study = surge_tank(**more, inputs={"feed": {"min": 0.3}})
    for stuck in (0.3, 2):
        faults = [*SURGE, {"at": 0.5, "actuator": "feed", "stuck": stuck}]
        result = study.simulate({"duration": 4, "faults": faults})
        assert (result.verdict, result.summary["within_assumptions"]) == ("safe", True)
        assert bool(result.events("switch")) == (stuck == 2)


def test_the_least_drastic_backup_that_is_certified_starts():
    def first_switch(command):
        controllers = {"cut": law({"feed": command}), "stop": law({"feed": "0.3"})}
        study = surge_tank(controllers=controllers, supervisor={"stronger": ["stop"]})
        result = study.simulate({"duration": 14, "faults": SURGE})
        assert result.verdict == "safe"
        return result.events("switch")[0]["to"]

    assert first_switch("0.5") == "cut"
    # This one gives up above 1.9, so it is no longer certified when the last moment comes.
    assert first_switch("where(h < 1.9, 0.5, 1)") == "stop"


def test_it_hands_back_once_the_fault_is_over():
    study = surge_tank(supervisor={"hand_back": 3})
    result = study.simulate({"duration": 25, "faults": [SURGE[0] | {"until": 6}]})
    [on], [off] = result.events("switch"), result.events("switch-off")
    assert off["time"] >= on["time"] + 3 and result["h"][-1] == pytest.approx(1, abs=0.02)


def test_without_a_certificate_it_says_what_would_do():
    # The backup holds sqrt(h) = 0.5 + surge, so a surge above 0.91 overflows the tank.
    with pytest.raises(ftcopt.DesignError, match="keeps h max.*would do: surge within 0 to 0.9"):
        surge_tank(faults={"surge": {"max": 1.5}}).design()


@pytest.mark.parametrize(
    ("backup", "message"),
    [
        ({"kind": "pid", "inputs": ["feed"]}, "state of its own"),
        ({"kind": "nmpc"}, "no explicit law"),
    ],
)
def test_a_backup_that_cannot_be_certified_is_named(backup, message):
    with pytest.raises(ftcopt.DesignError, match=f"backup 'cut'.*{message}"):
        surge_tank(controllers={"cut": backup | {"active": False}}).design()


def test_stated_noise_needs_a_bound():
    with pytest.raises(ftcopt.InputError, match="largest error of h"):
        surge_tank(assumptions={"noise": False}, diagnosis={"noise": {"h": 0.01}}).check()


def test_the_observer_alone_with_a_nonlinear_sensor(tank):
    tables = tank | {"outputs": {"flow": "outlet * speed"}, "observers": {"b": {"kind": "bounds"}}}
    study = ftcopt.Study(tables, assumptions={"noise": {"flow": 0.5}, "start": {"h": [10, 50]}})
    result = study.simulate(
        {"duration": 40, "start": {"h": 40}, "noise": {"flow": {"uniform": 0.5}}}
    )
    assert (result["b.h.low"] <= result["h"]).all() and (result["h"] <= result["b.h.high"]).all()
    # The flow is 0.3 sqrt(1962 h), so an error of 0.5 is one of 0.48 in h, at h = 40.
    assert (result["b.h.high"] - result["b.h.low"])[1:].max() < 2 * 0.48 * 1.05


def test_a_stored_certificate_is_rechecked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(
        """sample_time = 0.05
        states.h = { guess = 1, min = 0.05, max = 2 }
        inputs.feed = { nominal = 1, min = 0, max = 2 }
        faults.surge = { max = 0.8 }
        equations.h = "(feed + surge - sqrt(h)) / 2"
        controllers.cut = { kind = "expression", command = "0.5", active = false }
        supervisor.kind = "certified"
        """
    )
    path = ftcopt.load_study("s.toml").design().save("out")
    assert "whatever the nominal controllers command" in (path.parent / "report.html").read_text(
        "utf-8"
    )

    def status(*more):
        with pytest.raises(SystemExit) as ended:
            main(["check", "s.toml", "--certificate", str(path), *more])
        return ended.value.code

    assert status() == 0 and "holds for this study" in capsys.readouterr().out
    assert status("--set", "faults.surge.max=1") == 3
    stored = json.loads(path.read_text("utf-8"))
    # The flow leaves this one upward: sqrt(1.5) is less than 0.5 + 0.8.
    stored["supervisor"]["supervisor"]["certificates"][0]["boxes"][0][0] = 1.5
    path.write_text(json.dumps(stored), "utf-8")
    assert status() == 3 and "does not hold" in capsys.readouterr().err


def test_an_actuator_that_fails_unlisted_voids_the_guarantee(study):
    result = study.simulate({"duration": 0.5, "faults": [{"actuator": "heat", "gain": 0.9}]})
    assert not result.summary["within_assumptions"]
    assert "assumptions.lost does not list" in " ".join(result.summary["warnings"])
