"""What a campaign finds, against closed forms."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from ftcopt import Study
from ftcopt.campaign import run_campaign
from ftcopt.campaign.summary import frequency, proportion


@pytest.fixture
def sweep(tmp_path):
    """Runs one case, and gives the result and that case's figures."""

    def run(tables, case=None, **campaign):
        campaign = tables["campaign"] | campaign | ({"cases": {"step": case}} if case else {})
        study = Study(tables | {"campaign": campaign})
        result = run_campaign(study, tmp_path, workers=0, restart=True)
        return result, result.summary["designs"]["as written"]["cases"]["step"]

    return run


def exhibit(result, title):
    return next(item for item in result.exhibits if item["title"] == title)


def test_the_five_classes_and_their_borders(sweep, guarded):
    case = {"fault": "f", "onset": 1, "size": [0.2, 0.4, 1, 3, 7, 9]}
    result, found = sweep(guarded, case)
    frame = result.frame()
    classes = ["safe-unaided", "needless", "saved", "saved", "not-recovered", "broken"]
    assert list(frame["class"]) == classes
    assert list(frame["unaided"]) == ["safe"] * 3 + ["violated"] * 3
    assert (found["kept_safe"], found["kept_safe_not_recovered"], found["harmed"]) == (2, 1, 0)
    # Within its limits the backup leaves x = 1 + f / 9, and the band is 0.5.
    for criterion, size in {"unaided": 2, "recovered": 4.5, "safe": 8}.items():
        assert found["holds"][criterion] == pytest.approx([0.2, size], abs=0.01)
    for border in found["borders"]:
        assert 0 < border["failed"] - border["held"] <= 1e-3 * 8.8
    large = frame[frame["size"] > 2]
    assert list(large["unaided_time_to_violation"]) == pytest.approx(
        list(-np.log(1 - 2 / large["size"])), rel=1e-6
    )
    # The alarm comes at the first sample after x has passed 1.3.
    passed = -np.log(1 - 0.3 / frame["size"][1:])
    assert list(frame["time_to_detect"][1:]) == pytest.approx(list(np.ceil(passed * 10) / 10))
    assert (found["missed_alarms"]["count"], found["missed_alarms"]["of"]) == (1, 6)
    assert found["isolated"] == 5
    drawn = {
        s["label"]: s["x"] for s in exhibit(result, "Coverage map: step")["panels"][0]["series"]
    }
    assert drawn["saved by the backup"] == [1, 3]
    assert drawn["saved, but not recovered"] == [7]


def test_a_supervisor_that_does_harm_is_named(sweep, guarded):
    guarded["controllers"]["backup"]["command"] = 5
    result, found = sweep(guarded, {"fault": "f", "onset": 1, "size": [0.1, 1]}, refine=False)
    assert found["harmed"] == 1
    assert "only because the supervisor switched: 1" in exhibit(result, "Coverage")["caption"]


def test_borders_on_both_sides_of_the_healthy_value(sweep, bare):
    _, found = sweep(bare, {"actuator": "u", "effect": "stuck"}, runs=8)
    assert found["holds"]["safe"] == pytest.approx([-1, 3], abs=0.011)
    assert found["holds"]["recovered"] == pytest.approx([0.5, 1.5], abs=0.011)
    assert found["least_margin"] == pytest.approx(-4, abs=1e-3)


def test_a_border_is_that_of_the_worst_of_the_other_axes(sweep, bare):
    # x ends at (1 + f + w) / k, which is 3 for f = 3 k - 1 - w.
    vary = {"signals.w": {"min": -1, "max": 0.5}, "parameters.k": {"min": 0.9, "max": 2}}
    _, found = sweep(bare, {"fault": "f", "onset": 1, "vary": vary}, runs=8)
    assert found["holds"]["safe"] == pytest.approx([0, 1.2], abs=0.011)
    assert found["worst"]["values"] == {
        "size": 10,
        "onset": 1,
        "signals.w": 0.5,
        "parameters.k": 0.9,
    }


def test_each_line_of_a_grid_has_its_border(sweep, bare):
    case = {"fault": "f", "onset": 1, "size": {"min": 0, "max": 10, "points": 3}, "lasts": [0.5, 1]}
    result, found = sweep(bare, case)
    borders = {b["cell"]["lasts"]: b["held"] for b in found["borders"] if b["criterion"] == "safe"}
    exact = {lasts: 2 / (1 - math.exp(-lasts)) for lasts in (0.5, 1)}
    assert borders == pytest.approx(exact, abs=0.011)
    assert found["holds"]["safe"][1] == borders[1]
    line = exhibit(result, "Coverage map: step")["panels"][0]["series"][-1]
    assert (line["y"], line["x"]) == ([0.5, 1], pytest.approx(list(exact.values()), abs=0.011))


