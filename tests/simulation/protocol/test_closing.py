"""The loop that a set is designed for is the loop that runs."""

import pytest

from ftcopt import Study
from ftcopt.errors import DesignError
from ftcopt.report.data.text import sets_table

PLANT = {
    "sample_time": 0.01,
    "states": {"x": {"min": -2, "max": 2}},
    "inputs": {"u": {"min": -9, "max": 9}},
    "faults": {"f": {"min": 0, "max": 0.1}},
    "equations": {"x": "u - x"},
    "controllers": {"c": {"kind": "expression", "command": "-9 * x"}},
    "sets": {"s": {"kind": "polytope", "A": [[1], [-1]], "b": [1, 1]}},
}


def designed(changes):
    return Study(PLANT).with_overrides(changes).design()


@pytest.mark.parametrize(("weight", "status"), [(11, "ok"), (12, "refuted")])
def test_a_declared_fault_of_a_sensor_misleads_the_law(weight, status):
    # The state settles at 0.9 times the sensor's error.
    changes = {"outputs.y": f"x - {weight} * f", "sets.s.faults.f": 0.1}
    assert designed(changes).sets["s"].status == status


def test_a_law_that_reads_its_own_input_has_no_set():
    # Each command is -3 times the last, so the loop that runs is unstable.
    with pytest.raises(DesignError, match="depends on the input 'u'"):
        designed({"outputs": {"x": "x", "m": "x + u"}, "controllers.c.command": "-3 * m"})


def test_a_stand_in_proves_nothing_of_its_controller():
    found = designed({"controllers": {"c": {"kind": "nmpc", "backend": "realtime"}}}).sets["s"]
    assert (found.status, found.evidence) == ("ok", "sampled")
    assert "approximates c" in found.reason


def test_a_summary_says_what_a_proof_takes_as_given():
    table = sets_table(designed({"sets.t.kind": "lyapunov"}).data)
    assert [row[3] for row in table.rows] == ["proved", "conditional"]
