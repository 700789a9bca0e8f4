"""The rule as transitions, on a Rosenbrock integrator, against the rule in Python, on CVODES."""

import numpy as np
import pytest

import ftcopt
from ftcopt.supervisor.switching import kind
from ftcopt.supervisor.switching.online import Switcher

LIMITS = {"a": 6, "b": 1.5, "c": 3}


def tables(**supervisor):
    laws = {
        f"by-{u}": {"kind": "expression", "continuous": True, "command": {u: "-9 * x"}}
        for u in LIMITS
    }
    side = {"kind": "pid", "inputs": "v", "variable": "y", "gain": 1, "integral_time": 1}
    regions = {"regions": dict.fromkeys(laws, False), "configurations": list(laws), "dwell": 0.5}
    return {
        "sample_time": 0.05,
        "states": {name: {"guess": 0, "min": -8, "max": 8, "scale": 1} for name in "xy"},
        "inputs": {u: {"min": -most, "max": most} for u, most in (LIMITS | {"v": 4}).items()},
        "disturbances": {"w": {"min": -0.3, "max": 0.3}},
        "equations": {"x": "0.5 * x + 0.2 * y + a + b + c + w", "y": "v - y"},
        "controllers": laws | {"side": side},
        "supervisor": {"kind": "switching"} | regions | supervisor,
    }


def scenario(seed):
    """Failures and repairs, at samples."""
    random = np.random.default_rng(seed)

    def times():
        at = 0.05 * random.integers(0, 60)
        return {"at": at, "until": at + 0.05 * random.choice([2, 10, 30, 400])}

    faults = [{"controller": name, **times()} for name in ("by-a", "by-b", "side")]
    for u, most in LIMITS.items():
        stuck = random.uniform(-0.6, 0.6) * most
        faults.append({"actuator": u, "stuck": stuck, "announced": True, **times()})
    start = dict(zip("xy", random.uniform(-4, 4, 2), strict=True))
    return {"duration": 8, "start": start, "faults": faults, "stop_at_limit": True}


def timeline(result):
    """By samples, since the transitions put a return off until the next."""
    events = (e for e in result.events() if e["kind"] in ("switch", "no-fallback"))
    return [
        (np.ceil(e["time"] / 0.05 - 1e-6), e["reason"], e.get("to"), e.get("off")) for e in events
    ]


@pytest.mark.parametrize(
    ("settings", "runs"),
    [
        ({"delay": 0.3}, 2),
        pytest.param({"delay": 0.3}, 25, marks=pytest.mark.long),
        pytest.param({"delay": 0}, 25, marks=pytest.mark.long),
        pytest.param({"delay": 0.3, "force": "by-c"}, 10, marks=pytest.mark.long),
        pytest.param({"delay": 0.3, "ignore_delay": True}, 10, marks=pytest.mark.long),
    ],
)
def test_both_rules_give_the_same_events(monkeypatch, settings, runs):
    def timelines():
        study = ftcopt.Study(tables(**settings))
        return [timeline(study.simulate(scenario(seed), detailed=False)) for seed in range(runs)]

    monkeypatch.setenv("FTCOPT_COMPILE", "never")
    found = timelines()
    monkeypatch.setattr(kind, "Automaton", Switcher)
    assert all(found) and found == timelines()


@pytest.mark.long
@pytest.mark.parametrize("observer", ["residuals", "bank"])
def test_both_rules_act_alike_on_a_list_of_candidates(monkeypatch, observer):
    """a and b act alike, so no observer tells them apart. Only c, which moves y too, is clear."""

    def events():
        changes = {"equations.y": "v - y + c", "observers.eye.kind": observer}
        changes |= {
            "observers.eye.suspects": ["a", "b", "c"],
            "disturbances.w": {"min": 0, "max": 0},
        }
        if observer == "bank":
            changes["observers.eye.suspects"] = {f"{u}.bias": [-1, 0, 1] for u in LIMITS}
        study = ftcopt.Study(tables(delay=0.1), changes)
        fault = {"at": 3, "actuator": "a", "bias": 0.4}
        result = study.simulate(
            {"duration": 25, "noise": {"x": 0.01, "y": 0.01}, "faults": [fault]}
        )
        assert {*result.events("isolated")[0]["candidates"]} & {*LIMITS} == {"a", "b"}
        return timeline(result)

    found = events()
    monkeypatch.setattr(kind, "Automaton", Switcher)
    assert [event[2] for event in found] == ["by-c"] and found == events()