def test_a_gap_in_the_coverage_is_not_passed_over(sweep, bare):
    bare["equations"] = {"x": "-k * x + u + 4 * exp(-(f - 4)^2)"}
    result, found = sweep(bare, runs=16)
    width = math.sqrt(math.log(2))
    border = next(b for b in found["borders"] if b["criterion"] == "safe")
    assert found["holds"]["safe"] == pytest.approx([0, 4 - width], abs=0.011)
    assert border["holds_again"] == [pytest.approx([4 + width, 10], abs=0.011)]
    assert "Not monotone" in exhibit(result, "Failure modes and effects")["caption"]
    # The worst case lies inside the range, where no sample is.
    assert found["worst"]["values"]["size"] == pytest.approx(4, abs=0.15)


def test_nothing_is_claimed_where_the_healthy_end_fails(sweep, bare):
    _, found = sweep(bare, {"fault": "f", "size": {"min": 5, "max": 6}}, runs=4)
    assert found["holds"] == {"safe": None, "recovered": None}
    result, _ = sweep(bare, {"fault": "f", "size": {"min": 5, "max": 6}}, runs=4, refine=False)
    assert exhibit(result, "Failure modes and effects")["rows"][0][2].endswith("none nearer tried")


def test_a_border_that_the_duration_sets_is_marked(sweep, bare):
    result, found = sweep(bare, runs=4, duration=2)
    assert found["holds"]["safe"][1] == pytest.approx(2 / (1 - math.exp(-1)), abs=0.011)
    assert "longer runs may move" in exhibit(result, "Failure modes and effects")["caption"]


def test_a_ramp_reaches_its_size_at_its_rate(sweep, bare):
    case = {"actuator": "u", "effect": "gain", "size": [-4, 6], "rate": 0.5, "onset": 1.03}
    result, _ = sweep(bare, case, refine=False)
    # A ramp of slope r moves x by r (t - 1 + exp(-t)), and each limit is 2 away.
    t = result.frame()["time_to_violation"]
    assert list(0.5 * (t - 1 + np.exp(-t))) == pytest.approx([2, 2], rel=1e-6)


@pytest.mark.parametrize(
    ("case", "holds", "words"),
    [
        ({}, [0, 1.1], "0 to 1.1 (no more was reached) §"),
        ({"lasts": 4}, [0, 0.4], "0 to 0.4 (no more was reached) §"),
        ({"size": {"min": 5, "max": 6}}, None, "no size in the range was reached §"),
    ],
)
def test_a_ramp_counts_with_the_size_that_it_reached(sweep, bare, case, holds, words):
    result, found = sweep(bare, {"fault": "f", "rate": 0.1, "onset": 1} | case, runs=4)
    assert found["holds"]["safe"] == pytest.approx(holds)
    assert exhibit(result, "Failure modes and effects")["rows"][0][2] == words


def test_a_run_of_default_length_outlasts_its_ramp(sweep, bare):
    _, found = sweep(bare, {"fault": "f", "rate": 0.1, "onset": 1}, runs=4, duration=None)
    assert found["holds"]["safe"] == pytest.approx([0, 2], abs=0.011)
    assert found["unreached"] is None


def test_an_alarm_that_the_healthy_run_raises_too_is_no_detection(sweep, guarded):
    del guarded["supervisor"]
    # Without any fault, x passes the alarm's level at 5 - log(0.7) = 5.36.
    scenario = {"signals": {"u": "where(t < 5, 1, 2)"}, "setpoints": [{"at": 9, "x": 2}]}
    case = {"fault": "f", "onset": 1, "size": [0.001, 1, 0.002]}
    frame = sweep(guarded, case, scenario=scenario, refine=False)[0].frame()
    assert list(frame["detection"].fillna("")) == ["", "detected", ""]
    assert list(frame["false_alarm"]) == [True, False, True]
    assert frame["healthy_time"][1] == pytest.approx(5.4)


def test_a_warm_up_is_left_out_of_the_rate_of_false_alarms(sweep, bare):
    bare |= {"disturbances": {}, "equations": {"x": "-k * x + u + f"}}
    bare |= {
        "observers": {"k": {"kind": "kalman", "warm_up": 5}},
        "diagnosis": {"noise": {"x": 0.01}},
    }
    case, noise = {"fault": "f", "onset": 1, "size": 1e-5}, {"noise": {"x": 0.03}}
    result, found = sweep(bare, case, scenario=noise, runs=20, refine=False)
    healthy = (
        Study(bare).simulate(noise | {"duration": 12, "seed": s}) for s in result.frame()["seed"]
    )
    times = [[event["time"] for event in run.events("alarm")] for run in healthy]
    rate = sum(map(bool, times)) / sum((*found, 12)[0] - 5 for found in times)
    assert found["false_alarms_per_time"]["rate"] == pytest.approx(rate) and rate > 0.1
    assert found["mean_time_to_detect"] is None


