"""LQR, PID and laws written as expressions."""

import control
import numpy as np
import pytest

from ftcopt import DesignError, InputError, Study


def pendulum(angle=1.0, second=1.0, **settings):
    """Upright, with the angle and the time in other units."""
    return {
        "sample_time": 0.05 * second,
        "states": {"a": {"min": -angle, "max": angle}, "v": {"scale": 2}},
        "inputs": {"u": {"min": -20, "max": 20}},
        "equations": {"a": f"{angle / second} * v", "v": f"(9 * sin(a / {angle}) + u) / {second}"},
        "controllers": {"c": {"kind": "lqr", **settings}},
    }


@pytest.mark.parametrize("continuous", [False, True])
def test_lqr_gain_is_python_control_s(continuous):
    study = Study(pendulum(Q=[[3, 1], [1, 2]], R=0.5, continuous=continuous))
    system = control.ss([[0, 1], [9, 0]], [[0], [1]], np.eye(2), 0)
    K, P, _ = control.lqr(system if continuous else system.sample(0.05), [[3, 1], [1, 2]], 0.5)
    design = study.design().data["controllers"]["c"]
    assert np.array(design["K"]) == pytest.approx(-K)
    assert np.array(design["P"]) == pytest.approx(P)


@pytest.mark.parametrize("kind", [{}, {"kind": "pid", "derivative_time": 0.3}])
def test_defaults_do_not_depend_on_units(kind):
    def path(angle, second):
        timed = {key: v * second if key.endswith("time") else v for key, v in kind.items()}
        scenario = {"duration": 9 * second, "start": {"a": 0.3 * angle}}
        return Study(pendulum(angle, second, **timed)).simulate(scenario)["a"] / angle

    assert path(1e5, 1 / 3600) == pytest.approx(path(1, 1), abs=1e-7)
    assert abs(path(1, 1)[-1]) < 0.01


def test_lqr_names_a_pole_that_it_cannot_move():
    with pytest.raises(DesignError, match="controllers.c: the pole at 1 is not stable"):
        Study(pendulum(), {"equations.a": "a"}).design()


@pytest.mark.parametrize(
    ("weight", "message"),
    [([[1, 2], [0, 1]], "symmetric"), ([1, -1], "indefinite"), ([1, 1, 1], "shape 2")],
)
def test_a_bad_weight_is_refused_by_name(weight, message):
    with pytest.raises(InputError, match=f"controllers.c.Q: .*{message}"):
        Study(pendulum(Q=weight)).check()


def test_continuous_pid_is_its_transfer_function(lag):
    tuning = {"gain": 2, "integral_time": 0.5, "derivative_time": 0.3, "filter_time": 0.1}
    study = Study(lag | {"controllers": {"c": {"kind": "pid", "continuous": True, **tuning}}})
    result = study.simulate({"duration": 5, "signals": {"w": 1}})
    s = control.tf("s")
    loop = control.feedback(1 / (s + 1), 2 * (1 + 1 / (0.5 * s) + 0.3 * s / (0.1 * s + 1)))
    assert result["x"] - 1 == pytest.approx(control.step_response(loop, result["t"])[1], abs=1e-7)


def test_anti_windup_leaves_the_limit_at_once(lag):
    def after_the_overload(**more):
        pid = {"kind": "pid", "gain": 2, "integral_time": 1, **more}
        changes = [{"at": 0, "x": 8}, {"at": 20, "x": 1}]
        study = Study(lag | {"controllers": {"c": pid}})
        return study.simulate({"duration": 25, "setpoints": changes})["u"][200:]

    assert after_the_overload()[0] < 0
    assert (after_the_overload(tracking_time=False) == 5).all()


def test_default_pid_removes_the_offset_of_a_leak(tank):
    study = Study(tank | {"controllers": {"c": {"kind": "pid"}}})
    result = study.simulate({"duration": 600, "faults": [{"fault": "leak", "value": 0.1}]})
    assert result["h"][-1] == pytest.approx(result["h"][0], abs=1e-6)
    assert result["pump"][-1] == pytest.approx(70 * 0.4 / 0.3)


def test_default_pid_leaves_an_unstable_mode_that_it_cannot_see_to_another_loop(lag):
    more = {"states.z": {}, "inputs.v": {}, "equations.z": "z + x - 1 + v"}
    laws = {
        "a": {"kind": "pid", "inputs": "u"},
        "b": {"kind": "expression", "command": {"v": "-3 * z"}},
    }
    study = Study(lag | {"controllers": laws}, more)
    result = study.simulate({"duration": 60, "signals": {"w": 1}})
    assert (result["x"][-1], result["z"][-1]) == pytest.approx((1, 0), abs=1e-6)


def test_a_law_may_use_definitions_and_announced_faults(tank):
    law = {"kind": "expression", "command": {"pump": "(outlet + leak) * speed"}}
    fault = {"at": 3, "fault": "leak", "value": 0.1, "announced": True}
    result = Study(tank | {"controllers": {"c": law}}).simulate({"duration": 50, "faults": [fault]})
    assert result["h"] == pytest.approx(result["h"][0])


def test_a_misspelt_name_in_a_law(tank):
    law = {"kind": "expression", "command": "h - h.setpiont"}
    with pytest.raises(InputError, match="c.command.pump: .*did you mean 'h.setpoint'"):
        Study(tank | {"controllers": {"c": law}}).check()
