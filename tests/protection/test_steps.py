"""The steps of the search, each on a plant that is small enough to reason about."""

import itertools
import math
import os

import numpy as np
import pytest

import ftcopt
from ftcopt.protection import sensors
from ftcopt.protection.advice import Adviser
from ftcopt.protection.backups import Backups
from ftcopt.protection.diagnosis import Diagnosis, readings
from ftcopt.protection.findings import warnings_of
from ftcopt.protection.forks import spread
from ftcopt.protection.scheme import Scheme
from ftcopt.protection.search import Search, Tried
from ftcopt.protection.settings import protect_settings
from ftcopt.protection.survey import survey_of
from ftcopt.protection.today import today_of
from ftcopt.solvers.optimise.cover import cheapest_cover


def today(**tables):
    study = ftcopt.Study({"sample_time": 0.1, **tables})
    return today_of(study, protect_settings(study))[0]


def surveyed(**tables):
    survey = survey_of(today(**tables), lambda: None)
    return survey, {mode.name: mode.trials[0] for mode in survey.modes}


def test_a_run_is_lengthened_until_a_slow_drift_crosses_under_the_worst_load():
    survey, leads = surveyed(
        states={"h": {"guess": 0, "max": 1}, "z": {}},
        faults={"leak": {"max": 0.004}},
        disturbances={"rain": {"min": -0.001, "max": 0.001}},
        equations={"h": "leak + rain - 1e-12 * h", "z": "-z"},
        outputs={},
    )
    outcome = survey.tried(leads["leak"])
    assert outcome.ended - leads["leak"].onset == pytest.approx(1 / 0.005, rel=1e-5)
    assert outcome.ended > 5 * survey.today.span and leads["leak"].load == {"rain": 0.001}


def test_a_drift_that_is_too_slow_for_any_run_is_not_taken_for_rest():
    survey, leads = surveyed(
        states={"h": {"guess": 0, "max": 1}, "z": {}},
        faults={"leak": {"max": 5e-5}},
        equations={"h": "leak - 1e-12 * h", "z": "-z"},
        outputs={},
    )
    assert survey.tried(leads["leak"]).heading == "h"


def test_a_failure_is_also_tried_once_its_load_has_settled():
    survey, _ = surveyed(
        states={"h": {"guess": 0, "max": 1}},
        faults={"surge": {"max": 1.5}},
        disturbances={"rain": {"min": 0, "max": 0.5}},
        equations={"h": "surge + rain - h"},
        outputs={},
    )
    first, *_, late = survey.modes[0].trials
    start = -0.5 * math.expm1(first.onset - late.onset)
    assert start > 0.45 and late.scenario.seed != first.scenario.seed
    assert survey.tried(late).ended - late.onset == pytest.approx(math.log(2 - start), rel=1e-4)


def test_a_swing_that_grows_slowly_from_noise_is_found():
    survey, leads = surveyed(
        states={"x": {"min": -1, "max": 1}, "y": {"scale": 1}},
        inputs={"u": {"min": -1, "max": 1}},
        equations={"x": "y", "y": "-x + 0.04 * y + u"},
        outputs={"y": "y"},
        controllers={"main": {"kind": "expression", "command": "-y"}},
    )
    outcome = survey.tried(leads["main-lost"])
    # The amplitude grows as exp(0.02 t), from between a hundredth and ten times the noise.
    assert math.log(100) < 0.02 * outcome.ended < math.log(1e5) and not outcome.safe


def test_a_backup_that_would_cross_another_limit_is_not_taken():
    survey, leads = surveyed(
        states={"h": {"guess": 1, "min": 0.4, "max": 1.5}},
        inputs={"feed": {"nominal": 1, "min": 0, "max": 1}},
        faults={"surge": {"max": 0.8}},
        equations={"h": "feed + surge - h"},
        protect={"skip": ["feed-stuck-low", "feed-weak"]},
    )
    found = Search(Backups(survey), Scheme(0.0), readings(survey)).run(thorough=False)
    # With the feed shut, the level settles at the surge, and so below 0.4 for a false reading.
    (rule,) = found.scheme.rules
    assert rule.backup.name == "feed-lower" and 1.2 < rule.level < 1.5
    assert all(outcome.safe for outcome in found.outcomes.values())
    assert not survey.tried(leads["surge"]).safe