def test_the_interval_of_false_alarms_covers_the_true_rate(sweep, guarded):
    del guarded["supervisor"]
    scenario = {"noise": {"x": 0.3 / stats.norm.isf(0.01)}}
    case = {"fault": "f", "size": 1, "onset": 2}
    _, found = sweep(guarded, case, scenario=scenario, runs=300, duration=3, confidence=0.99)
    # Each of the 25 samples until the fault is detected has one chance in a hundred.
    low, high = found["false_alarms"]["interval"]
    assert low < 1 - 0.99**25 < high < low + 0.14
    low, high = found["false_alarms_per_time"]["interval"]
    assert low < -10 * math.log(0.99) < high < 2.2 * low
    assert found["missed_alarms"]["count"] == 0
    assert found["missed_alarms"]["of"] == 300 - found["false_alarms"]["count"]


@pytest.mark.parametrize(("count", "trials"), [(0, 30), (3, 50), (7, 7)])
def test_the_intervals_are_the_exact_ones(count, trials):
    exact = stats.binomtest(count, trials).proportion_ci(0.9)
    assert proportion(count, trials, 0.9)["interval"] == pytest.approx(list(exact))
    low, high = frequency(count, 4.0, 0.9)["interval"]
    assert stats.poisson.cdf(count, 4 * high) == pytest.approx(0.05)
    assert stats.poisson.sf(count - 1, 4 * low) == pytest.approx(0.05 if count else 1)


def test_designs_meet_the_same_faults_and_noise(sweep, guarded):
    designs = {"twin": {"observers.high.level": 1.3}, "none": {"supervisor": False}}
    scenario = {"noise": {"x": 0.05}}
    result, _ = sweep(guarded, designs=designs, scenario=scenario, runs=10, refine=False)
    frame = result.frame()
    first, twin, none = (
        frame[frame["design"] == name].drop(columns="design").reset_index(drop=True)
        for name in ("as written", "twin", "none")
    )
    assert first.equals(twin)
    assert first["seed"].nunique() == 10
    assert none[["size", "seed", "verdict"]].values.tolist() == (
        first[["size", "seed", "unaided"]].values.tolist()
    )
    figures = result.summary["designs"]
    helped = int(first["size"].between(0.5, 8).sum())
    assert (figures["none"]["worse"], figures["none"]["better"]) == (helped, 0)
    assert exhibit(result, "Designs compared")["columns"][1:] == ["as written", "twin", "none"]


def test_a_setting_of_the_study_can_be_the_axis(sweep, guarded):
    vary = {"inputs.u.min": {"min": -5, "max": 0}}
    _, found = sweep(
        guarded,
        {"fault": "f", "size": 5, "onset": 1, "vary": vary},
        runs=2,
        tolerance=0.01,
        search=0,
    )
    assert found["axis"] == "inputs.u.min"
    assert found["holds"]["safe"] == pytest.approx([-5, -2], abs=0.05)


def test_axes_of_text_and_tables_are_mapped_and_rerun(sweep, guarded):
    vary = {"controllers.backup.command": ["-x", "1 - 8 * (x - 1)"]}
    vary["noise.x"] = {"values": [{"std": 0.01}, {"uniform": 0.02}]}
    result, _ = sweep(guarded, {"fault": "f", "size": 7, "onset": 1, "vary": vary}, runs=4)
    frame = result.frame()
    assert list(frame["verdict"]) == ["violated"] * 2 + ["safe"] * 2
    assert frame["controllers.backup.command"][1] == "-x"
    assert ",'-x," in (result.folder / "campaign.csv").read_text()
    for run in (1, 4):
        assert result.rerun(run).summary["least_margin"] == frame["least_margin"][run]


def test_every_row_reruns_to_the_same_figures(sweep, guarded):
    result, _ = sweep(guarded, scenario={"noise": {"x": 0.05}}, runs=4, tolerance=0.1)
    frame = result.frame(search=True)
    assert len(frame) > 4
    for run, row in frame.iterrows():
        again = result.rerun(run)
        assert (again.verdict, again.summary["least_margin"]) == (row.verdict, row.least_margin)
        assert result.rerun(run, supervised=False).verdict == row.unaided


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_result_can_be_copied_and_shown_in_a_notebook(bare, tmp_path, copied):
    bare["campaign"]["cases"] = {"<b>step": {"fault": "f", "onset": 1, "size": [1, 4]}}
    result = copied(run_campaign(Study(bare), tmp_path, refine=False, workers=0))
    assert list(result.frame()["verdict"]) == ["safe", "violated"]
    assert result.rerun(2).violations[0]["time"] == pytest.approx(1 + math.log(2), abs=1e-3)
    html = result._repr_html_()
    assert "Failure modes and effects" in html
    assert "&lt;b&gt;step" in html and "<b>" not in html
