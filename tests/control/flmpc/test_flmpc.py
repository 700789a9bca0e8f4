from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import ftcopt
from ftcopt.control import Situation
from ftcopt.control.flmpc.step import shared_step
from ftcopt.simulation import Context
from tests.control.flmpc.signals import healthy

# x' = u - x, whose linearising law is u = x + (v - β0 x) / β1.
LAG = {
    "sample_time": 0.1,
    "parameters": {"k": 1},
    "states": {"x": {"min": -10, "max": 10, "scale": 1}},
    "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
    "disturbances": {"w": {"min": -1, "max": 1}},
    "equations": {"x": "u + w - k * x"},
}
# x' = x + u cannot be brought back from beyond |x| = 1.
UNSTABLE = {
    "sample_time": 0.05,
    "states": {"x": {"min": -3, "max": 3, "scale": 1}},
    "inputs": {name: {"nominal": 0, "min": -1, "max": 1} for name in ("u", "spare")},
    "equations": {"x": "x + u + spare"},
}


def levitated(metre=1.0, second=1.0):
    """A ball under a magnet, with relative degree 3, in any units of length and time."""
    return {
        "sample_time": 0.002 * second,
        "parameters": {"m": 0.05, "M": metre, "S": second},
        "states": {
            "gap": {"guess": 0.012 * metre, "min": 0.002 * metre, "max": 0.025 * metre},
            "speed": {"guess": 0},
            "i": {"guess": 0.77},
        },
        "inputs": {"volts": {"nominal": 7.7, "min": 0, "max": 16}},
        "equations": {
            "gap": "speed",
            "speed": "(9.81 - 1.2e-4 / m * (i * M / gap)^2) * M / S^2",
            "i": "(volts - 10 * i) / 0.4 / S",
        },
    }


def study(tables, **settings):
    return ftcopt.Study({"format": 1, "controllers": {"c": {"kind": "flmpc", **settings}}} | tables)


def step_of(study):
    context = Context(study.parts, "controllers", "c")
    return shared_step(context.controllers["c"], context)


def test_relative_degree_three_by_default_and_in_any_units():
    runs = []
    for metre, second in ((1, 1), (1e3, 1 / 3600)):
        scenario = {"duration": 0.4 * second, "start": {"gap": 0.015 * metre}}
        runs.append(study(levitated(metre, second)).simulate(scenario))
    assert runs[0].design.data["controllers"]["c"]["relative_degrees"] == [3]
    assert runs[0].summary["recovered"]
    assert runs[0]["volts"].max() == pytest.approx(16)
    assert runs[1]["volts"] == pytest.approx(runs[0]["volts"], abs=1e-4)


def test_a_continuous_law_makes_the_output_linear():
    # So heavy a weight on moves keeps v at zero, and then (τ s + 1)³ y = 0.
    settings = {"continuous": True, "time_constant": 0.03, "move_weight": 1e18}
    tuned = study(levitated(), offset_free=False, **settings)
    gap, i = tuned.plant.operating_point.x[[0, 2]]
    result = tuned.simulate({"duration": 0.2, "start": {"gap": 0.9 * gap, "i": 0.9 * i}})
    t = result["t"] / 0.03
    assert result["gap"] / gap == pytest.approx(1 - 0.1 * (1 + t + t**2 / 2) * np.exp(-t), abs=1e-6)


@pytest.mark.parametrize("solver", ["daqp", "feasible-directions"])
def test_limits_follow_the_predicted_states(solver):
    # The gain of u is exp(-x) and its upper limit 0.2 + x / 10, so the bounds on v are known.
    tables = {
        "sample_time": 0.2,
        "states": {"x": {"scale": 1}},
        "inputs": {"u": {"nominal": 0, "min": -0.2, "max": "0.2 + x / 10"}},
        "equations": {"x": "u * exp(-x) - x"},
    }
    weights = {"output_weight": 1, "move_weight": 0.01, "prediction_horizon": 6}
    step = step_of(study(tables, coefficients=[1, 3], solver=solver, **weights))
    a = expm([[-0.2 / 3]])[0, 0]
    memory, before = step.blank, np.zeros(3)
    for count, x in enumerate([-1.5, -0.9]):
        path = [x, a * x + (1 - a) * before[1]]
        path = np.array([*path, a * path[1] + (1 - a) * before[2]])
        low, high = (-2 * path + 3 * np.exp(-path) * u for u in (-0.2, 0.2 + path / 10))
        y, rows = np.array([x, 0, 0, 0]), []
        for j in range(6):
            rows.append(y := a * y + (1 - a) * np.eye(4)[1 + min(j, 2)])
        moves = 0.1 * (np.eye(4) - np.eye(4, k=-1))[1:] * [before[0], 1, 1, 1]
        both = np.vstack([rows, moves])
        best = lsq_linear(both[:, 1:], -both[:, 0], (low, high), method="bvls")
        memory = step(healthy(step, [x], count), memory)[0].copy()
        before = memory[step.memory.at["v"]]
        assert before == pytest.approx(best.x, abs=1e-6)
        assert memory[step.memory.at["cost"]] == pytest.approx(2 * best.cost, rel=1e-6)
        assert best.active_mask[1:].any()
        assert memory[step.memory.at["binding"]] > 0


