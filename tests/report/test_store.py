import csv
import dataclasses
import errno
import json
import os

import numpy as np
import pandas as pd
import pytest

import ftcopt
from ftcopt import DesignError, InputError, Results
from ftcopt.control.lqr import Lqr
from ftcopt.report import load_designs, load_results
from ftcopt.report.data.files import checksum, csv_chunks, file_stem, read_csv
from ftcopt.report.store import store


def entries(folder):
    return json.loads((folder / "summary.json").read_text())["scenarios"]


def test_the_files_are_those_promised_and_strict(results, saved, contents):
    files = contents(saved)
    own = results["other"].design.fingerprint
    assert set(files) == {
        *("design.json", "summary.json", "report.html", f"designs/{own}.json"),
        *(f"{name}.csv" for name in results),
        *(f"details/{name}.json" for name in results),
    }
    for name, data in files.items():
        if name.endswith(".json"):
            assert json.loads(data, parse_constant=pytest.fail)["format"] == 1
    assert files["calm.csv"].startswith(b"t,x,u,")
    assert entries(saved)["other"]["design"] == own


def test_loading_gives_back_what_was_saved(results, saved):
    loaded = load_results(saved)
    assert list(loaded) == list(results) and loaded.fingerprints == results.fingerprints
    for name, result in results.items():
        assert loaded[name].summary.items() >= result.summary.items()
        assert loaded[name].details == result.details
        assert loaded[name].design.data == result.design.data
        pd.testing.assert_frame_equal(loaded[name].frame, result.frame, check_exact=True)


def test_every_float_survives_the_csv_file(tmp_path):
    bits = np.random.default_rng(0).integers(0, 2**64, 120_000, dtype=np.uint64).view(float)
    bits[~np.isfinite(bits)] = np.nan
    bits[:6] = np.nan, np.inf, -np.inf, -0.0, 5e-324, 1.7976931348623157e308
    columns = {"t": np.arange(len(bits)) * 0.1, '=a,"b\nρ': bits}
    path = tmp_path / "a.csv"
    path.write_bytes(b"".join(csv_chunks(columns)))
    back = read_csv(path, list(columns), checksum(columns))
    np.testing.assert_array_equal(back['=a,"b\nρ'], bits)
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "'=a,\"b\nρ"]
    np.testing.assert_array_equal([float(row[1]) for row in rows], bits)


def test_a_run_without_samples_is_stored(results, tmp_path):
    calm = results["calm"]
    empty = dataclasses.replace(calm, columns={k: v[:0] for k, v in calm.columns.items()})
    Results(results.design, {"calm": empty}).save(tmp_path)
    assert load_results(tmp_path)["calm"].frame.shape == (0, len(calm.columns))


def test_a_valid_stored_design_is_reused_and_a_stale_one_is_not(tables, saved, monkeypatch):
    calls, design = [], Lqr.design
    monkeypatch.setattr(Lqr, "design", lambda *args: calls.append(1) or design(*args))
    ftcopt.Study(tables).design(stored=load_designs(saved))
    assert not calls
    ftcopt.Study(tables, {"parameters.k": 2}).design(stored=load_designs(saved))
    assert calls


def test_running_one_scenario_keeps_the_others_and_marks_them(lag_study, results, saved):
    def stale():
        return [name for name, entry in entries(saved).items() if entry["stale"]]

    lag_study().run("burst").save(saved)
    assert list(entries(saved)) == ["calm", "burst", "other"] and stale() == []
    lag_study(2).run("burst").save(saved)
    assert stale() == ["calm", "other"]
    loaded = load_results(saved)
    assert loaded["calm"].design.data == results.design.data != loaded.design.data
    assert "2 stale" in (saved / "report.html").read_text(encoding="utf-8")
    lag_study().run("burst").save(saved)
    assert stale() == []
    lag_study(2).run().save(saved)
    assert len(list((saved / "designs").iterdir())) == 1


def test_a_changed_or_removed_scenario_alone_is_stale(tables, saved):
    del tables["scenarios"]["other"]
    tables["scenarios"]["burst"]["duration"] = 4
    tables["scenarios"]["new"] = {"duration": 1}
    ftcopt.Study(tables).run("new").save(saved)
    stale = {name: entry["stale"] for name, entry in entries(saved).items()}
    assert stale == {"calm": False, "burst": True, "new": False, "other": True}


def test_a_new_design_keeps_the_results_with_their_designs(lag_study, results, saved):
    assert lag_study(2).design().save(saved) == saved / "design.json"
    loaded = load_results(saved)
    assert all(result.summary["stale"] for result in loaded.values())
    assert loaded["calm"].design.fingerprint == results.design.fingerprint


