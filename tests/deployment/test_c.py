"""Exported C against the simulator, replay, SciPy and closed forms."""

import json
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ftcopt
from ftcopt.cli import main
from tests.deployment.rig import (
    BOTH,
    CUT,
    HOSTILE,
    PI,
    STRICT,
    STUDIES,
    Compiled,
    core,
    core_rates,
    protected,
    scenario,
)

# The manual exports a certified supervisor, with its self-test.
QUICK = ("lqr", "trips")
# What needs a reading between samples sees a line there, as in a replay.
JOINED = ("functional", "qlpv")
# These are remarks for a report.
WORDS = ("fault", "unreachable", "reachable", "limit-predicted")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    made = {}

    def build(kind):
        if kind not in made:
            study = STUDIES[kind]()
            made[kind] = study, Compiled(study, tmp_path_factory.mktemp("c"))
        made[kind][1].reset()
        return made[kind]

    return build


def kinds(*names):
    return [pytest.param(n, marks=() if n in QUICK else pytest.mark.long) for n in names]


def readings(study, result):
    columns = []
    for name in study.plant.outputs:
        period = study.plant.ode.periods.get(name, study.plant.sample_time)
        fresh = np.diff(np.floor(result["t"] / period + 1e-9), prepend=-1) > 0
        columns.append(np.where(fresh, result[f"{name}.measured"], np.nan))
    return np.transpose(columns)


@pytest.mark.parametrize("kind", kinds(*STUDIES))
def test_it_gives_the_commands_and_events_of_the_simulator(built, kind):
    study, code = built(kind)
    result, plant = study.simulate(next(iter(study.scenarios))), study.plant
    found, statuses = zip(
        *((code.step(*row), code.status) for row in readings(study, result)), strict=True
    )
    expected = np.transpose([result[name] for name in code.made["outputs"]])
    scales = np.append(plant.scales.u, np.ones(expected.shape[1] - len(plant.inputs)))
    assert np.ptp(expected[:, 0]) > 1e-3 * scales[0] and not any(statuses)
    assert (np.abs(found - expected) / scales).max() < 1e-9
    told = [(round(e["time"] / plant.sample_time), e["kind"]) for e in result.events()]
    if kind not in JOINED:
        assert code.events == [event for event in told if event[1] not in WORDS]


@pytest.mark.parametrize(
    "kind", kinds("lqr", "flmpc", "residuals", "dead times", "nmpc", "just-in-time")
)
def test_the_self_test_passes_under_the_sanitisers(built, kind):
    said = built(kind)[1].sanitised_self_test()
    assert "passed" in said and int(said["samples"]) > 100
    assert int(said["state bytes"]) <= built(kind)[1].made["state_bytes"]


@pytest.mark.long
def test_the_certified_self_test_passes_under_the_sanitisers(built):
    assert built("certified")[1].sanitised_self_test()["events"] == "3"


def test_the_self_test_fails_on_other_code(built):
    code = built("lqr")[1]
    source = (code.folder / "core_control.c").read_text()
    wrong = source.replace(
        "= s->own.values[output_places[i]];", "= s->own.values[output_places[i]] + 1e-6;"
    )
    (code.folder / "wrong.c").write_text(wrong)
    code.run(*STRICT, "wrong.c", "core_control_selftest.c", "-o", "wrong", "-lm")
    with pytest.raises(AssertionError, match="FAILED: .* the first at sample 0"):
        code.run("./wrong")


