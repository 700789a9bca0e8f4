"""Real processes: the rows must not depend on them, nor on their deaths."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ftcopt import InputError, Study
from ftcopt.campaign import run_campaign
from ftcopt.campaign.plan import RunPlan
from ftcopt.campaign.worker import Job
from ftcopt.simulation import Method
from ftcopt.study.kinds import KINDS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="looks at processes in /proc")

# It has no guard for __main__, on purpose.
SCRIPT = """
import json, sys
import campaign_methods as m
import ftcopt
from ftcopt.study.campaign import run_campaign

for kind, method in dict(threshold=m.Threshold, trip=m.Trip, gate=m.Gate).items():
    ftcopt.register_kind(kind, method)
print("started", flush=True)
run_campaign(ftcopt.Study(json.loads(sys.argv[1])), sys.argv[2], workers=2)
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def status(pid):
    """The state and the parent of a process; None if it has ended."""
    with contextlib.suppress(OSError):
        state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
        return None if state in "ZX" else (state, int(parent))


def waiting(folder):
    return [
        int(path.name.partition("-")[2]) for path in folder.glob("waiting-*") if path.read_text()
    ]


def contents(folder):
    return [
        (folder / name).read_bytes()
        for name in ("campaign.csv", "campaign.search.csv", "campaign.json")
    ]


@pytest.fixture
def environment():
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "3"}


@pytest.fixture
def gated(guarded, tmp_path):
    """A noisy campaign with one run in its midst that the gate holds up, and its files."""
    sizes = [i / 4 for i in range(1, 38)]
    sizes.insert(20, 9.75)
    case = {"fault": "f", "size": sizes, "onset": {"min": 1, "max": 2}}
    guarded["analyses"] = {"gate": {"kind": "gate", "folder": str(tmp_path)}}
    guarded["campaign"] |= {"cases": {"step": case}, "scenario": {"noise": {"x": 0.05}}}
    guarded["campaign"] |= {"tolerance": 0.01, "search": 6}
    run_campaign(Study(guarded), tmp_path / "here", workers=0)
    return guarded, contents(tmp_path / "here")


@pytest.mark.parametrize("workers", [1, 2])
def test_workers_give_the_same_rows_and_design_nothing(gated, tmp_path, workers):
    tables, expected = gated
    run_campaign(Study(tables), tmp_path / "out", workers=workers)
    assert contents(tmp_path / "out") == expected
    assert [path.name for path in tmp_path.glob("designed-*")] == [f"designed-{os.getpid()}"]


