"""The kinds `polytope` and `invariant`, used as a study file uses them."""

import numpy as np
import pytest

import ftcopt
from ftcopt.errors import InputError
from ftcopt.sets import SafeSet


def designed(tables, kind, **settings):
    study = ftcopt.Study(tables | {"sets": {"s": {"kind": kind, **settings}}})
    return study, SafeSet.from_json(study.design().data["sets"]["s"])


def integrator(step, **controller):
    """x' = u + w under u = -x: with |w| <= 0.5 it stays in [-1, 1] unless it overshoots."""
    return {
        "sample_time": step,
        "states": {"x": {"guess": 0, "min": -2, "max": 2}},
        "inputs": {"u": {"nominal": "-x", "min": -5, "max": 5}},
        "disturbances": {"w": {"min": -0.5, "max": 0.5}},
        "equations": {"x": "u + w"},
        "controllers": {"c": {"kind": "expression", "command": "-x", **controller}},
    }


def pair(first, second, limit=2, **more):
    states = {name: {"guess": 0, "min": -limit, "max": limit} for name in "xy"}
    return {"states": states, "equations": {"x": first, "y": second}, **more}


UNIT = {"A": [[1], [-1]], "b": [1, 1]}


def test_a_proof_says_whether_it_covers_the_hold():
    _, quick = designed(integrator(0.1), "polytope", **UNIT)
    assert (quick.status, quick.evidence) == ("ok", "proved")
    assert "the proof covers the hold of 0.1 between samples" in quick.assumptions
    # Whatever the input, x moves by at most 5.5 * 0.1 in a sample; its scale is 2.
    assert 0.275 <= quick.threshold < 0.29

    # From x = 1 it reaches 1 - 1.5 dt at worst, so it stays inside up to dt = 4/3.
    _, slow = designed(integrator(1.3), "polytope", **UNIT)
    assert (slow.status, slow.details["hold_covered"]) == ("ok", False)
    assert "feedback is continuous: the hold of 1.3 is not covered" in slow.assumptions


@pytest.mark.parametrize("tables", [integrator(1.4), integrator(0.1, sample_time=1.4)])
def test_a_set_that_only_continuous_feedback_keeps_is_refuted(tables):
    _, found = designed(tables, "polytope", **UNIT)
    assert (found.status, found.evidence) == ("refuted", "sampled")
    assert "within one sample" in found.reason
    assert abs(found.counterexample["end"]["x"]) == pytest.approx(1.1)


def test_a_hold_is_never_called_covered_where_the_exact_solution_leaves():
    from scipy.linalg import expm

    # The law cancels the coupling only at the sample, so a long hold drives x out.
    tables = pair("-x + 4 * y + u", "-y + x / 2", inputs={"u": {"nominal": 0}})
    tables["controllers"] = {"c": {"kind": "expression", "command": "-4 * y"}}
    system = np.array([[-1, 4, 1], [0.5, -1, 0], [0, 0, 0]])
    starts = np.array([[x, y, -4 * y] for x in (-1, 1) for y in (-1, 1)]).T
    answers = []
    for step in (0.05, 0.15, 0.3, 0.6):
        reach = max(np.abs(expm(system * t)[:2] @ starts).max() for t in np.linspace(0, step, 50))
        box = {"A": [[1, 0], [-1, 0], [0, 1], [0, -1]], "b": [1] * 4}
        _, found = designed(tables | {"sample_time": step}, "polytope", **box)
        answers.append((found.details.get("hold_covered", False), bool(reach <= 1 + 1e-12)))
    assert (True, False) not in answers
    assert (answers[0], answers[-1]) == ((True, True), (False, False))


def test_a_counterexample_replays_as_a_scenario():
    study, found = designed(integrator(0.1), "polytope", A=[[1], [-1]], b=[0.4, 1])
    example = found.counterexample
    scenario = {"start": example["state"], "signals": example["disturbances"], "duration": 1}
    assert found.status == "refuted"
    assert found.margin(study.plant, example["state"]["x"] * np.ones(1)) == pytest.approx(0)
    assert study.simulate(scenario)["x"].max() > 0.45


def test_ranges_of_parameters_count():
    tables = pair("-k * x + 1 - k", "-y", parameters={"k": 1})
    for least, status in ((0.51, "ok"), (0.49, "refuted")):
        _, found = designed(
            tables, "polytope", **UNIT, variables=["x"], parameters={"k": [least, 2]}
        )
        assert found.status == status
    assert found.counterexample["parameters"]["k"] < 0.5


def test_a_state_that_is_left_out_ranges_over_what_is_assumed():
    tables = pair("y - x", "-y")
    assert designed(tables, "polytope", **UNIT, variables=["x"])[1].status == "refuted"
    _, found = designed(tables, "polytope", **UNIT, variables=["x"], assume={"y": [-0.9, 0.9]})
    assert (found.status, found.volume) == ("ok", 2)
    assert "y stays between -0.9 and 0.9" in found.assumptions
    assert "something else keeps the limits on states left out: y min, y max" in found.assumptions


