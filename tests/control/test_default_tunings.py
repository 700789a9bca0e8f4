"""Each default is tried on a jacketed reactor or the like, and on a plant of another sort."""

import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.control.noise import QUIET, state_scatter
from ftcopt.simulation import Context

NOISE = {"c": 0.001, "T": 0.05, "J": 0.05}
REACTOR = {
    "sample_time": 0.05,
    "states": {
        "c": {"guess": 0.1, "min": 0, "max": 0.35},
        "T": {"guess": 380, "min": 355, "max": 395},
        "J": {"guess": 368, "min": 320, "max": 395},
    },
    "inputs": {"q": {"nominal": 11.875, "min": 1, "max": 18}},
    "faults": {"scale": {"min": 0, "max": 0.4}},
    "definitions": {"r": "9 * exp(9000 * (1 / 380 - 1 / T)) * c"},
    "equations": {
        "c": "1 - c - r",
        "T": "130 * r - (T - 320) - (1 - scale) * 4.75 * (T - J)",
        "J": "q * (320 - J) + (1 - scale) * 47.5 * (T - J)",
    },
    "diagnosis": {"noise": NOISE},
    "recovery": {"band": {"T": 1}},
}


def linear(equations, noise=None, **more):
    return {
        "sample_time": 0.05,
        "states": {name: {"min": -1, "max": 1} for name in equations},
        "inputs": {"u": {"nominal": 0, "min": -1, "max": 1}},
        "disturbances": {"w": {"min": -0.5, "max": 0.5}},
        "equations": equations,
        "diagnosis": {"noise": noise or {}},
        **more,
    }


def under(tables, kind, **settings):
    return Study(tables, controllers={"main": {"kind": kind, **settings}})


@pytest.mark.long
def test_the_scatter_of_an_estimate_is_that_of_the_running_filter():
    tables = linear({"a": "u - a", "b": "a - b"}, {"y": 0.01}, outputs={"y": "b"})
    study = under(tables, "lqr", active=False)
    scatter = state_scatter(Context(study.parts, "controllers", "main"))
    result = study.simulate({"duration": 400, "noise": {"y": 0.01}})
    assert np.sqrt(np.diag(scatter)) == approx([result["estimator.a"][200:].std(), 0.01], rel=0.1)


@pytest.mark.long
def test_the_robust_law_rests_on_a_healthy_reactor():
    result = under(REACTOR, "robust-lyapunov").simulate({"duration": 20, "noise": NOISE})
    assert np.abs(result["T"] - 380).max() < 0.5
    assert np.ptp(result["q"]) < 1 and not result.summary["warnings"]


@pytest.mark.parametrize(("noise", "slope"), [(0, 1 / 0.05), (0.01, QUIET / 0.01)])
def test_the_robust_law_is_as_steep_as_the_sample_time_and_the_noise_allow(noise, slope):
    study = under(linear({"x": "u + w"}, {"x": noise}), "robust-lyapunov", P=1)
    result = study.simulate({"duration": 5, "signals": {"w": 0.4}})
    assert result["u"][-20:] == approx(-0.4)
    assert result["x"][-1] == approx(0.4 / slope)


@pytest.mark.long
def test_backstepping_does_better_than_no_control_with_a_weak_valve():
    weak = {"at": 1, "actuator": "q", "gain": 0.8}
    result = under(REACTOR, "backstepping").simulate({"duration": 8, "faults": [weak]})
    # With the valve left alone, T reaches 387.9.
    assert result["T"].max() < 383


def test_backstepping_does_not_undo_the_damping_of_a_fast_actuator():
    study = under(linear({"a": "b - a", "b": "40 * (u + w - b)"}), "backstepping")
    assert 0 < study.simulate({"duration": 5, "signals": {"w": 0.1}})["a"][-1] < 0.075


@pytest.mark.parametrize(("kind", "key"), [("backstepping", "chain"), ("flmpc", "outputs")])
def test_a_law_holds_what_must_recover(kind, key):
    tables = linear({"a": "b + w - a", "b": "u - b"})
    for bands, held in ((0.02, "a"), ({"b": 0.1}, "b")):
        design = under(tables | {"recovery": {"band": bands}}, kind).design().data
        assert design["controllers"]["main"][key][0] == held and not design["warnings"]


@pytest.mark.long
def test_flmpc_holds_the_temperature_of_an_ageing_reactor():
    tables = REACTOR | {
        "states": {name: REACTOR["states"][name] for name in "cT"},
        "inputs": {"q": {"nominal": 0.95, "min": 0.1, "max": 1.6}},
        "equations": {
            "c": "1 - c - (1 - scale) * r",
            "T": "130 * (1 - scale) * r - (1 + q) * (T - 320)",
        },
        "diagnosis": {},
    }
    ageing = {"at": 1, "fault": "scale", "value": 0.2}
    result = under(tables, "flmpc").simulate({"duration": 8, "faults": [ageing]})
    assert result["T"][-1] == approx(380, abs=0.01)


