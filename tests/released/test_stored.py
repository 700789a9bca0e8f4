"""What release 0.1.0 stored opens whole. The files are never written again by a later version."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ftcopt
from ftcopt.cli import main
from ftcopt.report import load_designs, write_report


@pytest.fixture(autouse=True)
def _copy(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("format-1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def read(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("folder", "name"), [("run", "surge"), ("replay", "replay")])
def test_every_stored_number_comes_back(folder, name):
    result = ftcopt.load_results(folder)[name]
    stored = read(f"{folder}/summary.json")["scenarios"][name]
    assert {key: result.summary[key] for key in stored} == stored
    table = rows(f"{folder}/{name}.csv")
    for column in table[0]:
        np.testing.assert_array_equal(result[column], [float(row[column]) for row in table])
    assert result.details["exhibits"] == read(f"{folder}/details/{name}.json")["exhibits"]


@pytest.mark.parametrize("folder", ["run", "replay", "campaign"])
def test_the_design_comes_back_with_its_set(folder):
    stored = read(f"{folder}/design.json")
    [design] = [d for d in load_designs(folder) if d.fingerprint == stored["fingerprint"]]
    assert design.data == stored
    np.testing.assert_array_equal(design.sets["safe"].A, stored["sets"]["safe"]["A"])


@pytest.mark.parametrize(
    ("folder", "source"),
    [
        ("run", "details/surge.json"),
        ("replay", "details/replay.json"),
        ("campaign", "campaign.json"),
    ],
)
def test_the_report_shows_every_stored_exhibit(folder, source):
    page = write_report(folder).read_text(encoding="utf-8")
    titles = [exhibit["title"] for exhibit in read(f"{folder}/{source}")["exhibits"]]
    assert titles
    assert [title for title in titles if title.replace("'", "&#39;") not in page] == []


def test_a_row_of_the_campaign_runs_again_to_the_same_margin():
    with pytest.raises(SystemExit) as ended:
        main(["campaign", "tank.toml", "--out", "campaign", "--row", "3"])
    assert not ended.value.code
    again = ftcopt.load_results("campaign/run-3")["run-3"].summary["least_margin"]
    assert again == pytest.approx(float(rows("campaign/campaign.csv")[2]["least_margin"]), rel=1e-6)


def test_a_new_run_is_stored_beside_the_old_one():
    old = ftcopt.load_results("run")["surge"]
    study = ftcopt.load_study("tank.toml", {"scenarios.calm": {"duration": 1}})
    study.run("calm", stored=load_designs("run")).save("run")
    both = ftcopt.load_results("run")
    assert set(both) == {"surge", "calm"}
    np.testing.assert_array_equal(both["surge"]["h"], old["h"])
    assert both["surge"].design.data == old.design.data
