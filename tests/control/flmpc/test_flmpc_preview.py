import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

from ftcopt.simulation import Scenario
from ftcopt.simulation.scenario.setpoints import SetPoints
from tests.control.flmpc.signals import healthy
from tests.control.flmpc.test_flmpc import LAG, step_of, study


@pytest.mark.parametrize("most", [5, 1.6])
def test_a_plan_is_the_least_squares_answer_to_the_coming_set_points(most):
    # In the plant's units: V = x + 2 x' = 2 u - x, and a move is V less the set point.
    tables = LAG | {"inputs": {"u": {"nominal": 1, "min": -5, "max": most}}}
    tuning = {"coefficients": [1, 2], "prediction_horizon": 8, "move_weight": 0.01}
    step = step_of(study(tables, output_weight=1, **tuning))
    changes = Scenario(setpoints=[{"at": 0.1, "x": 1.2}, {"at": 0.3, "until": 0.6, "x": 1.5}])
    setpoints = SetPoints(step.plant, changes, ["u"])
    signals = healthy(step, [0.9])
    signals[-step.preview_size :] = step.preview(setpoints, np.zeros(1))[0]
    memory = step(signals, step.blank)[0]

    r, a = np.array([1, 1.2, 1.2, 1.2, 1.3, 1.4, 1.5, 1.5, 1.5]), np.exp(-0.05)
    one, x, errors = np.eye(4)[0], 0.9 * np.eye(4)[0], []
    for j in range(8):
        x = a * x + (1 - a) * (np.eye(4)[1 + min(j, 2)] + r[j] * one)
        errors.append(x - r[j + 1] * one)
    rows = np.vstack([errors, 0.1 * (np.eye(4) - np.eye(4, k=-1))[1:] * (1 - one)])
    # The limits are those on the path of the last plan, which had no moves.
    path = [0.9, a * 0.9 + (1 - a) * r[0]]
    path = np.array([*path, a * path[1] + (1 - a) * r[1]])
    best = lsq_linear(rows[:, 1:], -rows[:, 0], (-np.inf, 2 * most - path - r[:3]), method="bvls")
    assert memory[step.memory.at["v"]] == approx(best.x, abs=1e-6)
    assert step.read(memory).cost == approx(2 * best.cost)
    assert best.active_mask.any() == (most < 5)


@pytest.mark.parametrize(
    "change",
    [{"at": 5, "x": 2}, pytest.param({"at": 5, "until": 10, "x": 2}, marks=pytest.mark.long)],
)
def test_preview_starts_early_and_lowers_the_squared_error(change):
    runs = [
        study(LAG, preview=flag).simulate({"duration": 20, "setpoints": [change]})
        for flag in (True, False)
    ]
    early, late = (np.sum((run["x"] - run["x.setpoint"]) ** 2) for run in runs)
    assert early < 0.8 * late
    assert runs[0]["x"][49] > 1.01 and runs[1]["x"][49] == approx(1)
    assert runs[0]["x"][:15] == approx(1) and runs[0]["x"][-1] == approx(2, abs=1e-3)