def test_it_needs_only_libm_and_has_no_variable_of_its_own(built):
    code = built("lqr")[1]
    code.run(*STRICT, "-c", "core_control.c")
    symbols = [line.split()[-2:] for line in code.run("nm", "core_control.o").splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {
        *("ceil", "exp", "fabs", "floor", "fmax", "fmin", "fmod", "hypot", "pow", "sqrt"),
        *("memcpy", "memset", "__stack_chk_fail", "_GLOBAL_OFFSET_TABLE_"),
    }
    assert not [name for kind, name in symbols if kind in "bBC"]
    assert all(name.startswith("core_control_") for kind, name in symbols if kind in "TDR")


@pytest.mark.parametrize("kind", kinds("certified", "just-in-time", "trips"))
def test_around_scipys_plant_it_switches_at_the_simulators_sample(built, kind):
    study, code = built(kind)
    result = study.simulate({"duration": 8, "faults": [{"at": 1, "fault": "hot", "value": 18}]})
    x, hottest = np.array([60.0, 40.0]), 0
    for k in range(160):
        heat = code.step(*(x[study.plant.states.index(y)] for y in study.plant.outputs))[0]
        given = {"args": (heat, 18 * (k >= 20)), "rtol": 1e-11, "atol": 1e-11}
        x = solve_ivp(core_rates, (0, 0.05), x, **given).y[:, -1]
        hottest = max(hottest, x[0])
    [switch] = result.events("switch")
    assert (round(switch["time"] / 0.05), "switch") in code.events
    assert hottest == pytest.approx(result["core"].max(), abs=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e30])
def test_a_bad_reading_is_flagged_and_skipped_by_the_filter(built, bad):
    code = built("lqr")[1]
    rest = [code.step(40)[0] for _ in range(5)][-1]
    for _ in range(50):
        assert (code.step(bad)[0], code.status) == (pytest.approx(rest, abs=1e-9), 1)
    assert (code.step(40)[0], code.status) == (pytest.approx(rest, abs=1e-9), 0)
    assert code.signal("filter.core") == pytest.approx(60)


def test_no_reading_at_all_leaves_the_commands_at_the_operating_point(built):
    code = built("lqr")[1]
    assert [code.step(np.nan)[0] for _ in range(3)] == pytest.approx([20] * 3)


def test_an_integral_rests_while_its_reading_is_missing_and_a_lost_command_is_kept(tmp_path):
    root = {"kind": "expression", "command": "sqrt(wall)", "active": False}
    code = Compiled(core(controllers={"root": root | {"active": True}, "main": PI}), tmp_path)
    assert (code.step(36), code.status) == ([6, 1, 0], 0)
    assert (code.step(-1), code.status) == ([6, 1, 0], 2)
    code.settings[code.labels("settings").index("root.failed")] = 1
    first, second = code.step(41)[0], code.step(41)[0]
    assert second - first == pytest.approx(-0.2 * 0.05 / 20)
    held = [code.step(np.nan)[0] for _ in range(100)]
    assert held == [pytest.approx(2 * second - first)] * 100
    code.settings[code.labels("settings").index("wall.setpoint")] = 42
    assert code.step(41)[0] > 20


@pytest.mark.parametrize("kind", kinds("just-in-time", "trips"))
def test_a_supervisor_starts_its_backup_when_a_reading_that_it_needs_is_missing(built, kind):
    study, code = built(kind)
    healthy = study.plant.measure(study.plant.operating_point.x)
    for k in range(10):
        command = code.step(*(healthy * (np.nan if k == 4 else 1)))[0]
    assert command == 0 and (4 + 2 * (kind == "just-in-time"), "switch") in code.events


@pytest.mark.long
def test_the_certified_supervisor_does_not_rest_on_readings_that_have_stopped(built):
    code, x = built("certified")[1], np.array([60.0, 40.0])
    for k in range(200):
        heat = code.step(x[1] if k < 10 else np.nan)[0]
        x = solve_ivp(core_rates, (0, 0.05), x, args=(heat, 18 * (k >= 10)), rtol=1e-9).y[:, -1]
        assert code.signal("bounds.core.low") <= x[0] <= min(code.signal("bounds.core.high"), 80)
    assert [kind for _, kind in code.events] == ["decision", "switch"]


