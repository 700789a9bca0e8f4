"""Advisory mode, on plants that do not follow the advice."""

import math

import numpy as np
import pytest

import ftcopt
from ftcopt.monitoring.live.samples import Value
from tests.monitoring.live.rig import Fed, lag
from tests.supervisor.certified.plants import core_and_wall, law


def just_in_time():
    study = lag(
        controllers={"backup": law("1 - 4 * (x - 1)") | {"continuous": True}},
        observers={"watch": {"kind": "functional"}},
        supervisor={"kind": "just-in-time", "threshold": 0.5},
        monitor={"clear_after": 2},
    )
    faults = [{"at": at, "until": at + 3, "fault": "f", "value": 3} for at in (1, 18)]
    return study, {"duration": 21, "faults": faults, "noise": {"x": 0.01}}, "backup", 18


def certified():
    study = core_and_wall().with_overrides({"monitor.clear_after": 0.5})
    faults = [{"at": 0.5, "fault": "hot", "value": 18}]
    return (
        study,
        {"duration": 7, "faults": faults, "noise": {"wall": {"uniform": 0.1}}},
        "cut",
        None,
    )


def switching():
    laws = {u: {"kind": "lqr", "inputs": [u]} for u in "ab"}
    study = lag(
        states={"x": {"guess": 0, "min": -9, "max": 9, "scale": 1}, "y": {"guess": 0, "scale": 1}},
        inputs={u: {"min": -5, "max": 5} for u in "ab"},
        faults={},
        equations={"x": "-x + a + y", "y": "-y + b"},
        diagnosis={"noise": {"x": 0.01, "y": 0.01}},
        controllers=laws | {"b": laws["b"] | {"active": False}},
        observers={"watch": {"kind": "residuals", "suspects": ["a", "b"]}},
        supervisor={"kind": "switching", "configurations": ["a", "b"]},
    )
    faults = [{"at": 3, "actuator": "a", "stuck": 0.5}]
    return study, {"duration": 6, "faults": faults, "noise": {"x": 0.01, "y": 0.01}}, "b", None


@pytest.mark.parametrize(
    "case",
    [just_in_time, *(pytest.param(c, marks=pytest.mark.long) for c in (certified, switching))],
)
def test_it_advises_when_the_supervisor_would_have_switched(case, tmp_path):
    study, scenario, backup, again = case()
    acted = study.simulate(scenario).events("switch")[0]
    ignored = study.simulate(scenario | {"supervised": False})
    fed = Fed(study, tmp_path)
    fed.follow(ignored, study.plant)
    advice = fed.first("switch")
    assert advice["time"] == pytest.approx(acted["time"], abs=1.01 * study.plant.sample_time)
    assert advice["reason"].startswith(f"advice: switch to {backup}")
    assert advice["advisory"] and "guaranteed" not in advice
    assert not any("backup on" in event["reason"] for event in fed.events)
    # The commands are the plant's, and the advice stands for as long as its cause does.
    for name in study.plant.inputs:
        stored = fed.session.record.columns(9999)[f"{name}.command"]
        np.testing.assert_array_equal(stored, ignored[f"{name}.command"])
    assert "switch" in [event["kind"] for event in fed.status()["standing"]]
    if again:
        told = [(e["kind"], e["time"]) for e in fed.events if e["kind"] in ("switch", "cleared")]
        assert [kind for kind, _ in told] == ["switch", "cleared", "switch"]
        assert 4 < told[1][1] < again < told[2][1]
    else:
        assert "cleared" not in fed.kinds


def test_a_certified_supervisor_is_armed_again_after_a_wild_reading(tmp_path):
    fed = Fed(core_and_wall().with_overrides({"monitor.clear_after": 0.3}), tmp_path)
    for k in range(30):
        fed.feed(0.05 * k, wall=40 + 5 * (k == 5) + 0.05 * (-1) ** k, heat=20)
    kinds = [kind for kind in fed.kinds if kind != "alarm"]
    assert kinds == ["assumption-broken", "decision", "switch", "cleared"]
    status = fed.status()
    assert (status["state"], status["margins"]["supervisor.permitted"]) == ("ok", 1)
    assert status["estimates"]["bounds.core.low"] < 60


@pytest.fixture(scope="module")
def estimating():
    return lag(observers={"watch": {"kind": "kalman", "estimate": ["f"]}})


