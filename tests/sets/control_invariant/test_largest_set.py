"""Control-invariant sets against closed forms, and against LPs that SciPy solves."""

from dataclasses import replace

import numpy as np
import polytope
import pytest
from pytest import approx
from scipy.optimize import linprog

from ftcopt.errors import ConvergenceError, DesignError, InputError
from ftcopt.sets import Halfspaces, control_invariant_set
from ftcopt.sets.control_invariant import equations
from ftcopt.sets.control_invariant.corners import Corners
from ftcopt.sets.control_invariant.iteration import Iteration

SLIDE, PUSH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0], [0.5]])


def box(*radii):
    return Halfspaces.box(-np.array(radii, dtype=float), radii)


def worst_step(found, A, B, inputs, disturbance=None):
    """By how much the best input leaves the set, from the worst of its vertices."""
    H, b = found.A, found.b - (0 if disturbance is None else disturbance.support(found.A))
    rows = np.block([[H @ B, -np.ones((len(b), 1))], [inputs.A, np.zeros((len(inputs.b), 1))]])
    cost = np.eye(rows.shape[1])[-1]
    return max(
        linprog(cost, rows, np.append(b - H @ A @ x, inputs.b), bounds=(None, None)).fun
        for x in found.vertices()
    )


def farthest(direction, A, B, limits, inputs, steps):
    """The support of the states that can keep the limits for so many steps, as one LP."""
    n, m = B.shape
    dynamics = np.kron(np.eye(steps, steps + 1), A) - np.kron(
        np.eye(steps, steps + 1, 1), np.eye(n)
    )
    on_x, on_u = np.kron(np.eye(steps + 1), limits.A), np.kron(np.eye(steps), inputs.A)
    rows = np.block(
        [[on_x, np.zeros((len(on_x), m * steps))], [np.zeros((len(on_u), on_x.shape[1])), on_u]]
    )
    bounds = np.append(np.tile(limits.b, steps + 1), np.tile(inputs.b, steps))
    equal = np.hstack([dynamics, np.kron(np.eye(steps), B)])
    cost = -np.append(direction, np.zeros(rows.shape[1] - n))
    return -linprog(cost, rows, bounds, equal, np.zeros(n * steps), bounds=(None, None)).fun


@pytest.mark.parametrize(
    ("a", "push", "limit"), [(2, 0, 5), (1.2, 0.3, 50), (2, 0, 1e9), (-3, 0.1, 5), (1e4, 0, 1)]
)
def test_a_limit_that_is_never_reached_is_approached_from_inside(a, push, limit):
    found = control_invariant_set([[a]], [[1]], box(limit), box(1), box(push))
    exact = (1 - push) / (abs(a) - 1)
    assert (found.status, found.certificate.holds) == ("ok", True)
    for end in np.abs(found.halfspaces.bounds()).ravel():
        assert 0.999 * exact <= end <= exact


def test_lopsided_limits_and_a_disturbance_off_the_origin():
    inputs, push = Halfspaces.box([0], [3]), Halfspaces.box([0.5], [1])
    found = control_invariant_set([[2]], [[1]], box(10), inputs, push).halfspaces
    (low,), (high,) = found.bounds()
    assert -3.5 <= low <= -3.4975 and -1.0025 <= high <= -1


def test_two_unstable_modes_have_the_area_of_their_series():
    poles = np.array([1.5, 2.0])
    found = control_invariant_set(np.diag(poles), np.ones((2, 1)), box(50, 50), box(1)).halfspaces
    # The set is the sum of the segments A^-k B [-1, 1].
    segments = poles ** -np.arange(1.0, 100)[:, None]
    area = 2 * np.abs(segments @ [[0, 1], [-1, 0]] @ segments.T).sum()
    assert 0.999 * area <= found.volume() <= area
    assert (found.b <= np.abs(found.A @ segments.T).sum(axis=1)).all()