def test_where_no_state_has_the_predicted_chains_the_last_limits_stay():
    # y' = tanh(z) stays below 1, but the linear model from y = -30 asks for more.
    tables = {
        "sample_time": 0.1,
        "states": {"y": {"scale": 1}, "z": {"scale": 1}},
        "inputs": {"u": {"nominal": 0, "min": -1, "max": 1}},
        "equations": {"y": "tanh(z) - 0.01 * y", "z": "u - z"},
    }
    steps = [step_of(study(tables, time_constant=1, predict_limits=flag)) for flag in (True, False)]
    found = [step(healthy(step, [-30, 0]), step.blank)[0] for step in steps]
    at = steps[0].memory.at
    assert found[0][at["unmapped"]] == 2
    assert found[0][at["v"]] == pytest.approx(found[1][at["v"]])


def test_two_inputs_with_zero_dynamics_in_and_out_of_the_fused_loop():
    scenario = {"duration": 300, "start": {"h1": 1, "h2": 18}}
    tanks = study({"plant": "four-tanks"}, time_constant=15)
    timed, fused = tanks.simulate(scenario), tanks.simulate(scenario, detailed=False)
    other = tanks.with_overrides({"controllers.c.solver": "feasible-directions"}).simulate(scenario)
    # Johansson (2000) gives these zeros for the minimum-phase setting.
    zeros = np.array(timed.design.data["controllers"]["c"]["zeros"])[:, 0]
    assert zeros == pytest.approx([-0.018, -0.060], abs=0.002)
    assert timed.summary["recovered"]
    assert timed["c.solve.binding"].any()
    assert "step_seconds" not in fused.summary["results"]["c"]
    for name in ("v1", "v2"):
        assert fused[name] == pytest.approx(timed[name], abs=1e-9)
        assert other[name] == pytest.approx(timed[name], abs=1e-6)
    stuck = [{"at": 0, "actuator": "v2", "stuck": 3, "announced": True}]
    result = tanks.simulate({"start": {"h1": 8}, "faults": stuck})
    assert result.summary["recovered"]
    assert result.summary["results"]["c"]["failures"] == 0


def test_the_default_output_avoids_unstable_zero_dynamics():
    # From u to y the zero is at +1.
    tables = {
        "states": {"y": {"scale": 1}, "z": {"scale": 1}},
        "inputs": {"u": {"nominal": 0, "min": -1, "max": 1}},
        "equations": {"y": "-y + 2 * z - u", "z": "u - z"},
    }
    assert study(tables).design().data["controllers"]["c"]["outputs"] == ["z"]
    with pytest.raises(ftcopt.DesignError, match=r"zero dynamics .* not stable \(a pole at 1\)"):
        study(tables, output="y").design()


@pytest.mark.parametrize(
    "fault",
    [{"actuator": "u", "gain": 0.5}, {"actuator": "u", "bias": 1}, {"parameter": "k", "scale": 2}],
)
def test_an_announced_fault_is_cancelled_at_once(fault):
    scenario = {"duration": 3, "faults": [fault | {"at": 1, "announced": True}]}
    assert study(LAG, offset_free=False).simulate(scenario)["x"] == pytest.approx(1, abs=1e-7)


