"""The controllers, with their defaults and noisy sensors, on the plants of real_plants.py."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ftcopt import InputError, Plant, Study
from ftcopt.control import Situation
from ftcopt.simulation import Context
from tests.control.real_plants import fed_batch, late_lag, neutraliser, wood_berry

BACKENDS = ["realtime", "do-mpc", "pyomo"]
ANALYSER = {"every": 4, "delay": 4}


def controlled(tables, kind, **settings):
    chosen = {"kind": "nmpc", "backend": kind} if kind in BACKENDS else {"kind": kind}
    return Study(tables | {"controllers": {"c": chosen | settings}})


def step(duration, to=1, load=0, **more):
    """A set-point step of y, and a step of the load after a third of the run."""
    return {
        "duration": duration,
        "setpoints": [{"at": 1, "y": to}],
        "signals": {"w": f"{load} * (t > {duration / 3})"},
        "noise": {"y": 0.005},
        **more,
    }


def limited(tables, **limits):
    tables["states"]["x"] |= limits
    return tables


def margins(loop):
    """The gain margin, and the phase margin in degrees, from a response at rising frequencies."""
    phase, size = np.unwrap(np.angle(loop)), np.abs(loop)
    return 1 / size[phase <= -np.pi].max(), 180 + np.degrees(phase[np.argmax(size < 1)])


@pytest.mark.parametrize(
    ("dead_time", "lag", "output"),
    [(5, 1, {}), (1, 17, {}), (2, 0, {}), (40, 0, {}), (0, 2, ANALYSER)],
)
def test_default_pid_has_margins_on_the_exact_frequency_response(dead_time, lag, output):
    design = controlled(late_lag(dead_time, lag, output), "pid").design().data["controllers"]["c"]
    # Holding a command, or a reading, delays it by half of that time.
    late = dead_time + output.get("delay", 0) + (output.get("every", 0) + 0.25) / 2
    s = 1j * np.geomspace(1e-3, 20, 5000) / late
    law = design["gain"] * (1 + 1 / (design["integral_time"] * s))
    gain, phase = margins(law * np.exp(-late * s) / (lag * s + 1 if lag else s))
    assert 2.5 < gain < 8
    assert phase > 35
    assert design["approximations"]


@pytest.mark.parametrize("law", [{"kind": "pid"}, {"kind": "expression", "command": "1 - 0.2 * x"}])
def test_a_law_reads_a_late_output_without_an_estimator(law):
    tables = late_lag(1, 2) | {"outputs": {"x": {"value": "x", **ANALYSER}}}
    study = controlled(tables, **law)
    result = study.simulate({"duration": 120, "signals": {"w": 0.2}, "noise": {"x": 0.005}})
    assert not study.design().data.get("observers")
    assert result["x"][-1] == approx(1 if "command" in law else 0, abs=0.01)


def test_pid_does_not_wind_up_behind_a_rate_limit():
    def peak(**more):
        tables = late_lag(0, rate=0.02)
        study = controlled(tables, "pid", gain=1, integral_time=1, **more)
        return study.simulate(step(150))["x"].max()

    assert peak() < 1.05
    assert peak(tracking_time=False) > 1.5


@pytest.mark.parametrize("kind", ["pid", "lqr", "realtime"])
@pytest.mark.parametrize(
    "tables",
    [
        late_lag(),
        late_lag(2, 0),
        late_lag(0, 2, ANALYSER),
        late_lag(0, 2, {"every": 4}),
        late_lag(0, 0, rate=0.5),
    ],
    ids=["late", "integrating", "analyser", "held", "slow valve"],
)
def test_defaults_settle_at_the_set_point(kind, tables):
    # An LQR has no integral action.
    result = controlled(tables, kind).simulate(step(150, load=0.2 * (kind != "lqr")))
    assert result["x"][-40:] == approx(1, abs=0.025)
    assert result["u"][-40:].std() < 0.02


@pytest.mark.parametrize("kind", ["lqr", "realtime"])
def test_defaults_bear_a_dead_time_that_is_a_fifth_longer(kind):
    tables = late_lag("late", 0, sample_time=0.5) | {"parameters": {"late": 5}}
    result = controlled(tables, kind).simulate(step(150, parameters={"late": 6}))
    assert result["x"][-40:] == approx(1, abs=0.025)


@pytest.mark.parametrize(("kind", "key"), [("lqr", "R"), ("realtime", "move_weight")])
def test_a_weight_that_is_too_light_for_the_dead_time_is_warned_of(kind, key):
    study = controlled(late_lag(2, 0), kind, Q=[1], **{key: 1e-3})
    [warning] = study.design().data["warnings"]
    assert f"raise {key}" in warning["text"]
    assert study.simulate(step(60))["u"][-40:].std() > 0.5


def test_weights_are_for_the_states_of_the_user():
    with pytest.raises(InputError, match="Q: .*shape 1"):
        controlled(late_lag(), "lqr", Q=[1, 1, 1, 1]).check()
    design = controlled(neutraliser(), "realtime", Q=[1, 2, 3]).design().data["controllers"]["c"]
    assert np.diag(design["Q"]) == approx([1, 2, 3, 0])


def test_nmpc_holds_both_ends_of_the_column_without_offset():
    scenario = {
        "duration": 150,
        "setpoints": [{"at": 2, "top": 1, "bottom": 0}],
        "signals": {"w": "0.3 * (t > 50)"},
        "noise": {"top": 0.01, "bottom": 0.01},
    }
    result = controlled(wood_berry(), "realtime").simulate(scenario)
    assert [result[y][-20:].mean() for y in ("top", "bottom")] == approx([1, 0], abs=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
def test_nmpc_keeps_a_limit_behind_a_dead_time(backend):
    tables = limited(late_lag(sample_time=1), max=1)
    result = controlled(tables, backend).simulate(step(25, to=1.5))
    assert result.verdict == "safe"
    assert result["x"][-1] > 0.9


@pytest.mark.parametrize("backend", BACKENDS)
def test_nmpc_brakes_in_time_with_a_slow_valve(backend):
    tables = limited(late_lag(0, 0, rate=0.1, sample_time=0.5), max=1)
    study = controlled(tables, backend, horizon=20, move_weight=0.01, back_off=0.002)
    result = study.simulate(step(12, to=3, noise={}))
    moves = np.abs(result["u.command"] - result["u"])
    assert moves.max() == approx(0.1 * 0.5, rel=1e-5)
    assert result.verdict == "safe"
    # At full rate up and then down, x = 0.1 (t / 2)² reaches 1 at t = 6.3.
    assert result["x"][result["t"] >= 8] == approx(1, abs=0.02)


@pytest.mark.parametrize("solver", ["daqp", "feasible-directions"])
def test_flmpc_moves_from_where_the_valve_is(solver):
    study = controlled(late_lag(0, rate=0.1), "flmpc", solver=solver, time_constant=1)
    result = study.simulate(step(40))
    assert np.abs(result["u.command"] - result["u"]).max() == approx(0.1 * 0.25, rel=1e-5)
    assert result["x"][-1] == approx(1, abs=0.02)


@pytest.mark.parametrize("kind", ["realtime", "flmpc"])
def test_a_slow_valve_returns_within_a_new_limit(kind):
    limits = [{"at": 20, "name": "u", "max": 0.5}]
    result = controlled(late_lag(0, rate=0.2), kind, limits=limits).simulate(step(30))
    assert result["u"][result["t"] > 23].max() <= 0.5 + 1e-9
    assert result.summary["results"]["c"]["failures"] == 0


@pytest.mark.parametrize("kind", ["realtime", "flmpc"])
def test_recovery_tests_know_how_long_the_valve_takes_to_close(kind):
    study = controlled(limited(late_lag(0, 0, rate=0.5), max=1), kind)
    context = Context(study.parts, "controllers", "c")
    test = context.controllers["c"].recovery_test(context)
    # From the flow u, the level rises by at least u² / (2 rate) while the valve closes.
    healthy = Situation.healthy(study.plant, [0.3])
    assert test(replace(healthy, u=np.array([0.3]))).recovers
    assert not test(replace(healthy, u=np.array([0.85]))).recovers


@pytest.mark.parametrize("kind", ["pid", "lqr", "realtime"])
def test_ph_reaches_its_set_point(kind):
    noise = {"pH": 0.01, "h": 0.05}
    scenario = {"duration": 1500, "setpoints": [{"at": 20, "pH": 8.5}], "noise": noise}
    more = {} if kind == "lqr" else {"faults": [{"at": 300, "parameter": "acid", "value": 17}]}
    result = controlled(neutraliser(), kind).simulate(scenario | more)
    assert result["pH"][-40:].mean() == approx(8.5, abs=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_nmpc_keeps_a_limit_on_an_algebraic_variable(backend):
    scenario = {"duration": 100, "setpoints": [{"pH": 8.5}], "noise": {"pH": 0.01}}
    result = controlled(neutraliser(max=8), backend).simulate(scenario)
    assert result.verdict == "safe"
    assert result["pH"][-1] > 7.85


def ramp(duration, **wanted):
    noise = {"T": 0.05, "V": 0.005, "C": 0.001}
    changes = [{"at": 2, "until": duration / 2, **wanted}]
    return {"duration": duration, "setpoints": changes, "noise": noise, "parameters": {"heat": 36}}


@pytest.mark.parametrize("backend", BACKENDS)
def test_nmpc_follows_ramps_in_a_batch(backend):
    result = controlled(fed_batch(), backend).simulate(ramp(16, T=308, C=0.2))
    assert result["T"] == approx(result["T.setpoint"], abs=0.5)
    assert result["C"][8:] == approx(result["C.setpoint"][8:], abs=0.01)
    assert result.summary["results"]["c"]["failures"] == 0


@pytest.mark.parametrize(
    "law", [{"kind": "pid"}, {"kind": "expression", "command": "T + 8 * (T.setpoint - T) - 3"}]
)
def test_simple_laws_follow_a_ramp_in_a_batch(law):
    result = controlled(fed_batch(), inputs="Tj", **law).simulate(ramp(100, T=315))
    assert result["T"] == approx(result["T.setpoint"], abs=4)
    assert result["T"][-1] == approx(315, abs=0.5)


def test_an_analyser_does_not_count_as_a_reading_of_the_present_state():
    assert not Plant(late_lag(0, 1, {"every": 4})).direct