def test_the_time_left_is_that_of_the_closed_form(estimating, tmp_path):
    # With f = 3, x = 4 - 3 exp(-t) meets its limit of 3 at ln 3.
    study = estimating.with_overrides({"observers.watch": {"kind": "functional", "rate": 30}})
    fed = Fed(study.with_overrides({"sample_time": 0.02, "diagnosis.noise.x": 1e-4}), tmp_path)
    for t in 0.02 * np.arange(41):
        fed.feed(t, x=4 - 3 * math.exp(-t), u=1)
        if t == 0.2:
            assert "watch.f is still growing" in fed.status()["warnings"][0]
    status = fed.status()
    left = {each["basis"]: (each["limit"], each["time"]) for each in status["time_left"]}
    assert left["held"] == ("x", pytest.approx(math.log(3) - 0.8, abs=0.003))
    assert 0 < left["trend"][1] < left["held"][1]
    assert status["limits"][0]["margin"] == pytest.approx(3 * math.exp(-0.8) - 1)
    for t in 0.02 * np.arange(41, 60):
        fed.feed(t, x=4 - 3 * math.exp(-t), u=1)
    assert fed.status()["state"] == "limit"
    assert fed.first("limit")["time"] == pytest.approx(1.1)


def test_the_forecast_knows_what_the_controller_will_do(tmp_path):
    # Held at 3, x' = -x + u goes from 1 to its limit of 2 in ln 2. The law takes it back to 1.
    states = {"x": {"min": 0, "max": 2, "scale": 1}}
    fed = Fed(lag(states=states, controllers={"main": law("1 - (x - 1)", True)}), tmp_path)
    fed.feed(0, x=1, u=3)
    left = {each["basis"]: each["time"] for each in fed.status()["time_left"]}
    assert left == {"controlled": None, "held": pytest.approx(math.log(2), abs=1e-3)}


def test_no_figure_rests_on_a_reading_that_is_missing(estimating, tmp_path):
    fed = Fed(estimating, tmp_path)
    fed.feed(0, x=Value(math.nan, "BadSensorFailure"), u=1)
    assert fed.status()["headline"] == "No diagnosis: it waits for x"
    fed.rest(0.1 * np.arange(1, 20))
    assert fed.status()["state"] == "ok"
    fed.feed(2, x=Value(math.nan, "UncertainLastUsableValue"), u=1)
    status = fed.status()
    assert (status["state"], status["time_left"]) == ("warning", [])
    assert status["limits"][0]["margin"] is None


def test_a_short_gap_is_bridged_and_a_long_one_restarts_but_keeps_the_alarm(estimating, tmp_path):
    fed = Fed(estimating.with_overrides({"observers.watch.estimate": []}), tmp_path)
    fed.rest([*0.1 * np.arange(20), *(4 + 0.1 * np.arange(10))])
    assert fed.kinds == ["gap"] and fed.events[0]["until"] == 4
    fed.feed(5, x=2, u=1)
    fed.rest([60])
    assert fed.kinds[1:] == ["alarm", "gap", "restart"]
    status = fed.status()
    assert (status["state"], [each["basis"] for each in status["time_left"]]) == (
        "alarm",
        ["trend"],
    )
    assert "no observer estimates what is wrong" in status["warnings"][0]
    fed.rest(60.1 + 0.1 * np.arange(55))
    assert (fed.kinds[-1], fed.status()["state"]) == ("cleared", "ok")


def test_observers_that_stop_are_started_again(tmp_path):
    study = lag(equations={"x": "-sqrt(x) + u + f"}, observers={"watch": {"kind": "functional"}})
    fed = Fed(study, tmp_path)
    fed.rest([0, 0.1])
    fed.feed(0.2, x=-1, u=1)
    fed.rest(0.1 * np.arange(3, 20))
    assert [kind for kind in fed.kinds if kind != "alarm"] == ["diverged", "restart"]
    assert math.isfinite(fed.status()["estimates"]["watch.f"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scenario"),
    [("t2-reactor", "step-20"), ("t2-certified", "hot-feed")],
)
def test_the_built_in_supervisors(name, scenario, tmp_path):
    study, scenario, _ = ftcopt.load_study(name).resolve(scenario)
    noise = {y: table.model_dump(exclude_unset=True) for y, table in scenario.noise.items()}
    study = study.with_overrides({"diagnosis.noise": noise})
    changes = {"set": {}}
    acted = study.simulate(scenario.model_copy(update=changes), detailed=False).events("switch")[0]
    ignored = changes | {"supervised": False, "duration": 1.2 * acted["time"]}
    fed = Fed(study, tmp_path)
    fed.follow(study.simulate(scenario.model_copy(update=ignored)), study.plant)
    assert fed.first("switch")["to"] == acted["to"]
    assert fed.first("switch")["time"] == pytest.approx(acted["time"], rel=0.05)
    assert fed.status()["state"] in ("advice", "limit")