def test_an_unknown_load_leaves_no_offset():
    scenario = {"duration": 15, "signals": {"w": 0.5}}
    assert study(LAG).simulate(scenario)["x"][-1] == pytest.approx(1, abs=1e-5)
    assert study(LAG, offset_free=False).simulate(scenario)["x"][-1] > 1.05


def test_unmeasured_states_get_an_observer():
    result = study(levitated() | {"outputs": {"seen": "gap"}}).simulate(
        {"duration": 0.6, "start": {"gap": 0.0123}}
    )
    assert result.summary["recovered"]
    assert result["estimator.i"][-1] == pytest.approx(0.77, abs=1e-3)


def test_a_new_limit_holds_from_the_next_step_and_it_says_where_it_rests():
    limited = study(LAG, limits=[{"at": 1, "name": "u", "max": 0.5}])
    result = limited.simulate({"duration": 25, "setpoints": [{"at": 20, "x": 0}]})
    assert result["u"][:10] == pytest.approx(1)
    assert result["u"][10:].max() == pytest.approx(0.5)
    [event] = result.events("unreachable")
    assert event["target"]["x"] == pytest.approx(0.5, abs=0.01)
    assert result.events("reachable")[0]["time"] > 20


@pytest.mark.parametrize("solver", ["daqp", "feasible-directions"])
def test_a_failed_solve_gives_way_to_the_plan_and_then_to_lqr(solver):
    # While k is announced to be zero, the input has no effect and the law is singular.
    tables = LAG | {"equations": {"x": "k * (u - x)"}}
    fault = {"at": 0.2, "until": 0.8, "parameter": "k", "value": 0, "announced": True}
    tuned = study(tables, solver=solver, offset_free=False)
    result = tuned.simulate({"duration": 6, "start": {"x": 0}, "faults": [fault]})
    told = [(round(e["time"], 6), e["fallback"]) for e in result.events("solver-failure")]
    assert told == [(0.2, "plan"), (0.4, "backup")]
    assert result.events("solver-recovered")[0]["time"] == pytest.approx(0.8)
    assert result.summary["results"]["c"]["failures"] == 6
    step = step_of(tuned)
    memory = step.blank
    for count in range(2):
        memory = step(healthy(step, [result["x"][count]], count), memory)[0].copy()
    assert result["u"][1:4] == pytest.approx(memory[step.memory.at["plan"]])
    gain = result.design.data["controllers"]["c"]["backup_gain"][0][0]
    assert result["u"][4:8] == pytest.approx(1 + gain * (result["x"][4:8] - 1))
    assert result.summary["recovered"]


def test_running_out_of_iterations_is_a_failure():
    tuned = study(LAG, solver="feasible-directions", iterations=1, time_constant=0.1)
    result = tuned.simulate({"duration": 4, "start": {"x": -9}})
    assert result.events("solver-failure")[0]["status"] == "limit"
    assert result.summary["recovered"]


def test_recovery_ends_where_no_input_could_bring_the_state_back():
    tuned = study(UNSTABLE, inputs="u")
    context = Context(tuned.parts, "controllers", "c")
    test = context.controllers["c"].recovery_test(context)
    sound = Situation.healthy(tuned.plant, [0.99])
    assert test(sound).recovers
    refused = test(replace(sound, x=np.array([1.01])))
    assert not refused.recovers
    assert "limit of x" in refused.reason
    weak = replace(sound, gain=np.array([0.5, 1]))
    loaded = replace(sound, u=np.array([0, 0.5]))
    for situation in (weak, loaded):
        assert test(replace(situation, x=np.array([0.49]))).recovers
        assert not test(replace(situation, x=np.array([0.51]))).recovers
    assert not test(replace(sound, x=np.array([np.nan]))).recovers


def test_it_takes_over_between_two_samples():
    both = {name: {"kind": "flmpc", "inputs": u} for name, u in (("a", "u"), ("c", "spare"))}
    switched = study(UNSTABLE | {"controllers": both, "supervisor": {"kind": "switching"}})
    scenario = {"duration": 8, "start": {"x": 0.9}, "faults": [{"at": 0.02, "controller": "a"}]}
    result = switched.simulate(scenario, detailed=False)
    # Each is at its limit while it acts, so x' = x - 1 throughout the first sample.
    assert result["x"][1] == pytest.approx(1 - 0.1 * np.exp(0.05), abs=1e-7)
    assert result.summary["recovered"]


