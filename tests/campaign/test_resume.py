"""Resuming, refusing to, and the command line."""

import json

import pytest

from ftcopt import InputError, Study
from ftcopt.campaign import run_campaign
from ftcopt.campaign.judge import Judge, hung
from ftcopt.cli import main

FILES = ("campaign.csv", "campaign.search.csv", "campaign.json")
STUDY = """
format = 1
sample_time = 0.1
states.x = { min = -1, max = 3, scale = 1 }
inputs.u = { nominal = 1, min = -5, max = 5 }
faults.f = { max = 10 }
equations.x = "-x + u + f"
controllers.backup = { kind = "expression", command = "1 - 8 * (x - 1)", active = false }
supervisor = { kind = "trip", level = 1.3 }
[campaign]
tolerance = 0.05
[campaign.cases."=hot, <b>Überlauf</b>"]
fault = "f"
"""


@pytest.fixture
def run(bare, tmp_path):
    bare["campaign"] |= {"runs": 12, "tolerance": 0.05}

    def run(changes=None, **options):
        return run_campaign(Study(bare, changes), tmp_path, workers=0, **options)

    return run


@pytest.fixture
def made(monkeypatch):
    """The numbers of the runs that are really made."""
    numbers, original = [], Judge._outcome
    monkeypatch.setattr(
        Judge, "_outcome", lambda self, task: numbers.append(task.run) or original(self, task)
    )
    return numbers


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text(STUDY, encoding="utf-8")

    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["campaign", "lag.toml", "--workers", "0", *arguments])
        return end.value.code, *capfd.readouterr()

    return call


def test_only_missing_runs_are_made_wherever_the_file_was_torn(run, made, tmp_path):
    run()
    whole = {name: (tmp_path / name).read_bytes() for name in FILES}
    lines = whole["campaign.csv"].splitlines(keepends=True)
    searches = whole["campaign.search.csv"].splitlines(keepends=True)
    every = range(1, 12 + len(searches))
    for kept, search, missing in [
        (lines, searches, []),
        ([*lines[:12], lines[12][:-1]], searches, [12]),
        ([lines[0], *lines[:4:-1], lines[2], lines[1][:20]], searches, [1, 3, 4]),
        ([*lines[:11], b"\0" * 300], searches, [11, 12]),
        (lines, [*searches[:3], searches[3][:9]], every[14:]),
        ([lines[0][:7]], [], every),
        ([b"\xef\xbb\xbf", *(line[:-1] + b"\r\n" for line in lines[:12])], searches, [12]),
    ]:
        (tmp_path / "campaign.csv").write_bytes(b"".join(kept))
        (tmp_path / "campaign.search.csv").write_bytes(b"".join(search))
        made.clear()
        run()
        assert sorted(made) == list(missing)
        for name, content in whole.items():
            now = (tmp_path / name).read_bytes()
            assert now.removeprefix(b"\xef\xbb\xbf").replace(b"\r", b"") == content


def test_hung_runs_are_made_again_under_another_timeout(run, made, monkeypatch):
    real = Judge._outcome
    with monkeypatch.context() as patch:
        patch.setattr(Judge, "_outcome", lambda self, t: hung(300) if t.run == 5 else real(self, t))
        run(refine=False)
    made.clear()
    assert run(refine=False).summary["statuses"]["hung"] == 1
    assert run({"campaign.timeout": 900}, refine=False).summary["statuses"]["ok"] == 12
    assert made == [5]


def test_an_interrupted_campaign_keeps_its_rows_and_says_so(run, tmp_path, rows):
    labels = []

    def progress(label, share):
        labels.append(label)
        if share and share > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(progress=progress)
    assert labels[-1].endswith(" s left")
    assert 3 < len(rows(tmp_path / "campaign.csv")) < 12
    assert json.loads((tmp_path / "campaign.json").read_text())["complete"] is False
    assert "has not finished" in (tmp_path / "report.html").read_text()


