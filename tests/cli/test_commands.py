import contextlib
import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ftcopt
from ftcopt.control.lqr import Lqr

FOLDER = Path("results/lag")


def stored():
    return {path: path.read_bytes() for path in FOLDER.rglob("*") if path.is_file()}


def test_run_prints_a_table_and_the_reports_path(cli):
    done = cli("run", "lag.toml")
    assert (done.status, done.err) == (0, "")
    heads, calm, burst, report = done.out.splitlines()
    assert calm.split()[:2] == ["calm", "safe"]
    assert burst.split()[:2] == ["[bold]burst[/x]", "violated"] and "x > 3 m at" in burst
    assert " after the " in burst and heads.endswith("time to act")
    assert report == f"Report: {FOLDER / 'report.html'}" and (FOLDER / "report.html").is_file()


def test_json_is_alone_on_standard_output_even_if_a_solver_prints(cli, monkeypatch):
    def noisy(*arguments, design=Lqr.design):
        os.write(1, b"a banner\n")
        sys.stdout.write("a warning\n")
        return design(*arguments)

    monkeypatch.setattr(Lqr, "design", noisy)
    done = cli("run", "lag.toml", "--json", "--out", "there")
    assert json.loads(done.out) == json.loads(Path("there/summary.json").read_text())
    assert "a banner" in done.err and "a warning" in done.err


def test_only_the_scenarios_just_run_decide_the_status(cli):
    done = cli("run", "lag.toml", "--set", "states.x.max=100")
    assert done.status == 1 and "NO: expected violated" in done.out
    done = cli("run", "lag.toml", "--scenario", "calm", "--scenario", "calm")
    assert done.status == 0 and "since they ran: [bold]burst[/x]" in done.out


def test_run_reuses_what_design_stored(cli, monkeypatch):
    own = ("--set", "scenarios.calm.set={'controllers.main.R' = 3}")
    done = cli("design", "lag.toml", *own)
    assert done.status == 0 and "controllers.main  lqr   linear" in done.out
    assert not (FOLDER / "summary.json").exists()
    monkeypatch.setattr(Lqr, "design", None)
    assert cli("run", "lag.toml", *own).status == 0


def test_report_rebuilds_and_compares(cli):
    cli("run", "lag.toml", "--out", "a")
    cli("run", "lag.toml", "--out", "b", "--set", "parameters.k=2", "--scenario", "calm")
    Path("a/report.html").unlink()
    assert cli("report", "a").status == 0 and Path("a/report.html").is_file()
    done = cli("report", "a", "b", "--out", "both", "--json")
    assert list(json.loads(done.out)["folders"]["b"]["scenarios"]) == ["calm"]
    assert "Comparison of a, b" in Path("both/report.html").read_text(encoding="utf-8")


def test_a_studys_name_cannot_leave_the_results_folder(cli):
    assert cli("design", "lag.toml", "--set", "name=../up").status == 0
    assert sorted(os.listdir()) == ["lag.toml", "results"]
    assert cli("design", "lag.toml", "--set", "name=v1.2").status == 0
    assert Path("results/v1.2/design.json").is_file()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("run lga.toml", 2, "did you mean 'lag.toml'"),
        ("run lag.toml --scenario clam", 2, "did you mean 'calm'"),
        ("run lag.toml --set controllers.main.knid=1", 2, "lag.toml: controllers.main.knid"),
        ("run lag.toml --set equations.x=-kk*x", 2, "did you mean 'k'"),
        ("run lag.toml --set states.y={unit='m'}", 2, "equations"),
        ("run lag.toml --set definitions={a={},b={}}", 2, "definitions.a"),
        ("run lag.toml --set states.x.min=4", 2, "is above max"),
        ("run lag.toml --set parameters.k=nan", 2, "finite"),
        ("run lag.toml --set equations.x=__import__('os')", 2, "equations.x"),
        ("run lag.toml --set equations.x=1+x^2", 3, "steady state"),
        ("run lag.toml --set k", 2, "KEY=VALUE"),
        ("run lag.toml --set name=x --out results/lag", 2, "holds the results of the study 'lag'"),
        ("run lag.toml --out lag.toml/x", 2, "lag.toml: is not a folder"),
        ("run lag.toml --ouf x", 2, "--out"),
        ("run", 2, "STUDY"),
        ("rnu", 2, "No such command"),
        ("report nowhere", 2, "nowhere: does not exist"),
        ("report results", 2, "holds no results"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(cli, arguments, status, message):
    cli("run", "lag.toml", "--scenario", "calm")
    before, done = stored(), cli(*arguments.split())
    assert (done.status, done.out) == (status, "")
    assert done.err.startswith("error: ") and done.err.count("\n") == 1 and message in done.err
    assert stored() == before


def test_circular_definitions_are_named(cli):
    with open("lag.toml", "a") as file:
        file.write('[definitions]\na = "b"\nb = "a"\n')
    done = cli("check", "lag.toml")
    assert done.status == 2 and "circular" in done.err


def test_a_failed_design_is_stored_and_exits_3(cli):
    done = cli("design", "lag.toml", "--set", "equations.x=x - 1")
    assert done.status == 3 and f"is in {FOLDER / 'design.json'}" in done.err
    assert "cannot be moved" in json.loads((FOLDER / "design.json").read_text())["failure"]
    assert cli("run", "lag.toml").status == 0


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 2, "json: No space left"),
        (MemoryError(), 2, "out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (ZeroDivisionError("a\nb"), 70, "unexpected ZeroDivisionError: a b"),
    ],
)
def test_trouble_from_outside_gives_no_traceback(cli, monkeypatch, error, status, message):
    def failing(_):
        raise error

    monkeypatch.setattr(os, "fsync", failing)
    done = cli("design", "lag.toml")
    assert done.status == status and message in done.err and done.err.count("\n") == 1
    assert not stored()


def test_a_ctrl_c_that_a_solver_swallows_still_stops_the_run(cli, monkeypatch):
    def deaf(*arguments, design=Lqr.design):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return design(*arguments)

    monkeypatch.setattr(Lqr, "design", deaf)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("run", "lag.toml").status == 130 and not stored()
    finally:
        signal.signal(signal.SIGINT, before)


def test_progress_shows_on_a_terminal(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    done = cli("run", "lag.toml", "--json")
    assert "Simulating [bold]burst[/x]" in done.err and json.loads(done.out)["format"] == 1


def test_list_help_and_version(cli):
    assert [line.split()[0] for line in cli("list").out.splitlines()] == [*ftcopt.list_studies()]
    assert cli("--version").out == f"ftcopt {ftcopt.__version__}\n"
    assert "Exit status" in cli().out and "--scenario" in cli("run", "--help").out


@pytest.mark.parametrize("command", ["--help", "list"])
def test_help_and_list_import_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "ftcopt", command]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=60)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pydantic", "casadi", "jinja2", "scipy"}


@pytest.mark.skipif(sys.platform == "win32", reason="pipes break differently there")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "ftcopt", "list"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
