import numpy as np
import pytest

import ftcopt
from ftcopt import DesignError, InputError


def controlled(plant, observers=None, **settings):
    law = {"controllers": {"ftc": {"kind": "accommodation"} | settings}}
    return ftcopt.Study(plant | law | {"observers": observers or {}})


def design_of(study):
    return study.design().data["controllers"]["ftc"]


def test_a_pumps_loss_on_the_quadruple_tank_is_estimated_and_cancelled():
    study = controlled({"plant": "four-tanks"})
    faults = [{"at": 300, "actuator": "v1", "gain": 0.7}]
    result = study.simulate({"duration": 2000, "faults": faults})
    steady = [12.262968, 12.783158, 1.633941, 1.409045]
    assert [result[f"h{i}"][-1] for i in range(1, 5)] == pytest.approx(steady, abs=1e-5)
    assert -result["qlpv.v1.bias"][-1] / result["v1.command"][-1] == pytest.approx(0.3, abs=1e-5)
    # With two sensors, a bias of either can pass for the pump's fault for a while.
    [found] = result.events("isolated")
    assert found["candidates"] == ["v1", "leak", "y1", "y2"]
    assert found["time"] < 330

    noisy = {"duration": 2000, "noise": {"y1": 0.02, "y2": 0.02}, "start": {"h3": 5, "h4": 1}}
    moved = study.simulate(noisy | {"setpoints": [{"at": 1000, "h1": 13, "h2": 12}]})
    assert not moved.events("alarm") and moved.recovered


@pytest.mark.parametrize(
    ("observer", "fault"),
    [
        ({"kind": "qlpv", "effectiveness": "pump"}, {"actuator": "pump", "gain": 0.7}),
        ({"kind": "qlpv", "faults": "leak"}, {"fault": "leak", "value": 0.05}),
        ({"kind": "qlpv", "sensors": "level"}, {"sensor": "level", "bias": 2}),
        ({"kind": "kalman", "estimate": "pump.bias"}, {"actuator": "pump", "bias": 20}),
        ({"kind": "kalman", "estimate": "outlet"}, {"parameter": "outlet", "scale": 1.2}),
    ],
)
def test_any_observers_estimate_of_any_fault_is_cancelled(tank, observer, fault):
    study = controlled(tank, {"watch": observer}, observer="watch")
    result = study.simulate({"duration": 4000, "faults": [{"at": 100} | fault]})
    assert result["h"][-1] == pytest.approx((70 / 0.3) ** 2 / 1962, abs=1e-3)


def test_a_fault_that_no_input_cancels_directly_leaves_the_output_on_its_reference():
    plant = {
        "states": {"a": {"guess": 1}, "b": {"guess": 1}},
        "inputs": {"u": {"nominal": 1}},
        "faults": {"loss": {"max": 0.3}},
        "equations": {"a": "u - a", "b": "a^2 - b - loss"},
        "outputs": {"b": "b"},
    }
    study = controlled(plant, {"pio": {"kind": "qlpv", "faults": "loss"}})
    result = study.simulate({"duration": 30, "faults": [{"at": 1, "fault": "loss", "value": 0.21}]})
    assert (result["a"][-1], result["b"][-1]) == pytest.approx((1.1, 1), abs=1e-4)


@pytest.mark.parametrize("second", [True, False])
def test_a_fault_in_another_input_is_made_up_for_once(second):
    law = {"kind": "accommodation"}
    tables = {
        "states": {"a": {"guess": 1}, "b": {"guess": 1}},
        "inputs": {"u": {"nominal": 1}, "v": {"nominal": 1}},
        "equations": {"a": "u + 0.5 * v - 1.5 * a", "b": "v - b"},
        "controllers": {
            "first": law | {"inputs": "u", "hold": "a"},
            "second": law | {"inputs": "v", "hold": "b", "active": second},
        },
    }
    fault = {"at": 1, "actuator": "v", "bias": 0.2}
    result = ftcopt.Study(tables).simulate({"duration": 15, "faults": [fault]})
    assert (result["a"][-1], result["b"][-1]) == pytest.approx((1, 1 if second else 1.2), abs=1e-4)


def test_a_fault_beyond_the_limit_is_reported_and_winds_nothing_up(lag):
    fault = {"at": 5, "until": 40, "actuator": "u", "gain": 0.1}
    result = controlled(lag).simulate({"duration": 55, "faults": [fault]})
    assert [event["actuator"] for event in result.events("unreachable")] == ["u"]
    # The command stays at its limit of 5, of which 0.5 arrives.
    assert result["qlpv.u.bias"][399] == pytest.approx(-4.5, rel=1e-4)
    assert result["x"][-1] == pytest.approx(1, abs=1e-4)


