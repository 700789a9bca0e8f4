import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

import ftcopt
from ftcopt.control.nmpc.dompc import DoMpc
from ftcopt.errors import DesignError, InputError
from ftcopt.simulation import Context, Observer
from ftcopt.simulation.protocol.recovery import Situation

BACKENDS = ["do-mpc", "pyomo", "realtime"]
REST = (70 / 0.3) ** 2 / 1962
CART = {
    "sample_time": 0.25,
    "states": {"x": {"guess": 0, "min": -5, "max": 5}, "v": {"guess": 0, "min": -1, "max": 1}},
    "inputs": {"F": {"nominal": 0, "min": -1, "max": 1}},
    "equations": {"x": "v", "v": "F"},
}
# An equilibrium a million times faster than the rest, and a pressure in Pa.
STIFF = {
    "sample_time": 0.1,
    "parameters": {"k": 0.4},
    "states": {
        "A": {"guess": 200, "min": 0, "max": 900},
        "B": {"guess": 600, "min": 0, "max": 1200},
        "P": {"guess": 3e5, "min": 0, "max": 6e5},
    },
    "inputs": {
        "feed": {"nominal": 400, "min": 0, "max": 1500},
        "valve": {"nominal": 0.5, "min": 0, "max": 1},
    },
    "equations": {
        "A": "feed - 0.2 * A - 6e5 * A + 2e5 * B",
        "B": "6e5 * A - 2e5 * B - (0.2 + k) * B",
        "P": "900 * k * B - 800 * valve * sqrt(P)",
    },
}


def study(tables, others=None, **settings):
    own = {"kind": "nmpc", "backend": "realtime"} | settings
    return ftcopt.Study(tables | {"controllers": {"mpc": own} | (others or {})})


def plans(result, name):
    """The plans for one variable that the report draws, a row each."""
    [chart] = [e for e in result.details["exhibits"] if "plans against" in e["title"]]
    [panel] = [p for p in chart["panels"] if p["y_label"].split()[0] == name]
    values = np.array(panel["series"][1]["y"], dtype=float)
    return values.reshape(np.isnan(values).sum(), -1)[:, :-1]


