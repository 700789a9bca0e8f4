"""Predictions of x' = u - x, where the greatest u is 2 + x, against closed forms."""

from dataclasses import replace
from math import exp, log

import casadi as ca
import numpy as np
import pytest

from ftcopt.control import Situation
from ftcopt.plant import Plant
from ftcopt.simulation.protocol.prediction import Command, Predictor, SituationSymbols

PLANT = Plant(
    {
        "states": {"x": {"guess": 0, "min": -9, "max": 3}},
        "inputs": {"u": {"nominal": 0, "min": -1, "max": "2 + x"}},
        "equations": {"x": "u - x"},
    }
)


def situation(x, u=0.0, gain=1.0, bias=0.0):
    actuator = {"u": np.array([u]), "gain": np.array([gain]), "bias": np.array([bias])}
    return replace(Situation.healthy(PLANT, [x]), **actuator)


@pytest.mark.parametrize(
    ("now", "command", "end"),
    [
        pytest.param(situation(-3, u=1.5), None, -1, id="a kept command follows its limit"),
        pytest.param(situation(0, u=-4, gain=0), None, -4 * (1 - exp(-1)), id="stuck beyond it"),
        pytest.param(situation(0, u=0.5, gain=0), 1, 0.5 * (1 - exp(-1)), id="stuck and driven"),
        pytest.param(situation(0, gain=0.5), -5, -0.5 * (1 - exp(-1)), id="weak after the clip"),
        pytest.param(situation(0, bias=-0.8), -0.5, -(1 - exp(-1)), id="biased up to its stop"),
    ],
)
def test_actuators_deliver_what_they_would_in_a_run(now, command, end):
    commands = [] if command is None else [Command([0], ca.SX(command))]
    path = Predictor(SituationSymbols(PLANT), commands).path(now, 1.0)
    assert path.states[-1] == pytest.approx([end], abs=1e-6)


def test_the_path_is_unsafe_from_the_crossing_on():
    path = Predictor(SituationSymbols(PLANT)).path(situation(0, u=6, gain=0), 1.0)
    assert path.safe.tolist() == (path.times < log(2)).tolist()


@pytest.mark.parametrize(("held", "end"), [(True, 1.5 * exp(-1) - 0.5), (False, exp(-1.5))])
def test_the_first_command_wins_and_is_held_if_sampled(held, end):
    known, gain = SituationSymbols(PLANT), ca.SX.sym("gain")
    predictor = Predictor(known, [Command([0], -gain * PLANT.x, held), Command([0], ca.SX(1))])
    step = predictor.step(gain, predictor.u, points=2, tolerance=1e-9, steps=1000)
    x, u = step(1.0, np.append(known.values(situation(1)), 0.5), 1.0)
    assert float(x) == pytest.approx(end, abs=1e-6)
    assert u.full()[0, [0, 2]] == pytest.approx([-0.5, -0.5 if held else -0.5 * end], abs=1e-6)


@pytest.mark.parametrize(("height", "safe"), [(0.9, True), (1.1, False)])
def test_a_limit_is_seen_between_the_points_of_a_path(height, safe):
    # x = e^t passes a peak that is a thousand times narrower than the gaps between the points.
    peak = {"value": f"{height} * exp(-((x - 1.7) / 1e-5)^2)", "max": 1}
    tables = {"states": {"x": {"guess": 0}}, "inputs": {"u": {"nominal": 0}}}
    plant = Plant(tables | {"equations": {"x": "x + u"}, "constraints": {"c": peak}})
    path = Predictor(SituationSymbols(plant)).path(Situation.healthy(plant, [1.0]), 1.0)
    assert list(path.safe) == list(safe | (np.exp(path.times) < 1.7))