def test_units_do_not_matter():
    def tanks(length, time):
        flow = f"sqrt(a / {length})"
        return {
            "sample_time": 0.02 * time,
            "states": {"a": {"guess": length, "min": 0}, "b": {"guess": length, "min": 0}},
            "inputs": {"u": {"nominal": 1 / length, "min": 0, "max": 3 / length}},
            "equations": {
                "a": f"(u * {length} - {flow}) * {length / time}",
                "b": f"({flow} - (b / {length})^2) * {length / time}",
            },
            "outputs": {"y": "b"},
        }

    runs = []
    for length, time in ((1, 1), (1e5, 3600), (3, 7)):
        fault = {"at": 4 * time, "actuator": "u", "bias": 0.2 / length}
        result = controlled(tanks(length, time)).simulate(
            {"duration": 12 * time, "faults": [fault]}
        )
        runs.append([*result["a"] / length, result.events("alarm")[0]["time"] / time])
    assert np.ptp(runs, axis=0).max() < 1e-4


UNSTABLE = {
    "sample_time": 0.01,
    "states": {"x": {"guess": 1, "scale": 0.5}},
    "inputs": {"u": {"nominal": 0, "scale": 1}},
    # As (x^2 - 2) x + 1 + u, both vertices of a narrow box are stable, but the slope at 1 is 1.
    "equations": {"x": "x^3 - 2 * x + 1 + u"},
}


def test_an_unstable_plant_is_held_under_a_fault():
    fault = {"at": 2, "actuator": "u", "bias": 0.2}
    scenario = {"duration": 20, "faults": [fault], "setpoints": [{"at": 10, "x": 1.1}]}
    assert controlled(UNSTABLE).simulate(scenario)["x"][-1] == pytest.approx(1.1, abs=1e-6)


def test_a_gain_that_suits_the_form_but_not_the_plant_is_refused():
    with pytest.raises(DesignError, match="vertices: .* the plant itself is unstable"):
        controlled(UNSTABLE, vertices="form", K=[[0.1]]).design()


def test_a_stiff_plant_gets_a_gain_that_survives_an_error_in_the_actuator():
    plant = {
        "states": {"a": {"guess": 1}, "b": {"guess": 1}},
        "inputs": {"u": {"nominal": 1, "min": 0, "max": 3}},
        "equations": {"a": "2e4 * (u - a)", "b": "a - b^2"},
    }
    study = controlled(plant, observer=[])
    design, linear = design_of(study), study.plant.linearise()
    assert design["box"]["b"] == pytest.approx([0.5, 1.5])
    for factor in (0.5, 2):
        assert np.linalg.eigvals(linear.A - factor * linear.B @ design["K"]).real.max() < -2


def test_the_least_gamma_of_a_lag_is_set_by_the_pole_radius(lag):
    design = design_of(controlled(lag, observer=[], minimise="gamma", pole_radius=8))
    assert (design["K"][0][0], design["gamma"]) == pytest.approx((7, 1 / 8), rel=1e-4)


def test_as_a_backup_it_starts_its_reference_from_where_the_plant_is(lag):
    study = controlled(lag, active=False)
    result = study.simulate({"duration": 10, "signals": {"u": 3}})
    assert result["ftc.x.reference"][-1] == pytest.approx(3, abs=1e-3)


def test_a_set_can_be_designed_on_its_law(lag):
    lag["sets"] = {"safe": {"kind": "admissible"}}
    found = controlled(lag).design().sets["safe"]
    assert found.status == "ok"
    assert any("no fault cancelled" in text for text in found.assumptions)


@pytest.mark.parametrize(
    ("equations", "settings", "message"),
    [
        ({"x": "u - x", "z": "0.2 * z"}, {}, "mode at 0.2, in z, is not controllable by u"),
        ({"x": "u - x", "z": "-0.2 * z"}, {"decay_rate": 1}, "ask for under 0.2"),
        ({"x": "u - x"}, {"K": [[-3]]}, "K: leaves a pole with real part 2 "),
        ({"x": "u - x"}, {"K": [[50]]}, "unstable when held for 0.1"),
    ],
)
def test_an_impossible_design_names_its_cause(lag, equations, settings, message):
    lag |= {"equations": equations, "states": dict.fromkeys(equations, {"scale": 1})}
    with pytest.raises(DesignError, match=message):
        controlled(lag, observer=[], **settings).design()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"K": [[1, 2]]}, "K: must have shape 1 x 1"),
        ({"hold": "y"}, "hold: unknown state or output"),
        ({"box": {"x": [2, 3]}}, "controllers.ftc.box.x: must hold the operating point"),
        ({"minimise": "gamma", "R": 1}, "R: applies only"),
        ({"observer": "pio"}, "unknown observer 'pio'"),
        ({"reference": "inputs"}, "reference: needs a stable plant"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        controlled(UNSTABLE, **settings).check()