def test_a_continuous_law_is_held_and_agrees_with_a_replay(tmp_path):
    changes = {"controllers": {"main": PI | {"continuous": True}}}
    study = core(BOTH, changes, observers={"o": {"kind": "functional"}})
    code = Compiled(study, tmp_path)
    assert "holds each command" in code.made["warnings"][0]
    monitor = ftcopt.Monitor(study.with_overrides({"replay.hold": ["heat"]}))
    wall = 40 + np.sin(np.arange(30) / 5)
    # The integral is that of the straight lines between the readings.
    integral = np.append(0, np.cumsum((wall[1:] + wall[:-1]) / 2 - 40)) * 0.05
    for k, reading in enumerate(wall):
        values = {"wall": reading, "core": 60 + k / 10}
        heat = code.step(*(values[name] for name in study.plant.outputs))[0]
        assert heat == pytest.approx(20 - 0.2 * (reading - 40 + integral[k] / 20), abs=1e-9)
        replayed = monitor.step(0.05 * k, values | {"heat": heat})
        assert code.signal("o.hot") == pytest.approx(replayed["o.hot"], abs=1e-6)


@pytest.mark.long
def test_a_scenario_gives_its_set_points(tmp_path):
    changes = scenario(4, setpoints=[{"at": 1, "until": 2, "wall": 42}])
    study = core(changes, controllers={"main": {"kind": "lqr"}})
    code, result = Compiled(study, tmp_path, scenario="test"), study.simulate("test")
    found = [code.step(reading)[0] for reading in result["wall.measured"]]
    assert found == pytest.approx(result["heat.command"], abs=1e-8) and found[-1] > 21


@pytest.mark.long
@pytest.mark.parametrize("kind", ["dead times", "algebraic"])
def test_a_plant_follows_its_simulation(tmp_path, kind):
    study = STUDIES[kind]()
    code, result = Compiled(study, tmp_path, plant=True), study.simulate("test")
    rest = {name: float(name.endswith(".gain")) for name in code.made["inputs"]}
    found = [code.read()]
    for k in range(len(result["t"]) - 1):
        found.append(code.step(*(result[n][k] if n in result.columns else rest[n] for n in rest)))
    expected = np.transpose([result[name] for name in code.made["outputs"]])
    assert (np.abs(found - expected) / study.plant.scales.y).max() < 1e-6


def test_names_and_units_stay_text(tmp_path):
    states = {"wall": {"unit": HOSTILE}}
    laws = {"int": PI, "a-b": CUT, "a_b": CUT}
    study = core({"states": states}, name="../9 " + HOSTILE, controllers=laws)
    code = Compiled(study, tmp_path / "out")
    assert re.fullmatch(r"[a-z]\w+_control", code.made["prefix"], re.ASCII)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert code.labels("outputs") == ["heat.command", "int.running", "a-b.running", "a_b.running"]
    assert code.labels("inputs", units=True) == [HOSTILE]


def test_the_command_writes_sources_and_a_record(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(
        "sample_time = 0.1\nstates.x = {scale = 1}\ninputs.u = {}\nequations.x = 'u - x'\n"
        "controllers.main = {kind = 'pid'}"
    )
    with pytest.raises(SystemExit) as end:
        main(["export", str(tmp_path / "s.toml"), "--out", str(tmp_path), "--to", "c", "--json"])
    said = json.loads(capsys.readouterr().out)
    assert end.value.code == 0 and said == json.loads((tmp_path / "export.json").read_text())
    assert said["format"] == 1 and said["self_test"]["passed"]
    assert said["files"] == ["s_control.h", "s_control.c", "s_control_selftest.c"]


def test_without_a_compiler_it_says_that_the_sources_are_untested(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    made = ftcopt.export(STUDIES["pid"](), tmp_path)
    assert made["self_test"]["passed"] is None and "has not been run" in made["warnings"][0]
    with pytest.raises(ftcopt.InputError, match="needs a C compiler"):
        ftcopt.export(STUDIES["pid"](), tmp_path, "fmu")


@pytest.mark.long
def test_a_delay_between_samples_is_refused(tmp_path):
    with pytest.raises(ftcopt.InputError, match="supervisor: .* multiple of sample_time, 0.05"):
        ftcopt.export(core(BOTH, protected("just-in-time", delay=0.07)), tmp_path)
