import dataclasses
import html
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import ftcopt
from ftcopt import Design, InputError, Results
from ftcopt.exhibits import Chart, Panel, Series, Table, plain
from ftcopt.report import write_report
from ftcopt.report.data.text import span
from ftcopt.report.html import page
from ftcopt.report.plots import timeplots
from ftcopt.report.plots.setplots import mode_colours, set_plot
from ftcopt.report.plots.svg import draw
from ftcopt.report.store import store


def read(path):
    return path.read_text(encoding="utf-8")


def words(path):
    body = read(path).partition("<main>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def test_verdicts_come_first_and_axes_carry_units(results, saved):
    said = words(saved / "report.html")
    order = [said.index(title) for title in ("Verdicts", "Scenarios", "Design", "Optimisations")]
    assert order == sorted(order)
    crossing = results["burst"].violations[0]["time"]
    assert re.search(rf"burst violated no yes x: -[\d.]+ bar x > 3 bar at {crossing:.5g} min", said)
    for expected in ("x (bar)", "u (kg/s)", "time (min)", "Gain K", "2 safe", "1 violated"):
        assert expected in said
    assert results["burst"].events("fault")[0]["reason"] in said
    assert results.design.data["records"][0]["solver"] in said


def test_the_report_is_rebuilt_alike_from_the_files(saved):
    first = (saved / "report.html").read_bytes()
    (saved / "report.html").unlink()
    assert write_report(saved).read_bytes() == first


def test_users_text_stays_text_and_nothing_is_fetched(tables, tmp_path):
    evil = '"><script src=x>&amp;$a$'
    tables |= {"name": evil, "description": evil, "time_unit": evil}
    tables["states"]["x"]["unit"] = evil
    tables["controllers"] = {evil: {"kind": "lqr"}, "spare": {"kind": "pid"}}
    tables["scenarios"] = {evil: tables["scenarios"]["burst"], "b": {"description": evil}}
    report = ftcopt.Study(tables).run().save(tmp_path)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(read(report))
    assert not {tag for tag, _ in tags} & {"script", "img", "link", "iframe"}
    anchors = {f"#{given['id']}" for _, given in tags if "id" in given}
    assert {given["href"] for _, given in tags if "href" in given} <= anchors
    assert not re.search(r"https?:|url\(|@import", read(report))
    assert f"x ({evil})" in words(report)


def test_a_signal_is_drawn_with_its_estimate_limit_and_events(results):
    burst = results["burst"]
    design = Design(burst.design.data | {"observers": {"eye": {"kind": "kalman"}}})
    columns = burst.columns | {"eye.f": burst["f"] * 0.9, "eye.u.gain": burst["f"] * 0.1}
    result = dataclasses.replace(burst, design=design, columns=columns)
    curves = {curve.label: curve for curve in timeplots.signal_plot(result, "x").curves}
    assert list(curves["limit"].y) == [-2, 3] and list(curves["fault"].x) == [1]
    assert list(curves["set point"].y) == pytest.approx([1])
    assert (*curves["violation"].x, *curves["violation"].y) == (burst.violations[0]["time"], 3)
    curves = {curve.label: curve.y for curve in timeplots.signal_plot(result, "f").curves}
    assert (curves["actual"][-1], curves["estimate by eye"][-1]) == (10, 9)
    assert timeplots.scenario_signals(result)[0] == ["x", "u", "f", "u.gain"]


def test_a_runaway_hides_neither_its_start_nor_the_other_runs(results):
    burst = results["burst"]
    late = burst["t"] > 4
    burst = dataclasses.replace(burst, columns=burst.columns | {"x": burst["x"] + 1000 * late})
    whole, close = timeplots.scenario_plots(burst, ["x"], extras=True)
    assert whole.y_range[1] > 1000 and 3 < close.y_range[1] < 4
    overlay = timeplots.overlay_plot({"burst": burst, "calm": results["calm"]}, "x")
    assert 3 < overlay.y_range[1] < 5 and "↑ burst 100" in draw(overlay, 380, 200)


@pytest.fixture
def with_set(results):
    outline = {"x": "x", "y": "u", "points": [[0, -2], [3, -2], [3, 4], [0, 4]]}
    box = {"kind": "polytope", "status": "ok", "evidence": "linear", "variables": ["x", "u"]}
    box |= {"outlines": [outline], "assumptions": ["sensors are exact"], "volume": 18.0}
    example = {"state": {"x": 2.5, "u": 3.5}}
    wrong = box | {"status": "refuted", "evidence": "proved", "counterexample": example}
    controllers = {"main": {"kind": "lqr"}, "backup": {"kind": "lqr"}}
    sets = {"box": box, "wrong": wrong}
    design = Design(results.design.data | {"sets": sets, "controllers": controllers})
    calm = results["calm"]
    columns = calm.columns | {"backup.running": 1.0 * (calm["t"] >= 4)}
    return dataclasses.replace(calm, design=design, columns=columns)


def test_a_trajectory_changes_colour_with_the_controllers(with_set):
    plot = set_plot(with_set.design, ["wrong"], ("x", "u"), [with_set], mode_colours([with_set]))
    curves = {curve.label: curve for curve in plot.curves}
    alone, both = curves["main running"], curves["main + backup running"]
    assert alone.colour != both.colour
    np.testing.assert_array_equal(np.isfinite(alone.x), with_set["t"] <= 4)
    np.testing.assert_array_equal(np.isfinite(both.x), with_set["t"] >= 4)
    assert (*curves["counterexample"].x, *curves["counterexample"].y) == (2.5, 3.5)
    columns = {key: values for key, values in with_set.columns.items() if key != "x"}
    replay = dataclasses.replace(with_set, columns=columns)
    plot = set_plot(replay.design, ["box"], ("x", "u"), [replay], mode_colours([replay]))
    assert plot.curves[1].x[0] == with_set["x.measured"][0] != with_set["x"][0]


def test_a_set_shows_its_evidence_and_a_refuted_one_claims_none(with_set, tmp_path):
    said = words(Results(with_set.design, {"calm": with_set}).save(tmp_path))
    assert "linear or polytopic model only" in said and "sensors are exact" in said
    assert "The set wrong is refuted" in said and "x = 2.5" in said
    assert "proved" not in said


def test_findings_lead_and_detail_is_folded(results, saved):
    said, entry = words(saved / "report.html"), results["burst"].summary
    assert said.index("burst x crosses its limit (3 bar)") < said.index("scenario verdict")
    assert f"{span(entry['violations'][0]['time'] - 1, 'min')} after the fault" in said
    unfolded = re.sub(r"(?s)</summary>.*?</details>", "", read(saved / "report.html"))
    assert "Gain K" in unfolded and "u_set + K" not in unfolded and "u_set + K" in said


def test_the_conditions_of_a_proof_and_the_clauses_of_a_status_are_lists(with_set, tmp_path):
    box = with_set.design.data["sets"]["box"] | {"reason": "one (a; b); two"}
    box |= {"evidence": "conditional", "conditions": ["no noise", "no <hold>"]}
    design = Design(with_set.design.data | {"sets": {"box": box}})
    run = dataclasses.replace(with_set, design=design)
    text = read(Results(design, {"calm": run}).save(tmp_path))
    assert "<li>no noise</li><li>no &lt;hold&gt;</li>" in text
    assert '>ok: one (a; b)</dd><dd class="item">two<' in text


def test_runs_that_end_together_share_one_tag_on_a_set(with_set):
    far = with_set.columns | {"x": np.linspace(1, 2.8, len(with_set["t"]))}
    runs = [dataclasses.replace(with_set, name=name) for name in "ab"]
    runs.append(dataclasses.replace(with_set, name="c", columns=far))
    plot = set_plot(with_set.design, ["box"], ("x", "u"), runs, mode_colours(runs))
    assert {"1: a", "2: b", "3: c"} <= {curve.label for curve in plot.curves}
    assert re.findall(r'class="note"[^>]*>([^<]*)', draw(plot, 570, 310)) == ["1, 2", "3"]


def test_exhibits_are_shown_and_a_malformed_one_costs_only_itself(results, tmp_path):
    exhibits = [
        Table("Odd rows", ["a", "b"], [[1.5, None], [[1, 2], True], []], "Below the table."),
        Chart("By column", [Panel("when", "what", [Series("state", "t", "x", notes=["here"])])]),
        Chart("Named rows", [Panel("t", "", [Series("on", [0, 1], [0, 1])], rows=["up", "dn"])]),
        Chart("Wrong", [Panel("t", "y", [Series("s", "t", "absent")])]),
    ]
    calm = results["calm"]
    calm = dataclasses.replace(calm, details=calm.details | {"exhibits": plain(exhibits)})
    said = words(Results(results.design, {"calm": calm}).save(tmp_path))
    for expected in ("1.5 – 1, 2 yes", "Below the table.", "what against when", "here", "up dn"):
        assert expected in said
    assert "'Wrong' cannot be shown: unknown column 'absent'" in said


def test_a_replay_without_true_states_is_drawn_with_its_gaps(results, tmp_path):
    calm = results["calm"]
    measured = np.where(abs(calm["t"] - 4) < 1, np.nan, calm["x.measured"])
    columns = {"t": calm["t"], "x.measured": measured, "u.command": calm["u.command"]}
    summary = calm.summary | {"peaks": {}, "margins": {}, "iae": {}, "final": {}}
    replay = dataclasses.replace(calm, name="replay", columns=columns, summary=summary)
    report = Results(results.design, {"replay": replay}).save(tmp_path)
    assert "x (bar) against time (min)" in words(report) and "u (kg/s) against" in words(report)
    assert max(d.count("M") for d in re.findall(r'class="line"[^>]* d="(.*?)"', read(report))) == 2


def test_a_campaign_is_a_section_with_or_without_runs(lag_study, results, saved, tmp_path):
    campaign = {"format": 1, "exhibits": plain([Table("Survival", ["share"], [[0.75]])])}
    (tmp_path / "campaign.json").write_text(json.dumps(campaign))
    assert "Campaign Survival share 0.75" in words(write_report(tmp_path))
    store(saved, results.design, fingerprints=results.fingerprints, campaign=campaign)
    assert "Campaign Survival" in words(saved / "report.html")
    assert "Campaign Stale" in words(lag_study(2).run("calm").save(saved))


def test_folders_are_compared_side_by_side(lag_study, saved, tmp_path):
    lag_study(2).run("burst").save(tmp_path / "faster")
    before = read(saved / "report.html")
    said = words(write_report([saved, tmp_path / "faster"]))
    assert re.search("burst out violated .* burst faster safe", said)
    assert "parameters.k 1 2" in said and "have not been run: calm, other" in said
    assert read(saved / "report.html") == before


def test_damage_deep_in_a_file_is_an_error_of_input_and_loses_no_run(lag_study, saved):
    summary = json.loads(read(saved / "summary.json"))
    summary["scenarios"]["calm"]["margins"] = {"x": "wide"}
    (saved / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="damaged"):
        write_report(saved)
    with pytest.raises(InputError, match="results are stored, but no report"):
        lag_study(2).run("burst").save(saved)
    assert json.loads(read(saved / "summary.json"))["scenarios"]["burst"]["verdict"] == "safe"
    assert "violated" not in read(saved / "report.html")


def test_many_noisy_states_fit_and_the_violated_one_is_in_front(results, saved):
    names = [f"x{i}" for i in range(40)]
    plant = results.design.data["plant"] | {"states": names, "outputs": names}
    design = Design(results.design.data | {"plant": plant | {"units": dict.fromkeys(names, "K")}})
    rng = np.random.default_rng(4)
    columns = {f"{x}{end}": rng.normal(size=3000) for x in names for end in ("", ".measured")}
    columns |= {"t": np.arange(3000.0), "x33": 1e-3 * columns["x33"]}
    burst = results["burst"]
    chatter = [{"time": i / 10, "kind": "switch", "reason": "again"} for i in range(5000)]
    summary = burst.summary | {"violations": [burst.violations[0] | {"variable": "x33"}]}
    run = dataclasses.replace(
        burst, design=design, columns=columns, summary=summary | {"events": chatter}
    )
    first, further = timeplots.scenario_signals(run)
    assert len(first) == 6 and "x33" in first and len(further) == 34
    runs = {str(i): dataclasses.replace(run, name=str(i)) for i in range(15)}
    report = page.render([(page.stored_folder(saved), runs)])
    assert len(report) < 5_000_000 and report.count(b"<title>x33 (K) against") >= 15
