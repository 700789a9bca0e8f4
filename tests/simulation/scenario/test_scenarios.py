"""Faults, noise, set points and switching, on x' = -k x + u + f + w."""

import casadi as ca
import numpy as np
import pytest

from ftcopt import InputError, Study
from ftcopt.simulation import Controller, Observer, Supervisor, switch


def constant(value, **more):
    return {"kind": "expression", "command": value, **more}


@pytest.mark.parametrize(
    ("fault", "final"),
    [
        ({"fault": "f", "value": "min(age, 0.5)"}, 1.5),
        ({"actuator": "u", "gain": 0.7}, 0.7),
        ({"actuator": "u", "bias": 2}, 3),
        ({"actuator": "u", "bias": 20}, 5),
        ({"actuator": "u", "stuck": -2}, -2),
        ({"actuator": "u", "stuck": 0}, 0),
        ({"parameter": "k", "scale": 2}, 0.5),
        ({"parameter": "k", "value": 4}, 0.25),
        ({"actuator": "u", "gain": 0, "until": 2}, 1),
    ],
)
def test_where_each_fault_leads(lag, fault, final):
    result = Study(lag).simulate({"duration": 30, "faults": [{"at": 1.05, **fault}]})
    assert result["x"][10] == 1
    assert result["x"][-1] == pytest.approx(final, abs=1e-8)
    assert result.recovered == (final == 1)
    assert result.events("fault")[0]["time"] == 1.05


@pytest.mark.parametrize(("stuck", "value"), [(True, 2.5), (1, 1), (1.0, 1)])
def test_an_actuator_sticks_where_it_was_or_at_a_value(lag, stuck, value):
    fault = {"at": 2.5, "actuator": "u", "stuck": stuck}
    result = Study(lag).simulate({"duration": 4, "signals": {"u": "t"}, "faults": [fault]})
    assert (result["u"][-1], result["u.command"][-1]) == pytest.approx((value, 4))


@pytest.mark.parametrize(
    ("effect", "final"), [({"bias": 1}, 0.5), ({"gain": 3}, 0.5), ({"stuck": 4}, -2)]
)
def test_a_controller_believes_a_faulty_sensor(lag, effect, final):
    study = Study(lag | {"controllers": {"c": constant("2 - x")}})
    result = study.simulate({"duration": 30, "faults": [{"sensor": "x", **effect}]})
    assert result["x"][-1] == pytest.approx(final)


def test_an_announced_sensor_bias_is_taken_off(lag):
    study = Study(lag | {"controllers": {"c": constant("2 - x")}})
    fault = {"at": 1, "sensor": "x", "bias": 1, "announced": True}
    assert study.simulate({"duration": 9, "faults": [fault]})["x"] == pytest.approx(1)


@pytest.mark.parametrize(("announced", "after"), [(True, 3), (False, 1)])
def test_another_controller_takes_over_only_from_a_known_failure(lag, announced, after):
    study = Study(lag | {"controllers": {"a": constant(2), "b": constant(3)}})
    fault = {"at": 1, "until": 2, "controller": "a", "announced": announced}
    result = study.simulate({"duration": 3, "faults": [fault]})
    assert result["u"][[9, 10, 19, 20]].tolist() == [2, after, after, 2]


@pytest.mark.parametrize(
    ("scenario", "warning"),
    [
        ({"signals": {"u": 3}}, "signals.u had no effect"),
        ({"faults": [{"actuator": "u", "gain": 70}]}, "beyond its limits"),
        ({"signals": {"u": 3}, "faults": [{"at": 0.5, "controller": "c"}]}, ""),
    ],
)
def test_a_scenario_that_is_probably_a_slip_gets_a_warning(lag, scenario, warning):
    result = Study(lag | {"controllers": {"c": constant(2)}}).simulate({"duration": 1, **scenario})
    said = " ".join(text for text in result.summary["warnings"] if "heading" not in text)
    assert warning in said and bool(warning) == bool(said)


