"""Which values count as readings."""

import math

import numpy as np
import pytest

from ftcopt.monitoring.live.samples import Sample, Value
from ftcopt.monitoring.live.screening import Screen
from ftcopt.monitoring.live.settings import monitor_settings
from tests.monitoring.live.rig import lag

NOISE = 1 + np.random.default_rng(0).normal(0, 0.01, 4000)


@pytest.fixture(scope="module")
def studies():
    return {"noisy": lag(sample_time=1), "quiet": lag(sample_time=1, diagnosis={})}


def screened(study, name, numbers, stamps=None, took=0.0):
    """The readings and the (sample, kind) of each event, with a sample every second."""
    events, readings = [], []

    def tell(kind, reason, signal):
        events.append((len(readings), kind))

    screen = Screen(study, monitor_settings(study), [name], tell)
    for t, number in enumerate(numbers):
        value = Value(number, "", t if stamps is None else stamps[t])
        readings.append(screen(t, Sample({name: value}, t, t, took))[name])
    return np.array(readings), events


@pytest.mark.parametrize("which", ["noisy", "quiet"])
@pytest.mark.parametrize("name", ["x", "u"])
def test_values_that_come_late_are_no_readings(studies, which, name):
    stamps = [t - 6 * (10 <= t < 30) for t in range(40)]
    readings, events = screened(studies[which], name, np.arange(40.0), stamps)
    assert events == [(10, "late"), (30, "restored")]
    assert np.flatnonzero(np.isnan(readings)).tolist() == list(range(10, 30))


def test_an_output_that_is_late_from_the_start_is_never_read(studies):
    readings, events = screened(studies["quiet"], "x", np.arange(9.0), np.arange(9) - 60)
    assert np.isnan(readings).all() and events == [(1, "late")]


def test_a_slow_answer_is_late(studies):
    assert screened(studies["quiet"], "x", [1.0], took=3)[1] == [(0, "late")]


@pytest.mark.parametrize("name", ["x", "u"])
def test_a_steady_value_that_is_stamped_only_on_change_is_not_late(studies, name):
    readings, events = screened(
        studies["quiet"], name, [1] * 20 + [2] * 20, [-9e5] * 20 + [20] * 20
    )
    assert events == [] and np.isfinite(readings[2:]).all()


def test_a_node_that_used_to_renew_its_stamp_is_late_when_it_stops(studies):
    stamps = np.minimum(np.arange(30), 20)
    assert screened(studies["quiet"], "u", [1] * 30, stamps)[1] == [(23, "late")]


@pytest.mark.parametrize("which", ["noisy", "quiet"])
def test_a_noisy_sensor_that_stops_changing_is_frozen_but_still_read(studies, which):
    numbers = [*NOISE[:50], *[NOISE[49]] * 30, *NOISE[50:60], *[NOISE[59]] * 15]
    readings, events = screened(studies[which], "x", numbers)
    assert events == [(59, "frozen"), (80, "frozen-over"), (99, "frozen")]
    assert readings.tolist() == numbers


def test_neither_a_coarse_sensor_nor_a_settled_exact_one_is_frozen(studies):
    coarse = np.round((NOISE - 1) / 0.035)
    assert 0.8 < np.mean(np.diff(coarse) == 0) < 0.9
    assert screened(studies["noisy"], "x", coarse)[1] == []
    settling = [round(math.exp(-t / 20) * math.cos(t / 5), 4) for t in range(400)]
    assert screened(studies["quiet"], "x", settling)[1] == []


def test_the_study_may_set_both_times():
    study = lag(sample_time=1, monitor={"late_after": {"x": 7}, "frozen_after": {"x": 3}})
    assert screened(study, "x", [1] * 9, [0] * 9)[1] == [(3, "frozen"), (8, "late")]
