"""Proofs on the T2 reactor, checked on its equations written out here once more."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ftcopt
from ftcopt.sets import SafeSet

PUBLISHED_AREA = 0.517
HEAT = 45400 / 3149.6
FEED = np.array([1250, 1400, 750]) / 274.2


def inputs(state, point):
    dCA, dT = state[0] - point["CA"], state[1] - point["T"]
    return point["Q"] + 1e6 * dCA + 7e6 * dT, 274.2 + 100 * dCA - 60 * dT


def reactor(state, commands, f, w):
    CA, T, CS = state
    Q, D = np.clip(commands[0], 0, 25000 * 5.3 * (T - 300)), np.clip(commands[1], 0, 411.3) / 5000
    r1 = (1 + w) * 4e14 * np.exp(-1.28e5 / (8.314 * T)) * CA * (CA + FEED[1] - FEED[0])
    r2 = 1e84 * np.exp(-8e5 / (8.314 * T)) * CS
    warming = D * (416 + f - T) - Q / (3149.6 * 5000) + HEAT * r1 + 3.2e5 / 3149.6 * r2
    return np.array([D * (FEED[0] - CA) - r1, warming, D * (FEED[2] - CS) - r2])


@pytest.fixture(scope="module")
def design(built_in):
    return built_in("t2-proved").design().data


def test_the_search_finds_a_proved_set_twenty_times_the_published_one(design):
    found = SafeSet.from_json(design["sets"]["proved"])
    assert (found.status, found.evidence) == ("ok", "proved")
    assert found.details["hold_covered"]
    assert found.ranges == {"f": [0, 30], "w": [-0.05, 0.05]}
    assert list(found.variables) == ["CA", "T"]
    assert found.volume >= 20 * PUBLISHED_AREA
    assert found.halfspaces.bounds()[1][1] <= 480 + 1e-9
    assert design["supervisor"]["supervisor"]["evidence"] == "proved"


def test_no_run_with_jumping_faults_leaves_the_proved_set(design):
    found, rng = SafeSet.from_json(design["sets"]["proved"]), np.random.default_rng(0)
    corners, count = found.halfspaces.vertices(), 600
    edge, share = rng.integers(len(corners), size=count), rng.uniform(-0.2, 1, (count, 1)).clip(0)
    starts = corners[edge] + share * (corners[edge - 1] - corners[edge])
    state = np.vstack([starts.T, rng.choice(found.details["assumed"]["CS"], count)])
    step, f, w = 0.005, np.zeros(count), np.zeros(count)
    for k in range(600):
        if k % 2 == 0:
            held = inputs(state, design["operating_point"])
        jump = rng.random(count) < (0.05 if k else 1)
        f = np.where(jump, rng.choice([0, 30], count), f)
        w = np.where(jump, rng.choice([-0.05, 0.05], count), w)
        slopes = [reactor(state, held, f, w)]
        for part in (0.5, 0.5, 1):
            slopes.append(reactor(state + part * step * slopes[-1], held, f, w))
        state = state + step * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
        assert found.halfspaces.margin(state[:2].T, found.scale).min() > -1e-9


@pytest.mark.parametrize("scenario", ["step-20", "fast-ramp-16", "slow-ramp-16", "small-6"])
def test_the_backup_stays_off_in_the_published_scenarios(outcome, scenario):
    result = outcome("t2-proved", scenario)
    assert (result.verdict, result.events("switch")) == ("safe", [])


def test_a_step_of_30_kelvin_needs_the_backup_and_stays_in_the_set(outcome):
    result = outcome("t2-proved", "step-30")
    assert len(result.events("switch")) == 1
    assert result["T"].max() < 480
    assert result["proved.margin"].min() >= 0
    assert outcome("t2-proved", "step-30-no-backup").verdict == "violated"


@pytest.mark.parametrize(("fault", "status"), [(30, "ok"), (31, "refuted")])
def test_the_given_polytope_holds_up_to_a_fault_between_30_and_31_kelvin(built_in, fault, status):
    tables = dict(built_in("t2-proved").tables, observers={}, scenarios={})
    del tables["supervisor"]
    tables["sets"] = {
        "mine": {
            "kind": "polytope",
            "variables": ["CA", "T"],
            "A": [[-1, 0], [1, 0], [-HEAT, -1], [HEAT, 1]],
            "b": [0, 0.7, -456, 479.9],
            "assume": {"CS": [0, FEED[2]]},
            "faults": {"f": [0, fault]},
        }
    }
    found = ftcopt.Study(tables).design().data["sets"]["mine"]
    assert (found["status"], found["volume"]) == (status, pytest.approx(16.73))


def test_the_published_set_is_refuted_by_a_run_that_radau_confirms(built_in):
    design = built_in("t2-refuted").design().data
    found = SafeSet.from_json(design["sets"]["sos-on-the-plant"])
    assert (found.status, found.volume) == ("refuted", pytest.approx(PUBLISHED_AREA, abs=0.003))

    example = found.counterexample
    start = [example["state"]["CA"], example["state"]["T"], 0]
    # Without solvent in it, the reactor has no side reaction.
    run = solve_ivp(
        lambda t, x: reactor(x, inputs(x, design["operating_point"]), 18, 0) * [1, 1, 0],
        (0, example["time"]),
        start,
        method="Radau",
        rtol=1e-10,
        atol=1e-12,
    )
    assert found.halfspaces.margin(start[:2], found.scale) > -1e-9
    assert found.halfspaces.margin(run.y[:2, -1], found.scale) < -1e-4
    assert run.y[:2, -1] == pytest.approx(list(example["end"].values()), rel=1e-6)