def test_actuator_limits_follow_the_state(lag):
    study = Study(lag, {"inputs.u.max": "4 - x", "controllers.c": constant(100)})
    assert study.simulate({"duration": 30})["x"][-1] == pytest.approx(2)


def test_a_slower_controller_holds_its_command(lag):
    study = Study(lag | {"controllers": {"c": constant("t", sample_time=0.3)}})
    assert study.simulate({"duration": 0.7})["u"] == pytest.approx([0] * 3 + [0.3] * 3 + [0.6] * 2)


def test_a_sensor_of_an_input_sees_the_one_before(lag):
    study = Study(lag | {"outputs": {"y": "u"}, "controllers": {"c": constant("y + 1")}})
    assert study.simulate({"duration": 0.2})["u"].tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("noise", "mean", "spread"),
    [
        (0.1, 0, 0.1),
        ({"uniform": 0.3}, 0, 0.3 / 3**0.5),
        ({"relative": 0.05}, 0, 0.1),
        ({"relative": [0, 0.3], "deviation": True}, 0.15, 0.3 / 12**0.5),
    ],
)
def test_noise_has_the_size_asked_for(lag, noise, mean, spread):
    scenario = {"duration": 2000, "start": {"x": 2}, "signals": {"u": 2}, "noise": {"x": noise}}
    error = Study(lag).simulate(scenario)["x.measured"] - 2
    assert (error.mean(), error.std()) == pytest.approx((mean, spread), abs=0.004)


def test_process_noise_moves_the_state(lag):
    result = Study(lag).simulate({"duration": 5000, "noise": {"x": {"process": 1}}})
    a = np.exp(-0.1)
    assert result["x"].std() == pytest.approx((1 - a) / np.sqrt(1 - a**2), rel=0.04)


def test_noise_depends_on_the_seed_and_on_nothing_else(lag):
    def drawn(seed, **more):
        result = Study(lag).simulate({"duration": 5, "seed": seed, "noise": {**more, "x": 0.1}})
        return result["x.measured"] - result["x"]

    assert drawn(1, w=0.2) == pytest.approx(drawn(1))
    assert np.abs(drawn(2) - drawn(1)).max() > 0.1


def test_set_points_step_and_ramp(lag):
    study = Study(lag | {"controllers": {"c": {"kind": "lqr"}}})
    changes = [{"at": 1, "x": 2}, {"at": 10, "until": 12, "x": 4}]
    result = study.simulate({"duration": 20, "setpoints": changes})
    assert result["x.setpoint"][[9, 10, 110, 120]] == pytest.approx([1, 2, 3, 4])
    assert result["x"][[99, 200]] == pytest.approx([2, 4])
    assert result.recovered


def test_a_set_point_beyond_the_actuator_is_announced(lag):
    study = Study(lag | {"controllers": {"c": {"kind": "lqr"}}})
    result = study.simulate({"duration": 20, "setpoints": [{"at": 1, "x": 8}]})
    assert "needs u = 8" in result.events("unreachable")[0]["reason"]
    assert (result.verdict, result.recovered) == ("safe", False)


@pytest.mark.parametrize(("deadline", "recovered"), [(2.2, False), (2.5, True)])
def test_recovery_has_a_band_and_a_deadline(lag, deadline, recovered):
    study = Study(lag | {"recovery": {"band": {"x": 0.1}, "deadline": deadline}})
    result = study.simulate({"duration": 9, "start": {"x": 2}})
    assert result.summary["settling_time"] == pytest.approx(2.4)  # the sample after log(10)
    assert result.recovered == recovered


def test_the_simulated_plant_may_differ_and_keeps_the_study_s_limits(lag):
    other = {
        "states": {"x": {}, "valve": {}},
        "inputs": {"u": {"nominal": 1}},
        "equations": {"x": "valve - x", "valve": "3 * u - valve"},
    }
    study = Study(lag | {"constraints": {"square": {"value": "k * x^2", "max": 4}}})
    assert study.simulate({"duration": 30, "parameters": {"k": 2}})["x"][-1] == pytest.approx(0.5)
    result = study.simulate({"duration": 30, "plant": other})
    assert (result["x"][0], result["valve"][0]) == pytest.approx((1, 3))
    assert result.violations[0]["variable"] == "square"
    assert result.violations[0]["time"] == pytest.approx(np.log(2), rel=1e-6)


