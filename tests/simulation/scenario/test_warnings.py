"""Limits that move, terms that have no value, and runs that end too soon."""

import numpy as np
import pytest
from pytest import approx

import ftcopt
from ftcopt import Study
from ftcopt.cli import main

VESSEL = {
    "sample_time": 0.1,
    "parameters": {"rating": 10},
    "states": {"P": {"guess": 5, "min": 0, "max": "rating"}},
    "faults": {"surge": {"max": 4}},
    "equations": {"P": "5 + surge - P"},
    "constraints": {"stress": {"value": "P", "max": "0.95 * rating"}},
}
SURGE = {"at": 2, "fault": "surge", "value": 4}


@pytest.mark.parametrize(
    "scenario",
    [
        {"faults": [{"at": 1, "parameter": "rating", "value": 7}, SURGE]},
        {"faults": [SURGE], "parameters": {"rating": 7}},
        {"faults": [SURGE], "parameters": {"rating": 7}, "plant": VESSEL},
    ],
)
def test_a_limit_follows_the_parameters_in_it(scenario):
    result = Study(VESSEL).simulate({"duration": 10, **scenario})
    found = [(v["variable"], v["side"], v["limit"], v["time"]) for v in result.violations]
    # P = 9 - 4 exp(-(t - 2))
    assert found == [
        ("stress", "max", approx(6.65), approx(2 + np.log(4 / 2.35), abs=1e-5)),
        ("P", "max", approx(7), approx(2 + np.log(2), abs=1e-5)),
    ]
    top = 9 - 4 * np.exp(-8)
    assert result.violations[1]["worst"] == approx(top)
    assert result.summary["margins"] == approx({"P": 7 - top, "stress": 6.65 - top})
    assert set(result.summary["peaks"]) == {"P", "stress"}


def test_a_limit_that_falls_onto_a_steady_state_and_one_that_rises():
    fall = {"at": 1.05, "parameter": "rating", "value": 4}
    first = Study(VESSEL).simulate({"duration": 2, "faults": [fall]}).violations[0]
    assert (first["time"], first["limit"], first["worst"]) == approx((1.05, 4, 5))
    scenario = {"duration": 9, "parameters": {"rating": 20}, "faults": [SURGE | {"value": 9}]}
    assert Study(VESSEL).simulate(scenario).verdict == "safe"


def drained(outflow, **tables):
    return {
        "sample_time": 1.0,
        "states": {"h": {"guess": 4, "min": 1, "max": 8}},
        "inputs": {"pump": {"nominal": 2, "min": 0, "max": 4}},
        "equations": {"h": f"(pump - 0.25 * h - {outflow}) / 10"},
        **tables,
    }


WEAK = {"duration": 60, "faults": [{"actuator": "pump", "stuck": 0.5}]}


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("equations.h", drained("min(sqrt(h - 3), 2)")),
        ("equations.h", drained("max(0, sqrt(h - 3))")),
        ("equations.h", drained("clip(sqrt(h - 3), 0, 2)")),
        ("equations.h", drained("(h - 3) * (sqrt(h - 3) < 5)")),
        ("equations.h", drained("where(sqrt(h - 3), h - 3, 0)")),
        ("equations.h", drained("sqrt(h - 3)")),
        ("definitions.side", drained("min(side, 2)", definitions={"side": "sqrt(h - 3)"})),
        (
            "constraints.c",
            drained("1", constraints={"c": {"value": "min(sqrt(h - 3), 2)", "max": 3}}),
        ),
        (
            "inputs.pump.max",
            drained("1", inputs={"pump": {"nominal": 2, "max": "3 + sqrt(h - 3)"}}),
        ),
    ],
)
def test_an_undefined_term_stops_the_run_and_is_named(key, tables):
    result = Study(tables).simulate(WEAK | {"faults": [{"actuator": "pump", "gain": 0.25}]})
    assert result.verdict == "diverged"
    assert result.summary["peaks"]["h"]["min"] == approx(3, abs=1e-4)
    reason = result.summary["stopped"]["reason"]
    assert f"in {key}, sqrt(h - 3) is undefined" in reason and "sqrt(max(h - 3, 0))" in reason
    assert reason in result.summary["warnings"][0]