def test_updates_renew_the_input_within_its_sample():
    result = study(LAG, sample_time=0.4, updates=2).simulate({"duration": 0.8, "start": {"x": 0}})
    assert (np.diff(result["u"][:8]) != 0).tolist() == [0, 1, 0, 1, 0, 1, 0]
    assert result["c.solve.made"].tolist() == [1, 0, 0, 0, 1, 0, 0, 0, 1]


def test_a_set_can_be_designed_on_its_law():
    tables = UNSTABLE | {"sets": {"s": {"kind": "admissible"}}}
    found = study(tables, inputs="u").design().sets["s"]
    assert found.status == "ok"
    assert any("free moves" in text for text in found.assumptions)


def test_it_serves_as_a_just_in_time_backup():
    tables = UNSTABLE | {"supervisor": {"kind": "just-in-time"}}
    result = study(tables, inputs="u", active=False).simulate({"start": {"x": 0.1}})
    [event, *_] = result.events("switch")
    assert result.verdict == "safe"
    assert not result["c.solve.v1"][result["t"] <= event["time"]].any()
    assert result["c.solve.v1"].any()


def test_limits_are_not_predicted_through_a_fast_lag():
    tables = {
        "sample_time": 0.02,
        "states": {"x": {"guess": 1}, "y": {"guess": 1}},
        "inputs": {"u": {"nominal": 1, "min": 0, "max": 3}},
        "equations": {"x": "u - y^2", "y": "1e4 * (x - y)"},
    }
    scenario = {"duration": 6, "start": {"x": 0.5, "y": 0.5}}
    for flag, recovered in ((None, True), (True, False)):
        result = study(tables, output="y", predict_limits=flag).simulate(scenario, detailed=False)
        assert result.summary["recovered"] == recovered


def test_a_lag_much_shorter_than_the_sample_is_refused():
    tables = LAG | {"states": {"x": {}, "y": {}}, "equations": {"x": "u - y", "y": "1e4 * (x - y)"}}
    assert study(tables).design().data["controllers"]["c"]["outputs"] == ["x"]
    with pytest.raises(ftcopt.DesignError, match="cannot cancel the fast dynamics on the way to y"):
        study(tables, output="y").design()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coefficients": [1, 2, 3]}, "coefficients: x has relative degree 1, so give 2"),
        ({"coefficients": []}, "coefficients: x has relative degree 1"),
        ({"coefficients": [1, -2]}, "coefficients: the linear model of x is not stable"),
        ({"coefficients": [[1, 2], [1, 2]]}, "coefficients: needs a row for each"),
        ({"coefficients": [1, 2], "time_constant": 1}, "time_constant: give either"),
        ({"output": ["x", "2 * x"]}, "output: .* one output for each input"),
        ({"output": "nothing"}, "output: .*nothing"),
        ({"move_weight": -1}, "move_weight: must be positive definite"),
        ({"prediction_horizon": 2}, "prediction_horizon: is shorter"),
        ({"updates": 2}, "updates: must divide"),
        ({"limits": [{"name": "x", "max": 1}]}, r"limits\[0\].name: unknown input"),
        ({"limits": [{"name": "u", "min": 6}]}, r"limits\[0\].min: leaves no room"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ftcopt.InputError, match=message):
        study(LAG, **settings).check()


def test_plants_that_cannot_be_linearised_are_refused():
    with pytest.raises(ftcopt.InputError, match="not input-affine"):
        study(LAG | {"equations": {"x": "u^3 - x"}}).check()
    with pytest.raises(ftcopt.DesignError, match="fewer inputs"):
        study(UNSTABLE).design()


def test_a_biased_input_that_it_does_not_drive_stops_at_its_limit():
    # The spare input delivers 1, not 3, so x' = u + 1 - x rests at x = 1 with u = 0.
    inputs = LAG["inputs"] | {"spare": {"nominal": 0, "min": -1, "max": 1}}
    tables = LAG | {"inputs": inputs, "equations": {"x": "u + spare - x"}}
    fault = {"at": 0, "actuator": "spare", "bias": 3, "announced": True}
    opened = study(tables, inputs=["u"], offset_free=False)
    last = opened.simulate({"duration": 10, "faults": [fault]}, detailed=False).frame.iloc[-1]
    assert (last["x"], last["u"]) == pytest.approx((1, 0), abs=1e-6)
