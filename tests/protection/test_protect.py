"""The whole command, on an unstable plant whose times have closed forms."""

import csv
import json
import math
import tomllib
from threading import Event, Thread

import numpy as np
import pytest
from fmpy import simulate_fmu
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

import ftcopt
from ftcopt.cli import main
from ftcopt.monitoring.live import server
from ftcopt.settings import Whole
from ftcopt.solvers.graphs.native import compiler

HOSTILE = "=<b>half"
# With u stuck at s, x = s (e^t - 1), and v can hold x only while x + s < 1.
STUDY = f"""format = 1 # my own comment
time_unit = "min"
sample_time = 0.05
states.x = {{ min = -4, max = 4, scale = 1 }}
inputs.u = {{ nominal = 0, min = -1.5, max = 0.8 }}
inputs.v = {{ nominal = 0, min = -1, max = 1 }}
equations.x = "x + u + v"
diagnosis.noise = {{ x = 0.001 }}
controllers.main = {{ kind = "expression", command = {{ u = "-3 * x" }} }}

[protect]
skip = [
  "u-stuck", "u-weak", "v-stuck-high", "v-stuck-low", "x-reads-high", "x-reads-low",
  "x-drifts-high", "x-drifts-low", "x-frozen", "u-stuck-high",
]

[scenarios."{HOSTILE}"]
duration = 6
faults = [{{ at = 1, actuator = "u", stuck = 0.5 }}]
expect = "violated"

[scenarios.start]
duration = 3
start = {{ x = 0.05 }}
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protect")
    (folder / "drift.toml").write_text(STUDY)
    with pytest.raises(SystemExit) as ended:
        main(["protect", str(folder / "drift.toml"), "--out", str(folder / "out")])
    assert not ended.value.code
    return folder / "out"


@pytest.fixture(scope="module")
def summary(out):
    return json.loads((out / "protection.json").read_text())


def test_the_times_are_those_of_the_closed_forms(summary):
    own, low = summary["modes"][HOSTILE], summary["modes"]["u-stuck-low"]
    assert own["time_to_limit"] == pytest.approx(math.log(9), abs=1e-5)
    assert 0.99 * math.log(2) < own["time_to_act"] <= math.log(2)
    assert 0 < own["detected_after"] <= own["switched_after"] < own["time_to_act"]
    assert (own["verdict"], own["diagnosed_rightly"]) == ("safe", True)
    assert low["time_to_limit"] == pytest.approx(math.log(1 + 4 / 1.5), abs=2e-3)
    assert summary["format"] == 1 and "start" not in summary["modes"]


def test_a_lost_loop_of_an_unstable_plant_is_not_taken_to_rest(summary):
    lost = summary["modes"]["main-lost"]
    assert lost["unprotected"] == "violated" and lost["verdict"] == "safe"
    assert lost["evidence"] == "proved" and lost["detected_after"] == 0


def test_what_no_input_can_save_comes_first_with_what_would_help(summary):
    name, entry = next(iter(summary["modes"].items()))
    assert (name, entry["verdict"], entry["time_to_act"]) == ("u-stuck-low", "violated", None)
    # Against u = -1.5, a maximum of 1.5 is too little. Half of the failure is -0.75.
    wider, smaller = entry["lost"]["would_help"]
    assert "maximum of v of 3 instead of 1" in wider and "stuck at -0.75" in smaller


def test_the_best_fixed_trip_lies_before_the_point_of_no_return(summary):
    (trip,) = (trip for trip in summary["fixed_trips"]["trips"] if "above" in trip)
    assert trip["variable"] == "x" and 0.05 < trip["above"] < 0.5
    assert summary["protection"]["healthy_trips"] == 0


def test_the_written_study_does_what_the_table_says(out, summary):
    text = (out / "protected.toml").read_text()
    assert "# my own comment" in text and "NOT PROTECTED: u-stuck-low" in text
    study = ftcopt.load_study(out / "protected.toml")
    results = {name: study.simulate(name) for name in study.scenarios}
    assert all(result.summary["as_expected"] for result in results.values())
    assert not results["healthy"].events("switch") and not results["start"].events("switch")
    for name, entry in summary["modes"].items():
        assert results[name].verdict == entry["verdict"]

    # The backup as it is written, from the moment that the table gives, in SciPy.
    entry = summary["modes"][HOSTILE]
    law = tomllib.loads(text)["controllers"][entry["backup"]]["command"]["v"]
    x = 0.5 * math.expm1(entry["switched_after"])
    for _ in range(200):
        v = np.clip(eval(law, {"x": x}), -1, 1)
        x = solve_ivp(lambda _, x, v=v: x + 0.5 + v, (0, 0.05), [x], rtol=1e-9).y[0, -1]
    assert x == pytest.approx(results[HOSTILE]["x"][-1], abs=0.01) and abs(x) < 0.5


@pytest.mark.skipif(compiler() is None, reason="no C compiler")
def test_the_written_study_goes_to_c_and_to_an_fmu(out, tmp_path):
    for form in ("c", "fmu"):
        with pytest.raises(SystemExit) as ended:
            main(
                ["export", str(out / "protected.toml"), "--to", form, "--out", str(tmp_path / form)]
            )
        assert not ended.value.code
    (fmu,) = (tmp_path / "fmu").glob("*.fmu")
    assert validate_fmu(str(fmu)) == []

    # On the simulator's readings, the FMU starts the backup at the simulator's sample.
    study = ftcopt.load_study(out / "protected.toml")
    result = study.simulate(HOSTILE)
    (switch,) = result.events("switch")
    running, seconds = f"{switch['to']}.running", 60 * result["t"]
    readings = np.rec.fromarrays([seconds, result["x.measured"]], names=["time", "x.measured"])
    found = simulate_fmu(
        str(fmu), stop_time=120, output_interval=3, input=readings, output=[running]
    )
    # A step's commands show at its end.
    assert found["time"][found[running].argmax()] == pytest.approx(60 * switch["time"] + 3)


def test_the_written_study_advises_on_the_live_page(out, tmp_path):
    study, urls, ready, stop = ftcopt.load_study(out / "protected.toml"), [], Event(), Event()
    ignored = study.scenarios[HOSTILE].model_copy(update={"supervised": False, "duration": 2})
    stage = server.Stage(server.served_columns(study, study.simulate(ignored)), 0)
    serving = Thread(
        target=server.serve, args=(stage, 0, None, lambda url: (urls.append(url), ready.set()))
    )
    serving.start()
    assert ready.wait(300)

    def hear(event):
        if event["kind"] == "connection-lost":
            stop.set()

    live = ftcopt.monitor(study, urls[0], tmp_path, 300, on_event=hear, stop=stop)["replay"]
    serving.join()
    advised, acted = (r.events("switch")[0] for r in (live, study.simulate(HOSTILE)))
    assert advised["to"] == acted["to"] and advised["time"] == pytest.approx(
        acted["time"], abs=0.06
    )
    assert acted["to"] in (tmp_path / "status.html").read_text()


def test_a_users_text_stays_text(out):
    assert "<b>half" not in (page := (out / "report.html").read_text())
    assert "&lt;b&gt;half" in page and "last chance" in page
    with (out / "protection.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert float(rows["'" + HOSTILE]["time to limit (min)"]) == pytest.approx(math.log(9), 1e-5)


def test_it_never_writes_over_the_study_that_it_reads(out, capsys):
    with pytest.raises(SystemExit) as ended:
        main(["protect", str(out / "protected.toml"), "--out", str(out)])
    assert ended.value.code == 2 and "would be overwritten" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"states.x": Whole(scale=1)}, ftcopt.InputError, "no limit to protect"),
        ({"controllers.main.command.u": "0.1 * x"}, ftcopt.DesignError, "do not hold the healthy"),
        ({"protect.skip": ["u-waek"]}, ftcopt.InputError, "protect.skip.*u-weak"),
        ({"protect.inputs": ["w"]}, ftcopt.InputError, "protect.inputs"),
        ({"protect.sensors": {"y": "z"}}, ftcopt.InputError, "protect.sensors.y"),
    ],
)
def test_a_study_that_it_cannot_protect_is_refused_with_the_cause(changes, error, message):
    with pytest.raises(error, match=message):
        ftcopt.protect(ftcopt.Study(tomllib.loads(STUDY), changes))