def test_a_set_that_is_reached_is_exact():
    limits = polytope.box2poly([[-5, 5]] * 2)
    result = control_invariant_set(SLIDE, PUSH, limits, polytope.box2poly([[-1, 1]]))
    assert result.reason == "it is the largest such set" and [0, 0] in result.polytope
    found = result.halfspaces
    assert found.b == approx([farthest(h, SLIDE, PUSH, box(5, 5), box(1), 20) for h in found.A])
    assert worst_step(found, SLIDE, PUSH, box(1)) < 1e-9


def test_a_speed_without_limits_is_bounded_by_the_distance_to_brake():
    A, B = np.array([[1, 0.25], [0, 1]]), np.array([[0.25**2 / 2], [0.25]])
    found = control_invariant_set(A, B, box(4, np.inf), box(1)).halfspaces
    assert found.support([0, 1]) == approx(np.sqrt(2 * 8))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in range(1, 8))]
)
def test_random_plants(seed):
    random, n, m = np.random.default_rng(seed), 2 + seed % 2, 1 + seed // 2 % 2
    A, B = 0.5 * np.eye(n) + 0.7 * random.normal(size=(n, n)), random.normal(size=(n, m))
    limits = Halfspaces.box(-random.uniform(1, 5, n), random.uniform(1, 5, n))
    inputs = box(*[1] * m).intersect(Halfspaces(np.ones((1, m)), [0.5]))
    found = control_invariant_set(A, B, limits, inputs).halfspaces
    assert worst_step(found, A, B, inputs) < 1e-8
    for direction in random.normal(size=(4, n)):
        width = found.support(direction) + found.support(-direction)
        lack = farthest(direction, A, B, limits, inputs, 150) - found.support(direction)
        assert -1e-7 <= lack <= 1e-3 * width
    push = box(*[0.01] * n)
    robust = control_invariant_set(A, B, limits, inputs, push)
    assert robust.is_empty or worst_step(robust.halfspaces, A, B, inputs, push) < 1e-8


def test_units_and_the_origin_do_not_matter():
    plain = control_invariant_set(SLIDE, PUSH, box(5, 5), box(1), box(0.1, 0.1)).halfspaces
    unit, centre = np.array([1e6, 1e-5]), np.array([3e8, 2e-3])
    A, drift = SLIDE * unit[:, None] / unit, centre - SLIDE * unit[:, None] / unit @ centre
    limits, push = (
        Halfspaces.box(c - r * unit, c + r * unit) for c, r in ((centre, 5), (drift, 0.1))
    )
    found = control_invariant_set(A, PUSH * unit[:, None] / 1e7, limits, box(1e7), push).halfspaces
    assert found.volume() == approx(plain.volume() * unit.prod())
    assert plain.margin((found.vertices() - centre) / unit) == approx(0, abs=1e-8)


def test_one_input_must_serve_every_vertex_model():
    found = control_invariant_set([[[2]], [[1.5]]], [[[1]], [[0.5]]], box(5), box(1)).halfspaces
    assert 0.999 <= found.support([1]) <= 1
    assert control_invariant_set([[1.1]], [[[1]], [[-1]]], box(5), box(1), box(0.1)).is_empty


def test_modes_that_no_input_moves():
    first = [[1], [0]]
    still = control_invariant_set([[2, 0.1], [0, 1]], first, box(5, 5), box(1))
    assert 0.999 * 20 <= still.halfspaces.volume() <= 20
    flat = control_invariant_set(2 * np.eye(2), first, box(5, 5), box(1))
    assert (flat.status, flat.halfspaces.status) == ("flat", "flat")
    assert flat.halfspaces.bounds()[1] == approx([1, 0], abs=1e-3)
    assert control_invariant_set(2 * np.eye(2), first, box(5, 5), box(1), box(0, 1e-6)).is_empty
    point = control_invariant_set([[2]], [[1]], box(5), Halfspaces.box([1], [1]))
    assert point.halfspaces.vertices() == approx(-1)