@pytest.mark.parametrize("kind", ["pid", "flmpc", "backstepping"])
def test_holding_another_variable_than_the_one_that_is_judged_is_pointed_out(kind):
    # b has a zero in the right half plane, which rules it out. A PID takes the first output.
    tables = linear({"a": "u - a", "b": "3 * a - u - b"}, recovery={"band": {"b": 0.1}})
    [warning] = under(tables, kind).design().data["warnings"]
    assert "it holds a, but recovery is judged by b" in warning["text"]


@pytest.mark.parametrize(("kind", "more"), [("nmpc", {"backend": "realtime"}), ("flmpc", {})])
@pytest.mark.long
def test_stated_noise_calms_a_predictive_controller(kind, more):
    def shaking(stated):
        study = under(linear({"x": "u - x"}, stated), kind, **more)
        return study.simulate({"duration": 15, "noise": {"x": 0.06}}, detailed=False)["u"].std()

    assert shaking({"x": 0.06}) < 0.7 * shaking({})


def test_nmpc_stays_calm_and_raises_no_alarm_near_the_greatest_yield():
    tables = {
        "sample_time": 0.05,
        "states": {"a": {"guess": 0.5, "min": 0, "max": 2}, "b": {"min": 0.15, "max": 0.5}},
        "inputs": {"d": {"nominal": 0.97, "min": 0.2, "max": 2.5}},
        "disturbances": {"w": {"min": -0.1, "max": 0.1}},
        "equations": {"a": "d * (1 + w - a) - a", "b": "a - (1 + d) * b"},
        "outputs": {"y": "b"},
        "diagnosis": {"noise": {"y": 0.001}},
        "recovery": {"band": {"b": 0.01}},
    }
    study = under(tables, "nmpc", backend="realtime")

    def run(w, seed=0):
        scenario = {"duration": 25, "noise": {"y": 0.001}, "seed": seed}
        return study.simulate(scenario | {"signals": {"w": f"{w} * (t > 10)"}})

    for seed in (0, 1):
        result = run(0.1, seed)
        assert result["d"][:200].std() < QUIET and np.ptp(result["b"][:200]) < 0.002
        assert result.recovered and not result.events("alarm")
    # No flow gives the set point now. The most is 0.9 / 4, and the flow must not hunt for more.
    result = run(-0.1)
    assert np.ptp(result["d"][-100:]) < 0.1 and result["b"][-1] == approx(0.225, abs=0.003)


def test_a_disturbance_that_acts_through_a_raised_flow_raises_no_alarm():
    tables = linear({"x": "(1.2 + u) * w - x"}, {"x": 0.001}, observers={"k": {"kind": "kalman"}})

    def alarms(w):
        signals = {"u": "min(t / 5, 1)", "w": f"{w} * min(t / 2, 1)"}
        return Study(tables).simulate({"duration": 10, "signals": signals}).events("alarm")

    assert not alarms(0.4) and alarms(0.8)


@pytest.mark.long
def test_qlpv_estimates_the_declared_fault_beside_the_bias():
    study = Study(REACTOR, observers={"pio": {"kind": "qlpv"}})
    ramp = {"at": 10, "fault": "scale", "value": "0.004 * age"}
    result = study.simulate({"duration": 20, "noise": NOISE, "faults": [ramp]})
    assert 10 < result.events("alarm")[0]["time"] < 15
    assert result["pio.scale"][-1] == approx(0.04, abs=0.006)
    assert result["pio.q.bias"][-1] == approx(0, abs=0.05)


def test_qlpv_slows_down_for_noisy_sensors():
    def scatter(stated):
        tables = linear({"a": "u - a", "b": "a - b + f"}, stated, faults={"f": {"max": 0.5}})
        study = Study(tables, observers={"pio": {"kind": "qlpv"}})
        return study.simulate({"duration": 60, "noise": {"a": 0.03, "b": 0.03}})["pio.f"][
            300:
        ].std()

    assert scatter({"a": 0.03, "b": 0.03}) < 0.5 * scatter({})


@pytest.mark.long
def test_qlpv_keeps_the_bias_and_warns_where_a_declared_fault_has_no_design():
    # Within this box the fault's effect changes sign, so no one gain can follow it.
    tables = linear({"a": "u - a", "b": "a - b + f * (a + 0.1)"}, faults={"f": {"max": 0.5}})
    study = Study(tables, observers={"pio": {"kind": "qlpv", "box": {"a": [-0.5, 0.5]}}})
    result = study.simulate({"duration": 15, "faults": [{"actuator": "u", "bias": 0.2}]})
    assert result["pio.u.bias"][-1] == approx(0.2, abs=1e-3) and "pio.f" not in result.columns
    assert "also estimates f" in result.design.data["warnings"][0]["text"]


@pytest.mark.long
def test_accommodation_holds_what_must_recover():
    tables = linear({"a": "u - a", "b": "a - b + f"}, faults={"f": {"max": 0.5}})
    study = under(tables | {"recovery": {"band": {"b": 0.01}}}, "accommodation")
    result = study.simulate({"duration": 20, "faults": [{"at": 1, "fault": "f", "value": 0.2}]})
    assert [result["a"][-1], result["b"][-1]] == approx([-0.2, 0], abs=1e-3)