def test_during_a_hold_a_state_also_counts_if_it_only_moves_one_that_is_read():
    tables = pair("-x + y + u", "z - y", inputs={"u": {"nominal": 0}})
    tables["states"]["z"], tables["equations"]["z"] = {"guess": 0}, "-z"
    law = {"kind": "expression", "command": "-y"}
    with pytest.raises(InputError, match="needs a range for 'z'"):
        designed(tables | {"controllers": {"c": law}}, "polytope", **UNIT, variables=["x"])


@pytest.mark.parametrize(
    ("b", "status"),
    [([-1, -1], "empty"), ([0, 0], "flat"), ([1], "unbounded"), ([3, 1], "refuted")],
)
def test_candidates_that_cannot_be_used(b, status):
    _, found = designed(integrator(0.1), "polytope", A=UNIT["A"][: len(b)], b=b)
    assert (found.status, found.evidence) == (status, "sampled")
    assert status != "refuted" or found.counterexample["limit"] == "x max"


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("polytope", {}, "sets.s.A: is missing"),
        ("polytope", {"A": [[1, 0]], "b": [1, 2]}, "sets.s.b: must have shape 1, not 2"),
        ("polytope", {"A": [[1, 0], [1]], "b": [1, 2]}, "sets.s.A: must be a n x n array"),
        ("polytope", UNIT, r"sets.s.A: has 1 columns for 2 variables \(x, y\)"),
        ("polytope", UNIT | {"variables": ["X"]}, "did you mean 'x'"),
        ("polytope", UNIT | {"variables": ["x"]}, "sets.s.assume: needs a range for 'y'"),
        ("polytope", UNIT | {"source": "t"}, "sets.s.source: gives A, b and variables"),
        ("polytope", {"source": "t"}, "sets.s.source: unknown set 't'"),
        ("invariant", {"region": {"z": [0, 1]}}, "sets.s.region.z: unknown state"),
        ("invariant", {"region": {"x": [1, 2]}}, "region.x: must hold the operating point"),
    ],
)
def test_bad_settings(kind, settings, message):
    tables = pair("y - x", "-y") | {"states": {"x": {"guess": 0}, "y": {"guess": 0}}}
    with pytest.raises(InputError, match=message):
        designed(tables, kind, **settings)


@pytest.mark.parametrize(("unit", "speed"), [(1, 1), (1e5, 1e-3)])
def test_the_search_nearly_fills_the_basin_of_the_shifted_cubic(unit, speed):
    tables = {
        "states": {"x": {"guess": 2 * unit}},
        "definitions": {"e": f"x / {unit} - 2"},
        "equations": {"x": f"{unit * speed} * (e^3 - e)"},
    }
    _, found = designed(tables, "invariant")
    low, high = np.ravel(found.halfspaces.bounds()) / unit
    assert 1 <= low < 1.05
    assert 2.95 < high <= 3


def test_a_tight_spiral_gets_an_ellipsoid():
    _, found = designed(pair("y - 0.02 * x", "-x - 0.02 * y"), "invariant", trials=300)
    assert (found.status, found.evidence, found.A) == ("ok", "proved", None)
    # The limits leave room for a disc of radius 2.
    assert 0.98 < found.volume / (4 * np.pi) <= 1


def test_the_search_gives_up_on_a_saddle_but_not_on_many_states():
    _, saddle = designed(pair("x + y + w", "-y", disturbances={"w": {"max": 0.1}}), "invariant")
    names = [f"x{k}" for k in range(7)]
    tables = {
        "states": dict.fromkeys(names, {"guess": 0}),
        "equations": {n: f"-{n}" for n in names},
    }
    _, large = designed(tables, "invariant")
    assert (saddle.status, saddle.A, large.status) == ("undecided", None, "ok")
    assert "No smaller range" in saddle.reason


def test_the_integral_of_a_pid_is_part_of_the_set(tank):
    study, found = designed(tank | {"controllers": {"main": {"kind": "pid"}}}, "invariant")
    assert (found.status, list(found.variables)) == ("ok", ["h", "main.integral"])
    run = study.simulate({"start": {"h": 6}, "faults": [{"fault": "leak", "value": 0.1}]})
    points = np.column_stack([run[name] for name in found.variables])
    assert found.margin(study.plant, points).min() >= 0


def test_no_run_with_a_jumping_leak_leaves_the_set_of_four_tanks():
    sensors = {f"y{k}": f"h{k}" for k in (1, 2, 3, 4)}
    tables = {"plant": "four-tanks", "outputs": sensors, "controllers": {"c": {"kind": "lqr"}}}
    study, found = designed(tables, "invariant", trials=900)
    assert (found.status, found.details["hold_covered"]) == ("ok", True)
    assert found.volume > 0.05 * 20**4
    rng, corners = np.random.default_rng(0), found.halfspaces.vertices()
    for corner in corners[rng.choice(len(corners), 12, replace=False)]:
        start = corner + 1e-6 * (study.plant.operating_point.x - corner)
        leak = {"fault": "leak", "value": f"0.0142 * (sin({rng.uniform(0.1, 1)} * t) > 0)"}
        scenario = {"duration": 40, "start": dict(zip(found.variables, start, strict=True))}
        run = study.simulate(scenario | {"faults": [leak]}, detailed=False)
        points = np.column_stack([run[name] for name in found.variables])
        # A tank that runs empty ends below zero by the integrator's error.
        assert found.margin(study.plant, points).min() > -1e-10