def test_a_changed_study_is_refused_with_the_reason(run, tmp_path, monkeypatch):
    run(refine=False)
    before = (tmp_path / "campaign.csv").read_bytes()
    for changes, options, reason in [
        ({"parameters.k": 2}, {}, "parameters.k was 1 and is now 2"),
        ({"controllers.main.kind": "lqr"}, {}, "controllers was added"),
        ({"campaign.cases.step.onset": 2}, {}, r"step.onset.values was \[1\] and is now \[2\]"),
        ({"campaign.designs.b": {"parameters.k": 2}}, {}, "the list of designs was"),
        ({}, {"seed": 5}, "campaign.seed was 0 and is now 5"),
        ({}, {"runs": 13}, "campaign.runs was 12 and is now 13"),
    ]:
        with pytest.raises(InputError, match=f"cannot resume.*{reason}.*--restart"):
            run(changes, **options)
    with monkeypatch.context() as patch:
        patch.setattr("ftcopt.campaign.plan.source_digest", lambda: "newer")
        with pytest.raises(InputError, match="another version"):
            run()
    assert (tmp_path / "campaign.csv").read_bytes() == before
    run({"description": "new", "scenarios.other": {"duration": 1}, "campaign.timeout": 9})
    assert (tmp_path / "campaign.csv").read_bytes() == before
    assert run({"parameters.k": 2}, restart=True, refine=False).summary["search_runs"] == 0
    assert (tmp_path / "campaign.csv").read_bytes() != before


def test_a_change_in_the_file_of_the_simulated_plant_is_refused(run, tmp_path):
    plant = tmp_path / "real.toml"
    text = 'states.x = {}\ninputs.u = {nominal = 1}\nfaults.f = {}\nequations.x = "u + f - %s * x"'
    plant.write_text(text % 1.1)
    run({"simulation.plant": str(plant)}, refine=False)
    plant.write_text(text % 1.2)
    with pytest.raises(InputError, match="a simulated plant's file"):
        run({"simulation.plant": str(plant)})


def test_edited_rows_and_strange_files_are_refused(run, tmp_path):
    path = tmp_path / "campaign.csv"
    path.write_text("my own notes")
    with pytest.raises(InputError, match="no campaign.json beside it"):
        run()
    assert path.read_text() == "my own notes"
    run(restart=True, refine=False)
    path.write_text(path.read_text().replace("violated", "safe", 1))
    with pytest.raises(InputError, match=r"line \d+ is not as the campaign wrote it"):
        run()


def test_two_campaigns_cannot_share_a_folder(run):
    def progress(label, share):
        if share:
            run()

    with pytest.raises(InputError, match="another campaign is running here"):
        run(progress=progress)


def test_the_command_sweeps_and_reruns_a_row(cli, tmp_path, rows):
    status, out, _ = cli("--runs", "6", "--seed", "3", "--json")
    assert (status, json.loads(out)["runs"], json.loads(out)["seed"]) == (0, 6, 3)
    folder = tmp_path / "results" / "lag"
    found = rows(folder / "campaign.csv")
    assert [row["case"] for row in found] == ["'=hot, <b>Überlauf</b>"] * 6
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "Failure modes and effects" in report and "Coverage map" in report
    assert "<b>Überlauf" not in report

    row = next(row for row in found if (row["verdict"], row["unaided"]) == ("safe", "violated"))
    name = f"run-{row['run']}"
    status, out, _ = cli("--row", row["run"], "--json")
    assert status == 0
    assert json.loads(out)["scenarios"][name]["least_margin"] == float(row["least_margin"])
    assert (folder / name / f"{name}.csv").exists()
    assert "violated" in cli("--row", row["run"], "--unaided")[1]
    status, out, err = cli("--row", row["run"], "--set", "supervisor.level=9")
    assert "violated" in out and "supervisor.level was 1.3 and is now 9" in err

    status, out, _ = cli("--runs", "6", "--seed", "3", "--set", "campaign.expect=safe")
    assert status == 1 and "Runs that are not safe" in out
    for arguments, message in [
        (["--row", "999"], "there is no run 999"),
        (["--row", "1", "--out", "elsewhere"], "holds no campaign"),
        (["--row", "1", "--set", "campaign.vary.start.x=[1, 2]"], "belong to another campaign"),
        (["--unaided"], "needs --row"),
        (["--runs", "7"], "cannot resume"),
        (["--out", "new", "--workers", "-1"], "--workers: must be a whole number"),
        (["--out", "new", "--scheduler", "x"], "the cluster decides"),
    ]:
        status, _, err = cli(*arguments)
        assert status == 2 and message in err and err.count("\n") == 1


def test_the_command_compares_study_files(cli, tmp_path):
    (tmp_path / "late.toml").write_text(STUDY.replace("1.3", "9"), encoding="utf-8")
    status, out, _ = cli("--runs", "8", "--no-refine", "--compare", "late.toml", "--json")
    designs = json.loads(out)["designs"]
    assert (status, list(designs)) == (0, ["lag", "late"])
    assert designs["late"]["safe"] == designs["lag"]["unaided"] < designs["lag"]["safe"]
