"""Every built-in study does what it says, and every offline script runs."""

import runpy
from pathlib import Path

import pytest

import ftcopt

SCRIPTS = sorted((Path(__file__).resolve().parents[1] / "offline").glob("*.py"))


@pytest.mark.parametrize("name", ftcopt.list_studies())
def test_every_scenario_ends_as_expected(name, built_in, outcome):
    study = built_in(name)
    assert study.spec.description
    study.check()
    surprises = [key for key in study.scenarios if not outcome(name, key).summary["as_expected"]]
    assert surprises == []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_offline_script(script, built_in, tmp_path, monkeypatch, capsys):
    def designed_once(name, overrides=None):
        return built_in(name).with_overrides(overrides) if overrides else built_in(name)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ftcopt, "load_study", designed_once)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
