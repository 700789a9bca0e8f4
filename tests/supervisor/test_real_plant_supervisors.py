"""The supervisors and their sets on plants with dead time, analysers, rates and equilibria."""

import numpy as np
import pytest

import ftcopt

LEVEL = "(feed + surge - sqrt(level)) / 2"
SLOW = {"feed": {"nominal": 1, "min": 0, "max": 2, "rate": 0.5}}
FEATURES = {
    "dead time": {"equations": {"level": LEVEL.replace("feed", "delay(feed, 0.7)")}},
    "analyser": {"outputs": {"y": {"value": "level", "every": 0.5}}},
    "late analyser": {"outputs": {"y": {"value": "level", "every": 0.3, "delay": 0.3}}},
    "rate limit": {"inputs": SLOW},
    "algebraic": {
        "algebraic": {"out": {"guess": 1, "min": 0.3, "zero": "out^2 - level"}},
        "equations": {"level": "(feed + surge - out) / 2"},
    },
}


def vessel(changes, **parts):
    """A surge of 0.7 fills it to 2.89 unless the feed is cut."""
    return ftcopt.Study(
        {
            "sample_time": 0.1,
            "states": {"level": {"guess": 1, "min": 0.2, "max": 2}},
            "inputs": {"feed": {"nominal": 1, "min": 0, "max": 2}},
            "faults": {"surge": {"min": 0, "max": 0.8}},
            "equations": {"level": LEVEL},
            "outputs": {"y": "level"},
            "controllers": {"cut": {"kind": "expression", "command": "2 - y", "active": False}},
            "diagnosis": {"noise": {"y": 0.005}},
            **changes,
            **parts,
        }
    )


@pytest.mark.parametrize("feature", FEATURES)
def test_the_backup_starts_in_time_and_only_when_needed(feature):
    study = vessel(FEATURES[feature], supervisor={"kind": "just-in-time"})
    for size, needed in ((0.1, False), (0.8, True)):
        faults = [{"at": 3, "fault": "surge", "value": size}]
        result = study.simulate({"duration": 20, "noise": {"y": 0.005}, "faults": faults})
        assert (result.verdict, bool(result.events("switch"))) == ("safe", needed)
        assert "delay1" not in str(result.summary)


def integrator(command="-x", inputs=None, **tables):
    return {
        "sample_time": 0.1,
        "states": {"x": {"min": -10, "max": 10}},
        "inputs": {"u": {"nominal": 0, "min": -20, "max": 20, **(inputs or {})}},
        "equations": {"x": "u"},
        "controllers": {"law": {"kind": "expression", "command": command}},
        "sets": {"safe": {"kind": "admissible"}},
        **tables,
    }


def test_a_rate_limit_bounds_the_set():
    # Under u = -2 x, the command moves at 4 x.
    found = ftcopt.Study(integrator("-2 * x", {"rate": 6})).design().sets["safe"]
    assert np.ravel(found.halfspaces.bounds()) == pytest.approx([-1.5, 1.5])


@pytest.mark.parametrize(("every", "status"), [(1.5, "ok"), (2.5, "flat")])
def test_a_law_is_unstable_if_its_analyser_is_too_slow(every, status):
    # From one reading to the next, x is multiplied by 1 - every.
    tables = integrator("-y", outputs={"y": {"value": "x", "every": every}})
    assert ftcopt.Study(tables).design().sets["safe"].status == status


def test_equal_dead_times_leave_the_set_bounded():
    tables = integrator("-0.2 * x", equations={"x": "delay(u, 1) - delay(0.1 * x, 1)"})
    found = ftcopt.Study(tables).design().sets["safe"]
    assert found.status == "ok" and found.evidence == "linear"
    assert any("Padé" in text for text in found.assumptions) and not found.outlines


def runaway(coil, equation="0.5 * T + jacket + coil + quench"):
    """At T = 2 the plant heats at 1 a minute, and the coil can hold it below 4."""
    laws = {"jacket": "-1.5 * T", "coil": "-0.6 * T", "quench": "-1.5 * T"}
    return ftcopt.Study(
        {
            "sample_time": 0.05,
            "states": {"T": {"min": -20, "max": 20}},
            "inputs": {
                "jacket": {"min": -8, "max": 8},
                "coil": {"min": -2, "max": 2, **coil},
                "quench": {"min": -15, "max": 15},
            },
            "equations": {"T": equation},
            "controllers": {
                name: {"kind": "expression", "command": {name: laws[name]}}
                for name in ("jacket", "coil", "quench")
            },
            "supervisor": {"kind": "switching", "delay": 0.2},
        }
    )


@pytest.mark.parametrize(
    ("study", "chosen"),
    [
        (lambda: runaway({"rate": 20}), "coil"),
        (lambda: runaway({"rate": 0.4}), "quench"),
        (lambda: runaway({}, "0.5 * T + jacket + delay(coil, 0.1) + quench"), "coil"),
        (lambda: runaway({}, "0.5 * T + jacket + delay(coil, 1.3) + quench"), "quench"),
    ],
)
def test_a_fallback_that_is_too_slow_is_passed_over(study, chosen):
    trip = {"start": {"T": 2}, "duration": 40, "faults": [{"controller": "jacket"}]}
    trip["noise"] = {"T": 0.005}
    result = study().simulate(trip)
    (switch,) = result.events("switch")
    assert (switch["to"], switch["guaranteed"], result.verdict) == (chosen, False, "safe")
    assert "delay1" not in str(result.summary)
    if chosen == "quench":
        assert study().simulate({**trip, "set": {"supervisor.force": "coil"}}).verdict != "safe"


@pytest.mark.parametrize(("every", "events"), [(1.5, "switch"), (2.5, "no-fallback")])
def test_a_fallback_is_judged_with_the_pauses_of_its_analyser(every, events):
    laws = {name: {"kind": "expression", "command": "-y"} for name in ("first", "second")}
    tables = integrator(
        outputs={"y": {"value": "x", "every": every}},
        controllers=laws,
        sets={},
        supervisor={"kind": "switching"},
    )
    trip = {"start": {"x": 1}, "duration": 1, "faults": [{"controller": "first"}]}
    assert [e["kind"] for e in ftcopt.Study(tables).simulate(trip).events()] == ["fault", events]