def test_a_killed_campaign_leaves_no_worker_and_resumes(gated, tmp_path, environment):
    tables, expected = gated
    (tmp_path / "shut").touch()
    (tmp_path / "script.py").write_text(SCRIPT)
    out = tmp_path / "out"
    command = [sys.executable, tmp_path / "script.py", json.dumps(tables), out]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as parent:
        try:
            (worker,) = until(lambda: waiting(tmp_path))
            # The last run is stored while an earlier one still hangs.
            until(lambda: b"\n38," in (out / "campaign.csv").read_bytes())
            children = [
                p.name
                for p in Path("/proc").glob("[0-9]*")
                if (status(p.name) or [0, 0])[1] == parent.pid
            ]
        finally:
            parent.kill()
        assert parent.stdout.read() == b"started\n"
    assert len(children) == 2 and str(worker) in children
    until(lambda: not any(map(status, children)))
    assert (tmp_path / f"waiting-{worker}").read_text() == "1"
    assert b"\n21," not in (out / "campaign.csv").read_bytes()
    (tmp_path / "shut").unlink()
    run_campaign(Study(tables), out, workers=0)
    assert contents(out) == expected


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_rows(gated, tmp_path, environment):
    distributed = pytest.importorskip("distributed")
    tables, expected = gated
    (tmp_path / "shut").touch()
    address = tmp_path / "scheduler.json"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": environment}
    options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options += ["--scheduler-file", address]
    with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:

        def start(role, *more):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options, *more]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, **quiet))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        own = ["--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
        workers = {process.pid: process for process in (start("worker", *own) for _ in range(2))}
        with distributed.Client(scheduler_file=str(address), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            scheduler = client.scheduler.address
        assert scheduler.startswith("tcp://127.0.0.1:")
        future = thread.submit(run_campaign, Study(tables), tmp_path / "out", scheduler=scheduler)
        (child,) = until(lambda: waiting(tmp_path) or (future.done() and future.result()))
        (tmp_path / "shut").unlink()
        workers.pop(status(child)[1]).kill()
        future.result(120)
        assert status(child) is None
        left = [(status(p.name) or [0, 0])[1] for p in Path("/proc").glob("[0-9]*")]
        assert not set(workers).intersection(left)
    assert contents(tmp_path / "out") == expected


def test_runs_that_fail_become_rows(bare, tmp_path, rows, capfd):
    bare["analyses"] = {"trouble": {"kind": "trouble"}}
    case = {"fault": "f", "onset": 1, "size": [0.1, 0.2, 0.3, 0.4, 0.45, 0.6, 0.8, 1]}
    bare["campaign"] |= {"cases": {"step": case}, "timeout": 3, "refine": False}
    result = run_campaign(Study(bare), tmp_path, workers=1)
    found = rows(tmp_path / "campaign.csv")
    assert [(row["status"], row["note"]) for row in found if row["class"] == "no-verdict"] == [
        ("crashed", "the process ended with status 7"),
        ("hung", "no result within the timeout of 3 s"),
        ("error", "ZeroDivisionError: a bug, in two lines"),
        ("diverged", "gave up"),
    ]
    assert [row["size"] for row in found if row["status"] == "ok"] == ["0.1", "0.3", "0.45", "1"]
    assert result.summary["designs"]["as written"]["cases"]["step"]["holds"]["safe"] == [0.1, 0.3]
    assert capfd.readouterr() == ("", "")


def test_a_class_that_workers_cannot_import_runs_here(bare, tmp_path, caplog, monkeypatch):
    seen = set()

    class Local(Method):
        def connect(self, context, loop):
            loop.on_start(lambda run: seen.add(os.getpid()))

    monkeypatch.setitem(KINDS["analyses"], "local", Local)
    study = Study(bare | {"analyses": {"a": {"kind": "local"}}})
    run_campaign(study, tmp_path, runs=2, refine=False, workers=2)
    assert seen == {os.getpid()}
    assert "move it to the top of a module" in caplog.text


def test_a_remote_worker_with_other_code_refuses(bare, monkeypatch):
    job = Job(RunPlan(Study(bare)), remote=True)
    monkeypatch.setattr("ftcopt.campaign.worker.source_digest", lambda: "older")
    with pytest.raises(InputError, match="another version of ftcopt"):
        job.judge()


def test_a_missing_extra_is_named(bare, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"ftcopt\[cluster\]"):
        run_campaign(Study(bare), tmp_path, scheduler="unused")


def test_a_job_needs_neither_a_design_nor_the_plants_file(tmp_path):
    (tmp_path / "lag.toml").write_text(
        'format = 1\nstates.x = {}\nfaults.f = { max = 1 }\nequations.x = "1 - x + f"'
    )
    gate = {"kind": "gate", "folder": str(tmp_path)}
    study = Study({"plant": "lag.toml", "analyses": {"gate": gate}}, folder=tmp_path)
    study.design()
    job = Job(RunPlan(study), remote=False)
    for name in ("lag.toml", f"designed-{os.getpid()}"):
        (tmp_path / name).unlink()
    assert job.judge().studies[0][0].fingerprint == study.fingerprint
    assert not list(tmp_path.iterdir())


def test_a_kind_that_only_an_axis_names_reaches_the_workers(guarded, tmp_path):
    del guarded["observers"]
    guarded["campaign"] |= {"vary": {"observers.high": [{"kind": "threshold", "level": 1.3}]}}
    result = run_campaign(Study(guarded), tmp_path, runs=2, refine=False, workers=1)
    assert list(result.frame()["detection"]) == ["detected", "detected"]


def test_a_scheduler_that_does_not_answer_is_named(bare, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("ftcopt.campaign.pools.CONNECT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="--scheduler: no Dask scheduler answers"):
            run_campaign(Study(bare), tmp_path, scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