@pytest.mark.parametrize(
    "outflow", ["min(sqrt(max(h - 3, 0)), 2)", "where(h > 3, min(sqrt(h - 3), 2), 0)"]
)
def test_a_guarded_term_runs_on(outflow):
    result = Study(drained(outflow)).simulate(WEAK)
    assert (result.verdict, result["h"][-1]) == ("safe", approx(2.293, abs=1e-3))


def test_an_undefined_signal_or_law_is_not_hidden_either(lag):
    result = Study(lag).simulate({"duration": 3, "signals": {"w": "min(sqrt(2 - t), 1)"}})
    assert result.summary["stopped"]["time"] == approx(2, abs=1e-6)
    assert "in signals.w, sqrt(2 - t) is undefined" in result.summary["stopped"]["reason"]
    law = {"c": {"kind": "expression", "command": "min(log(x), 1)"}}
    assert Study(lag, controllers=law).simulate({"start": {"x": -1}}).verdict == "diverged"


def test_nor_is_one_among_constants_or_at_the_operating_point(lag):
    with pytest.raises(ftcopt.InputError, match="parameters.k.*nan"):
        Study(lag | {"parameters": {"k": "max(sqrt(-1), 2)"}})
    with pytest.raises(ftcopt.DesignError, match=r"sqrt\(h - 300\) is undefined"):
        Study(
            drained(
                "min(sqrt(h - 300), 1) - 1e9 * (h > 300)", states={"h": {"guess": 4, "scale": 1e-3}}
            )
        ).check()


@pytest.mark.parametrize(
    ("outflow", "doubtful"),
    [
        ("max(0,5*h, 0)", True),
        ("max(0, 0.5*h)", False),
        ("clip(h,0,1)", False),
        ("max(0,1)", False),
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_decimal_comma_inside_a_call(outflow, doubtful, command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(
        f'states.h = {{ guess = 4 }}\nequations.h = "2 - 0.1 * h - {outflow}"\n'
    )
    with pytest.raises(SystemExit):
        main([command, "s.toml"])
    said = "Warning: equations.h: 0,5 is read as two arguments. Write 0.5 or 0, 5."
    assert (said in capsys.readouterr().out) == doubtful


@pytest.mark.parametrize(
    ("size", "duration", "when"),
    [
        ("6", 3, "crosses 9.5 at t = 3.386"),  # 2 + ln 4
        ("0.5 * age", 6, "crosses 9.5 at t = 12, which leaves 6."),
        ("0.01 * age", 20, "at about t = 453"),
        ("4", 3, None),
        ("min(age, 4)", 5, None),
        ("-5", 5, None),
        ("4 * sin(age)", 15, None),
    ],
)
def test_a_run_that_ends_while_heading_for_a_limit(size, duration, when):
    study = Study(VESSEL)
    result = study.simulate({"duration": duration, "faults": [SURGE | {"value": size}]})
    assert result.verdict == "safe" and result["t"][-1] == duration
    warnings = result.summary["warnings"]
    assert (len(warnings) == 1 and when in warnings[0]) if when else warnings == [], warnings


def test_noise_alone_is_no_trend(tank):
    study = Study(tank, controllers={"c": {"kind": "pid"}})
    for seed in range(20):
        noisy = {"duration": 200, "noise": {"level": 1.0}, "seed": seed}
        warnings = study.simulate(noisy).summary["warnings"]
        assert not [words for words in warnings if "heading" in words]


def test_warnings_reach_the_report_as_text(tmp_path):
    scenarios = {"<b>short": {"duration": 3, "faults": [SURGE | {"value": 6}]}}
    page = Study(VESSEL, scenarios=scenarios).run().save(tmp_path).read_text(encoding="utf-8")
    assert "&lt;b&gt;short: The run ends while stress is heading" in page
