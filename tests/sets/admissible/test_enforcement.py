"""The set that a supervisor adds, on a reactor with a known point of no return."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ftcopt

# Under the backup and the largest fault, the temperature rises for ever beyond this.
NO_RETURN = brentq(lambda z: np.exp(z / 5) + 2 - 0.9 * z, 7.5, 15)


def reactor(lags=0, hot=3, heat="exp(z / 5) - 1"):
    names = ["z", *(f"y{i}" for i in range(lags))]
    rates = {name: f"{before} - {name}" for before, name in zip(names, names[1:], strict=False)}
    tables = {
        "sample_time": 0.05,
        "states": {name: {"min": -50, "max": 20, "guess": 0} for name in names},
        "inputs": {"cool": {"nominal": 0, "min": -10, "max": 10}},
        "faults": {"hot": {"min": 0, "max": hot}},
        "equations": {"z": f"{heat} - 0.4 * z - cool + hot", **rates},
        "controllers": {"backup": {"kind": "expression", "command": "0.5 * z", "active": False}},
        "supervisor": {"kind": "just-in-time", "critical_horizon": 1},
    }
    return ftcopt.Study(tables)


@pytest.mark.parametrize(("lags", "evidence"), [(0, "proved"), (5, "linear")])
def test_it_ends_before_the_point_of_no_return(lags, evidence):
    study = reactor(lags)
    found = study.design().sets["safe"]
    assert found.evidence == evidence
    assert 0.75 * NO_RETURN < found.halfspaces.bounds()[1][0] < NO_RETURN
    result = study.simulate({"duration": 20, "faults": [{"fault": "hot", "value": 3}]})
    assert result.verdict == "safe" and result.events("switch")


def test_a_linear_set_that_stands_up_is_kept():
    found = reactor(heat="z / 5").design().sets["safe"]
    assert found.kind == "admissible" and found.halfspaces.bounds()[1][0] == pytest.approx(20)


def test_it_is_refused_where_no_state_is_safe():
    # The least rate under the backup is hot - 3.27.
    with pytest.raises(ftcopt.DesignError, match="no smaller set passed"):
        reactor(hot=5).design()