class Smooth(Observer):
    def estimated_states(self, plant):
        return ["x"]

    def connect(self, context, loop):
        z = loop.state(loop.read("x.measured"))
        loop.rate(z, loop.read("x.measured") - z)
        loop.write(f"{context.name}.x", z)


class Stepped(Controller):
    value: float

    def connect(self, context, loop):
        command = loop.setting(0, f"{context.name}.u")
        loop.wake_when(
            loop.read(f"{context.name}.active"), lambda run: run.set(command, self.value)
        )


class Trip(Supervisor):
    def connect(self, context, loop):
        tripped = (loop.read("smooth.x") > 1.5) * (1 - loop.read("backup.active"))
        loop.wake_when(tripped, lambda run: switch(run, "backup", "too high"))


def test_a_user_s_own_classes_work_together(lag):
    parts = {
        "observers": {"smooth": Smooth()},
        "controllers": {"main": constant(2), "backup": Stepped(value=-1, active=False)},
        "supervisor": Trip(),
    }
    result = Study(lag | parts).simulate({"duration": 3})
    # The estimate is 2 - (1 + t) exp(-t), which passes 1.5 at t = 1.678.
    assert [(e["time"], e["to"]) for e in result.events("switch")] == [(1.7, "backup")]
    assert result["u"][[16, 17]].tolist() == [2, -1]
    assert (Study(lag | parts).simulate({"duration": 3, "supervised": False})["u"] == 2).all()


def test_a_run_may_end_at_its_first_violation(lag):
    result = Study(lag).simulate({"duration": 9, "signals": {"w": 18}, "stop_at_limit": True})
    assert (result.verdict, result["t"][-1]) == ("violated", 0.6)  # the last sample before log(2)


def test_a_law_may_call_a_function_that_is_not_written_out(lag):
    class Calling(Controller):
        def law(self, context, view):
            z = ca.MX.sym("z", 2)
            outside = ca.Function("outside", [z], [z[0] - 3 * z[1]], {"never_inline": True})
            return outside(ca.vertcat(8, view.x))

    result = Study(lag | {"controllers": {"c": Calling()}}).simulate({"duration": 9})
    assert result["x"][-1] == pytest.approx(2)


def test_signals_in_a_circle_are_refused(lag):
    class Echo(Observer):
        def connect(self, context, loop):
            loop.write("echo.u", loop.read("u.command"))

    study = Study(lag | {"observers": {"echo": Echo()}, "controllers": {"c": constant("echo.u")}})
    with pytest.raises(InputError, match="depend on each other"):
        study.simulate({"duration": 1})


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"faults": [{"fault": "ff", "value": 1}]}, r"faults\[0\].fault: .*did you mean 'f'"),
        ({"faults": [{"actuator": "u"}]}, "exactly one of gain, bias, stuck"),
        ({"faults": [{"fault": "f", "value": "agee"}]}, "did you mean 'age'"),
        ({"faults": [{"at": 2, "until": 1, "controller": "c"}]}, "must come after"),
        ({"duration": 1, "faults": [{"at": 2, "fault": "f", "value": 1}]}, "untested"),
        ({"signals": {"f": 1}}, "is a fault"),
        ({"noise": {"k": 1}}, "unknown signal"),
        ({"start": {"X": 1}}, "did you mean 'x'"),
        ({"setpoints": [{"y": 1}]}, "unknown state or output"),
        ({"expect": "save"}, "did you mean 'safe'"),
        ({"expect": ["safe", "violated"]}, "all must hold"),
        ({"duration": 1e12}, "more than 20,000,000 samples"),
    ],
)
def test_refusal(lag, scenario, message):
    with pytest.raises(InputError, match=message):
        Study(lag).simulate(scenario)
