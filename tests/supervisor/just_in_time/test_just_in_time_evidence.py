"""The supervisor claims no more than holds, on x' = -x / 10 + u + f within |x| <= 1."""

import numpy as np
import pytest

from ftcopt import Study
from ftcopt.simulation import Controller

PLANT = {
    "sample_time": 0.01,
    "parameters": {"k": 1},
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
LINEAR = {"sets.linear": {"kind": "admissible"}, "supervisor.set": "linear"}
FILTERED = {"observers.o.kind": "kalman", "supervisor.observer": ["o"]}
PRINTED = {"supervisor.rule": "printed", "observers.o": {"kind": "functional", "ignore": "w"}}


def design(changes):
    study = Study(PLANT).with_overrides(changes)
    return study, study.design().data["supervisor"]["supervisor"]


def test_a_proved_set_and_threshold_make_a_proved_supervisor():
    found = design({})[1]
    assert (found["evidence"], found["notes"]) == ("proved", [])


@pytest.mark.parametrize(
    ("changes", "evidence", "note"),
    [
        ({"sets.s": {"kind": "lyapunov", "P": 1}}, "sampled", "not for the hold"),
        ({"controllers.spare.sample_time": 0.1}, "conditional", "between the samples of spare"),
        ({"supervisor.act": False}, "sampled", "never starts"),
        (PRINTED, "conditional", "only once it is armed"),
        ({"supervisor.disturbances.w": 0}, "conditional", "part of the range of w"),
        ({"outputs.y": "x + 0.3 * f"}, "conditional", "too little room"),
        (FILTERED, "conditional", "an estimate of x"),
        (LEFT_OUT, "conditional", "on trust that y"),
        ({"diagnosis.noise.x": 0.01}, "conditional", "the stated noise"),
        ({"sets.s.faults.f": [1, 3]}, "conditional", "does not hold without f"),
    ],
)
def test_what_the_proof_does_not_cover_is_noted(changes, evidence, note):
    study, found = design(changes)
    assert found["evidence"] == evidence and note in " ".join(found["notes"])
    assert bool(found["conditions"]) == (evidence == "conditional")
    warnings = " ".join(warning["text"] for warning in study.design().data["warnings"])
    assert (note in warnings.lower()) == changes.get("supervisor.act", True)


def full_fault(study, **more):
    faults = [{"fault": "f", "value": 3}]
    return study.simulate({"duration": 1, "faults": faults, "signals": {"w": 0.1}, **more})


def test_the_wait_for_the_first_sample_of_the_backup_is_covered():
    study, found = design({"controllers.spare.sample_time": 0.02})
    # Any command can drive x at 9 + 3.1 - 0.1 x, for a sample and the backup's period.
    assert found["evidence"] == "proved" and found["threshold"] >= 12 * 0.03
    assert full_fault(study).verdict == "safe"


@pytest.mark.parametrize(
    ("changes", "scenario", "hidden"),
    [
        ({"outputs.y": "x - 0.04 * f"}, {}, 0.12),
        (
            {"outputs.y": "k * x", "sets.s.parameters.k": [0.85, 1]},
            {"parameters": {"k": 0.85}},
            0.15,
        ),
    ],
)
def test_a_misleading_sensor_widens_the_threshold(changes, scenario, hidden):
    study, found = design(changes)
    assert found["evidence"] == "proved" and found["allowance"][0] == pytest.approx(hidden, 0.02)
    assert 0.95 < full_fault(study, **scenario).summary["peaks"]["x"]["max"] <= 1


def test_a_slow_filter_does_not_delay_the_switch():
    study, _ = design({"supervisor.filter_time": 2, "diagnosis.noise.x": 0.02})
    assert 0.95 < full_fault(study).summary["peaks"]["x"]["max"] <= 1


@pytest.mark.parametrize(("most", "watched"), [(9, []), (4, ["load max"])])
def test_a_limit_on_an_input_is_proved_under_the_nominal_law_or_watched(most, watched):
    # Within the set, load reaches 8.5 under the nominal law and 3.8 under the backup.
    law = {"kind": "expression", "command": "-8 * x"}
    changes = {"controllers.main": law, "controllers.spare.command": "-clip(5 * x, -3.3, 3.3)"}
    load = {"value": "-u + 0.5 * x", "max": most}
    study, found = design(changes | {"constraints.load": load, "inputs.u.min": -8})
    assert found["watched_limits"] == watched and (found["evidence"] == "proved") == (not watched)
    result = full_fault(study, start={"x": 0.55})
    assert result.verdict == "safe" and bool(result.events("switch")) == bool(watched)


def test_a_start_below_the_threshold_is_warned_of():
    result = full_fault(design({"supervisor.delay": 0.1})[0], start={"x": 0.95})
    assert result.verdict == "violated"
    assert "already below the threshold" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("delay", [0.1, 0.6])
def test_the_sampled_threshold_keeps_a_slow_law_on_its_old_command(delay):
    law = {"kind": "expression", "command": "-1.5 * x", "sample_time": 1}
    changes = {"controllers.main": law, "faults.f.max": 1, "supervisor.delay": delay}
    _, found = design(changes | LINEAR)
    # The command may still be 0, and x then rises at 1.1 - 0.1 x.
    assert found["threshold"] >= 10 * (np.exp(0.1 * (0.01 + delay)) - 1)


def test_a_step_to_where_the_equations_have_no_value_counts():
    # At the face x = -1 the root ends, and the fault drains x at 3 or more.
    changes = {"equations.x": "0.1 * (1 - sqrt(x + 1)) + u - f", "supervisor.delay": 0.05}
    _, found = design(changes | LINEAR)
    assert found["threshold"] >= 2.9 * 0.06


def test_a_fault_that_is_worst_inside_its_range_is_covered():
    changes = {"equations.x": "-0.1 * x + u + 4 / 3 * f * (3 - f)", "supervisor.delay": 0.1}
    study, found = design(changes | {"sets.s": {"kind": "admissible", "faults": {"f": 0}}})
    assert (
        study.simulate({"duration": 1, "faults": [{"fault": "f", "value": 1.5}]}).verdict == "safe"
    )
    # Within the horizon of 1, a forcing p takes x to 10 p (1 - e^-0.1).
    tolerated = min(np.roots([-4 / 3, 4, -0.1 / (1 - np.exp(-0.1))]))
    assert found["critical"]["f"][0]["bears"] == pytest.approx(tolerated, abs=0.005)


class Impostor(Controller):
    """Its law says that it rests, but in a run it pushes."""

    def law(self, context, view):
        return 0

    def connect(self, context, loop):
        loop.write(f"{context.name}.u", loop.hold(9 + 0 * loop.read("x.measured")), record=False)


def test_the_threshold_does_not_trust_the_law_of_a_class_with_its_own_block():
    study, found = design({"controllers.main": Impostor()})
    assert found["evidence"] == "proved" and found["threshold"] >= 12 * 0.01
    assert full_fault(study).verdict == "safe"
