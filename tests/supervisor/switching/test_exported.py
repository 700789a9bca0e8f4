"""The exported supervisor, closed around SciPy's plant."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ftcopt
from tests.deployment.rig import Compiled

pytestmark = pytest.mark.long

LIMITS = {"a": 4, "b": 1, "c": 2}
LAWS = {f"by_{u}": {"kind": "expression", "command": {u: "-5 * x"}} for u in LIMITS}
UNSTABLE = {
    "sample_time": 0.05,
    "states": {"x": {"guess": 0, "min": -10, "max": 10, "scale": 1}},
    "inputs": {u: {"min": -most, "max": most} for u, most in LIMITS.items()},
    "equations": {"x": "x + a + b + c"},
    "controllers": LAWS,
    "supervisor": {"kind": "switching", "delay": 0.5, "dwell": 1},
}


def test_the_c_code_takes_the_fallback_that_holds_the_predicted_state_and_hands_back(tmp_path):
    """An input limited to c recovers |x| < c, and x grows by e^0.5 = 1.65 in the delay."""
    code = Compiled(ftcopt.Study(UNSTABLE), tmp_path)
    failed = code.made["settings"].index("by_a.failed")
    for x, taken in ((0.5, "by_b"), (0.8, "by_c")):
        code.reset()
        running = []
        for k in range(80):
            code.settings[failed] = k < 20
            outputs = dict(zip(code.made["outputs"], code.step(x), strict=True))
            push = sum(np.clip(outputs[f"{u}.command"], -c, c) for u, c in LIMITS.items())
            x = solve_ivp(lambda _, x, push=push: x + push, (0, 0.05), [x], rtol=1e-9).y[0, -1]
            running.append("".join(name for name in LAWS if outputs[f"{name}.running"]))
        # The return comes the dwell and the delay after the repair.
        assert running == [""] * 10 + [taken] * 40 + ["by_a"] * 30 and abs(x) < 0.01


def test_the_c_code_acts_on_an_observers_verdict_when_the_simulator_does(tmp_path):
    noise = {"x": 0.01, "y": 0.01}
    fault = {"at": 2, "actuator": "a", "stuck": 0.5}
    study = ftcopt.Study(
        UNSTABLE,
        states={"y": {"guess": 0, "scale": 1}},
        equations={"y": "a - b - y"},
        diagnosis={"noise": noise},
        observers={"eye": {"kind": "residuals", "suspects": ["a", "b", "c"]}},
        supervisor={"regions": dict.fromkeys(LAWS, False)},
        scenarios={"stuck": {"duration": 6, "noise": noise, "faults": [fault]}},
    )
    result, code = study.simulate("stuck"), Compiled(study, tmp_path, scenario="stuck")
    for readings in zip(result["x.measured"], result["y.measured"], strict=True):
        code.step(*readings)
    [switch] = result.events("switch")
    assert [k for k, kind in code.events if kind == "switch"] == [round(switch["time"] / 0.05)]
    assert code.read()[:3] == pytest.approx([result[f"{u}.command"][-1] for u in LIMITS], abs=1e-9)


def test_a_fallback_with_its_own_test_is_refused_with_the_remedy(tmp_path):
    mpc = {"kind": "nmpc", "backend": "realtime", "inputs": ["c"]}
    study = ftcopt.Study(UNSTABLE | {"controllers": {"by_a": LAWS["by_a"], "mpc": mpc}})
    with pytest.raises(ftcopt.InputError, match="name a set for it under regions"):
        ftcopt.export(study, tmp_path)