def test_a_failed_design_displaces_nothing(tables, saved, tmp_path, contents):
    tables["equations"]["x"] = "x - 1 + 0 * u"
    with pytest.raises(DesignError) as failure:
        ftcopt.Study(tables).design()
    partial, before = failure.value.partial, contents(saved)
    assert partial.save(saved) == saved / "designs" / f"{partial.fingerprint}.json"
    assert contents(saved).items() > before.items()
    assert partial.save(tmp_path / "new") == tmp_path / "new" / "design.json"
    assert "cannot be moved" in load_results(tmp_path / "new").design.failure


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_at_any_step_leaves_the_folder_as_it_was(
    lag_study, saved, contents, monkeypatch, step, error
):
    changed, before, real = lag_study(2).run("calm"), contents(saved), getattr(os, step)
    for fatal in range(6):
        calls = iter(range(100))

        def failing(*args, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                raise error
            real(*args)

        monkeypatch.setattr(os, step, failing)
        with pytest.raises(type(error)):
            changed.save(saved)
        assert contents(saved) == before


def test_another_studys_folder_is_refused(tables, saved, contents):
    before = contents(saved)
    with pytest.raises(InputError, match="study 'lag', not of 'second'"):
        ftcopt.Study(tables | {"name": "second"}).design().save(saved)
    assert contents(saved) == before


def test_a_users_own_file_is_not_overwritten(results, tmp_path):
    (tmp_path / "calm.csv").write_text("my log")
    with pytest.raises(InputError, match="calm.csv: is not from ftcopt"):
        results.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my log"]


@pytest.mark.parametrize("name", ["summary.json", "design.json"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: '{"format": 1}', "name is missing"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "format 2"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_kept(
    results, saved, contents, name, change, message
):
    (saved / name).write_text(change((saved / name).read_text()))
    before = contents(saved)
    for action in (load_results, results.save):
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            action(saved)
    assert contents(saved) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("calm.csv", "../calm.csv", "outside"),
        ('"verdict": "safe"', '"verdict": "ok"', "no verdict"),
    ],
)
def test_a_summary_with_impossible_entries_is_refused(saved, old, new, message):
    path = saved / "summary.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_results(saved)


@pytest.mark.parametrize(
    "change",
    [lambda text: text[:-30], lambda text: text.replace("0.0,2.0", "0.0,2.5"), lambda text: ""],
)
def test_a_changed_record_is_noticed_but_stops_no_other_run(lag_study, saved, change):
    path = saved / "calm.csv"
    path.write_text(text := change(path.read_text()))
    with pytest.raises(InputError, match="calm.csv: .*run the scenario again"):
        load_results(saved)
    report = lag_study().run("burst").save(saved)
    assert "There are no plots: calm.csv" in report.read_text(encoding="utf-8")
    assert path.read_text() == text


def test_files_saved_again_by_an_editor_still_load(results, saved):
    for name, encoding in [("calm.csv", "utf-8-sig"), ("summary.json", "utf-16")]:
        (saved / name).write_text((saved / name).read_text(), encoding=encoding, newline="\r\n")
    np.testing.assert_array_equal(load_results(saved)["calm"]["x"], results["calm"]["x"])


def test_any_name_gets_a_file_of_its_own_inside_the_folder(results, tmp_path, contents):
    odd = ["../x", "a/b", "a\\b", "<script>", "=1+1", "CON", "nul", "LEAK", "ρ" * 200, " ", "a\nb"]
    odd.append("campaign")
    plain = ["Leak", "step-20", "slow ramp (2)", "überhitzt", "summary"]
    runs = {name: dataclasses.replace(results["other"], name=name) for name in plain + odd}
    Results(results.design, runs).save(tmp_path / "out")
    files = {name: entry["file"] for name, entry in entries(tmp_path / "out").items()}
    assert [files[name] for name in plain] == [f"{name}.csv" for name in plain]
    assert all("~" in files[name] and len(files[name].encode()) < 130 for name in odd)
    assert len({file.casefold() for file in files.values()}) == len(runs)
    assert all(name.startswith("out/") for name in contents(tmp_path))
    assert list(load_results(tmp_path / "out")) == plain + odd
    assert file_stem("..") != ".."


def test_a_heading_is_never_a_formula(tables, tmp_path):
    tables["controllers"] = {"=cmd": {"kind": "lqr"}}
    del tables["scenarios"]["other"]
    ftcopt.Study(tables).run("calm").save(tmp_path)
    with (tmp_path / "calm.csv").open() as file:
        assert "'=cmd.running" in next(csv.reader(file))
    assert "=cmd.running" in load_results(tmp_path)["calm"].columns


def test_a_replay_is_stale_only_when_the_design_changes(lag_study, results, saved):
    replay = dataclasses.replace(results["calm"], name="replay")
    store(saved, results.design, {"replay": replay}, results.fingerprints)
    lag_study().run("burst").save(saved)
    assert not entries(saved)["replay"]["stale"]
    lag_study(2).run("burst").save(saved)
    assert entries(saved)["replay"]["stale"]
