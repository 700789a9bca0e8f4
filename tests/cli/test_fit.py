import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import ftcopt
from tests.fitting.plants import lagged, steps

STUDY = """
format = 1
time_unit = "s"
sample_time = 1
[parameters]
K = 6  # from the data sheet
tau = 3.3
[states]
x = { min = -4, max = 4 }
[inputs]
u = { min = -3, max = 3 }
[equations]
x = "(K * u - x) / tau"
[outputs]
y = "x"
[assumptions]
parameters = { K = [1, 7] }
[controllers.off]
kind = "expression"
command = "0"
active = false
[supervisor]
kind = "certified"
backup = "off"
[scenarios.pushed]
duration = 40
parameters = { K = 2, tau = 10 }
noise = { y = { uniform = 0.05 } }
[controllers.push]
kind = "expression"
command = "3"
"""


@pytest.fixture
def fit(cli):
    """Fits that study to a log of K = 2 and tau = 10, whose name is markup."""
    random = np.random.default_rng(0)
    u = steps(random, 200, 25)
    columns = {
        "t": np.arange(200),
        "u": u,
        "PV": lagged(u, 2, 10) + random.uniform(-0.05, 0.05, 200),
    }
    pandas.DataFrame(columns).to_csv("<b>.csv", index=False)
    Path("plant.toml").write_text(STUDY)
    arguments = ["--free", "K,tau", "--column", "y=PV", "--set", "fit.starts=1", "--out", "out"]
    return lambda *more: cli("fit", "plant.toml", "<b>.csv", *arguments, *more)


def test_the_fitted_study_is_certified_as_it_is(fit):
    done = fit()
    assert done.status == 0
    assert "<b>.csv: The 200 rows" in done.out
    assert "not a guaranteed bound" in done.out
    assert "replaces the study's range, 1 to 7" in done.out
    page, text = (Path("out", name).read_text() for name in ("report.html", "fitted.toml"))
    assert "&lt;b&gt;.csv" in page and "<b>" not in page
    assert all(title in page for title in ("Readings and model", "Residuals", "RMS, not fitted"))
    assert "not a guaranteed bound" in text

    study, stored = (
        ftcopt.load_study("out/fitted.toml"),
        json.loads(Path("out/fit.json").read_text()),
    )
    for name, entry in stored["parameters"].items():
        assumed = study.spec.assumptions.parameters[name]
        found = [assumed.min, study.plant.parameters[name], assumed.max]
        assert found == pytest.approx([entry["low"], entry["value"], entry["high"]])
    assert study.spec.diagnosis.noise["y"].std == pytest.approx(0.05 / 3**0.5, rel=0.1)
    assert 0.05 < study.spec.assumptions.noise["y"] < 0.1
    # The true plant, pushed at its limit, lies within what the fit assumes and is saved.
    summary = study.simulate("pushed").summary
    assert (summary["verdict"], summary["within_assumptions"]) == ("safe", True)
    assert "assumption-broken" not in [event["kind"] for event in summary["events"]]


def test_json_stands_alone_and_the_log_is_still_described(fit):
    done = fit("--json", "--set", "fit.held_out=0")
    assert json.loads(done.out) == json.loads(Path("out/fit.json").read_text())
    assert json.loads(done.out)["format"] == 1
    assert "200 rows" in done.err


def test_a_missing_log_writes_nothing(fit):
    done = fit("absent.csv")
    assert (done.status, "absent.csv" in done.err, Path("out").exists()) == (2, True, False)
