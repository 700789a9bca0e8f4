from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from ftcopt import Study
from ftcopt.diagnosis.detection.isolability import isolability
from ftcopt.diagnosis.detection.thresholds import Response, sensor_noise, threshold
from ftcopt.errors import DesignError


def scalar(a, b, c, d):
    return Response(*(np.array([[value]], dtype=float) for value in (a, b, c, d)))


def context(tables, noise, rate):
    return SimpleNamespace(
        plant=Study(tables).plant, noise=np.array([noise]), false_alarm_rate=rate
    )


def test_first_order_responses_have_their_closed_forms():
    assert scalar(0.9, 2, 1, 0).spread(0.5) == approx(1 / np.sqrt(1 - 0.81))
    assert scalar(-0.9999, 1, 3, -1).worst(2) == approx(2 * (1 + 3 / 1e-4), rel=1e-6)
    assert scalar(0, 0, 0, 1).smoothed(0.2).spread() == approx(np.sqrt(0.2 / 1.8))
    with pytest.raises(DesignError, match="not stable"):
        scalar(1, 1, 1, 0).spread()


def test_a_threshold_is_passed_as_often_as_asked(lag):
    level = threshold(context(lag, 0.3, 0.1), scalar(0, 0, 0, 1).smoothed(0.5))
    noise = 0.3 * np.random.default_rng(0).normal(size=400_000)
    residual = np.convolve(noise, 0.5 ** np.arange(1, 40), "valid")
    assert np.mean(np.abs(residual) > level) == approx(0.1 * lag["sample_time"], rel=0.06)


def test_disturbances_add_their_worst_case_and_no_noise_has_a_floor(lag):
    quiet, direct = context(lag, 0.0, 1e-6), scalar(0, 0, 0, 1)
    assert sensor_noise(quiet) == approx(1e-3)
    assert threshold(quiet, direct, scalar(0.5, 1, 1, 0)) - threshold(quiet, direct) == approx(2)


def test_isolability_follows_the_piping():
    detect, apart = isolability(Study({"plant": "four-tanks"}).plant)
    assert {row[0]: row[2] for row in detect.rows}["fault leak"] == "y1"
    leak = dict(zip(apart.columns, apart.rows[0], strict=True))
    assert (leak["actuator v1"], leak["sensor y1"], leak["sensor y2"]) == ("yes", "by shape", "yes")


def test_isolability_finds_the_unseen_the_fading_and_the_alike():
    tables = {
        "states": {"a": {"scale": 1}, "b": {"scale": 1}, "c": {"scale": 1e6}},
        "inputs": {"u": {"scale": 1}},
        "faults": {name: {"max": 1} for name in ("alike", "hidden", "fading")},
        "equations": {"a": "-a + u + 3 * alike", "b": "a - 2 * b + fading", "c": "-c + hidden"},
        "outputs": {"y": "a", "z": "2 * b - fading"},
    }
    detect, apart = isolability(Study(tables).plant)
    assert [row[1] for row in detect.rows[:3]] == ["yes", "no", "while it changes"]
    assert "fault hidden" not in apart.columns
    assert apart.rows[0][apart.columns.index("actuator u")] == "no"
