"""What the supervisor adds or chooses by itself must do no worse than leaving it out."""

import pytest

import ftcopt

SUPERVISED = {"supervisor": {"kind": "just-in-time"}}
RATE = "9 * exp(9000 * (1 / 380 - 1 / T)) * c"
REACTOR = SUPERVISED | {
    "sample_time": 0.05,
    "states": {
        "c": {"guess": 0.1, "min": 0, "max": 0.35},
        "T": {"guess": 380, "min": 355, "max": 395},
    },
    "inputs": {"q": {"nominal": 0.95, "min": 0.1, "max": 1.6}},
    "faults": {"aging": {"min": 0, "max": 0.5}},
    "definitions": {"r": f"(1 - aging) * {RATE}"},
    "equations": {"c": "1 - c - r", "T": "130 * r - (1 + q) * (T - 320)"},
    "diagnosis": {"noise": {"c": 0.001, "T": 0.05}},
    "recovery": {"band": {"T": 1}},
    "controllers": {"main": {"kind": "pid", "variable": "T"}},
}
JACKETED = REACTOR | {
    "states": REACTOR["states"] | {"J": {"guess": 368, "min": 320, "max": 395}},
    "inputs": {
        "q": {"nominal": 11.875, "min": 1, "max": 18},
        "feed": {"nominal": 1, "min": 0, "max": 1.2},
    },
    "faults": {"scale": {"min": 0, "max": 0.4}},
    "definitions": {"r": RATE},
    "equations": {
        "c": "feed - c - r",
        "T": "130 * r - (T - 320) - (1 - scale) * 4.75 * (T - J)",
        "J": "q * (320 - J) + (1 - scale) * 47.5 * (T - J)",
    },
    "diagnosis": {"noise": {"c": 0.001, "T": 0.05, "J": 0.05}},
    "controllers": {"main": {"kind": "pid", "variable": "T", "inputs": ["q"]}},
}
LAG = SUPERVISED | {
    "sample_time": 0.05,
    "states": {"x": {"guess": 0, "min": -1, "max": 1, "scale": 1}},
    "inputs": {"u": {"min": -20, "max": 20, "scale": 1}},
    "faults": {"f": {"min": 0, "max": 3}},
    "equations": {"x": "-x + u + f"},
    "diagnosis": {"noise": {"x": 0.01}},
    "controllers": {"main": {"kind": "pid", "gain": 5, "integral_time": 1}},
}
TANKS = SUPERVISED | {
    "sample_time": 0.5,
    "states": {"a": {"guess": 3, "min": 0, "max": 5}, "b": {"guess": 2, "min": 0, "max": 5}},
    "inputs": {
        "p1": {"nominal": 0.5, "min": 0, "max": 2.5},
        "p2": {"nominal": 0.914214, "min": 0, "max": 2.5},
    },
    "faults": {"clog": {"min": 0, "max": 0.3}},
    "definitions": {"q": "0.5 * sign(a - b) * sqrt(abs(a - b))"},
    "equations": {"a": "(p1 - q) / 5", "b": "(p2 + q - (1 - clog) * sqrt(max(b, 0))) / 5"},
    "diagnosis": {"noise": {"a": 0.005, "b": 0.005}},
    "controllers": {
        "left": {"kind": "pid", "inputs": ["p1"], "variable": "a"},
        "right": {"kind": "pid", "inputs": ["p2"], "variable": "b"},
    },
}


def run(study, duration, *faults):
    noise = study.tables["diagnosis"]["noise"]
    return study.simulate({"duration": duration, "noise": noise, "faults": list(faults)})


def warnings(study):
    return " ".join(warning["text"] for warning in study.design().data["warnings"])


NARROW = {
    "sets": {"own": {"kind": "admissible", "controllers": ["backup"], "faults": {"f": [0, 0.3]}}},
    "supervisor": {"kind": "just-in-time", "set": "own", "threshold": 0.7},
}
STEP, AGING = {"fault": "f", "value": 3}, {"fault": "aging", "value": "min(0.01 * age, 0.5)"}


@pytest.mark.parametrize(
    ("tables", "fault", "cause"),
    [
        # The LQR has no integral, so under it x would settle beyond 1.
        (LAG, STEP, "its set safe is empty"),
        (LAG | NARROW, STEP, "after a step to f = 3 it breaks a limit"),
        pytest.param(REACTOR, AGING, "its set safe is refuted", marks=pytest.mark.long),
    ],
)
def test_an_added_backup_that_is_worse_than_the_loop_stays_off(tables, fault, cause):
    study = ftcopt.Study(tables)
    result = run(study, 70, fault | {"at": 5})
    assert not result.events("switch") and result.verdict == "safe" and result.recovered
    assert "Nothing will take over" in warnings(study) and cause in warnings(study)


@pytest.mark.long
def test_a_fast_reactor_gets_a_threshold_that_saves_it_and_spares_a_healthy_one():
    study = ftcopt.Study(JACKETED)
    assert not run(study, 100).events("switch")
    result = run(study, 20, {"at": 5, "actuator": "q", "stuck": 7})
    assert result.events("switch") and result.verdict == "safe"


@pytest.mark.parametrize(("delay", "verdict"), [(0.1, "safe"), (1, "violated")])
def test_where_no_threshold_covers_every_state_one_is_tried_and_the_outcome_told(delay, verdict):
    """From x = 0, a step to f = 3 passes 0.5 at t = 0.18 and the limit at 0.41."""
    spare = {"kind": "expression", "command": "-9 * x", "active": False}
    # Only the fast mode y, far from where the plant ever is, can lose the margin at once.
    changes = {
        "controllers": {"spare": spare},
        "states": LAG["states"] | {"y": {"guess": 0, "min": -9, "max": 9, "scale": 1}},
        "equations": {"x": "-x + u + f + y", "y": "-y"},
    }
    study = ftcopt.Study(LAG | changes, {"supervisor.delay": delay})
    assert "no threshold covers every state" in warnings(study)
    assert ("a limit is still broken" in warnings(study)) == (verdict == "violated")
    assert not run(study, 20).events("switch")
    assert run(study, 8, {"at": 1, "fault": "f", "value": 3}).verdict == verdict


def test_a_loop_that_is_taken_for_the_backup_is_named():
    assert "right is off from the start" in warnings(ftcopt.Study(TANKS))


@pytest.mark.long
def test_with_an_inactive_backup_both_loops_stay_on():
    study, clog = ftcopt.Study(TANKS), {"at": 20, "fault": "clog", "value": 0.05}
    both = study.with_overrides({"controllers.backup": {"kind": "lqr", "active": False}})
    assert "off from the start" not in warnings(both)
    assert run(both, 200, clog)["b"][-50:].mean() == pytest.approx(2, abs=0.005)


def test_the_allowance_for_an_estimate_does_not_switch_a_loop_that_copes(outcome):
    assert not outcome("quadruple-tank", "weak-pump").events("switch")