def test_a_state_that_no_limit_sees_is_free():
    found = control_invariant_set(2 * np.eye(2), np.ones((2, 1)), box(5, np.inf), box(1))
    assert found.status == "unbounded" and found.halfspaces.contains([0.999, 1e9])
    assert not found.halfspaces.contains([1.0001, 0])


def test_a_disturbance_that_no_set_can_hold_leaves_none():
    found = control_invariant_set([[2]], [[1]], box(5), box(1), box(0.51))
    assert found.is_empty and "whatever the input does" in found.reason


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"constraints": Halfspaces.box([-np.inf] * 2, [1, 1])}, DesignError, "unbounded"),
        ({"inputs": box(np.inf)}, InputError, "inputs: is unbounded"),
        ({"inputs": Halfspaces.empty(1)}, InputError, "inputs: is empty"),
        ({"B": [[1, 0.5]]}, InputError, "B: "),
        ({"B": [PUSH] * 3, "A": [SLIDE] * 2}, InputError, "B: must be one matrix, or 2"),
        ({"tolerance": 0}, InputError, "tolerance: must be a number between"),
        ({"max_faces": 6}, ConvergenceError, "too large"),
        ({"max_steps": 2}, ConvergenceError, "raise max_steps"),
        ({"A": np.eye(9), "B": np.ones((9, 1)), "constraints": box(*[1] * 9)}, DesignError, "9 st"),
        (
            {"A": [[2]], "B": [[1]], "constraints": box(5), "disturbance": box(0.5)},
            DesignError,
            "room",
        ),
    ],
)
def test_refusals(change, error, words):
    given = {"A": SLIDE, "B": PUSH, "constraints": box(5, 5), "inputs": box(1)}
    with pytest.raises(error, match=words):
        control_invariant_set(**given | change)


def test_a_search_that_stops_early_fails_the_certificate(monkeypatch):
    monkeypatch.setattr(Iteration, "_shrunk", lambda self, body, *_: (body, True))
    with pytest.raises(DesignError, match="failed its invariance certificate"):
        control_invariant_set(SLIDE, PUSH, box(5, 5), box(1))


def test_the_solver_is_not_believed(monkeypatch):
    honest = equations.maximise_each

    def boasting(*arguments, **options):
        found = honest(*arguments, **options)
        return replace(found, points=found.points * [1, 0])

    monkeypatch.setattr(equations, "maximise_each", boasting)
    found = control_invariant_set(SLIDE, PUSH, box(5, 5), box(1)).halfspaces
    assert worst_step(found, SLIDE, PUSH, box(1)) < 1e-9


def test_highs_takes_over_what_the_batch_leaves(monkeypatch):
    honest = equations.maximise_each

    def idle(*arguments, **options):
        found = honest(*arguments, **options)
        return replace(found, points=0 * found.points, solved=found.solved & False)

    expected = control_invariant_set(SLIDE, PUSH, box(5, 5), box(1)).halfspaces.volume()
    monkeypatch.setattr(equations, "maximise_each", idle)
    assert control_invariant_set(SLIDE, PUSH, box(5, 5), box(1)).halfspaces.volume() == approx(
        expected
    )


def test_a_missing_or_misplaced_vertex_is_noticed():
    cube = np.vstack([np.eye(3), -np.eye(3)])
    corners = Corners.of(cube, 100)
    assert np.abs(corners.enclosing(cube)) == approx(1)
    assert Corners(corners.points[1:], corners.faces[1:]).enclosing(cube) is None
    assert (
        Corners(*(np.repeat(a[:1], 2, axis=0) for a in (corners.points, corners.faces))).enclosing(
            cube
        )
        is None
    )
    assert np.abs(Corners(corners.points / 2, corners.faces).enclosing(cube)) == approx(1)