def test_without_constraints_it_is_the_lqr_law(lag):
    a, b = np.exp(-0.1), 1 - np.exp(-0.1)
    P = solve_discrete_are(a, b, 3, 2).item()
    result = study(lag, Q=3, R=2, move_weight=0).simulate({"duration": 1, "start": {"x": 2}})
    gain = a * b * P / (2 + b * b * P)
    assert result["u"] == pytest.approx(1 - gain * (result["x"] - 1), abs=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_first_command_is_that_of_bounded_least_squares(lag, backend):
    N, a = 8, np.exp(-0.1)
    steps = np.arange(N)
    effect = np.tril((1 - a) * a ** np.subtract.outer(steps, steps))
    rows = np.vstack([10 * effect, 0.1 * np.eye(N), 10 * (np.eye(N) - np.eye(N, k=-1))])
    right = np.concatenate([-10 * 7 * a ** (steps + 1), np.zeros(2 * N)])
    best = lsq_linear(rows, right, bounds=(-6, 4), tol=1e-12).x + 1
    assert best.min() == pytest.approx(-5) and best[0] > -4.9
    weights = {"Q": 100, "terminal_weight": 100, "R": 0.01, "move_weight": 100}
    result = study(lag, backend=backend, horizon=N, **weights).simulate(
        {"duration": 0.1, "start": {"x": 8}}
    )
    assert result["u"][0] == pytest.approx(best[0], abs=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_halving_the_range_holds_from_the_next_step(tank, backend):
    limits = [{"at": 4.5, "name": "pump", "max": 75}]
    result = study(tank, backend=backend, limits=limits).simulate(
        {"duration": 10, "start": {"h": 8}}
    )
    assert result["pump"][4] == pytest.approx(150, abs=0.01)
    assert result["pump"][5:] == pytest.approx(75, abs=0.01) and result["pump"][5:].max() <= 75


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["admissible", "lyapunov"])
def test_every_plan_ends_in_the_terminal_set(backend, kind):
    # The set is designed for a strong law, so it is small; the plan itself hardly cares to move.
    law = {"law": {"kind": "lqr", "Q": [100, 1], "R": 1, "active": False}}
    tables = CART | {"sets": {"end": {"kind": kind, "controllers": ["law"]}}}
    lazy = {"Q": 1e-4, "R": 1, "horizon": 16, "backend": backend}
    scenario = {"duration": 1.5, "start": {"x": -2}}
    bound = study(tables, law, terminal_set="end", **lazy)
    end = bound.design().sets["end"]

    def margins(result):
        return end.margin(bound.plant, np.column_stack([plans(result, k)[:, -1] for k in "xv"]))

    result = bound.simulate(scenario)
    assert result.summary["results"]["mpc"]["failures"] == 0
    assert len(margins(result)) == 7 and 0 <= margins(result).min() < 0.02
    if backend == "realtime":
        assert margins(study(tables, law, **lazy).simulate(scenario)).max() < 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_infeasible_step_is_logged_and_survived(tank, backend):
    spike = [{"at": 5, "until": 5.5, "sensor": "level", "bias": 50}]
    settings = {"backend": backend, "hard": ["h"], "offset_free": False, "horizon": 10}
    result = study(tank, **settings).simulate({"duration": 10, "start": {"h": 24}, "faults": spike})
    [failure], [recovery] = result.events("solver-failure"), result.events("solver-recovered")
    assert (failure["time"], failure["status"], failure["fallback"]) == (5, "infeasible", "plan")
    assert failure["conflict"] == ["h max", "pump min"] and recovery["time"] == 6
    # The failed plan would have shut the pump; the one made a step earlier goes on instead.
    assert result["pump"][5] == pytest.approx(plans_at(tank, settings)[1])
    statuses = {record["status"]: record["solves"] for record in result.details["records"]}
    assert statuses == {"optimal": 10, "infeasible": 1} and result.verdict == "safe"


def plans_at(tank, settings):
    """The commands that were planned at t = 4."""
    return plans(study(tank, **settings).simulate({"duration": 4, "start": {"h": 24}}), "pump")[
        -1, ::2
    ]


def test_after_the_last_plan_comes_the_backup_law(tank):
    law = {"law": {"kind": "expression", "command": {"pump": 33}, "active": False}}
    spike = [{"at": 3, "until": 8.5, "sensor": "level", "bias": 50}]
    scenario = {"duration": 12, "start": {"h": 24}, "faults": spike}
    settings = {"hard": "h", "offset_free": False, "fallback_steps": 2}
    result = study(tank, law, backup="law", **settings).simulate(scenario)
    told = [(event["time"], event["fallback"]) for event in result.events("solver-failure")]
    assert told == [(3, "plan"), (5, "backup")]
    assert (result["pump"] == 33).nonzero()[0].tolist() == [5, 6, 7, 8]
    assert (study(tank, **settings).simulate(scenario)["pump"][5:9] == 0).all()


def test_a_solver_that_claims_success_is_not_believed(tank, monkeypatch):
    honest = DoMpc.solve

    def lying(self, *given):
        plan, record = honest(self, *given)
        return plan + 0.1, record

    monkeypatch.setattr(DoMpc, "solve", lying)
    result = study(tank, backend="do-mpc").simulate({"duration": 2})
    assert result.events("solver-failure")[0]["status"] == "failed"
    assert result["pump"] == pytest.approx(70, abs=1e-3)


def test_a_limit_on_iterations_is_a_failure():
    tables = {"plant": "cstr", "sample_time": 0.05}
    result = study(tables, inputs="Q", iterations=1).simulate(
        {"duration": 0.05, "start": {"T": 300}}
    )
    assert result.events("solver-failure")[0]["status"] == "limit"


def test_offset_free_tracking(tank):
    scenario = {"duration": 500, "faults": [{"parameter": "outlet", "scale": 1.2}]}
    assert study(tank).simulate(scenario)["h"][-1] == pytest.approx(REST, abs=1e-3)
    assert study(tank, offset_free=False).simulate(scenario)["h"][-1] < REST - 0.3


def test_offset_free_outputs_through_an_observer():
    faults = [{"fault": "leak", "value": 0.01}, {"actuator": "v2", "gain": 0.8}]
    mpc = study({"plant": "four-tanks", "sample_time": 3})
    result = mpc.simulate({"duration": 900, "faults": faults})
    assert [result["h1"][-1], result["h2"][-1]] == pytest.approx([12.262968, 12.783158], abs=2e-3)


def test_a_weak_pump_parks_at_the_level_that_it_can_hold(tank):
    faults = [{"at": 10.5, "until": 1200, "actuator": "pump", "gain": 0.4, "announced": True}]
    result = study(tank).simulate({"duration": 1500, "faults": faults})
    held = (0.4 * 150 / 0.3) ** 2 / 1962
    [event] = result.events("unreachable")
    assert event["target"]["h"] == pytest.approx(held, abs=0.01)
    assert result["h"][1199] == pytest.approx(held, abs=0.01)
    assert result.events("reachable")[0]["time"] == 1200 and result.recovered


@pytest.mark.parametrize(
    ("tables", "stuck", "words"),
    [
        (CART, {"actuator": "F", "stuck": 0.01}, "finds no steady state"),
        (None, {"actuator": "pump", "stuck": 150}, "no steady state keeps its limits"),
    ],
)
def test_it_says_when_there_is_nowhere_safe_to_park(tank, tables, stuck, words):
    scenario = {"duration": 6 if tables else 60, "faults": [stuck | {"announced": True}]}
    [event] = study(tables or tank).simulate(scenario).events("unreachable")
    assert words in event["reason"]


def test_it_does_not_hurry_towards_a_steady_state_beyond_a_limit(lag):
    lag["states"]["x"] = {"guess": 1, "max": 5}
    lag["inputs"]["u"] = {"nominal": 1, "min": 0, "max": 4}
    lag["faults"], lag["equations"]["x"] = {"f": {"max": 6}}, "(u + f - x) / 20"
    faults = [{"fault": "f", "value": 5.2, "announced": True}]
    result = study(lag, horizon=5, prediction_step=0.2).simulate({"duration": 10, "faults": faults})
    # x settles at 5.2 at best. It is above its set point and rising, so any u > 0 does harm.
    assert result["u"][result["t"] >= 5] == pytest.approx(0, abs=1e-6)


def test_a_stuck_input_is_made_up_for_at_once(lag):
    lag["inputs"]["v"] = {"nominal": 0, "min": -5, "max": 5}
    lag["equations"]["x"] += " + v"
    faults = [{"at": 1, "actuator": "u", "stuck": 3, "announced": True}]
    result = study(lag, offset_free=False, move_weight=0).simulate(
        {"duration": 3, "faults": faults}
    )
    assert result["v"][10:] == pytest.approx(-2, abs=1e-3)


def test_an_input_that_another_controller_has_is_planned_round(lag):
    lag["inputs"]["v"] = {"nominal": 0, "min": -5, "max": 5}
    lag["equations"]["x"] += " + v"
    first = {"kind": "expression", "command": {"u": 3}}
    own = {"kind": "nmpc", "backend": "realtime", "offset_free": False}
    result = ftcopt.Study(lag | {"controllers": {"first": first, "mpc": own}}).simulate(
        {"duration": 8}
    )
    assert result["x"][-1] == pytest.approx(1, abs=1e-3)


def test_an_estimated_fault_enters_the_model(tank):
    tank["observers"] = {"filter": {"kind": "kalman", "estimate": ["leak"]}}
    scenario = {"duration": 600, "faults": [{"fault": "leak", "value": 0.08}]}
    result = study(tank, observer="filter", offset_free=False).simulate(scenario)
    assert result["h"][-1] == pytest.approx(REST, abs=0.01)


class PumpWatch(Observer):
    """Reports half the gain from the start; a range of 120 at first, of 90 from t = 3 on."""

    def connect(self, context, loop):
        loop.write(f"{context.name}.pump.gain", 0.5)
        loop.write(f"{context.name}.pump.max", 120)
        loop.on_start(lambda run: run.at(3, lambda run: run.set("mpc.pump.max", 90)))


def test_any_block_can_change_the_actuator_and_its_limits(tank):
    tank["observers"] = {"watch": PumpWatch()}
    scenario = {"duration": 5, "start": {"h": 6}}
    result = study(tank, observer="watch", offset_free=False, Q=1).simulate(scenario)
    assert result["pump.command"][1:] == pytest.approx([120, 120, 90, 90, 90])
    assert result["mpc.h.target"][-1] == pytest.approx((45 / 0.3) ** 2 / 1962, abs=0.01)


def test_a_soft_limit_gives_way_with_a_warning():
    result = study(CART).simulate({"duration": 5, "start": {"x": 4.8, "v": 0.9}})
    [warning] = result.events("limit-predicted")
    assert (warning["time"], warning["constraints"]) == (0, ["x max"])
    assert not result.events("solver-failure")
    assert result.violations[0]["worst"] == pytest.approx(4.8 + 0.9**2 / 2, abs=0.01)


def test_it_rides_a_limit_between_samples_without_crossing_it():
    scenario = {"duration": 14, "start": {"x": -4.5}, "setpoints": [{"x": 6}]}
    margins = (
        study(CART | {"sample_time": 1.0}, Q=[100, 0], horizon=10)
        .simulate(scenario)
        .summary["margins"]
    )
    assert margins["x"] == pytest.approx(0.05, abs=0.005)
    assert margins["v"] == pytest.approx(0.01, abs=0.002)


def test_noise_widens_the_back_off(tank):
    scenario = {"duration": 600, "setpoints": [{"h": 70}], "noise": {"level": 0.2}}
    result = study(tank).simulate(scenario)
    assert result.verdict == "safe"
    assert result["h"][400:].mean() == pytest.approx(60 - 0.1 - 4 * 0.2, abs=0.25)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_input_limit_that_moves_with_the_state(lag, backend):
    lag["inputs"]["u"]["max"] = "4 - x / 2"
    result = study(lag, backend=backend, Q=100, horizon=10).simulate(
        {"duration": 0.5, "start": {"x": -4}}
    )
    # It rises throughout, so the limit at the end of each sample is the one that binds.
    assert result["u.command"][:3] == pytest.approx(4 - result["x"][1:4] / 2, abs=2e-3)


def test_preview_moves_before_the_set_point_does(lag):
    scenario = {"duration": 6, "setpoints": [{"at": 3, "x": 3}]}
    ahead, blind = (study(lag, preview=on).simulate(scenario) for on in (True, False))
    assert ahead["x"][30] > 1.5 and blind["x"][30] == pytest.approx(1, abs=1e-4)
    assert ahead.summary["iae"]["x"] < 0.7 * blind.summary["iae"]["x"]


def test_stiff_plant_on_every_back_end():
    scenario = {"duration": 2.5, "start": {"A": 800, "B": 100, "P": 5e5}}
    results = [study(STIFF, backend=backend, horizon=10).simulate(scenario) for backend in BACKENDS]
    for result in results:
        assert result.recovered and result.summary["results"]["mpc"]["failures"] == 0
        assert result.summary["iae"]["P"] == pytest.approx(results[0].summary["iae"]["P"], rel=0.01)


def test_units_do_not_matter(tank):
    scenario = {"duration": 40, "start": {"h": 8}}
    first = study(tank).simulate(scenario)
    tank |= {
        "sample_time": 1 / 3600,
        "constraints": {},
        "definitions": {"speed": "sqrt(2 * 981 * 100 * h)"},
    }
    tank["states"] = {"h": {"guess": 0.3, "min": 0.05, "max": 0.6, "scale": 0.1}}
    tank["inputs"] = {"pump": {"nominal": 70e-6, "min": 0, "max": 150e-6}}
    tank["equations"] = {"h": "36 * (1e6 * pump + inflow - (outlet + leak) * speed) / area"}
    second = study(tank).simulate({"duration": 40 / 3600, "start": {"h": 0.08}})
    assert 1e6 * second["pump"] == pytest.approx(first["pump"], rel=1e-5)


def test_the_fused_loop_gives_the_same_run_and_events(tank):
    spike = [{"at": 20, "until": 20.5, "sensor": "level", "bias": 50}]
    scenario, mpc = (
        {"duration": 60, "start": {"h": 8}, "faults": spike},
        study(tank, hard="h", sample_time=2),
    )
    timed, fused, again = (mpc.simulate(scenario, detailed=on) for on in (True, False, True))
    assert fused["pump"] == pytest.approx(timed["pump"]) and (again["pump"] == timed["pump"]).all()
    assert fused.events() == timed.events() and fused.events("solver-failure")
    assert (timed["pump"][:-1:2] == timed["pump"][1::2]).all()
    figures = timed.summary["results"]["mpc"]
    assert figures["steps"] == figures["timed_steps"] == 31
    assert sorted(figures["step_seconds"].values()) == list(figures["step_seconds"].values())
    assert fused.summary["results"]["mpc"]["steps"] == 31
    assert "step_seconds" not in fused.summary["results"]["mpc"]


@pytest.mark.parametrize("backend", ["do-mpc", "realtime"])
def test_it_solves_only_while_on_and_at_once_when_it_takes_over(tank, backend):
    first = {"kind": "expression", "command": {"pump": 70}}
    own = {"kind": "nmpc", "backend": backend, "offset_free": False}
    scenario = {"duration": 8, "start": {"h": 8}, "faults": [{"at": 5.25, "controller": "first"}]}
    result = ftcopt.Study(tank | {"controllers": {"first": first, "mpc": own}}).simulate(scenario)
    assert sum(record["solves"] for record in result.details["records"]) == 4
    assert result["mpc.solve.made"].nonzero()[0].tolist() == [6, 7, 8]
    command, outflow = plans(result, "pump")[0, 0], 0.3 * np.sqrt(1962 * result["h"][5:7].mean())
    rise = (0.25 * 70 + 0.75 * command - outflow) / 154
    assert command > 100 and result["h"][6] - result["h"][5] == pytest.approx(rise, rel=0.01)


def test_as_a_just_in_time_backup_with_defaults(tank):
    tank |= {"controllers": {"mpc": {"kind": "nmpc", "active": False}}}
    scenario = {"duration": 60, "signals": {"pump": 140}}
    result = ftcopt.Study(tank | {"supervisor": {"kind": "just-in-time"}}).simulate(scenario)
    assert result.events("switch")[0]["to"] == "mpc" and result["pump"][-1] < 80
    assert any("LQR law" in text for text in next(iter(result.design.sets.values())).assumptions)


def recovery_test(mpc):
    context = Context(mpc.parts, "controllers", "mpc")
    return context.controllers["mpc"].recovery_test(context)


def test_recovery_ends_where_braking_no_longer_suffices():
    mpc = study(CART, back_off=0.001)
    test, healthy = recovery_test(mpc), Situation.healthy(mpc.plant, [0, 0])
    # At a speed of 0.9 and full force it stops after 0.405.
    assert test(replace(healthy, x=np.array([4.58, 0.9]))).recovers
    refused = test(replace(healthy, x=np.array([4.61, 0.9])))
    assert not refused.recovers and "x max" in refused.reason
    weak = replace(healthy, x=np.array([4.5, 0.9]), gain=np.array([0.5]))
    assert not test(weak).recovers and not test(replace(healthy, x=np.array([np.nan, 0]))).recovers


def test_recovery_is_reaching_the_terminal_set():
    law = {"law": {"kind": "lqr", "Q": [100, 1], "R": 1, "active": False}}
    tables = CART | {"sets": {"end": {"kind": "admissible", "controllers": ["law"]}}}
    mpc = study(tables, law, terminal_set="end", horizon=12)
    test = recovery_test(mpc)
    # In 3 s at a speed of at most 1, it cannot come from 4.5 away.
    assert test(Situation.healthy(mpc.plant, [-1.5, 0])).recovers
    assert not test(Situation.healthy(mpc.plant, [-4.5, 0])).recovers


def test_a_run_prints_nothing(tank):
    script = f"""import ftcopt
for backend in {BACKENDS}:
    own = {{"kind": "nmpc", "backend": backend, "horizon": 3, "iterations": 2}}
    study = ftcopt.Study({tank} | {{"controllers": {{"mpc": own}}}})
    study.simulate({{"duration": 2, "start": {{"h": 1}}}})
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "mpc.Q: .*indefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "mpc.Q: must be symmetric"),
        ({"terminal_weight": [1, -1]}, "mpc.terminal_weight: .*indefinite"),
        ({"move_weight": -1}, "mpc.move_weight: .*indefinite"),
        ({"R": 0, "move_weight": 0}, "mpc.R: leaves an input free"),
        ({"horizon": 0}, "mpc.horizon"),
        ({"backend": "ipopt"}, "mpc.backend"),
        ({"continuous": True}, "mpc.continuous"),
        ({"prediction_step": 0.1}, "mpc.prediction_step: must be at least"),
        ({"sets": "none"}, "mpc.sets: unknown set"),
        ({"tracked": "y"}, "mpc.tracked: unknown"),
        ({"hard": "F"}, "mpc.hard: unknown"),
        ({"backup": "mpc"}, "mpc.backup: unknown controller with an explicit law"),
        ({"limits": [{"name": "G", "max": 1}]}, r"mpc.limits\[0\].name: unknown"),
        ({"limits": [{"name": "F"}]}, r"mpc.limits\[0\]: limits nothing"),
        ({"limits": [{"name": "F", "max": -2}]}, r"mpc.limits\[0\].max: leaves no room"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        study(CART, **settings).check()


def test_an_unstable_mode_out_of_reach_is_refused():
    with pytest.raises(DesignError, match="unstable pole at 1 "):
        study(CART | {"equations": {"x": "x", "v": "F - v"}}).design()
