"""Each run says whether it was within the assumptions, and refutes a false claim loudly."""

import pytest

from ftcopt import Study
from ftcopt.sets import SafeSet, SetKind
from ftcopt.simulation import Supervisor

TANK = {
    "sample_time": 0.1,
    "parameters": {"cv": 1, "area": 1},
    "states": {"level": {"guess": 1, "min": 0.2, "max": 2}},
    "inputs": {"feed": {"nominal": 1, "min": 0, "max": 3}},
    "faults": {"surge": {"min": 0, "max": 0.5}},
    "disturbances": {"rain": {"min": -0.1, "max": 0.1}},
    "equations": {"level": "(feed + surge + rain - cv * sqrt(level)) / area"},
    "controllers": {"main": {"kind": "expression", "command": "2 - level"}},
}
BOX = {"kind": "polytope", "A": [[1], [-1]], "b": [1.8, -0.5], "parameters": {"cv": [0.9, 1.1]}}
STUDY = Study(TANK, sets={"box": BOX}, diagnosis={"noise": {"level": 0.01}})


def surge(value, **more):
    return {"fault": "surge", "value": value, **more}


def summary(study, **scenario):
    return study.simulate({"duration": 5, **scenario}).summary


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"faults": [surge("min(0.2 * age, 0.5)", at=1)], "signals": {"rain": "0.1 * sin(t)"}},
        {"faults": [surge(0.4, until=2), surge(0.4, at=2)]},
        {"parameters": {"cv": 0.9, "area": 1}, "start": {"level": 1.8}, "noise": {"level": 0.01}},
    ],
)
def test_runs_within_the_assumptions(scenario):
    found = summary(STUDY, **scenario)
    assert (found["within_assumptions"], found["outside_assumptions"]) == (True, [])


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"faults": [surge(0.4), surge(0.4, at=2)]}, "surge reaches 0.8"),
        ({"faults": [surge(0.6, at=1.02, until=1.04)]}, "surge reaches 0.6"),
        ({"faults": [surge("exp(-((t - 1.05) / 0.005)^2)")]}, "surge reaches"),
        ({"faults": [surge("0.6 * level")]}, "surge reaches"),
        ({"signals": {"rain": [[0, 1.02, 1.04], [0, -0.2, 0]]}}, "rain reaches -0.2"),
        ({"noise": {"rain": 1}}, "rain reaches"),
        ({"faults": [{"parameter": "cv", "scale": 0.8}]}, "cv reaches 0.8"),
        ({"parameters": {"area": 2}}, "area reaches 2"),
        ({"faults": [{"sensor": "level", "bias": 0.01}]}, "sensor level"),
        ({"faults": [{"actuator": "feed", "gain": 0.9}]}, "actuator feed"),
        ({"faults": [{"controller": "main", "at": 1}]}, "controller main"),
        ({"start": {"level": 1.9}}, "starts outside the set box"),
        ({"setpoints": [{"level": 1.1}]}, "set point"),
        ({"noise": {"level": 0.02}}, "more noise"),
        ({"plant": {k: v for k, v in TANK.items() if k != "controllers"}}, "another plant"),
    ],
)
def test_runs_outside_the_assumptions_say_why(scenario, words):
    found = summary(STUDY, **scenario)
    assert found["within_assumptions"] is False
    assert [words in reason for reason in found["outside_assumptions"]] == [True]


def test_the_report_gives_the_reasons():
    run = STUDY.simulate({"duration": 1, "parameters": {"area": 2}})
    assert "area reaches 2, where 1 is assumed" in run._repr_html_()


class Wishful(SetKind):
    """Calls level <= 1.2 proved, though a surge of 0.5 takes the level to 1.34."""

    def compute(self, loop):
        faces = {"A": [[1.0], [-1.0]], "b": [1.2, -0.5], "details": {"hold_covered": True}}
        stored = {"kind": "wishful", "status": "ok", "evidence": "proved", "outlines": [], **faces}
        return SafeSet.from_json(stored | {"variables": ["level"], "scale": loop.scale})


class Boastful(Supervisor):
    def design(self, context):
        return {"evidence": "proved"}


def bugs(study, **scenario):
    return [text for text in summary(study, **scenario)["warnings"] if "BUG IN FTCOPT" in text]


def test_a_run_that_leaves_a_proved_set_refutes_it():
    study = Study(TANK, sets={"wish": Wishful()})
    (warning,) = bugs(study, faults=[surge(0.5)])
    assert "the set wish" in warning and "refuted" in warning
    assert not bugs(study, faults=[surge(0.1)])
    assert not bugs(study, faults=[surge(0.6)])
    assert not bugs(study, faults=[surge(0.5), {"controller": "main"}])


def test_a_run_that_breaks_a_limit_refutes_a_proved_supervisor():
    study = Study(TANK, supervisor=Boastful()).with_overrides({"states.level.max": 1.2})
    (warning,) = bugs(study, faults=[surge(0.5)])
    assert "the supervisor" in warning
    assert not bugs(study, faults=[surge(0.5)], supervised=False)


def test_hostile_runs_stay_in_the_proved_set_of_a_pid_with_anti_windup():
    pid = {"kind": "pid", "gain": 2, "integral_time": 2}
    study = Study(TANK | {"controllers": {"main": pid}}, sets={"s": {"kind": "invariant"}})
    found = study.design().sets["s"]
    assert found.evidence == "proved"
    # Each start is the highest or the lowest level in the set with the integral at zero.
    A, b = found.A[:, 0], found.b
    for level in ((b[A > 0] / A[A > 0]).min() - 1e-9, (b[A < 0] / A[A < 0]).max() + 1e-9):
        hostile = {"faults": [surge("0.5 * (sin(2 * t) > 0)")], "start": [level]}
        run = summary(study, **hostile)
        assert run["within_assumptions"] and not run["violations"]
        assert not any("BUG" in text for text in run["warnings"])
