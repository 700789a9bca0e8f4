import numpy as np
import pytest

from ftcopt import Monitor, Study, replay

UNSTABLE = {
    "sample_time": 0.1,
    "states": {"x": {"guess": 0, "min": -5, "max": 5}},
    "inputs": {"u": {"min": -5, "max": 5}},
    "equations": {"x": "tanh(x) + u"},
    "controllers": {"main": {"kind": "lqr"}},
    "diagnosis": {"noise": {"x": 0.01}},
}


@pytest.mark.parametrize("kind", ["kalman", "residuals", "qlpv"])
def test_an_outage_raises_no_alarm_and_hides_no_later_fault(kind):
    study = Study(UNSTABLE | {"observers": {"watch": {"kind": kind}}})
    fault = {"at": 15, "actuator": "u", "bias": 0.5}
    run = study.simulate({"duration": 20, "noise": {"x": 0.01}, "faults": [fault]})
    log = {name: run[name].copy() for name in ("t", "x.measured", "u.command")}
    log["t"][50:] += 8
    result = replay(study, log)["replay"]
    assert [event["time"] for event in result.events("restart")] == [pytest.approx(13)]
    assert 23 < result.events("alarm")[0]["time"] < 24
    assert len(result["t"]) == len(log["t"]) + 1 and np.isnan(result["x.measured"]).sum() == 1
    assert result["x.model"][51] == pytest.approx(log["x.measured"][50])


@pytest.mark.parametrize(("step", "told"), [(0.1, []), (1, ["other-step"])])
def test_a_monitor_tells_of_a_step_that_it_was_not_designed_for(step, told):
    monitor = Monitor(Study(UNSTABLE))
    for k in range(12):
        monitor.step(k * step, {"x": 0, "u": 0})
    assert [event["kind"] for event in monitor.events] == told
