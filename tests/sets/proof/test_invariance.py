"""Proofs on polytopes whose answer is known in closed form."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from ftcopt.sets.proof.faces import Faces
from ftcopt.sets.proof.falsify import simulate_escape
from ftcopt.sets.proof.invariance import prove_invariance
from ftcopt.sets.proof.threshold import covering_threshold
from ftcopt.sets.proof.uncertain import UncertainFlow
from ftcopt.sets.shapes.halfspaces import Halfspaces

X, S, SEEN, P = ca.SX.sym("x", 2), ca.SX.sym("s"), ca.SX.sym("seen"), ca.SX.sym("p")


def line(velocity, low=0.0, high=0.0, **more):
    bounds = {"p": P, "lower": np.array([low]), "upper": np.array([high])}
    return UncertainFlow(S, velocity, np.zeros(1), np.ones(1), **bounds, **more)


def between(low, high):
    return Halfspaces.box([low], [high])


@pytest.mark.parametrize("units", [(1, 1), (1e5, 1e-4)])
@pytest.mark.parametrize(("share", "status"), [(0.999, "proved"), (1.001, "refuted")])
def test_a_hexagon_holds_a_spiral_up_to_the_known_frequency(units, share, status):
    # A regular polygon with k sides is invariant exactly if frequency * tan(pi / k) <= damping.
    units = np.array(units, dtype=float)
    centre, frequency = 1000 * units, share / np.tan(np.pi / 6)
    spiral = ca.DM([[-1, frequency], [-frequency, -1]]) @ ((X - centre) / units)
    flow = UncertainFlow(X, spiral * units, centre, units)
    angles = 0.3 + np.arange(6) * np.pi / 3
    A = np.column_stack([np.cos(angles), np.sin(angles)]) / units
    hexagon = Halfspaces(A, 1 + A @ centre)
    found = prove_invariance(flow, hexagon)
    assert found.status == status
    if status == "refuted":
        assert hexagon.margin(found.state, units) == pytest.approx(0, abs=1e-9)
        run = simulate_escape(
            flow, A[found.face], hexagon.b[found.face], found.state, found.unknowns
        )
        assert run.confirmed
        assert not hexagon.contains(run.states[-1])


def test_the_worst_unknown_may_lie_inside_its_range():
    flow = line(4 * P * (1 - P) - S, 0, 1)
    assert prove_invariance(flow, between(-0.1, 1.001)).status == "proved"
    found = prove_invariance(flow, between(-0.1, 0.999))
    assert found.status == "refuted"
    assert found.unknowns == pytest.approx([0.5], abs=0.02)


@pytest.mark.parametrize(
    ("velocity", "low", "high"),
    [
        (P * (3.7 - S), 3.7, 5),  # a feed that may stop
        (P * (3.7 - S), 1, 3.7),
        (S * (1 - S) * (1 + P), 0, 2),  # growth from nothing
        (P - 2 * ca.sqrt(S), 0, 1),  # a tank, which has no equation below zero
        (P - 2 * ca.sqrt(ca.fmax(S, 0)), 0, 1),
    ],
    ids=str,
)
def test_faces_on_which_the_flow_is_exactly_zero(velocity, low, high):
    assert prove_invariance(line(velocity, 0, 1), between(low, high)).status == "proved"
    doubled = Halfspaces([[2], [-2]], [2 * high, -2 * low])
    assert prove_invariance(line(velocity, 0, 1), doubled).status == "proved"


@pytest.mark.parametrize("velocity", [ca.sqrt(ca.fabs(S)), ca.if_else(S == 0, 0, 1)], ids=str)
def test_a_zero_flow_that_runs_can_cross_is_not_proved(velocity):
    assert prove_invariance(line(velocity), between(-1, 0), budget=5000).status == "undecided"


def test_an_invariant_set_that_breaks_a_limit_is_refuted():
    flow = UncertainFlow(X, -X, np.zeros(2), np.ones(2), limits=ca.vertcat(-1, ca.sumsqr(X) - 1))
    diamond = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    assert prove_invariance(flow, Halfspaces(diamond, np.full(4, 0.999))).status == "proved"
    found = prove_invariance(flow, Halfspaces(diamond, np.full(4, 1.001)))
    assert (found.status, found.limit) == ("refuted", 1)
    assert np.hypot(*found.state) > 1


def test_repeated_and_redundant_rows_change_nothing():
    flow = UncertainFlow(X, ca.vertcat(3 * X[1] - X[0], -X[1]), np.zeros(2), np.ones(2))
    rows = [[1, 0.1], [2, 0.2], [-1, 0], [0, 1], [0, -1], [1, 1], [0, 0]]
    assert prove_invariance(flow, Halfspaces(rows, [4, 8, 4, 1, 1, 50, 1])).status == "proved"
    assert prove_invariance(flow, Halfspaces(rows, [2, 4, 4, 1, 1, 50, 1])).status == "refuted"


def test_the_hold_is_covered_only_where_it_is_harmless():
    # From x = 1 the held law reaches 1 - dt, so it leaves [-1, 1] for dt > 2.
    def held(step):
        return prove_invariance(line(-SEEN, held=SEEN, sample_time=step), between(-1, 1))

    assert held(0.1).hold_covered
    assert (held(2.1).status, held(2.1).hold_covered) == ("proved", False)


def test_simulation_holds_the_input_and_does_not_confirm_a_false_alarm():
    flow = line(2 - SEEN, held=SEEN, sample_time=1.5)
    run = simulate_escape(flow, np.ones(1), 1.0, np.ones(1), np.zeros(1))
    assert (run.excess, run.times[-1]) == pytest.approx((1.5, 1.5))
    inward = replace(flow, velocity=-SEEN)
    assert not simulate_escape(inward, np.ones(1), 1.0, np.ones(1), np.zeros(1)).confirmed


def test_each_box_holds_its_face():
    rng = np.random.default_rng(0)
    for size in (2, 3, 4):
        A = rng.normal(size=(6 * size, size)) * 10.0 ** rng.integers(-4, 4, size)
        polytope = Halfspaces(A, 1 + A @ (50 / np.abs(A).max(axis=0)))
        faces, corners = Faces(polytope), polytope.vertices()
        for row, on_face in enumerate(np.abs(corners @ A.T - polytope.b).T < 1e-9):
            face = faces.face(row)
            assert (face is not None) == on_face.any()
            for corner in corners[on_face]:
                inside = (face.lower[1:] <= corner) & (corner <= face.upper[1:])
                assert np.delete(inside, face.pivot - 1).all()


def test_the_threshold_is_the_distance_that_can_be_lost():
    drifting = line(P, -1, 3)
    threshold, _ = covering_threshold(drifting, between(-5, 5), np.array([2.0]), 0.1)
    assert 0.15 <= threshold < 0.16
    # x' = 6 - x goes from 6 - exp(0.1) to 5 in 0.1; far from the face it is much faster.
    threshold, _ = covering_threshold(line(6 - S), between(-5, 5), np.ones(1), 0.1)
    assert np.expm1(0.1) <= threshold < 0.125
    assert covering_threshold(line(1 / S), between(-1, 2), np.ones(1), 0.1)[0] == np.inf