def test_more_range_is_advised_for_an_actuator_that_rests_on_its_limit():
    survey, _ = surveyed(
        states={"h": {"guess": 1, "min": 0.4}},
        inputs={"feed": {"nominal": 1, "min": 0, "max": 1}},
        faults={"leak": {"max": 1}},
        equations={"h": "feed - leak - h"},
        protect={"skip": ["feed-stuck-low", "feed-weak"]},
    )
    # The level settles at feed - leak, so the feed must pass 1.4.
    advice = Adviser(Backups(survey), survey.alone).advise({})
    assert advice["leak"].helps[0] == "a maximum of feed of 2 instead of 1"


def test_a_sensor_that_no_estimate_can_replace_gets_a_warning():
    survey, leads = surveyed(
        states={"h": {"guess": 1, "min": 0, "max": 2}},
        inputs={"pump": {"nominal": 1, "min": 0, "max": 2}},
        equations={"h": "1 - pump"},
        controllers={"main": {"kind": "expression", "command": "1 + 0.2 * (h - 1)"}},
        protect={"skip": ["pump-stuck", "h-frozen"]},
    )
    scheme, trial = Diagnosis(survey).scheme(), leads["h-reads-low"]
    outcome = survey.again(survey.bench(survey.today.study(scheme.tables())), trial)
    survey.modes = []
    (warning,) = warnings_of(survey, Tried(scheme, survey.alone | {trial: outcome}), {})
    assert "No estimate can stand in for the sensor h" in warning


def test_the_cheapest_sensors_that_show_and_separate_the_faults_are_chosen():
    now = today(
        states={name: {"max": 1} for name in "abc"},
        faults={name: {"max": 1} for name in ("first", "second", "apart")},
        equations={"a": "first - a", "b": "a + second - b", "c": "apart - c"},
        outputs={"y": "b"},
        protect={
            "sensors": {
                "on_a": {"value": "a", "cost": 2},
                "on_c": {"value": "c", "cost": 2},
                "both": {"value": "a + b + c", "cost": 3},
            }
        },
    )
    placed = sensors.placement(now, sensors.candidates(now))
    assert placed.gaps["fault apart",] == ["on_c", "both"]
    assert placed.gaps["fault first", "fault second"] == ["on_a", "both"]
    assert placed.chosen == ["both"]


def test_a_cover_is_the_cheapest_of_all_subsets():
    random = np.random.default_rng(0)
    covers, costs = random.random((12, 8)) < 0.4, random.uniform(1, 3, 8)
    covers[:, 0] |= ~covers.any(axis=1)
    subsets = (list(s) for k in range(1, 9) for s in itertools.combinations(range(8), k))
    best = min(costs[s].sum() for s in subsets if covers[:, s].any(axis=1).all())
    assert costs[cheapest_cover(covers, costs)].sum() == pytest.approx(best)


def test_work_that_a_fork_dies_on_is_done_again_and_errors_come_back():
    parent = os.getpid()

    def work(i):
        if i == 3 and os.getpid() != parent:
            os._exit(1)
        return 12 // (6 - i)

    assert list(spread(work, range(5), lambda: None)) == [(i, 12 // (6 - i)) for i in range(5)]
    with pytest.raises(ZeroDivisionError):
        list(spread(work, range(8), lambda: None))


def test_two_tanks_that_run_empty_together_stay_empty():
    study = ftcopt.Study(
        {
            "sample_time": 0.5,
            "states": {"a": {"guess": 1, "scale": 1}, "b": {"guess": 0.5, "scale": 1}},
            "inputs": {"feed": {"nominal": 1, "min": 0}},
            "definitions": {"q": "sign(a - b) * sqrt(abs(a - b))"},
            "equations": {"a": "feed - q", "b": "q - sqrt(max(b, 0))"},
        }
    )
    result = study.simulate({"duration": 60, "signals": {"feed": 0}}, detailed=False)
    assert result.verdict == "safe" and np.abs(result["a"][30:]).max() < 1e-8
