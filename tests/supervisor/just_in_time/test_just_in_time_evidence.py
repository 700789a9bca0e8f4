"""The supervisor claims no more than holds, on x' = -x / 10 + u + f within |x| <= 1."""

import numpy as np
import pytest

from ftcopt import Study

PLANT = {
    "sample_time": 0.01,
    "states": {"x": {"min": -1, "max": 1}},
    "inputs": {"u": {"min": -9, "max": 9}},
    "faults": {"f": {"min": 0, "max": 3}},
    "disturbances": {"w": {"min": 0, "max": 0.1}},
    "equations": {"x": "-0.1 * x + u + f + w"},
    "controllers": {"spare": {"kind": "expression", "command": "-5 * x", "active": False}},
    "sets": {"s": {"kind": "polytope", "A": [[1], [-1]], "b": [1, 1]}},
    "supervisor": {"kind": "just-in-time", "critical_horizon": 1},
}
LEFT_OUT = {"states.y": {"max": 1}, "equations.y": "2 * x - y", "sets.s.variables": ["x"]}
FILTERED = {"observers.o.kind": "kalman", "supervisor.observer": ["o"]}
PRINTED = {"supervisor.rule": "printed", "observers.o": {"kind": "functional", "ignore": "w"}}


def design(changes):
    study = Study(PLANT).with_overrides(changes)
    return study, study.design().data["supervisor"]["supervisor"]


def test_a_proved_set_and_threshold_make_a_proved_supervisor():
    found = design({})[1]
    assert (found["evidence"], found["notes"]) == ("proved", [])


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"sets.s": {"kind": "lyapunov", "P": 1}}, "not for the hold"),
        ({"controllers.spare.sample_time": 0.1}, "between the samples of spare"),
        ({"supervisor.delay": 0.015}, "between the samples of spare"),
        ({"supervisor.act": False}, "never starts"),
        (PRINTED, "only once it is armed"),
        ({"supervisor.disturbances.w": 0}, "part of the range of w"),
        ({"outputs.y": "x - 0.02 * f"}, "falsify the reading of x"),
        (FILTERED, "an estimate of x"),
        (LEFT_OUT, "on trust that y"),
    ],
)
def test_what_the_proof_does_not_cover_is_noted(changes, note):
    found = design(changes)[1]
    assert found["evidence"] == "sampled" and note in " ".join(found["notes"])


def test_a_fault_that_is_worst_inside_its_range_is_covered():
    changes = {"equations.x": "-0.1 * x + u + 4 / 3 * f * (3 - f)", "supervisor.delay": 0.1}
    study, found = design(changes | {"sets.s": {"kind": "admissible", "faults": {"f": 0}}})
    assert (
        study.simulate({"duration": 1, "faults": [{"fault": "f", "value": 1.5}]}).verdict == "safe"
    )
    # Within the horizon of 1, a forcing p takes x to 10 p (1 - e^-0.1).
    tolerated = min(np.roots([-4 / 3, 4, -0.1 / (1 - np.exp(-0.1))]))
    assert found["critical"]["f"][0]["bears"] == pytest.approx(tolerated, abs=0.005)
